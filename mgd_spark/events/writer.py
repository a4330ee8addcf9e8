"""Write a server's events from a thread of their own, so that no decision waits for a disk or a bucket."""

import atexit
import logging
import multiprocessing.util
import secrets
import threading
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from mgd_spark.base.errors import SetupError
from mgd_spark.base.forks import follow_forks
from mgd_spark.base.locations import Location
from mgd_spark.events.event_folder import EventFolder
from mgd_spark.events.event_records import Beacon, Decision, beacon_rows, decision_rows
from mgd_spark.events.hourly_totals import OpenPart, totals_of
from mgd_spark.events.schema import VIEWS_FOLDER
from mgd_spark.events.view_log import ViewReservoirs
from mgd_spark.tables.time_columns import micros
from mgd_spark.tables.timestamp_parsing import HOUR, as_datetime

log = logging.getLogger("mgd_spark")

FLUSH_SECONDS = 3.0  # A killed server loses the events of so many seconds, and those of the write that was under way.
MAX_WAITING = 1_000_000  # So many decisions and beacons take some 300 MB. Later ones are dropped, and counted.
CHUNK = 500  # So many events are turned into Arrow at once, which holds the interpreter's lock for about a millisecond.


def _chunks(queue: deque[Any]) -> Iterator[list[Any]]:
    """Take out what is there now, while other threads go on adding."""
    for left in range(len(queue), 0, -CHUNK):
        yield [queue.popleft() for _ in range(min(left, CHUNK))]


class EventWriter:
    def __init__(self, root: Location, storage_options: Mapping[str, str] | None) -> None:
        self._root = root
        self._options = storage_options
        try:
            if root.local:
                root.local.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise SetupError(f"cannot write events to {root}: {error.strerror}") from error
        self.after_fork()
        self._folder: EventFolder | None = EventFolder(root, storage_options)
        follow_forks(self)

    def after_fork(self) -> None:
        """Start empty, since the parent writes what it had queued."""
        self._name = secrets.token_hex(8)
        self._folder = None
        self._files_made = 0
        self._part = OpenPart(self._name)
        self._server = ""
        self._decisions: deque[Decision] = deque()
        self._beacons: deque[Beacon] = deque()
        self._files: dict[str, pa.Table] = {}  # These files are due to be written, in this order.
        self._in_files = 0
        self.views = ViewReservoirs()
        self.dropped = 0
        self._reported = 0
        self._failing = False
        self._writing = threading.Lock()
        self._counting = threading.Lock()
        self._closed = threading.Event()
        self._thread: threading.Thread | None = None

    @property
    def waiting(self) -> int:
        """The decisions and beacons that are not yet written."""
        return len(self._decisions) + len(self._beacons) + self._in_files

    def add_decision(self, server: str, decision: Decision) -> None:
        if self._has_room():
            self._server = server
            self._decisions.append(decision)

    def add_beacon(self, beacon: Beacon) -> None:
        if self._has_room():
            self._beacons.append(beacon)

    def _has_room(self) -> bool:
        if self._thread and len(self._decisions) + len(self._beacons) + self._in_files < MAX_WAITING:
            return True
        with self._counting:
            if not self._thread:
                self._thread = threading.Thread(target=self._run, name="mgd-events", daemon=True)
                self._thread.start()
                atexit.register(self._close_at_exit)
                # Children of multiprocessing skip atexit.
                multiprocessing.util.Finalize(self, self._close_at_exit, exitpriority=0)
            room = self.waiting < MAX_WAITING
            if not room and self.dropped == self._reported:
                log.error("%d events wait to be written to %s, so new ones are dropped", self.waiting, self._root)
            self.dropped += not room
        return room

    def _run(self) -> None:
        while not self._closed.wait(FLUSH_SECONDS):
            with suppress(OSError):  # The error was logged, and the events wait for the next turn.
                self._write(everything=False)

    def _stage(self) -> None:
        """Turn the queues into files: first the events of each hour, and then the totals that count them."""
        tables = []
        for chunk in _chunks(self._decisions):
            tables.append(decision_rows(self._server, chunk))
            self._in_files += len(chunk)
        for chunk in _chunks(self._beacons):
            tables.append(beacon_rows(chunk))
            self._in_files += len(chunk)
        if not tables:
            return
        rows = pa.concat_tables(tables).combine_chunks()
        totals = dict[str, pa.Table]()
        hours = micros(rows["time"]) // HOUR * HOUR
        for hour in np.unique(hours).tolist():
            own = rows.filter(hours == hour)
            self._files[self._file_name(hour)] = own
            totals.update([self._part.add(hour, totals_of(hour, own))])
        self._files |= totals

    def _stage_views(self, everything: bool) -> None:
        rows = self.views.taken(everything)
        hours = micros(rows["time"]) // HOUR * HOUR
        for hour in np.unique(hours).tolist():
            self._files[f"{VIEWS_FOLDER}/{self._file_name(hour)}"] = rows.filter(hours == hour)

    def _file_name(self, hour: float) -> str:
        self._files_made += 1
        return f"{as_datetime(hour):date=%Y-%m-%d/hour=%H}/{self._name}-{self._files_made}.parquet"

    def _write_files(self) -> None:
        """Write the files that are due.

        A file that fails is tried again under the same name, so one that did land is not there twice.
        """
        for name in list(self._files):
            self._folder = self._folder or EventFolder(self._root, self._options)
            self._folder.write(name, self._files[name])
            del self._files[name]
        self._in_files = 0

    def _write(self, everything: bool) -> None:
        with self._writing:
            try:
                self._write_files()
                self._stage()
                self._stage_views(everything)
                self._write_files()
            except OSError as error:
                if not self._failing:
                    log.error("cannot write events to %s, so they wait in memory: %s", self._root, error)
                self._failing = True
                raise OSError(f"{self.waiting:,} events could not be written to {self._root}: {error}") from error
            if self._failing:
                log.warning("events are written to %s again; %d were dropped in all", self._root, self.dropped)
            self._failing = False

    def flush(self) -> None:
        """Write all that is queued. Raise OSError if that fails, or if events were dropped since the last call."""
        self._write(everything=True)
        with self._counting:
            lost = self.dropped - self._reported
            self._reported = self.dropped
        if lost:
            raise OSError(f"{lost:,} events were dropped while {self._root} could not be written")

    def close(self) -> None:
        self._closed.set()
        self.flush()
        atexit.unregister(self._close_at_exit)

    def _close_at_exit(self) -> None:
        try:
            self.close()
        except OSError as error:
            log.error("%s", error)
