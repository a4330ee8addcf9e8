"""Follow the central path of the barrier problem toward the optimum. docs/model.md gives the method.

Near a linear programme the dual is all kinks, and one point's curvature says nothing of the next kink. A barrier of
weight tau rounds them, and a kink that is far away shows as a weak link. The constants were chosen on the calendar
family and the stress benchmark.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from mgd_spark.core.kernels.barrier import Barrier
from mgd_spark.core.kernels.sweep import DualEvaluation, PassRequest
from mgd_spark.core.model import Contracts, Floats
from mgd_spark.core.optimisers.barrier_point import BarrierPoint
from mgd_spark.core.optimisers.dual_point import DualPoint
from mgd_spark.core.optimisers.trust_region import RADIUS_FACTOR

FIRST_TAU = 0.3  # This part of the largest reward outweighs every difference between contracts.
LAST_TAU = 0.1  # With this part of the least smoothness, the barrier rounds less than the objective itself does.
# Among more contracts than this, more kinks lie near the path's end, and Newton's steps would cross them one by one.
# So the last tau falls with the square of their number.
FEW_CONTRACTS = 1000
WIDENING = 10  # An edge's barrier weighs this many times theta. With 1, calendars take a third more passes.
HELD_BACK = 0.5  # A correction that leaves this part of the slope was too short, so the radius doubles.
TO_BOUNDARY = 0.98  # A step goes at most this part of the way to alpha's floor, as in interior-point methods.


@dataclass(frozen=True)
class Following:
    """How closely a descent keeps to the path."""

    decrement: float  # Below this, a point is taken to be near enough to the path for tau to fall.
    corrections: int  # What this many leave at one tau is rounding, or can wait for a later tau.
    factor: float  # Each step along the path lowers tau by this.
    reweightings: int  # A step is solved again at most this many times, to keep it from the kinks.


# With a factor of 0.5, calendars take a fifth more passes. With five reweightings, they take a sixth more time.
LOOSELY = Following(0.7, 5, 0.35, 2)
CLOSELY = Following(0.05, 15, 0.5, 5)  # This is for when that has lost the path, or fallen short.


class CentralPath:
    """It keeps no state but alpha and tau, so a pass is a map and a reduce like any other."""

    def __init__(self, c: Contracts, evaluate: Callable[[PassRequest], DualEvaluation], start: DualPoint) -> None:
        self._c, self._evaluate, self._start = c, evaluate, start
        self._weight = np.minimum(WIDENING * c.theta, 1)
        self._widening = np.where(c.live, self._weight / np.minimum(c.theta, 1), 1.0)
        self._largest_price = float((c.top_reward - c.floor).max())
        # Prices have no digits to show a smaller tau than this.
        self._finest_tau = np.finfo(float).eps * self._largest_price
        depth = min(FEW_CONTRACTS / c.live.sum(), 1) ** 2
        self._last_tau = depth * LAST_TAU * float((c.smoothness / self._widening)[c.live].min())
        self._coupling, self._radius = np.zeros(len(c.demand)), 1.0
        self._following = LOOSELY
        self._at: BarrierPoint | None = None
        self.estimate = c.ceiling  # Once a descent has ended, this estimates the optimal alpha.

    @property
    def is_exhausted(self) -> bool:
        """Whether tau can fall no further."""
        return bool(self._at and self._at.tau <= self._finest_tau)

    def _visit(self, alpha: Floats, tau: float) -> BarrierPoint:
        c = self._c
        sums = self._evaluate(PassRequest(c.prices(alpha), self._coupling, True, Barrier(tau, self._weight)))
        self._coupling = sums.coupling
        return BarrierPoint(DualPoint(c, alpha, sums), tau)

    def descend(self) -> Iterator[tuple[DualPoint, bool]]:
        """Lower tau by predictor and corrector steps. Give each pass, and whether it was accepted.

        A further descent carries on from the last one, to a far lower tau.
        """
        c, at, corrections = self._c, self._at, 0
        if at is None:
            # The path is joined beside the best alpha so far, and the lower down the nearer that is to the optimum.
            tau = max(FIRST_TAU * self._largest_price * self._start.mean_miss, self._finest_tau)
            at = self._visit(np.where(c.live, self._start.alpha + tau * self._widening, 1.0), tau)
            yield at.exact, True
        while True:
            following, is_last = self._following, at.tau <= max(self._last_tau, self._finest_tau)
            ahead = at.step(0.0 if is_last else following.factor, self._radius, following.reweightings)
            is_off = ahead.decrement >= following.decrement
            if is_off and corrections < following.corrections:
                for trial, accepted in self._correct(at):
                    yield trial.exact, accepted
                at, corrections = trial, corrections + 1
            elif is_off and following is LOOSELY:
                self._following = CLOSELY
            elif is_last:
                break
            else:
                at, corrections = self._visit(_inside(at.exact, ahead.move), at.tau * following.factor), 0
                yield at.exact, True
        alpha = at.exact.alpha + ahead.move
        # An alpha that falls to its floor in step with tau is held up by its barrier alone.
        self.estimate = np.where(c.live & (alpha - c.floor > LAST_TAU * (at.exact.alpha - c.floor)), alpha, c.floor)
        self._at, self._last_tau, self._following = at, at.tau * LAST_TAU**2, CLOSELY

    def _correct(self, at: BarrierPoint) -> Iterator[tuple[BarrierPoint, bool]]:
        """Shorten a step until the slope at its end is no steeper downhill than it was uphill at its start.

        On a quadratic, such a step gains. At large prices the dual's value has too few digits to tell.
        """
        step = at.step(1.0, self._radius, self._following.reweightings).move
        first_slope, length = float(at.gradient @ step), 1.0
        while True:
            trial = self._visit(_inside(at.exact, length * step), at.tau)
            slope_left = float(trial.gradient @ step) / first_slope
            if length == 1:
                self._radius = max(self._radius * (2 if slope_left > HELD_BACK else 1 / 2), 1)
            yield trial, not slope_left < -1
            if not slope_left < -1:
                return
            length *= max(1 / (1 - slope_left), 1 / RADIUS_FACTOR)  # The secant of the slopes is 0 there.


def _inside(at: DualPoint, step: Floats) -> Floats:
    floor = at.contracts.floor
    return np.maximum(at.alpha + step, floor + (1 - TO_BOUNDARY) * (at.alpha - floor))
