"""Read a time as people, spreadsheets and programs write it. An instant is a float of microseconds since 1970."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import date, datetime, time, timedelta, timezone, tzinfo
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from mgd_spark.base.errors import InputError
from mgd_spark.tables.date_parsing import LONGEST, SERIAL_ZERO, read_date, read_in_one_date_order

SECOND = 1e6
HOUR = 3600e6
DAY = 86400e6
MICROSECOND = timedelta(microseconds=1)
EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)
# Any zone can show these times. Sentinel dates beyond them are moved in.
EARLIEST = datetime(1, 1, 3)
LATEST = datetime(9999, 12, 29)
CLOCK = re.compile(
    r"(?:(?<=\d)T(?=\d\d)|[\s,]+(?:at )?(?=\d\d?(?::\d|\s?[ap]\.?m)))"
    r"(\d\d?)(?::?(\d\d)(?::?(\d\d)(?:[.,](\d+))?)?)?\s*(?:([ap])\.?m\b\.?)?\s*(.*)$",
    re.IGNORECASE,
)
OFFSET = re.compile(r"(?:UTC|GMT)?\s*([+−-])(\d\d?)(?::?(\d\d))?(?:\s*(?:\[.*\]|UTC))?", re.IGNORECASE)
NUMBER = re.compile(r"\d+(?:[.,]\d+)?(?:E\+?\d\d?)?", re.IGNORECASE | re.ASCII)
SERIALS = 20_000, 80_000  # A number in this range is a spreadsheet's day, from 1954 to 2119.
# A number in this range is a second from 1985 to 2128. Milli-, micro- and nanoseconds are told likewise.
EPOCH_SECONDS = 5e8, 5e9


class Moment(NamedTuple):
    local: datetime  # with no zone
    zone: tzinfo | None
    whole_day: bool = False  # a date alone


def instant(moment: datetime) -> float:
    return float((moment - EPOCH) // MICROSECOND)


def as_datetime(micros: float) -> datetime:
    return EPOCH + timedelta(microseconds=micros)


def _zone(name: str) -> tzinfo | None:
    if name.upper() in ("Z", "UTC", "GMT"):
        return timezone.utc
    if found := OFFSET.fullmatch(name):
        offset = timedelta(hours=int(found[2]), minutes=int(found[3] or 0))
        return timezone(offset if found[1] == "+" else -offset) if offset < timedelta(hours=24) else None
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        return None


def _number(text: str) -> Moment | None:
    if re.fullmatch(r"20\d{8}(\d\d){0,2}", text):
        return Moment(datetime.strptime(text.ljust(14, "0"), "%Y%m%d%H%M%S"), None)
    value = float(text.replace(",", "."))
    if SERIALS[0] <= value < SERIALS[1]:
        return Moment(
            datetime.combine(SERIAL_ZERO, time()) + timedelta(seconds=round(value * 86400)), None, value.is_integer()
        )
    for unit in (1, 1e3, 1e6, 1e9):
        if EPOCH_SECONDS[0] <= value / unit < EPOCH_SECONDS[1]:
            return Moment(as_datetime(round(value / unit * SECOND)).replace(tzinfo=None), timezone.utc)
    day = read_date(f"{value:.0f}", "dmy") if value.is_integer() else None
    return Moment(datetime.combine(day, time()), None, True) if day else None


@dataclass(frozen=True)
class Clock:
    """The user's answers to what a time may leave open."""

    time_zone: str = "UTC"
    date_order: str | None = None
    zone: tzinfo = field(init=False, repr=False)

    def __post_init__(self) -> None:
        if not (zone := _zone(self.time_zone)):
            raise InputError(
                f"the time zone {self.time_zone!r} is unknown; give a name such as Europe/Paris, or +01:00"
            )
        object.__setattr__(self, "zone", zone)

    def _written(self, text: str, order: str) -> Moment | None:
        if text.startswith("@"):  # This is an instant that has passed through a column of text.
            return Moment(as_datetime(int(text[1:])).replace(tzinfo=None), timezone.utc)
        if NUMBER.fullmatch(text):
            return _number(text)
        clock = CLOCK.search(text)
        if not (day := read_date(text[: clock.start()] if clock else text, order)):
            return None
        midnight = min(max(datetime.combine(day, time()), EARLIEST), LATEST - timedelta(1))
        if not clock:
            return Moment(midnight, None, True)
        hour, minute, second = (int(part or 0) for part in clock.groups()[:3])
        fraction, half, name = clock.groups()[3:]
        if minute > 59 or second > 60 or (hour, minute, second) > ((12, 59, 60) if half else (24, 0, 0)):
            return None
        hour = hour % 12 + 12 * (half in "pP") if half else hour
        local = midnight + timedelta(hours=hour, minutes=minute, seconds=second + float(f"0.{fraction or 0}"))
        # An abbreviation such as CST means several things, so it counts only as one of the user's own zone.
        own = [local.replace(tzinfo=self.zone, fold=fold) for fold in (0, 1)]
        zone: tzinfo | None = next((timezone(t.utcoffset() or timedelta()) for t in own if t.tzname() == name), None)
        zone = zone or (_zone(name) if name else None)
        return Moment(local, zone) if zone or not name else None

    def _read(self, text: str, order: str) -> Moment | None:
        try:
            return self._written(" ".join(text.split()), order) if len(text) <= LONGEST else None
        except (ValueError, OverflowError):
            return None

    def read(self, texts: Iterable[str], where: str) -> dict[str, Moment]:
        found = read_in_one_date_order(texts, self._read, where, self.date_order)
        serials = {text: moment for text, moment in found.items() if NUMBER.fullmatch(text)}
        if not all(moment.whole_day for moment in serials.values()):  # Among hours, a whole number is a midnight.
            found |= {text: moment._replace(whole_day=False) for text, moment in serials.items()}
        return found

    def place(self, moment: Moment, fold: int = 0, days: int = 0) -> float:
        """Return the instant. `fold` picks between the two of an hour that the clocks repeat."""
        local = min(max(moment.local, EARLIEST), LATEST) + timedelta(days)
        first = instant(local.replace(tzinfo=moment.zone or self.zone))
        return max(first, instant(local.replace(tzinfo=moment.zone or self.zone, fold=1))) if fold else first

    def on_the_clock(self, moment: Moment) -> Moment:
        """Move a time that the clocks skipped to the instant at which they jumped."""
        local = min(max(moment.local, EARLIEST), LATEST).replace(tzinfo=moment.zone or self.zone)
        skipped = instant(local.replace(fold=1)) < instant(local)
        hour = moment.local.replace(minute=0, second=0, microsecond=0)
        return moment._replace(local=hour) if skipped else moment

    def midnights(self, first: float, last: float) -> dict[date, float]:
        """Return the start of each day that a span touches, and of the day after."""
        begin, end = (as_datetime(one).astimezone(self.zone).date() for one in (first, last - 1))
        days = (begin + timedelta(k) for k in range((end - begin).days + 2))
        return {day: self.place(Moment(datetime.combine(day, time()), None)) for day in days}

    def at(self, given: Any, name: str = "at") -> float:
        """Return the instant of one datetime, date or text."""
        # The comparison keeps out pandas' NaT, which is not equal to itself.
        if isinstance(given, datetime) and given == given:
            return instant(given if given.tzinfo else given.replace(tzinfo=self.zone))
        if not isinstance(given, str | date | np.datetime64):
            raise InputError(f"{name} must be a datetime, not {given!r:.80}")
        return self.place(self.read([str(given)], name)[str(given)])
