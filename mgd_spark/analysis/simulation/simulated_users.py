"""Give simulated page views their users, from the table user_views, and count what each user has seen."""

from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from mgd_spark.core.compiler.jit import entry, leaf, signed
from mgd_spark.core.layout.cap_windows import PER_FLIGHT, WINDOWS, WindowEnds
from mgd_spark.core.model import Floats, Ints
from mgd_spark.solver.user_sample import UserSample
from mgd_spark.tables.id_lookup import offsets

NOBODY = -1
MIX = 0x9E3779B97F4A7C15  # Multiplying by this spreads nearby numbers apart (Knuth's multiplicative hashing).


class SeenAds(NamedTuple):
    """An open hash table of each user's impressions of each capped contract."""

    caps: Floats  # By contract and window.
    keys: Ints  # uint64, and 0 in a free seat.
    counts: Ints  # By window and seat.

    @classmethod
    def empty(cls, caps: Floats, size: int = 1) -> "SeenAds":
        return cls(caps, np.zeros(size, np.uint64), np.zeros((WINDOWS, size), np.int32))

    def with_room(self, more: int) -> "SeenAds":
        """Return a table that is at most two thirds full with this many more keys."""
        needed = int(np.count_nonzero(self.keys)) + more
        if 3 * needed < 2 * len(self.keys):
            return self
        larger = SeenAds.empty(self.caps, 3 * needed + 1)
        _copy(self, larger)
        return larger

    def move_on(self, before: WindowEnds, now: WindowEnds) -> None:
        """Forget the counts of the windows that have ended."""
        for window in range(PER_FLIGHT):
            if before[window] != now[window] and np.isfinite(self.caps[:, window]).any():
                self.counts[window] = 0


@leaf
def _key(user: int, contract: int) -> np.uint64:
    return (np.uint64(user) * np.uint64(MIX) + np.uint64(contract)) * np.uint64(MIX) | np.uint64(1 << 63)


@leaf
def _seat(seen: SeenAds, key: np.uint64) -> int:
    seat = signed((key >> np.uint64(8)) % np.uint64(len(seen.keys)))
    while seen.keys[seat] != 0 and seen.keys[seat] != key:
        seat = (seat + 1) % len(seen.keys)
    return seat


@entry
def _copy(seen: SeenAds, larger: SeenAds) -> None:
    for old, key in enumerate(seen.keys):
        if key != 0:
            seat = _seat(larger, key)
            larger.keys[seat] = key
            for window in range(WINDOWS):
                larger.counts[window, seat] = seen.counts[window, old]


@leaf
def _is_capped(seen: SeenAds, j: int) -> bool:
    return bool(min(seen.caps[j, 0], seen.caps[j, 1], seen.caps[j, 2], seen.caps[j, 3]) < np.inf)


@leaf
def is_at_cap(seen: SeenAds, user: int, contract: int) -> bool:
    if not _is_capped(seen, contract):
        return False
    seat = _seat(seen, _key(user, contract))
    closed = user == NOBODY
    for window in range(WINDOWS):
        closed |= seen.counts[window, seat] >= seen.caps[contract, window]
    return closed


@leaf
def count_impression(seen: SeenAds, user: int, contract: int) -> None:
    if _is_capped(seen, contract):
        key = _key(user, contract)
        seat = _seat(seen, key)
        seen.keys[seat] = key
        for window in range(WINDOWS):
            seen.counts[window, seat] += 1


def _one_day(sample: UserSample, day: int, page: Ints, rng: np.random.Generator) -> Ints:
    """Hand each page's views out to the users who made its views on a day of the log, in the same order of time.

    A page that has fewer views than the log takes whole users, and one that has more takes further copies of them, so
    that each user keeps the same habits at any traffic. A page that the log lacks gets users who never come back.
    """
    rows = np.flatnonzero((sample.hours - 1 - sample.age) // 24 == day % (sample.hours // 24))
    rows = rows[np.argsort(sample.page[rows], kind="stable")]
    rows = rows.repeat(sample.views[rows])
    pages = len(sample.pages) + 1
    users = rng.integers(2**62, size=len(page))
    start = offsets(sample.page[rows], pages)
    anonymous = np.r_[sample.anonymous, 0.0]
    nobody = rng.random(len(page)) * (anonymous + np.bincount(sample.page, sample.views, pages))[page] < anonymous[page]
    own = np.flatnonzero(~nobody & (np.diff(start)[page] > 0))
    own = own[np.argsort(page[own], kind="stable")]
    copy, place = np.divmod(np.arange(len(own)) - offsets(page[own], pages)[page[own]], np.diff(start)[page[own]])
    row = rows[start[page[own]] + place]
    users[own] = (sample.user[row] // 2 + copy)[np.lexsort((-sample.age[row], page[own]))]
    return np.where(nobody, NOBODY, users)


def draw_users(
    user_views: pa.Table, page_hashes: Ints, ticks: list[Ints], windows: list[WindowEnds], rng: np.random.Generator
) -> Iterator[Ints]:
    """Give the users of each tick's views."""
    sample = UserSample.of(user_views, np.inf)
    place = np.minimum(np.searchsorted(sample.pages, page_hashes), len(sample.pages) - 1)
    place = np.where(sample.pages[place] == page_hashes, place, len(sample.pages))
    for day, (_, pairs) in enumerate(groupby(zip(ticks, windows, strict=True), lambda pair: pair[1].day)):
        own = [views for views, _ in pairs]
        users = _one_day(sample, day, place[np.concatenate(own)], rng)
        yield from np.split(users, np.cumsum([len(views) for views in own])[:-1])
