"""Write the plans in force as one JSON file, for servers in other languages. docs/porting.md specifies its use."""

import json
import math
import time
from datetime import timedelta, tzinfo
from typing import Any

import numpy as np

from mgd_spark.base.errors import InputError
from mgd_spark.base.locations import Location
from mgd_spark.serving.plan_snapshot import PlanSnapshot
from mgd_spark.storage.inputs.file_listing import file_system
from mgd_spark.storage.lake.whole_files import write_whole
from mgd_spark.storage.store.runs import find, in_force, succession
from mgd_spark.storage.store.store_reader import StoreReader
from mgd_spark.tables.book import CAPS, KINDS, STANDARD
from mgd_spark.tables.goals import GOALS, IMPRESSIONS
from mgd_spark.tables.schedule_grammar import weekly_spans
from mgd_spark.tables.timestamp_parsing import SECOND, Clock, as_datetime, instant

FORMAT = "mgd_spark snapshot"
FORMAT_VERSION = 1
# A contract's field is left out where it has this value, or none.
DEFAULTS = {
    "kind": KINDS[STANDARD],
    "goal": GOALS[IMPRESSIONS],
    "mean_yield": 1,
    "impression_cost": 0,
    "share": 0,
    "closed": False,
} | dict.fromkeys(CAPS, math.inf)


def _time(at: float) -> str | None:
    return as_datetime(at).isoformat().replace("+00:00", "Z") if math.isfinite(at) else None


def _zone_name(zone: tzinfo) -> str:
    """Return a zone's name in the IANA database, or else its offset, such as +01:00."""
    if name := getattr(zone, "key", None):
        return str(name)
    minutes = (zone.utcoffset(None) or timedelta()) // timedelta(minutes=1)
    return f"{'+-'[minutes < 0]}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}" if minutes else "UTC"


def _contracts(plan: PlanSnapshot) -> list[dict[str, Any]]:
    book = plan.book
    times = {at: _time(at) for at in np.unique(book.flights).tolist()}
    columns = {
        "contract_id": plan.ids,
        "kind": [KINDS[kind] for kind in book.kind],
        "goal": [GOALS[goal] for goal in book.goal],
        **{name: values.tolist() for name, values in plan.duals.items()},
        "priority": book.priority.tolist(),
        "smoothness": book.smoothness.tolist(),
        "interest_weight": book.interest_weight.tolist(),
        "mean_yield": book.mean_yield.tolist() if book.has_goals else [1] * len(book),
        "share": book.booked_share.tolist(),
        "exclusion_group": book.group_names,
        "starts_at": [times[at] for at in book.starts.tolist()],
        "ends_at": [times[at] for at in book.ends.tolist()],
        "schedule": [weekly_spans(text) if text and plan.timed else None for text in book.schedules],
        "closed": plan.closed.tolist(),
        "booked": book.booked.tolist(),
        **dict(zip(CAPS, book.caps.T.tolist(), strict=True)),
        "poi_id": list(plan.pois.values()),
    }
    rows = (zip(columns, row, strict=True) for row in zip(*columns.values(), strict=True))
    return [{name: value for name, value in row if value not in (None, DEFAULTS.get(name))} for row in rows]


def _entry(plan: PlanSnapshot) -> dict[str, Any]:
    return {
        "run_id": plan.run.run_id,
        "plan_id": plan.run.plan_id,
        "takes_over_at": _time(plan.run.takes_over_at),
        "paced_at": plan.paced_at and _time(instant(plan.paced_at)),
        "time_zone": _zone_name(Clock(plan.run.chosen.time_zone).zone),
        "auction_weight": plan.auction_weight,
        "page_exclusivity": plan.exclusive,
        "residual": plan.run.residual,
        "contracts": _contracts(plan),
    }


def snapshot(reader: StoreReader, name: str | None = None) -> dict[str, Any]:
    """Return the snapshot of a named plan, or else of the plan in force and those that wait.

    Until the plan in force is paced, the one before it is there too, for a replay or a clock that lags.
    """
    runs = reader.runs()
    if name is not None:
        chain = [find(runs, name)]
    else:
        chain = succession(runs)
        now = in_force(runs, time.time() * SECOND)
        first = [run.plan_id for run in chain].index(now.plan_id)
        is_paced = now.plan_id in reader.plans("pacing")
        chain = chain[first if is_paced else max(first - 1, 0) :]
    plans = [_entry(PlanSnapshot(reader, run, duals_only=True).paced(reader)) for run in chain]
    return {"format": FORMAT, "format_version": FORMAT_VERSION, "plans": plans}


def export(reader: StoreReader, target: Location, name: str | None = None) -> dict[str, Any]:
    """Replace a file by the store's snapshot, and return that."""
    if target.table or (target.local and target.local.is_dir()):
        raise InputError(f"a snapshot is a file, so {target} cannot be one")
    system, path = file_system(target)
    exported = None
    # If the store has changed meanwhile, this export may have overwritten a newer one, and so it runs again.
    while exported != (stamp := [reader.table(table).stamp() for table in ("runs", "pacing")]):
        exported = stamp
        found = snapshot(reader, name)
        write_whole(system, path, json.dumps(found, allow_nan=False, separators=(",", ":")).encode())
    return found
