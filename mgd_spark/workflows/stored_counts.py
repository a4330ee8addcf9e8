"""Start a solve or a quote from the newest counts in a store."""

import logging

import numpy as np
import pyarrow as pa

from mgd_spark.base.errors import EXAMPLES
from mgd_spark.planning.problem import Problem
from mgd_spark.store.pacing_table import committed_at, for_contracts, newest_call, paced_at
from mgd_spark.store.plan_store import PlanStore
from mgd_spark.store.runs import Run, promoted
from mgd_spark.tables.input_schemas import quoted
from mgd_spark.tables.plan_schemas import STORED, conform
from mgd_spark.tables.timestamp_parsing import instant

log = logging.getLogger("mgd_spark")


def newest_counts(store: PlanStore) -> pa.Table:
    """Return the newest call of pace, or the counts of a later solve in the same form."""
    runs = store.runs()
    call = newest_call(store, runs)
    told = next((run for run in reversed(promoted(runs)) if run.record.get("counted") and run.horizon), None)
    if not (told and told.horizon) or (len(call) and committed_at(call) > told.finished_at):
        return call
    duals = store.rows("contract_duals", told.plan_id)
    times = {"paced_at": pa.scalar(int(told.horizon.first), pa.int64()), "committed_at": told.finished_at}
    columns = {name: duals[name] for name in ("contract_id", "booked", "ends_at")} | {"delivered": duals["counted"]}
    return conform(STORED["pacing"], columns | {name: pa.repeat(time, len(duals)) for name, time in times.items()})


def _after(problem: Problem, call: pa.Table, whole_demands: bool, move_on: bool) -> Problem:
    rows, counts = for_contracts(call, problem.contracts, None if whole_demands else problem.booked)
    problem = problem.after(np.where(counts, rows["delivered"].fill_null(0).to_numpy(), 0.0))
    later = move_on and problem.horizon and problem.horizon.first < instant(paced_at(call)) < problem.horizon.last
    return problem.since(paced_at(call)) if later else problem


def with_stored_counts(problem: Problem, store: PlanStore) -> Problem:
    """This is `--delivered current`. Unless the problem has an `at`, it starts at the time of those counts."""
    if not len(call := newest_counts(store)):
        log.info("The store has no counts yet, so nothing is taken off the demands")
        return problem
    log.info(f"Taking off the store's counts of {paced_at(call):%Y-%m-%d %H:%M} UTC")
    return _after(problem, call, True, problem.settings.at is None)


def as_paced(problem: Problem, store: PlanStore, run: Run, move_on: bool) -> Problem:
    """Bring a plan's own problem up to the newest counts, unless its solve was given newer ones."""
    call = newest_counts(store)
    if not (problem.horizon and len(call)) or (problem.counted and committed_at(call) <= run.finished_at):
        return problem
    return _after(problem, call, problem.counted or call["plan_id"][0].as_py() == run.plan_id, move_on)


def warn_of_uncounted(problem: Problem, store: PlanStore) -> None:
    if problem.counted or not problem.horizon or not len(call := newest_counts(store)):
        return
    rows, counts = for_contracts(call, problem.contracts, None)
    begun = counts & (rows["delivered"].fill_null(0).to_numpy() > 0) & (problem.contracts["demand"].to_numpy() > 0)
    if begun.any():
        log.warning(
            "the store knows of impressions delivered to %d of these contracts, such as %s, and this plan takes none "
            "off. Pass --delivered current, unless the demands are already what is left.",
            begun.sum(),
            quoted(problem.contracts["contract_id"].filter(begun)[:EXAMPLES]),
        )
