"""Recheck a stored plan against its input: the optimality conditions, with none of the solver's code."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from mgd_spark.base.log import log
from mgd_spark.core.layout.cap_layers import Layers
from mgd_spark.core.model import ROUNDING, TINY_SHARE, Floats
from mgd_spark.solver.engines.interface import Engine
from mgd_spark.solver.engines.layered_engine import layered
from mgd_spark.solver.frequency_caps import CapForecast
from mgd_spark.solver.problem import Problem
from mgd_spark.storage.store.plan_store import PlanStore
from mgd_spark.storage.store.runs import Run
from mgd_spark.tables.book import CAPPED_SHARE, CONTRACTS, Book
from mgd_spark.tables.page_partitions import Part
from mgd_spark.tables.plan_schemas import LARGE, plan_schema
from mgd_spark.tables.validate import numbers
from mgd_spark.workflows.verification.conditions import Findings, apart, check, largest, slack
from mgd_spark.workflows.verification.map_pages import by_pages
from mgd_spark.workflows.verification.side_by_side import side_by_side

WEIGHTS = ["demand", "priority", "smoothness", "interest_weight", "fairness"]


def _weights(book: Book) -> Floats:
    return np.array([book.demand, book.priority, book.smoothness, book.interest_weight, book.fairness])


def _contracts(given: Book, duals: pa.Table, capped: bool) -> tuple[Book, pd.DataFrame, float]:
    """Return the book with its stored capped shares, its rows beside their duals, and how far the two differ."""
    ids = given.ids.to_pylist()
    place = pd.Index(duals["contract_id"].to_pylist()).drop_duplicates().get_indexer(ids)
    kept = Book(duals.take(place[place >= 0]))
    matched = given.take(np.flatnonzero(place >= 0))
    unlike = len(given) + len(duals) - 2 * len(kept) + apart(_weights(kept), _weights(matched))
    # Ad servers go by the stored flights, groups and caps. Formats 1 and 2 know nothing of caps.
    unlike += int((kept.flights != matched.flights).sum())
    unlike += not np.array_equal(kept.group, matched.group)
    unlike += int((kept.caps != matched.caps).sum()) * capped
    unlike += int(((kept.goal != matched.goal) | (kept.kind != matched.kind)).sum())
    unlike += int((kept.booked_share * ~kept.paused != matched.booked_share * ~matched.paused).sum())
    unlike += kept.schedules != matched.schedules
    given = given.with_capped_share(np.r_[numbers(CONTRACTS, duals, CAPPED_SHARE), np.nan][place])
    stored = duals.select(["alpha", "theta", "delivered"]).take(pa.array(place, mask=place < 0)).to_pandas()
    rows = pd.DataFrame({"contract_id": ids, **dict(zip(WEIGHTS, _weights(given), strict=True))})
    own = np.arange(len(given))
    first, last = given.flights
    group = given.group
    rows = rows.assign(j=own, first=first, last=last, group=group if len(group) else own, grouped=len(group) > 0)
    rows = rows.join(stored.fillna(0.0)).assign(
        goal=given.goal, share=given.share, schedule=given.week.schedule if given.week else 0
    )
    rows["mean_yield"] = np.r_[Book(duals).mean_yield, 1.0][place] if kept.has_goals else 1.0
    for name, default in (("open_share", 1.0), ("layer", 1.0), ("auction_forgone", 0.0)):
        rows[name] = np.r_[numbers(CONTRACTS, duals, name, default), default][place]
    return given, rows.assign(through=rows["open_share"] / rows["layer"]), unlike


def _open_shares(problem: Problem, engine: Engine, contracts: pd.DataFrame) -> float:
    """Return how far the stored open shares are from those that the input gives, or exceed their layers.

    Open shares are part of the problem and not of its solution, so the code that forecast them is run again.
    """
    stored = contracts["open_share"].to_numpy()
    layer = contracts["layer"].to_numpy()
    misfit = max(largest(stored / layer - 1), largest(layer - 1), largest(stored <= 0))
    if problem.user_views is None:
        log.warning("the input has no table user_views, so the open shares of capped contracts are taken as stored")
        return misfit
    forecast = CapForecast.of(problem, engine)
    misfit = max(misfit, apart(contracts["share"], engine.book.share))
    return max(misfit, apart(stored, forecast.open_shares(contracts["demand"].to_numpy()) if forecast else 1.0))


def _sponsored(contracts: pd.DataFrame, delivered: Floats) -> dict[str, float]:
    """Return how far the sponsorships' stored impressions are from those of their shares."""
    own = contracts["share"].to_numpy() > 0
    return {"sponsored impressions": apart(delivered[own], contracts["delivered"][own])} if own.any() else {}


def _shuffled(
    problem: Problem, store: PlanStore, run: Run, contracts: pd.DataFrame, task: Callable[[Part], Findings]
) -> tuple[Findings, dict[str, float]]:
    """Check a plan wherever its rows lie. Return the miss of its open shares too, if it has any."""
    alpha, theta, layer, through, mean_yield = (
        contracts[name].to_numpy(float) for name in ("alpha", "theta", "layer", "through", "mean_yield")
    )
    is_layered = run.record.layered
    with closing(problem.engine()) as whole:  # Packing the graph applies the input rules to it.
        shares = {"open shares": _open_shares(problem, whole, contracts)} if is_layered else {}
        engine = layered(whole, Layers.of(layer, through) if is_layered else None)
        prices = problem.book.with_mean_yield(mean_yield).prices(alpha, theta)
        tables = {"supply": problem.supply, "edges": problem.edges}
        for name in LARGE:
            rows = engine.rows(name, prices) if run.record.duals_only else store.large(name, run.plan_id)
            present = rows.columns if problem.on_spark else rows.column_names
            wanted = plan_schema(name, problem.features._replace(layered=is_layered)).names
            tables[name] = rows.select([column for column in wanted if column in present])
        size = engine.edges * (3 if problem.horizon else 1) + problem.periods
        return by_pages(tables, task, size, len(contracts)), shares


def audit(problem: Problem, store: PlanStore, run: Run) -> dict[str, float]:
    """Return the worst miss of each optimality condition.

    Misses that are all near zero prove the plan optimal. If a plan has only its duals, the solver's kernels compute the
    other tables, and the conditions are checked on those.
    """
    book, contracts, unlike = _contracts(
        problem.book, store.rows("contract_duals", run.plan_id), run.format_version >= 3
    )
    problem = replace(problem, book=book)
    task = partial(check, contracts=contracts, rules=problem.rules(), settings=problem.settings)
    found = side_by_side(problem, store, run, task)
    (worst, sums), shares = (found, {}) if found else _shuffled(problem, store, run, contracts, task)
    alpha, theta, through, demand, mean_yield = (
        contracts[name].to_numpy(float) for name in ("alpha", "theta", "through", "demand", "mean_yield")
    )
    live = theta > 0
    delivered = sums["delivered"] * through
    forgone = sums["forgone"]
    even: Floats = np.divide(demand / through, sums["units"], out=np.zeros(len(demand)), where=sums["units"] > 0)
    per_demand = 1 / np.maximum(demand[live], np.finfo(float).tiny)
    excess = (delivered - demand)[live]
    is_rounding = np.abs(excess) <= ROUNDING * (sums["units"] * through)[live]
    excess[is_rounding & (theta[live] < TINY_SHARE)] = 0.0
    # With fairness, a negative alpha stands for a shortfall, which the objective counts.
    fairness = contracts["fairness"].to_numpy(float)[live]
    is_fair = fairness > 0
    stood_for = np.divide(np.maximum(-alpha[live], 0), fairness, out=np.zeros(len(fairness)), where=is_fair)
    need = (demand / through / mean_yield)[live]
    objective = sums["objective"] + float(fairness * need @ (excess * per_demand) ** 2 / 2)
    worst["signs"] = largest([worst["signs"], largest(-alpha[live][~is_fair])])
    return {
        "stray rows": float(sums["stray"]),
        **worst,
        "objective": abs(run.objective - objective) / max(1.0, abs(objective)),
        "demand": slack(excess * per_demand + stood_for, np.where(is_fair, 1.0, alpha[live])),
        "delivered": largest(np.abs(delivered - contracts["delivered"])[live] * per_demand),
        **_sponsored(contracts, delivered),
        "requests as given": float(sums["changed"]),
        "contracts as given": unlike
        + apart(theta, even)
        + apart(mean_yield[live] * sums["eligible"][live], sums["units"][live]),
        **shares,
        **(
            {"auction": largest(np.abs(forgone - contracts["auction_forgone"]) / (forgone.sum() or 1))}
            if run.record.auction
            else {}
        ),
    }
