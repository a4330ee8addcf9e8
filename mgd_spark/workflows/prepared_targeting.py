"""Carry what `prepare` kept into the plan: the targeting for AdServers, and any held-out views for pacing."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mgd_spark.base.errors import EXAMPLES, InputError
from mgd_spark.base.log import log
from mgd_spark.solver.problem import Problem
from mgd_spark.storage.inputs.opening import Inputs
from mgd_spark.storage.inputs.prices import read_prices
from mgd_spark.storage.inputs.source import Located
from mgd_spark.storage.store.contract_labels import labels_of
from mgd_spark.tables.input_schemas import MAX_CONTRACTS, Table, identifier, label, quoted
from mgd_spark.tables.plan_schemas import SERVING_TABLES
from mgd_spark.tables.scored_views import (
    HELD_OUT_VIEWS,
    MAX_SCORED_ROWS,
    NAMED_POSITIONS,
    VIEW_BIDWORDS,
    VIEW_FORECAST,
    ViewSample,
)
from mgd_spark.tables.targeting.creatives import CREATIVES, MAX_CREATIVES, SIZE, SOURCE, checked_creatives, size_rules
from mgd_spark.tables.targeting.log_columns import LOG_COLUMNS, VIEW_ROLE, LogColumns
from mgd_spark.tables.targeting.rules import has_alternatives, with_known_operators
from mgd_spark.tables.targeting.screens import Screens
from mgd_spark.tables.timestamp_parsing import Clock
from mgd_spark.tables.validate import checked, numbers
from mgd_spark.workflows.rebooking import TARGETING_RULES, booked_rules, kept_lists, small_table

BID_TERMS = Table(
    "contracts",
    (identifier("contract_id"), label("creative", required=False), label("advertiser_domain", required=False)),
    carries_others=True,
)


class PreparedViews(NamedTuple):
    """What `prepare --view` writes beside a sample of scored views."""

    forecast: pa.Table
    held_out: ViewSample
    screens: Screens
    positions: tuple[int, int] = (1, 1)  # The first and the last of those that are numbers.


class PreparedTargeting(NamedTuple):
    rules: pa.Table
    columns: LogColumns
    bid_terms: dict[str, pa.ChunkedArray]  # The contracts' prices and markup, as far as they have any.
    creatives: pa.Table
    labels: pa.Table
    views: PreparedViews | None
    lists: dict[str, set[str]]  # The values that the forecast kept of each attribute that has lists.

    @property
    def format_version(self) -> int:
        """The oldest format whose servers match views as these rules ask."""
        return 4 if self.lists or self.creatives or has_alternatives(self.rules) else 1


def contract_columns(inputs: Inputs, source: Located) -> pa.Table:
    """Read all the columns of a table of contracts, the user's own among them."""
    return checked(BID_TERMS, inputs.whole(BID_TERMS, source, MAX_CONTRACTS))


def _bid_terms(rows: pa.Table, ids: pa.ChunkedArray, decimal: str | None) -> dict[str, pa.ChunkedArray]:
    """Return the columns of the contracts that go into bids and bills."""
    rows = rows.take(pc.index_in(ids, rows["contract_id"].combine_chunks()))
    markup = {column.name: rows[column.name] for column in BID_TERMS.columns[1:] if column.name in rows.column_names}
    return markup | read_prices(rows, decimal)


def _creatives(inputs: Inputs, sources: Mapping[str, Located], ids: pa.ChunkedArray, rules: pa.Table) -> pa.Table:
    """Return the creatives that were given, or those beside the supply whose contracts are still booked."""
    source = sources.get("creatives") or inputs.beside("creatives", sources["supply"])
    if not source:
        return SERVING_TABLES["creatives"].empty_table()
    rows = checked(CREATIVES, inputs.whole(CREATIVES, source, MAX_CREATIVES))
    if "creatives" not in sources:
        rows = rows.filter(pc.is_in(rows["contract_id"].cast(ids.type), ids.combine_chunks()))
    creatives = checked_creatives(rows, ids)
    if size_rules(creatives, SIZE) and SOURCE not in rules["source"].unique().to_pylist():
        log.warning(
            "table creatives, column size: the plan counts on slots of every size, and servers will use only those "
            "that fit. Give `mgd prepare` --creatives, and the log's column of sizes as --page size."
        )
    return creatives


def open_views(inputs: Inputs, beside: Located, problem: Problem) -> PreparedViews:
    """Read the tables of `prepare --view` that lie beside a supply."""

    def read(table: Table) -> pa.Table:
        if not (source := inputs.beside(table.name, beside)):
            raise InputError(f"table {table.name}: not found beside the supply. `mgd prepare --view` writes it.")
        return checked(table, inputs.whole(table, source, MAX_SCORED_ROWS))

    forecast = read(VIEW_FORECAST)
    rows = read(HELD_OUT_VIEWS)
    positions = np.unique(numbers(HELD_OUT_VIEWS, rows, "position", 1))
    numbered = [int(position) for position in positions if position < NAMED_POSITIONS] or [1]
    held_out = ViewSample.from_rows(rows, problem.book, Clock(), HELD_OUT_VIEWS.name)
    screens = Screens(float(numbers(VIEW_FORECAST, forecast, "min_score").max()), read(VIEW_BIDWORDS))
    return PreparedViews(forecast, held_out, screens, (numbered[0], numbered[-1]))


def _warn_of_added(rules: pa.Table, ids: pa.ChunkedArray) -> None:
    """Warn of contracts that were booked after the input was prepared, since nothing says where they may be shown."""
    added = ids.filter(pc.invert(pc.is_in(ids.cast(pa.string()), rules["contract_id"].combine_chunks())))
    if len(added):
        log.warning(
            "table contracts: %d were not booked when the input was prepared, such as %s, so no AdServer knows where "
            "to show them. Pass --targeting, in which a contract with no rows goes anywhere, or for scored views, run "
            "`mgd prepare` again.",
            len(added),
            quoted(added[:EXAMPLES]),
        )


def open_targeting(inputs: Inputs, sources: Mapping[str, Located], problem: Problem) -> PreparedTargeting | None:
    """Read the tables of targeting that lie beside the supply, if there are any."""
    if not {TARGETING_RULES.name, LOG_COLUMNS.name} <= sources.keys():
        return None
    rules = with_known_operators(booked_rules(inputs, sources, problem.book.ids))
    _warn_of_added(rules, problem.book.ids)
    roles = small_table(inputs, sources, LOG_COLUMNS)
    columns = LogColumns.from_table(roles)
    zone = problem.settings.time_zone
    by_clock = {"the caps' days and weeks": problem.book.has_caps, "the schedules' hours": problem.book.week}
    by_clock["the flights' dates"] = "targeting" in sources and bool(problem.horizon)
    for what in (what for what, is_used in by_clock.items() if is_used and columns.time_zone != zone):
        log.warning(
            "the input was prepared in the zone %s, but %s will be those of %s; pass --time-zone",
            columns.time_zone,
            what,
            zone,
        )
    contracts = contract_columns(inputs, sources["contracts"])
    is_scored = VIEW_ROLE in roles["role"].to_pylist()
    return PreparedTargeting(
        rules,
        columns,
        _bid_terms(contracts, problem.book.ids, inputs.hints.decimal),
        _creatives(inputs, sources, problem.book.ids, rules),
        labels_of(contracts),
        open_views(inputs, sources["supply"], problem) if is_scored else None,
        kept_lists(inputs, sources),
    )
