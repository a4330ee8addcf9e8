"""Find the table in the rows of a report: below its titles and filters, and above its footer."""

import re
from collections.abc import Iterable, Sequence
from itertools import islice

from mgd_spark.tables.input_schemas import DASH, FLAGS, Column, Table, canonical
from mgd_spark.tables.units import unit_of

TITLE_ROWS = 5000  # The header may stand this many rows down.
FOOTER_ROWS = 40
NUMBERLIKE = re.compile(r"\W{0,3}[A-Z]{0,3}\W{0,3}\d[\d\s.,'’eE+-]*\D{0,4}")
Row = Sequence[str]


def filled(row: Row) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _is_number(column: Column, cell: str) -> bool:
    is_dash = column.may_be_dash and cell and re.match(DASH, cell)
    return bool(is_dash or (column.may_be_flag and cell.lower() in FLAGS) or NUMBERLIKE.fullmatch(cell))


def _is_data(table: Table, positions: dict[str, int], row: Row) -> bool:
    """Whether a row has a number where one is due, or in a table without any, all its required cells."""
    required = {name: row[k].strip() if k < len(row) else "" for name, k in positions.items() if table[name].required}
    numbers = [_is_number(table[name], cell) for name, cell in required.items() if not table[name].text]
    return any(numbers) if numbers else all(required.values())


def find_header(table: Table, rows: Iterable[Row]) -> tuple[int, int]:
    """Return how many known columns the likeliest header names, and its row.

    A preamble may list the columns too. Of rows that name as many, the header is the first with data under it. If no
    row names any, it is the first of the widest, so that a refusal lists the user's own headers and not a title.
    """
    keys = {canonical(column.name): column for column in table.columns if not column.header}
    required = {key for key, column in keys.items() if column.required}
    best = (-1, False, 0)
    before = None
    widest = (0, 0)
    for k, row in islice(((k, row) for k, row in enumerate(rows) if filled(row)), TITLE_ROWS):
        if before:
            top, header, named = before
            positions = {name: places[0] for name, places in table.positions(header).items()}
            if _is_data(table, positions, row) and filled(row) <= len(header) and len(row) >= filled(header) / 2:
                best = max(best, (len(named), True, -top))
                if required <= named and len(named) > 1 and best[2] == -top:
                    break
        cells = table.renamed([cell for cell in row if len(cell) < 200])
        names = [*cells, *(unit.name for cell in cells if (unit := unit_of(str(cell))))]
        named = set(map(canonical, names)) & keys.keys()
        before = (k, row, named) if named else None
        best = max(best, (len(named), False, -k))
        widest = max(widest, (filled(row), -k))
    return (best[0], -best[2]) if best[0] > 0 else (0, -widest[1])


def footer_start(table: Table, positions: dict[str, int], header: Row, rows: Sequence[Row]) -> int:
    """Return where the notes under a table begin: lone sentences, or short rows that an empty one sets apart.

    Any other row without its number stays, so that the rules can report it.
    """
    start = len(rows)
    width = filled(header)
    lowest = max(len(rows) - FOOTER_ROWS, 1)
    while start > lowest and not (filled(rows[start - 1]) > 1 and _is_data(table, positions, rows[start - 1])):
        start -= 1
    if width < 2 or start < 1:
        return len(rows)
    spaced = start > 1 and not filled(rows[start - 2])  # If empty rows stand between all the rows, they mean nothing.
    for first in range(start, len(rows)):
        apart = not spaced and not filled(rows[first])
        if all(_is_note(row, width, apart) for row in rows[first:]):
            return first
    return len(rows)


def _is_note(row: Row, width: int, apart: bool) -> bool:
    cells = [cell.strip() for cell in row if cell.strip()]
    if not cells or cells[0].endswith(":") or cells[0].startswith(("©", "#", "*")):
        return True
    sentence = len(cells) == 1 and (
        len(cells[0].split()) > (1 if len(row) == 1 else 3) or not any(map(str.isalnum, cells[0]))
    )
    return sentence or (apart and (len(cells) < width or len(cells[0].split()) > 1))
