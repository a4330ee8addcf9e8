"""What each contract is still owed, and how much of that a forecast is asked for. Solve, pace and quote ask here."""

import logging
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mgd_spark.base.errors import EXAMPLES
from mgd_spark.core.model import Floats
from mgd_spark.tables.flights import Horizon, share_within
from mgd_spark.tables.input_schemas import DELIVERED, quoted
from mgd_spark.tables.validate import checked, numbers

log = logging.getLogger("mgd_spark")

DONE = 1e-9  # A contract with less than this part of its demand left is full.


def counts_by_contract(delivered: Any, ids: pa.ChunkedArray) -> Floats:
    """Add up the table `delivered`. A contract that it does not list has NaN, and one that is not booked is named."""
    rows = checked(DELIVERED, delivered)
    j = pc.index_in(rows["contract_id"], ids.cast(pa.large_string()).combine_chunks())
    if len(unknown := rows["contract_id"].filter(j.is_null()).unique()):
        what = "contracts that are not booked are ignored"
        log.warning("table delivered: %s (%d, such as %s)", what, len(unknown), quoted(unknown[:EXAMPLES]))
    amount, j = numbers(DELIVERED, rows.filter(j.is_valid()), "delivered"), j.drop_null().to_numpy()
    return np.where(np.bincount(j, minlength=len(ids)) > 0, np.bincount(j, amount, len(ids)), np.nan)


def owed(booked: Floats, delivered: Floats) -> Floats:
    return np.where(booked - delivered > DONE * booked, booked - delivered, 0.0)


def time_left(horizon: Horizon, at: float) -> Horizon:
    return Horizon(max(horizon.first, at), horizon.last)


def asked(contracts: pa.Table, left: Floats, horizon: Horizon | None) -> Floats:
    """Return the part of what is left that falls to this span of time. Without periods, all of it does."""
    return left * share_within(contracts, horizon) if horizon else left
