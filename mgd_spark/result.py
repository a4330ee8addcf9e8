"""What a solve returns."""

from functools import cached_property
from typing import Any, Self

import pyarrow as pa

from mgd_spark.core.model import Prices
from mgd_spark.core.progress import Outcome, Pass
from mgd_spark.engine import Engine
from mgd_spark.tables.stored import PLAN_TABLES, conform


def fulfilment(delivered: Any, demand: Any) -> float:
    """Return planned impressions over demand. What goes past a contract's demand does not count."""
    return float(delivered.clip(max=demand).sum() / demand.sum()) if demand.sum() > 0 else 1.0


class Result:
    """A plan. Its tables are of the kind that was given: pandas, Arrow or Spark.

    Unless `status` is "optimal", the tables hold the last accepted point, which may break a demand.
    On Spark they are computed from cached blocks; `close()`, or leaving a `with` block, frees those.
    """

    def __init__(self, engine: Engine, outcome: Outcome, prices: Prices, theta: Any, passes: list[Pass]) -> None:
        self.status = outcome.status
        self.objective = outcome.objective
        self.gap = outcome.gap
        self.residual = outcome.residual
        self.passes = len(passes)
        self.fulfilment = fulfilment(outcome.delivered, engine.contracts["demand"].to_numpy())
        self._engine, self._prices, self._passes = engine, prices, passes
        given = {name: engine.contracts[name] for name in engine.contracts.column_names}
        solved = {"alpha": outcome.alpha, "theta": theta, "delivered": outcome.delivered}
        self._duals = conform(PLAN_TABLES["contract_duals"], given | solved | {"eligible_supply": engine.reach.supply})

    @cached_property
    def contract_duals(self) -> Any:
        return self._engine.frame(self._duals)

    @cached_property
    def allocation(self) -> Any:
        return self._engine.rows("allocation", self._prices)

    @cached_property
    def request_duals(self) -> Any:
        return self._engine.rows("request_duals", self._prices)

    @cached_property
    def page_duals(self) -> Any:
        return self._engine.rows("page_duals", self._prices)

    @cached_property
    def iterations(self) -> Any:
        return self._engine.frame(self._iterations)

    @property
    def _iterations(self) -> pa.Table:
        columns = [list(column) for column in zip(*self._passes, strict=True)]
        return pa.table(columns, schema=PLAN_TABLES["iterations"])

    def close(self) -> None:
        self._engine.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"Result(status={self.status!r}, objective={self.objective:.10g}, passes={self.passes})"
