"""Move tables between Spark and Arrow, under the input rules."""

import pickle
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial, reduce
from typing import Any

import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import to_arrow_type

from mgd_spark.base.errors import EXAMPLES, TASK_ERROR_MARK, Fault, InputError, merge_faults, refuse
from mgd_spark.base.locations import quoted_name
from mgd_spark.spark.pickled_rows import Batches, summary_row
from mgd_spark.spark.versions import from_arrow, to_arrow
from mgd_spark.tables.input_schemas import FLAGS, MAX_CONTRACTS, Table, canonical
from mgd_spark.tables.row_filters import wanted_values
from mgd_spark.tables.to_arrow import NOT_WHOLE, check_type, is_text
from mgd_spark.tables.units import AMOUNT_DECIMALS, PLAIN_NUMBER
from mgd_spark.tables.validate import clean

DAMAGED = (
    r"(?:\[(?:FAILED_READ_FILE|CANNOT_READ_FILE_FOOTER|CANNOT_MERGE_SCHEMAS|PARQUET_TYPE)[^\]]*\]"
    r"|error while reading file) (.*)"
)


def _plain(kind: pa.DataType) -> pa.DataType:
    """Return the nearest type that Spark has."""
    if pa.types.is_dictionary(kind):
        return _plain(kind.value_type)
    if pa.types.is_null(kind) or is_text(kind):
        return pa.string()
    if pa.types.is_unsigned_integer(kind):
        return pa.decimal128(20, 0)
    if pa.types.is_timestamp(kind):
        return pa.timestamp("us", kind.tz and "UTC")
    return pa.float64() if pa.types.is_floating(kind) else kind


def to_spark(spark: SparkSession, rows: Any) -> DataFrame:
    """Return an Arrow table as a DataFrame, and a DataFrame as it is."""
    if not isinstance(rows, pa.Table):
        return rows
    rows = rows.cast(pa.schema(field.with_type(_plain(field.type)) for field in rows.schema), safe=False)
    return from_arrow(spark, rows)


def among(rows: DataFrame, keys: pa.Table) -> DataFrame:
    """Return the rows that have one of these few keys."""
    return rows.join(F.broadcast(to_spark(rows.sparkSession, keys)), keys.column_names, "semi")


def portable(rows: DataFrame) -> DataFrame:
    """Spark Connect gives text an explicit collation, which other readers of Delta reject."""
    texts = {f"_{k}" for k, field in enumerate(rows.schema) if isinstance(field.dataType, T.StringType)}
    return numbered(rows).withColumns({name: F.col(name).cast("string") for name in texts}).toDF(*rows.columns)


def numbered(rows: DataFrame) -> DataFrame:
    """Rename columns by position, so that Spark never parses a user's header."""
    return rows.toDF(*(f"_{k}" for k in range(len(rows.columns))))


def _as_label(table: Table, name: str, value: Column, kind: T.DataType) -> Column:
    """Write a column as text, as tables/to_arrow.py does."""
    if isinstance(kind, T.TimestampType) and table[name].time:
        return value
    if not isinstance(kind, T.FractionalType):
        return value.cast("string")
    if isinstance(kind, T.DecimalType):
        digits = F.regexp_replace(value.cast("string"), r"\.0*$|(?<=^0)E.*", "")
        text = F.when(digits.rlike(r"^-?\d+$"), digits)
    else:
        exact = (value == F.rint(value)) & (F.abs(value) < 2.0 ** (24 if isinstance(kind, T.FloatType) else 53))
        text = F.when(F.isnan(value), None).when(exact, F.when(exact, value).cast("long").cast("string"))
    refused = refusal(f"table {table.name}, column {name}: {NOT_WHOLE}\n    ", value.cast("string"))
    return text.when(value.isNotNull(), value.cast("string") if table[name].label else refused)


def is_list_of_values(kind: T.DataType) -> bool:
    return isinstance(kind, T.ArrayType) and not isinstance(kind.elementType, T.ArrayType | T.MapType | T.StructType)


def scaled(value: Column, power: int, is_text: bool) -> Column:
    """Return a column times ten to a power, as tables/units.py does."""
    if power and is_text:
        number = scaled(F.trim(value).cast("double"), power, is_text=False)
        return F.when(F.trim(value).rlike(PLAIN_NUMBER), number.cast("string")).otherwise(value)
    return F.round(value * 10.0**power, AMOUNT_DECIMALS) if power > 0 else value / 10.0**-power if power else value


def _field(value: Column, kind: T.DataType, steps: list[str]) -> Column | None:
    """Return a field of structs, of maps or of lists of structs, or None if there is no such field."""
    if not steps:
        return value
    if isinstance(kind, T.MapType):
        return _field(F.try_element_at(value, F.lit(steps[0])), kind.valueType, steps[1:])
    if isinstance(kind, T.ArrayType):
        return _field(value, kind.elementType, steps)
    fields = kind.fields if isinstance(kind, T.StructType) else []
    named = (field for field in fields if canonical(field.name) == canonical(steps[0]))
    return next((_field(value.getField(field.name), field.dataType, steps[1:]) for field in named), None)


def with_nested_fields(table: Table, rows: DataFrame) -> DataFrame:
    """Add a column for each nested field that is asked for, named by its path."""
    for path in table.paths:
        root, *steps = path.split(".")
        keys = list(map(canonical, rows.columns))
        if canonical(path) not in keys and canonical(root) in keys:
            k = keys.index(canonical(root))
            if (value := _field(F.col(f"_{k}"), rows.schema[k].dataType, steps)) is not None:
                rows = numbered(rows).select("*", value).toDF(*rows.columns, path)
    return rows


def _flags_as_numbers(text: Column) -> Column:
    meanings = F.create_map(*(F.lit(item) for pair in FLAGS.items() for item in pair))
    return F.coalesce(F.try_element_at(meanings, F.lower(F.trim(text))), text)


def select(table: Table, rows: DataFrame) -> DataFrame:
    """Return the known columns under their own names: ids as text, and numbers as doubles or as the given text."""
    rows = with_nested_fields(table, rows)
    fields = rows.schema.fields
    columns = []
    for name, k in table.match([field.name for field in fields]).items():
        kind = fields[k].dataType
        value = F.col(f"_{k}")
        textual = isinstance(kind, T.StringType | T.VarcharType | T.CharType | T.NullType | T.BinaryType)
        if table[name].header:
            columns.append(value.alias(name))
            continue
        if table[name].carried:
            simple = isinstance(kind, T.NumericType | T.BooleanType | T.DateType | T.TimestampType)
            columns.append((value if simple else value.cast("string")).alias(name))
            continue
        power = table.power(name, fields[k].name)
        if table[name].may_be_list and is_list_of_values(kind):
            cells = value.cast("array<string>")
            in_unit = F.transform(cells, lambda cell: scaled(cell, power, is_text=True))  # noqa: B023
            columns.append((in_unit if power else cells).alias(name))
            continue
        if not textual:
            timestamp = isinstance(kind, T.TimestampType)  # A timestamp has no Arrow type until it is given a zone.
            nested = isinstance(kind, T.ArrayType | T.MapType | T.StructType)
            check_type(
                table,
                table[name],
                pa.timestamp("us") if timestamp else pa.struct([]) if nested else to_arrow_type(kind),
            )
        value = _as_label(table, name, value, kind) if textual or table[name].text else value.cast("double")
        value = _flags_as_numbers(value) if textual and table[name].may_be_flag else value
        columns.append(scaled(value, power, textual).alias(name))
    return numbered(rows).select(columns)


def _arrow_type(kind: T.DataType) -> pa.DataType:
    """Return a type in Arrow. Spark's own conversion wants a zone for a timestamp, and refuses varchar."""
    if isinstance(kind, T.StringType | T.VarcharType | T.CharType):
        return pa.string()
    return pa.timestamp("us", "UTC") if isinstance(kind, T.TimestampType) else to_arrow_type(kind)


def filtered(table: Table, rows: DataFrame) -> DataFrame:
    """Apply a table's filters to its selected rows, as tables/row_filters.py does. Spark pushes them to the files."""
    for column in table.filters:
        if column.name not in rows.columns:
            rows = rows.limit(0)
            continue
        kind = rows.schema[column.name].dataType
        cell = F.col(quoted_name(column.name))
        texts = wanted_values(table, column, _arrow_type(kind)).cast(pa.string()).to_pylist()
        is_wanted = cell.isin([F.lit(text).cast(kind) for text in texts]) if texts else F.lit(False)
        rows = rows.where(is_wanted | cell.isNull() if "" in column.wanted else is_wanted).drop(column.name)
    return rows


def union(parts: list[DataFrame]) -> DataFrame:
    """Join selected tables by their columns' names. A column whose type differs between them becomes text."""
    kinds = {pair for part in parts for pair in part.dtypes}
    mixed = {name for name, kind in kinds if any(name == other and kind != its for other, its in kinds)}

    def text(part: DataFrame) -> DataFrame:
        return part.select(
            [
                (as_text(quoted_name(n), kind) if n in mixed else F.col(quoted_name(n))).alias(n)
                for n, kind in part.dtypes
            ]
        )

    return reduce(lambda a, b: a.unionByName(b, allowMissingColumns=True), map(text, parts) if mixed else parts)


def as_text(name: str, kind: str) -> Column:
    return (
        F.concat(F.lit("@"), F.unix_micros(name).cast("string")) if kind == "timestamp" else F.col(name).cast("string")
    )


def _typed_columns(table: Table, selected: DataFrame) -> Iterator[tuple[Column, Column]]:
    """Give each column of numbered(selected) in its type, and whether its cell may break a rule."""
    places = {name: (f"_{k}", kind) for k, (name, kind) in enumerate(selected.dtypes)}
    for column in table.columns:
        name, kind = places.get(column.name, ("cast(null as string)", "string"))
        is_empty = F.isnull(cell := F.expr(name)) | (cell == "") if kind == "string" else F.isnull(F.expr(name))
        suspect = is_empty if column.required and not column.blank else F.lit(False)
        if column.text:
            yield (F.expr(name) if column.time else F.expr(f"nullif({name}, '')")).alias(column.name), suspect
            continue
        number = F.expr(f"try_cast({name} as double)")
        good = number.between(column.low, column.high) & ((number == F.rint(number)) | F.lit(not column.whole))
        if kind == "string":  # Spark reads more than the rules allow, such as "1f".
            good &= F.btrim(F.expr(name), F.lit("0123456789.eE+-")) == ""
        suspect |= ~is_empty & ~F.coalesce(good, F.lit(False))
        yield F.coalesce(number, F.lit(column.default)).alias(column.name), suspect


def typed(table: Table, rows: DataFrame) -> DataFrame:
    """Return every column of a table that has passed the rules, with defaults filled in."""
    rows = select(table, rows)
    return numbered(rows).select([value for value, _ in _typed_columns(table, rows)])


def screened(table: Table, rows: DataFrame) -> DataFrame:
    """Return the typed table with one more column, which is true of every row that `checked` would refuse."""
    rows = select(table, rows)
    values, suspect = zip(*_typed_columns(table, rows), strict=True)
    return numbered(rows).select(*values, reduce(lambda a, b: a | b, suspect))


def _check_rows(batches: Batches, table: Table, names: list[str]) -> Iterator[pa.RecordBatch]:
    rows = 0
    faults: list[Fault] = []
    for batch in batches:
        rows += len(batch)
        faults = merge_faults(faults + clean(table, pa.table(batch.columns, names))[1])
    yield summary_row((rows, faults))


def checked(table: Table, rows: Any) -> DataFrame:
    """Apply the cell rules on the executors, and return the typed table."""
    rows = select(table, rows)
    with input_errors():
        summaries = (
            numbered(rows).mapInArrow(partial(_check_rows, table=table, names=rows.columns), "summary binary").collect()
        )
    found = [pickle.loads(pickled) for (pickled,) in summaries]
    table.check_rows(sum(count for count, _ in found))
    refuse(fault for _, faults in found for fault in faults)
    return typed(table, rows)


def refuse_rows(table: str, column: str, problem: str, rows: DataFrame) -> None:
    """Raise InputError if there are any of these rows."""
    if sample := rows.take(EXAMPLES):
        examples = tuple(", ".join(f"{k}={v!r:.80}" for k, v in row.asDict().items()) for row in sample)
        refuse([Fault(table, column, problem, rows.count(), examples)])


def collect(table: Table, rows: Any, limit: int = MAX_CONTRACTS) -> Any:
    """Bring a table to the driver, or enough of it to see that it is too long."""
    if isinstance(rows, pa.Table):
        return rows
    with input_errors():
        return to_arrow(select(table, rows).limit(limit + 1))


def refusal(message: str, example: Column) -> Column:
    """Return an expression that fails the query in a way that input_errors turns into InputError."""
    return F.raise_error(
        F.concat(F.lit(TASK_ERROR_MARK + message), F.substring(example, 1, 200), F.lit(TASK_ERROR_MARK))
    )


@contextmanager
def input_errors() -> Iterator[None]:
    """Report a file that turns out to be bad while Spark reads it as bad input."""
    try:
        yield
    except Exception as error:
        if found := re.search(f"{TASK_ERROR_MARK}(.*?){TASK_ERROR_MARK}", str(error), re.DOTALL):
            raise InputError(found[1]) from error
        if not isinstance(error, InputError) and (found := re.search(DAMAGED, str(error))):
            raise InputError(f"an input file is damaged, or unlike the others of its table: {found[1]}") from error
        raise
