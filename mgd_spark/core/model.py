"""The arrays that state a problem. docs/model.md maps their symbols to the users' columns."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]
NO_GROUPS = np.empty(0, np.uint32)  # With this, each contract is a group of its own.
NO_NUMBERS = np.empty(0)
ROUNDING = 1e-12  # A sum of a hundred million terms may be off by this part, since eps is 1e-16.
TINY_SHARE = 1e-6  # Below this theta, ROUNDING of the eligible supply is over a millionth of the demand.


class Block(NamedTuple):
    """Whole pages in columnar form: requests are grouped by page, and edges by request.

    Indices are unsigned so that compiled code skips the test for negative ones.
    """

    page_start: Ints  # uint32, pages + 1: offsets into the requests
    edge_start: Ints  # uint32, requests + 1: offsets into the edges
    supply: Floats  # s
    slots: Floats  # K
    max_fill: Floats  # b
    cap: Floats  # u
    contract: Ints  # uint32, by edge
    gain: Floats  # lambda * c, by edge
    yields: Floats = NO_NUMBERS  # y, by edge; empty where all goals are in impressions
    reserved: Floats = NO_NUMBERS  # by edge, or empty: the part of the page's views that its group has given away


class Prices(NamedTuple):
    """All that a block must know of alpha: x = clip(slope * (gain + offset - beta - K mu / s), 0, u)."""

    offset: Floats  # V + w - alpha, or -inf for a contract that takes nothing
    slope: Floats  # theta / V
    group: Ints = NO_GROUPS  # uint32: the contract that stands for each one's exclusion group
    # With goals, the offset is V alone, and each gain rises by worth * y / mean_yield. See goals.py.
    worth: Floats = NO_NUMBERS  # w - alpha
    mean_yield: Floats = NO_NUMBERS


class Shares(NamedTuple):
    """A block's solution at given prices. Only edges with a positive share, or a closed cap, are listed."""

    start: Ints  # uint32, requests + 1: offsets into the three arrays below
    edge: Ints  # uint32
    x: Floats
    mu: Floats  # of the edge's page and contract; empty where no page has several requests
    beta: Floats  # by request


def share_cap(supply: Floats, pv_cap: Floats, slots: Floats) -> Floats:
    """Return u, the largest share of a request that one contract may take."""
    by_views = np.divide(pv_cap, supply, out=np.full(len(supply), np.inf), where=supply > 0)
    return np.minimum(by_views, np.where(slots > 1, 1 / slots, np.inf))


def prices_at(
    alpha: Floats, theta: Floats, priority: Floats, smoothness: Floats, group: Ints, mean_yield: Floats
) -> Prices:
    """Return the prices of some duals. `mean_yield` is empty where all goals are in impressions."""
    live = theta > 0
    slope = np.where(live, theta / smoothness, 1.0)
    if not len(mean_yield):
        return Prices(np.where(live, smoothness + priority - alpha, -np.inf), slope, group)
    return Prices(np.where(live, smoothness, -np.inf), slope, group, priority - alpha, mean_yield)


class EligibleSupply(NamedTuple):
    """What each contract's edges add up to, over requests that have supply."""

    supply: Floats  # sum of s
    gain: Floats  # sum of s * gain
    gain_squared: Floats  # sum of s * gain ** 2
    units: Floats  # sum of s * y
    units_squared: Floats  # sum of s * y ** 2
    units_gain: Floats  # sum of s * y * gain
    best_gain: Floats  # the largest gain

    def merge(self, other: "EligibleSupply") -> "EligibleSupply":
        sums = (mine + theirs for mine, theirs in zip(self[:-1], other[:-1], strict=True))
        return EligibleSupply._make([*sums, np.maximum(self.best_gain, other.best_gain)])

    def scaled(self, factor: Floats) -> "EligibleSupply":
        """Return what this many times each contract's supply adds up to."""
        return EligibleSupply._make([*(factor * total for total in self[:-1]), self.best_gain])

    def without_gains(self) -> "EligibleSupply":
        none = np.zeros(len(self.supply))
        return self._replace(gain=none, gain_squared=none, units_gain=none, best_gain=none)

    @property
    def mean_yield(self) -> Floats:
        """Each contract's units for an impression, or 1 if its edges bring none."""
        return np.divide(self.units, self.supply, out=np.ones(len(self.units)), where=self.units > 0)


@dataclass(frozen=True)
class Contracts:
    """The per-contract state, which is all that the driver holds.

    Demands and outcomes are in the units of each goal. Passes count in impressions of the contract's mean yield.
    """

    demand: Floats
    priority: Floats
    smoothness: Floats
    eligibility: EligibleSupply
    group: Ints = field(default_factory=NO_GROUPS.copy)
    mean_yield: Floats = field(default_factory=NO_NUMBERS.copy)  # As in Prices.
    fairness: Floats = field(default_factory=NO_NUMBERS.copy)  # phi, or empty where no contract has any.

    @property
    def has_goals(self) -> bool:
        return len(self.mean_yield) > 0

    def in_units(self, impressions: Floats) -> Floats:
        return impressions * self.mean_yield if self.has_goals else impressions

    def in_impressions(self, units: Floats) -> Floats:
        return units / self.mean_yield if self.has_goals else units

    @cached_property
    def need(self) -> Floats:
        """The demand as passes count it."""
        return self.in_impressions(self.demand)

    @cached_property
    def theta(self) -> Floats:
        units = self.eligibility.units
        return np.divide(self.demand, units, out=np.zeros(len(units)), where=units > 0)

    @cached_property
    def live(self) -> Flags:
        """Contracts that have both demand and eligible supply."""
        return self.theta > 0

    @cached_property
    def size(self) -> Floats:
        """The most that each contract can get, or 1 if it is not live."""
        return np.where(self.live, self.in_impressions(np.minimum(self.demand, self.eligibility.units)), 1.0)

    @cached_property
    def mean_gain(self) -> Floats:
        return self._per_supply(self.eligibility.gain)

    @cached_property
    def yield_variance(self) -> Floats:
        """The variance of each contract's yields, over their squared mean."""
        sums = self.eligibility
        ratio = self._per_supply(sums.units_squared) / sums.mean_yield**2 - 1
        return np.where(ratio > ROUNDING, ratio, 0.0)

    @cached_property
    def top_reward(self) -> Floats:
        """The alpha at which a contract takes nothing, if all its yields are alike."""
        return np.where(self.live, np.maximum(self.smoothness + self.priority + self.eligibility.best_gain, 0), 0.0)

    @cached_property
    def floor(self) -> Floats:
        """The lowest alpha, which is that of a contract that gets nothing. It is 0 without fairness."""
        return 0.0 - self.fairness * self.live if len(self.fairness) else np.zeros(len(self.demand))

    @cached_property
    def stiffness(self) -> Floats:
        """The dual's own curvature below an alpha of 0, which is n / phi. It is 0 without fairness."""
        return np.divide(self.need, -self.floor, out=np.zeros(len(self.need)), where=self.floor < 0)

    def shortfall(self, alpha: Floats) -> Floats:
        """Return the impressions that a negative alpha stands for being short by."""
        return self.stiffness * np.maximum(-alpha, 0)

    def fairness_gain(self, alpha: Floats, other: Floats) -> Floats:
        """Return what the term of fairness adds to the dual as alpha moves to another."""
        before, after = np.minimum(alpha, 0), np.minimum(other, 0)
        return self.stiffness * (before - after) * (before + after) / 2

    def fairness_cost(self, delivered: Floats) -> float:
        """Return the objective's term of fairness."""
        short = (self.need - delivered)[self.floor < 0]
        return float(short @ (short / self.stiffness[self.floor < 0]) / 2)

    @cached_property
    def ceiling(self) -> Floats:
        """An alpha at which a contract gets no more than its demand.

        Where yields differ, r (V + gain - t r) is at most (V + gain)^2 / 4t, which is V at the markup t used here.
        """
        if not self.has_goals:
            return self.top_reward
        drift = self.eligibility.mean_yield / self.mean_yield
        markup = np.maximum(self.smoothness + self.eligibility.best_gain, 0) ** 2 / (4 * self.smoothness * drift)
        is_plain = (self.yield_variance == 0) & (drift == 1)
        return np.where(is_plain, self.top_reward, np.maximum(self.priority + markup, 0) * self.live)

    def least_smoothness(self, tolerance: float) -> Floats:
        """Return the smoothness below which a price's last digit may move a contract by more than the tolerance."""
        return np.where(
            self.live,
            np.finfo(float).eps * np.maximum(self.priority - self.floor + self.eligibility.best_gain, 0) / tolerance,
            0.0,
        )

    @cached_property
    def excused(self) -> Floats:
        """The impressions by which each demand may be missed for want of digits. It is 0 but for tiny demands."""
        moved = 4 * self.least_smoothness(1) / self.smoothness * self.need * (1 + self.yield_variance)
        return np.minimum(moved, ROUNDING * self.eligibility.supply) * (self.theta < TINY_SHARE)

    def prices(self, alpha: Floats) -> Prices:
        return prices_at(alpha, self.theta, self.priority, self.smoothness, self.group, self.mean_yield)

    def excess(self, delivered: Floats) -> Floats:
        """Return the gradient of the dual, but for the term of fairness."""
        return np.where(self.live, delivered - self.need, 0.0)

    def miss(self, alpha: Floats, delivered: Floats) -> Floats:
        """Return the part by which each demand is missed. A shortfall that alpha stands for is no miss."""
        excess = self.excess(delivered + self.shortfall(alpha)) / np.where(self.live, self.need, 1.0)
        return np.where(alpha > self.floor, np.abs(excess), np.maximum(excess, 0))

    def residual(self, alpha: Floats, delivered: Floats) -> float:
        return float(np.max(self.miss(alpha, delivered), initial=0.0))

    def _per_supply(self, total: Floats) -> Floats:
        return np.divide(total, self.eligibility.supply, out=np.zeros(len(total)), where=self.eligibility.supply > 0)
