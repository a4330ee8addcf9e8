"""An input table once it is open, and the filtering of its rows."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from mgd_spark.base.errors import InputError
from mgd_spark.spark.session import on_spark
from mgd_spark.storage.inputs.file_listing import File
from mgd_spark.storage.inputs.source import Located, Selection
from mgd_spark.tables.input_schemas import Table
from mgd_spark.tables.row_filters import filtered
from mgd_spark.tables.to_arrow import select


class OpenedTable(NamedTuple):
    source: Located  # It is pinned to the version that was read, and has the selection that was applied.
    rows: Any  # An Arrow table or a Spark DataFrame.
    size: int | None = None  # About how many rows, where that is known without counting.
    parquet_files: Sequence[File] = ()  # Those that hold exactly these rows, where that is known.
    schema: Table | None = None  # It reads those files, with the renames and the filters that they still need.


def opened_frame(table: Table, source: Located, frame: Any) -> OpenedTable:
    """Select a frame's columns. A DataFrame is left as it is where nothing needs that yet."""
    if not on_spark(frame):
        rows = select(table, frame)
        return OpenedTable(source, rows, len(rows), schema=table)
    from mgd_spark.spark import dataframes

    if table.headers_found is None and table.passed_over is None:
        return OpenedTable(source, dataframes.with_nested_fields(table, frame), schema=table)
    return OpenedTable(source, dataframes.select(table, frame), schema=table)


def with_filters(table: Table, names: Collection[str]) -> Table:
    """Return the schema with only those of its filters that have these names."""
    return replace(table, columns=tuple(c for c in table.columns if not c.header or c.name in names))


def with_filters_applied(table: Table, opened: OpenedTable) -> OpenedTable:
    """Drop the rows that the filters rule out, and refuse filters that leave none."""
    assert opened.schema
    where = opened.source.selection.where
    schema = with_filters(opened.schema, [column.name for column in opened.schema.filters if column.header in where])
    if on_spark(opened.rows):
        from mgd_spark.spark import dataframes

        rows = dataframes.filtered(schema, opened.rows)
        is_settled = opened.parquet_files and not schema.filters
        with dataframes.input_errors():
            is_empty = bool(where) and not is_settled and rows.isEmpty()
    else:
        rows = filtered(schema, opened.rows)
        is_empty = not len(rows)
    if is_empty and where:
        raise InputError(f"table {table.name}: {Selection(where)} leaves no rows")
    if is_empty:
        table.check_rows(0)
    return opened._replace(rows=rows, schema=schema)
