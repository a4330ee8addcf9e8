"""Keep deciding while the counters cannot be reached.

The call that meets a fault waits for its timeout. Later ones do not wait: capped contracts are withheld, and the others
are counted in memory from their last known counts. A thread tries the counters again, and hands them the impressions
and clicks that they missed before any decision goes back to them.
"""

import logging
import threading
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from mgd_spark.base.forks import follow_forks
from mgd_spark.core.cap_windows import WindowEnds
from mgd_spark.core.model import Ints
from mgd_spark.counters.ledger import Ledger, MemoryStore
from mgd_spark.counters.limits import Counters, CountersError, Draw, Limit, Limits, Receipt

log = logging.getLogger("mgd_spark")

RETRY_SECONDS = 0.25
# So many beacons are kept. Older ones are in the events, from which the next pacing restores the demands.
MAX_MISSED = 1_000_000


def _from_last_counts(limits: Limits) -> Limits:
    """Return the limits with each contract's last known count as a report. That count may include holds."""
    listed = list(limits.listed)
    for j, count in list(limits.counted.items()):
        listed[j] = listed[j]._replace(reported=max(count, listed[j].reported), reported_at=np.inf)
    return Limits(listed, limits.caps[:, 1:])


class Failover:
    """It has the methods of Counters, and they raise no CountersError."""

    def __init__(self, counters: Counters, offered_secret: bytes, on_secret: Callable[[bytes], None] | None) -> None:
        """Greet the counters. `on_secret` is given the shared secret, as soon as the counters answer."""
        self._counters = counters
        self._secret = offered_secret
        self._on_secret = on_secret
        self._stand_in: Ledger | None = None
        self.after_fork()
        follow_forks(self)
        try:
            self._greet()
        except CountersError as error:
            self._fail(error)

    def after_fork(self) -> None:
        """Start with nothing missed.

        The parent hands over what was missed so far. If the counters are down, the child too must try them again.
        """
        self.faults = 0
        self._lock = threading.Lock()
        self._closed = threading.Event()
        self._missed: deque[tuple[str, tuple[Any, ...]]] = deque(maxlen=MAX_MISSED)
        self._limits: tuple[Limits, Limits] | None = None
        if self._stand_in:
            self._stand_in = None
            self._fail(CountersError("they were down when this process was forked"))

    def _greet(self) -> None:
        """Agree on a secret, which also shows that the counters answer. A secret of the user's own is never offered."""
        self._secret = self._counters.secret(self._secret)
        if self._on_secret:
            self._on_secret(self._secret)

    def _fail(self, error: CountersError) -> None:
        with self._lock:
            if not self._stand_in:
                log.error("the counters cannot be reached, so capped contracts are withheld: %s", error)
                self._stand_in = Ledger(MemoryStore())
                self._limits = None
                threading.Thread(target=self._recover, name="mgd-counters", daemon=True).start()

    def _hand_over(self) -> None:
        while self._missed:
            method, arguments = self._missed[0]
            getattr(self._counters, method)(*arguments)
            self._missed.popleft()

    def _recover(self) -> None:
        while self._stand_in and not self._closed.wait(RETRY_SECONDS):
            with suppress(CountersError):
                self._greet()
                self._hand_over()
                with self._lock:
                    if not self._missed:
                        self._stand_in = None
                        log.warning("the counters answer again; %d calls have gone without them", self.faults)
                        return

    def hold(
        self, user: bytes, now: float, windows: WindowEnds, limits: Limits, candidates: Ints, draw: Draw
    ) -> list[int]:
        while True:
            if not self._stand_in:
                try:
                    return self._counters.hold(user, now, windows, limits, candidates, draw)
                except CountersError as error:
                    self._fail(error)
            with self._lock:
                if self._stand_in:
                    self.faults += 1
                    if not self._limits or self._limits[0] is not limits:
                        self._limits = limits, _from_last_counts(limits)
                    return self._stand_in.hold(b"", now, windows, self._limits[1], candidates, draw)

    def _beacon(self, method: str, *arguments: Any) -> bool:
        while True:
            if not self._stand_in:
                try:
                    return bool(getattr(self._counters, method)(*arguments))
                except CountersError as error:
                    self._fail(error)
            with self._lock:
                if self._stand_in:
                    self.faults += 1
                    if first := bool(getattr(self._stand_in, method)(*arguments)):
                        self._missed.append((method, arguments))
                    return first

    def show(self, receipt: Receipt, now: float, windows: WindowEnds) -> bool:
        return self._beacon("show", receipt, now, windows)

    def click(self, receipt: Receipt, now: float) -> bool:
        return self._beacon("click", receipt, now)

    def extend_flights(self, limits: Sequence[Limit]) -> bool:
        """Pass the call on, and return whether the counters could be reached."""
        if self._stand_in:
            return False
        try:
            self._counters.extend_flights(limits)
        except CountersError as error:
            self._fail(error)
            return False
        return True

    def close(self) -> None:
        self._closed.set()
        self._stand_in = None
        if self._missed:
            log.error("%d impressions and clicks never reached the counters", len(self._missed))
        self._counters.close()
