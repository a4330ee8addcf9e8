"""Explain a stored plan: why contracts are short, what each displaces, and what would fill one."""

import math
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from mgd_spark.base.errors import InputError, StoppedShortError
from mgd_spark.core.kernels.sampling import Pairs
from mgd_spark.core.kernels.sweep import DualEvaluation, PassRequest, sweep
from mgd_spark.core.model import Contracts, Floats
from mgd_spark.core.optimisers.displacement import displacement
from mgd_spark.core.optimisers.hessian import Hessian
from mgd_spark.core.optimisers.termination import OPTIMAL, Progress
from mgd_spark.core.process_tuning import one_blas_thread
from mgd_spark.solver.engines.contention import contention
from mgd_spark.solver.engines.interface import Engine
from mgd_spark.solver.engines.layered_engine import layered
from mgd_spark.solver.optimise import contracts_of, maximise
from mgd_spark.solver.problem import Problem
from mgd_spark.storage.store.runs import Run
from mgd_spark.tables.id_lookup import lookup
from mgd_spark.tables.layered_rows import stored_layers
from mgd_spark.tables.plan_schemas import REAL, TEXT

RIVALS = 3  # At most this many rivals of a contract are listed.
# To find what fills a contract, its priority is set to these multiples of the highest bid in turn. One that is outbid
# along a chain of pages, or at a poor yield, may need more than the first.
HIGH_PRIORITIES = (2, 50, 1000)
BY_CONTRACT = pa.list_(pa.struct({"contract_id": TEXT, "impressions": REAL}))
EXPLANATION = pa.schema(
    {"contract_id": TEXT, "demand": REAL, "planned": REAL, "cause": TEXT, "could_get": REAL}
    | {"rivals": BY_CONTRACT, "displaces": REAL, "reason": TEXT}
)
OF_ONE = pa.schema([*EXPLANATION, ("priority_to_fill", REAL), ("losers", BY_CONTRACT)])


def _causes(contract: dict[str, Any], alone: float, rivals: list[dict[str, Any]], margin: float) -> dict[str, str]:
    """Return a sentence on each cause of a shortfall, the main one first. `contract` is a row of contract_duals."""
    demand = contract["demand"]
    eligible = contract["eligible_supply"] * (contract["mean_yield"] if contract.get("goal") else 1)
    if not eligible:
        return (
            {"rates": "All its rates are 0."} if contract["eligible_supply"] else {"supply": "No traffic is eligible."}
        )
    causes = {}
    if eligible < margin * demand:
        causes["supply"] = f"Only {eligible:,.0f} {contract.get('goal') or 'impressions'} are eligible."
    if filling := contract.get("filling_caps"):
        part = f"Its frequency cap leaves it {contract['open_share']:.0%} of its views."
        causes["frequency"] = f"{part} It would take {filling} to fill it."
    elif alone < margin * min(demand, eligible):
        causes["caps"] = f"Caps and the limit of once a page allow {alone:,.0f} of {eligible:,.0f} eligible."
    if causes and min(demand, alone) - contract["delivered"] <= (1 - margin) * demand:
        return causes
    if rivals:
        named = ", ".join(f"“{rival['contract_id']}” ({rival['impressions']:,.0f})" for rival in rivals)
        return causes | {"outbid": f"Outbid. Most impressions of its sold-out requests go to {named}."}
    if contract.get("auction_forgone") is not None:
        return causes | {
            "auction": "Traffic is left, but its priority is too low beside the auction's prices to take it."
        }
    beside = "its smoothness, or any negative scores,"
    return causes | {"weights": f"Traffic is left, but its priority is too low beside {beside} to take it."}


class _Explainer:
    """A stored plan on the blocks of its input. Arrays are in the order of the input's contracts."""

    def __init__(self, whole: Engine, duals: pa.Table, run: Run) -> None:
        layers = stored_layers(duals)
        self._engine = layered(whole, layers)
        self._through = layers.through if layers else np.ones(len(duals))
        self._duals = duals
        self._run = run
        self._ids = duals["contract_id"].to_pylist()
        self._c = contracts_of(self._engine)
        self._alpha = duals["alpha"].to_numpy()
        self._prices = self._c.prices(self._alpha)
        self._sums = self._pass(np.zeros(len(duals)))
        if isinstance(self._sums.links, Pairs) and len(self._sums.links.weight):
            self._sums = self._pass(self._sums.coupling)  # A sample of the curvature is sized by an earlier pass.
        planned = self._c.in_units(self._sums.delivered) * self._through
        is_apart = np.abs(planned - duals["delivered"].to_numpy()) > run.allowance * duals["demand"].to_numpy()
        if (is_apart & self._c.live).any() or not np.allclose(self._c.theta, duals["theta"].to_numpy(), 1e-6, 0):
            raise InputError(f"run {run.run_id!r} is not the plan of its input as that is now")

    def _pass(self, coupling: Floats) -> DualEvaluation:
        return self._engine.reduce(partial(sweep, query=PassRequest(self._prices, coupling), edges=self._engine.edges))

    def _largest(self, contracts: Any, impressions: Floats, most: int | None = None) -> list[dict[str, Any]]:
        order = np.argsort(-impressions, kind="stable")[:most]
        return [{"contract_id": self._ids[contracts[k]], "impressions": impressions[k]} for k in order]

    def rows(self) -> list[dict[str, Any]]:
        """Return the rows of EXPLANATION."""
        demand, planned = (self._duals[name].to_numpy() for name in ("demand", "delivered"))
        is_short = planned < self._run.margin * demand
        with one_blas_thread():
            displaces = displacement(self._c, Hessian.of(self._sums), is_short)
        rows = [
            {"contract_id": name, "demand": asked, "planned": got, "could_get": got, "rivals": [], "displaces": lost}
            for name, asked, got, lost in zip(self._ids, demand, planned, displaces, strict=True)
        ]
        if not is_short.any():
            return rows
        found = self._engine.reduce(partial(contention, prices=self._prices, short=is_short))
        for j, contract in zip(np.flatnonzero(is_short), self._duals.filter(is_short).to_pylist(), strict=True):
            cells = slice(*found.taken.indptr[j : j + 2])
            rival, taken = found.taken.indices[cells], found.taken.data[cells]
            is_other = (rival != j) & (taken > 0)
            rivals = self._largest(rival[is_other], (taken * self._through[rival])[is_other], RIVALS)
            alone = found.alone[j] * self._through[j]
            causes = _causes(contract, alone, rivals, self._run.margin)
            rows[j] |= {"cause": next(iter(causes)), "reason": " ".join(causes.values()), "rivals": rivals}
            rows[j]["could_get"] = max(min(demand[j], alone), planned[j])
        return rows

    def filling(self, j: int, could_get: float) -> dict[str, Any]:
        """Return the least priority that fills a contract, and who would lose by it. One solve finds both.

        Only priority less alpha matters, so at any priority that fills the contract, alpha is what it has to spare.
        """
        c = self._c
        demand, planned = (self._duals[name][j].as_py() for name in ("demand", "delivered"))
        if not c.live[j] or could_get < self._run.margin * demand:
            return {"losers": []}
        if planned >= self._run.margin * demand:
            return {"priority_to_fill": c.priority[j] - self._alpha[j], "losers": []}
        is_own = np.arange(len(c.demand)) == j
        highest_bid = float((c.top_reward - c.floor).max() + np.abs(c.priority[j]) + np.abs(c.mean_gain[j]))
        for factor in HIGH_PRIORITIES:
            raised: Contracts = replace(c, priority=np.where(is_own, factor * highest_bid, c.priority))
            progress = Progress(self._run.tolerance, self._run.chosen.max_passes, math.inf)
            outcome = maximise(self._engine, raised, progress, self._alpha + raised.priority - c.priority)
            if outcome.status != OPTIMAL:
                raise StoppedShortError(f"the solve that fills {self._ids[j]!r} stopped short, with {outcome.status}")
            if outcome.delivered[j] >= self._run.margin * c.demand[j]:
                lost = (self._sums.impressions - outcome.impressions) * self._through
                losers = np.flatnonzero(~is_own & (outcome.alpha <= 0) & (lost > self._run.allowance * c.need))
                priority = raised.priority[j] - outcome.alpha[j]
                return {"priority_to_fill": priority, "losers": self._largest(losers, lost[losers])}
        return {"losers": []}


def explain(problem: Problem, duals: pa.Table, run: Run, contract_id: str | None = None) -> pa.Table:
    """Return a row for each contract, the most short first, or a longer one for a contract that is named."""
    if run.status != OPTIMAL:
        raise InputError(f"run {run.run_id!r} stopped short, with {run.status}, so it has no optimum to explain")
    place = lookup(problem.book.ids, duals["contract_id"])
    if len(place) != len(duals) or (place < 0).any():
        raise InputError(f"run {run.run_id!r} has other contracts than its input has now")
    ids = problem.book.ids.to_pylist()
    if contract_id is not None and contract_id not in ids:
        raise InputError(f"run {run.run_id!r} has no contract {contract_id!r:.80}")
    with closing(problem.engine()) as engine:
        explainer = _Explainer(engine, duals.take(place), run)
        rows = explainer.rows()
        if contract_id is not None:
            row = rows[j := ids.index(contract_id)]
            return pa.Table.from_pylist([row | explainer.filling(j, row["could_get"])], OF_ONE)
    rows.sort(key=lambda row: round(min(row["planned"] / row["demand"], 1), 5) if row["demand"] else 1)
    return pa.Table.from_pylist(rows, EXPLANATION)
