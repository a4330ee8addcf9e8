"""The input rules. They run on Arrow tables: whole in process, and partition by partition on Spark."""

from collections.abc import Container
from datetime import date
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mgd_spark.base.errors import EXAMPLES, Fault, refuse
from mgd_spark.core.model import Flags, Floats
from mgd_spark.tables.input_schemas import DASH, Table
from mgd_spark.tables.to_arrow import is_text, select
from mgd_spark.tables.units import PLAIN_NUMBER


def fault(table: str, column: str, problem: str, rows: pa.Table, bad: Any) -> list[Fault]:
    """Return a fault if the mask marks any row."""
    marked = np.flatnonzero(np.asarray(bad))
    if not len(marked):
        return []
    sample = rows.take(marked[:EXAMPLES]).to_pylist()
    examples = (
        ", ".join(
            f"{k}={v.isoformat() if isinstance(v, date) else v!r:.80}"
            for k, v in row.items()
            if v is not None or k == column
        )
        for row in sample
    )
    return [Fault(table, column, problem, len(marked), tuple(examples))]


def _text(values: pa.ChunkedArray) -> pa.Array:
    text = values.cast(pa.large_string()).combine_chunks()
    if len(text) and pc.min(pc.binary_length(text)).as_py() == 0:
        return pc.if_else(pc.equal(text, ""), None, text)
    return text


def _numbers(values: pa.ChunkedArray) -> pa.Array:
    """Return doubles, with NaN for text that is no number."""
    if pa.types.is_decimal(values.type):  # Arrow's own cast can be off in the last digit.
        values = values.cast(pa.string())
    if not is_text(values.type):
        return values.cast(pa.float64(), safe=False).combine_chunks()
    text = _text(pc.utf8_trim_whitespace(values.cast(pa.large_string())))
    return pc.if_else(pc.match_substring_regex(text, PLAIN_NUMBER), text, "nan").cast(pa.float64())


def _dashes_as_zero(values: pa.ChunkedArray) -> pa.ChunkedArray:
    if not is_text(values.type):
        return pa.chunked_array([_numbers(values).fill_null(0.0)])
    text = pc.utf8_trim_whitespace(values.cast(pa.string())).fill_null("")
    return pc.if_else(pc.match_substring_regex(text, DASH), "0", text)


def _filled(values: pa.Array | pa.ChunkedArray, default: float) -> Floats:
    return np.asarray((values.fill_null(default) if values.null_count else values).to_numpy())


def clean(table: Table, rows: pa.Table, as_given: Container[str] = ()) -> tuple[pa.Table, list[Fault]]:
    """Type the selected columns, and check each cell. Absent columns stay absent, and empty cells null."""
    columns = {}
    faults = []
    for name in rows.column_names:
        if name in as_given:
            columns[name] = rows[name]
            continue
        column = table[name]
        read = pa.ChunkedArray.combine_chunks if column.time else _text if column.text else _numbers
        values = columns[name] = read(_dashes_as_zero(rows[name]) if column.may_be_dash else rows[name])
        if column.required and not (column.blank or column.unless in rows.column_names) and values.null_count:
            faults += fault(table.name, name, "null or empty", rows, values.is_null())
        if not column.text:
            x = _filled(values, column.low)
            good = (x >= column.low) & (x <= column.high)
            if column.whole:
                good &= x == np.floor(x)
            faults += fault(table.name, name, f"not {column.allowed}", rows, ~good)
    return pa.table(columns), faults


def numbers(table: Table, rows: pa.Table, name: str, default: float | None = None) -> Floats:
    """Return a clean column with its default filled in."""
    default = table[name].default if default is None else default
    if name not in rows.column_names:
        return np.full(len(rows), default, dtype=float)
    filled = _filled(rows[name].cast(pa.float64()), np.nan if default is None else default)
    return np.require(filled, float, "W")  # Kernels would be compiled again for a read-only array.


def repeated(values: pa.ChunkedArray) -> Flags:
    """Mark each value that came before."""
    first = pc.index_in(values, value_set=values.combine_chunks()).to_numpy()
    return np.asarray((first != np.arange(len(values))) & np.asarray(values.is_valid()))


def checked(table: Table, rows: Any, unique: str | None = None) -> pa.Table:
    """Return a table that is held whole, clean, or raise InputError."""
    rows, faults = clean(table, select(table, rows))
    if unique:
        faults += fault(table.name, unique, "duplicate id", rows, repeated(rows[unique]))
    refuse(faults)
    return rows
