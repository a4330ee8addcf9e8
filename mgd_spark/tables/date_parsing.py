"""Read dates as people and reports spell them, and refuse to guess between day and month."""

import re
from collections.abc import Callable, Iterable
from datetime import date, timedelta
from typing import Any, NamedTuple, TypeVar

from typing_extensions import Self

from mgd_spark.base.errors import InputError
from mgd_spark.tables.input_schemas import quoted

TIME_OF_DAY = r"[T ]\s*\d{1,2}:.*$"
YEAR_FIRST = re.compile(r"(\d{4})[-/.年](\d{1,2})[-/.月](\d{1,2})日?|(\d{4})(\d\d)(\d\d)")
YEAR_LAST = re.compile(r"(\d{1,2})([-/.]) ?(\d{1,2})\2 ?(\d{4}|\d\d)")
SERIAL_ZERO = date(1899, 12, 30)  # A spreadsheet counts its days from this date.
LONGEST = 80  # No date is written with more characters.
MONTHS = (
    "january januar janvier enero gennaio janeiro januari jänner",
    "february februar février fevrier febrero febbraio fevereiro februari",
    "march märz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro",
)
WEEKDAY = re.compile(r"^(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?\b[.,]?\s*", re.IGNORECASE)
FILLERS = {"st", "nd", "rd", "th", "er", "de", "of"}
T = TypeVar("T")


class Period(NamedTuple):
    first: date
    last: date

    @classmethod
    def parse(cls, name: str, text: str) -> Self:
        try:
            period = cls(*map(date.fromisoformat, text.split(":")))
        except (TypeError, ValueError):
            raise InputError(f"--{name} {text!r} must be two ISO dates, such as 2025-03-27:2025-04-01") from None
        if period.last < period.first:
            raise InputError(f"--{name} {text} ends before it begins")
        return period

    def __str__(self) -> str:
        return f"{self.first}:{self.last}"


def _with_month_name(text: str) -> tuple[str, int, str] | None:
    words = [word for word in re.findall(r"[^\W\d]+", text.casefold()) if word not in FILLERS]
    numbers = re.findall(r"\d+", text)
    if len(words) != 1 or len(words[0]) < 3 or len(numbers) != 2:
        return None
    months = [k for k, names in enumerate(MONTHS, 1) if any(name.startswith(words[0]) for name in names.split())]
    day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
    return (year, months[0], day) if len(months) == 1 and len(year) in (2, 4) else None


def read_date(text: str, order: str) -> date | None:
    """Read a date that has no time of day. `order` is dmy or mdy. A year of two digits is in this century."""
    text = WEEKDAY.sub("", text.strip(" ,\u00a0"))
    parts: Any
    if re.fullmatch(r"[2-7]\d{4}([.,]\d+)?", text):
        return SERIAL_ZERO + timedelta(int(text[:5]))
    if found := YEAR_FIRST.fullmatch(text):
        parts = tuple(filter(None, found.groups()))
    elif found := YEAR_LAST.fullmatch(text):
        parts = found.group(4, 3, 1) if order == "dmy" else found.group(4, 1, 3)
    elif len(text) > LONGEST or not (parts := _with_month_name(text)):
        return None
    try:
        return date(int(parts[0]) + 2000 * (len(parts[0]) == 2), int(parts[1]), int(parts[2]))
    except (ValueError, OverflowError):
        return None


def read_in_one_date_order(
    texts: Iterable[str], read: Callable[[str, str], T | None], where: str, order: str | None
) -> dict[str, T]:
    """Read all texts with the day first, or all with the month first, if only one way fits or both agree."""
    texts = sorted(texts)
    # Nobody writes the month first with dots.
    order = order or ("dmy" if not any(re.search(r"(?<![\d/-])\d\d?[-/] ?\d\d?[-/]", text) for text in texts) else None)
    readings = [{text: read(text, one) for text in texts} for one in ([order] if order else ["dmy", "mdy"])]
    complete = [{text: day for text, day in dates.items() if day} for dates in readings if all(dates.values())]
    if not complete:
        bad = min(([text for text, day in dates.items() if not day] for dates in readings), key=len)
        raise InputError(f"{where}: not a date such as 2025-03-27 ({len(bad):,} values), for example {quoted(bad[:3])}")
    if doubtful := [text for text in texts if complete[0][text] != complete[-1][text]]:
        raise InputError(
            f"{where}: ambiguous dates, such as {quoted(doubtful[:3])}. Pass --date-order dmy or --date-order mdy."
        )
    return complete[0]


def read_dates(texts: Iterable[str], where: str, order: str | None) -> dict[str, date]:
    """Return the date that each text names. Any time of day, with its zone, is ignored."""
    return read_in_one_date_order(
        texts, lambda text, one: read_date(re.sub(TIME_OF_DAY, "", text[: 2 * LONGEST].strip()), one), where, order
    )
