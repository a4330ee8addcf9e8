"""How far Newton's quadratic model of the dual is trusted: one radius for each market, and one for each contract.

A radius r acts through a diagonal term, as in the method of Levenberg and Marquardt. The step solves
(H + D) d = g with D = |g| / r. So where the dual is flat a step is r long, and as g vanishes it becomes Newton's own.

The shared radius follows the gain of the market's dual, in which a small contract counts for nothing. A contract's own
radius follows only the sign of its own gradient, as in Rprop. So a few contracts that overshoot are
reined in one by one, and hold no others back.
"""

from dataclasses import dataclass

import numpy as np

from mgd_spark.core.model import ROUNDING, Contracts, Flags, Floats, Ints
from mgd_spark.core.optimisers.break_even import break_even
from mgd_spark.core.optimisers.dual_point import DualPoint
from mgd_spark.core.optimisers.hessian import Bounds
from mgd_spark.core.optimisers.markets import Markets

# The first three follow Nocedal and Wright, Numerical Optimization, section 3.1 and Algorithm 4.1.
LEAST_RATIO = 1e-4  # A step is accepted if the dual gains this part of what the model predicted.
POOR_RATIO = 0.5  # The shared radius shrinks below this and grows above it. It is midway between their two thresholds.
RADIUS_FACTOR = 4.0  # The shared radius changes by this factor, and an own radius shrinks by no more.
BISECTION = 0.5  # A rejected step is followed by one of at most this part of its length, and likewise an overshoot.
FORCING = 0.01  # Each row is solved to this part of its miss. Ten times finer saves no pass on any family.
FIRST_ITERATIONS = 4  # Conjugate gradients get one more at each step, so only a hard problem pays for many.


def gain_ratio(start: DualPoint, end: DualPoint, markets: Markets) -> Floats:
    """Return what each market's dual gained between two points, over what the model at the first predicted."""
    d = end.alpha - start.alpha
    known = start.contracts.fairness_gain(start.alpha, end.alpha)
    slope = markets.total(start.excess * d + known)
    predicted = np.maximum(slope - markets.total(d * (start.curvature @ d)) / 2, slope / 2)
    size = np.abs(markets.total(start.sums.value)) + np.abs(markets.total(start.values))
    # Gradients keep their digits, so for a small gain the trapezoid rule does better.
    trapezoid = (slope + markets.total(end.excess * d + known)) / 2
    gain = np.where(predicted < ROUNDING * size, trapezoid, markets.total(end.values - start.values))
    return np.divide(gain, predicted, out=np.full(len(gain), -np.inf), where=predicted > 0)


@dataclass
class TrustRegion:
    """The arrays go by contract. A market's contracts have the same longest step, and shared radii in fixed ratios."""

    markets: Markets
    tolerance: float
    shared_radius: Floats
    own_radius: Floats
    longest_step: Floats
    iterations: int = FIRST_ITERATIONS

    @classmethod
    def around(cls, c: Contracts, markets: Markets, tolerance: float, is_warm: bool) -> "TrustRegion":
        """Start with the range of alpha over which each contract's delivery responds."""
        _, spread, ramp = break_even(c)
        width = ramp + spread
        shared = width * (RADIUS_FACTOR if is_warm else 1)
        return cls(markets, tolerance, shared, width * RADIUS_FACTOR, np.full(len(width), np.inf))

    def take(self, rows: Ints) -> "TrustRegion":
        """Return the region of the contracts of some whole markets."""
        radii = self.shared_radius[rows], self.own_radius[rows], self.longest_step[rows]
        return TrustRegion(self.markets.take(rows), self.tolerance, *radii, self.iterations)

    def _length(self, step: Floats) -> Floats:
        return np.sqrt(self.markets.total(step**2))[self.markets.of]

    def step(self, at: DualPoint, moves: Flags) -> Floats:
        """Return the step of the contracts that may move, which are those of whole markets."""
        c, markets, miss = at.contracts, self.markets, np.minimum(at.miss, 1)
        # A contract that is nearly filled is damped like the others, or else they would drag it too far.
        usual_miss = np.sqrt(markets.mean(miss**2, np.ones(len(miss))))[markets.of]
        common_miss = np.maximum(miss, np.maximum(usual_miss, self.tolerance))
        # Delivery falls by at most demand / V for each unit of alpha, so a step of V * miss cannot overshoot.
        own_radius = np.maximum(self.own_radius, c.smoothness * miss)
        own_damping = np.maximum(c.size * miss / own_radius - at.curvature.diagonal, 0)
        damping = c.size * common_miss / self.shared_radius + own_damping
        bounds = Bounds(-at.alpha, np.maximum(c.ceiling - at.alpha, 0), c.stiffness * moves)
        limits = c.floor - at.alpha, bounds.highest
        step = at.curvature.step(at.excess * moves, damping, bounds, FORCING * common_miss * c.size, self.iterations)
        step = np.clip(step, *limits) * moves
        # If the step was cut off at its bounds, that may have spoilt it. A scaled gradient always ascends.
        ascends = (markets.total(at.excess * step + c.fairness_gain(at.alpha, at.alpha + step)) > 0)[markets.of]
        scaled = at.gradient * moves / (at.curvature.diagonal + damping + c.stiffness)
        step = np.where(ascends, step, np.clip(scaled, *limits))
        length = self._length(step)
        return step * np.divide(self.longest_step, length, out=np.ones(len(step)), where=length > self.longest_step)

    def update(self, start: DualPoint, end: DualPoint) -> Flags:
        """Learn from a step, and say for each market whether it is accepted."""
        step, ratio = end.alpha - start.alpha, gain_ratio(start, end, self.markets)
        shrunk = np.clip(BISECTION * np.abs(step), self.own_radius / RADIUS_FACTOR, self.own_radius)
        grown = np.maximum(self.own_radius, np.abs(step) / BISECTION)
        self.own_radius = np.where(end.gradient * step < 0, shrunk, grown)
        length = self._length(step)
        # A radius that grew right after a rejection would lead straight back to the same kink.
        growth = np.where(np.isinf(self.longest_step), RADIUS_FACTOR, 1.0)
        factor = np.where((ratio > POOR_RATIO)[self.markets.of], growth, 1 / RADIUS_FACTOR)
        self.shared_radius = self.shared_radius * np.where(length > 0, factor, 1)
        accepted = ratio > LEAST_RATIO
        self.longest_step = np.where(accepted[self.markets.of], np.inf, BISECTION * length)
        self.iterations += 1
        return accepted
