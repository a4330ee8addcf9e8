"""Read delimited text on the driver: a small file whole, or the head of a large one to learn its layout."""

import csv
import io
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import pyarrow as pa

from mgd_spark.base.errors import EXAMPLES, InputError
from mgd_spark.base.log import log
from mgd_spark.storage.inputs.encoding import decoded
from mgd_spark.storage.inputs.number_formats import NumberFormat, notations, plain
from mgd_spark.storage.inputs.report_layout import filled, find_header, footer_start
from mgd_spark.storage.inputs.total_rows import with_labels
from mgd_spark.tables.input_schemas import Table, quoted

DELIMITERS = ",;\t|"
TITLE_CHARACTERS = 500_000
MARK_BYTES = 4  # These first bytes hold any byte-order mark, without which a file's tail cannot be read.
TOO_MANY_CELLS = "more cells than the header has; is a comma or another delimiter unquoted?"


@dataclass(frozen=True)
class CsvHints:
    """The user's answers to what a file may leave open."""

    encoding: str | None = None
    decimal: str | None = None  # "." or ","

    @classmethod
    def of(cls, encoding: str | None, decimal: str | None) -> "CsvHints":
        if decimal not in (None, "point", "comma"):
            raise InputError(f"decimal must be point or comma, not {decimal!r}")
        return cls(encoding, decimal and {"point": ".", "comma": ","}[decimal])


class CsvLayout(NamedTuple):
    """Files with the same layout are read together."""

    encoding: str
    delimiter: str
    width: int
    positions: tuple[tuple[str, int], ...]
    multiline: bool  # some cell holds a line break, or lines do not end in a line feed
    powers: tuple[int, ...]  # of the units in the known columns' headers


class ParsedCsv(NamedTuple):
    layout: CsvLayout
    skipped: list[list[str]]  # titles, the header and the footer
    rows: pa.Table  # the known columns as they are written, and the hidden ones of total_rows.py


def _records(text: str, delimiter: str, strict: bool = False) -> Iterable[list[str]]:
    csv.field_size_limit(max(csv.field_size_limit(), 2**30))
    return csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=strict)


def parse(table: Table, head: bytes, whole: bool, hints: CsvHints, tail: bytes = b"") -> ParsedCsv:
    """Read a file, or only its head, and then the footer in its tail."""
    name, text, is_guess = decoded(table, head, whole, hints.encoding)
    if not text.strip():
        raise InputError(f"table {table.name}: empty (0 rows)")
    delimiter = _delimiter(table, text[:TITLE_CHARACTERS])
    rows = list(_records(text, delimiter))[: None if whole or text.endswith("\n") else -1]
    multiline = "\n" not in text or ('"' in text and any("\n" in cell for row in rows for cell in row))
    if whole and multiline:
        _refuse_open_quote(table, text, delimiter)
    top = find_header(table, rows)[1]
    header = rows[top] if rows else []
    body = rows[top + 1 :]
    positions = table.match([cell.strip() for cell in header])
    ending = (head[:MARK_BYTES] + tail).decode(name, "replace").removesuffix("\x1a")
    last = body if whole else list(_records(ending, delimiter))[1:]
    footer = last[footer_start(table, positions, header, last) :]
    if notes := [delimiter.join(row) for row in footer if filled(row)]:
        log.warning("table %s: left out the footer %s", table.name, quoted(notes[:EXAMPLES]))
    body = [row for row in body[: len(body) - len(footer) * whole] if any(map(str.strip, row)) and row != header]
    if long := [row for row in body if len(row) > len(header) and any(map(str.strip, row[len(header) :]))]:
        examples = "".join(f"\n    {delimiter.join(row)[:200]}" for row in long[:EXAMPLES])
        raise InputError(f"table {table.name}: {TOO_MANY_CELLS} ({len(long):,} rows), for example{examples}")
    cells = {column: [row[k].strip() if k < len(row) else "" for row in body] for column, k in positions.items()}
    if is_guess:
        _report_guess(table, name, (cell for values in cells.values() for cell in values))
    known = pa.table({column: pa.array(values, pa.string()) for column, values in cells.items()})
    powers = tuple(table.power(column, header[k]) for column, k in positions.items())
    layout = CsvLayout(name, delimiter, len(header), tuple(positions.items()), multiline, powers)
    return ParsedCsv(layout, [*rows[: top + 1], *footer], with_labels(table, known, body) if cells else known)


def _delimiter(table: Table, text: str) -> str:
    """Return the one under which a header names the most columns, and of those, has the most cells."""

    def score(delimiter: str) -> tuple[int, int]:
        named, top = find_header(table, _records(text, delimiter))
        return named, len(next(islice(_records(text, delimiter), top, None), []))

    return max((d for d in DELIMITERS if d in text), key=score, default=DELIMITERS[0])


def notations_of(table: Table, sheets: Sequence[ParsedCsv], hints: CsvHints) -> dict[str, NumberFormat]:
    """Decide on the numbers of all the files of a table together."""
    numeric: dict[str, list[str]] = {}
    for sheet in sheets:
        for column in (name for name, _ in sheet.layout.positions if not table[name].text):
            numeric.setdefault(column, []).extend(sheet.rows[column].unique().to_pylist())
    delimiters = {sheet.layout.delimiter for sheet in sheets}
    return notations(table, numeric, delimiters.pop() if len(delimiters) == 1 else "", hints.decimal)


def with_plain_numbers(sheet: ParsedCsv, written: dict[str, NumberFormat]) -> pa.Table:
    rows = sheet.rows
    for k, ((name, _), power) in enumerate(zip(sheet.layout.positions, sheet.layout.powers, strict=True)):
        if name in written:
            rows = rows.set_column(k, name, plain(rows[name], written[name], power))
    return rows


def _refuse_open_quote(table: Table, text: str, delimiter: str) -> None:
    """A quote that never closes would swallow the rows after it."""
    rows = 0
    try:
        for _ in _records(text, delimiter, strict=True):
            rows += 1
    except csv.Error as error:
        raise InputError(f"table {table.name}: a quote in row {rows + 1} is not closed properly") from error


def _report_guess(table: Table, name: str, cells: Iterable[str]) -> None:
    example = next((cell for cell in cells if not cell.replace("\u00a0", "").isascii()), None)
    if example:
        log.warning(
            "table %s: read as %s, which gives %r; if that is wrong, pass --encoding", table.name, name, example
        )
