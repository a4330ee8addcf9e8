"""Take a table as other libraries hold it, and give its known columns in Arrow's plain types."""

from collections.abc import Container
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mgd_spark.base.errors import InputError
from mgd_spark.tables.ids import as_id, is_missing
from mgd_spark.tables.input_schemas import Column, Table, canonical, quoted
from mgd_spark.tables.units import scaled

NOT_WHOLE = "holds double values that are not whole numbers below 2^53, and so are no ids, for example"


def is_text(kind: pa.DataType) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind))


def _is_bytes(kind: pa.DataType) -> bool:
    return bool(
        pa.types.is_binary(kind)
        or pa.types.is_large_binary(kind)
        or pa.types.is_binary_view(kind)
        or pa.types.is_fixed_size_binary(kind)
    )


def _is_simple(kind: pa.DataType) -> bool:
    """Say whether Spark, Parquet and Delta all hold this type as it is."""
    kinds = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal128, pa.types.is_boolean, pa.types.is_date32
    return any(test(kind) for test in kinds) or bool(pa.types.is_timestamp(kind) and kind.tz)


def _is_list_of_values(kind: pa.DataType) -> bool:
    is_list = pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)
    return bool(is_list and not pa.types.is_nested(kind.value_type))


def check_type(table: Table, column: Column, kind: pa.DataType) -> None:
    number = pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)
    if not (
        is_text(kind)
        or _is_bytes(kind)
        or pa.types.is_null(kind)
        or number
        or column.time
        or (column.label and not pa.types.is_nested(kind))
    ):
        wanted = "text or integers" if column.text else "numbers"
        raise InputError(f"table {table.name}, column {column.name}: holds {kind}, but must hold {wanted}")


def _plain(values: pa.ChunkedArray) -> pa.ChunkedArray:
    """Undo the encodings that Arrow's functions do not all take."""
    kind = values.type
    if values.null_count == len(values):
        return pa.chunked_array([pa.nulls(len(values))])
    if isinstance(kind, pa.BaseExtensionType):
        if kind.extension_name == "arrow.uuid":
            return _from_objects(values.to_pylist())
        return _plain(pa.chunked_array([chunk.storage for chunk in values.chunks]))
    if pa.types.is_dictionary(kind):
        whole = values.cast(pa.dictionary(kind.index_type, pa.large_string())) if is_text(kind.value_type) else values
        return _plain(whole.cast(whole.type.value_type))
    if pa.types.is_run_end_encoded(kind):
        return _plain(pa.chunked_array([pa.array(values.to_pylist(), kind.value_type)]))
    if pa.types.is_string_view(kind) or _is_bytes(kind):
        return values.cast(pa.large_string())
    return values.cast(pa.float32()) if pa.types.is_float16(kind) else values


def _digits(table: Table, column: Column, values: pa.ChunkedArray) -> pa.ChunkedArray:
    """Write whole numbers as integers, as they were before a gap or a merge made them floats."""
    if pa.types.is_decimal(values.type):
        text = pc.replace_substring_regex(values.cast(pa.string()), r"\.0*$|^(0)E.*", r"\1")
        whole = np.asarray(pc.match_substring_regex(text, r"^-?\d+$").fill_null(True))
    else:
        x = values.to_numpy()
        exact = (x == np.trunc(x)) & (np.abs(x) < 2.0 ** (np.finfo(x.dtype).nmant + 1))
        text = pa.chunked_array([pa.array(np.where(exact, x, 0).astype(np.int64), mask=~exact)]).cast(pa.string())
        whole = exact | np.isnan(x)
    if whole.all():
        return text
    if not column.label:
        raise InputError(
            f"table {table.name}, column {column.name}: {NOT_WHOLE}\n    {quoted(values.filter(~whole)[:3])}"
        )
    return pc.if_else(whole, text, values.cast(pa.string()))


def _from_objects(values: Any) -> pa.ChunkedArray:
    def text(value: Any) -> str | None:
        try:
            return None if is_missing(value) else as_id(value)
        except (InputError, ValueError):
            return str(value)

    return pa.chunked_array([pa.array(map(text, values), pa.string())])


def _from_pandas(series: Any, column: Column) -> Any:
    # Arrow would bring times of several zones to one, and change some on the way.
    if series.dtype == object and column.time:
        return _from_objects(series)
    try:
        values = pa.array(series, from_pandas=True)
    except (pa.ArrowInvalid, pa.ArrowTypeError, pa.ArrowNotImplementedError, OverflowError):
        return _from_objects(series)
    return values


def as_table(rows: Any) -> Any:
    """Return a pandas frame with its named index as columns, or else an Arrow table."""
    if hasattr(rows, "iloc") and hasattr(rows, "columns"):
        present = set(map(canonical, rows.columns))
        levels = [name for name in rows.index.names if name is not None and canonical(name) not in present]
        return rows.reset_index(levels) if levels else rows
    rows = rows.collect() if type(rows).__name__ == "LazyFrame" else rows
    if not (hasattr(rows, "__arrow_c_stream__") or hasattr(rows, "__arrow_c_array__")):
        raise InputError(
            f"a table must be pandas, polars, Spark or anything that exports Arrow, not {type(rows).__name__}"
        )
    rows = rows if isinstance(rows, pa.Table) else pa.table(rows)
    # pandas stores an index of consecutive numbers as metadata, and not as a column.
    for index in (rows.schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(index, dict) and index.get("name") and index["name"] not in rows.column_names:
            numbers = np.arange(index["start"], index["stop"], index["step"])
            rows = rows.append_column(str(index["name"]), pa.array(numbers)) if len(numbers) == len(rows) else rows
    return rows


def in_arrow(rows: Any) -> pa.Table:
    """Return all the columns of a frame that is in memory, in Arrow."""
    rows = as_table(rows)
    return rows if isinstance(rows, pa.Table) else pa.Table.from_pandas(rows, preserve_index=False)


def _field(values: pa.Array, name: str) -> pa.Array | None:
    """Return a field of structs, of maps or of lists of structs, or None if there is no such field."""
    kind = values.type
    if pa.types.is_map(kind):
        return pc.map_lookup(values, name, "first") if is_text(kind.key_type) else None
    if pa.types.is_list(kind) or pa.types.is_large_list(kind):
        inner = _field(values.values, name)
        return None if inner is None else type(values).from_arrays(values.offsets, inner)
    names = [canonical(field.name) for field in kind] if pa.types.is_struct(kind) else []
    return pc.struct_field(values, names.index(canonical(name))) if canonical(name) in names else None


def _given_columns(table: Table, rows: Any) -> tuple[list[Any], list[Any]]:
    """Return a table's headers and its columns. The nested fields that are asked for come after the others."""
    is_arrow = isinstance(rows, pa.Table)
    headers = list(rows.column_names if is_arrow else rows.columns)
    columns = list(rows.columns) if is_arrow else [rows.iloc[:, k] for k in range(len(headers))]
    keys = list(map(canonical, headers))
    for path in table.paths:
        root, *steps = path.split(".")
        if canonical(path) in keys or canonical(root) not in keys:
            continue
        values = columns[keys.index(canonical(root))]
        values = values if is_arrow else _from_pandas(values, table[root])
        values = values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values
        for step in steps:
            values = None if values is None else _field(values, step)
        if values is not None:
            headers.append(path)
            columns.append(values)
    return headers, columns


def select(table: Table, rows: Any, coded: Container[str] = ()) -> pa.Table:
    """Return the known columns under their own names. In pandas, NaN is null.

    Those that `coded` names keep their dictionaries of text, if they have them.
    """
    rows = as_table(rows)
    columns = {}
    headers, as_given = _given_columns(table, rows)
    for name, k in table.match(headers).items():
        column = table[name]
        given = (
            as_given[k] if isinstance(as_given[k], pa.Array | pa.ChunkedArray) else _from_pandas(as_given[k], column)
        )
        if name in coded and pa.types.is_dictionary(given.type) and is_text(given.type.value_type):
            columns[name] = given
            continue
        try:
            values = _plain(given if isinstance(given, pa.ChunkedArray) else pa.chunked_array([given]))
        except pa.ArrowInvalid as error:
            raise InputError(f"table {table.name}, column {name}: holds bytes that are not UTF-8") from error
        if column.header:
            columns[name] = values
            continue
        if column.carried:
            columns[name] = values if _is_simple(values.type) else as_text(values)
            continue
        if column.may_be_list and _is_list_of_values(values.type):
            lists = values.cast(pa.list_(pa.string())).combine_chunks()
            cells = scaled(lists.values, table.power(name, headers[k])).cast(pa.string())
            columns[name] = pa.ListArray.from_arrays(lists.offsets, cells)
            continue
        check_type(table, column, values.type)
        fraction = pa.types.is_floating(values.type) or pa.types.is_decimal(values.type)
        columns[name] = _digits(table, column, values) if column.text and fraction else values
        columns[name] = scaled(columns[name], table.power(name, headers[k]))
    table.check_rows(len(rows))
    return pa.table(columns)


def as_text(values: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return any selected column as text that reads back as the same values."""
    if pa.types.is_timestamp(values.type) and values.type.tz:
        instants = values.cast(pa.timestamp("us", "UTC"), safe=False).cast(pa.int64()).cast(pa.string())
        return pc.binary_join_element_wise("@", instants, "")
    if pa.types.is_floating(values.type):
        values = values.cast(pa.float64())
    return values.cast(pa.string()) if not pa.types.is_nested(values.type) else _from_objects(values.to_pylist())


def union(parts: list[pa.Table]) -> pa.Table:
    """Join selected tables by their columns' names. A column whose type differs between them becomes text."""
    for name in {name for part in parts for name in part.column_names}:
        if len({part[name].type for part in parts if name in part.column_names} - {pa.null()}) > 1:
            parts = [
                p.set_column(p.column_names.index(name), name, as_text(p[name])) if name in p.column_names else p
                for p in parts
            ]
    return pa.concat_tables(parts, promote_options="default")
