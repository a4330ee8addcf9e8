"""Split a log at the start of a backtest, and bring its later part to the driver some hours at a time."""

import math
from collections.abc import Iterator
from datetime import date
from itertools import groupby
from typing import NamedTuple

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from mgd_spark.base.errors import InputError
from mgd_spark.planning.preparation.log_scan import log_table, open_log, refuse_bad_rows, with_ids
from mgd_spark.planning.preparation.period_forecast import FIRST_DAY, LocalHours
from mgd_spark.planning.preparation.prepare_options import PrepareOptions
from mgd_spark.planning.preparation.view_sampling import position_number
from mgd_spark.planning.preparation.view_tables import POSITION_NAME
from mgd_spark.solver.engines import shuffle_batches
from mgd_spark.spark.dataframes import numbered, refuse_rows
from mgd_spark.spark.pickled_rows import Batches
from mgd_spark.tables.timestamp_parsing import Clock

ROWS_AT_ONCE = 500_000  # The driver holds about this many rows of the log, or else one hour's.


def _wrapped(batches: Batches) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        rows = pa.Table.from_batches([batch])
        yield pa.RecordBatch.from_pylist([{"part": rows["part"][0].as_py(), "rows": shuffle_batches.wrapped(rows)}])


class SplitLog(NamedTuple):
    history: DataFrame
    rest: DataFrame  # These two have the user's own columns.
    hours: LocalHours
    rows: int  # Of the rest, as are the days.
    days: int

    @classmethod
    def at(cls, given: DataFrame, spec: PrepareOptions, start: date, clock: Clock) -> "SplitLog":
        """Split a log where a day starts. The rest ends after `horizon_days`, or else with the log."""
        place = log_table(spec).match(given.columns)[str(spec.time)]
        time = F.col(f"_{place}")
        rows = numbered(given).withColumn("day", time if given.dtypes[place][1] == "timestamp" else time.cast("string"))
        refuse_rows("log", str(spec.time), "null or empty", numbered(given).where(time.isNull()).toDF(*given.columns))
        hours = LocalHours.of(rows, spec.time, clock)
        rows = hours.added_to(rows)
        day = F.floor(F.col("hour") / 24) - (start.toordinal() - FIRST_DAY)
        is_replayed = (day >= 0) & (day < (spec.horizon_days or math.inf))
        figures = F.count(F.when(day < 0, 1)), F.count(F.when(is_replayed, 1)), F.max(F.when(is_replayed, day))
        before, after, last_day = rows.agg(*figures).collect()[0]
        if not (before and after):
            raise InputError(
                f"table log, column {spec.time}: no row is {'on or after' if before else 'before'} {start}"
            )
        own = numbered(given).columns
        history, rest = (rows.where(kept).select(own).toDF(*given.columns) for kept in (day < 0, is_replayed))
        return cls(history, rest, hours, after, math.ceil(spec.horizon_days or last_day + 1))

    def chunks(self, spec: PrepareOptions, rules: pa.Table) -> Iterator[pa.Table]:
        """Give the rest in whole hours, in order, with the columns of the log's roles."""
        log = open_log(self.rest, spec, None, rules)
        rows = self.hours.added_to(log.rows)
        columns = {"time": F.col("day"), "weight": F.col("views"), "slots": F.col("slots")}
        columns |= {name: F.col(name) for name in ("suspect", *spec.page_fields.values())}
        if spec.user:
            columns["user"] = F.when(F.col("user") != "", F.xxhash64("user"))
        if spec.auction_price:
            columns["auction_price"] = F.coalesce("price", F.lit(0.0))
        if spec.position:
            columns |= {"position": position_number(), POSITION_NAME: F.col("position").cast("string")}
        if spec.view:
            columns["view_id"] = F.xxhash64("view", "hour")  # An id that comes again in another hour is another view.
            columns |= {name: F.col(name) for name in ("contract_id", "interest", "clicks")}
            columns |= {name: F.col(name) for name in ("ctr", "cvr") if name in rows.columns}
            columns |= {"query": F.col(spec.field(spec.query))} if spec.query else {}
        else:
            rows = with_ids(rows, spec)
            columns["request_id"] = F.col("request_id")
        rows = rows.select("hour", *(value.alias(name) for name, value in columns.items()))
        rows = rows.repartitionByRange(math.ceil(self.rows / ROWS_AT_ONCE), "hour")
        cells = rows.withColumn("part", F.spark_partition_id()).mapInArrow(_wrapped, "part long, rows binary")
        for _, own in groupby(cells.toLocalIterator(), lambda cell: cell["part"]):
            chunk = pa.concat_tables(shuffle_batches.unwrapped(pa.scalar(bytes(cell["rows"]))) for cell in own)
            if chunk["suspect"].to_numpy().any():
                refuse_bad_rows(log, spec)
            yield chunk
