"""Check the traffic that an ad server reports, and make safe use of what is wrong with it."""

import logging
from typing import Any

import numpy as np
import pyarrow.compute as pc

from mgd_spark.base.errors import EXAMPLES, refuse
from mgd_spark.planning.delivery_schedule import DeliverySchedule
from mgd_spark.tables.cumulative_traffic import CumulativeTraffic
from mgd_spark.tables.input_schemas import TRAFFIC, quoted
from mgd_spark.tables.periods import period_faults
from mgd_spark.tables.price_bands import scaled_supply
from mgd_spark.tables.time_columns import micros, timestamps, with_periods
from mgd_spark.tables.timestamp_parsing import Clock
from mgd_spark.tables.validate import checked

log = logging.getLogger("mgd_spark")


def _warn(table: str, what: str, ids: Any) -> None:
    if len(ids):
        log.warning("table %s: %s (%d, such as %s)", table, what, len(ids), quoted(ids[:EXAMPLES]))


def actual_traffic(
    schedule: DeliverySchedule, traffic: Any, clock: Clock, at: float, sampled: bool
) -> CumulativeTraffic:
    """Return the traffic of the sample's requests. A period that is still going on holds what came so far."""
    rows = checked(TRAFFIC, traffic)
    request = pc.index_in(rows["request_id"], schedule.request_id)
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
        scaled_supply(rows, schedule.weight[request])
        .drop_columns("ends_at")
        .append_column("ends_at", timestamps(np.minimum(last, at)))
    )
    return CumulativeTraffic(rows, request, len(schedule.request_id))
