"""The table `pacing`: the latest call on each plan. It is also the store's memory of what was delivered."""

from collections.abc import Sequence
from datetime import datetime, timezone
from itertools import islice
from typing import Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mgd_spark.core.model import Flags, Floats
from mgd_spark.store.runs import Run, promoted
from mgd_spark.tables.flights import flights
from mgd_spark.tables.plan_schemas import STORED, conform
from mgd_spark.tables.time_columns import micros
from mgd_spark.tables.timestamp_parsing import instant

# So many paced plans are looked at. The newest call is on the plan in force, which few others can have followed.
LOOK_BACK = 3


class Tables(Protocol):
    def rows(self, name: str, plan_id: str | None = None) -> pa.Table: ...

    def plans(self, name: str) -> set[str]: ...


def latest_pacing(rows: pa.Table) -> pa.Table:
    """Return the rows of one call, with every column. A plan has several only if first calls raced without locks."""
    for name in ("paced_at", "committed_at"):
        rows = rows.filter(pc.equal(rows[name], pc.max(rows[name]))) if len(rows) else rows
    return conform(STORED["pacing"], {name: rows[name] for name in rows.column_names})


def with_pacing(duals: pa.Table, pacing: pa.Table) -> pa.Table:
    """Return contract_duals with the paced alpha and theta."""
    own = pacing.take(pc.index_in(duals["contract_id"], pacing["contract_id"].combine_chunks()))
    for name in ("alpha", "theta"):
        duals = duals.set_column(duals.column_names.index(name), name, pc.coalesce(own[name], duals[name]))
    return duals


def paced_at(call: pa.Table) -> datetime:
    found: datetime = call["paced_at"][0].as_py()
    return found


def committed_at(call: pa.Table) -> datetime:
    found: datetime = call["committed_at"][0].as_py()
    return found


def is_ahead(at: datetime, run: Run) -> bool:
    """Whether a call on a plan that has really begun names a time still to come, as a rehearsal or a mistake does."""
    now = datetime.now(timezone.utc)
    return at > now and bool(run.horizon and run.horizon.first <= instant(now))


def newest_call(store: Tables, runs: Sequence[Run]) -> pa.Table:
    """Return the rows of the last call on any plan that has been current. There may be none."""
    paced = store.plans("pacing")
    recent = islice((run for run in reversed(promoted(runs)) if run.plan_id in paced), LOOK_BACK)
    calls = ((run, latest_pacing(store.rows("pacing", run.plan_id))) for run in recent)
    real = [call for run, call in calls if len(call) and not is_ahead(paced_at(call), run)]
    return max(real, key=committed_at, default=STORED["pacing"].empty_table())


def for_contracts(call: pa.Table, contracts: pa.Table, booked: Floats | None) -> tuple[pa.Table, Flags]:
    """Return a call's row for each of some contracts, and whether its count is one toward that contract's demand.

    It is not if the id has been booked anew, for a later flight. Some users take delivery off the demands themselves,
    so where `booked` is given, nor is it if the demand has fallen.
    """
    rows = call.take(pc.index_in(contracts["contract_id"].cast(pa.string()), call["contract_id"].combine_chunks()))
    counts = flights(contracts)[0] < np.minimum(micros(rows["paced_at"], -np.inf), micros(rows["ends_at"], np.inf))
    if booked is not None:
        counts &= booked >= rows["booked"].fill_null(np.inf).to_numpy()
    return rows, counts
