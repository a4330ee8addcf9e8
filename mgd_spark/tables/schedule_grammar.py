"""Read a schedule, such as `Mon-Fri 06:00-10:00; Sat 22:00-02:00`. docs/line-items.md has the grammar.

Input that could mean two things is refused. A stored plan's schedules are not judged again, so that it still loads.
"""

import re
from collections.abc import Iterator
from functools import lru_cache
from itertools import groupby

import numpy as np

DAY_MINUTES = 24 * 60
WEEK_MINUTES = 7 * DAY_MINUTES
SPELLINGS = "like Mon-Fri 06:00-10:00; Sat 22:00-02:00, or weekends, or 9am-5pm, with am or pm on both hours"
DAY_NAMES = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
DAYS = {name[:length]: k for k, name in enumerate(DAY_NAMES) for length in (2, 3, 4, 5, 9)}
DAYS |= {f"{name}s": k for k, name in enumerate(DAY_NAMES)} | {"weds": 2}
WORDS = {
    r"weekdays?|workdays?": "mon-fri",
    r"weekends?": "sat-sun",
    r"daily|every ?day|all week": "mon-sun",
    r"24/7|always": "mon-sun 00:00-24:00",
    r"all day": "00:00-24:00",
    r"noon|midday": "12:00pm",
    r"midnight": "12:00am",
    r"to|through|thru|until|till": "-",
    r"and|from|on": ",",
}
TIME = r"(\d{1,2})(?:[:.h]?([0-5]\d)(?::00)?|h)?\s*(?:([ap])\.?(?:m\b\.?|\b))?"
HOURS = re.compile(rf"{TIME}\s*-\s*{TIME}")
SPAN_OF_DAYS = re.compile(r"([a-z]+)\.?(?:\s*-\s*([a-z]+)\.?)?")
BETWEEN = re.compile(r"[\s,/&+:]*")

Span = tuple[int, int]  # Its end is not included.
Clause = tuple[list[Span], list[Span]]  # It has spans of days and of minutes. Where either is empty, it means all.


def _minute(hour: str, minute: str | None, half: str | None) -> int:
    if int(hour) > (12 if half else 24) or (int(hour) == 24 and int(minute or 0)):
        raise ValueError
    hours = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
    return 60 * hours + int(minute or 0)


def _hours(found: re.Match[str]) -> Span:
    """Return a span of minutes from midnight. One that ends before it starts goes on into the next day."""
    hour, minute, half, end_hour, end_minute, end_half = found.groups()
    last = _minute(end_hour, end_minute, end_half)
    first = _minute(hour, minute, half)
    if end_half and not half and 1 <= int(hour) <= 12:  # The start of 9-5pm or 1-5pm is the nearer one.
        first = min((_minute(hour, minute, one) for one in "ap"), key=lambda start: (last - start - 1) % DAY_MINUTES)
    last += last == DAY_MINUTES - 1
    # Nobody can tell whether 9-5 ends in the afternoon or at dawn.
    is_unclear = last < first <= 12 * 60 and not (end_half or end_hour.startswith("0"))
    if is_unclear or (first == last and first > 0) or first == DAY_MINUTES:
        raise ValueError
    return first, last if last > first else last + DAY_MINUTES


def _tokens(text: str) -> Iterator[tuple[bool, Span]]:
    """Give each span of a part of a schedule, and whether it is one of days."""
    place = 0
    while (place := BETWEEN.match(text, place).end()) < len(text):  # type: ignore[union-attr]
        if found := HOURS.match(text, place):
            yield False, _hours(found)
        elif (found := SPAN_OF_DAYS.match(text, place)) and {found[1], found[2] or found[1]} <= DAYS.keys():
            first, last = DAYS[found[1]], DAYS[found[2] or found[1]]
            yield True, (first, first + (last - first) % 7 + 1)
        else:
            raise ValueError
        place = found.end()


def _plain(text: str) -> str:
    plain = re.sub("[‐-―−]", "-", text.casefold())
    for pattern, meaning in WORDS.items():
        plain = re.sub(rf"\b(?:{pattern})\b", meaning, plain)
    return plain


def _clauses(text: str) -> Iterator[Clause]:
    """Give the runs of days and of hours, which come in pairs, in either order."""
    for part in re.split(r"[;|\n]", _plain(text)):
        runs = [(are_days, [span for _, span in run]) for are_days, run in groupby(_tokens(part), lambda one: one[0])]
        for pair in (dict(runs[k : k + 2]) for k in range(0, len(runs), 2)):
            yield pair.get(True, []), pair.get(False, [])


def _days(spans: list[Span]) -> list[int]:
    return [day % 7 for span in spans for day in range(*span)]


@lru_cache(maxsize=10_000)
def weekly_spans(text: str) -> tuple[Span, ...]:
    """Return the minutes of the week in which a schedule is open, from Monday 00:00. Raise ValueError if unreadable."""
    is_open = np.zeros(2 * WEEK_MINUTES, bool)
    for days, hours in _clauses(text):
        for day in _days(days or [(0, 7)]):
            for first, last in hours or [(0, DAY_MINUTES)]:
                is_open[day * DAY_MINUTES + first : day * DAY_MINUTES + last] = True
    if not is_open.any():
        raise ValueError
    changes = np.flatnonzero(np.diff(is_open.reshape(2, -1).any(axis=0), prepend=False, append=False)).tolist()
    return tuple(zip(changes[::2], changes[1::2], strict=True))


def _are_clear(hours: re.Match[str]) -> bool:
    """Say whether a span of hours can mean only what `_hours` makes of it."""
    hour, _, half, end_hour, _, end_half = hours.groups()
    first, last = _hours(hours)
    if not half and end_half:  # The start of 09:00-10pm is not 21:00, and 8-12am is often meant to end at noon.
        return first // 60 == int(hour) or not (hour.startswith("0") or (end_hour, end_half) == ("12", "a"))
    if not end_half and (half or hour == "12") and re.fullmatch("[1-9]|1[0-2]", end_hour):
        return last - first <= DAY_MINUTES / 2  # The end of 6pm-11 is hardly the next morning.
    return not re.fullmatch(r"\d{4}\s*-\s*\d\d?\s*", hours[0])  # 2026-05 is a month.


def _is_clear(text: str) -> bool:
    clauses = list(_clauses(text))
    # Hours without days, beside some with days, may be meant for those days or for all.
    has_stray_hours = len({bool(days) for days, _ in clauses}) > 1
    # In `Mon-Fri 24/7`, the second days would override the first.
    repeats_a_day = any(len(set(_days(days))) < len(_days(days)) for days, _ in clauses)
    has_open_end = any("-" not in _plain(rest) for rest in re.findall(r"(?i)\bfrom\b([^,;|\n]*)", text))
    return not (has_stray_hours or repeats_a_day or has_open_end) and all(map(_are_clear, HOURS.finditer(_plain(text))))


@lru_cache(maxsize=10_000)
def is_readable(text: str) -> bool:
    """Say whether a schedule fits the grammar, and has only one meaning."""
    try:
        return bool(weekly_spans(text)) and _is_clear(text)
    except ValueError:
        return False
