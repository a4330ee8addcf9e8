"""Count what a problem's contracts have had, from the events of our own servers."""

import math

from mgd_spark.base.locations import Location
from mgd_spark.core.model import Floats
from mgd_spark.solver.problem import Problem, clock_of
from mgd_spark.storage.events.event_folder import EventFolder
from mgd_spark.storage.events.hourly_totals import HourlyTotals


def delivered_to(problem: Problem, events: Location, at: object) -> Floats:
    """Count each contract's units from the start of its flight, and up to `at` if that is given."""
    until = clock_of(problem.settings).at(at) if at else math.inf
    return HourlyTotals.read(EventFolder.existing(events), problem.book, until).by_contract("units")
