"""The dual at one alpha, as a pass measured it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mgd_spark.core.kernels.sweep import DualEvaluation
from mgd_spark.core.model import Contracts, Flags, Floats, Ints
from mgd_spark.core.optimisers.hessian import Hessian
from mgd_spark.core.optimisers.termination import Outcome


@dataclass(frozen=True)
class DualPoint:
    contracts: Contracts
    alpha: Floats
    sums: DualEvaluation
    borrowed: Hessian | None = None  # from the point before, where the pass measured none

    @cached_property
    def excess(self) -> Floats:
        """The gradient but for the term of fairness, which the driver knows exactly."""
        return self.contracts.excess(self.sums.delivered)

    @cached_property
    def gradient(self) -> Floats:
        return self.excess + self.contracts.shortfall(self.alpha)

    @cached_property
    def curvature(self) -> Hessian:
        return self.borrowed or Hessian.of(self.sums)

    @cached_property
    def miss(self) -> Floats:
        """The part by which each demand is missed. That of a tiny demand is none if it is only rounding."""
        c = self.contracts
        miss = c.miss(self.alpha, self.sums.delivered)
        return np.where(miss * c.need <= c.excused, 0.0, miss)

    @property
    def mean_miss(self) -> float:
        size = self.contracts.size * self.contracts.live
        return float(np.minimum(self.miss, 1) @ size / (size.sum() or 1))

    @cached_property
    def residual(self) -> float:
        return float(np.max(self.miss, initial=self.sums.violation))

    @cached_property
    def values(self) -> Floats:
        """The dual's value, in parts that add up by market."""
        c = self.contracts
        return (
            self.sums.value
            + c.live * c.need * (c.smoothness / 2 - self.alpha)
            + c.shortfall(self.alpha) * self.alpha / 2
        )

    @cached_property
    def dual_value(self) -> float:
        return float(self.values.sum())

    def where(self, kept: Flags, otherwise: "DualPoint") -> "DualPoint":
        """Return this point for the contracts of some whole markets, and another for the rest."""
        if kept.all() or not kept.any():
            return self if kept.all() else otherwise
        alpha = np.where(kept, self.alpha, otherwise.alpha)
        return DualPoint(
            self.contracts, alpha, self.sums.where(kept, otherwise.sums), self.borrowed or otherwise.borrowed
        )

    def with_part(self, rows: Ints, part: "DualPoint") -> "DualPoint":
        """Return the point with some markets replaced by their own problem's. Its curvature is not kept up."""

        def placed(whole: Floats, own: Floats) -> Floats:
            whole = whole.copy()
            whole[rows] = own
            return whole

        names = ("delivered", "impressions", "value")
        sums: dict[str, Any] = {name: placed(getattr(self.sums, name), getattr(part.sums, name)) for name in names}
        sums["violation"] = max(self.sums.violation, part.sums.violation)
        return DualPoint(self.contracts, placed(self.alpha, part.alpha), self.sums._replace(**sums))

    def outcome(self, status: str) -> Outcome:
        c = self.contracts
        objective = self.dual_value - float(self.alpha @ (self.excess + c.shortfall(self.alpha) / 2))
        objective += c.fairness_cost(self.sums.delivered)
        delivered = c.in_units(self.sums.delivered)
        return Outcome(status, self.alpha, delivered, self.sums.impressions, objective, self.dual_value, self.residual)
