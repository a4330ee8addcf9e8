"""Turn a finished solve into the tables and the run of a stored plan."""

import json
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mgd_spark.base.version import VERSION
from mgd_spark.solver.held_out import held_out
from mgd_spark.solver.solved_plan import SolvedPlan
from mgd_spark.solver.starting_prices import with_starting_prices
from mgd_spark.spark.session import on_spark
from mgd_spark.spark.versions import to_arrow
from mgd_spark.storage.lake.data_files import DataFile
from mgd_spark.storage.lake.delta_log import Action
from mgd_spark.storage.store.checkpoint import fingerprint
from mgd_spark.storage.store.contract_labels import new_labels
from mgd_spark.storage.store.direct_write import write_blocks
from mgd_spark.storage.store.gates import Group
from mgd_spark.storage.store.plan_store import PlanStore, UncommittedFiles
from mgd_spark.storage.store.publish import Promotion, new_plan_id, publish
from mgd_spark.storage.store.runs import Run
from mgd_spark.tables import page_sample
from mgd_spark.tables.input_schemas import EDGES, SUPPLY, Table
from mgd_spark.tables.layered_rows import curve_rows
from mgd_spark.tables.plan_schemas import (
    CONTRACT_LABELS,
    SERVING_TABLES,
    TIMED_TABLES,
    VIEW_TABLES,
    conform,
    plan_schema,
)
from mgd_spark.tables.price_columns import OTHER_PRICES
from mgd_spark.tables.rolling_sample import first_sample, stored_forecast
from mgd_spark.tables.scored_views import all_views
from mgd_spark.tables.targeting import lists
from mgd_spark.tables.validate import clean, numbers
from mgd_spark.workflows.finished_solve import FinishedSolve
from mgd_spark.workflows.prepared_targeting import PreparedTargeting, PreparedViews
from mgd_spark.workflows.stored_counts import following_the_store, warn_of_uncounted, warn_of_untimed

EDGES_AT_ONCE = 250_000


@dataclass(frozen=True)
class PublishOptions:
    promotion: Promotion
    run_id: str | None
    duals_only: bool
    group_labels: pa.Table | None = None  # Each contract's value of the column that the gates go by.


def _stored(schema: pa.Schema, table: Table, rows: Any, weights: pa.Table | None = None) -> Any:
    """Return input rows in the schema of a stored table.

    With `weights`, return only the rows of the sampled requests, in Arrow.
    """
    if on_spark(rows):
        from mgd_spark.spark import dataframes

        if weights is None:
            return dataframes.typed(table, rows).select(schema.names)
        rows = to_arrow(dataframes.among(rows, weights.select(["request_id"])))
    rows = clean(table, rows)[0]
    if weights is not None:
        rows = rows.join(weights, "request_id", join_type="inner", use_threads=False)
    defaults = {c.name: numbers(table, rows, c.name) for c in table.columns if c.default is not None}
    return conform(schema, {column: rows[column] for column in rows.column_names} | defaults)


def _large_tables(solved: SolvedPlan, store: PlanStore, plan_id: str) -> dict[str, Any]:
    """Return the tables that grow with requests and edges, or their files."""
    names = ["allocation", "request_duals", *(["page_duals"] if solved.problem.has_pages else [])]
    if not (store.root.local and all(map(store.takes_files, names))):
        return {name: solved.rows(name) for name in names}
    schemas = {name: plan_schema(name, solved.features) for name in names}
    ids = solved.problem.book.ids.combine_chunks()
    write = partial(
        write_blocks, root=store.root.local, plan_id=plan_id, schemas=schemas, prices=solved.prices, contract_id=ids
    )
    return {name: UncommittedFiles(schemas[name], files) for name, files in solved.engine.inspect(write).files.items()}


def _candidates(solved: SolvedPlan, store: PlanStore, plan_id: str) -> Any:
    """Return the table `candidates`, or its files.

    Edges in memory go to a local store piece by piece, so that no copy of them all is made.
    """
    edges = solved.problem.edges
    schema = TIMED_TABLES["candidates"]
    if on_spark(edges) or not (store.root.local and store.takes_files("candidates")):
        return _stored(schema, EDGES, edges)
    folder = store.root.local / "candidates"
    starts = range(0, len(edges), EDGES_AT_ONCE)

    def write(own: range) -> list[Action]:
        file = DataFile(folder, {"plan_id": plan_id}, schema)
        for start in own:
            file.write(_stored(schema, EDGES, edges.slice(start, EDGES_AT_ONCE)))
        return file.close()

    width = solved.whole.width
    with ThreadPoolExecutor(width) as pool:
        written = pool.map(write, (starts[k::width] for k in range(width)))
        return UncommittedFiles(schema, list(chain.from_iterable(written)))


def pacing_tables(solved: SolvedPlan) -> tuple[dict[str, Any], bool]:
    """Return the tables on which a plan with periods is paced, and whether they are only a sample of its pages."""
    problem = solved.problem
    room = max(page_sample.ROWS, page_sample.ROWS_PER_CONTRACT * len(problem.book))
    eligible = solved.whole.eligibility.supply
    drawn = solved.whole.inspect(partial(page_sample.draw_sample, eligible=eligible, room=room))
    priced = pa.schema([*TIMED_TABLES["sample_supply"], *solved.features.price_columns])
    rated = TIMED_TABLES["candidates" if problem.book.has_goals else "sample_edges"]
    tables = {
        "sample_supply": _stored(priced, SUPPLY, problem.supply, drawn.weights),
        "sample_edges": _stored(rated, EDGES, problem.edges, drawn.weights),
    }
    return tables, drawn.threshold < float("inf")


def _auction(solved: SolvedPlan) -> dict[str, Any] | None:
    """Return RunRecord.auction, or None if the supply has no prices or all are 0."""
    sums = solved.auction
    if not sums or not (sums.worth or solved.features.banded):
        return None
    mean, *bands = (np.r_[sums.worth, sums.by_band] / (sums.supply or 1)).tolist()
    return {"worth": sums.worth, "free": sums.free, "mean_price": mean, "band_prices": bands}


def _bookings(solved: SolvedPlan, bid_terms: Mapping[str, Any]) -> pa.Table:
    """Return the table `bookings`, which AdServers read."""
    problem = solved.problem
    amounts = {
        "booked": problem.book.booked,
        "delivered": problem.state.delivered,
        "mean_interest": solved.mean_interest,
    }
    schema = pa.schema([*SERVING_TABLES["bookings"], *(field for field in OTHER_PRICES if field.name in bid_terms)])
    return conform(schema, {"contract_id": problem.book.ids, **amounts, **bid_terms})


def _labels(store: PlanStore, targeting: PreparedTargeting | None, of_groups: pa.Table | None) -> pa.Table:
    """Return the labels that the store does not have yet: those of a prepared input, and those that gates go by."""
    labels = targeting.labels if targeting else CONTRACT_LABELS.empty_table()
    if of_groups is not None:
        labels = pa.concat_tables(
            [labels.filter(pc.invert(pc.is_in(labels["name"], of_groups["name"].unique()))), of_groups]
        )
    return new_labels(store, labels)


def publish_solved(finished: FinishedSolve, store: PlanStore, how: PublishOptions) -> tuple[Run, list[Group], pa.Table]:
    """Write a plan to a store, and return its run, its groups and its contract_duals."""
    plan_id = new_plan_id()
    targeting = finished.targeting
    record = finished.pinned.record()
    solved = finished.solved
    problem = following_the_store(solved.problem, store)
    solved = solved if problem is solved.problem else replace(solved, problem=problem)
    settings = problem.settings
    outcome = solved.outcome
    warn_of_uncounted(problem, store)
    warn_of_untimed(problem)
    tables = {"contract_duals": solved.duals, "iterations": solved.iterations}
    is_sampled = False
    views = targeting.views if targeting else None
    auction = _auction(solved)
    if views:
        of_views, figures = scored_tables(solved, views, auction["mean_price"] if auction else 0.0)
        tables |= of_views
        record = replace(record, scored=figures)
    elif targeting:
        tables["contract_duals"] = with_starting_prices(solved.duals, problem.horizon)
    if problem.horizon and not views:
        for_pacing, is_sampled = pacing_tables(solved)
        tables |= for_pacing
    if problem.horizon and solved.caps:
        tables["cap_curves"] = curve_rows(solved.caps.curves, problem.book.ids)
    if targeting or (problem.counted and "delivered" not in record.sources):  # Those counts cannot be read again.
        tables["bookings"] = _bookings(solved, targeting.bid_terms if targeting else {})
    if targeting:
        tables["targeting_rules"] = targeting.rules
        if targeting.creatives:
            tables["creatives"] = targeting.creatives
        if targeting.lists:
            tables["list_values"] = lists.as_table(targeting.lists)
    if len(labels := _labels(store, targeting, how.group_labels)):
        tables["contract_labels"] = labels
    record = replace(
        record,
        duals_only=how.duals_only,
        horizon=problem.horizon,
        sampled=is_sampled,
        auction=auction,
        banded=solved.features.banded,
        layered=bool(solved.caps),
        counted=problem.counted,
        log_columns=targeting.columns if targeting else None,
        digest=fingerprint(solved.engine.digest, problem.book, settings),
        version=VERSION,
    )
    # Releases that read up to format 2 refuse a setting that they do not know.
    chosen = {name: value for name, value in asdict(settings).items() if name != "auction_weight" or record.auction}
    run = Run(
        plan_id=plan_id,
        run_id=str(how.run_id or plan_id),
        format_version=max(record.format_version(problem.book, settings), targeting.format_version if targeting else 1),
        status=outcome.status,
        method=settings.method,
        passes=len(solved.passes),
        objective=outcome.objective,
        gap=outcome.gap,
        residual=outcome.residual,
        fulfilment=solved.fulfilment,
        started_at=finished.started_at,
        finished_at=finished.started_at,  # Publishing sets the real time.
        as_of=how.promotion.as_of,
        settings=json.dumps(chosen, default=lambda number: number.item()),
        inputs=record.to_json(),
    )
    with store.lock(plan_id):  # The lock tells a prune that the plan is not abandoned.
        is_served_from_duals = record.horizon or record.layered or record.banded or problem.book.kind.any()
        # No sampled view comes again, so nothing looks its candidates up.
        if not views and (targeting or (is_served_from_duals and not how.duals_only)):
            tables["candidates"] = _candidates(solved, store, plan_id)
        if not how.duals_only:
            tables |= _large_tables(solved, store, plan_id)
        run, groups = publish(store, run, tables, how.promotion)
        store.forget_lock(plan_id)
    return run, groups, tables["contract_duals"]


def scored_tables(
    solved: SolvedPlan, views: PreparedViews, mean_price: float
) -> tuple[dict[str, pa.Table], dict[str, float]]:
    """Return the tables that a plan of scored views stores, its contract_duals among them, and RunRecord.scored."""
    book = solved.problem.book
    found = held_out(solved, views.held_out, views.forecast, mean_price)
    tables = {"contract_duals": found.added_to(solved.duals)}
    if solved.problem.horizon:
        sample = first_sample(views.held_out, all_views(views.forecast), book)
        tables["view_forecast"] = stored_forecast(views.forecast, views.held_out)
        tables["view_sample"] = conform(VIEW_TABLES["view_sample"], sample.columns)
    if bidwords := views.screens.bidwords:
        kept = {name: bidwords[name] for name in VIEW_TABLES["bidwords"].names if name in bidwords.column_names}
        tables["bidwords"] = conform(VIEW_TABLES["bidwords"], kept)
    figures = {
        "views": found.views,
        "held_out_views": len(views.held_out),
        "fulfilment": found.fulfilment,
        "views_needed": found.views_needed(book.demand, found.views + len(views.held_out)),
        "min_score": views.screens.min_score,
        "first_position": views.positions[0],
        "last_position": views.positions[1],
    }
    return tables, figures
