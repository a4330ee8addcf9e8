"""Algorithm 1 of the paper: projected gradient steps on every dual, with beta and delta kept between passes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mgd_spark.core.kernels.goals import edge_yields, with_goals_priced
from mgd_spark.core.kernels.solution import Solution, owners
from mgd_spark.core.model import Block, Contracts, Floats, Ints, Prices
from mgd_spark.core.optimisers.termination import Outcome, Progress


class PaperState(NamedTuple):
    """What a block keeps between passes."""

    x: Floats
    delta: Floats
    beta: Floats
    mu: Floats  # by column
    column: Ints  # by edge: its pair of page and exclusion group

    def solution(self, block: Block) -> Solution:
        edge = np.flatnonzero((self.x > 0) | (self.delta > 0))
        request = owners(block.edge_start)[edge]
        return Solution(request, edge, self.x[edge], self.delta[edge], self.mu[self.column[edge]], self.beta)


class PaperTotals(NamedTuple):
    delivered: Floats  # These three are as in DualEvaluation.
    impressions: Floats
    value: float
    slack: float  # what beta, delta and mu add to the Lagrangian
    violation: float

    def merge(self, other: "PaperTotals") -> "PaperTotals":
        sums = (mine + theirs for mine, theirs in zip(self[:-1], other[:-1], strict=True))  # type: ignore[operator]
        return PaperTotals._make([*sums, float(np.maximum(self.violation, other.violation))])


def _excesses(block: Block, state: PaperState, i: Ints) -> tuple[Floats, Floats, Floats]:
    """Return by how much x breaks the constraints of beta, delta and mu."""
    limit = np.ones(len(state.mu))
    if len(block.reserved):
        limit[state.column] = 1 - block.reserved
    return (
        np.bincount(i, state.x, len(block.supply)) - block.max_fill,
        state.x - block.cap[i],
        np.bincount(state.column, block.slots[i] * state.x, len(state.mu)).astype(float) - limit,
    )


def advance(block: Block, state: PaperState | None, prices: Prices, eta_beta: float, eta_delta: float) -> PaperState:
    """Step the block's own duals from the last x, then compute x at the new alpha.

    Each step is divided by the slope of its constraint, so that the etas have no units.
    """
    block, prices = with_goals_priced(block, prices)
    i, j = owners(block.edge_start), block.contract
    live = (block.supply[i] > 0) & np.isfinite(prices.offset[j])
    a = prices.slope[j]
    per_view = np.divide(block.slots[i], block.supply[i], out=np.zeros(len(i)), where=live)
    column: Ints
    if state is None:
        page = owners(block.page_start)[i]
        pairs, column = np.unique(
            page * len(prices.slope) + (prices.group[j] if len(prices.group) else j), return_inverse=True
        )
        beta, delta, mu = np.zeros(len(block.supply)), np.zeros(len(i)), np.zeros(len(pairs))
    else:
        column = state.column
        request_excess, edge_excess, column_excess = _excesses(block, state, i)
        shared = live & ((np.diff(block.page_start)[owners(block.page_start)[i]] > 1) | (len(prices.group) > 0))
        request_slope = np.bincount(i, a * live, len(state.beta))
        column_slope = np.bincount(column, a * block.slots[i] * per_view * shared, len(state.mu))
        beta = np.maximum(
            state.beta + eta_beta * request_excess / np.where(request_slope > 0, request_slope, np.inf), 0
        )
        delta = np.maximum(state.delta + eta_delta * edge_excess / a, 0)
        mu = np.maximum(state.mu + eta_delta * column_excess / np.where(column_slope > 0, column_slope, np.inf), 0)
    x = np.maximum(a * (block.gain + prices.offset[j] - beta[i] - delta - per_view * mu[column]), 0) * live
    return PaperState(x, delta, beta, mu, column)


def totals(block: Block, state: PaperState, prices: Prices) -> PaperTotals:
    block, prices = with_goals_priced(block, prices)
    i = owners(block.edge_start)
    s, on = block.supply[i], state.x > 0
    x, j = state.x[on], block.contract[on]
    value = float(s[on] * x @ (0.5 * x / prices.slope[j] - block.gain[on] - prices.offset[j]))
    slack, violation = 0.0, 0.0
    duals = block.supply * state.beta, s * state.delta, state.mu
    for dual, excess in zip(duals, _excesses(block, state, i), strict=True):
        slack += float(dual[dual > 0] @ excess[dual > 0])
        violation = np.max(np.where(dual > 0, np.abs(excess), excess), initial=violation)
    impressions = np.bincount(j, s[on] * x, len(prices.slope)).astype(float)
    delivered = np.bincount(j, s[on] * x * edge_yields(block)[on], len(prices.slope)).astype(float)
    return PaperTotals(delivered, impressions, value, slack, float(violation))


def ascend(
    c: Contracts, evaluate: Callable[[Prices], PaperTotals], progress: Progress, warm: Floats | None = None
) -> Outcome:
    """Run the algorithm. Its residual covers every constraint, since none is solved exactly."""
    alpha = c.priority + c.eligibility.best_gain
    if warm is not None:
        alpha = np.where(np.isnan(warm), alpha, warm)
    alpha = np.where(c.live, np.maximum(alpha, c.floor), 0.0)
    while True:
        now = evaluate(c.prices(alpha))
        gradient = c.excess(now.delivered)
        objective = now.value + float(c.live * c.need @ c.smoothness / 2 - alpha @ now.delivered)
        dual_value = objective + float(alpha @ (gradient + c.shortfall(alpha) / 2)) + now.slack
        objective += c.fairness_cost(now.delivered)
        residual = float(np.maximum(c.residual(alpha, now.delivered), now.violation))
        progress.record(residual, dual_value, True, alpha)
        if status := progress.termination_status(residual, dual_value):
            return Outcome(status, alpha, c.in_units(now.delivered), now.impressions, objective, dual_value, residual)
        steepest = np.where(c.live, c.need, 1.0) * (1 + c.yield_variance)
        alpha = alpha + c.smoothness * gradient / steepest
        # This is the proximal step of the term of fairness. Without fairness it is the paper's projection on 0.
        alpha = np.maximum(alpha, np.maximum(alpha / (1 + c.smoothness * c.stiffness / steepest), c.floor))
