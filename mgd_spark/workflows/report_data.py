"""Gather what a report says of a plan: how slots are used, why contracts are short, and what was delivered."""

import os
import time
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa

from mgd_spark.base.errors import InputError
from mgd_spark.base.locations import Location
from mgd_spark.base.log import log
from mgd_spark.core.optimisers.termination import OPTIMAL
from mgd_spark.solver.optimise import align_warm_start, optimise
from mgd_spark.solver.problem import Problem
from mgd_spark.storage.events.reach_and_frequency import ReachAndFrequency, reach_and_frequency
from mgd_spark.storage.store.delivery_reports import latest_call
from mgd_spark.storage.store.plan_store import PlanStore
from mgd_spark.storage.store.runs import Run, current, previous
from mgd_spark.tables.book import Book
from mgd_spark.tables.page_partitions import Part
from mgd_spark.workflows.explain import explain
from mgd_spark.workflows.open_inputs import NamedInputs
from mgd_spark.workflows.pacing_state import source_of
from mgd_spark.workflows.plan_calendar import DailySchedule, daily_schedule
from mgd_spark.workflows.publication import input_of, problem_of
from mgd_spark.workflows.verification.map_pages import by_pages
from mgd_spark.workflows.verification.optimality import audit
from mgd_spark.workflows.verification.requests import INTERVAL, frame

FACTORS = (0, 1 / 3, 1, 3, 10)  # The plan's own auction weight is multiplied by each of these.
TOLERANCE = 1e-4  # This is far finer than a plot can show.
POSITIONS = 100  # A report lists at most this many.


class TradeOff(NamedTuple):
    auction_weight: float
    free: float  # The part of all slots' worth that is left to the auction.
    interest: float  # The mean over the planned impressions of contracts that have an interest_weight.
    fulfilment: float


def trade_offs(problem: Problem, duals: pa.Table) -> list[TradeOff]:
    """Solve a problem at a few auction weights. A weight whose solve stops short is left out."""
    found = []
    warm = align_warm_start(duals, problem.book)
    settings = problem.settings
    interest_weight = problem.book.interest_weight
    counted = interest_weight > 0
    tolerance = max(settings.tolerance, TOLERANCE)
    for weight in (factor * (settings.auction_weight or 1) for factor in FACTORS):
        tried = replace(
            problem, settings=replace(settings, auction_weight=weight, tolerance=tolerance, method="newton")
        )
        with closing(tried.engine()) as engine:
            solved = optimise(tried, engine, time.monotonic(), warm)
            if solved.outcome.status == OPTIMAL and (sums := solved.auction) and sums.worth:
                interest = (sums.gain[counted] / interest_weight[counted]).sum() / (
                    solved.impressions[counted].sum() or 1
                )
                found.append(TradeOff(weight, sums.free / sums.worth, interest, solved.fulfilment))
    return found


class PositionSums(NamedTuple):
    """Two series, which add up by their indexes."""

    first: pd.Series
    second: pd.Series

    def merge(self, other: "PositionSums") -> "PositionSums":
        return PositionSums(
            *(
                mine.add(theirs, fill_value=0) if len(mine) and len(theirs) else mine if len(mine) else theirs
                for mine, theirs in zip(self, other, strict=True)
            )
        )


def _by_position(part: Part) -> PositionSums:
    requests = frame(part["supply"]).fillna({"position": -1}).astype({"position": int})
    shown = frame(part["allocation"]).merge(requests[[*INTERVAL, "position"]].drop_duplicates(), on=INTERVAL)
    return PositionSums(
        requests.groupby("position")["supply"].sum(), shown.groupby(["position", "contract_id"])["impressions"].sum()
    )


def slot_use(store: PlanStore, run: Run) -> list[dict[str, Any]]:
    """Return, by position, the supply, the planned impressions, and those of the largest contract."""
    if run.record.duals_only:
        return []
    tables = {"supply": store.large("request_duals", run.plan_id), "allocation": store.large("allocation", run.plan_id)}
    size = len(tables["allocation"]) if store.session.in_process else tables["allocation"].count()
    supply, shown = by_pages(tables, _by_position, size)
    rows = pd.DataFrame(
        {"supply": supply, "planned": shown.groupby("position").sum(), "largest": shown.groupby("position").max()}
    )
    return list(rows.fillna(0.0).sort_index()[:POSITIONS].reset_index().to_dict("records"))


@dataclass
class ReportData:
    """All that a report says of a plan."""

    run: Run
    current: bool
    duals: pa.Table
    passes: pa.Table
    slots: list[dict[str, Any]]
    previous: tuple[Run, pa.Table] | None = None
    misses: dict[str, float] = field(default_factory=dict)  # Those of the optimality conditions.
    explained: dict[str, dict[str, Any]] = field(default_factory=dict)  # The rows of `explain`, by contract.
    unchecked: str = ""  # Why there are none.
    calendar: DailySchedule | None = None
    pacing: pa.Table | None = None  # The latest call's rows.
    reach: ReachAndFrequency | None = None
    trade_offs: list[TradeOff] = field(default_factory=list)

    @cached_property
    def short(self) -> set[str]:
        return {c["contract_id"] for c in self.duals.to_pylist() if c["delivered"] < self.run.margin * c["demand"]}


def _recheck(data: ReportData, problem: Problem, store: PlanStore, with_trade_offs: bool) -> None:
    """Add the misses of the optimality conditions and, if the plan is optimal, the causes of its shortfalls."""
    run = data.run
    data.misses = audit(problem, store, run)
    if run.status != OPTIMAL or not all(miss <= run.allowance for miss in data.misses.values()):
        data.unchecked = "the plan is not optimal for its input as that is now."
        return
    data.explained = {row["contract_id"]: row for row in explain(problem, data.duals, run).to_pylist()}
    if run.record.auction and with_trade_offs:
        data.trade_offs = trade_offs(problem, data.duals)


def report_data(
    store: PlanStore, run: Run, named: NamedInputs, events: str | os.PathLike[str] | None, with_trade_offs: bool
) -> ReportData:
    """Gather a report on a plan. If its input cannot be read, the report does without."""
    runs = store.runs()
    with suppress(InputError):  # The input is located first, since its size picks the engine.
        named.locate_for(store.session, input_of(run))
    duals = store.rows("contract_duals", run.plan_id)
    data = ReportData(run, run == current(runs), duals, store.rows("iterations", run.plan_id), slot_use(store, run))
    if run.horizon:
        data.calendar = daily_schedule(source_of(store, run))
        call = latest_call(store, run.plan_id)
        data.pacing = call.rows if call else None
    if events:
        book = Book(duals)
        data.reach = reach_and_frequency(Location.parse(events), book.ids, book.counted_from)
    if before := previous(runs, run):
        data.previous = before, store.rows("contract_duals", before.plan_id)
    try:
        _recheck(data, problem_of(store, run, named), store, with_trade_offs)
    except InputError as error:
        data.unchecked = f"its input cannot be read ({error})."
    if data.unchecked:
        log.warning("the report gives no reasons for shortfalls: %s", data.unchecked)
    return data
