"""When contracts may run, by their schedules and the wall clock."""

from bisect import bisect_right
from collections.abc import Sequence
from datetime import timedelta, tzinfo
from typing import Any

import numpy as np

from mgd_spark.core.layout.dayparts import Dayparts
from mgd_spark.core.model import Flags, Floats, Ints
from mgd_spark.tables.schedule_grammar import DAY_MINUTES, WEEK_MINUTES, weekly_spans
from mgd_spark.tables.timestamp_parsing import DAY, HOUR, MICROSECOND, as_datetime

MINUTE = HOUR / 60
THURSDAY = 3 * DAY_MINUTES  # 1970 began at this minute of its week.
CALENDAR = -700_000 * DAY, 2_900_000 * DAY  # Python can place any instant between these two in any zone.


def _offset(instant: float, zone: tzinfo) -> float:
    return (as_datetime(instant).astimezone(zone).utcoffset() or timedelta()) / MICROSECOND


def _wall_minutes(instants: Any, offsets: Any) -> Any:
    """Return the minutes that a wall clock has counted since the start of the week in which 1970 began."""
    return (instants + offsets) / MINUTE + THURSDAY


def wall_minutes(instants: Floats, zone: tzinfo) -> Floats:
    """Return the minutes that a zone's clocks show at some instants, counted from a Monday's start."""
    distinct, place = np.unique(np.clip(instants, *CALENDAR), return_inverse=True)
    offsets = np.array([_offset(instant, zone) for instant in distinct.tolist()])
    return np.asarray(_wall_minutes(instants, offsets[place].reshape(instants.shape)))


def minute_of_week(instant: float, zone: tzinfo) -> int:
    return int((instant + _offset(instant, zone)) // MINUTE + THURSDAY) % WEEK_MINUTES


def _clock_changes(first: float, last: float, zone: tzinfo) -> tuple[list[float], list[float]]:
    """Return the instants from which a zone has each of its offsets, beginning with `first`, and those offsets."""
    instants = [first]
    offsets = [_offset(first, zone)]
    for day in np.arange(first, last, DAY).tolist():
        if _offset(day + DAY, zone) != offsets[-1]:
            # Every zone's offset changes on a quarter hour.
            quarters = (day + 15 * MINUTE * k for k in range(1, 97))
            instants.append(next(one for one in quarters if _offset(one, zone) != offsets[-1]))
            offsets.append(_offset(instants[-1], zone))
    count = bisect_right(instants, last)
    return instants[:count], offsets[:count]


class Week:
    """The schedules of some contracts, cut where any of them opens or closes."""

    def __init__(self, schedules: Sequence[str], schedule: Ints) -> None:
        """`schedule` has each contract's place among the texts, counted from 1, or 0 if it has none."""
        spans = [np.ravel(own) for own in ([(0, WEEK_MINUTES)], *map(weekly_spans, schedules))]
        self.schedule = schedule
        self._changes = np.unique(np.concatenate(spans))[:-1]
        is_open = np.array([np.searchsorted(own, self._changes, "right") % 2 == 1 for own in spans])
        _, first, daypart = np.unique(is_open, axis=1, return_index=True, return_inverse=True)
        self._daypart = np.argsort(np.argsort(first))[daypart.ravel()]
        self._minute = self._changes[np.sort(first)]
        self._is_open = np.ascontiguousarray(is_open[:, np.sort(first)])

    def daypart_at(self, minute: Ints | int) -> Ints:
        return np.asarray(self._daypart[np.searchsorted(self._changes, minute, "right") - 1])

    def running(self, daypart: int) -> Flags:
        """Mark the contracts that may run in a daypart."""
        return np.asarray(self._is_open[self.schedule, daypart])

    def is_open(self, contract: Ints, minute: Ints) -> Flags:
        """Say whether each of some contracts may run at its own minute, counted from any Monday's start."""
        return np.asarray(self._is_open[self.schedule[contract], self.daypart_at(minute % WEEK_MINUTES)])

    def open_minutes(self, minutes: Floats) -> Floats:
        """Return for how many minutes each contract is open until its own minute, counted from a Monday's start."""
        is_open = self._is_open[:, self._daypart]
        by_change = np.cumsum(np.pad(is_open * np.diff(np.r_[self._changes, WEEK_MINUTES]), ((0, 0), (1, 0))), axis=1)
        weeks, minute = np.divmod(minutes, WEEK_MINUTES)
        last = np.searchsorted(self._changes, minute, "right") - 1
        own = self.schedule
        within = by_change[own, last] + is_open[own, last] * (minute - self._changes[last])
        return np.asarray(weeks * by_change[own, -1] + within)

    def between(self, first: float, last: float, zone: tzinfo) -> Dayparts:
        """Lay the dayparts out between two instants."""
        first = first // HOUR * HOUR
        shifts, offsets = _clock_changes(first, last, zone)
        begins = []
        for since, until, offset in zip(shifts, [*shifts[1:], last + MINUTE], offsets, strict=True):
            weeks = np.arange(_wall_minutes(since, offset) // WEEK_MINUTES, _wall_minutes(until, offset) / WEEK_MINUTES)
            changes = (weeks[:, None] * WEEK_MINUTES + self._changes - THURSDAY).ravel() * MINUTE - offset
            begins.append(np.r_[since, changes[(since < changes) & (changes < until)]])
        cuts = np.concatenate(begins)
        minutes = _wall_minutes(cuts, np.repeat(offsets, list(map(len, begins))))
        daypart = self.daypart_at((minutes // 1).astype(np.int64) % WEEK_MINUTES)
        is_change = np.diff(daypart, prepend=-1) != 0
        cuts = np.r_[cuts[is_change], last + MINUTE]
        return Dayparts(self._minute, self._is_open, self.schedule, cuts, daypart[is_change])
