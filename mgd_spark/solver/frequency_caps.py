"""Plan within frequency caps.

A sample of users gives each capped contract its open share, which is the part of its views on which its caps still let
it be shown. Pages are then split into layers at those shares.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from mgd_spark.base.log import log
from mgd_spark.core.layout.cap_curves import CapCurves, replayed_curves
from mgd_spark.core.layout.cap_layers import Layers, rounded_up
from mgd_spark.core.layout.cap_windows import DAY_HOURS, hours_to_week_end
from mgd_spark.core.model import Flags, Floats, Ints
from mgd_spark.solver.engines.capped_pages import capped_pages
from mgd_spark.solver.engines.interface import Engine
from mgd_spark.solver.user_sample import OpenHours, UserSample, supply_days
from mgd_spark.tables.book import CAPS
from mgd_spark.tables.schedule_grammar import DAY_MINUTES
from mgd_spark.tables.schedules import wall_minutes
from mgd_spark.tables.timestamp_parsing import HOUR, SECOND

if TYPE_CHECKING:
    from mgd_spark.solver.problem import Problem

MOST_PAIRS = 6_000_000  # This many pairs of a view and a capped candidate are replayed in under a second.
# A pass over n layers costs about n / 2 plain passes, so large graphs get fewer layers.
FEWEST_LAYERS = 3
MOST_LAYERS = 8
LAYERED_EDGES = 4_000_000
MOST_EXPLAINED = 1000  # The caps that would fill a contract are sought for this many, the most short first.
# That search doubles a cap in 8 steps, and so ends at 2^16 times the present cap.
STEPS_TO_DOUBLE = 8
MOST_STEPS = 128
PLANNED_WITHOUT = "they are planned as if they had none, and pacing must find out what gets through"


def layers_for(open_share: Floats, show_rate: Floats, impressions: Floats, edges: int) -> Layers:
    """Round open shares up to a few layers.

    Fewer layers round the shares up further, so a large graph books more supply that goes unused.
    """
    layer = rounded_up(
        open_share, impressions, int(np.clip(LAYERED_EDGES // max(edges, 1), FEWEST_LAYERS, MOST_LAYERS))
    )
    return Layers.of(layer, show_rate * open_share / layer)


def _flight_times(problem: "Problem") -> tuple[Floats, Floats, Ints]:
    """Return each flight's hours, the part of them that the supply covers, and the hours from its end to a Monday."""
    count = len(problem.book)
    horizon = problem.horizon
    if not horizon:
        return np.full(count, DAY_HOURS * supply_days(problem.user_views)), np.ones(count), np.zeros(count, np.int64)
    given = problem.book.flights
    first, last = np.where(np.isinf(given), np.array(horizon)[:, None], given)
    hours = np.maximum((last - first) / HOUR, 1e-6)
    hours_within = np.diff(np.clip(given, *horizon), axis=0)[0] / HOUR
    to_monday = hours_to_week_end(last / SECOND, horizon.last / SECOND, problem.zone)
    return hours, np.maximum(hours_within / hours, 1e-9), to_monday


def _open_hours(problem: "Problem") -> OpenHours | None:
    """Lay the log's last day on the last day of each flight on which its schedule is open."""
    week = problem.book.week
    if not (week and problem.horizon):
        return None
    end = wall_minutes(np.clip(problem.book.ends, *problem.horizon), problem.zone)
    midnights = (np.ceil(end / DAY_MINUTES) - np.arange(8.0)[:, None]) * DAY_MINUTES
    is_open_day = np.diff(week.open_minutes(midnights), axis=0) < 0
    return OpenHours(week, midnights[is_open_day.argmax(axis=0), np.arange(len(end))].astype(np.int64))


def _least(fills: Callable[[Floats], Flags], low: Floats, high: Floats) -> Floats:
    """Return, for each contract, the least whole number from `low` to `high` that fills it. `high` must fill it."""
    while (low < high).any():
        middle = (low + high) // 2
        enough = fills(middle) | (low >= high)
        low = np.where(enough, low, middle + 1)
        high = np.where(enough, middle, high)
    return high


class CapForecast:
    """How many impressions a problem's capped contracts can get, as a replay of the sample of users shows."""

    def __init__(self, problem: "Problem", engine: Engine, capped: Flags) -> None:
        graph_stats = engine.graph_stats
        count = len(capped)
        j = np.flatnonzero(capped)
        candidates = max(graph_stats.edges / graph_stats.requests * len(j) / count, 1)
        sample = UserSample.of(problem.user_views, MOST_PAIRS / candidates)
        found = engine.inspect(partial(capped_pages, capped=capped, pages=sample.pages))
        page, contract = np.divmod(np.unique(found.edges), count)
        self.is_informed = len(page) > 0
        self._visits, self._known = sample.visits(page, contract, count, _open_hours(problem))
        self._hours, covered, self._to_monday = _flight_times(problem)
        self._caps = problem.book.caps
        self._mean_yield = engine.eligibility.mean_yield  # Caps count impressions, whatever the goal.
        self._delivered = problem.state.delivered / self._mean_yield
        self._demand = problem.book.demand
        self._edges = engine.edges
        self._views, room = found.views
        views = self._views[j]
        supply = engine.eligibility.supply[j]
        ratios = (np.divide(a, b, out=np.ones(len(j)), where=b > 0) for a, b in ((views, supply), (room[j], views)))
        self.curves = CapCurves._make([j, *ratios, views / covered[j], *self._replayed(j, self._caps[j])])

    @classmethod
    def if_informed(cls, problem: "Problem", engine: Engine) -> "CapForecast | None":
        """Return the forecast, or None if the sample of users says nothing of the capped contracts."""
        if problem.user_views is None or not len(problem.user_views):
            return None
        forecast = cls(problem, engine, problem.book.capped)
        return forecast if forecast.is_informed else None

    @classmethod
    def of(cls, problem: "Problem", engine: Engine) -> "CapForecast | None":
        """Return the forecast, or None if no contract has a cap. Without a usable sample, warn and return None."""
        capped = problem.book.capped
        if not capped.any():
            return None
        if forecast := cls.if_informed(problem, engine):
            return forecast
        if problem.user_views is None or not len(problem.user_views):
            missing = "there is no table user_views, which `mgd prepare --user COLUMN` writes beside the supply"
        else:
            missing = "no page_id of the table user_views is a page or a request that they target"
        log.warning("%d contracts have frequency caps, but %s. So %s.", capped.sum(), missing, PLANNED_WITHOUT)
        return None

    def _replayed(self, j: Ints, caps: Floats) -> tuple[Floats, Floats]:
        return replayed_curves(self._visits, j, caps, self._hours[j], self._to_monday[j], self._known[j])

    def open_shares(self, owed: Floats) -> Floats:
        """Return each contract's open share.

        A contract that has no cap, no demand or no supply is open on all views.
        """
        shares = np.ones(len(owed))
        j = self.curves.contract
        shares[j] = self.curves.open_share(owed[j] / self._mean_yield[j], self._views[j], self._delivered[j])
        return np.where((owed > 0) & (self._views > 0), shares, 1.0)

    def shown_shares(self, offered: Floats) -> Floats:
        """Return the part of its page views on which each contract is shown, if it is offered on this part of them."""
        j = self.curves.contract
        views = np.maximum(self._views[j], 1e-30)
        shown = np.array(offered)
        shown[j] = np.minimum(self.curves.impressions(offered[j], views, self._delivered[j]) / views, offered[j])
        return shown

    def layers(self, owed: Floats) -> Layers:
        shares = self.open_shares(owed)
        return layers_for(
            shares, np.ones(len(owed)), np.minimum(owed / self._mean_yield, shares * self._views), self._edges
        )

    def filling_caps(self, planned: Floats, short: Flags) -> pa.Array:
        """Return, for each short contract, the smallest caps that would fill it, as text.

        The contract is assumed to be offered as often as the plan offers it now. If no cap fills it at that rate, it is
        assumed to have no rivals.
        """
        demand = self._demand
        curves = self.curves
        texts = np.full(len(planned), None, object)
        rows = np.flatnonzero((short & (self._views > 0))[curves.contract])
        j = curves.contract[rows]
        rows = rows[np.argsort(planned[j] / demand[j], kind="stable")[:MOST_EXPLAINED]]
        own = CapCurves._make(column[rows] for column in curves)
        j = own.contract
        caps = self._caps[j]
        needed = demand[j] / self._mean_yield[j]

        def fills(tried: Floats, rate: Floats) -> Flags:
            by_window, by_flight = self._replayed(j, tried)
            under = own._replace(by_window=by_window, by_flight=by_flight)
            return under.impressions(rate, self._views[j], self._delivered[j]) >= needed * (1 - 1e-6)

        def raised(steps: Floats) -> Floats:
            return np.ceil(caps * 2 ** (steps[:, None] / STEPS_TO_DOUBLE))

        won = (planned / self._mean_yield)[j] / (self.open_shares(demand) * self._views)[j]
        last = np.full(len(j), float(MOST_STEPS))
        rate = np.where(fills(raised(last), won), won, own.top_rate)
        # All its caps are raised in step until it fills, and then each is lowered again as far as it can be.
        found = raised(_least(lambda steps: fills(raised(steps), rate), np.zeros_like(last), last))
        fillable = fills(found, rate)
        for kind in range(len(CAPS)):
            sought = np.isfinite(caps[:, kind]) & fillable
            column = np.arange(len(CAPS)) == kind

            def with_cap(cap: Floats, sought: Flags = sought, column: Flags = column) -> Floats:
                return np.where(sought[:, None] & column, cap[:, None], found)

            low, high = (np.where(sought, one[:, kind], 0) for one in (caps, found))
            found[:] = with_cap(_least(lambda cap, tried=with_cap: fills(tried(cap), rate), low, high))  # type: ignore[misc]
        for k in np.flatnonzero(fillable):
            changes = [f"{name} {new:.0f}" for name, old, new in zip(CAPS, caps[k], found[k], strict=True) if new > old]
            texts[j[k]] = " and ".join(changes) or None
        return pa.array(texts, pa.string())
