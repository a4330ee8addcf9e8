"""Replay the same scored views under each policy, and measure what is delivered."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from mgd_spark.analysis.simulation.plans import ReplayedPlan
from mgd_spark.analysis.simulation.policies import REPLAYS, spans
from mgd_spark.analysis.simulation.simulate import Scenario, measure, spreads, traffic_factors
from mgd_spark.analysis.simulation.sites import Traffic
from mgd_spark.base.errors import InputError
from mgd_spark.base.log import log
from mgd_spark.base.settings import Settings
from mgd_spark.solver.problem import Problem, clock_of
from mgd_spark.storage.inputs.opening import Inputs
from mgd_spark.storage.inputs.source import Located
from mgd_spark.tables.book import CONTRACTS, with_group
from mgd_spark.tables.input_schemas import EDGES, SUPPLY
from mgd_spark.tables.scored_views import MAX_SCORED_ROWS, SCORED_VIEWS, ViewSample, checked_views
from mgd_spark.tables.targeting.screens import Screens
from mgd_spark.tables.timestamp_parsing import DAY
from mgd_spark.workflows.prepared_targeting import open_views


class ScoredMarket(NamedTuple):
    plan: ReplayedPlan
    screens: Screens


def open_market(inputs: Inputs, sources: dict[str, Located], settings: Settings) -> ScoredMarket:
    """Read and solve what `prepare --view --period` wrote."""
    tables = SUPPLY, with_group(CONTRACTS, settings.exclusive_by), EDGES
    supply, contracts, edges = (inputs.whole(table, sources[table.name], MAX_SCORED_ROWS) for table in tables)
    problem = Problem.pose(supply, contracts, edges, None, settings)
    if problem.book.has_caps:
        log.warning("simulated scored views have no users, so frequency caps play no part")
        problem = replace(problem, book=problem.book.without_caps())
    if not problem.horizon:
        raise InputError("scored views are replayed on a forecast with periods, which `mgd prepare --period` makes")
    views = open_views(inputs, sources["supply"], problem)
    return ScoredMarket(ReplayedPlan.of(problem, views), views.screens)


def _traffic(market: ScoredMarket, rows: pa.Table, scenario: Scenario, rng: np.random.Generator) -> Traffic:
    """Return the views that come within the forecast."""
    source = market.plan.source
    first, last = source.horizon
    views = ViewSample.from_rows(market.screens.applied(rows, rng), source.book, clock_of(source.settings))
    views = views.only((first <= views.time) & (views.time < last))
    if not len(views):
        raise InputError("table scored_views, column time: no view lies within the forecast")
    day = ((views.time - first) // DAY).astype(int)
    factor = traffic_factors(scenario, rng, day.max() + 1)[day]
    views = replace(views, weight=views.weight * np.maximum(factor, 1)).only(rng.random(len(day)) < factor).by_time()
    return Traffic.of_sample(views)


def compare_on_views(
    market: ScoredMarket, given: pa.Table, policies: Sequence[str], scenario: Scenario, seeds: Sequence[int]
) -> dict[str, Any]:
    """Return, by policy and measure, the mean, the least and the most over the seeds."""
    rows = checked_views(SCORED_VIEWS, given)
    runs: dict[str, list[dict[str, float]]] = {name: [] for name in policies}
    for seed in seeds:
        rng = np.random.default_rng(seed)
        traffic = _traffic(market, rows, scenario, rng)
        draws = int(rng.integers(2**62))
        for name, measured in runs.items():
            replay = REPLAYS[name](market.plan, scenario.recall, scenario.stop_when_full)
            for number, (since, until) in enumerate(spans(market.plan.source.horizon, scenario.pace_hours)):
                replay.serve(traffic, since, until, draws + number)
            measured.append(measure(market.plan.book, replay.tally))
    return spreads(runs)
