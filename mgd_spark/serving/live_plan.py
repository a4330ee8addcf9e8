"""All that an AdServer holds of one plan and one pacing. A refresh builds another, and swaps it in whole."""

import logging
import math
from functools import partial

import numpy as np
import pyarrow.compute as pc

from mgd_spark.base.errors import InputError
from mgd_spark.counters.ledger import Ledger
from mgd_spark.counters.limits import NEVER, Limit, Limits, Windows, contract_key
from mgd_spark.counters.memory_store import MemoryStore
from mgd_spark.counters.user_counts import ANONYMOUS, NO_RECORD, updated
from mgd_spark.serving.inventory import Inventory
from mgd_spark.serving.page_solver import FIRST, LAST
from mgd_spark.serving.plan_snapshot import PlanSnapshot
from mgd_spark.serving.tokens import contract_part
from mgd_spark.store.runs import Run
from mgd_spark.store.store_reader import StoreReader
from mgd_spark.tables.timestamp_parsing import SECOND, Clock
from mgd_spark.tables.validate import frequency_caps

log = logging.getLogger("mgd_spark")

LAST_SECOND = 2.0**37  # This is in the year 6325, and a later time is a mistake.


def _limits(snapshot: PlanSnapshot, inventory: Inventory) -> Limits:
    """A pacing's counts replace those that the solve was given. A solve that was given none reports nothing."""
    bookings, caps, pacing = inventory.bookings, frequency_caps(snapshot.duals), snapshot.pacing
    reported = bookings["delivered"].to_numpy()
    reported_at = snapshot.run.finished_at.timestamp() * (reported > 0)
    if pacing is not None:
        own = pacing.take(pc.index_in(bookings["contract_id"], pacing["contract_id"].combine_chunks()))
        reported = own["delivered"].to_numpy()
        reported_at = np.full(len(own), own["committed_at"][0].as_py().timestamp())
    starts, ends = snapshot.prices[:-1, [FIRST, LAST]].T / SECOND
    keys = [contract_key(*pair) for pair in zip(snapshot.ids, starts.tolist(), strict=True)]
    columns = (
        bookings["booked"].to_numpy(),
        reported,
        reported_at,
        np.minimum(ends, NEVER),
        np.isfinite(caps) @ [1, 2, 4, 8],
    )
    return Limits([Limit(*row) for row in zip(keys, *(column.tolist() for column in columns), strict=True)], caps)


class LivePlan:
    def __init__(self, snapshot: PlanSnapshot, inventory: Inventory) -> None:
        self.snapshot, self.inventory, self.clock = snapshot, inventory, Clock(snapshot.run.chosen.time_zone)
        self.limits = _limits(snapshot, inventory)
        self.token_parts = [contract_part(*pair) for pair in zip(snapshot.ids, self.limits.listed, strict=True)]
        self._windows = Windows(-math.inf, -math.inf, -math.inf, math.inf)

    @classmethod
    def load(cls, reader: StoreReader, run: Run, before: "LivePlan | None") -> "LivePlan":
        """`before` is what was loaded of the same plan. It is returned itself if nothing is new."""
        if before:
            paced = before.snapshot.paced(reader)
            return before if paced is before.snapshot else cls(paced, before.inventory)
        snapshot = PlanSnapshot(reader, run, duals_only=True).paced(reader)
        plan = cls(snapshot, Inventory(reader, snapshot))
        if not run.page_exclusivity:
            log.warning("run %r was solved without page exclusivity, which an AdServer keeps all the same", run.run_id)
        return plan

    def compile(self) -> None:
        """Decide one view on counters of its own, so that the first real one does not wait for the compiler."""
        audience, limits = self.inventory.view({}, 1)[0], _limits(self.snapshot, self.inventory)
        draw = partial(audience.fill, self.snapshot, 0.0, 0.0, 0.0)
        Ledger(MemoryStore()).hold(b"", 0.0, self._windows, limits, audience.contract, draw)
        updated(np.frombuffer(NO_RECORD), ANONYMOUS.copy(), 0.0)

    def windows(self, now: float) -> Windows:
        windows = self._windows
        if not windows.since <= now < windows.hour:
            if not 0 <= now < LAST_SECOND:
                raise InputError("at must be a time from 1970 to the year 6000")
            windows = self._windows = Windows.around(now, self.clock)
        return windows
