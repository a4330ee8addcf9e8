"""Count beacons by day, contract and price, from the events themselves: in process, or on Spark.

Both give the columns of DAILY. An impression that was logged with no price has the plan that decided it instead.
"""

from collections.abc import Callable
from datetime import tzinfo
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mgd_spark.spark.versions import to_arrow
from mgd_spark.storage.events.event_folder import EventFolder
from mgd_spark.storage.events.record import CONVERSION_LIFE, TOKEN_LIFE, distinct_events
from mgd_spark.storage.events.schema import (
    BEACON_COLUMNS,
    CONVERSION,
    DECISION,
    IMPRESSION,
    SPARK_EVENTS,
    check_version,
)
from mgd_spark.tables.plan_schemas import REAL, TEXT, conform
from mgd_spark.tables.time_columns import Horizon, micros
from mgd_spark.tables.timestamp_parsing import DAY

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

T = TypeVar("T")
CHARGE = {"cpm": REAL, "outcome_price": REAL, "currency": TEXT}
KEYS = ["day", "contract_id", *CHARGE, "plan_id"]
COUNTS = list(BEACON_COLUMNS.values())
DAILY = pa.schema(
    {"day": pa.int32(), "contract_id": TEXT, **CHARGE, "plan_id": TEXT} | dict.fromkeys(COUNTS, pa.int64())
)
READINGS = 3


def _summed(parts: list[pa.Table]) -> pa.Table:
    rows = pa.concat_tables([DAILY.empty_table(), *(part.select(DAILY.names).cast(DAILY) for part in parts)])
    sums = rows.group_by(KEYS).aggregate([(name, "sum") for name in COUNTS])
    return conform(DAILY, {name.removesuffix("_sum"): sums[name] for name in sums.column_names})


def _with_plans(beacons: pa.Table, first_serials: pa.Table) -> pa.Table:
    """Give each beacon the last plan that its server had begun to decide by."""
    starts = first_serials.rename_columns({"serial_min": "serial"}).to_pandas().sort_values("serial")
    rows = beacons.drop_columns("plan_id").to_pandas().sort_values("serial")
    return pa.Table.from_pandas(pd.merge_asof(rows, starts, on="serial", by="server"))


def counts_in_process(folder: EventFolder, span: Horizon, zone: tzinfo) -> pa.Table:
    sums = []
    unpriced = []
    first_serials = []
    hours = folder.hours(span.first - TOKEN_LIFE, span.last)
    for _, rows in distinct_events(folder, hours, ("contract_id", "plan_id", *CHARGE)):
        is_decision = np.asarray(pc.equal(rows["event"], DECISION))
        first_serials.append(rows.filter(is_decision).group_by(["server", "plan_id"]).aggregate([("serial", "min")]))
        times = micros(rows["time"])
        rows = rows.filter(~is_decision & (span.first <= times) & (times < span.last))
        local = pd.DatetimeIndex(rows["time"].to_pandas()).tz_convert(zone).tz_localize(None)
        rows = rows.append_column("day", [local.to_numpy().astype("datetime64[D]").astype(np.int32)])
        for kind, name in BEACON_COLUMNS.items():
            rows = rows.append_column(name, pc.equal(rows["event"], kind).cast(pa.int64()))
        needs_plan = np.asarray(rows["cpm"].is_null()) & np.asarray(pc.equal(rows["event"], IMPRESSION))
        sums.append(_summed([rows.filter(~needs_plan)]))
        unpriced.append(rows.filter(needs_plan))
    if any(map(len, unpriced)):
        sums.append(_with_plans(pa.concat_tables(unpriced), pa.concat_tables(first_serials)))
    return _summed(sums)


def beside_merges(folder: EventFolder, read: Callable[[], T]) -> T:
    """Run a Spark job on the events, and again if it failed while files were being merged."""

    def files() -> set[str]:
        folders = (below for names in folder.hours(-np.inf, np.inf).values() for below in names)
        return {file.name for below in folders for file in folder.files(below)}

    for _ in range(READINGS - 1):
        before = files()
        try:
            found = read()
        except Exception:
            if before <= files():
                raise
        else:
            if before <= files():  # Or else Spark may have listed a folder in the middle of a merge.
                return found
    return read()


def counts_on_spark(spark: "SparkSession", folder: EventFolder, span: Horizon, zone: tzinfo) -> pa.Table:
    from pyspark.sql import functions as F

    reader = spark.read.schema(SPARK_EVENTS).options(recursiveFileLookup=True, pathGlobFilter="*.parquet")

    def places(since: float, until: float) -> list[str]:
        days = (names for day, names in folder.days().items() if since - DAY <= day < until)
        return [(folder.root / name).pattern for names in days for name in names]

    if not (recent := places(span.first - TOKEN_LIFE, span.last)):
        return DAILY.empty_table()
    events = reader.parquet(*recent)
    if older := sorted(set(places(span.first - CONVERSION_LIFE, span.last)) - set(recent)):
        events = events.union(reader.parquet(*older).where(F.col("event") == CONVERSION))
    slot = ["server", "serial"]
    is_decision = F.col("event") == DECISION
    beacons = (
        events.where(~is_decision)
        .groupBy("event", *slot)
        .agg(
            F.min("time").alias("time"),
            *(F.min_by(name, "time").alias(name) for name in CHARGE),
            F.max("contract_id").alias("contract_id"),
            F.max("format_version").alias("version"),
        )
    )
    beacons = beacons.where((F.unix_micros("time") >= span.first) & (F.unix_micros("time") < span.last))
    needs_plan = F.isnull("cpm") & (F.col("event") == IMPRESSION)
    # Each server's plans are few, so they are sent to the beacons, and no decision is shuffled.
    plans = events.where(is_decision).groupBy("server", "plan_id").agg(F.min("serial").alias("first"))
    plans = plans.groupBy("server").agg(F.array_sort(F.collect_list(F.struct("first", "plan_id"))).alias("plans"))
    plan = F.try_element_at(F.filter("plans", lambda one: one["first"] <= F.col("serial")), F.lit(-1))["plan_id"]
    rows = beacons.join(F.broadcast(plans), "server", "left").withColumns(
        {
            "day": F.floor(F.unix_micros(F.from_utc_timestamp("time", str(zone))) / DAY),
            "plan_id": F.when(needs_plan, plan),
        }
    )
    counts = (F.count_if(F.col("event") == kind).alias(name) for kind, name in BEACON_COLUMNS.items())
    sums = to_arrow(rows.groupBy(KEYS).agg(*counts, F.max("version").alias("version")))
    check_version(pc.max(sums["version"]).as_py() or 0, folder.root)
    return _summed([sums])
