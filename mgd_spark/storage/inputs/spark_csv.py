"""Have Spark read delimited text whose layout is known. It gives what file_reading.py gives for small files."""

import pickle
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial, reduce
from itertools import pairwise

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from mgd_spark.base.locations import Location, quoted_name
from mgd_spark.spark.dataframes import input_errors, refusal, scaled, union
from mgd_spark.spark.pickled_rows import Batches, summary_row
from mgd_spark.storage.inputs import number_formats, total_rows
from mgd_spark.storage.inputs.csv_parsing import TOO_MANY_CELLS, CsvHints, CsvLayout, ParsedCsv, notations_of
from mgd_spark.storage.inputs.encoding import java_name
from mgd_spark.storage.inputs.file_listing import File
from mgd_spark.storage.inputs.spark_files import folder_columns, paths
from mgd_spark.tables.input_schemas import Table

SPARE = 2  # This many columns are read past the header's, to notice rows that are too long.
BLANKS = " \t\r\n\u00a0\u3000\ufeff\x1a"
APART = "\x00"  # No cell holds this character.
WHERE = ("in file", "in block")
LABEL, BARE = map(quoted_name, total_rows.HIDDEN)


def _read(
    spark: SparkSession,
    table: Table,
    names: list[str],
    layout: CsvLayout,
    sheets: list[ParsedCsv],
    partition: dict[str, str],
    written: dict[str, number_formats.NumberFormat],
) -> DataFrame:
    width = layout.width
    own = table.without(partition)
    rows = spark.read.csv(
        names,
        schema=", ".join(f"_{k} string" for k in range(width + SPARE)),
        sep=layout.delimiter,
        encoding=java_name(layout.encoding),
        escape='"',
        ignoreLeadingWhiteSpace=True,
        multiLine=layout.multiline or layout.encoding.startswith(("utf-16", "utf-32")),
        recursiveFileLookup=True,
    )
    cells = [F.btrim(F.coalesce(f"_{k}", F.lit("")), F.lit(BLANKS)) for k in range(width + SPARE)]
    # Spark can skip no title and no footer, and each file of a folder has a header, so these go by their content.
    padded = (
        [*(cell.strip(BLANKS) for cell in row), *[""] * len(cells)] for sheet in sheets for row in [[], *sheet.skipped]
    )
    whole = F.concat_ws(APART, *cells)
    rows = rows.where(~whole.isin(sorted({APART.join(row[: len(cells)]) for row in padded})))
    too_long = refusal(f"table {table.name}: {TOO_MANY_CELLS} For example: ", F.concat_ws(layout.delimiter, *cells))
    columns = []
    for (name, k), power in zip(layout.positions, layout.powers, strict=True):
        value = _id(table, name, cells[k]) if table[name].text else _plain(cells[k], written[name])
        if power:
            value = F.when(cells[k].rlike("[%％]$"), value).otherwise(scaled(value, power, is_text=True))
        columns.append(F.when(F.concat(*cells[width:]) != "", too_long).otherwise(value).alias(name))
    present = dict(layout.positions)
    ids = [cells[present[name]] for name in total_rows.id_columns(own, present)]
    label = F.when(
        whole.rlike(f"(?iu){total_rows.WORD}"),
        F.coalesce(*(F.when(cell.rlike(f"(?iu){total_rows.LABEL}"), cell) for cell in cells[:width])),
    )
    empty = F.lit(False)
    others = F.lit(False)
    for cell in ids:
        empty = empty | (cell == "")
        others = others | ((cell != "") & ~cell.eqNullSafe(label))
    hidden = F.coalesce(label, F.when(F.concat(*ids) == "", "")) if ids else label, empty & ~others
    extras = (*hidden, F.col("_metadata.file_path"), F.col("_metadata.file_block_start"))
    named = (column.alias(name) for column, name in zip(extras, (*total_rows.HIDDEN, *WHERE), strict=True))
    return rows.select(*columns, *folder_columns(table, partition, list(present)), *named)


def _scan(batches: Batches, table: Table) -> Iterator[pa.RecordBatch]:
    found: dict[tuple[str, int], total_rows.Stretch] = {}
    for batch in batches:
        rows = pa.Table.from_batches([batch])
        file = rows[WHERE[0]].combine_chunks().dictionary_encode().indices.to_numpy()
        block = rows[WHERE[1]].to_numpy()
        starts = np.r_[0, 1 + np.flatnonzero(np.diff(file) | np.diff(block)), len(rows)]
        for lo, hi in pairwise(starts):
            key = (rows[WHERE[0]][lo].as_py(), block[lo])
            more = total_rows.scan(table, rows[lo:hi])
            found[key] = found[key].then(more) if key in found else more
    yield summary_row(found)


def _without_totals(table: Table, rows: DataFrame) -> DataFrame:
    """Only a table that has a labelled row is scanned in Python."""
    with input_errors():
        if rows.where(F.col(LABEL).isNotNull()).select(LABEL).take(1):
            needed = [c.name for c in table.columns if c.adds and c.name in rows.columns]
            summaries = rows.select([quoted_name(name) for name in (*needed, *total_rows.HIDDEN, *WHERE)]).mapInArrow(
                partial(_scan, table=table), "summary binary"
            )
            files = defaultdict(list)
            for (file, _), stretch in sorted(
                (item for (pickled,) in summaries.collect() for item in pickle.loads(pickled).items()),
                key=lambda item: item[0],
            ):
                files[file].append(stretch)
            found = total_rows.totals(
                table, [reduce(total_rows.Stretch.then, stretches) for stretches in files.values()]
            )
            bare, other = (
                F.col(LABEL).isin([name for name, own in found if own == wanted]) for wanted in (True, False)
            )
            rows = rows.where(F.col(LABEL).isNull() | ~F.when(F.col(BARE), bare).otherwise(other))
    return rows.drop(*total_rows.HIDDEN, *WHERE)


def read_csv_on_spark(
    spark: SparkSession,
    table: Table,
    root: Location | None,
    files: Sequence[File],
    sheets: Sequence[ParsedCsv],
    hints: CsvHints,
) -> DataFrame:
    """`sheets` are the heads of the files."""
    groups = defaultdict(list)
    written = notations_of(table, sheets, hints)
    for file, sheet in zip(files, sheets, strict=True):
        groups[sheet.layout, tuple(file.partition)].append((file, sheet))
    parts = [
        _read(
            spark,
            table,
            paths(root, [file for file, _ in own], files),
            layout,
            [sheet for _, sheet in own],
            own[0][0].partition,
            written,
        )
        for (layout, _), own in groups.items()
    ]
    return _without_totals(table, union(parts))


def _id(table: Table, name: str, cell: Column) -> Column:
    garbled = cell.rlike("\ufffd")  # A pattern sees bytes that are not UTF-8 as this character.
    message = (
        f"table {table.name}, column {name}: not in the encoding of the file's first rows. Pass --encoding. Seen: "
    )
    return F.when(garbled, refusal(message, F.regexp_replace(cell, "\ufffd", "?"))).otherwise(cell)


def _plain(cell: Column, written: number_formats.NumberFormat) -> Column:
    decimal = written.decimal
    cell = F.translate(cell, number_formats.WIDE, number_formats.NARROW)
    if written.currency:
        cell = F.regexp_replace(cell, number_formats.money_sign(number_formats.literal(written.currency)), "$1")
    rewritten = cell
    for old, new in number_formats.rewrites(decimal or "."):
        rewritten = F.regexp_replace(rewritten, old, new)
    value = F.when(cell.rlike(number_formats.pattern(decimal or ".")), rewritten).otherwise(cell)
    if decimal == ".":
        return F.when(cell.rlike(r"^[\d.]*$"), cell).otherwise(value)
    if decimal is None:
        return F.when(cell.rlike(number_formats.AMBIGUOUS), F.concat(cell, F.lit(number_formats.UNSETTLED))).otherwise(
            value
        )
    return value
