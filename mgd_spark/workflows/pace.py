"""Pace a stored plan: correct its duals from what was delivered and what traffic came."""

import math
import os
import time
from collections.abc import Iterable, Mapping
from datetime import datetime, timezone
from typing import Any

import numpy as np
import pyarrow as pa

from mgd_spark.base.arguments import check_number, takes_decimals
from mgd_spark.base.errors import EXAMPLES, InputError
from mgd_spark.base.log import collected_warnings, log
from mgd_spark.base.settings import Settings
from mgd_spark.core.model import Flags, Floats
from mgd_spark.core.optimisers.termination import OPTIMAL, Progress
from mgd_spark.planning.pacing.source import TrafficSource
from mgd_spark.planning.pacing.step import PacingStep, pacing_step
from mgd_spark.spark.session import Session
from mgd_spark.storage.inputs.opening import Inputs
from mgd_spark.storage.inputs.source import TableLike, Where, frame_of
from mgd_spark.storage.store.delivery_reports import DeliveryReport, is_ahead
from mgd_spark.storage.store.plan_store import PlanStore
from mgd_spark.storage.store.publish import commit_pacing
from mgd_spark.storage.store.runs import Run, find, in_force
from mgd_spark.tables.book import Book
from mgd_spark.tables.ids import as_ids
from mgd_spark.tables.input_schemas import quoted
from mgd_spark.tables.time_columns import Horizon
from mgd_spark.tables.timestamp_parsing import DAY, HOUR, Clock, as_datetime
from mgd_spark.workflows.observations import Reported, observed
from mgd_spark.workflows.pacing_result import (
    ENDED,
    PACED,
    SUPERSEDED,
    Pacing,
    TooManyAtRisk,
    contract_rows,
    furthest_first,
)
from mgd_spark.workflows.pacing_state import earlier_calls, source_of, still_paused
from mgd_spark.workflows.scored_plans import keep_views
from mgd_spark.workflows.table_kinds import converter_to_kind_of

LATEST = 7 * DAY  # A forecast that ended longer ago stands in for nothing.


def _paused(book: Book, named: Any) -> tuple[Flags, list[str]]:
    """Return which of the plan's contracts are paused, and the other ids that were named."""
    if named is None:
        return book.paused, []
    ids = book.ids.to_pylist()
    names = set(as_ids([named] if isinstance(named, str | bytes | int) else named)) - {""}
    if others := sorted(names - set(ids)):
        log.warning(
            "some paused contracts are not in the plan (%d, such as %s)", len(others), quoted(others[:EXAMPLES])
        )
    return np.array([name in names for name in ids]), others


def _report(run: Run, book: Book, step: PacingStep, show_rate: Floats, also_paused: list[str]) -> DeliveryReport:
    """Return a step's rows of the table `pacing`."""
    figures = step.call.arrays() | {"expected": step.expected, "open_share": step.open_share, "show_rate": show_rate}
    nullable = {name: pa.array(values, from_pandas=True) for name, values in figures.items()}
    now = datetime.now(timezone.utc)
    return DeliveryReport.of(run.plan_id, book, step.state, step.call.at, now, nullable, also_paused)


def _commit(
    store: PlanStore, source: TrafficSource, step: PacingStep, call: DeliveryReport, pauses_as_of: datetime | None
) -> str:
    """Commit a call's duals if they should be served, and return the call's status."""
    if step.status != OPTIMAL:
        return step.status
    now = step.call.at
    has_ended = now >= source.horizon.last
    if has_ended and ((source.book.ends <= now).all() or now > source.horizon.last + LATEST):
        return ENDED
    if not commit_pacing(store, call, pauses_as_of):
        return SUPERSEDED
    return ENDED if has_ended else PACED


def _check_plan(run: Run, reported: Reported, horizon: Horizon, now: float) -> None:
    """Refuse traffic of the wrong kind for a plan, and warn of a time that is odd for it."""
    if run.record.scored and reported.traffic is not None:
        raise InputError(f"run {run.run_id!r} is a plan of scored views, so give scored_views in place of traffic")
    if reported.scored_views is not None and not run.record.scored:
        raise InputError(f"run {run.run_id!r} is no plan of scored views; `mgd prepare --view` makes the input of one")
    if now >= horizon.last:
        log.warning("the forecast of run %r has ended. Solve on a new one.", run.run_id)
    if is_ahead(as_datetime(now - HOUR), run):
        log.warning(
            f"the time {as_datetime(now):%Y-%m-%d %H:%M} UTC is still to come; the next call will replace this one"
        )


@takes_decimals
def pace(
    output: str | os.PathLike[str],
    delivered: TableLike | None = None,
    traffic: TableLike | None = None,
    at: datetime | str | None = None,
    *,
    events: str | os.PathLike[str] | None = None,
    scored_views: TableLike | None = None,
    paused: Iterable[Any] | None = None,
    keep_paused: bool = False,
    run_id: str | None = None,
    trust_counts: bool = False,
    max_at_risk: float | None = None,
    time_zone: str | None = None,
    date_order: str | None = None,
    max_passes: int = 300,
    time_limit: float | None = None,
    where: Where | None = None,
    column: Mapping[str, str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    storage_options: Mapping[str, str] | None = None,
) -> Pacing:
    """Commit new duals for the plan that is in force, or the one named, as of `at` (now). It needs no JVM.

    `delivered` counts from the start of each flight, and `traffic` is what came so far. A plan of scored views takes
    `scored_views`, those that came since the last call, in place of `traffic`. `events`, the folder that AdServers
    write to, stands in for all three. `paused` lists the contracts that are paused; by default they are those that the
    plan's input says are. With `keep_paused`, those of the last call stay paused. If more than the part `max_at_risk`
    of the contracts are at risk, it commits and then raises TooManyAtRisk.
    """
    if events is not None and any(table is not None for table in (delivered, traffic, scored_views)):
        raise InputError("events stands in for delivered and traffic, and for scored_views, so give either it or them")
    if keep_paused and paused is not None:
        raise InputError("keep_paused stands in for paused, so give only one of them")
    check_number("max_at_risk", max_at_risk, 0, 1)
    Settings(max_passes=max_passes, time_limit=time_limit, date_order=date_order)  # Making the settings checks them.
    deadline = time.monotonic() + (time_limit or math.inf)
    reported = Reported(delivered, traffic, scored_views, events, trust_counts)
    store = PlanStore(Session(engine="process"), output, storage_options)
    inputs = Inputs.of(store.session, where, column, encoding, decimal)
    runs = store.runs()
    run = find(runs, run_id)
    clock = Clock(time_zone or run.chosen.time_zone, date_order or run.chosen.date_order)
    now = clock.at(datetime.now(timezone.utc) if at is None else at)
    # Before the first plan with periods begins, there is nothing else to pace.
    if not run_id and in_force(runs, now).horizon:
        run = in_force(runs, now)

    with collected_warnings() as warnings:
        source = source_of(store, run)
        _check_plan(run, reported, source.horizon, now)
        book = source.book
        pauses_as_of = datetime.now(timezone.utc) if keep_paused else None
        is_paused, also_paused = _paused(book, still_paused(store, runs, run, book) if keep_paused else paused)
        seen, views = observed(store, run, source, inputs, reported, is_paused, clock, now)
        last, state = earlier_calls(store, runs, run, source, now)
        limits = Progress(run.tolerance, max_passes, deadline)
        step = pacing_step(source, state, last, seen, now, limits)
        status = _commit(store, source, step, _report(run, book, step, seen.show_rate, also_paused), pauses_as_of)
        if views and status != SUPERSEDED and (events is not None or scored_views is not None):
            keep_views(store, run, views)

    found = Pacing(
        status=status,
        plan_id=run.plan_id,
        run_id=run.run_id,
        at=as_datetime(now),
        margin=step.margin,
        passes=step.passes,
        contracts=converter_to_kind_of(frame_of(delivered))(contract_rows(book, step, seen.show_rate)),
        at_risk=furthest_first(book, step),
        warnings=warnings,
    )
    if max_at_risk is not None and not found.stopped_short and (part := float(step.at_risk.mean())) > max_at_risk:
        raise TooManyAtRisk(found, part, max_at_risk)
    return found
