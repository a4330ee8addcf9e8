"""Quote proposals against the booked contracts. Nothing is published."""

import os
import time
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any, Literal, NamedTuple

import pyarrow as pa
from typing_extensions import Unpack

from mgd_spark.base.arguments import takes_decimals
from mgd_spark.base.errors import InputError
from mgd_spark.base.log import collected_warnings, log
from mgd_spark.base.settings import SettingKeywords, Settings
from mgd_spark.planning.preparation.attributes import ATTRIBUTES, MAX_ATTRIBUTES, targeted_edges
from mgd_spark.planning.quotes.proposals import PROPOSAL_EDGES, proposals_table
from mgd_spark.planning.quotes.quoting import quote_problem
from mgd_spark.solver.problem import Problem
from mgd_spark.spark.session import EngineChoice, Session
from mgd_spark.storage.inputs.opened_table import OpenedTable
from mgd_spark.storage.inputs.opening import Inputs
from mgd_spark.storage.inputs.source import Located, TableLike, Where, frame_of
from mgd_spark.storage.store.plan_store import PlanStore
from mgd_spark.storage.store.runs import find
from mgd_spark.tables.book import Book
from mgd_spark.tables.input_schemas import MAX_CONTRACTS, TIMES, quoted
from mgd_spark.tables.targeting.rules import TARGETING
from mgd_spark.tables.timestamp_parsing import SECOND
from mgd_spark.workflows.assumed_zone import warn_of_assumed_zone
from mgd_spark.workflows.open_inputs import (
    NamedInputs,
    WholeInput,
    earlier_duals,
    open_problem,
    prepared_beside,
    recorded_problem,
)
from mgd_spark.workflows.prepared_input import PreparedInput
from mgd_spark.workflows.publication import input_of
from mgd_spark.workflows.rebooking import booked_rules, kept_lists
from mgd_spark.workflows.stored_counts import as_of_now, as_paced
from mgd_spark.workflows.table_kinds import converter_to_kind_of

LIMITS = ("max_passes", "time_limit", "partitions")  # A quote does not take these settings from its plan.


class _Desk(NamedTuple):
    """The booked contracts that proposals are quoted against."""

    inputs: Inputs
    sources: Mapping[str, Located]
    problem: Problem
    duals: pa.Table | None  # Those of their plan, if there is one.
    timed_supply: OpenedTable | None  # The supply, if it has periods and the caller gave no time zone.


def _desk_of_input(named: NamedInputs, chosen: Mapping[str, Any], engine: EngineChoice) -> _Desk:
    settings = Settings.of(chosen, "quote")
    inputs, sources = named.locate(named.session(engine))
    is_zone_assumed = "time_zone" not in chosen
    problem, _, supply = open_problem(inputs, sources, settings, None, quoting=True, is_zone_assumed=is_zone_assumed)
    return _Desk(inputs, sources, as_of_now(problem), None, supply if is_zone_assumed and problem.horizon else None)


def _desk_of_plan(
    named: NamedInputs,
    chosen: Mapping[str, Any],
    engine: EngineChoice,
    output: str | os.PathLike[str],
    run_id: str | None,
) -> _Desk:
    """Open a stored plan's problem, from the store's newest counts unless others are named."""
    named = named.without_counts() if named.wants_stored_counts else named
    run = find(PlanStore(Session.of(engine), output).runs(), run_id)
    store = PlanStore(named.session(engine, input_of(run)), output)
    inputs, sources = named.locate_for(store.session, input_of(run))
    of_plan = {name: value for name, value in asdict(run.chosen).items() if name not in LIMITS}
    settings = Settings.of(of_plan | dict(chosen), "quote")
    has_own_time = bool(chosen.get("at"))
    if "delivered" in named.tables or named.events:
        # The plan's `at` was the time of other counts. These are no older, and are those of now if it has come.
        is_in_force = run.horizon and run.horizon.first < time.time() * SECOND < run.horizon.last
        settings = replace(settings, at=None) if is_in_force and not has_own_time else settings
        problem = as_of_now(recorded_problem(inputs, sources, settings, store, run, quoting=True))
    else:
        problem = recorded_problem(inputs, sources, settings, store, run, quoting=True)
        problem = as_paced(problem, store, run, move_on=not has_own_time)
    return _Desk(inputs, sources, problem, store.rows("contract_duals", run.plan_id), None)


def _proposals(inputs: Inputs, sources: Mapping[str, Located], exclusive_by: str | None) -> pa.Table:
    """Read the proposals, and warn of their columns that play no part in a quote."""
    unused: list[str] = []
    rows = inputs.whole(replace(proposals_table(exclusive_by), passed_over=unused), sources["proposals"], MAX_CONTRACTS)
    idle = ["paused", *(("ctr", "cvr") if "proposal_edges" in sources else ())]
    unused += [name for name in idle if name in rows.column_names and rows[name].null_count < len(rows)]
    if unused:
        log.warning(
            "table proposals: these columns play no part: %s. Audiences and rates come from the proposals' edges, or "
            "from the table of their targeting.",
            quoted(dict.fromkeys(unused)),
        )
    return rows


def _proposal_edges(inputs: Inputs, sources: Mapping[str, Located], proposals: pa.Table, book: Book) -> Any:
    """Return the proposals' edges as they are given, or else from their targeting and the attributes."""
    if "proposal_edges" in sources:
        return inputs.open(PROPOSAL_EDGES, sources["proposal_edges"]).rows
    attributes = sources.get("attributes") or inputs.beside("attributes", sources["supply"])
    if not attributes:
        raise InputError(
            "table attributes: not found beside the supply, where `mgd prepare` writes it. Pass --attributes."
        )
    given = sources.get("proposal_targeting")
    rules = inputs.whole(TARGETING, given, MAX_ATTRIBUTES) if given else None
    kept = kept_lists(inputs, prepared_beside(inputs, attributes, "list_values"))
    booked = booked_rules(inputs, sources, book.ids) if "targeting_rules" in sources else None
    return targeted_edges(proposals, rules, inputs.whole(ATTRIBUTES, attributes, MAX_ATTRIBUTES), kept, booked)


@takes_decimals
def quote(
    supply: TableLike | PreparedInput | None = None,
    contracts: TableLike | None = None,
    edges: TableLike | None = None,
    proposals: TableLike | None = None,
    proposal_edges: TableLike | None = None,
    *,
    targeting: TableLike | None = None,
    attributes: TableLike | None = None,
    margin: float = 0.0,
    input: WholeInput | None = None,
    output: str | os.PathLike[str] | None = None,
    run_id: str | None = None,
    warm_start: TableLike | None = None,
    delivered: TableLike | None = None,
    events: str | os.PathLike[str] | None = None,
    user_views: TableLike | None = None,
    where: Where | None = None,
    column: Mapping[str, str] | None = None,
    encoding: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    engine: EngineChoice = None,
    **settings: Unpack[SettingKeywords],
) -> Any:
    """Return, for each proposal by itself, how much is matched, possible and available, and why.

    The booked contracts are given as to `solve`, or else by `output`, a store: the quote then starts from its plan,
    with that plan's input and settings. A proposal's edges are given, or else follow from its `targeting` and the
    `attributes` that `prepare` made. The result is a table of the kind of `proposals`.
    """
    has_rules = targeting is not None or (attributes is not None and proposal_edges is None)
    if (proposal_edges is not None) == has_rules:
        raise InputError("a quote needs either proposal_edges, or else targeting and attributes")
    if proposals is None:
        raise InputError("table proposals: not given")
    booked = {
        "supply": supply,
        "contracts": contracts,
        "edges": edges,
        "delivered": delivered,
        "user_views": user_views,
    }
    named = NamedInputs.of(input, where, column, encoding, decimal, events, **booked)
    # With a store, a supply alone replaces that of its plan.
    named = named if output and not isinstance(supply, PreparedInput) else named.with_first_as_whole()
    chosen = {**named.settings, **settings}
    proposed = {"proposals": proposals, "proposal_edges": proposal_edges}
    proposed |= {"proposal_targeting": targeting, "attributes": attributes}
    named = replace(named, tables={**named.tables, **{name: one for name, one in proposed.items() if one is not None}})
    with collected_warnings() as warnings:
        desk = _desk_of_plan(named, chosen, engine, output, run_id) if output else _desk_of_input(named, chosen, engine)
        inputs, sources, problem, duals, timed_supply = desk
        rows = _proposals(inputs, sources, problem.settings.exclusive_by)
        if timed_supply:
            order = problem.settings.date_order
            warn_of_assumed_zone("proposals", rows, inputs.session, lambda: timed_supply, TIMES[0], order)
        own_edges = _proposal_edges(inputs, sources, rows, problem.book)
        inputs.refuse_unused_selection()
        duals = duals if warm_start is None else earlier_duals(inputs, warm_start)
        quotes = quote_problem(problem, rows, own_edges, duals, margin)
    quotes = quotes.append_column("warnings", pa.repeat(pa.scalar(warnings, pa.list_(pa.string())), len(quotes)))
    return converter_to_kind_of(frame_of(proposals))(quotes)
