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


class Prices(NamedTuple):
    """All that a block must know of alpha: x = clip(slope * (gain + offset - beta - K mu / s), 0, u)."""

    offset: Floats  # V + w - alpha, or -inf for a contract that takes nothing
    slope: Floats  # theta / V
    group: Ints = NO_GROUPS  # uint32: the contract that stands for each one's exclusion group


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


def prices_at(alpha: Floats, theta: Floats, priority: Floats, smoothness: Floats) -> Prices:
    live = theta > 0
    return Prices(np.where(live, smoothness + priority - alpha, -np.inf), np.where(live, theta / smoothness, 1.0))


class EligibleSupply(NamedTuple):
    """What each contract's edges add up to, over requests that have supply."""

    supply: Floats  # sum of s
    gain: Floats  # sum of s * gain
    gain_squared: Floats  # sum of s * gain ** 2
    best_gain: Floats  # the largest gain

    def merge(self, other: "EligibleSupply") -> "EligibleSupply":
        return EligibleSupply(
            self.supply + other.supply,
            self.gain + other.gain,
            self.gain_squared + other.gain_squared,
            np.maximum(self.best_gain, other.best_gain),
        )


@dataclass(frozen=True)
class Contracts:
    """The per-contract state, which is all that the driver holds."""

    demand: Floats
    priority: Floats
    smoothness: Floats
    eligibility: EligibleSupply
    group: Ints = field(default_factory=NO_GROUPS.copy)

    @cached_property
    def theta(self) -> Floats:
        return self._per_supply(self.demand)

    @cached_property
    def live(self) -> Flags:
        """Contracts that have both demand and eligible supply."""
        return self.theta > 0

    @cached_property
    def size(self) -> Floats:
        """The most that each contract can get, or 1 if it is not live."""
        return np.where(self.live, np.minimum(self.demand, self.eligibility.supply), 1.0)

    @cached_property
    def mean_gain(self) -> Floats:
        return self._per_supply(self.eligibility.gain)

    @cached_property
    def gain_spread(self) -> Floats:
        return np.sqrt(np.maximum(self._per_supply(self.eligibility.gain_squared) - self.mean_gain**2, 0))

    @cached_property
    def ceiling(self) -> Floats:
        """The alpha at which a contract takes nothing."""
        return np.where(self.live, np.maximum(self.smoothness + self.priority + self.eligibility.best_gain, 0), 0.0)

    def least_smoothness(self, tolerance: float) -> Floats:
        """Return the smoothness below which a price's last digit may move a contract by more than the tolerance."""
        return np.where(
            self.live, np.finfo(float).eps * np.maximum(self.priority + self.eligibility.best_gain, 0) / tolerance, 0.0
        )

    def prices(self, alpha: Floats) -> Prices:
        return prices_at(alpha, self.theta, self.priority, self.smoothness)._replace(group=self.group)

    def excess(self, delivered: Floats) -> Floats:
        """Return the gradient of the dual."""
        return np.where(self.live, delivered - self.demand, 0.0)

    def miss(self, alpha: Floats, delivered: Floats) -> Floats:
        """Return the part by which each demand is missed. A shortfall counts only where alpha is positive."""
        excess = self.excess(delivered) / np.where(self.live, self.demand, 1.0)
        return np.where(alpha > 0, np.abs(excess), np.maximum(excess, 0))

    def residual(self, alpha: Floats, delivered: Floats) -> float:
        return float(np.max(self.miss(alpha, delivered), initial=0.0))

    def _per_supply(self, total: Floats) -> Floats:
        return np.divide(total, self.eligibility.supply, out=np.zeros(len(total)), where=self.eligibility.supply > 0)
