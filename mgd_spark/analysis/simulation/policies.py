"""The policies that react over time, or serve one plan throughout. Each runs on any traffic."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mgd_spark.analysis.simulation.plans import ReplayedPlan
from mgd_spark.analysis.simulation.replay import BIDDING, EXACT, ROULETTE, Bids, Policy
from mgd_spark.analysis.simulation.server import ReplayServer
from mgd_spark.analysis.simulation.sites import Traffic
from mgd_spark.core.model import Floats
from mgd_spark.core.optimisers.termination import OPTIMAL, Progress
from mgd_spark.planning.pacing.count_checks import Observations
from mgd_spark.planning.pacing.page_source import PageSource
from mgd_spark.planning.pacing.seen_views import SeenViews
from mgd_spark.planning.pacing.settings import PACING
from mgd_spark.planning.pacing.step import PacingStep, pacing_step
from mgd_spark.serving.page import SLOTS
from mgd_spark.serving.page_solver import price_list
from mgd_spark.tables.book import Book
from mgd_spark.tables.cumulative_traffic import CumulativeTraffic
from mgd_spark.tables.scored_views import ViewSample
from mgd_spark.tables.time_columns import Horizon
from mgd_spark.tables.timestamp_parsing import HOUR

# An online rule aims this far ahead of its schedule. Dual descent's step is STEP mean scores over the square root of
# the demand. Both were tuned for dual descent on real scored views.
LEAD = 1.1
STEP = 0.6


def spans(horizon: Horizon, hours: float) -> Iterator[tuple[float, float]]:
    """Give the start and the end of each time between two pacings."""
    return pairwise(np.r_[np.arange(*horizon, hours * HOUR), horizon.last].tolist())


def without_prices(book: Book) -> Policy:
    """Return the policy under which the best score goes first. The other rules that have no prices start from it."""
    zeros = np.zeros(len(book))
    return Policy(BIDDING, price_list(book, zeros, zeros), Bids(1.0, 0.0, zeros, zeros, zeros, 0.0, -np.inf))


class Replay:
    """One policy's run. This one serves the plan's own duals, unpaced."""

    def __init__(
        self, plan: ReplayedPlan, recall: int | None = None, stop_when_full: bool = True, kind: int = EXACT
    ) -> None:
        self.plan = plan
        self._server = ReplayServer(plan.book, plan.source.zone, stop_when_full)
        self.tally = self._server.tally
        self._last = plan.source.as_planned
        self._in_force: tuple[float, Policy] | None = None
        self._unpriced = without_prices(plan.book)
        self._priced = self._unpriced._replace(kind=kind, recall=recall or 0, auction_weight=plan.auction_weight)

    def _policy(self, since: float, until: float) -> Policy:
        last = self._last
        return self._priced._replace(listed=price_list(self.plan.book, last.alpha, last.theta, last.impression_cost))

    def serve(self, traffic: Traffic, since: float, until: float, seed: int) -> None:
        """Serve the views that come between one pacing and the next, or some more of them."""
        if not self._in_force or self._in_force[0] != since:
            self._in_force = since, self._policy(since, until)
        self._server.serve(traffic.between(since, until), self._in_force[1], np.random.default_rng(seed))


class Paced(Replay):
    """The step of `mgd pace`, with no store."""

    def __init__(self, plan: ReplayedPlan, recall: int | None = None, stop_when_full: bool = True) -> None:
        super().__init__(plan, recall, stop_when_full)
        self._state = plan.source.told
        self._views = SeenViews(plan.sample or ViewSample.empty())
        self._came: dict[tuple[float, float], Floats] = {}  # By span of time and request.
        self.step: PacingStep | None = None

    def _traffic(self, at: float) -> CumulativeTraffic:
        source = self.plan.source
        if not isinstance(source, PageSource):
            source.follow(self._views.sample)
            return self._views.traffic(at)
        self._came = {span: came for span, came in self._came.items() if span[1] > at - PACING.memory_hours * HOUR}
        requests = len(source.request_id)
        first, last = (np.tile([span[end] for span in self._came], requests).astype(float) for end in (0, 1))
        supply = np.ravel([*self._came.values()], order="F").astype(float)
        return CumulativeTraffic.of_sorted(len(self._came) * np.arange(requests + 1), first, last, supply)

    def _policy(self, since: float, until: float) -> Policy:
        source = self.plan.source
        seen = Observations.of_counts(self.tally.delivered.copy(), self._traffic(since), source)._replace(
            is_record=True
        )
        self.step = pacing_step(source, self._state, self._last, seen, since, Progress(source.tolerance, 300))
        if self.step.status == OPTIMAL:
            self._state = self.step.state
            self._last = self.step.call
        return super()._policy(since, until)

    def serve(self, traffic: Traffic, since: float, until: float, seed: int) -> None:
        super().serve(traffic, since, until, seed)
        source, site, views = self.plan.source, traffic.site, traffic.views.between(since, until)
        if isinstance(source, PageSource) and traffic.request_ids is not None:
            by_page = np.bincount(views.page, views.weight, len(site.row_start) - 1)
            offered = np.repeat(by_page, np.diff(site.row_start)) * site.presence * site.terms[SLOTS]
            request = pc.index_in(traffic.request_ids.cast(pa.large_string()), source.request_id).fill_null(-1)
            came = np.bincount(request.to_numpy() + 1, offered, len(source.request_id) + 1)[1:]
            self._came[since, until] = self._came.get((since, until), 0.0) + came * source.weight
        elif traffic.sample and len(views.page):
            came_views = traffic.sample.between(views.page[0], views.page[-1] + 1)
            self._views = self._views.counting(came_views).sampling(came_views, source.book)


class Greedy(Replay):
    """The best score goes first."""

    def _policy(self, since: float, until: float) -> Policy:
        return self._unpriced


class MostBehindFirst(Replay):
    """The rule of ordinary ad servers: the contract that is furthest behind its schedule goes first."""

    def _bids(self, since: float, until: float) -> Bids:
        due, due_then = (LEAD * self.plan.book.demand * self.plan.source.elapsed(at) for at in (since, until))
        return Bids(0.0, 0.0, 1 / np.maximum(due_then, 1e-9), due, (due_then - due) / (until - since), since)

    def _policy(self, since: float, until: float) -> Policy:
        return self._unpriced._replace(bids=self._bids(since, until))


class DualDescent(MostBehindFirst):
    """Online dual descent (Balseiro, Lu and Mirrokni, 2020), on exact counts at each view.

    A contract bids its score, less a price that rises with each impression and falls along its schedule.
    """

    def _bids(self, since: float, until: float) -> Bids:
        mean = self.plan.mean_score
        step = STEP * abs(mean) / np.sqrt(np.maximum(self.plan.book.demand, 1))
        return super()._bids(since, until)._replace(score_weight=1.0, base=-mean, step=step)


REPLAYS: dict[str, Callable[..., Replay]] = {
    "paced": Paced,
    "descent": DualDescent,
    "behind": MostBehindFirst,
    "exact": Replay,
    "roulette": partial(Replay, kind=ROULETTE),
    "greedy": Greedy,
}
