"""Check the traffic that an ad server reports, and make safe use of what is wrong with it."""

import logging
from typing import Any

import numpy as np
import pyarrow.compute as pc

from mgd_spark.base.errors import EXAMPLES, refuse
from mgd_spark.planning.outlook import Outlook
from mgd_spark.tables.flow import Flow
from mgd_spark.tables.moments import Clock
from mgd_spark.tables.periods import period_faults
from mgd_spark.tables.price_bands import scaled_supply
from mgd_spark.tables.schema import TRAFFIC, quoted
from mgd_spark.tables.times import micros, timestamps, with_periods
from mgd_spark.tables.validate import checked

log = logging.getLogger("mgd_spark")


def _warn(table: str, what: str, ids: Any) -> None:
    if len(ids):
        log.warning("table %s: %s (%d, such as %s)", table, what, len(ids), quoted(ids[:EXAMPLES]))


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
