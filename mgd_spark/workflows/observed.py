"""Check what an ad server reports, counts and traffic, and make safe use of what is wrong with it."""

import logging
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mgd_spark.base.errors import EXAMPLES, refuse
from mgd_spark.core.model import Floats
from mgd_spark.planning.outlook import Outlook
from mgd_spark.tables.flow import Flow
from mgd_spark.tables.moments import Clock
from mgd_spark.tables.periods import period_faults
from mgd_spark.tables.price_bands import scaled_supply
from mgd_spark.tables.schema import DELIVERED, TRAFFIC, quoted
from mgd_spark.tables.times import micros, timestamps, with_periods
from mgd_spark.tables.validate import checked

log = logging.getLogger("mgd_spark")

CORRECTION = 0.02  # a count may fall by this part, as when invalid traffic is taken out


def _warn(table: str, what: str, ids: Any) -> None:
    if len(ids):
        log.warning("table %s: %s (%d, such as %s)", table, what, len(ids), quoted(ids[:EXAMPLES]))


def counts(
    outlook: Outlook, delivered: Any, known: Floats, scheduled: Floats, trusted: bool
) -> tuple[Floats, Floats, Floats]:
    """Return the counts to remember, those to plan from, and those given or else NaN. `known` holds the last ones."""
    rows, ids = checked(DELIVERED, delivered), outlook.duals["contract_id"]
    j = pc.index_in(rows["contract_id"], ids.cast(pa.large_string()).combine_chunks())
    _warn(
        "delivered", "contracts that are not in the plan are ignored", rows["contract_id"].filter(j.is_null()).unique()
    )
    j, amount = j.drop_null().to_numpy(), rows["delivered"].filter(j.is_valid()).to_numpy()
    given, listed = np.bincount(j, amount, len(ids)).astype(float), np.bincount(j, minlength=len(ids)) > 0
    fallen = listed & (given < known * (1 - 1e-9))
    refused = fallen & (given < known * (1 - CORRECTION)) & (not trusted)
    _warn("delivered", "counts that fell are taken as they stand", ids.filter(fallen & ~refused))
    _warn(
        "delivered",
        "counts that fell far are taken to be missing; --trust-counts takes them as they stand",
        ids.filter(refused),
    )
    _warn(
        "delivered",
        "contracts without a count are taken to be on schedule",
        ids.filter(~listed & (np.maximum(known, scheduled) > 0)),
    )
    good = listed & ~refused
    return (
        np.where(good, given, known),
        np.where(good, given, np.maximum(known, scheduled)),
        np.where(good, given, np.nan),
    )


def actual_flow(outlook: Outlook, traffic: Any, clock: Clock, at: float, sampled: bool) -> Flow:
    """Return the traffic of the sample's requests. A period that is still going on holds what came so far."""
    rows = checked(TRAFFIC, traffic)
    request = pc.index_in(rows["request_id"], outlook.request_id)
    if not sampled:
        _warn(
            "traffic",
            "requests that are not in the plan are ignored",
            rows["request_id"].filter(request.is_null()).unique(),
        )
    rows, request = with_periods("traffic", rows.filter(request.is_valid()), clock), request.drop_null().to_numpy()
    refuse(period_faults("traffic", rows, request)[1])
    first, last = micros(rows["starts_at"]), micros(rows["ends_at"])
    _warn("traffic", "periods that have not begun are ignored", rows["request_id"].filter(first >= at))
    rows = (
        scaled_supply(rows, outlook.weight[request])
        .drop_columns("ends_at")
        .append_column("ends_at", timestamps(np.minimum(last, at)))
    )
    return Flow(rows, request, len(outlook.request_id))
