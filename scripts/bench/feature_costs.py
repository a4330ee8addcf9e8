"""What caps, bands of price or schedules cost a solve and a call of pace: one simulated problem with and without."""

import re
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import click
import numpy as np
import pandas as pd

from mgd_spark.spark.session import Session
from mgd_spark.storage.store.plan_store import PlanStore
from mgd_spark.storage.store.runs import find
from mgd_spark.tables.schedule_grammar import WEEK_MINUTES, weekly_spans
from mgd_spark.tables.timestamp_parsing import as_datetime
from mgd_spark.workflows.pacing_state import source_of
from scripts.bench.families import first_seed, print_table
from scripts.bench.on_spark import Measured, measured

FEATURES = {"caps": "--capped=0.6", "prices": "--auction-price=1", "schedules": "--capped=0"}
SCHEDULES = (
    "Mon-Fri 06:00-10:00",
    "Mon-Fri 09:00-17:00",
    "Mon-Fri 16:00-19:00",
    "weekends",
    "Fri-Sat 22:00-02:00",
    "11:00-14:00",
    "18:00-23:00",
    "weekdays",
)


def _add_schedules(folder: Path, seed: int) -> None:
    """Give every third contract one of a few usual schedules, and as much of its demand as that has of the week."""
    place = folder / "contracts.parquet"
    contracts = pd.read_parquet(place)
    drawn = np.random.default_rng(seed).choice(SCHEDULES, len(contracts))
    part = [sum(last - first for first, last in weekly_spans(text)) / WEEK_MINUTES for text in drawn]
    has_one = contracts.index % 3 == 0
    shutil.rmtree(place)
    contracts["demand"] *= np.where(has_one, part, 1)
    contracts.assign(schedule=np.where(has_one, drawn, "")).to_parquet(place)


def _pace(plans: Path, seed: int) -> Measured:
    """Halfway through, each contract is 5% behind, give or take 10%."""
    store = PlanStore(Session(engine="process"), plans)
    schedule = source_of(store, find(store.runs(), None))
    now, counts = sum(schedule.horizon) / 2, plans / "counts.csv"
    so_far = schedule.scheduled(now) * np.random.default_rng(seed).lognormal(-0.05, 0.1, len(schedule.duals))
    pd.DataFrame({"contract_id": schedule.duals["contract_id"], "delivered": so_far}).to_csv(counts, index=False)
    return measured("mgd_spark", "pace", "--output", plans, "--delivered", counts, "--at", as_datetime(now).isoformat())


def _row(name: str, plain: Measured, richer: Measured) -> list[str]:
    passes = [count for job in (plain, richer) for count in re.findall(r"after (\d+) pass", job.output)]
    pairs = (plain.seconds, richer.seconds), (plain.peak / 1e9, richer.peak / 1e9)
    return [name, " / ".join(passes), *(f"{one:.1f} / {other:.1f} ({other / one:.2f}×)" for one, other in pairs)]


@click.command("feature-costs", help=__doc__)
@click.argument("feature", type=click.Choice(list(FEATURES)))
@first_seed
@click.option("--edges", default=10_000_000)
@click.option("--days", default=0, help="With daily periods, pace is measured too.")
@click.option("--engine", multiple=True, default=["spark", "process"])
@click.option("--scratch", type=click.Path(path_type=Path), help="Keep the generated inputs here, and reuse them.")
def feature_costs(
    feature: str, seed: int, edges: int, days: int, engine: tuple[str, ...], scratch: Path | None
) -> None:
    def rows(folder: Path) -> Iterator[list[str]]:
        shape = [f"--edges={edges}", "--contracts=1000", "--slots=1", f"--days={days}", "--sell-through=0.7"]
        kinds = {kind: (scratch or folder) / f"{kind}-{edges}-{days}-{seed}" for kind in ("plain", feature)}
        for given, more in zip(kinds.values(), ([], [FEATURES[feature]]), strict=True):
            if not given.exists():
                measured("mgd_spark", "generate", "--output", given, *shape, *more, "--seed", seed)
                if more and feature == "schedules":
                    _add_schedules(given, seed)
        for name in engine:
            solve = ["mgd_spark", "solve", "--engine", name]
            jobs = [measured(*solve, "--input", given, "--output", folder / kind) for kind, given in kinds.items()]
            yield _row(f"`mgd solve --engine {name}`", *jobs)
        if days:
            yield _row("`mgd pace`", *(_pace(folder / kind, seed) for kind in kinds))

    with tempfile.TemporaryDirectory() as folder:
        print_table([f"without {feature} / with", "passes", "seconds", "peak GB"], rows(Path(folder)))
