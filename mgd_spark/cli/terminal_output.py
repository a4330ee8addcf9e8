"""Lay results out for a terminal."""

import json
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import click

from mgd_spark.base.strict_json import to_strict_json


def printable(text: str) -> str:
    """Show control characters, rather than send them to the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _width(text: str) -> int:
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


def table(header: Sequence[str], rows: Iterable[Sequence[str]], left: int = 1) -> str:
    """Align the first `left` columns to the left, and the others to the right."""
    lines = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(_width, column)) for column in zip(*lines, strict=True)]

    def pad(k: int, cell: str) -> str:
        gap = " " * (widths[k] - _width(cell))
        return cell + gap if k < left else gap + cell

    return "\n".join("  ".join(pad(k, cell) for k, cell in enumerate(line)).rstrip() for line in lines)


def amount(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def echo_json(value: Any) -> None:
    click.echo(json.dumps(to_strict_json(value), indent=2, default=lambda moment: moment.isoformat()))
