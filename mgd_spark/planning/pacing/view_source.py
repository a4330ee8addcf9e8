"""A rolling sample of scored views as a source of traffic. All views are one request of the forecast."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pyarrow as pa

from mgd_spark.base.settings import Settings
from mgd_spark.core.layout.cap_curves import CapCurves
from mgd_spark.core.model import Flags, Floats, Ints
from mgd_spark.planning.pacing.forecast_correction import Correction
from mgd_spark.planning.pacing.score_shift import without_luck
from mgd_spark.planning.pacing.settings import PACING
from mgd_spark.planning.pacing.source import LastCall, Outlook, Replayed, TrafficSource
from mgd_spark.solver.engines.interface import Engine
from mgd_spark.solver.optimise import delivered_at
from mgd_spark.solver.starting_prices import starting_prices
from mgd_spark.solver.view_pages import ViewPages
from mgd_spark.tables.book import Book
from mgd_spark.tables.cumulative_traffic import CumulativeTraffic, TrafficCurve
from mgd_spark.tables.goals import IMPRESSIONS
from mgd_spark.tables.rolling_sample import sample_edges
from mgd_spark.tables.scored_views import ViewSample, all_views
from mgd_spark.tables.time_columns import Horizon
from mgd_spark.tables.timestamp_parsing import HOUR


class ViewSource(TrafficSource):
    tolerance = 1e-3  # This is finer than any sample.
    has_luck = True
    can_exceed = True

    def __init__(
        self,
        duals: pa.Table,
        forecast: pa.Table,
        settings: Settings,
        horizon: Horizon,
        mean_price: float,
        curves: CapCurves | None = None,
    ) -> None:
        """`forecast` is the stored table view_forecast. Call `follow` before each step."""
        super().__init__(duals, settings, horizon, curves)
        self._sample = ViewSample.empty()
        self.mean_price = mean_price
        self.forecast = all_views(forecast)
        self.slots_a_unit = float(forecast["slots"].to_numpy().max())
        self.page = np.zeros(1, np.int64)
        self.weight = np.ones(1)
        self.eligible_ratio = np.ones(len(duals))
        self.unforecast = np.zeros(len(duals), bool)

    def follow(self, sample: ViewSample) -> None:
        """Take these views to stand for those to come."""
        self._sample = without_luck(sample, len(self.book))

    def edges_of(self, contracts: Flags) -> tuple[Ints, Ints]:
        return np.zeros(contracts.sum(), np.int64), np.flatnonzero(contracts)

    def scheduled(self, at: float) -> Floats:
        planned = self.duals["delivered"].to_numpy()
        return np.asarray(self.told.delivered + self.elapsed(at) * np.where(planned > 0, planned, self.book.demand))

    def _engine(
        self, book: Book, impression_cost: Floats, traffic: TrafficCurve, span: Horizon, cuts: Floats
    ) -> tuple[Engine, Floats]:
        """Return the sample's pages within a span, and ViewPages.ratio."""
        pages = ViewPages.of(book, self.settings, self.mean_price, traffic, self.week, span, cuts)
        sample = self._sample
        if book.week:  # Schedules may multiply the edges no more than the cuts of flights can.
            room = sample_edges(book) * (len(PACING.cut_hours) + 1) / max(pages.growth(sample), 1)
            sample = sample.thinned(int(room), np.random.default_rng(0))
        if impression_cost.any():
            weight = np.where(book.interest_weight > 0, book.interest_weight, np.inf)
            sample = replace(sample, interest=sample.interest - (impression_cost / weight)[sample.contract])
        return pages.engine(sample), pages.ratio

    def replayed(self, book: Book, last: LastCall, flow: CumulativeTraffic, until: float) -> Replayed:
        span = Horizon(last.at, until)
        engine, ratio = self._engine(
            book.with_demand(book.booked), last.impression_cost, flow.total, span, np.array(span)
        )
        with closing(engine):
            offers = delivered_at(engine, book.prices(last.alpha, last.theta), last.offers)
        return Replayed(offers / ratio, engine.eligibility.supply / ratio)

    def _impression_cost(self) -> Floats:
        """Return a cost per impression for each contract in clicks or conversions: the gain of its average impression.

        Where scores are click rates, every way of getting the same clicks has the same total interest. With no cost,
        such a contract would take many poor impressions as gladly as a few good ones.
        """
        book = self.book
        if not book.has_goals:
            return np.zeros(len(book))
        sample = self._sample
        weight = sample.weight[sample.edge_view]
        views, total = (np.bincount(sample.contract, own, len(book)) for own in (weight, weight * sample.interest))
        mean = np.divide(total, views, out=np.zeros(len(book)), where=views > 0)
        return np.asarray(book.interest_weight * np.maximum(mean, 0) * (book.goal != IMPRESSIONS))

    def outlook(self, book: Book, correction: Correction, since: float) -> Outlook:
        cost = self._impression_cost()
        cuts = since + HOUR * np.array(PACING.cut_hours)
        engine, ratio = self._engine(book, cost, self.corrected(correction, since), self.horizon.since(since), cuts)
        return Outlook(engine, ratio, ratio, cost)

    def duals_without_supply(self, alpha: Floats, theta: Floats) -> tuple[Floats, Floats]:
        """A contract that the sample lacks bids as the median contract does."""
        return starting_prices(self.book, alpha, theta)
