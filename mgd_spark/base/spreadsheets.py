"""Keep users' text as text in the CSV files that we write."""

import re


def as_cell(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula, or that begins with one already."""
    return re.sub(r"^(?=[=+\-@'\s＝＋－＠])", "'", text)
