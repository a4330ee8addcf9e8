"""Open a job's input tables, and pin them."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

from mgd_spark.base.locations import Location
from mgd_spark.base.settings import Settings
from mgd_spark.engines.parquet_files import ParquetFiles
from mgd_spark.inputs.sources import Inputs, OpenedTable, Source
from mgd_spark.planning.problem import Problem
from mgd_spark.tables.input_schemas import CAPS, CONTRACTS, DELIVERED, EDGES, SUPPLY, TIMES, USER_VIEWS, with_group
from mgd_spark.workflows.event_counts import delivered_to


def open_problem(
    inputs: Inputs, sources: Mapping[str, Source], settings: Settings, quoting: bool = False
) -> tuple[Problem, dict[str, Any]]:
    """Return the problem on the session's engine, and what it takes to open the same input again."""
    tables = with_group(CONTRACTS, settings.exclusive_by), DELIVERED, SUPPLY, EDGES
    opened = {table.name: inputs.open(table, sources[table.name]) for table in tables if table.name in sources}
    supply, edges = (inputs.for_engine(opened[name].rows) for name in ("supply", "edges"))
    delivered = opened["delivered"].rows if "delivered" in opened else None
    problem = Problem.pose(supply, opened["contracts"].rows, edges, delivered, settings)
    record = {name: asdict(one.source) for name, one in opened.items()} | {"hints": asdict(inputs.hints)}
    if "user_views" in sources and (quoting or CAPS[0] in problem.contracts.column_names):
        users = inputs.open(USER_VIEWS, sources["user_views"])
        problem, record["user_views"] = problem.with_users(users.rows), asdict(users.source)
    if "events" in sources:
        problem = problem.after(delivered_to(problem, Location(sources["events"].location)))
        record["events"] = asdict(sources["events"])
    return replace(problem, edge_count=opened["edges"].size, files=_parquet_files(problem, supply, opened)), record


def _parquet_files(
    problem: Problem, supply: Any, opened: Mapping[str, OpenedTable]
) -> tuple[tuple[Any, ParquetFiles], ...]:
    """Periods that are given as text are placed in time by Spark, so the supply's files then differ from its rows."""
    if not problem.on_spark:
        return ()
    kinds = {name: supply.dtypes[places[0]][1] for name, places in SUPPLY.positions(supply.columns).items()}
    as_stored = not problem.horizon or all(kinds[name] == "timestamp" for name in TIMES)
    return tuple(
        (rows, ParquetFiles(table, {file.place: file.size for file in files}))
        for table, rows in [(EDGES, problem.edges), *[(SUPPLY, problem.supply)] * as_stored]
        if (files := opened[table.name].parquet_files)
    )
