"""Bring the rows of each request, or of each page, into one partition."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial, reduce

import pyarrow as pa
from pyspark.sql import DataFrame

from mgd_spark.engines import shuffle_batches
from mgd_spark.engines.parquet_files import ParquetFiles, read_rows
from mgd_spark.spark.pickled_rows import Batches
from mgd_spark.spark.session import cores_of
from mgd_spark.spark.versions import arrow_schema
from mgd_spark.tables.page_partitions import page_routes

SPLIT_BYTES = 16_000_000  # A larger file is shared among tasks by its row groups.
TASK_BYTES = 128_000_000  # One task reads about as much as one of Spark's own would.
ROUTED_BYTES = 20_000_000  # The ids of a supply this small, of two million requests or so, can go to every task.
BATCH_ROWS = 250_000
Send = Callable[[Batches], Iterator[pa.RecordBatch]]


def _send_splits(
    batches: Batches, files: ParquetFiles, schema: pa.Schema, tasks: int, send: Send
) -> Iterator[pa.RecordBatch]:
    counts = {place.text: math.ceil(size / SPLIT_BYTES) for place, size in files.sizes.items()}
    # A file with few row groups has empty later splits. Dealing all first splits out first keeps tasks even.
    rounds = range(max(counts.values()))
    splits = [(path, slice(k, None, count)) for k in rounds for path, count in counts.items() if k < count]
    own = (split for batch in batches for task in batch["id"].to_pylist() for split in splits[task::tasks])
    read = (read_rows(files.table, schema, path, row_groups=groups) for path, groups in own)
    return send(batch for rows in read for batch in rows.to_batches(BATCH_ROWS))


def _sent(rows: DataFrame, files: ParquetFiles | None, send: Send) -> DataFrame:
    if not (files and files.are_local):
        return rows.mapInArrow(send, shuffle_batches.SCHEMA)
    size, spark = sum(files.sizes.values()), rows.sparkSession
    tasks = max(math.ceil(size / TASK_BYTES), min(cores_of(spark), math.ceil(size / SPLIT_BYTES)))
    read = partial(_send_splits, files=files, schema=arrow_schema(rows), tasks=tasks, send=send)
    return spark.range(tasks, numPartitions=tasks).mapInArrow(read, shuffle_batches.SCHEMA)


def _page_routes(supply: ParquetFiles | None) -> pa.Table | None:
    """Route each request of a small supply to its page on the driver. That spares the edges a second shuffle."""
    if not (supply and supply.are_local and sum(supply.sizes.values()) <= ROUTED_BYTES):
        return None
    schema = pa.schema(dict.fromkeys(("request_id", "page_id"), pa.large_string()))
    ids = pa.concat_tables(read_rows(supply.table, schema, place.text) for place in supply.sizes)
    ids = ids.group_by(ids.column_names, use_threads=False).aggregate([]).combine_chunks()
    return pa.table({"request_id": ids["request_id"], "route": page_routes({"supply": ids})["supply"]})


def shuffled(
    tables: Mapping[str, DataFrame], by_page: bool, partitions: int, files: Mapping[str, ParquetFiles] | None = None
) -> DataFrame:
    """Return rows for shuffle_batches.receive. `files` may say where some of the tables lie."""
    files, by_page = files or {}, by_page and partitions > 1 and "page_id" in tables["supply"].columns
    pages = _page_routes(files.get("supply")) if by_page else None
    sent = (
        _sent(rows, files.get(name), partial(shuffle_batches.send, name=name, partitions=partitions, pages=pages))
        for name, rows in tables.items()
    )
    rows = reduce(lambda a, b: a.union(b), sent).repartition(partitions, "address")
    if by_page and pages is None:
        schemas = {name: arrow_schema(own) for name, own in tables.items()}
        forward = partial(shuffle_batches.forward, schemas=schemas, partitions=partitions)
        rows = rows.mapInArrow(forward, shuffle_batches.SCHEMA).repartition(partitions, "address")
    return rows
