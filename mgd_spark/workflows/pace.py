"""Pace a stored plan: correct its duals from what was delivered and what traffic came."""

import logging
import math
import os
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import datetime, timezone
from typing import Any

import numpy as np
import pyarrow as pa

from mgd_spark.base.errors import EXAMPLES, InputError
from mgd_spark.base.settings import Settings
from mgd_spark.core.model import Flags
from mgd_spark.core.termination import OPTIMAL, Progress
from mgd_spark.inputs.csv_parsing import CsvHints
from mgd_spark.inputs.sources import Inputs
from mgd_spark.planning.count_checks import plausible_counts
from mgd_spark.planning.delivery_ratio import learn
from mgd_spark.planning.forecast_correction import correct
from mgd_spark.planning.pacing import TOLERANCE, repace
from mgd_spark.planning.problem import in_memory
from mgd_spark.planning.remaining_demand import counts_by_contract
from mgd_spark.spark.session import Session
from mgd_spark.store.pacing_table import is_ahead
from mgd_spark.store.plan_store import PlanStore
from mgd_spark.store.publish import commit_pacing
from mgd_spark.store.runs import find, in_force
from mgd_spark.tables.flights import flights
from mgd_spark.tables.ids import as_ids
from mgd_spark.tables.input_schemas import DELIVERED, TRAFFIC, Table, quoted
from mgd_spark.tables.plan_schemas import conform
from mgd_spark.tables.timestamp_parsing import DAY, HOUR, Clock, as_datetime
from mgd_spark.tables.validate import paused_contracts
from mgd_spark.workflows.api import converter_to_kind_of
from mgd_spark.workflows.event_counts import observed_in
from mgd_spark.workflows.observed_traffic import actual_traffic
from mgd_spark.workflows.pacing_state import earlier_calls, forecast_so_far, history_columns
from mgd_spark.workflows.stored_schedule import schedule_of

log = logging.getLogger("mgd_spark")

PACED, SUPERSEDED, ENDED = "paced", "superseded", "ended"
AT_RISK = 0.99  # A contract is at risk if it is headed for less than this part of its goal.
LATEST = 7 * DAY  # A forecast that ended longer ago stands in for nothing.
MAX_TRAFFIC_ROWS = 200_000_000


@dataclass(frozen=True)
class Pacing:
    """What a call found. Unless `status` is "paced" or "ended", serving goes on with the duals that it had."""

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


def _paused(duals: pa.Table, named: Any) -> tuple[Flags, list[str]]:
    """Return which of the plan's contracts are paused, and the other ids that were named."""
    if named is None:
        return paused_contracts(duals), []
    ids = duals["contract_id"].to_pylist()
    names = set(as_ids([named] if isinstance(named, str | bytes | int) else named)) - {""}
    if others := sorted(names - set(ids)):
        log.warning(
            "some paused contracts are not in the plan (%d, such as %s)", len(others), quoted(others[:EXAMPLES])
        )
    return np.array([name in names for name in ids]), others


def _stamped(rows: pa.Table, paused: list[str], now: float) -> pa.Table:
    """Paused contracts that this plan lacks get rows too, since the next plan may have them."""
    others = {
        "contract_id": pa.array(paused, rows["contract_id"].type),
        "delivered": np.zeros(len(paused)),
        "paused": np.ones(len(paused), bool),
    }
    rows = pa.concat_tables([rows, conform(rows.schema, others)])
    for name, moment in (("paced_at", as_datetime(now)), ("committed_at", datetime.now(timezone.utc))):
        rows = rows.append_column(name, pa.repeat(moment, len(rows)))
    return rows


def pace(
    output: str | os.PathLike[str],
    delivered: Any = None,
    traffic: Any = None,
    at: datetime | str | None = None,
    *,
    events: str | os.PathLike[str] | None = None,
    paused: Iterable[Any] | None = None,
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
    """Commit new duals for the plan that is in force, or the one named, as of `at` (now). It needs no JVM.

    `delivered` counts from the start of each flight, and `traffic` is what came so far. Each is a table or a location.
    `events`, the folder that AdServers write to, stands in for both. `paused` lists all the contracts that are paused;
    by default they are those that the plan's input says are.
    """
    if events is not None and (delivered is not None or traffic is not None):
        raise InputError("events stands in for delivered and traffic, so give either it or them")
    Settings(max_passes=max_passes, time_limit=time_limit, date_order=date_order)  # Making the settings checks them.
    limits = Progress(TOLERANCE, max_passes, time.monotonic() + (time_limit or math.inf))
    store = PlanStore(Session(engine="process"), output, storage_options)
    runs, inputs = store.runs(), Inputs(store.session, CsvHints.of(encoding, decimal))
    run = find(runs, run_id)
    clock = Clock(time_zone or run.chosen.time_zone, date_order or run.chosen.date_order)
    now = clock.at(datetime.now(timezone.utc) if at is None else at)
    # Before the first plan with periods begins, there is nothing else to pace.
    if not run_id and (serving := in_force(runs, now)).horizon:
        run = serving
    schedule, limits.tolerance = schedule_of(store, run), max(TOLERANCE, run.tolerance)
    ids, booked, ends = schedule.duals["contract_id"], schedule.duals["booked"].to_numpy(), flights(schedule.duals)[1]
    shown, (stopped, also_paused) = np.ones(len(ids)), _paused(schedule.duals, paused)
    if is_ahead(as_datetime(now - HOUR), run):
        log.warning(
            f"the time {as_datetime(now):%Y-%m-%d %H:%M} UTC is still to come; the next call will replace this one"
        )
    if events is not None:
        delivered, traffic, shown = observed_in(events, run, schedule, now, storage_options)

    given = counts_by_contract(_read(inputs, DELIVERED, delivered), ids)
    came = actual_traffic(schedule, _read(inputs, TRAFFIC, traffic), clock, now, run.record["sampled"])
    last, before = earlier_calls(store, runs, run, schedule, now)
    history, good = plausible_counts(
        schedule, given, before, came, now, trust_counts or events is not None, trust_counts
    )
    so_far = np.where(good, given, np.maximum(history.delivered, history.scheduled))
    correction = correct(forecast_so_far(store, runs, schedule, came, now), came, schedule.page, now)
    learnt = learn(
        schedule,
        last.forgetting(good & np.isfinite(before.doubted_at)),
        np.where(good, given, np.nan),
        came,
        now,
        shown,
    )
    found = repace(schedule, so_far, stopped, correction, learnt, now, limits)

    over, status = ends <= now, found.status
    goal, expected = np.where(over, booked, np.minimum(so_far + found.owed, booked)), so_far + found.to_come
    figures = {
        "contract_id": ids,
        "delivered": pa.array(history.delivered, mask=np.isnan(history.counted_at)),
        "scheduled": history.scheduled,
        "expected": expected,
        "alpha": found.alpha,
        "theta": found.theta,
        "open_share": found.open_share,
        "show_rate": shown,
        "paused": stopped,
    }
    ended = now >= schedule.horizon.last
    if status == OPTIMAL and not (ended and (over.all() or now > schedule.horizon.last + LATEST)):
        state = {
            "layer": found.layer,
            "counted": pa.array(learnt.counted, from_pandas=True),
            "got": learnt.got,
            "due": learnt.due,
        }
        state |= {"booked": booked, "ends_at": schedule.duals["ends_at"], **history_columns(history)}
        rows = _stamped(pa.table(figures | state), also_paused, now)
        status = PACED if commit_pacing(store, run.plan_id, rows) else SUPERSEDED
    if ended:
        status = ENDED
        log.warning("the forecast of run %r has ended. Solve on a new one.", run.run_id)
    at_risk = (expected < AT_RISK * goal) & ~over
    contracts = pa.table({"contract_id": ids, "demand": booked, "goal": goal} | figures | {"at_risk": at_risk})
    worst = np.flatnonzero(at_risk)[np.argsort(expected[at_risk] / goal[at_risk], kind="stable")]
    outcome = correction.margin, found.passes, converter_to_kind_of(delivered)(contracts), ids.take(worst).to_pylist()
    return Pacing(status, run.plan_id, run.run_id, as_datetime(now), *outcome)
