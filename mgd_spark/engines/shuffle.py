"""Bring the rows of each request, or of each page, into one partition."""

import math
from collections.abc import Iterator, Mapping
from functools import partial, reduce

import pyarrow as pa
from pyspark.sql import DataFrame

from mgd_spark.engines import parcels
from mgd_spark.engines.parquet_files import ParquetFiles, read_rows
from mgd_spark.spark.notes import Batches
from mgd_spark.spark.session import cores_of
from mgd_spark.spark.versions import arrow_schema

SPLIT_BYTES = 16_000_000  # A larger file is shared among tasks by its row groups.
TASK_BYTES = 128_000_000  # One task reads about as much as one of Spark's own would.
BATCH_ROWS = 250_000


def _send_splits(
    batches: Batches, files: ParquetFiles, schema: pa.Schema, tasks: int, partitions: int
) -> Iterator[pa.RecordBatch]:
    counts = {place.text: math.ceil(size / SPLIT_BYTES) for place, size in files.sizes.items()}
    splits = [(path, slice(k, None, count)) for path, count in counts.items() for k in range(count)]
    own = (split for batch in batches for task in batch["id"].to_pylist() for split in splits[task::tasks])
    read = (read_rows(files.table, schema, path, row_groups=groups) for path, groups in own)
    return parcels.send((batch for rows in read for batch in rows.to_batches(BATCH_ROWS)), files.table.name, partitions)


def _sent(name: str, rows: DataFrame, files: ParquetFiles | None, partitions: int) -> DataFrame:
    if not (files and files.are_local):
        return rows.mapInArrow(partial(parcels.send, name=name, partitions=partitions), parcels.SCHEMA)
    size, spark = sum(files.sizes.values()), rows.sparkSession
    tasks = max(math.ceil(size / TASK_BYTES), min(cores_of(spark), math.ceil(size / SPLIT_BYTES)))
    send = partial(_send_splits, files=files, schema=arrow_schema(rows), tasks=tasks, partitions=partitions)
    return spark.range(tasks, numPartitions=tasks).mapInArrow(send, parcels.SCHEMA)


def shuffled(
    tables: Mapping[str, DataFrame], by_page: bool, partitions: int, files: Mapping[str, ParquetFiles] | None = None
) -> DataFrame:
    """Return rows for parcels.receive. The tables are as in tables/parts.py, and `files` may say where some lie."""
    sent = (_sent(name, rows, (files or {}).get(name), partitions) for name, rows in tables.items())
    rows = reduce(lambda a, b: a.union(b), sent).repartition(partitions, "address")
    if by_page and partitions > 1 and "page_id" in tables["supply"].columns:
        schemas = {name: arrow_schema(own) for name, own in tables.items()}
        forward = partial(parcels.forward, schemas=schemas, partitions=partitions)
        rows = rows.mapInArrow(forward, parcels.SCHEMA).repartition(partitions, "address")
    return rows
