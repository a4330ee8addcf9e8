"""Start a solve or a quote from the newest counts in a store."""

import logging

import numpy as np

from mgd_spark.base.errors import EXAMPLES
from mgd_spark.core.model import Floats
from mgd_spark.planning.problem import Problem
from mgd_spark.store.delivery_reports import DeliveryReport, newest_report
from mgd_spark.store.plan_store import PlanStore
from mgd_spark.store.runs import Run
from mgd_spark.tables.book import Book
from mgd_spark.tables.id_lookup import lookup
from mgd_spark.tables.input_schemas import quoted
from mgd_spark.tables.timestamp_parsing import instant

log = logging.getLogger("mgd_spark")


def counts_of_solve(store: PlanStore, run: Run, book: Book) -> Floats:
    """Return what a plan's solve was told of each contract, where that came from no file."""
    bookings = store.rows("bookings", run.plan_id)
    place = lookup(book.ids, bookings["contract_id"])
    return np.asarray(np.r_[bookings["delivered"].to_numpy(), 0.0][place])


def _after(problem: Problem, report: DeliveryReport, run: Run | None, move_on: bool) -> Problem:
    """Take a report's counts off the demands, and with `move_on`, start the problem at their time."""
    problem = problem.after(report.state_of(problem.book, run)[0].delivered)
    horizon = problem.horizon
    is_within = horizon and horizon.first < instant(report.at) < horizon.last
    return problem.since(report.at) if move_on and is_within else problem


def with_stored_counts(problem: Problem, store: PlanStore) -> Problem:
    """Apply `--delivered current`. Unless the problem has an `at`, it starts at the time of those counts."""
    report = newest_report(store, store.runs())
    if not report:
        log.info("The store has no counts yet, so nothing is taken off the demands")
        return problem
    log.info(f"Taking off the store's counts of {report.at:%Y-%m-%d %H:%M} UTC")
    return _after(problem, report, None, problem.settings.at is None)


def as_paced(problem: Problem, store: PlanStore, run: Run, move_on: bool) -> Problem:
    """Bring a plan's own problem up to the newest counts, unless its solve was given newer ones."""
    report = newest_report(store, store.runs())
    if problem.horizon and report and report.outdates(run):
        return _after(problem, report, run, move_on)
    return problem


def warn_of_uncounted(problem: Problem, store: PlanStore) -> None:
    """Warn if a solve takes nothing off demands of which the store knows that some was delivered."""
    if problem.counted or not problem.horizon:
        return
    report = newest_report(store, store.runs())
    if not report:
        return
    book = problem.book
    begun = (report.state_of(book)[0].delivered > 0) & (book.demand > 0)
    if begun.any():
        log.warning(
            "the store knows of impressions delivered to %d of these contracts, such as %s, and this plan takes none "
            "off. Pass --delivered current, unless the demands are already what is left.",
            begun.sum(),
            quoted(book.ids.filter(begun)[:EXAMPLES]),
        )
