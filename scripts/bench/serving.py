"""Latency of one page of 4 slots and 50 candidates, from the duals alone."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import click
import numpy as np

from mgd_spark.serving import Page, Plan, Roulette
from scripts.bench.families import first_seed, print_table

SLOTS, CANDIDATES, CONTRACTS = 4, 50, 1000


def _plans(folder: str, seed: int) -> tuple[Plan, Plan]:
    def mgd(*arguments: object) -> None:
        subprocess.run([sys.executable, "-m", "mgd_spark", *map(str, arguments)], check=True, capture_output=True)

    shape = ["--edges", 400_000, "--contracts", CONTRACTS, "--slots", SLOTS, "--degree", CANDIDATES, "--seed", seed]
    mgd("generate", "--output", f"{folder}/input", *shape)
    for flag in ("page-exclusivity", "no-page-exclusivity"):
        mgd("solve", "--input", f"{folder}/input", "--output", f"{folder}/plans", f"--run-id={flag}", f"--{flag}")
    return Plan.load(f"{folder}/plans", "page-exclusivity", duals_only=True), Plan.load(
        f"{folder}/plans", duals_only=True
    )


@click.command(help=__doc__)
@first_seed
@click.option("--pages", default=50_000)
def latency(seed: int, pages: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        by_page, by_slot = _plans(folder, seed)
    rng, roulette = np.random.default_rng(seed), Roulette()
    methods: dict[str, Callable[[Any, Any], object]] = {
        "exact filling": lambda ids, interest: by_page.fill_page(Page(ids, interest), rng),
        "roulette": lambda ids, interest: roulette.fill(by_slot.weights(Page(ids, interest)), rng),
    }
    micros, breadth = np.empty((pages, len(methods))), 1 / (np.arange(CONTRACTS) + 5.0) ** 0.8
    works = list(methods.values())
    for k in range(pages):
        ids = [f"c{j}" for j in rng.choice(CONTRACTS, CANDIDATES, replace=False, p=breadth / breadth.sum())]
        interest = rng.beta(2, 120, CANDIDATES) * 0.75 ** np.arange(SLOTS)[:, None]
        for m in rng.permutation(len(works)).tolist():
            started = time.perf_counter_ns()
            works[m](ids, interest)
            micros[k, m] = (time.perf_counter_ns() - started) / 1e3
    figures = np.percentile(micros, [50, 99], axis=0).T
    rows = (
        [name, *(f"{f:.0f}" for f in own), f"{own[0] / figures[1, 0]:.2f}"]
        for name, own in zip(methods, figures, strict=True)
    )
    print_table(["method", "median, µs", "99th percentile, µs", "median over the roulette's"], rows)
