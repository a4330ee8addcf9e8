"""A forecast laid out for replay, and the plans that each policy makes on what is left of it."""

from contextlib import closing
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mgd_spark.analysis.simulation import replay
from mgd_spark.analysis.simulation.plans import ReplayedPlan, checked_status
from mgd_spark.analysis.simulation.policies import without_prices
from mgd_spark.analysis.simulation.replay_timeline import written_out
from mgd_spark.analysis.simulation.sites import Site
from mgd_spark.base.log import log
from mgd_spark.base.settings import Settings
from mgd_spark.core.model import NO_NUMBERS, Floats, Ints
from mgd_spark.serving.page import MAX_FILL, PRICE, SUPPLIES
from mgd_spark.serving.page_grids import PageGrids
from mgd_spark.serving.page_solver import price_list
from mgd_spark.solver.optimise import optimise
from mgd_spark.solver.problem import Problem
from mgd_spark.tables.delivery_state import DeliveryState
from mgd_spark.tables.goals import row_yields
from mgd_spark.tables.id_lookup import lookup, page_hashes
from mgd_spark.tables.input_schemas import BANDS, EDGES, SUPPLY
from mgd_spark.tables.validate import checked, numbers

KINDS = {
    "exact": replay.EXACT,
    "roulette": replay.ROULETTE,
    "auaf": replay.SLOT_BY_SLOT,
    "hwm": replay.HIGH_WATER_MARK,
    "greedy": replay.BIDDING,
}


def _without(rows: pa.Table, names: tuple[str, ...]) -> pa.Table:
    return rows.select([name for name in rows.column_names if name not in names])


def _scaled(supply: pa.Table, part: float) -> pa.Table:
    scaled = {name: part * numbers(SUPPLY, supply, name, np.inf) for name in ("supply", "pv_cap")}
    return pa.table({name: supply[name] for name in supply.column_names} | scaled)


class Market:
    """A checked problem, laid out for replay. Each view of the forecast has its request's mean price."""

    def __init__(
        self, supply: Any, contracts: Any, edges: Any, settings: Settings | None = None, user_views: Any = None
    ) -> None:
        problem = Problem.pose(supply, contracts, edges, None, settings or Settings()).with_users(user_views)
        problem = replace(problem, supply=_without(problem.supply, BANDS))
        self.timed = bool(problem.horizon)
        self.has_users = problem.book.has_caps and bool(problem.user_views)
        if problem.book.has_caps and not self.has_users:
            log.warning("there is no table user_views, so views have no users, and frequency caps play no part")
            problem = replace(problem, book=problem.book.without_caps())
        self.problem = problem
        with closing(problem.engine()) as engine:  # Packing the graph applies the input rules to it.
            self._eligible = engine.eligibility
        # The replay's own edges keep to the flights.
        self.book = problem.book.without_flights().with_mean_yield(self._eligible.mean_yield)
        self.demand: Floats = self.book.demand
        supply, edges = problem.supply, problem.edges
        if self.timed:
            supply, edges, self.calendar = written_out(replace(problem, book=problem.book.without_schedules()))
        self.supply = checked(SUPPLY, supply)
        edges = checked(EDGES.without(()), edges)
        pages = self.pages = PageGrids(self.supply, edges, self.book.ids)
        # These are in the order of the grids' rows.
        self.order = pc.index_in(pages.request_id, self.supply["request_id"].combine_chunks()).to_numpy()
        views = pages.requests.terms[SUPPLIES] / pages.requests.slots
        self.views: Floats = np.maximum.reduceat(views, pages.row_start[:-1])
        presence = views / np.repeat(np.where(self.views > 0, self.views, 1), np.diff(pages.row_start))
        self.site = self._site(edges, presence)

    def _site(self, edges: pa.Table, presence: Floats) -> Site:
        pages, book = self.pages, self.book
        terms = pages.requests.terms.copy()
        terms[PRICE] = numbers(SUPPLY, self.supply, "auction_price")[self.order]
        interest, ctr, cvr = (numbers(EDGES, edges, name) for name in ("interest", "ctr", "cvr"))
        yields = pages.cells(row_yields(book.goal[pages.edge_contract], edges), 0.0) if book.has_goals else NO_NUMBERS
        return Site(
            pages.row_start,
            pages.column_start,
            pages.cell_start,
            pages.contract,
            terms,
            presence,
            interest=pages.cells(interest, np.nan),
            clicks=pages.cells(np.where(np.isnan(ctr), interest, ctr), 0.0),
            score=pages.cells(np.nan_to_num(ctr * cvr), 0.0),
            yields=yields,
            outcomes=yields,
        )

    @cached_property
    def replayed_plan(self) -> ReplayedPlan:
        """The plan of the policies that react over time."""
        return ReplayedPlan.of(self.problem)._replace(book=self.book)

    def page_hashes(self) -> Ints:
        """Return the hash of the id that each page has in the input."""
        first = self.order[self.pages.row_start[:-1]]
        supply = self.supply
        if self.timed:
            supply = checked(SUPPLY, self.problem.supply)
            first = lookup(pa.chunked_array([self.calendar.request_id]), supply["request_id"])[
                self.calendar.request[first]
            ]
        return page_hashes(supply)[first]

    def plan(self, name: str, demand: Floats, done: float, recall: int | None) -> replay.Policy:
        """Plan this demand on what is left of the forecast when the part `done` of its time has passed."""
        policy = without_prices(self.book)._replace(kind=KINDS[name], recall=recall or 0)
        if name == "greedy":
            return policy
        problem = self._rest(demand, done)
        if name == "hwm":
            turns, rates = self._high_water_marks(problem, done)
            return policy._replace(turns=turns, rates=rates)
        if name != "exact":  # The others' models know nothing of pages, groups or users.
            settings = replace(problem.settings, page_exclusivity=False, exclusive_by=None)
            problem = replace(problem, book=problem.book.without_caps().without_groups(), settings=settings)
        if name == "auaf":
            problem = replace(problem, supply=_without(problem.supply, ("pv_cap", "slots")))
        with closing(problem.engine()) as engine:
            solved = checked_status(optimise(problem, engine, 0.0))
        book = problem.book.without_flights().with_mean_yield(solved.contracts.mean_yield)
        listed = price_list(book, solved.outcome.alpha, solved.contracts.theta)
        return policy._replace(listed=listed, auction_weight=float(problem.settings.auction_weight))

    def _rest(self, demand: Floats, done: float) -> Problem:
        book = self.problem.book.with_demand(demand)
        problem = replace(self.problem, book=book, state=DeliveryState.of_counts(book, self.demand - demand))
        if not (horizon := problem.horizon):
            return replace(problem, supply=_scaled(checked(SUPPLY, problem.supply), 1 - done))
        return replace(problem, horizon=horizon._replace(first=horizon.first + done * (horizon.last - horizon.first)))

    def _high_water_marks(self, rest: Problem, done: float) -> tuple[Ints, Floats]:
        """Return each contract's turn and rate (Chen et al., "Ad Serving Using a Compact Allocation Plan", 2012)."""
        i = self.pages.edge_request
        j = self.pages.edge_contract
        supply = self.pages.requests.terms[SUPPLIES]
        # A demand is put in impressions of the whole flight, as if the contract had no schedule.
        eligible, units = np.bincount(j, supply[i], len(self.demand)), self._eligible.units
        demand = np.divide(rest.book.demand * eligible, units, out=np.zeros(len(units)), where=units > 0)
        if rest.horizon:
            supply = self.calendar.during(self.calendar.forecast, rest.horizon.first, np.inf)[self.order]
        else:
            supply = (1 - done) * supply
        left = self.pages.requests.terms[MAX_FILL].copy()
        requests = np.split(i[np.argsort(j, kind="stable")], np.cumsum(np.bincount(j, minlength=len(demand)))[:-1])
        turns, rates = np.zeros(len(demand), np.int64), np.zeros(len(demand))
        while_open = np.divide(self._eligible.supply, eligible, out=np.ones(len(units)), where=eligible > 0)
        for turn, contract in enumerate(
            np.argsort(np.bincount(j, supply[i], len(demand)) * while_open.round(9), kind="stable")
        ):
            own = requests[contract][np.argsort(left[requests[contract]])]
            # Impressions are concave and piecewise linear in the rate, so the rate is the largest of its pieces'.
            beyond = np.cumsum(supply[own][::-1])[::-1]
            below = np.cumsum(supply[own] * left[own]) - supply[own] * left[own]
            rate = min(np.max((demand[contract] - below)[beyond > 0] / beyond[beyond > 0], initial=0.0), 1.0)
            left[own] -= np.minimum(left[own], rate)
            turns[contract], rates[contract] = turn, rate
        return turns, rates
