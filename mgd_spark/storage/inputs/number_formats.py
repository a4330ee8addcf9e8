"""Numbers as spreadsheets write them: decimal commas, thousands separators, and signs of per cent and money."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from mgd_spark.base.errors import InputError
from mgd_spark.tables.input_schemas import Table, quoted
from mgd_spark.tables.units import CURRENCY, scaled

SPACERS = " \u00a0\u202f\u2009'’"
# The patterns below mean the same to Python, RE2 and Java.
AMBIGUOUS = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"
UNSETTLED = " (ambiguous: pass --decimal point or --decimal comma)"
GAP = "[ \u00a0\u202f]?"
# East Asian keyboards type the wide forms.
WIDE = "０１２３４５６７８９．，－％"
NARROW = "0123456789.,-%"
OTHER = {".": ",", ",": "."}


class NumberFormat(NamedTuple):
    """How a column's numbers are written."""

    decimal: str | None  # None where the values seen need no mark
    currency: str | None = None


def money_sign(currency: str) -> str:
    """Match a sign of money before or after a number. `currency` is a pattern."""
    return f"^(-?)(?:{currency}){GAP}|{GAP}(?:{currency})$"


def literal(text: str) -> str:
    return "".join(f"[{c}]" for c in text)


def _currency(table: Table, name: str, values: Iterable[str]) -> str | None:
    found = (
        re.search(money_sign(CURRENCY), value)
        for value in set(values)
        if not (value[:1].isdigit() and value[-1].isdigit())
    )
    signs = sorted({sign[0].strip("- \u00a0\u202f") for sign in found if sign and re.search(r"\d", sign.string)})
    if len(signs) > 1:
        raise InputError(f"table {table.name}, column {name}: has amounts in several currencies, {quoted(signs)}")
    return signs[0] if signs else None


def notations(
    table: Table, columns: Mapping[str, Sequence[str]], delimiter: str, given: str | None
) -> dict[str, NumberFormat]:
    narrow = str.maketrans(WIDE, NARROW)
    columns = {name: [value.translate(narrow) for value in values] for name, values in columns.items()}
    signs = {name: _currency(table, name, values) for name, values in columns.items()}
    bare = {
        n: [re.sub(money_sign(literal(sign)), r"\1", v) for v in set(columns[n])] if sign else columns[n]
        for n, sign in signs.items()
    }
    return {
        name: NumberFormat(mark, signs[name]) for name, mark in _decimal_marks(table, bare, delimiter, given).items()
    }


def plain(values: pa.Array, notation: NumberFormat, power: int = 0) -> pa.Array:
    """Return the cells with their numbers in plain notation. What is no number stays, for the rules to report.

    `power` is that of the header's unit. It does not apply to a cell that has a per cent sign of its own.
    """
    decimal = notation.decimal or "."
    if not pc.all(pc.string_is_ascii(values), min_count=0).as_py():
        for wide, narrow in zip(WIDE, NARROW, strict=True):
            values = pc.replace_substring(values, wide, narrow)
    bare = rewritten = (
        pc.replace_substring_regex(values, money_sign(literal(notation.currency)), r"\1")
        if notation.currency
        else values
    )
    for old, new in rewrites(decimal):
        rewritten = pc.replace_substring_regex(rewritten, old, new)
    numbers = pc.if_else(pc.match_substring_regex(bare, pattern(decimal)), rewritten, values)
    return (
        pc.if_else(pc.ends_with(values, "%"), numbers, scaled(numbers, power).cast(pa.string())) if power else numbers
    )


def pattern(decimal: str) -> str:
    """Match a number that has this decimal mark, with its thousands grouped or not."""
    gap = f"[{OTHER[decimal]}{SPACERS}]"
    whole = rf"(\d+|[1-9]\d{{0,2}}({gap}\d{{3}})+|[1-9]\d?({gap}\d\d)+{gap}\d{{3}})"
    return rf"^[+-]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][+-]?\d+|[{SPACERS}]?%)?$"


def rewrites(decimal: str) -> list[tuple[str, str]]:
    """Return the replacements that turn a match of pattern() into a plain number."""
    return [(f"[{OTHER[decimal]}{SPACERS}]", ""), (",", "."), ("%", "e-2")]


def _evidence(values: Iterable[str], at_most_one: bool) -> tuple[set[str], list[str]]:
    """Return the decimal marks that some value proves, and the values that could have either."""
    distinct = list(dict.fromkeys(values))
    fits = {mark: re.compile(pattern(mark)).match for mark in OTHER}
    marks = set()
    doubtful = []
    for value in (v for v in distinct if "." in v or "," in v):
        possible = [mark for mark in OTHER if fits[mark](value)]
        if len(possible) == 2 and not at_most_one:
            doubtful.append(value)
        elif possible:
            marks.add(possible[0] if len(possible) == 1 else "." if "." in value else ",")
    return marks, doubtful


def _suggested(values: Sequence[str], doubtful: list[str]) -> set[str]:
    """12.000 beside 500 suggests thousands: a fixed format would have padded the one, a free one trimmed the other."""
    if not any(value.isdigit() and value != "0" for value in values):
        return set()
    return {OTHER[value[-4]] for value in doubtful if value.endswith("0")}


def _decimal_marks(
    table: Table, columns: Mapping[str, Sequence[str]], delimiter: str, given: str | None
) -> dict[str, str | None]:
    """Return each numeric column's decimal mark, or None where the values seen need none."""
    found = {name: _evidence(values, table[name].high <= 1) for name, values in columns.items()}
    in_file = set().union(*(marks for marks, _ in found.values()))
    # Where the comma separates fields, the point is the decimal mark unless the file proves otherwise.
    if not in_file and delimiter == ",":
        in_file = {"."}
    # People do type 1.250 beside 2, so a suggestion counts only where there is nothing better.
    in_file = in_file or set().union(*(_suggested(columns[name], doubtful) for name, (_, doubtful) in found.items()))
    usual = next(iter(in_file)) if len(in_file) == 1 else None
    chosen: dict[str, str | None] = {}
    for name, (marks, doubtful) in found.items():
        if len(marks) == 1 and not (given and doubtful):
            chosen[name] = next(iter(marks))
        elif marks and not doubtful:
            chosen[name] = ","  # Values with a decimal point then fit no pattern, and are read as they stand.
        else:
            chosen[name] = given or (None if marks else usual)
        if doubtful and not chosen[name]:
            raise InputError(
                f"table {table.name}, column {name}: the mark in {quoted(doubtful[:3])} could be a decimal mark or a "
                f"thousands separator ({len(doubtful):,} values). Pass --decimal point or --decimal comma."
            )
    return chosen
