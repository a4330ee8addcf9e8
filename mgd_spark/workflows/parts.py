"""Run a function on tables of requests, part by part, so that each part holds whole pages: in process, or on Spark."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import pyarrow as pa

from mgd_spark.engines import parcels
from mgd_spark.engines.protocol import M, merged
from mgd_spark.planning.problem import on_spark
from mgd_spark.spark import notes
from mgd_spark.spark.versions import arrow_schema
from mgd_spark.tables.parts import Part, page_routes, split

ROWS_IN_A_PART = 1_000_000


def _in_process(tables: Part, parts: int) -> Iterator[Part]:
    each = (split(tables[name], routes, parts) for name, routes in page_routes(tables).items())
    return (dict(zip(tables, part, strict=True)) for part in zip(*each, strict=True))


def _run_part(
    batches: notes.Batches, schemas: dict[str, pa.Schema], task: Callable[[Part], Any]
) -> Iterator[pa.RecordBatch]:
    yield notes.note(task(parcels.receive(batches, schemas)))


def by_pages(tables: Mapping[str, Any], task: Callable[[Part], M], size: int, contracts: int = 0) -> M:
    """The tables are as in tables/parts.py."""
    parts = 1 + size // ROWS_IN_A_PART
    if not on_spark(tables["supply"]):
        return merged(map(task, _in_process(dict(tables), parts)))
    from mgd_spark.engines.shuffle import shuffled
    from mgd_spark.engines.spark import gather_notes

    rows, schemas = shuffled(tables, True, parts), {name: arrow_schema(rows) for name, rows in tables.items()}
    found = rows.mapInArrow(partial(_run_part, schemas=schemas, task=task), "note binary")
    return merged(gather_notes(found, parts, contracts))
