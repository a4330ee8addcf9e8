"""Follow the central path of the barrier problem toward the optimum. docs/model.md gives the method.

Near a linear programme the dual is all kinks, and one point's curvature says nothing of the next kink. A barrier of
weight tau rounds them, and a kink that is far away shows as a weak link. The constants were chosen on the calendar
family and the stress benchmark.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mgd_spark.core.compiler.jit import entry, kernel
from mgd_spark.core.kernels.barrier import Barrier
from mgd_spark.core.kernels.sweep import DualEvaluation, PassRequest
from mgd_spark.core.model import Contracts, Floats, Ints
from mgd_spark.core.optimisers.barrier_system import BarrierSystem
from mgd_spark.core.optimisers.conjugate_gradients import Operator
from mgd_spark.core.optimisers.dual_point import DualPoint
from mgd_spark.core.optimisers.trust_region import RADIUS_FACTOR

FIRST_TAU = 0.3  # This part of the largest reward outweighs every difference between contracts.
LAST_TAU = 0.1  # With this part of the least smoothness, the barrier rounds less than the objective itself does.
# Among more contracts than this, more kinks lie near the path's end, and Newton's steps would cross them one by one.
# So the last tau falls with the square of their number, which saves a third of the passes on long tails of 8,000.
FEW_CONTRACTS = 1000
TAU_FACTOR = 0.5  # Each step along the path lowers tau by this factor. An adaptive one saved no passes.
WIDENING = 10  # An edge's barrier weighs this many times theta. With 1, calendars take a third more passes.
KINK_DISTANCE = 0.12  # A kink is one request's, and so is nearer than the contract's whole size would suggest.
CORNER_WIDTH = 10  # Without the barrier, a contract's corners are about this many times its smoothness wide.
REWEIGHTINGS = 5  # This many bring a step near its radius. With 2, more corrections overshoot.
HELD_BACK = 0.5  # A correction that leaves this part of the slope was too short, so the radius doubles.
TO_BOUNDARY = 0.98  # A step goes at most this part of the way to alpha's floor, as in interior-point methods.


@dataclass(frozen=True)
class Following:
    """How closely a descent keeps to the path."""

    decrement: float  # Below this, a point is taken to be near enough to the path for tau to fall.
    corrections: int  # What this many leave at one tau is rounding, or can wait for a later tau.
    leeway: float  # A step may stretch this many times its radius.


LOOSELY = Following(0.3, 6, 2.0)  # With a leeway of 1, a tenth fewer passes take twice the solves.
# This is for when that has lost the path or fallen short, and for yields that differ. With those, a kink no longer lies
# where two prices have moved apart, so a step cannot see it coming.
CLOSELY = Following(0.05, 15, 1.0)


@dataclass(frozen=True)
class BarrierPoint:
    """The barrier problem at one alpha and tau. Contracts that take nothing have no gradient, and stay at alpha = 1."""

    exact: DualPoint
    tau: float
    mass: Floats  # weights the barrier on each alpha
    size: Floats  # the weight of the barriers on a contract's edges
    leeway: float

    @cached_property
    def _root(self) -> Floats:
        """The root of the discriminant in `slack`. It is alpha itself without fairness."""
        c = self.exact.contracts
        per_impression = np.divide(1, c.stiffness, out=np.zeros(len(c.floor)), where=c.floor < 0)
        return np.hypot(self.exact.alpha, 2 * np.sqrt(self.tau * self.mass * per_impression))

    @cached_property
    def slack(self) -> Floats:
        """The shortfall s that the barrier stands for, which solves alpha + phi s / n = tau mass / s."""
        alpha = self.exact.alpha
        if_negative = self.exact.contracts.stiffness * (self._root - alpha) / 2
        return np.where(alpha > 0, 2 * self.tau * self.mass / (self._root + np.abs(alpha)), if_negative)

    @cached_property
    def ratio(self) -> Floats:
        """Demand over what is delivered or slack. On the path it is 1."""
        c = self.exact.contracts
        return np.where(c.live, c.need / (np.maximum(self.exact.sums.smoothed[0], 0) + self.slack), 1.0)

    @cached_property
    def gradient(self) -> Floats:
        return self.exact.contracts.excess(self.exact.sums.smoothed[0] + self.slack)

    @cached_property
    def drift(self) -> Floats:
        """The derivative of the gradient in log(tau)."""
        return self.exact.sums.smoothed[1] + self.tau * self.mass / self._root * self.exact.contracts.live

    @cached_property
    def _network(self) -> BarrierSystem:
        return BarrierSystem(self.exact.sums)

    @cached_property
    def _plain_step(self) -> Operator:
        """Solves for Newton's step with no link stiffened. The correction and the tangent both begin with that."""
        return self._network.solver(self._network.weight, self.exact.sums.ground + self.slack / self._root)

    @cached_property
    def _reach(self) -> tuple[Floats, Floats]:
        """About how far away, in price, each link and each ground has its kink.

        Under a logarithmic barrier, a weight w stands for a distance of sqrt(tau size / w). Smoothness adds to it.
        """
        net, ground = self._network, np.abs(self.exact.sums.ground)
        width = CORNER_WIDTH * self.exact.contracts.smoothness / np.minimum(self.ratio, 1)
        scale = KINK_DISTANCE**2 * self.tau * self.size / np.minimum(self.ratio, 1)
        return _link_reach(net.row, net.column, net.weight, scale, width), np.sqrt(scale / ground) + width

    def step(self, right: Floats, radius: float) -> Floats:
        """Return Newton's step, with each link stiffened until it stretches about `radius` times as far as its kink.

        So clusters that are far apart move freely, where one radius for all would hold them still. On pages of
        several requests, links and grounds may be negative.
        """
        net, ground, room = self._network, self.exact.sums.ground, self.exact.alpha - self.exact.contracts.floor
        step = self._plain_step(right)
        strength, hold = np.abs(net.weight), np.abs(ground)
        if min(net.weight.min(initial=0), ground.min()) < 0:
            # A link that stores more energy than the whole step is cancelled by others, and stands for no kink.
            strength = strength * (strength * (step[net.row] - step[net.column]) ** 2 <= step @ right)
            hold = hold * (hold * step**2 <= step @ right)
        by_link, by_ground, by_bound = np.ones(len(strength)), np.ones(len(room)), np.ones(len(room))
        for _ in range(REWEIGHTINGS):
            stretch = _stiffen(net.row, net.column, step / radius, self._reach[0], by_link)
            shift, fall = np.abs(step) / (radius * self._reach[1]), -step / (TO_BOUNDARY * room)
            if max(stretch, shift.max(), fall.max()) <= self.leeway:
                break
            by_ground, by_bound = np.maximum(1, by_ground * shift), np.maximum(1, by_bound * fall)
            own = ground + hold * (by_ground - 1) + self.slack / self._root * by_bound
            step = net.solver(net.weight + strength * (by_link - 1), own)(right)
        return step


@kernel
def _link_reach(row: Ints, column: Ints, weight: Floats, scale: Floats, width: Floats) -> Floats:
    reach = np.empty(len(weight))
    for k in range(len(weight)):
        one, other = np.uint64(row[k]), np.uint64(column[k])
        reach[k] = np.sqrt(min(scale[one], scale[other]) / abs(weight[k])) + max(width[one], width[other])
    return reach


@entry
def _stiffen(row: Ints, column: Ints, step: Floats, reach: Floats, stiffening: Floats) -> float:
    """Multiply each link's stiffening by how far a step stretches it past its reach, and return the largest stretch."""
    largest = 0.0
    for k in range(len(reach)):
        stretch = abs(step[np.uint64(row[k])] - step[np.uint64(column[k])]) / reach[k]
        stiffening[k] = max(1.0, stiffening[k] * stretch)
        largest = max(largest, stretch)
    return largest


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
        self._following = CLOSELY if c.has_goals and c.yield_variance.any() else LOOSELY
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
        return BarrierPoint(DualPoint(c, alpha, sums), tau, c.size, c.size * self._widening, self._following.leeway)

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
            correction = at.step(at.gradient, self._radius)
            decrement = np.sqrt(max(at.gradient @ correction, 0) / (at.tau * c.size[c.live].sum()))
            if corrections == self._following.corrections and decrement >= self._following.decrement:
                self._following = CLOSELY
            if decrement >= self._following.decrement and corrections < self._following.corrections:
                for trial, accepted in self._correct(at, correction):
                    yield trial.exact, accepted
                at, corrections = trial, corrections + 1
            elif at.tau > max(self._last_tau, self._finest_tau):
                step = correction + self._tangent(at, TAU_FACTOR)
                at, corrections = self._visit(_inside(at.exact, step), at.tau * TAU_FACTOR), 0
                yield at.exact, True
            else:
                break
        alpha = at.exact.alpha + correction + self._tangent(at, 0)
        # An alpha that falls to its floor in step with tau is held up by its barrier alone.
        self.estimate = np.where(c.live & (alpha - c.floor > LAST_TAU * (at.exact.alpha - c.floor)), alpha, c.floor)
        self._at, self._last_tau, self._following = at, at.tau * LAST_TAU**2, CLOSELY

    def _tangent(self, at: BarrierPoint, factor: float) -> Floats:
        """Predict how alpha moves as tau is multiplied by a factor. Kinks recede as tau falls, so it may go further."""
        return at.step((factor - 1) * at.drift, max(1 / TAU_FACTOR, self._radius))

    def _correct(self, at: BarrierPoint, step: Floats) -> Iterator[tuple[BarrierPoint, bool]]:
        """Shorten a step until the slope at its end is no steeper downhill than it was uphill at its start.

        On a quadratic, such a step gains. At large prices the dual's value has too few digits to tell.
        """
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
