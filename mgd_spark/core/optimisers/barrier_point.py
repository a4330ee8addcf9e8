"""The barrier problem at one alpha and tau, and the step from there that stops short of the kinks.

Toward a kink, a share grows like 1 / (1 - u), where u is the part of the way that a step goes. Newton's step takes that
for 1 + u, and so runs past the kink. Here the share's curvature is stiffened to the slope of its secant instead, much
as in a primal-dual method, but with no state for each edge.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mgd_spark.core.compiler.jit import entry, kernel
from mgd_spark.core.kernels.kinks import Kinks
from mgd_spark.core.kernels.sampling import Links
from mgd_spark.core.model import Floats
from mgd_spark.core.optimisers.barrier_system import BarrierSystem
from mgd_spark.core.optimisers.conjugate_gradients import Operator
from mgd_spark.core.optimisers.dual_point import DualPoint

CAUTION = 1.3  # Links are stiffened this much more than their secants ask. With 1 or 2, budgets take more passes.
LEEWAY = 1.5  # A step may go this part of the way to a kink. With 1, calendars take twice the solves.


class Step(NamedTuple):
    move: Floats
    decrement: float  # Newton's, for each impression and with the links as stiffened. It says how far off the path is.


@dataclass(frozen=True)
class BarrierPoint:
    """Contracts that take nothing have no gradient, and stay at alpha = 1."""

    exact: DualPoint
    tau: float

    @cached_property
    def _root(self) -> Floats:
        """The root of the discriminant in `slack`. It is alpha itself without fairness."""
        c = self.exact.contracts
        per_impression = np.divide(1, c.stiffness, out=np.zeros(len(c.floor)), where=c.floor < 0)
        return np.hypot(self.exact.alpha, 2 * np.sqrt(self.tau * c.size * per_impression))

    @cached_property
    def slack(self) -> Floats:
        """The shortfall s that the barrier stands for, which solves alpha + phi s / n = tau size / s."""
        c, alpha = self.exact.contracts, self.exact.alpha
        if_negative = c.stiffness * (self._root - alpha) / 2
        return np.where(alpha > 0, 2 * self.tau * c.size / (self._root + np.abs(alpha)), if_negative)

    @cached_property
    def gradient(self) -> Floats:
        return self.exact.contracts.excess(self.exact.sums.smoothed[0] + self.slack)

    @cached_property
    def _drift(self) -> Floats:
        """The derivative of the gradient in log(tau)."""
        c = self.exact.contracts
        return self.exact.sums.smoothed[1] + self.tau * c.size / self._root * c.live

    @cached_property
    def _system(self) -> BarrierSystem:
        return BarrierSystem(self.exact.sums)

    @cached_property
    def _plain_solver(self) -> Operator:
        return self._system.solver(self.slack / self._root, [])

    def step(self, factor: float, radius: float, reweightings: int) -> Step:
        """Return the step to the path at tau times a factor. Kinks count as `radius` times as far as they seem."""
        c, blocks, solve = self.exact.contracts, self.exact.sums.kinks, self._plain_solver
        right = self.gradient + (factor - 1) * self._drift
        step = solve(right)
        stiffened = [(kinks, np.ones(len(kinks.weight))) for kinks in blocks]
        by_floor = np.ones(len(step))
        for _ in range(reweightings):
            to_kink = max(_stiffen(kinks, step, factor, radius, by_kink) for kinks, by_kink in stiffened)
            to_floor = -step / (self.exact.alpha - c.floor)
            if max(to_kink, to_floor.max()) <= LEEWAY:
                break
            by_floor = np.maximum(1, factor + CAUTION * by_floor * to_floor)
            diagonal = self.slack / self._root * by_floor
            more = [_added_curvature(kinks, by_kink, diagonal) for kinks, by_kink in stiffened]
            solve = self._system.solver(diagonal, more)
            step = solve(right)
        gain = self.gradient @ (step if factor == 1 else solve(self.gradient))
        return Step(step, float(np.sqrt(max(gain, 0) / (self.tau * c.size[c.live].sum()))))


@entry
def _stiffen(kinks: Kinks, step: Floats, factor: float, radius: float, stiffening: Floats) -> float:
    """Update each kink's stiffening, and return the largest part of the way to a kink that the step goes.

    A share that already takes its whole stake can hold back no more, so the step is meant to cross its kink.
    """
    furthest = 0.0
    for k in range(len(stiffening)):
        rise = 0.0
        for party in range(kinks.lever.shape[1]):
            rise -= kinks.lever[k, party] * step[np.uint32(kinks.contract[k, party])]
        flow = stiffening[k] * kinks.weight[k] * abs(rise)
        if flow < kinks.stake[k]:
            # Smoothness spreads the kink out, so a larger flow lies further past it.
            way = rise * kinks.nearness[k] / (radius * (1 + abs(kinks.nearness[k]) * flow * kinks.softness[k]))
            stiffening[k] = max(1.0, factor + CAUTION * stiffening[k] * way)
            furthest = max(furthest, way)
    return furthest


@kernel
def _added_curvature(kinks: Kinks, stiffening: Floats, diagonal: Floats) -> Links:
    """Return the links that stiffening adds, and add the rest to a diagonal.

    The square of a sum of n parts is the sum of the squares of its pairs, less n - 2 times those of the parts.
    """
    stiff, parties, count = np.flatnonzero(stiffening > 1), kinks.lever.shape[1], 0
    room = len(stiff) * parties * (parties - 1) // 2
    out = Links(np.empty(room, np.int32), np.empty(room, np.int32), np.empty(room), np.empty(room))
    for k in stiff:
        others = -1
        for party in range(parties):
            others += kinks.lever[k, party] != 0
        for party in range(parties):
            j, lever = kinks.contract[k, party], np.float64(kinks.lever[k, party])
            weight = kinks.weight[k] * (stiffening[k] - 1) * lever * lever
            diagonal[j] += (1 - others) * weight
            for other in range(party + 1, parties):
                if lever * kinks.lever[k, other] != 0:
                    out.row[count], out.column[count] = j, kinks.contract[k, other]
                    out.weight[count], out.ratio[count] = weight, -kinks.lever[k, other] / lever
                    count += 1
    return Links(out.row[:count], out.column[:count], out.weight[:count], out.ratio[:count])
