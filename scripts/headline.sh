#!/usr/bin/env bash
# Print the README's table, from two days of simulated scored views.
source "$(dirname "$0")/environment.sh"
environment .venv --editable '.[delta]' psutil
provide_java .venv
exec .venv/bin/python -m scripts.bench.headline
