"""Lay results out for a terminal."""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import click
from wcwidth import wcswidth

from mgd_spark.base.results import StepResult
from mgd_spark.cli import outcome_file

ROWS = 20  # By default, this many rows of a table are printed.


def printable(text: str) -> str:
    """Show control characters, rather than send them to the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _padded(column: Sequence[str], pad: Callable[[str, int], str]) -> list[str]:
    whole = "".join(column)
    is_plain = whole.isascii() and whole.isprintable()
    cells = column if is_plain else [*map(printable, column)]
    widths = [*map(len if is_plain else wcswidth, cells)]
    widest = max(widths)
    return [pad(cell, len(cell) + widest - width) for cell, width in zip(cells, widths, strict=True)]


def side_by_side(columns: Iterable[Sequence[str]], left: int = 1) -> str:
    """Align the first `left` columns to the left, and the others to the right."""
    padded = [_padded(column, str.ljust if k < left else str.rjust) for k, column in enumerate(columns)]
    return "\n".join("  ".join(line).rstrip() for line in zip(*padded, strict=True))


def table(header: Sequence[str], rows: Iterable[Sequence[str]], left: int = 1) -> str:
    return side_by_side(zip(header, *rows, strict=True), left)


def amount(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def figure(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)


def echo_json(value: Any) -> None:
    click.echo(json.dumps(value, indent=2, allow_nan=False))


def echo(result: StepResult, lines: Iterable[str], as_json: bool) -> None:
    """Print a step's result as JSON, or else the lines that describe it."""
    outcome_file.note_result(result)
    if as_json:
        echo_json(result.to_dict())
    else:
        click.echo("\n".join(lines))


def echo_rows(
    rows: list[dict[str, Any]], columns: Mapping[str, Callable[[Any], str]], left: int, limit: int | None, as_json: bool
) -> None:
    """Print some rows as JSON, or else as a table with these columns."""
    if as_json:
        echo_json(rows[: limit or None])
        return
    shown = rows[: ROWS if limit is None else limit or None]
    click.echo(table(list(columns), ([cell(row) for cell in columns.values()] for row in shown), left))
    if len(shown) < len(rows):
        click.echo(f"{len(shown):,} of {len(rows):,} rows; see --limit")
