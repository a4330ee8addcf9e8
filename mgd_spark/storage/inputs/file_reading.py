"""Read a table's files whole, with no Spark."""

import csv
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TypeGuard

import pyarrow as pa
import pyarrow.parquet as pq

from mgd_spark.base.errors import InputError, MissingTableError
from mgd_spark.base.locations import Location
from mgd_spark.storage.inputs.csv_parsing import CsvHints, notations_of, parse, with_plain_numbers
from mgd_spark.storage.inputs.file_listing import ArrowFolder, File, Folder
from mgd_spark.storage.inputs.json_rows import is_json, read_json
from mgd_spark.storage.inputs.total_rows import without_totals
from mgd_spark.tables.input_schemas import Table
from mgd_spark.tables.parquet import read_parquet
from mgd_spark.tables.row_filters import may_hold, wanted_row_groups
from mgd_spark.tables.to_arrow import select, union

PARQUET = b"PAR1"
WORKBOOK = b"PK\x03\x04"
BLANK = b" \t\r\n\x00\xef\xbb\xbf\xff\xfe"  # These are the bytes of spaces and of byte-order marks.


@contextmanager
def file_errors(table: Table, where: object) -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, zlib.error, csv.Error, pa.ArrowInvalid) as error:
        raise InputError(f"table {table.name}: cannot read {where}: {error}") from error


def no_rows(table: Table) -> pa.Table:
    return pa.table({column.name: pa.nulls(0) for column in table.columns if column.required})


def from_contents(
    table: Table, contents: Sequence[tuple[bytes | pa.Table, dict[str, str]]], hints: CsvHints
) -> pa.Table:
    """Return the known columns of some files, given each one's bytes or rows, and what its folders say."""
    parts = {}
    sheets = {}
    reports = {}
    for k, (content, partition) in enumerate(contents):
        own = table.without(partition)
        if not isinstance(content, bytes):
            parts[k] = select(own, content)
        elif table.may_be_blank and not content.strip(BLANK):
            parts[k] = no_rows(table)
        elif content.startswith(PARQUET):
            parts[k] = select(own, read_parquet(pa.BufferReader(content)))
        elif content.startswith(WORKBOOK):
            from mgd_spark.storage.inputs.xlsx import read_workbook

            reports[k] = read_workbook(own, content, hints)
        elif is_json(content):
            parts[k] = read_json(own, content, hints.encoding)
        else:
            sheets[k] = parse(own, content, True, hints)
    written = notations_of(table, list(sheets.values()), hints)
    reports |= {k: with_plain_numbers(sheet, written) for k, sheet in sheets.items()}
    parts |= zip(reports, without_totals(table, list(reports.values())), strict=True)
    for k, (_, partition) in enumerate(contents):
        for name, (place, *_) in table.positions(list(partition)).items():
            if name not in parts[k].column_names:
                value = pa.scalar([*partition.values()][place] or None, pa.string())
                parts[k] = parts[k].append_column(name, pa.repeat(value, len(parts[k])))
    rows = union([parts[k] for k in sorted(parts)])
    table.check_rows(len(rows))
    return rows


def from_bytes(table: Table, content: bytes, hints: CsvHints) -> pa.Table:
    return from_contents(table, [(content, {})], hints)


def data_files(table: Table, place: Location, folder: Folder) -> list[File]:
    if (files := folder.files()) is None:
        raise MissingTableError(table.name, place)
    if not (files or table.may_be_blank):
        raise InputError(f"table {table.name}: empty (0 rows)")
    return files


def _is_parquet_in_reach(folder: Folder, file: File) -> TypeGuard[ArrowFolder]:
    """Say whether Arrow can read a part of the file."""
    if not isinstance(folder, ArrowFolder):
        return False
    with folder.open(file) as raw:
        return bool(raw.read(len(PARQUET)) == PARQUET)


def wanted_files(table: Table, folder: Folder, files: Sequence[File]) -> tuple[Table, list[File]]:
    """Return the table without the filters that folders' names settle, and the files that may have a wanted row."""
    files = [file for file in files if may_hold(table, file.partition)]
    settled = [c for c in table.filters if all(c.name in table.positions(list(file.partition)) for file in files)]
    table = replace(table, columns=tuple(column for column in table.columns if column not in settled))

    def has_room(file: File) -> bool:
        if not _is_parquet_in_reach(folder, file):
            return True
        with folder.open(file) as raw:
            return bool(wanted_row_groups(table, pq.read_metadata(raw)))

    return table, list(filter(has_room, files)) if table.filters else files


def _content(table: Table, folder: Folder, file: File) -> bytes | pa.Table:
    if not (table.filters and _is_parquet_in_reach(folder, file)):
        return folder.head(file, -1)
    with folder.open(file) as raw:
        return read_parquet(raw, table=table)


def read_files(table: Table, folder: Folder, files: Sequence[File], hints: CsvHints) -> pa.Table:
    if not files:
        return no_rows(table)
    return from_contents(table, [(_content(table, folder, file), file.partition) for file in files], hints)


def read_file(table: Table, path: str | Path, hints: CsvHints) -> pa.Table:
    """Return the known columns of a CSV, Parquet or .xlsx file, or of a folder of them."""
    place = Location.parse(path)
    with file_errors(table, path):
        folder = ArrowFolder(place)
        return read_files(table, folder, data_files(table, place, folder), hints)
