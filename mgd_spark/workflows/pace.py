"""Pace a stored plan: correct its duals from what was delivered and what traffic came."""

import logging
import math
import os
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import datetime, timezone
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mgd_spark.base.errors import InputError
from mgd_spark.base.settings import Settings
from mgd_spark.core.model import Floats
from mgd_spark.core.progress import OPTIMAL, Progress
from mgd_spark.inputs.delimited import Hints
from mgd_spark.inputs.sources import Inputs
from mgd_spark.planning.correction import correct
from mgd_spark.planning.outlook import Outlook
from mgd_spark.planning.pacing import TOLERANCE, repace
from mgd_spark.planning.problem import in_memory
from mgd_spark.planning.throughput import LEARNT, LastCall, learn
from mgd_spark.spark.session import Session
from mgd_spark.store.pacing import latest_pacing
from mgd_spark.store.publish import commit_pacing
from mgd_spark.store.runs import Run, find, previous
from mgd_spark.store.tables import Store
from mgd_spark.tables.flights import flights
from mgd_spark.tables.moments import Clock, as_datetime
from mgd_spark.tables.schema import DELIVERED, TRAFFIC, Table
from mgd_spark.workflows.api import like
from mgd_spark.workflows.event_counts import observed_in
from mgd_spark.workflows.observed import actual_flow, counts
from mgd_spark.workflows.stored_outlook import outlook_of

log = logging.getLogger("mgd_spark")

PACED, SUPERSEDED, ENDED = "paced", "superseded", "ended"
AT_RISK = 0.99  # of its goal
MAX_TRAFFIC_ROWS = 200_000_000


@dataclass(frozen=True)
class Pacing:
    """What a call found. Unless `status` is "paced", serving goes on with the duals that it had."""

    status: str  # paced, superseded, ended, or how the solve stopped short
    plan_id: str
    run_id: str
    at: datetime
    margin: float
    passes: int
    contracts: Any  # contract_id, demand, goal, delivered, scheduled, expected, at_risk, and more: see docs/pacing.md
    at_risk: list[str]  # the furthest from its goal first


def _read(inputs: Inputs, table: Table, given: Any) -> pa.Table:
    if isinstance(given, str | os.PathLike):
        return inputs.whole(
            replace(table, may_be_blank=True), inputs.locate(table.name, os.fspath(given)), MAX_TRAFFIC_ROWS
        )
    if given is None or getattr(given, "shape", None) == (0, 0):
        return pa.table({column.name: pa.nulls(0) for column in table.columns})
    return in_memory(table, given, MAX_TRAFFIC_ROWS)


def _last_call(store: Store, run: Run, outlook: Outlook, now: float) -> tuple[LastCall, Floats]:
    """Return the plan's last call, and the counts that it knew. A new plan takes over what the one before it learnt."""
    ids, first = outlook.duals["contract_id"], LastCall.of_plan(outlook)
    rows = latest_pacing(store.rows("pacing", run.plan_id))
    if len(rows) and rows["paced_at"][0].as_py() <= as_datetime(now):
        known = rows["delivered"].take(pc.index_in(ids, rows["contract_id"].combine_chunks())).to_numpy()
        return first.after(rows, ids), known
    earlier = previous(store.runs(), run)
    if earlier and earlier.layered == run.layered and len(rows := latest_pacing(store.rows("pacing", earlier.plan_id))):
        first = first.with_stored(rows, ids, LEARNT)
    return first, outlook.before


def pace(
    output: str | os.PathLike[str],
    delivered: Any = None,
    traffic: Any = None,
    at: datetime | str | None = None,
    *,
    events: str | os.PathLike[str] | None = None,
    run_id: str | None = None,
    trust_counts: bool = False,
    time_zone: str | None = None,
    date_order: str | None = None,
    max_passes: int = 300,
    time_limit: float | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    storage_options: Mapping[str, str] | None = None,
) -> Pacing:
    """Commit new duals for the current plan, or the one named, as of `at` (now). It needs no JVM.

    `delivered` counts from the start of each flight, and `traffic` is what came so far. Each is a table or a location.
    `events`, the folder that AdServers write to, stands in for both.
    """
    if events is not None and (delivered is not None or traffic is not None):
        raise InputError("events stands in for delivered and traffic, so give either it or them")
    Settings(max_passes=max_passes, time_limit=time_limit, date_order=date_order)  # checks them
    limits = Progress(TOLERANCE, max_passes, time.monotonic() + (time_limit or math.inf))
    store = Store(Session(engine="process"), output, storage_options)
    run, inputs = find(store.runs(), run_id), Inputs(store.session, Hints.of(encoding, decimal))
    outlook, clock = (
        outlook_of(store, run),
        Clock(time_zone or run.chosen.time_zone, date_order or run.chosen.date_order),
    )
    now, ids = clock.at(datetime.now(timezone.utc) if at is None else at), outlook.duals["contract_id"]
    limits.tolerance = max(TOLERANCE, run.tolerance)
    shown = np.ones(len(ids))
    if events is not None:
        delivered, traffic, shown = observed_in(events, run, outlook, now, storage_options)

    (last, known), scheduled = _last_call(store, run, outlook, now), outlook.scheduled(now)
    remembered, so_far, counted = counts(outlook, _read(inputs, DELIVERED, delivered), known, scheduled, trust_counts)
    came = actual_flow(outlook, _read(inputs, TRAFFIC, traffic), clock, now, run.record["sampled"])
    correction, learnt = (
        correct(outlook.forecast, came, outlook.page, now),
        learn(outlook, last, counted, came, now, shown),
    )
    status, passes, alpha, theta, owed, to_come, open_share, layer = repace(
        outlook, so_far, correction, learnt, now, limits
    )

    booked, over = outlook.duals["booked"].to_numpy(), flights(outlook.duals)[1] <= now
    goal, expected = np.where(over, booked, np.minimum(so_far + owed, booked)), so_far + to_come
    figures = {
        "contract_id": ids,
        "delivered": remembered,
        "scheduled": scheduled,
        "expected": expected,
        "alpha": alpha,
        "theta": theta,
        "open_share": open_share,
        "show_rate": shown,
    }
    if now >= outlook.horizon.last:
        status = ENDED
        log.warning("the forecast of run %r has ended, so its last duals stay. Solve on a new one.", run.run_id)
    elif status == OPTIMAL:
        state = {
            "layer": layer,
            "counted": pa.array(learnt.counted, from_pandas=True),
            "got": learnt.got,
            "due": learnt.due,
        }
        stamps = {"paced_at": [as_datetime(now)] * len(ids), "committed_at": [datetime.now(timezone.utc)] * len(ids)}
        status = PACED if commit_pacing(store, run.plan_id, pa.table(figures | state | stamps)) else SUPERSEDED
    at_risk = (expected < AT_RISK * goal) & ~over
    contracts = pa.table(
        {"contract_id": ids, "demand": booked, "goal": goal} | figures | {"delivered": so_far, "at_risk": at_risk}
    )
    worst = np.flatnonzero(at_risk)[np.argsort(expected[at_risk] / goal[at_risk], kind="stable")]
    return Pacing(
        status,
        run.plan_id,
        run.run_id,
        as_datetime(now),
        correction.margin,
        passes,
        like(delivered)(contracts),
        ids.take(worst).to_pylist(),
    )
