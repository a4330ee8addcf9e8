"""What a contract's demand counts, and the units of it that one impression brings."""

import numpy as np
import pyarrow as pa

from mgd_spark.base.errors import Fault
from mgd_spark.core.model import Floats, Ints
from mgd_spark.tables.input_schemas import EDGES
from mgd_spark.tables.validate import fault, numbers

GOALS = ("impressions", "clicks", "conversions")
IMPRESSIONS, CLICKS, CONVERSIONS = range(3)
# Each of these rules has its column, and what is wrong with a row that breaks it.
NO_CTR = "ctr", "empty, with no interest from 0 to 1 to stand in, though the contract's goal needs a click rate"
NO_CVR = "cvr", "empty, though the contract's goal is conversions"


def yields(goal: Ints, interest: Floats, ctr: Floats, cvr: Floats) -> Floats:
    """Return the units of each goal that an impression brings, or NaN where a rate that it needs is unknown."""
    clicks = np.where(np.isnan(ctr) & (interest >= 0) & (interest <= 1), interest, ctr)
    return np.where(goal == IMPRESSIONS, 1.0, np.where(goal == CLICKS, clicks, clicks * cvr))


def row_yields(goal: Ints, rows: pa.Table) -> Floats:
    """Return the yields of clean rows of edges, given each one's goal."""
    return yields(goal, *(numbers(EDGES, rows, name, np.nan) for name in ("interest", "ctr", "cvr")))


def missing_rates(table: str, goal: Ints, rows: pa.Table) -> list[Fault]:
    """Return the faults of the rows that lack a rate that their goal needs."""
    has_no_ctr = np.isnan(row_yields(np.minimum(goal, CLICKS), rows))
    has_no_cvr = (goal == CONVERSIONS) & np.isnan(numbers(EDGES, rows, "cvr"))
    return [*fault(table, *NO_CTR, rows, has_no_ctr), *fault(table, *NO_CVR, rows, has_no_cvr)]
