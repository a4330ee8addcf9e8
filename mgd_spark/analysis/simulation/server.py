"""Keep what an ad server does between views, for a replay: counts, caps, schedules and the sponsorships' accounts."""

from collections.abc import Iterator
from datetime import tzinfo

import numpy as np

from mgd_spark.analysis.simulation.replay import KeptShares, Policy, Tally, replay
from mgd_spark.analysis.simulation.simulated_users import SeenAds
from mgd_spark.analysis.simulation.sites import Traffic, Views
from mgd_spark.core.layout.cap_windows import WindowEnds
from mgd_spark.serving.page import SLOTS
from mgd_spark.serving.page_solver import OWED, close
from mgd_spark.tables.book import SPONSORSHIP, STANDARD, Book
from mgd_spark.tables.schedules import MINUTE, minute_of_week
from mgd_spark.tables.timestamp_parsing import SECOND


class ReplayServer:
    def __init__(self, book: Book, zone: tzinfo, stop_when_full: bool) -> None:
        self.tally = Tally.empty(len(book))
        self._book = book
        self._zone = zone
        never_stops = (book.kind != STANDARD) | ((book.demand > 0) & (not stop_when_full))
        self._limit = np.where(never_stops, np.inf, book.demand)
        self._owed = np.zeros(len(book))
        self._seen = SeenAds.empty(book.caps)
        self._windows: WindowEnds | None = None

    def _runs(self, views: Views) -> Iterator[Views]:
        """Split views wherever a schedule may open or close, or a window of the caps ends."""
        while len(views.time):
            at = views.time[0]
            until = (at // MINUTE + 1) * MINUTE if self._book.week else np.inf
            if len(views.user):
                windows = WindowEnds.around(at / SECOND, self._zone)
                self._seen.move_on(self._windows or windows, windows)
                self._windows = windows
                until = min(until, max(windows.hour * SECOND, at + 1))
            yield views.between(at, until)
            views = views.between(until, np.inf)

    def serve(self, traffic: Traffic, policy: Policy, rng: np.random.Generator) -> None:
        book, site = self._book, traffic.site
        keeps = traffic.has_steady_pages and not (book.week or (book.kind == SPONSORSHIP).any())
        kept = KeptShares(np.empty(len(site.interest) * keeps), np.zeros((len(site.row_start) - 1) * keeps, bool))
        slots = np.add.reduceat(site.terms[SLOTS], site.row_start[:-1]) if len(traffic.views.user) else None
        for views in self._runs(traffic.views):
            listed = policy.listed.copy()
            listed[: len(book), OWED] = self._owed
            close(listed, book.paused | (self.tally.delivered >= self._limit))
            if week := book.week:
                close(listed, ~week.running(int(week.daypart_at(minute_of_week(views.time[0], self._zone)))))
            if slots is not None:
                self._seen = self._seen.with_room(int(slots[views.page].sum()))
            own = policy._replace(listed=listed)
            replay(site, views, own, self._limit, self._seen, kept, self.tally, rng.random())
            self._owed = listed[: len(book), OWED]
