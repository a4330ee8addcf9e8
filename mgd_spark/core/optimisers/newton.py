"""Maximise the dual in alpha by projected Newton steps. The edges are known only through `Edges`.

trust_region.py has the one rule that accepts a step, and `is_stalling` here is the one rule that changes the method.
"""

from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Protocol

import numpy as np
from scipy.special import ndtr

from mgd_spark.core.kernels.sweep import DualEvaluation, PassRequest
from mgd_spark.core.layout.markets import DROPPED, ELSEWHERE
from mgd_spark.core.model import Contracts, Flags, Floats, Ints
from mgd_spark.core.optimisers.break_even import break_even
from mgd_spark.core.optimisers.central_path import CentralPath
from mgd_spark.core.optimisers.dual_point import DualPoint
from mgd_spark.core.optimisers.markets import Markets, some_contracts
from mgd_spark.core.optimisers.termination import OPTIMAL, STALLED, Outcome, Pass, Progress
from mgd_spark.core.optimisers.trust_region import TrustRegion

DEVIATIONS = 6  # The table of the normal tail reaches so far below the mean, where the tail is a straight line.
PASSES_PER_HALVING = 2.5  # The central path halves tau at least this often, so a slower ascent gives way.
WARM_PASSES = 5  # In this many, a radius grows from a contract's smoothness to a usual priority.
# To cut markets out costs about a pass. It pays if they have at most the first part of the edges, or before the
# central path, if they have at most the second.
FEW_EDGES, FEWER_EDGES = 0.25, 0.9


class Edges(Protocol):
    def evaluate(self, query: PassRequest) -> DualEvaluation:
        """Make one pass."""

    def of_markets(self, number: Ints, edges: int) -> "AbstractContextManager[Edges] | None":
        """Return the pages of some markets, which have this many edges, with their contracts' new numbers."""


def first_guess(c: Contracts) -> Floats:
    """Return the alpha that would fill each contract if it had no rivals and its break-even markups were normal.

    With markups of mean m and spread s, that is w + m + t s, where E max(0, Z - t) = ramp / s for a standard normal Z.
    """
    mean, spread, ramp = break_even(c)
    t = np.linspace(-DEVIATIONS, 1, 71)  # Beyond one deviation, real gains are too unlike normal ones.
    tail = np.exp(-t * t / 2) / np.sqrt(2 * np.pi) - t * ndtr(-t)
    spread = np.maximum(spread, ramp / DEVIATIONS)
    cut = np.interp(np.log(spread / ramp), -np.log(tail), t)
    highest = np.where(c.yield_variance > 0, np.inf, c.eligibility.best_gain)
    guess = c.priority + np.minimum(mean + cut * spread, highest)
    return np.where(c.live, np.clip(guess, 0, c.ceiling), 0.0)


def is_stalling(passes: int, fall: Floats | float, is_warm: bool) -> Flags:
    """Whether an ascent has used up its passes: a few to start with, and some more for each halving of its miss.

    `fall` is the miss over that at the start. It is a mean by size, so a few small contracts that are still far off do
    not restart all the others. A warm start earns nothing by beginning near, but may have to grow its radius first.
    """
    halvings = -np.log2(np.clip(fall, np.finfo(float).eps, 1))
    return np.asarray(passes >= (WARM_PASSES if is_warm else PASSES_PER_HALVING) + PASSES_PER_HALVING * halvings)


def _is_open(point: DualPoint, markets: Markets, tolerance: float) -> Flags:
    """Mark the markets that are not yet solved."""
    return (markets.total(~(point.miss <= tolerance)) > 0) | (point.sums.violation > tolerance)


def _mean_misses(point: DualPoint, markets: Markets) -> Floats:
    """Return the mean miss of each market, and then that of all of them."""
    c = point.contracts
    return np.r_[markets.mean(np.minimum(point.miss, 1), c.size * c.live), point.mean_miss]


def start(
    c: Contracts, edges: Edges, progress: Progress, alpha: Floats, is_warm: bool, markets: Markets | None = None
) -> tuple[DualPoint, TrustRegion]:
    """Make the first pass of an ascent, which also finds the markets if they are not known."""
    finds_markets = markets is None and not progress.mean_tolerance
    point = DualPoint(c, alpha, edges.evaluate(PassRequest(c.prices(alpha), 0 * alpha, meetings=finds_markets)))
    progress.record(point.residual, point.dual_value, True, alpha)
    markets = markets or Markets.found(point.sums.meetings, c.live)
    return point, TrustRegion.around(c, markets, progress.tolerance, is_warm)


def ascend(
    point: DualPoint, region: TrustRegion, edges: Edges, progress: Progress, is_warm: bool, grace: int = 0
) -> tuple[DualPoint, str | None]:
    """Take Newton steps. Return the last accepted point, and its status, or None if the ascent stalls.

    The first `grace` passes do not count toward a stall.
    """
    c, markets, first_pass, fall = point.contracts, region.markets, len(progress.passes), 1.0
    coupling = point.sums.coupling
    first_misses = np.maximum(_mean_misses(point, markets), np.finfo(float).tiny) if is_warm else 1.0
    while not (status := progress.termination_status(point.residual, point.dual_value)):
        if progress.mean_tolerance and np.minimum(point.miss, 1)[c.live].mean() < progress.mean_tolerance:
            return point, OPTIMAL
        is_open = _is_open(point, markets, progress.tolerance)
        passes = len(progress.passes) - first_pass - grace
        stalls = is_stalling(passes, _mean_misses(point, markets) / first_misses, is_warm)
        has_stalled = not progress.mean_tolerance and stalls[np.r_[is_open, True]].all()
        is_last = point.residual * fall**2 < progress.tolerance
        is_few = markets.edges @ is_open <= (FEWER_EDGES if has_stalled else FEW_EDGES) * markets.edges.sum()
        if is_few and not is_last and (solved := _solve_apart(point, region, is_open, edges, progress)):
            return solved
        alpha = np.maximum(point.alpha + region.step(point, is_open[markets.of]), c.floor)
        if has_stalled or np.array_equal(alpha, point.alpha):
            break
        # Curvature is most of a pass's work, so it is not measured if quadratic convergence will end the solve here.
        sums = edges.evaluate(PassRequest(c.prices(alpha), coupling, curvature=not is_last))
        trial = DualPoint(c, alpha, sums, point.curvature if is_last else None)
        accepted = region.update(point, trial) | ~_is_open(trial, markets, progress.tolerance)
        fall = 1.0 if is_last else trial.residual / point.residual
        point = trial.where(accepted[markets.of], point)
        coupling = coupling if point.borrowed else point.sums.coupling
        progress.record(trial.residual, trial.dual_value, bool(accepted[is_open].any()), point.alpha)
    return point, status


def _solve_apart(
    point: DualPoint, region: TrustRegion, is_open: Flags, edges: Edges, progress: Progress
) -> tuple[DualPoint, str] | None:
    """Solve the open markets as a problem of their own, so that no pass sweeps the others again."""
    c, markets = point.contracts, region.markets
    rows = np.flatnonzero(is_open[markets.of] & c.live)
    number = np.where(c.live, ELSEWHERE, DROPPED).astype(np.int32)
    number[rows] = np.arange(len(rows))
    if not (narrowed := edges.of_markets(number, int(markets.edges @ is_open))):
        return None

    def on_pass(done: Pass, own_alpha: Floats) -> None:
        if progress.on_pass:
            progress.on_pass(done, np.where(number >= 0, own_alpha[np.maximum(number, 0)], point.alpha))

    settled = progress.settled_value + float(markets.total(point.values) @ ~is_open)
    own_progress = replace(progress, on_pass=on_pass, settled_value=settled)
    own = DualPoint(some_contracts(c, rows), point.alpha[rows], point.sums.take(rows), point.curvature.take(rows))
    with narrowed as own_edges:
        own, status = _solve(own, region.take(rows), own_edges, own_progress, is_warm=True)
    return point.with_part(rows, own), status


def _solve(
    point: DualPoint, region: TrustRegion, edges: Edges, progress: Progress, is_warm: bool
) -> tuple[DualPoint, str]:
    """Ascend. Where that stalls, the central path leads to an alpha from which it does not."""
    c = point.contracts
    best, status = ascend(point, region, edges, progress, is_warm)
    path = None
    while not status:
        path = path or CentralPath(c, edges.evaluate, best)
        if path.is_exhausted or progress.mean_tolerance:
            return best, STALLED
        before = len(progress.passes)
        for point, accepted in path.descend():
            progress.record(point.residual, point.dual_value, accepted, best.alpha)
            if status := progress.termination_status(best.residual, point.dual_value):
                return best, status
        # A further descent may end in rounding noise, so Newton's steps first get as many passes as this one took.
        grace = len(progress.passes) - before
        point, region = start(c, edges, progress, path.estimate, True, region.markets)
        point, status = ascend(point, region, edges, progress, True, grace)
        best = point if status == OPTIMAL or point.dual_value >= best.dual_value else best
    return best, status


def maximise(c: Contracts, edges: Edges, progress: Progress, given: Floats | None, is_warm: bool) -> Outcome:
    """Start from the `given` alpha, which has NaN for contracts that have none.

    A warm start is taken to be near the optimum, so its first steps are short.
    """
    alpha = (
        first_guess(c)
        if given is None
        else np.where(np.isnan(given), first_guess(c), np.clip(given, c.floor, c.ceiling))
    )
    point, status = _solve(*start(c, edges, progress, alpha, is_warm), edges, progress, is_warm)
    return point.outcome(status)
