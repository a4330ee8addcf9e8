"""A finished solve, as the package's own code sees it. Users get it wrapped in a Result."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa

from mgd_spark.core.cap_layers import Layers
from mgd_spark.core.model import Contracts, Flags, Floats, Prices
from mgd_spark.core.termination import Outcome, Pass
from mgd_spark.engines.auction_revenue import AuctionSums, auction_sums
from mgd_spark.engines.interface import Engine
from mgd_spark.planning.frequency_caps import CapForecast
from mgd_spark.planning.problem import Problem
from mgd_spark.tables.plan_schemas import PLAN_TABLES, Features, conform, plan_schema


def fulfilment(delivered: Floats, demand: Floats) -> float:
    """Return planned impressions over demand. What goes past a contract's demand does not count."""
    return float(delivered.clip(max=demand).sum() / demand.sum()) if demand.sum() > 0 else 1.0


@dataclass(frozen=True)
class SolvedPlan:
    problem: Problem
    whole: Engine
    engine: Engine  # The one that was solved on: `whole`, or that split into layers.
    contracts: Contracts  # This and the outcome are in that engine's impressions.
    outcome: Outcome
    passes: list[Pass]
    caps: CapForecast | None
    layers: Layers | None

    @cached_property
    def planned(self) -> Floats:
        return self.outcome.delivered * (self.layers.through if self.layers else 1.0)

    @property
    def fulfilment(self) -> float:
        return fulfilment(self.planned, self.whole.contracts["demand"].to_numpy())

    @property
    def features(self) -> Features:
        return self.problem.features._replace(layered=bool(self.layers))

    @property
    def short(self) -> Flags:
        margin = 1 - 2 * max(self.problem.settings.tolerance, 1e-6)
        return np.asarray(self.planned < margin * self.whole.contracts["demand"].to_numpy())

    @cached_property
    def auction(self) -> AuctionSums | None:
        """What the plan means in money, if the supply has prices. It takes one more sweep."""
        if not self.features.priced:
            return None
        weight, short = self.problem.settings.auction_weight, self.short & self.contracts.live
        return self.whole.inspect(
            partial(auction_sums, prices=self.prices, layers=self.layers, weight=weight, short=short)
        )

    @cached_property
    def duals(self) -> pa.Table:
        given = {name: self.whole.contracts[name] for name in self.whole.contracts.column_names}
        solved = {
            "alpha": self.outcome.alpha,
            "theta": self.contracts.theta,
            "delivered": self.planned,
            "eligible_supply": self.whole.eligibility.supply,
        }
        if self.caps and self.layers:
            solved |= {
                "open_share": self.layers.through * self.layers.layer,
                "layer": self.layers.layer,
                "filling_caps": self.caps.filling_caps(self.planned, self.short),
            }
        if self.features.counted:
            solved["counted"] = self.problem.delivered
        if self.auction:
            solved["auction_forgone"] = self.auction.forgone
        return conform(plan_schema("contract_duals", self.features), given | solved)

    @property
    def iterations(self) -> pa.Table:
        return pa.table([list(column) for column in zip(*self.passes, strict=True)], schema=PLAN_TABLES["iterations"])

    @property
    def prices(self) -> Prices:
        return self.contracts.prices(self.outcome.alpha)

    def rows(self, name: str) -> Any:
        """Return one of the tables that grow with requests and edges, as the engine's kind of table."""
        return self.engine.rows(name, self.prices)
