"""A finished solve, as the package's own code sees it. Users get it wrapped in a Result."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pyarrow as pa

from mgd_spark.core.model import Contracts, Floats, Prices
from mgd_spark.core.progress import Outcome, Pass
from mgd_spark.engines.protocol import Engine
from mgd_spark.planning.problem import Problem
from mgd_spark.tables.schema import CAPS
from mgd_spark.tables.stored import PLAN_TABLES, conform, plan_schema


def fulfilment(delivered: Floats, demand: Floats) -> float:
    """Return planned impressions over demand. What goes past a contract's demand does not count."""
    return float(delivered.clip(max=demand).sum() / demand.sum()) if demand.sum() > 0 else 1.0


@dataclass(frozen=True)
class Solved:
    problem: Problem
    engine: Engine
    contracts: Contracts
    outcome: Outcome
    passes: list[Pass]

    @property
    def fulfilment(self) -> float:
        return fulfilment(self.outcome.delivered, self.contracts.demand)

    @cached_property
    def duals(self) -> pa.Table:
        given = {name: self.engine.contracts[name] for name in self.engine.contracts.column_names}
        solved = {
            "alpha": self.outcome.alpha,
            "theta": self.contracts.theta,
            "delivered": self.outcome.delivered,
            "eligible_supply": self.contracts.reach.supply,
        }
        schema = plan_schema("contract_duals", "booked" in given, "exclusion_group" in given, CAPS[0] in given)
        return conform(schema, given | solved)

    @property
    def iterations(self) -> pa.Table:
        return pa.table([list(column) for column in zip(*self.passes, strict=True)], schema=PLAN_TABLES["iterations"])

    @property
    def prices(self) -> Prices:
        return self.contracts.prices(self.outcome.alpha)

    def rows(self, name: str) -> Any:
        """Return one of the tables that grow with requests and edges, as the engine's kind of table."""
        return self.engine.rows(name, self.prices)
