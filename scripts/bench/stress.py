"""Solve many seeded, simulated problems of every family, size and unit, and check each against the KKT conditions."""

import itertools
import time
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import click
import numpy as np

import mgd_spark
from mgd_spark.core.process_tuning import cores
from scripts.bench.families import first_seed, print_table
from tests.support.calendars import Calendar, calendar
from tests.support.oracle import kkt_residuals, with_fairness, with_goals
from tests.support.stress_problems import KINDS, problem

ALLOWED = 2e-6
# At these scales, the families that can grow have about a million edges.
MILLION = {"calendar": 14.0, "market": 400.0, "market with pages": 400.0, "long tail": 26.0, "budgets": 10.0}


def _outcome(seed: int, scale: float, large: bool, goals: bool, fair: bool) -> tuple[str, int, float]:
    tables = problem(seed, MILLION[KINDS[seed % len(KINDS)]] if large else scale, full_size=large)
    if goals and "goal" not in tables[1]:
        tables = with_goals(*tables, seed)
    tables = with_fairness(*tables, seed) if fair else tables
    with mgd_spark.solve(*tables, partitions=1) as plan:
        return plan.status, plan.passes, max(kkt_residuals(*tables, plan).values())


@click.command(help=__doc__)
@first_seed
@click.option("--problems", default=2000)
@click.option("--scale", default=1.0, help="The largest problems have about 100,000 edges at 1.")
@click.option("--large", is_flag=True, help="Every problem has about a million edges.")
@click.option("--goals", is_flag=True, help="Half of the contracts buy clicks or conversions.")
@click.option("--fair", is_flag=True, help="Contracts have fairness.")
def stress(seed: int, problems: int, scale: float, large: bool, goals: bool, fair: bool) -> None:
    passes, wrong = defaultdict(list), 0
    suitable = (one for one in itertools.count(seed) if not large or KINDS[one % len(KINDS)] in MILLION)
    seeds = list(itertools.islice(suitable, problems))
    outcome = partial(_outcome, scale=scale, large=large, goals=goals, fair=fair)
    with ProcessPoolExecutor(cores()) as pool:
        for one, (status, count, miss) in zip(seeds, pool.map(outcome, seeds), strict=True):
            passes[KINDS[one % len(KINDS)]].append(count)
            if status != "optimal" or not miss <= ALLOWED:
                wrong += 1
                click.echo(
                    f"seed {one} ({KINDS[one % len(KINDS)]}): {status} after {count} passes; KKT miss {miss:.1e}"
                )
    rows = (
        [kind, len(found), *np.percentile(found, [50, 90, 99, 100]).round().astype(int)]
        for kind, found in passes.items()
    )
    print_table(["family", "problems", "median passes", "90%", "99%", "most"], rows)
    click.echo(f"{problems - wrong:,} of {problems:,} are optimal, and meet the KKT conditions to {ALLOWED:g}")
    if wrong:
        raise SystemExit(1)


@click.command()
@first_seed
@click.option("--seeds", default=10)
def calendars(seed: int, seeds: int) -> None:
    """Passes and time on the calendar family, beside PIQP."""
    from scripts.bench.qp_peers import Programme, timed

    def row(name: str, **spec: Any) -> list[str]:
        found = []
        for one in range(seed, seed + seeds):
            tables = calendar(Calendar(one, **spec))
            started = time.perf_counter()
            plan = mgd_spark.solve(*tables)
            ours, theirs = time.perf_counter() - started, timed("PIQP", Programme.of(tables), 60)[0]
            found.append([plan.passes if plan.status == "optimal" else np.inf, ours, theirs, theirs / ours])
        low, median, high = np.percentile(found, [0, 50, 100], axis=0)
        spread = f"{median[0]:g} ({low[0]:g}–{high[0]:g})"
        return [name, spread, f"{median[1]:.2f}", f"{median[2]:.2f}", f"{median[3]:.1f} ({low[3]:.1f}–{high[3]:.1f})"]

    mgd_spark.solve(*calendar(Calendar(days=10, contracts=100, micros=True)))  # compiles
    cases: dict[str, dict[str, Any]] = {f"smoothness {v:g}": {"smoothness": v} for v in (1, 0.01, 0.001, 0.0001)}
    rows = (row(name, **spec) for name, spec in (cases | {"micros": {"micros": True}}).items())
    print_table(["calendar", "passes", "seconds", "PIQP's seconds", "times as fast"], rows)
