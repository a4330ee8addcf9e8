"""Lay results out for a terminal."""

import json
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import click

from mgd_spark.base.strict_json import to_strict_json


def printable(text: str) -> str:
    """Show control characters, rather than send them to the terminal."""
    return text if text.isprintable() else "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _width(text: str) -> int:
    return len(text) if text.isascii() else sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


def table(header: Sequence[str], rows: Iterable[Sequence[str]], left: int = 1) -> str:
    """Align the first `left` columns to the left, and the others to the right."""
    columns = []
    for k, column in enumerate(zip(header, *rows, strict=True)):
        cells = [*map(printable, column)]
        widths = [*map(_width, cells)]
        widest = max(widths)
        pad = str.ljust if k < left else str.rjust
        columns.append([pad(cell, len(cell) + widest - width) for cell, width in zip(cells, widths, strict=True)])
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))


def amount(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def echo_json(value: Any) -> None:
    click.echo(json.dumps(to_strict_json(value), indent=2, default=lambda moment: moment.isoformat()))
