"""Turn a finished solve into the tables and the run of a stored plan."""

import json
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass, field
from datetime import datetime, timezone
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from mgd_spark.engines.direct_write import write_blocks
from mgd_spark.lake.data_files import DataFile
from mgd_spark.lake.delta_log import Action
from mgd_spark.planning.problem import on_spark
from mgd_spark.planning.solved_plan import SolvedPlan
from mgd_spark.spark.versions import to_arrow
from mgd_spark.store.checkpoint import fingerprint
from mgd_spark.store.plan_store import PlanStore, UncommittedFiles
from mgd_spark.store.publish import Promotion, new_plan_id, publish
from mgd_spark.store.runs import Run
from mgd_spark.tables import pacing_sample
from mgd_spark.tables.input_schemas import EDGES, SUPPLY, Table
from mgd_spark.tables.layered_rows import curve_rows
from mgd_spark.tables.plan_schemas import SERVING_TABLES, TIMED_TABLES, conform, plan_schema
from mgd_spark.tables.validate import clean, numbers
from mgd_spark.workflows.prepared_targeting import PreparedTargeting
from mgd_spark.workflows.stored_counts import warn_of_uncounted

EDGES_AT_ONCE = 250_000


@dataclass(frozen=True)
class PublishOptions:
    promotion: Promotion
    run_id: str | None
    duals_only: bool
    started_at: datetime = field(default_factory=partial(datetime.now, timezone.utc))


def _stored(schema: pa.Schema, table: Table, rows: Any, weights: pa.Table | None = None) -> Any:
    """Return input rows in the schema of a stored table. With weights, only those of the sample, in Arrow."""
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
    names = ["allocation", "request_duals", *(["page_duals"] if solved.problem.has_pages else [])]
    if not (store.root.local and all(map(store.takes_files, names))):
        return {name: solved.rows(name) for name in names}
    schemas = {name: plan_schema(name, solved.features) for name in names}
    ids = solved.problem.contracts["contract_id"].combine_chunks()
    write = partial(
        write_blocks, root=store.root.local, plan_id=plan_id, schemas=schemas, prices=solved.prices, contract_id=ids
    )
    return {name: UncommittedFiles(schemas[name], files) for name, files in solved.engine.inspect(write).files.items()}


def _candidates(solved: SolvedPlan, store: PlanStore, plan_id: str) -> Any:
    """Edges in memory go to a local store piece by piece, so that no copy of them all is made."""
    edges, schema = solved.problem.edges, TIMED_TABLES["candidates"]
    if on_spark(edges) or not (store.root.local and store.takes_files("candidates")):
        return _stored(schema, EDGES, edges)
    folder, starts = store.root.local / "candidates", range(0, len(edges), EDGES_AT_ONCE)

    def write(own: range) -> list[Action]:
        file = DataFile(folder, {"plan_id": plan_id}, schema)
        for start in own:
            file.write(_stored(schema, EDGES, edges.slice(start, EDGES_AT_ONCE)))
        return file.close()

    with ThreadPoolExecutor(width := solved.whole.width) as pool:
        return UncommittedFiles(
            schema, list(chain.from_iterable(pool.map(write, (starts[k::width] for k in range(width)))))
        )


def _small_tables(solved: SolvedPlan, duals_only: bool) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the plan's other tables, and what the run must record of them."""
    problem, engine = solved.problem, solved.whole
    tables = {"contract_duals": solved.duals, "iterations": solved.iterations}
    facts: dict[str, Any] = {"duals_only": True} if duals_only else {}
    if problem.horizon:
        room = max(pacing_sample.ROWS, pacing_sample.ROWS_PER_CONTRACT * len(problem.contracts))
        drawn = engine.inspect(partial(pacing_sample.draw_sample, eligible=engine.eligibility.supply, room=room))
        priced = pa.schema([*TIMED_TABLES["sample_supply"], *solved.features.price_columns])
        tables["sample_supply"] = _stored(priced, SUPPLY, problem.supply, drawn.weights)
        tables["sample_edges"] = _stored(TIMED_TABLES["sample_edges"], EDGES, problem.edges, drawn.weights)
        facts |= {"horizon": problem.horizon, "sampled": drawn.threshold < float("inf")}
    if (sums := solved.auction) and (sums.worth or solved.features.banded):
        mean, *bands = (np.r_[sums.worth, sums.by_band] / (sums.supply or 1)).tolist()
        facts["auction"] = {"worth": sums.worth, "free": sums.free, "mean_price": mean, "band_prices": bands}
        facts["banded"] = solved.features.banded
    if solved.caps:
        facts["layered"] = True
        tables |= (
            {"cap_curves": curve_rows(solved.caps.curves, problem.contracts["contract_id"])} if problem.horizon else {}
        )
    return tables, facts


def _bookings(solved: SolvedPlan, creatives: Mapping[str, Any]) -> pa.Table:
    problem, weight = solved.problem, solved.problem.contracts["interest_weight"].to_numpy()
    gain, supply = solved.contracts.mean_gain, solved.whole.eligibility.supply
    if solved.auction:
        gain = gain + solved.problem.settings.auction_weight * solved.auction.eligible_worth / np.where(
            supply, supply, 1
        )
    interest = np.divide(gain, weight, out=np.zeros(len(weight)), where=weight > 0)
    amounts = {"booked": problem.booked, "delivered": problem.delivered, "mean_interest": interest}
    return conform(
        SERVING_TABLES["bookings"], {"contract_id": problem.contracts["contract_id"], **amounts, **creatives}
    )


def publish_solved(
    solved: SolvedPlan,
    store: PlanStore,
    how: PublishOptions,
    record: Mapping[str, Any],
    targeting: PreparedTargeting | None = None,
) -> Run:
    """Publish a plan. `record` says where its input is."""
    plan_id, outcome, settings = new_plan_id(), solved.outcome, solved.problem.settings
    tables, facts = _small_tables(solved, how.duals_only)
    # Releases that read up to format 2 refuse a setting that they do not know.
    chosen = {name: value for name, value in asdict(settings).items() if name != "auction_weight" or "auction" in facts}
    version = 3 if solved.features.capped or "auction" in facts else 2 if facts or settings.exclusive_by else 1
    warn_of_uncounted(solved.problem, store)
    facts |= {"counted": True} if solved.problem.counted else {}
    if targeting or (solved.problem.counted and "delivered" not in record):  # Those counts cannot be read again.
        tables["bookings"] = _bookings(solved, targeting.creatives if targeting else {})
    if targeting:
        tables["targeting_rules"] = targeting.rules
        facts["log_columns"] = targeting.columns
    digest = fingerprint(solved.engine.digest, solved.problem.contracts, settings)
    run = Run(
        plan_id=plan_id,
        run_id=str(how.run_id or plan_id),
        format_version=version,
        status=outcome.status,
        method=settings.method,
        passes=len(solved.passes),
        objective=outcome.objective,
        gap=outcome.gap,
        residual=outcome.residual,
        fulfilment=solved.fulfilment,
        started_at=how.started_at,
        finished_at=how.started_at,  # Publishing sets the real time.
        as_of=how.promotion.as_of,
        settings=json.dumps(chosen, default=lambda number: number.item()),
        inputs=json.dumps({**record, **facts, "digest": digest}),
    )
    with store.lock(plan_id):  # The lock tells a prune that the plan is not abandoned.
        if targeting or ((solved.problem.horizon or solved.layers or solved.features.banded) and not how.duals_only):
            tables["candidates"] = _candidates(solved, store, plan_id)
        run = publish(
            store, run, tables | ({} if how.duals_only else _large_tables(solved, store, plan_id)), how.promotion
        )
        store.forget_lock(plan_id)
    return run
