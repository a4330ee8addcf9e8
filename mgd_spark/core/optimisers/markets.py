"""The markets of a problem. Their duals add up, so each takes its own steps, and is left alone once it is solved."""

from dataclasses import dataclass, replace

import numpy as np

from mgd_spark.core.layout.markets import Meetings
from mgd_spark.core.model import Contracts, EligibleSupply, Flags, Floats, Ints


@dataclass(frozen=True)
class Markets:
    of: Ints  # By contract: the number of its market.
    edges: Floats  # By market.

    @classmethod
    def found(cls, meetings: Meetings | None, live: Flags) -> "Markets":
        """Number the markets. Contracts that take nothing join that of the first which does."""
        if meetings is None:
            return cls(np.zeros(len(live), np.int64), np.ones(1))
        roots = meetings.roots
        roots[~live] = roots[live.argmax()]
        market = (np.cumsum(np.bincount(roots) > 0) - 1)[roots]
        return cls(market, np.bincount(market, meetings.edges).astype(float))

    def __len__(self) -> int:
        return len(self.edges)

    def total(self, values: Floats | Flags) -> Floats:
        """Add a figure up by market."""
        return (
            np.array([values.sum()], float) if len(self) == 1 else np.bincount(self.of, values, len(self)).astype(float)
        )

    def mean(self, values: Floats, weights: Floats | Flags) -> Floats:
        return self.total(values * weights) / np.maximum(self.total(weights), np.finfo(float).tiny)

    def take(self, rows: Ints) -> "Markets":
        """Return the markets of some contracts, which must be whole ones."""
        kept, market = np.unique(self.of[rows], return_inverse=True)
        return Markets(market, self.edges[kept])


def some_contracts(c: Contracts, rows: Ints) -> Contracts:
    """Return some contracts as a problem of their own."""
    group = c.group
    if len(group):
        _, first, member = np.unique(group[rows], return_index=True, return_inverse=True)
        group = first[member].astype(np.uint32)
    return replace(
        c,
        demand=c.demand[rows],
        priority=c.priority[rows],
        smoothness=c.smoothness[rows],
        eligibility=EligibleSupply._make(sums[rows] for sums in c.eligibility),
        group=group,
        mean_yield=c.mean_yield[rows] if c.has_goals else c.mean_yield,
        fairness=-c.floor[rows],
    )
