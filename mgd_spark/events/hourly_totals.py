"""Hourly totals by request and by contract, so that nobody has to read events to count them.

A writer adds its events to an open part, and replaces that part's file each time. Every version of a part has a higher
sequence number than the one before, so a reader counts the newest one alone, however many copies it finds.
"""

import re
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mgd_spark.base.errors import InputError
from mgd_spark.base.locations import Location
from mgd_spark.core.model import Floats
from mgd_spark.events.event_folder import EventFolder
from mgd_spark.events.schema import (
    CLICK,
    COUNTS,
    DECISION,
    EVENTS_VERSION,
    IMPRESSION,
    TOTALS,
    TOTALS_FOLDER,
)
from mgd_spark.tables.plan_schemas import conform
from mgd_spark.tables.time_columns import micros, timestamps
from mgd_spark.tables.timestamp_parsing import DAY, HOUR, as_datetime

KEYS = ["starts_at", "request_id", "contract_id"]
PART_ROWS = 20_000  # A part with more rows is closed when its hour is over, since replacing it then takes milliseconds.
READERS = 16  # So many threads read at once, since a bucket answers each request in tens of milliseconds.


def _summed(rows: pa.Table) -> pa.Table:
    sums = rows.group_by(KEYS, use_threads=False).aggregate([(name, "sum") for name in COUNTS])
    return conform(TOTALS, {name.removesuffix("_sum"): sums[name] for name in sums.column_names})


def totals_of(hour: float, events: pa.Table) -> pa.Table:
    """Add up the events of one hour."""
    requests = events["request_id"].drop_null().value_counts()
    ads = events.select(["contract_id", "event"]).drop_null()
    kinds = {"chosen": DECISION, "shown": IMPRESSION, "clicked": CLICK}
    parts = (
        {"request_id": requests.field("values"), "slots": requests.field("counts")},
        {"contract_id": ads["contract_id"]} | {name: pc.equal(ads["event"], kind) for name, kind in kinds.items()},
    )
    rows = _summed(pa.concat_tables(conform(TOTALS, part) for part in parts))
    return rows.set_column(TOTALS.names.index("starts_at"), "starts_at", timestamps(np.full(len(rows), hour)))


class OpenPart:
    """The totals that one writer is adding to."""

    def __init__(self, server: str) -> None:
        self._server = server
        self._number = 0
        self._sequence = 0
        self._rows = TOTALS.empty_table()
        self._hour = -np.inf

    def add(self, hour: float, totals: pa.Table) -> tuple[str, pa.Table]:
        """Add an hour's totals, and return the name and the rows of the file that must now be written."""
        # Events that come a little out of order stay in the open part, or else midnight would open many.
        if hour > self._hour and (hour // DAY != self._hour // DAY or len(self._rows) > PART_ROWS):
            self._number = self._number + 1
            self._rows = TOTALS.empty_table()
        self._hour = max(hour, self._hour)
        self._sequence = self._sequence + 1
        self._rows = _summed(pa.concat_tables([self._rows, totals]))
        part = f"{self._server}-{self._number}"
        stamps = {"format_version": EVENTS_VERSION, "part": part, "sequence": self._sequence}
        columns = {name: self._rows[name] for name in (*KEYS, *COUNTS)}
        columns |= {name: pa.repeat(value, len(self._rows)) for name, value in stamps.items()}
        return f"{TOTALS_FOLDER}/date={as_datetime(self._hour):%Y-%m-%d}/{part}.parquet", conform(TOTALS, columns)


def _totals_files(folder: EventFolder, below: str) -> Iterator[str]:
    """Find the totals here, and in folders that were copied in from other machines. Raw events are not listed."""
    for name, is_file in folder.entries(below):
        last = name.rpartition("/")[2]
        if last == TOTALS_FOLDER:
            files = (path for path, is_file in folder.entries(name, recursive=True) if is_file)
            yield from (path for path in files if re.search(r"/[^./][^/]*\.parquet$", path))
        elif not (is_file or last.startswith(("date=", "_", "."))):
            yield from _totals_files(folder, name)


class HourlyTotals(NamedTuple):
    """The totals of all servers, for the hours that began before some time. Rows with the same keys add up."""

    rows: pa.Table

    @classmethod
    def read(
        cls, root: Location, since: float, until: float, storage_options: Mapping[str, str] | None = None
    ) -> "HourlyTotals":
        """Read the totals of a folder. Files that end before `since` are not opened."""
        folder = EventFolder(root, storage_options)
        parts = {}
        first = f"{as_datetime(max(since, 0)):%Y-%m-%d}"

        def read(name: str) -> pa.Table:
            return folder.read_checked(name, TOTALS, TOTALS.names)

        if not folder.exists():
            raise InputError(f"table events: {root} does not exist")
        dated = ((name, re.search(r"date=([\d-]+)/", name)) for name in _totals_files(folder, ""))
        with ThreadPoolExecutor(READERS) as pool:
            found = filter(len, pool.map(read, [name for name, day in dated if not day or day[1] >= first]))
            for rows in sorted(found, key=lambda rows: rows["sequence"][0].as_py()):
                parts[rows["part"][0].as_py()] = rows
        rows = pa.concat_tables([TOTALS.empty_table(), *parts.values()]).select([*KEYS, *COUNTS])
        return cls(rows.filter(micros(rows["starts_at"]) < until))

    def by_contract(self, count: str, ids: pa.ChunkedArray, since: Floats, until: float = np.inf) -> Floats:
        """Add up a count for each contract, from the hour in which its `since` falls."""
        j = pc.index_in(self.rows["contract_id"].cast(ids.type), ids.combine_chunks())
        rows = self.rows.select(["starts_at", count]).filter(j.is_valid())
        j = j.drop_null().to_numpy()
        hour = micros(rows["starts_at"])
        within = (hour + HOUR > since[j]) & (hour < until)
        return np.bincount(j, rows[count].to_numpy() * within, len(ids)).astype(float)

    def lately(self, count: str, ids: pa.ChunkedArray, at: float, half_life: float) -> Floats:
        """Add up a count for each contract, with weights that halve with age. After a week they count for nothing."""
        rows = self.rows.filter(micros(self.rows["starts_at"]) > at - 7 * DAY)
        weighted = rows[count].fill_null(0).to_numpy() * 0.5 ** ((at - micros(rows["starts_at"])) / half_life)
        decayed = HourlyTotals(rows.drop_columns(count).append_column(count, [weighted]))
        return decayed.by_contract(count, ids, np.full(len(ids), -np.inf))

    def traffic(self, since: float) -> pa.Table:
        """Return the table `traffic`: the slots that were asked for, whether or not they got an ad."""
        rows = self.rows.filter(self.rows["request_id"].is_valid())
        rows = _summed(rows.filter(micros(rows["starts_at"]) >= since))
        ends = timestamps(micros(rows["starts_at"]) + HOUR)
        supply = rows["slots"].cast(pa.float64())
        return pa.table(
            {"request_id": rows["request_id"], "supply": supply, "starts_at": rows["starts_at"], "ends_at": ends}
        )
