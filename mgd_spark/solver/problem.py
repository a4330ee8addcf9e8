"""The user's tables as a problem that the engines can solve: checked, placed in time, and with net demands."""

from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from mgd_spark.base.errors import InputError
from mgd_spark.base.settings import Settings
from mgd_spark.core.kernels.precompile import compiling_page_kernels
from mgd_spark.core.layout.dayparts import Dayparts
from mgd_spark.core.layout.intervals import EVEN
from mgd_spark.core.model import Floats
from mgd_spark.solver.engines.in_process import LocalEngine
from mgd_spark.solver.engines.interface import Engine
from mgd_spark.solver.engines.parquet_files import ParquetFiles
from mgd_spark.solver.frequency_caps import CapForecast
from mgd_spark.spark.session import on_spark, runs_locally
from mgd_spark.tables import time_columns
from mgd_spark.tables.book import CONTRACTS, SPONSORSHIP, Book, with_group
from mgd_spark.tables.delivery_state import DeliveryState, counts_by_contract
from mgd_spark.tables.graph import PackingRules
from mgd_spark.tables.input_schemas import (
    DELIVERED,
    EDGES,
    MAX_CONTRACTS,
    MAX_USER_VIEWS,
    SUPPLY,
    TIMES,
    USER_VIEWS,
    Table,
)
from mgd_spark.tables.plan_schemas import RowFeatures
from mgd_spark.tables.time_columns import Horizon
from mgd_spark.tables.timestamp_parsing import DAY, Clock, as_datetime
from mgd_spark.tables.to_arrow import select
from mgd_spark.tables.validate import checked

YEAR = 365.25 * DAY
LONGEST_SCHEDULE = 100 * YEAR  # Laying a schedule out over this much time takes about a second.


def in_memory(table: Table, rows: Any, limit: int = MAX_CONTRACTS) -> pa.Table:
    """Return a table's known columns in Arrow. A Spark DataFrame is collected, and refused past `limit` rows."""
    if on_spark(rows):
        from mgd_spark.spark.dataframes import collect

        rows = collect(table, rows, limit)
    return select(table, rows)


def known_columns(table: Table, rows: Any) -> Any:
    """Return a table's known columns. A Spark DataFrame stays one, and any other table becomes Arrow."""
    if not on_spark(rows):
        return select(table, rows)
    from mgd_spark.spark import dataframes

    return dataframes.select(table, rows)


def clock_of(settings: Settings) -> Clock:
    return Clock(settings.time_zone, settings.date_order)


def _timed_supply(supply: Any, clock: Clock) -> tuple[Any, Horizon | None, int]:
    """Return the supply with its periods as instants, the time that they span, and their number.

    A supply without periods is returned without its columns of time, with None and 0.
    """
    if not on_spark(supply):
        if len(given := time_columns.given_times(supply)) == len(TIMES):
            supply = time_columns.with_periods("supply", supply, clock)
            first, last = (time_columns.micros(supply[name]) for name in TIMES)
            return supply, Horizon(float(np.nanmin(first)), float(np.nanmax(last))), len(supply)
        time_columns.warn_ignored("supply", given)
        return time_columns.without_times(supply), None, 0
    from mgd_spark.spark import spark_periods as spark_times
    from mgd_spark.spark.dataframes import input_errors

    with input_errors():
        if len(given := spark_times.given_times(supply)) == len(TIMES):
            supply = spark_times.with_periods("supply", supply, clock)
            begin, end, rows = spark_times.extent(supply)
            return supply, Horizon(begin, end), rows
    time_columns.warn_ignored("supply", given)
    return supply.drop(*TIMES), None, 0


def posed_book(name: str, given: pa.Table, horizon: Horizon | None, settings: Settings) -> Book:
    """Check a table of contracts, and return its book. Flights are kept only if the supply has periods."""
    book = Book.checked(given, settings.exclusive_by)
    if book.week and horizon and horizon.last - horizon.first > LONGEST_SCHEDULE:
        raise InputError(
            f"table {name}, column schedule: the supply's periods span more than {LONGEST_SCHEDULE / YEAR:.0f} years, "
            f"until an ends_at of {as_datetime(horizon.last):%Y-%m-%d}. A schedule needs a forecast by the hour."
        )
    if horizon:
        return book.with_flights(name, given, clock_of(settings))
    if book.week:
        raise InputError(f"table {name}, column schedule: it needs a supply with periods (starts_at and ends_at)")
    time_columns.warn_ignored(name, time_columns.given_times(given))
    return book


@dataclass(frozen=True)
class Problem:
    supply: Any  # This and the edges are both Arrow tables, or both DataFrames.
    book: Book
    edges: Any
    settings: Settings  # Its `at` is ISO text.
    horizon: Horizon | None
    periods: int
    state: DeliveryState
    counted: bool = False  # Whether any counts were given.
    edge_count: int | None = None  # An estimate from the files' sizes, which spares a count.
    user_views: Any = None  # A checked Arrow table, if there is one.
    clock: Floats = field(default_factory=EVEN.copy)  # How traffic runs within the periods of scored views.
    unused_columns: tuple[str, ...] = ()  # The columns of the user's contracts that were not read.
    # Each pair is a DataFrame of supply or edges, and the Parquet files that tasks can read in its place.
    files: tuple[tuple[Any, ParquetFiles], ...] = ()

    @classmethod
    def pose(
        cls, supply: Any, contracts: Any, edges: Any, delivered: Any, settings: Settings, has_events: bool = False
    ) -> "Problem":
        """Make a problem of the user's tables. Where the supply has no periods, `at` is only the time of the counts."""
        if on_spark(supply) != on_spark(edges):
            raise InputError("supply and edges must both be Spark DataFrames, or neither")
        given = in_memory(with_group(CONTRACTS, settings.exclusive_by), contracts)
        supply, horizon, periods = _timed_supply(known_columns(SUPPLY, supply), clock_of(settings))
        book = posed_book("contracts", given, horizon, settings)
        edges = known_columns(EDGES, edges)
        if not horizon and (has_events or delivered is not None):
            settings = replace(settings, at=None)
        problem = cls(supply, book, edges, settings, horizon, periods, DeliveryState.of_counts(book))
        problem = problem.with_demands() if settings.at is None else problem.since(settings.at)
        if delivered is None:
            return problem
        return problem.after(counts_by_contract(in_memory(DELIVERED, delivered), book))

    def with_demands(self) -> "Problem":
        """Set each demand to the part of what is still owed that falls within the forecast."""
        return replace(self, book=self.book.with_demand(self.state.asked(self.book, self.horizon, self.zone)))

    def since(self, given: Any) -> "Problem":
        """Return the problem without the part of the forecast that lies before the given time."""
        at = clock_of(self.settings).at(given)
        if not self.horizon:
            raise InputError("at needs a supply with periods; without them, give the supply that is still to come")
        if at >= self.horizon.last:
            raise InputError(f"at is not before the forecast's end, {as_datetime(self.horizon.last).isoformat()}")
        settings = replace(self.settings, at=as_datetime(at).isoformat())
        return replace(self, horizon=self.horizon.since(at), settings=settings).with_demands()

    def after(self, delivered: Floats) -> "Problem":
        """Return the problem with these counts taken off the demands. NaN means that a contract has no count."""
        return replace(self, state=DeliveryState.of_counts(self.book, delivered), counted=True).with_demands()

    def with_users(self, user_views: Any) -> "Problem":
        """Return the problem with this sample of users, if one is given."""
        if user_views is None:
            return self
        return replace(self, user_views=checked(USER_VIEWS, in_memory(USER_VIEWS, user_views, MAX_USER_VIEWS)))

    @property
    def on_spark(self) -> bool:
        return on_spark(self.edges)

    @property
    def zone(self) -> tzinfo:
        return clock_of(self.settings).zone

    @property
    def supply_columns(self) -> list[str]:
        return list(self.supply.columns if self.on_spark else self.supply.column_names)

    @property
    def has_pages(self) -> bool:
        """Whether the plan has a table page_duals."""
        return "page_id" in self.supply_columns or bool(self.settings.exclusive_by)

    @property
    def features(self) -> RowFeatures:
        """The optional columns that the plan's rows get from the supply and the schedules. Layers are decided later."""
        return RowFeatures.of_rows(self.supply_columns)._replace(scheduled=bool(self.book.week))

    @property
    def own_files(self) -> dict[str, ParquetFiles]:
        """By table, the files that hold exactly the rows of the supply or of the edges."""
        return {own.table.name: own for rows, own in self.files if rows is self.supply or rows is self.edges}

    @property
    def _computes_here(self) -> bool:
        return not self.on_spark or runs_locally(self.edges.sparkSession)

    @cached_property
    def dayparts(self) -> Dayparts | None:
        week = self.book.week
        return week.between(*self.horizon, self.zone) if week and self.horizon else None

    def rules(self, days: tuple[float, ...] = (), scale: float = 1.0) -> PackingRules:
        """Return the rules for packing. Intervals are also cut at `days`, and the supply is multiplied by `scale`."""
        weight = float(self.settings.auction_weight) if self.features.priced else None
        since = self.horizon.first if self.horizon else None
        return PackingRules(self.settings.page_exclusivity, since, days, scale, weight, self.dayparts, self.clock)

    def engine(self, days: tuple[float, ...] = (), scale: float = 1.0) -> Engine:
        """Check the graph, and hold it in blocks, with each contract's terms applied. The engine has the book.

        Sponsorships take their shares as the pages are packed. What frequency caps leave of a share can be worked out
        only on those pages, so a book that has both is packed twice.
        """
        solves_pages_here = self.has_pages and self.settings.page_exclusivity and self._computes_here
        with compiling_page_kernels() if solves_pages_here else nullcontext():
            engine = self._packed(self.book, days, scale)
        is_capped = self.book.capped & (self.book.kind == SPONSORSHIP)
        caps = CapForecast.if_informed(self, engine) if is_capped.any() else None
        if not caps:
            return engine
        engine.close()
        shares = np.where(is_capped, caps.shown_shares(self.book.booked_share), np.nan)
        return self._packed(self.book.with_capped_share(shares), days, scale)

    def _packed(self, book: Book, days: tuple[float, ...], scale: float) -> Engine:
        given = self.supply, book, self.edges, self.rules(days, scale), self.settings.partitions
        if not self.on_spark:
            return LocalEngine.of_tables(*given)
        from mgd_spark.solver.engines.spark import SparkEngine
        from mgd_spark.spark.dataframes import input_errors

        with input_errors():
            edges = self.edges.count() if self.edge_count is None and not self.settings.partitions else self.edge_count
        return SparkEngine(*given, (edges or 0) + self.periods, self.own_files)
