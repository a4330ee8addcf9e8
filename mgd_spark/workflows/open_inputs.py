"""Open a step's input tables at fixed versions, or open again those that a stored plan recorded."""

import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias

import pyarrow as pa

from mgd_spark.base.errors import InputError
from mgd_spark.base.locations import Location
from mgd_spark.base.settings import Settings
from mgd_spark.solver.engines.parquet_files import ParquetFiles
from mgd_spark.solver.optimise import WARM_START
from mgd_spark.solver.problem import Problem, in_memory
from mgd_spark.spark.session import EngineChoice, Session, on_spark
from mgd_spark.storage.inputs.csv_parsing import CsvHints
from mgd_spark.storage.inputs.opened_table import OpenedTable
from mgd_spark.storage.inputs.opening import Inputs
from mgd_spark.storage.inputs.source import Located, Selection, TableLike, Where, frame_of
from mgd_spark.storage.store.plan_store import PlanStore
from mgd_spark.storage.store.runs import Run, RunRecord
from mgd_spark.tables.book import CONTRACTS, with_group
from mgd_spark.tables.input_schemas import DELIVERED, EDGES, MAX_CONTRACTS, SUPPLY, TIMES, USER_VIEWS
from mgd_spark.tables.scored_views import MAX_SCORED_ROWS, VIEW_FORECAST, all_views
from mgd_spark.tables.validate import checked
from mgd_spark.workflows.assumed_zone import warn_of_assumed_zone
from mgd_spark.workflows.prepared_input import MAIN_TABLES, PreparedInput
from mgd_spark.workflows.rebooking import (
    BOOKINGS,
    PREPARED,
    cancelled_ids,
    is_rebooked,
    rebooked_edges,
    without_contracts,
)
from mgd_spark.workflows.stored_counts import counts_of_solve, following_the_store

# A whole input is what `prepare` returned, or the folder that has its tables.
WholeInput: TypeAlias = PreparedInput | str | os.PathLike[str]


def prepared_beside(inputs: Inputs, supply: Located, *names: str) -> dict[str, Located]:
    """Return the named tables of `prepare` that go with a supply."""
    found = {name: inputs.beside(name, supply) for name in names}
    return {name: source for name, source in found.items() if source}


@dataclass(frozen=True, eq=False)
class PinnedInput:
    """The tables that a solve read, at their versions and with their selections, frames among them."""

    sources: Mapping[str, Located]
    hints: CsvHints

    @classmethod
    def recorded_by(cls, run: Run) -> "PinnedInput":
        sources = {name: Located.from_record(record) for name, record in run.record.sources.items()}
        return cls(sources, CsvHints(**run.record.hints or {}))

    def record(self) -> RunRecord:
        """Return what a run keeps of it, which is the tables that have a location."""
        sources = {name: source.to_record() for name, source in self.sources.items() if source.location}
        sources.pop("log_columns", None)  # A run's record has a fact of its own by that name.
        return RunRecord(sources=sources, hints=asdict(self.hints))


def _in_place_of(recorded: Located | None, named: Located) -> Located:
    """Return a table that the user names, by default at the version and with the rows that the run took."""
    if not recorded:
        return named
    is_same = bool(named.location) and named.location == recorded.location and named.version is None
    version = recorded.version if is_same else named.version
    return replace(named, version=version, shared=named.shared.over(recorded.selection))


@dataclass(frozen=True)
class NamedInputs:
    """Where a caller says that the input is, and how to read it."""

    whole: WholeInput | None = None
    # Any of supply, contracts, edges, user_views, delivered, targeting and creatives that is given by itself.
    tables: Mapping[str, TableLike] = field(default_factory=dict)
    events: str | os.PathLike[str] | None = None
    hints: CsvHints = field(default_factory=CsvHints)
    shared: Selection = field(default_factory=Selection)

    @classmethod
    def of(
        cls,
        whole: WholeInput | None,
        where: Where | None,
        column: Mapping[str, str] | None,
        encoding: str | None,
        decimal: str | None,
        events: str | os.PathLike[str] | None = None,
        **tables: Any,
    ) -> "NamedInputs":
        """Take a step's arguments. A table that is None is not given."""
        given = {name: table for name, table in tables.items() if table is not None}
        if "delivered" in given and events:
            raise InputError("--events stands in for --delivered, so give only one of them")
        return cls(whole, given, events, CsvHints.of(encoding, decimal), Selection.of(where, column))

    def with_first_as_whole(self) -> "NamedInputs":
        """Take a step's first argument, `supply`, for the whole input if it is a prepared one or a location alone."""
        first = self.tables.get("supply")
        is_alone = not (self.whole or {"contracts", "edges"} & self.tables.keys())
        if isinstance(first, PreparedInput) or (isinstance(first, str | os.PathLike) and is_alone):
            return replace(
                self, whole=first, tables={name: one for name, one in self.tables.items() if name != "supply"}
            )
        return self

    @property
    def settings(self) -> Mapping[str, Any]:
        """The settings that come with a prepared input."""
        return self.whole.settings if isinstance(self.whole, PreparedInput) else {}

    @property
    def wants_stored_counts(self) -> bool:
        """Whether the counts are "current", which stands for a store's. A table that is really called so goes first."""
        delivered = self.tables.get("delivered")
        return isinstance(delivered, str) and delivered == "current" and not os.path.exists("current")

    def without_counts(self) -> "NamedInputs":
        tables = {name: table for name, table in self.tables.items() if name != "delivered"}
        return replace(self, tables=tables, events=None)

    def check_counts_exist(self, session: Session) -> None:
        """Raise MissingTableError if the events or the table of counts are named, and are not there."""
        if self.events:
            from mgd_spark.storage.events.event_folder import EventFolder

            EventFolder.existing(Location.parse(self.events))
        elif "delivered" in self.tables and not self.wants_stored_counts:
            inputs = self._inputs(session, self.hints)
            inputs.open(DELIVERED, inputs.locate("delivered", self.tables["delivered"]))

    def frame(self, name: str) -> Any:
        """Return one of the three main tables, if it is a frame."""
        if name in self.tables:
            return frame_of(self.tables[name])
        return getattr(self.whole, name) if isinstance(self.whole, PreparedInput) else None

    def session(self, engine: EngineChoice, pinned: PinnedInput | None = None) -> Session:
        """Return the session for this input. `pinned` has the tables that are not named."""
        frames = [self.frame(name) for name in ("supply", "edges")]
        if engine is None and all(frame is not None for frame in frames) and on_spark(frames[0]) != on_spark(frames[1]):
            raise InputError("supply and edges must both be Spark DataFrames, or neither")
        if pinned and not self.whole:
            kept = (name for name in ("supply", "edges") if name in pinned.sources and name not in self.tables)
            frames += [pinned.sources[name].frame for name in kept]
        return Session.of(engine, *frames)

    def _inputs(self, session: Session, hints: CsvHints) -> Inputs:
        if not isinstance(self.whole, PreparedInput):
            return Inputs(session, hints, self.shared)
        return Inputs(session, hints, self.shared, self.whole.located())

    def _main(self, inputs: Inputs, name: str) -> Located:
        if inputs.prepared and name not in self.tables:
            return replace(inputs.prepared[name], shared=self.shared)
        folder = os.fspath(self.whole) if isinstance(self.whole, str | os.PathLike) else None
        return inputs.locate(name, self.tables.get(name), folder)

    def _others(self, inputs: Inputs) -> dict[str, Located]:
        """Return the tables that are given beside the main three."""
        found = {name: inputs.locate(name, table) for name, table in self.tables.items() if name not in MAIN_TABLES}
        return found | ({"events": Located(Location.parse(self.events).text)} if self.events else {})

    def locate(self, session: Session) -> tuple[Inputs, dict[str, Located]]:
        """Find the tables."""
        inputs = self._inputs(session, self.hints)
        found = {name: self._main(inputs, name) for name in MAIN_TABLES}
        beside = ("user_views", "view_forecast", *(PREPARED if is_rebooked(self.tables) else ("targeting_rules",)))
        return inputs, found | prepared_beside(inputs, found["supply"], *beside) | self._others(inputs)

    def locate_for(self, session: Session, pinned: PinnedInput) -> tuple[Inputs, dict[str, Located]]:
        """Find the tables that a solve read, except where the caller names others."""
        recorded = pinned.sources
        hints = CsvHints(self.hints.encoding or pinned.hints.encoding, self.hints.decimal or pinned.hints.decimal)
        inputs = self._inputs(session, hints)

        def again(name: str) -> Located:
            if name not in ("delivered", *MAIN_TABLES):
                return inputs.expect(recorded[name])
            shared = self.shared.over(recorded[name].selection)
            return inputs.expect(replace(recorded[name], selection=Selection(), shared=shared))

        def is_as_recorded(name: str) -> bool:
            if name not in self.tables and not self.whole:
                return True
            return (
                name in recorded and bool(sources[name].location) and sources[name].location == recorded[name].location
            )

        sources: dict[str, Located] = {}
        for name in MAIN_TABLES:
            if name in self.tables or self.whole:
                sources[name] = _in_place_of(recorded.get(name), self._main(inputs, name))
            elif name in recorded:
                sources[name] = again(name)
            else:
                raise InputError(
                    f"table {name}: not given, and the run has no location of it. Pass --input or --{name}."
                )
        if "user_views" in recorded and is_as_recorded("supply"):
            sources["user_views"] = again("user_views")
        else:
            sources |= prepared_beside(inputs, sources["supply"], "user_views")
        if "view_forecast" in recorded and is_as_recorded("supply"):
            sources["view_forecast"] = again("view_forecast")
        elif not is_as_recorded("supply"):
            sources |= prepared_beside(inputs, sources["supply"], "view_forecast")
        if "targeting_rules" in recorded and is_as_recorded("edges"):
            sources["targeting_rules"] = again("targeting_rules")
        else:
            sources |= prepared_beside(inputs, sources["supply"], "targeting_rules")
        if is_rebooked(recorded) and is_as_recorded("edges"):
            sources |= prepared_beside(inputs, sources["supply"], *PREPARED)
            sources |= {name: again(name) for name in (*BOOKINGS, *PREPARED) if name in recorded}
        sources |= {name: _in_place_of(recorded.get(name), source) for name, source in self._others(inputs).items()}
        if "delivered" in recorded and not {"delivered", "events"} & sources.keys():
            sources["delivered"] = again("delivered")
        return inputs, sources


class OpenedProblem(NamedTuple):
    problem: Problem
    pinned: PinnedInput
    supply: OpenedTable


def open_problem(
    inputs: Inputs,
    sources: Mapping[str, Located],
    settings: Settings,
    store: PlanStore | None,
    quoting: bool = False,
    is_zone_assumed: bool = False,
) -> OpenedProblem:
    """Return the problem, on the session's engine, and what it takes to open the same input again."""
    unused: list[str] = []
    tables = replace(with_group(CONTRACTS, settings.exclusive_by), passed_over=unused), DELIVERED, SUPPLY, EDGES
    opened = {table.name: inputs.open(table, sources[table.name]) for table in tables if table.name in sources}
    supply = inputs.for_engine(opened["supply"].rows)
    edges = inputs.for_engine(opened["edges"].rows)
    contracts = in_memory(with_group(CONTRACTS, settings.exclusive_by), opened["contracts"].rows)
    delivered = opened["delivered"].rows if "delivered" in opened else None
    problem = Problem.pose(supply, contracts, edges, delivered, settings, "events" in sources)
    if is_zone_assumed and problem.horizon:
        warn_of_assumed_zone(
            "contracts", contracts, inputs.session, lambda: opened["supply"], TIMES[0], settings.date_order
        )
    pinned = {name: one.source for name, one in opened.items()}
    if is_rebooked(sources):
        problem = replace(problem, edges=rebooked_edges(inputs, sources, problem.book.ids, edges))
        pinned |= {name: inputs.as_opened(name, sources[name]) for name in (*BOOKINGS, *PREPARED) if name in sources}
        opened["edges"] = opened["edges"]._replace(size=None, parquet_files=[])
    elif "targeting_rules" in sources and len(cancelled := cancelled_ids(inputs, sources, problem.book.ids)):
        problem = replace(problem, edges=without_contracts(problem.edges, cancelled))
        pinned["targeting_rules"] = inputs.as_opened("targeting_rules", sources["targeting_rules"])
        opened["edges"] = opened["edges"]._replace(parquet_files=[])
    problem = replace(problem, unused_columns=tuple(dict.fromkeys(unused)))
    if problem.horizon and "view_forecast" in sources:
        forecast = checked(VIEW_FORECAST, inputs.whole(VIEW_FORECAST, sources["view_forecast"], MAX_SCORED_ROWS))
        problem = replace(problem, clock=all_views(forecast).total.clock)
        pinned["view_forecast"] = inputs.as_opened("view_forecast", sources["view_forecast"])
    if store:
        problem = following_the_store(problem, store)
    if "user_views" in sources and (quoting or problem.book.has_caps):
        users = inputs.open(USER_VIEWS, sources["user_views"])
        problem = problem.with_users(users.rows)
        pinned["user_views"] = users.source
    if "events" in sources:
        from mgd_spark.workflows.logged_counts import delivered_to  # Any other solve loads nothing of events.

        problem = problem.after(delivered_to(problem, Location(sources["events"].location), settings.at))
        pinned["events"] = sources["events"]
    problem = replace(problem, edge_count=opened["edges"].size, files=_parquet_files(problem, supply, opened))
    return OpenedProblem(problem, PinnedInput(pinned, inputs.hints), opened["supply"])


def earlier_duals(inputs: Inputs, given: TableLike) -> pa.Table:
    """Read the table of a warm start. The filters that the input's tables share are not meant for it."""
    own = Inputs(inputs.session, inputs.hints)
    return own.whole(WARM_START, own.locate(WARM_START.name, given), MAX_CONTRACTS)


def recorded_problem(
    inputs: Inputs,
    sources: Mapping[str, Located],
    settings: Settings,
    store: PlanStore,
    run: Run,
    quoting: bool = False,
) -> Problem:
    """Open the problem of a stored plan.

    Events and stored counts change with time. So unless other counts are given, it has the counts that the solve took.
    """
    problem = open_problem(inputs, sources, settings, store if quoting else None, quoting).problem
    if not run.record.counted or {"delivered", "events"} & sources.keys():
        return problem
    return problem.after(counts_of_solve(store, run, problem.book))


def _parquet_files(
    problem: Problem, supply: Any, opened: Mapping[str, OpenedTable]
) -> tuple[tuple[Any, ParquetFiles], ...]:
    """Return the files that can stand in for the supply and the edges.

    Periods that are given as text are placed in time by Spark, so the supply's files then differ from its rows.
    """
    if not problem.on_spark:
        return ()
    kinds = {name: supply.dtypes[places[0]][1] for name, places in SUPPLY.positions(supply.columns).items()}
    as_stored = not problem.horizon or all(kinds[name] == "timestamp" for name in TIMES)
    candidates = [(opened["edges"], problem.edges), *[(opened["supply"], problem.supply)] * as_stored]
    return tuple(
        (rows, ParquetFiles(one.schema, {file.place: file.size for file in one.parquet_files}))
        for one, rows in candidates
        if one.schema and one.parquet_files
    )
