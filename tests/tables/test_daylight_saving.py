"""Periods that are written by the wall clock, on the nights when it jumps."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from mgd_spark import solve
from mgd_spark.spark import spark_periods as spark_times
from mgd_spark.tables.time_columns import with_periods
from mgd_spark.tables.timestamp_parsing import Clock

ZONE = "Europe/Berlin"


def by_the_wall_clock(night, step, ends):
    """Return rows for two requests, and the true periods. An end is the next start, or else the start plus a step."""
    marks = pd.date_range(f"{night} 00:00", f"{night} 06:00", freq=step, tz=ZONE)
    wall = marks.tz_localize(None)
    written = {"starts_at": wall[:-1], "ends_at": wall[1:] if ends == "next" else wall[:-1] + pd.Timedelta(step)}
    rows = pd.DataFrame({"supply": np.arange(len(wall) - 1) + 1.0} | written).astype({"starts_at": str, "ends_at": str})
    return pd.concat([rows.assign(request_id=name) for name in "ab"]), list(pairwise(marks)) * 2


def periods(rows):
    return list(rows.sort_values(["request_id", "supply"])[["starts_at", "ends_at"]].itertuples(index=False, name=None))


@pytest.mark.parametrize("ends", ["next", "plus"])
@pytest.mark.parametrize("step", ["60min", "15min"])
@pytest.mark.parametrize("night", ["2026-03-29", "2026-10-25"])
def test_each_row_gets_its_own_period(night, step, ends):
    rows, true = by_the_wall_clock(night, step, ends)
    assert periods(with_periods("supply", pa.table(rows), Clock(ZONE)).to_pandas()) == true


def test_spark_reads_the_repeated_hour_alike(spark):
    rows, true = by_the_wall_clock("2026-10-25", "30min", "plus")
    placed = spark_times.with_periods("supply", spark.createDataFrame(rows).coalesce(1), Clock(ZONE))
    found = placed.selectExpr("request_id", "supply", *(f"unix_seconds({n}) as {n}" for n in ("starts_at", "ends_at")))
    assert periods(found.toPandas()) == [(first.timestamp(), last.timestamp()) for first, last in true]


def test_a_skipped_hour_may_be_listed_in_parts_with_no_traffic():
    wall = pd.date_range("2026-03-29 01:00", "2026-03-29 04:00", freq="30min")
    supply = pd.DataFrame(
        {"request_id": "r", "supply": [1, 1, 0, 0, 1, 1], "starts_at": wall[:-1], "ends_at": wall[1:]}
    )
    contracts = pd.DataFrame({"contract_id": ["c"], "demand": 9})
    assert solve(
        supply, contracts, contracts[["contract_id"]].assign(request_id="r"), time_zone=ZONE
    ).fulfilment == pytest.approx(4 / 9)
