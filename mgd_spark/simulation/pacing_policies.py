"""The two policies that react to what has been delivered: ours, and the rule of ordinary ad servers."""

import numpy as np
import pyarrow as pa

from mgd_spark.core.model import Floats
from mgd_spark.core.termination import OPTIMAL, Progress
from mgd_spark.planning.delivery_ratio import LastCall, learn
from mgd_spark.planning.delivery_schedule import DeliverySchedule
from mgd_spark.planning.forecast_correction import correct
from mgd_spark.planning.pacing import TOLERANCE, repace
from mgd_spark.planning.solver import optimise
from mgd_spark.serving.page_solver import FIRST, LAST, OFFSET, SLOPE, price_list
from mgd_spark.simulation import replay
from mgd_spark.simulation.policies import Market
from mgd_spark.store.pacing_table import with_pacing
from mgd_spark.tables.cumulative_traffic import CumulativeTraffic
from mgd_spark.tables.input_schemas import SUPPLY
from mgd_spark.tables.time_columns import timestamps
from mgd_spark.tables.validate import checked, paused_contracts

LEAD = 1.05  # Ad servers aim a little ahead of the schedule.


class Paced:
    """Runs the code of `mgd pace`, with no store."""

    def __init__(self, market: Market) -> None:
        problem, self._market = market.problem, market
        assert problem.horizon
        engine = problem.engine()
        solved = optimise(problem, engine, 0.0)
        engine.close()
        supply, curves = checked(SUPPLY, problem.supply), solved.caps.curves if solved.caps else None
        self._schedule = DeliverySchedule(
            solved.duals, supply, problem.edges, problem.settings, problem.horizon, curves
        )
        self._last = LastCall.of_plan(self._schedule)

    def policy(self, tick: int, until: int, delivered: Floats, came: list[Floats]) -> replay.Policy:
        """`came` has each earlier tick's impressions, by request."""
        schedule, marks = self._schedule, self._market.calendar.marks
        requests = len(schedule.request_id)
        when, request = np.arange(tick).repeat(requests), np.tile(np.arange(requests), tick)
        rows = pa.table(
            {"supply": np.ravel(came), "starts_at": timestamps(marks[when]), "ends_at": timestamps(marks[when + 1])}
        )
        flow, at = CumulativeTraffic(rows, request, requests), marks[tick]
        learnt = learn(schedule, self._last, delivered, flow, at, np.ones(len(delivered)))
        correction = correct(schedule.forecast, flow, schedule.page, at)
        found = repace(
            schedule, delivered, paused_contracts(schedule.duals), correction, learnt, at, Progress(TOLERANCE, 300)
        )
        if found.status == OPTIMAL:
            self._last = LastCall(at, found.alpha, found.theta, found.layer, *learnt[:3])
        paced = {"contract_id": schedule.duals["contract_id"], "alpha": self._last.alpha, "theta": self._last.theta}
        listed = price_list(with_pacing(schedule.duals, pa.table(paced)))
        listed[:-1, FIRST], listed[:-1, LAST] = -np.inf, np.inf  # The replay's edges already keep to the flights.
        return self._market.policy(replay.EXACT, listed)


class MostBehindFirst:
    """The contract that is furthest behind its schedule goes first, at the rate that would catch it up."""

    def __init__(self, market: Market) -> None:
        self._market, self._whole = market, self._eligible(market, 0, len(market.calendar.marks) - 1)

    @staticmethod
    def _eligible(market: Market, first: int, last: int) -> Floats:
        calendar, pages = market.calendar, market.pages
        supply = calendar.during(calendar.forecast, calendar.marks[first], calendar.marks[last])[market.order]
        return np.bincount(pages.edge_contract, supply[pages.edge_request], len(market.demand)).astype(float)

    def policy(self, tick: int, until: int, delivered: Floats, came: list[Floats]) -> replay.Policy:
        market, tiny = self._market, np.finfo(float).tiny
        due = market.demand * np.minimum(LEAD * self._eligible(market, 0, until) / (self._whole + tiny), 1)
        lag, listed = np.maximum(due - delivered, 0), market.unpriced()
        listed[:, OFFSET], listed[:, SLOPE] = (
            -lag / (due + tiny),
            np.minimum(lag / (self._eligible(market, tick, until) + 1e-9), 1),
        )
        return market.policy(replay.BEHIND, listed)
