"""Turn a forecast into seeded views, replay them under each policy, and measure what is delivered."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import tzinfo
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from mgd_spark.analysis.simulation.market import Market
from mgd_spark.analysis.simulation.policies import REPLAYS, spans
from mgd_spark.analysis.simulation.replay import Tally
from mgd_spark.analysis.simulation.server import ReplayServer
from mgd_spark.analysis.simulation.simulated_users import draw_users
from mgd_spark.analysis.simulation.sites import Traffic, Views
from mgd_spark.core.layout.cap_windows import FIRST_MONDAY, WindowEnds
from mgd_spark.core.model import Floats, Ints
from mgd_spark.serving.page import SLOTS
from mgd_spark.solver.user_sample import supply_days
from mgd_spark.tables.book import Book
from mgd_spark.tables.fulfilment import fulfilment
from mgd_spark.tables.time_columns import Horizon
from mgd_spark.tables.timestamp_parsing import DAY, SECOND, Clock

PACERS = ("paced", "behind")
TICKS = 500  # A horizon without periods is cut into this many, over which users come as they did in the log.
MEASURES = {
    "fulfilment": "fulfilment",
    "worst_tenth": "worst tenth",
    "worst": "worst contract",
    "over_delivery": "over-delivery",
    "clicks": "expected clicks",
    "duplicate_slots": "duplicate slots",
    "empty_slots": "empty slots",
    "top_slot_concentration": "top-slot HHI",
}
FORMS = dict.fromkeys(MEASURES, ".2%") | {"clicks": ",.1f", "top_slot_concentration": ".4f"}


@dataclass(frozen=True)
class Scenario:
    forecast_error: float = 0.0  # the standard deviation of each page's views, relative to its forecast
    traffic: float = 1.0  # all true traffic over all forecast traffic
    replans: int = 0
    stop_when_full: bool = True
    recall: int | None = None
    max_views: int = 1_000_000
    pace_hours: float = 1.0


class DrawnTraffic(NamedTuple):
    traffic: Traffic
    horizon: Horizon
    zone: tzinfo
    seed: int  # That of the policies' own draws.


def traffic_factors(scenario: Scenario, rng: np.random.Generator, shape: Any) -> Floats:
    sigma = np.sqrt(np.log1p(scenario.forecast_error**2))
    return scenario.traffic * rng.lognormal(-(sigma**2) / 2, sigma, shape)


def _views(true: Floats, rng: np.random.Generator) -> Ints:
    return rng.permutation(np.repeat(np.arange(len(true)), np.floor(true + rng.random(len(true))).astype(np.int64)))


def draw_traffic(market: Market, scenario: Scenario, seed: Sequence[int]) -> DrawnTraffic:
    rng = np.random.default_rng(seed)
    problem = market.problem
    ticks, weight = _draw_views(market, scenario, rng)
    if market.timed:
        marks, zone = market.calendar.marks, problem.zone
        request_ids = market.calendar.request_id.take(market.calendar.request[market.order])
    else:
        days = supply_days(problem.user_views) if market.has_users else 1
        marks, zone, request_ids = FIRST_MONDAY * SECOND + np.linspace(0, days * DAY, TICKS + 1), Clock().zone, None
    times = [np.linspace(*ends, len(own), endpoint=False) for own, ends in zip(ticks, pairwise(marks), strict=True)]
    page = np.concatenate(ticks)
    views = Views(page, np.concatenate(times), np.full(len(page), weight))
    if market.has_users:
        windows = [WindowEnds.around(start / SECOND, zone) for start in marks[:-1]]
        views = views._replace(
            user=np.concatenate([*draw_users(problem.user_views, market.page_hashes(), ticks, windows, rng)])
        )
    traffic = Traffic(market.site, views, request_ids=request_ids, has_steady_pages=True)
    return DrawnTraffic(traffic, Horizon(marks[0], marks[-1]), zone, int(rng.integers(2**62)))


def _draw_views(market: Market, scenario: Scenario, rng: np.random.Generator) -> tuple[list[Ints], float]:
    """Draw each tick's pages, and say how many views each stands for. A page's error is drawn anew for each day."""
    if not market.timed:
        true = market.views * traffic_factors(scenario, rng, len(market.views))
        weight = max(1.0, true.sum() / scenario.max_views)
        return np.array_split(_views(true / weight, rng), TICKS), weight
    calendar = market.calendar
    site = market.site
    ticks: list[Ints] = []
    busiest = np.flatnonzero(site.presence == 1)  # A page's views are those of its most viewed request.
    page, first = np.unique(np.searchsorted(site.row_start, busiest, "right") - 1, return_index=True)
    rows = market.order[busiest[first]]
    slots = site.terms[SLOTS, busiest[first]]
    weight = max(1.0, scenario.traffic * market.views.sum() / scenario.max_views)
    day = ((calendar.marks - calendar.marks[0]) // DAY).astype(int)
    for tick, (begin, end) in enumerate(pairwise(calendar.marks)):
        if tick == 0 or day[tick] != day[tick - 1]:
            noise = traffic_factors(scenario, rng, len(calendar.request_id))[calendar.request[rows]]
        ticks.append(page[_views(calendar.during(calendar.forecast, begin, end, rows) / slots * noise / weight, rng)])
    return ticks, weight


def serve(market: Market, name: str, scenario: Scenario, drawn: DrawnTraffic) -> Tally:
    """Return what a policy delivers over the horizon."""
    if name in PACERS:
        replay = REPLAYS[name](market.replayed_plan, stop_when_full=scenario.stop_when_full)
        for number, (since, until) in enumerate(spans(drawn.horizon, scenario.pace_hours)):
            replay.serve(drawn.traffic, since, until, drawn.seed + number)
        return replay.tally
    server = ReplayServer(market.book, drawn.zone, scenario.stop_when_full)
    rng = np.random.default_rng(drawn.seed)
    plans = scenario.replans + 1
    for number, (since, until) in enumerate(pairwise(np.linspace(*drawn.horizon, plans + 1))):
        left = np.maximum(market.demand - server.tally.delivered, 0)
        server.serve(drawn.traffic.between(since, until), market.plan(name, left, number / plans, scenario.recall), rng)
    return server.tally


def measure(book: Book, tally: Tally) -> dict[str, float]:
    """Return MEASURES. Contracts that have no demand count in those of clicks and slots alone."""
    has_demand = book.demand > 0
    demand, delivered = (book.in_impressions(units)[has_demand] for units in (book.demand, tally.delivered))
    filled = np.sort(np.minimum(delivered / demand, 1)) if demand.any() else np.ones(1)
    offered, empty, duplicate = tally.slots
    figures = {
        "fulfilment": fulfilment(delivered, demand),
        "worst_tenth": filled[: -(-len(filled) // 10)].mean(),
        "worst": filled[0],
        "over_delivery": np.maximum(delivered - demand, 0).sum() / (demand.sum() or 1),
        "clicks": tally.clicks.sum(),
        "duplicate_slots": duplicate / (offered or 1),
        "empty_slots": empty / (offered or 1),
        "top_slot_concentration": np.square(tally.top / (tally.top.sum() or 1)).sum(),
    }
    return {name: float(value) for name, value in figures.items()}


def spreads(runs: dict[str, list[dict[str, float]]]) -> dict[str, Any]:
    """Return, by policy and measure, the mean, the least and the most over some runs."""

    def spread(values: list[float]) -> dict[str, float]:
        return {"mean": float(np.mean(values)), "min": min(values), "max": max(values)}

    return {name: {key: spread([run[key] for run in measured]) for key in MEASURES} for name, measured in runs.items()}


def compare(market: Market, policies: Sequence[str], scenario: Scenario, seeds: Sequence[int]) -> dict[str, Any]:
    """Return, by policy and measure, the mean, the least and the most over the seeds."""
    runs: dict[str, list[dict[str, float]]] = {name: [] for name in policies}
    for seed in seeds:
        traffic = draw_traffic(market, scenario, [seed])
        for name, measured in runs.items():
            measured.append(measure(market.book, serve(market, name, scenario, traffic)))
    return spreads(runs)
