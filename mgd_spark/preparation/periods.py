"""Make a supply with periods from a log, on Spark. forecast.py has the method."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack
from datetime import date, datetime, time, timedelta
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from mgd_spark.base.errors import InputError
from mgd_spark.core.model import Floats, Ints
from mgd_spark.preparation.forecast import Season, forecast, gaps, season
from mgd_spark.preparation.log_flaws import dates, sent_twice, warn_of_bursts, without_bursts
from mgd_spark.spark.frames import as_text, to_spark
from mgd_spark.spark.notes import Batches
from mgd_spark.tables.moments import HOUR, Clock, Moment, as_datetime
from mgd_spark.tables.times import timestamps

log = logging.getLogger("mgd_spark")

MAX_TIMES = 2_000_000  # distinct minutes: nearly four years
HISTORY_DAYS = 84  # older traffic says little of the coming weeks
PAGES_AT_ONCE = 2000
FIRST_DAY = date(1970, 1, 1).toordinal()
SCHEMA = "page_id string, views double, starts_at timestamp, ends_at timestamp"


class Future(NamedTuple):
    ends: Floats  # of the periods, with the first one's start before them
    days: Ints
    hours: Ints | None


def _local_hour(instant: float, clock: Clock) -> int:
    local = as_datetime(instant).astimezone(clock.zone)
    return (local.toordinal() - FIRST_DAY) * 24 + local.hour


def with_hours(rows: DataFrame, column: str, clock: Clock) -> tuple[DataFrame, bool]:
    """Add `hour`, in local time, from `day` and any `hour_of_day`. Also return whether the log has only dates."""
    kind = dict(rows.dtypes)["day"]
    # Seconds are dropped first, so that few different texts are left to read.
    minutes = F.regexp_replace(
        F.regexp_replace("day", r"(\d:\d\d):\d\d([.,]\d+)?", "$1"), r"^(1\d{7})\d\d(\d{3}){0,3}(\.\d+)?$", r"$1\0\0"
    )
    rows = (
        rows.withColumn("day", F.date_trunc("minute", "day")).withColumn("day", as_text("day", kind))
        if kind == "timestamp"
        else rows.withColumn("day", minutes)
    )
    texts = [text for (text,) in rows.select("day").distinct().limit(MAX_TIMES + 1).collect()]
    if len(texts) > MAX_TIMES:
        raise InputError(f"table log, column {column}: more than {MAX_TIMES:,} different times; round them to the hour")
    moments = clock.read(texts, f"table log, column {column}")
    hours = [_local_hour(clock.place(moment), clock) for moment in moments.values()]
    rows = rows.join(F.broadcast(to_spark(rows.sparkSession, pa.table({"day": list(moments), "hour": hours}))), "day")
    if "hour_of_day" in rows.columns:
        return rows.withColumn(
            "hour", F.col("hour") - F.pmod("hour", F.lit(24)) + F.col("hour_of_day").cast("long")
        ), False
    return rows, all(hour % 24 == hours[0] % 24 for hour in hours)


def _future(first: date, days: float, hourly: bool, clock: Clock) -> Future:
    midnights = np.array(
        [
            clock.place(Moment(datetime.combine(first + timedelta(k), time()), None))
            for k in range(int(np.ceil(days)) + 1)
        ]
    )
    if not hourly:
        return Future(midnights, first.toordinal() - FIRST_DAY + np.arange(len(midnights) - 1), None)
    end = float(np.interp(days, np.arange(len(midnights)), midnights))
    starts = np.arange(midnights[0], end, HOUR)
    return Future(np.r_[starts, starts[-1] + HOUR], *np.divmod([_local_hour(start, clock) for start in starts], 24))


def _pages(batches: Batches, common: Season, future: Future) -> Iterator[pa.RecordBatch]:
    periods, width = len(future.days), common.known.shape[1]
    for whole in batches:
        for batch in (whole.slice(k, PAGES_AT_ONCE) for k in range(0, len(whole), PAGES_AT_ONCE)):
            page, cells = batch["cells"].value_parent_indices().to_numpy(), batch["cells"].flatten()
            day, hour = np.divmod(cells.field("cell").to_numpy(), width)
            views = cells.field("views").to_numpy() * common.known[day, hour]
            by_day, by_hour = (
                np.bincount(page * n + k, views, len(batch) * n).astype(float).reshape(-1, n)
                for k, n in ((day, len(common.days)), (hour, width))
            )
            expected, k = (
                forecast(common, by_day, by_hour, future.days, future.hours),
                np.tile(np.arange(periods), len(batch)),
            )
            columns = [
                batch["page_id"].take(np.arange(len(batch)).repeat(periods)),
                pa.array(expected.ravel()),
                timestamps(future.ends[k]),
                timestamps(future.ends[k + 1]),
            ]
            yield pa.record_batch(columns, ["page_id", "views", "starts_at", "ends_at"])


def _say_what_is_left_out(common: Season, totals: Floats) -> None:
    for days, what in (
        (~common.known.any(axis=1), "missing, cut short or outlying"),
        (common.known.any(axis=1) & gaps(common, totals), "partly missing"),
    ):
        if days.any():
            counts = f"{days.sum()} of {len(common.days)} days"
            log.warning(f"table log: {counts} are {what}, which the forecast allows for: {dates(common.days[days])}")


def _lengths(cells: Ints, clock: Clock) -> Floats:
    """Return how long each hour on the wall clock lasted: 0 if the clocks skipped it, and 2 if they repeated it."""
    starts = (Moment(datetime(1970, 1, 1) + timedelta(hours=hour), None) for hour in range(cells[0], cells[-1] + 2))
    return np.diff([clock.place(start) for start in starts]) / HOUR


def _history(cells: DataFrame, width: int, clock: Clock) -> tuple[DataFrame, Season]:
    """Return the pages' recent counts without their flaws, numbered from the first day, and what they show together."""
    sums = cells.groupBy("cell").agg(F.sum("views"), F.bit_xor("rows") == 0).collect()
    cell, views, paired = np.array(sorted(sums), float).reshape(-1, 3).T
    if not len(cell):
        raise InputError("table log: it has no impressions")
    last = int(cell.max()) // width
    recent = cell // width > last - HISTORY_DAYS
    found, first = cell[recent].astype(np.int64), int(cell[recent].min()) // width
    every = np.arange(first * width, (last + 1) * width)
    lengths = _lengths(every, clock) if width > 1 else np.ones(len(every))
    copies, place = lengths.copy(), found - every[0]
    copies[place] *= 1 + sent_twice(found, views[recent] / lengths[place].clip(min=1), paired[recent] > 0, width)
    divisors = to_spark(cells.sparkSession, pa.table({"cell": every, "copies": copies.clip(min=1)}))
    cells = cells.join(F.broadcast(divisors), "cell").withColumn("views", F.col("views") / F.col("copies"))
    cells = without_bursts(cells, last + 1 - first if width > 1 else 0).withColumn(
        "cell", F.col("cell") - int(every[0])
    )
    place, views, bursts = np.array(cells.groupBy("cell").agg(F.sum("views"), F.max("burst")).collect(), float).T
    if bursts.any():
        warn_of_bursts(cells)
    totals = np.bincount(place.astype(int), views, len(every)).astype(float).reshape(-1, width)
    common = season(np.arange(first, last + 1), totals)
    _say_what_is_left_out(common, np.where(lengths.reshape(-1, width) > 0, totals, totals.mean(axis=0) * 2))
    return cells, common


def page_forecast(
    rows: DataFrame, by_day: bool, hourly: bool, start: str | None, days: float, clock: Clock, held: ExitStack
) -> DataFrame:
    """Return each page's `views` by period. `rows` has page_id, hour and impressions. `held` frees what is cached."""
    if hourly and by_day:
        raise InputError(
            "table log: its times are dates alone, so it gives no forecast by hour. Pass --period day, or --hour."
        )
    width = 1 if by_day else 24
    # The hashes of rows that come in pairs cancel out, which shows a resending with no shuffle of the rows.
    cells = rows.groupBy("page_id", F.floor(F.col("hour") * width / 24).alias("cell")).agg(
        F.sum("impressions").alias("views"), F.bit_xor(F.xxhash64(*rows.columns)).alias("rows")
    )
    held.callback((cells := cells.where("views > 0").persist()).unpersist)
    cells, common = _history(cells, width, clock)
    last = int(common.days[-1])
    begin = (
        as_datetime(clock.at(start, "--start")).astimezone(clock.zone).date()
        if start
        else date.fromordinal(FIRST_DAY + last + 1)
    )
    pages = cells.groupBy("page_id").agg(F.collect_list(F.struct("cell", "views")).alias("cells"))
    return pages.mapInArrow(partial(_pages, common=common, future=_future(begin, days, hourly, clock)), SCHEMA)
