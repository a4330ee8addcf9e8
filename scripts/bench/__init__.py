"""Benchmarks. Run `python -m scripts.bench --help` in the checkout."""
