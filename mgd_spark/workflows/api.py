"""mgd_spark.solve, and how results take the kind of table that was given."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

from mgd_spark.base.settings import Settings
from mgd_spark.planning.problem import Problem, in_memory, on_spark
from mgd_spark.planning.solver import WARM_START, align_warm_start, optimise, warn_of_auction
from mgd_spark.workflows.result import Result


def converter_to_kind_of(given: Any) -> Callable[[Any], Any]:
    """Return what turns an Arrow table into the kind of this one."""
    if on_spark(given):
        from mgd_spark.spark.dataframes import to_spark

        return partial(to_spark, given.sparkSession)
    if hasattr(given, "iloc"):
        return lambda rows: rows.to_pandas()
    if type(given).__module__.startswith("polars"):
        import polars

        return polars.from_arrow
    return lambda rows: rows


def solve(
    supply: Any,
    contracts: Any,
    edges: Any,
    *,
    warm_start: Any = None,
    delivered: Any = None,
    user_views: Any = None,
    **settings: Any,
) -> Result:
    """Plan which contract gets what share of which request.

    pandas, polars and Arrow tables are solved in process, with no JVM. If `supply` and `edges` are Spark
    DataFrames, the solve runs on their session, whose settings are left alone. `warm_start` is an
    earlier `contract_duals`. `delivered` (contract_id, delivered) is taken off the demands. `user_views`, which
    `mgd prepare --user` writes, is needed to plan within frequency caps.
    docs/api.md lists the settings. Bad input raises InputError.
    """
    started = time.monotonic()
    problem = Problem.pose(supply, contracts, edges, delivered, Settings.of(settings, "solve")).with_users(user_views)
    warm = None if warm_start is None else align_warm_start(in_memory(WARM_START, warm_start), problem.book)
    engine = problem.engine()
    try:
        warn_of_auction(solved := optimise(problem, engine, started, warm))
        return Result(solved, converter_to_kind_of(edges))
    except BaseException:
        engine.close()
        raise
