"""Place a DataFrame's periods in time. Distinct pairs of times are read on the driver, and joined back."""

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from mgd_spark.base.errors import InputError
from mgd_spark.spark.dataframes import as_text, to_spark
from mgd_spark.spark.versions import to_arrow
from mgd_spark.tables.input_schemas import TIMES
from mgd_spark.tables.time_columns import read_pairs, timestamps
from mgd_spark.tables.timestamp_parsing import Clock

MAX_PAIRS = 1_000_000


def _texts(rows: DataFrame, name: str) -> Column:
    return F.coalesce(F.trim(as_text(name, dict(rows.dtypes)[name])), F.lit(""))


def given_times(rows: DataFrame) -> list[str]:
    return [
        name for name in TIMES if name in rows.columns and rows.where(_texts(rows, name) != "").select(F.lit(1)).take(1)
    ]


def with_periods(table: str, rows: DataFrame, clock: Clock) -> DataFrame:
    if all(dict(rows.dtypes)[name] == "timestamp" for name in TIMES):
        return rows
    rows = rows.withColumns({name: _texts(rows, name) for name in TIMES})
    others = [name for name in rows.columns if name not in TIMES]
    pairs = to_arrow(rows.select(*TIMES).distinct().limit(MAX_PAIRS + 1))
    if len(pairs) > MAX_PAIRS:
        raise InputError(f"table {table}: more than {MAX_PAIRS:,} different periods as text; store them as timestamps")
    spans = read_pairs(table, pairs["starts_at"].to_pylist(), pairs["ends_at"].to_pylist(), clock)
    placed = pa.table([*pairs.columns, *map(timestamps, spans)], [*TIMES, *spans._fields])
    joined = rows.join(F.broadcast(to_spark(rows.sparkSession, placed)), [*TIMES])
    end = "through"
    if (spans.through > spans.last).any() and not (spans.first == spans.last).all():
        before = F.lag("through").over(Window.partitionBy("request_id").orderBy("first"))
        end = "last" if joined.select((F.col("first") < before).alias("overlap")).where("overlap").take(1) else end
    first = F.col("first")
    last = F.col(end)
    if np.isfinite(spans.repeat).any():
        same = Window.partitionBy("request_id", "early_first")
        joined = joined.withColumn("place", F.monotonically_increasing_id())
        twice = F.col("early_first").isNotNull() & (F.count("*").over(same) > 1)
        shift = F.when(F.row_number().over(same.orderBy("last", "place")) > 1, F.unix_micros("repeat")).otherwise(0)
        first, last = (
            F.when(twice, F.timestamp_micros(F.unix_micros(early) + shift)).otherwise(usual)
            for early, usual in (("early_first", first), ("early_last", last))
        )
    return joined.select(*others, first.alias("starts_at"), last.alias("ends_at"))


def extent(rows: DataFrame) -> tuple[float, float, int]:
    """Return the first and the last instant, and the number of rows."""
    first, last, count = rows.agg(
        F.min(F.unix_micros("starts_at")), F.max(F.unix_micros("ends_at")), F.count("*")
    ).collect()[0]
    return float(first), float(last), count
