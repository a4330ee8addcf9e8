"""Read a table from an .xlsx workbook."""

import datetime
import io
import re
import warnings
from typing import Any

import openpyxl
import pyarrow as pa
import pyarrow.compute as pc

from mgd_spark.base.errors import EXAMPLES, InputError
from mgd_spark.base.log import log
from mgd_spark.storage.inputs.csv_parsing import CsvHints
from mgd_spark.storage.inputs.number_formats import notations, plain
from mgd_spark.storage.inputs.report_layout import filled, find_header, footer_start
from mgd_spark.storage.inputs.total_rows import with_labels
from mgd_spark.tables.input_schemas import Table, quoted
from mgd_spark.tables.price_columns import PRICES
from mgd_spark.tables.units import CURRENCY, scaled

# These parts of a number format are shown as they are, or choose a colour or a locale.
LITERALS = r'"[^"]*"|\[[^]]*]|\\.'


def read_workbook(table: Table, content: bytes, hints: CsvHints) -> pa.Table:
    """Return the known columns as text, and the hidden ones of total_rows.py, from the one sheet that has them."""
    sheets = _sheets(table, content, True)
    formulas = _sheets(table, content, False)
    shown = {
        name: [["" if c.value is None else str(c.value) for c in row] for row in rows] for name, rows in sheets.items()
    }
    headers = {name: find_header(table, rows) for name, rows in shown.items()}
    if not headers or not sheets[sheet := _choose(table, {name: named for name, (named, _) in headers.items()})]:
        raise InputError(f"table {table.name}: empty (0 rows)")
    top = headers[sheet][1]
    header = shown[sheet][top]
    positions = table.match(shown[sheet][top])
    below = [[str(c.value) if c.value is not None else "" for c in row] for row in formulas[sheet][top + 1 :]]
    below = [
        [value or "0" * bool(formula) for value, formula in zip(*pair, strict=False)]
        for pair in zip(shown[sheet][top + 1 :], below, strict=True)
    ]
    end = footer_start(table, positions, header, [row + [""] * (len(header) - len(row)) for row in below])
    if notes := [" ".join(row).strip() for row in below[end:] if filled(row)]:
        log.warning("table %s: left out the footer %s", table.name, quoted(notes[:EXAMPLES]))
    body = [top + 1 + k for k, row in enumerate(below[:end]) if filled(row)]
    columns = {}
    for name, k in positions.items():
        cells = [
            (sheets[sheet][n][k], formulas[sheet][n][k]) if k < len(sheets[sheet][n]) else (None, None) for n in body
        ]
        values = [_text(table, name, *pair) for pair in cells]
        columns[name] = pa.array(values, pa.string())
        if not table[name].text:
            # Only numbers that were typed in as text have a notation.
            typed = [bool(cell and cell.data_type != "n") for cell, _ in cells]
            sample = {name: [value for value, as_text in zip(values, typed, strict=True) if as_text]}
            power = table.power(name, header[k])
            rewritten = plain(columns[name], notations(table, sample, "", hints.decimal)[name], power)
            # A cell that is shown as a percentage holds the fraction already.
            is_percentage = [bool(cell and "%" in re.sub(LITERALS, "", cell.number_format or "")) for cell, _ in cells]
            in_unit = scaled(columns[name], power).cast(pa.string())
            numbers = pc.if_else(pa.array(is_percentage, pa.bool_()), columns[name], in_unit)
            columns[name] = pc.if_else(pa.array(typed, pa.bool_()), rewritten, numbers)
    return with_labels(table, pa.table(columns), [shown[sheet][n] for n in body])


def _sheets(table: Table, content: bytes, values: bool) -> dict[str, list[Any]]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl warns of styles and extensions, which are not read.
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=values)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # Some writers state the dimensions wrongly.
            return {sheet.title: list(sheet.rows) for sheet in book.worksheets if sheet.sheet_state == "visible"}
    except Exception as error:
        raise InputError(f"table {table.name}: the file is not a readable .xlsx workbook ({error})") from error


def _choose(table: Table, named: dict[str, int]) -> str:
    required = sum(column.required for column in table.columns)
    fitting = [name for name, count in named.items() if count >= required] or [max(named, key=named.__getitem__)]
    chosen = [name for name in fitting if name.strip().casefold() == table.name] or fitting
    if len(chosen) > 1:
        raise InputError(f"table {table.name}: sheets {quoted(chosen)} all fit. Name the one to read {table.name!r}.")
    return chosen[0]


def _text(table: Table, name: str, cell: Any, written: Any) -> str:
    value = cell and cell.value
    if value is None:
        if written and written.data_type == "f" and cell.data_type == "n":
            raise InputError(
                f"table {table.name}, column {name}: the formula in {written.coordinate} has no saved value. "
                "Open the workbook in a spreadsheet program, and save it."
            )
        return ""
    if isinstance(value, datetime.datetime):
        # The time was stored as a fraction of a day, so it is rounded to the second.
        value = (value + datetime.timedelta(milliseconds=500)).replace(microsecond=0)
        shows_time = re.search("[hs]", re.sub(LITERALS, "", cell.number_format.lower()))
        return value.isoformat() if shows_time else value.isoformat().removesuffix("T00:00:00")
    if table[name].carried and cell.data_type == "n" and PRICES.positions([name]):
        shown = re.search(CURRENCY, cell.number_format.replace("[$", "["))
        return f"{shown[0] if shown else ''}{value}"
    if table[name].text and not table[name].time and cell.data_type == "n" and value == int(value):
        if abs(value) >= 1e15:
            raise InputError(
                f"table {table.name}, column {name}: {cell.coordinate} holds the id {value} as a number, of which "
                "spreadsheets keep only 15 digits. Format the column as text, and enter its ids again."
            )
        padded = re.fullmatch("0+", cell.number_format)  # Such a format shows 7 as 007.
        return str(int(value)).zfill(len(cell.number_format) if padded else 0)
    return str(value).strip()
