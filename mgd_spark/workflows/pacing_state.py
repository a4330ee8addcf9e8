"""What a call of pace takes over from the calls and the plans before it, and what it leaves for the next."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mgd_spark.planning.count_checks import CountHistory
from mgd_spark.planning.delivery_ratio import LEARNT, LastCall
from mgd_spark.planning.delivery_schedule import DeliverySchedule
from mgd_spark.planning.forecast_correction import STEPS
from mgd_spark.store.pacing_table import committed_at, for_contracts, latest_pacing, newest_call, paced_at
from mgd_spark.store.plan_store import PlanStore
from mgd_spark.store.runs import Run, in_force, promoted
from mgd_spark.tables.cumulative_traffic import CumulativeTraffic
from mgd_spark.tables.price_bands import scaled_supply
from mgd_spark.tables.time_columns import micros, timestamps
from mgd_spark.tables.timestamp_parsing import HOUR, as_datetime

FORECAST = ["request_id", "supply", "starts_at", "ends_at"]
EARLIER_ROWS = 2_000_000  # Once so many periods of earlier plans have been read, no further plan is.


def earlier_calls(
    store: PlanStore, runs: Sequence[Run], run: Run, schedule: DeliverySchedule, now: float
) -> tuple[LastCall, CountHistory]:
    """Return the plan's own last call, and what is known of the counts. A call for a later time plays no part."""
    ids, last, told = schedule.duals["contract_id"], LastCall.of_plan(schedule), schedule.before
    own = latest_pacing(store.rows("pacing", run.plan_id))
    is_newest = len(own) and not any(other.promoted_at and other.promoted_at > committed_at(own) for other in runs)
    calls = [
        call
        for call in (own, own if is_newest else newest_call(store, runs))
        if len(call) and paced_at(call) <= as_datetime(now)
    ]
    never = np.full(len(ids), np.nan)
    history = CountHistory(
        told, np.where(told > 0, schedule.horizon.first - STEPS * HOUR, never), told, 0 * told, never
    )
    if not calls:
        return last, history
    call = max(calls, key=committed_at)
    if calls[0] is own:
        last = last.after(own, ids)
    elif any(other.plan_id == call["plan_id"][0].as_py() and other.layered == run.layered for other in runs):
        last = last.with_stored(call, ids, LEARNT)
    whole_demands = call is own or run.record.get("counted")
    rows, counts = for_contracts(call, schedule.duals, None if whole_demands else schedule.duals["booked"].to_numpy())
    delivered, scheduled, doubtful = (
        rows[name].fill_null(0).to_numpy() for name in ("delivered", "scheduled", "doubtful")
    )
    if run.record.get("counted") and committed_at(call) < run.finished_at:  # The solve's counts are the newer.
        return last, history._replace(doubtful=counts * np.maximum(told - delivered + doubtful, 0))
    # Releases that kept no time for a count stored 0 where they had none.
    counted_at = np.where(
        rows["counted_at"].is_null().to_numpy() & (delivered > 0), micros(rows["paced_at"]), micros(rows["counted_at"])
    )
    stored = delivered, counted_at, scheduled, doubtful, micros(rows["doubted_at"])
    return last, CountHistory._make(np.where(counts, new, old) for new, old in zip(stored, history, strict=True))


def history_columns(history: CountHistory) -> dict[str, object]:
    return {name: timestamps(values) if name.endswith("_at") else values for name, values in history._asdict().items()}


def forecast_so_far(
    store: PlanStore, runs: Sequence[Run], schedule: DeliverySchedule, came: CumulativeTraffic, now: float
) -> CumulativeTraffic:
    """Return the plan's forecast, and before it those of the plans that were in force, as far back as traffic counts.

    Without them a new plan would not know how its pages have been doing. An earlier forecast of a page is scaled to
    the level of the later one, since that may already allow for what the traffic showed.
    """
    parts, request, flow = [schedule.supply.select(FORECAST[1:])], [schedule.request], schedule.forecast
    wanted, begins, read = max(came.first.min(initial=np.inf), now - STEPS * HOUR), flow.first.min(), 0
    while wanted < begins and read < EARLIER_ROWS and promoted(runs):
        run = in_force(runs, begins - 1)
        if not (run.horizon and run.horizon.first < begins < run.horizon.last):
            break
        rows = store.rows("sample_supply", run.plan_id).select(FORECAST)
        i, read = pc.index_in(rows["request_id"].cast(pa.large_string()), schedule.request_id), read + len(rows)
        rows, i = rows.filter(i.is_valid()), i.drop_null().to_numpy()
        if not len(rows):
            break
        rows = scaled_supply(rows, schedule.weight[i])
        earlier, shared = (
            CumulativeTraffic(rows, i, flow.requests),
            np.array([begins, min(run.horizon.last, schedule.horizon.last)]),
        )
        new, old = (np.bincount(schedule.page, one.between(shared)[:, 0] * earlier.listed) for one in (flow, earlier))
        first, last = micros(rows["starts_at"]), micros(rows["ends_at"])
        part = (
            np.clip((begins - first) / np.maximum(last - first, 1), 0, 1)
            * np.divide(new, old, out=0 * new, where=old > 0)[schedule.page[i]]
        )
        past = [rows["supply"].to_numpy() * part, timestamps(first), timestamps(np.minimum(last, begins))]
        parts.append(pa.table(past, FORECAST[1:]).filter(part > 0))
        request.append(i[part > 0])
        flow = CumulativeTraffic(
            pa.concat_tables(parts, promote_options="permissive"), np.concatenate(request), flow.requests
        )
        begins = min(first.min(), run.horizon.first)
    return flow
