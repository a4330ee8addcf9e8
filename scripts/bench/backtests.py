"""`mgd backtest` with four variants, on a simulated log of scored views and on one that is ten times as long."""

import tempfile
from pathlib import Path

import click
import pyarrow.parquet as pq

from mgd_spark.planning.preparation.synthetic import InstanceSpec
from mgd_spark.planning.preparation.synthetic_views import Marketplace, ViewsSpec
from mgd_spark.tables.timestamp_parsing import as_datetime
from scripts.bench.families import first_seed, print_table
from scripts.bench.on_spark import measured

DAYS = 2  # This many days are planned on, and as many are replayed.


def _row(views: int, seed: int) -> list[str]:
    instance = InstanceSpec(contracts=200, slots=1, degree=10, sell_through=0.8, days=DAYS, seed=seed)
    world = Marketplace(ViewsSpec(instance, views // DAYS))
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "log").mkdir()
        for hour, part in world.chunks(-24 * DAYS, 24 * DAYS):
            pq.write_table(world.rows(hour, part), f"{folder}/log/hour{hour}-{part}.parquet")
        pq.write_table(world.contracts(), f"{folder}/contracts.parquet")
        tables = f"--log={folder}/log", f"--contracts={folder}/contracts.parquet"
        roles = "--view=view_id", "--item=contract_id", "--score=interest", "--time=time", "--slots=3"
        start = f"--start={as_datetime(instance.start):%Y-%m-%d}"
        job = measured("mgd_spark", "backtest", *tables, *roles, start, "--variant=fairness=0,100,300,1000")
    return [f"{views:,}", f"{job.seconds:.0f}", f"{job.peak / 1e9:.1f} ({job.driver / 1e9:.2f})"]


@click.command(help=__doc__)
@first_seed
@click.option("--views", default=1_000_000)
def backtest(seed: int, views: int) -> None:
    print_table(["views replayed", "seconds", "peak GB (Python driver)"], (_row(n, seed) for n in (views // 10, views)))
