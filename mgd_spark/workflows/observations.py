"""What was observed: the counts and the traffic that an ad server reports, or that our servers' events add up to."""

import logging
import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mgd_spark.base.errors import EXAMPLES, refuse
from mgd_spark.base.locations import Location
from mgd_spark.core.model import Floats
from mgd_spark.events.hourly_totals import HourlyTotals
from mgd_spark.planning.delivery_ratio import HALF_LIFE, show_rate
from mgd_spark.planning.delivery_schedule import DeliverySchedule, Schedule
from mgd_spark.planning.forecast_correction import STEPS
from mgd_spark.planning.problem import Problem, clock_of
from mgd_spark.store.runs import Run
from mgd_spark.tables.cumulative_traffic import CumulativeTraffic
from mgd_spark.tables.input_schemas import TRAFFIC, quoted
from mgd_spark.tables.periods import period_faults
from mgd_spark.tables.price_bands import scaled_supply
from mgd_spark.tables.time_columns import micros, timestamps, with_periods
from mgd_spark.tables.timestamp_parsing import HOUR, Clock
from mgd_spark.tables.validate import checked

log = logging.getLogger("mgd_spark")


def delivered_to(problem: Problem, events: Location) -> Floats:
    """Count each contract's impressions from the start of its flight, and up to the problem's `at` if it has one."""
    ids = problem.book.ids
    starts = problem.book.counted_from
    at = problem.settings.at
    totals = HourlyTotals.read(events, starts.min(), clock_of(problem.settings).at(at) if at else math.inf)
    return totals.by_contract("shown", ids, starts)


def observed_in(
    events: str | os.PathLike[str],
    run: Run,
    schedule: Schedule,
    at: float,
    storage_options: Mapping[str, str] | None,
) -> tuple[pa.Table, pa.Table, Floats]:
    """Return the tables `delivered` and `traffic` for pacing, and the part of each contract's ads that were shown."""
    ids = schedule.book.ids
    starts = schedule.book.counted_from
    recent = at - (STEPS + 1) * HOUR
    totals = HourlyTotals.read(Location.parse(events), min(starts.min(), recent), at, storage_options)
    delivered = totals.by_contract("shown", ids, starts)
    if "events" not in run.record.sources:  # The solve may have been told of impressions from before these servers.
        before_plan = totals.by_contract("shown", ids, starts, schedule.horizon.first)
        delivered += np.maximum(schedule.told.delivered - before_plan, 0)
    traffic = totals.traffic(recent)
    # Servers count every view, so a request that has no row had none.
    if len(traffic) and isinstance(schedule, DeliverySchedule):
        planned = schedule.request_id.cast(pa.string())
        silent = planned.filter(pc.invert(pc.is_in(planned, traffic["request_id"].combine_chunks())))
        none = traffic.take(np.zeros(len(silent), int)).to_pydict() | {
            "request_id": silent,
            "supply": [0.0] * len(silent),
        }
        traffic = pa.concat_tables(
            [traffic.filter(pc.is_in(traffic["request_id"], planned)), pa.table(none, traffic.schema)]
        )
    shown = show_rate(*(totals.lately(count, ids, at, HALF_LIFE) for count in ("chosen", "shown")))
    return pa.table({"contract_id": ids, "delivered": delivered}), traffic, shown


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
    rows = with_periods("traffic", rows.filter(request.is_valid()), clock)
    request = request.drop_null().to_numpy()
    refuse(period_faults("traffic", rows, request)[1])
    first = micros(rows["starts_at"])
    last = micros(rows["ends_at"])
    _warn("traffic", "periods that have not begun are ignored", rows["request_id"].filter(first >= at))
    rows = (
        scaled_supply(rows, schedule.weight[request])
        .drop_columns("ends_at")
        .append_column("ends_at", timestamps(np.minimum(last, at)))
    )
    return CumulativeTraffic(rows, request, len(schedule.request_id))
