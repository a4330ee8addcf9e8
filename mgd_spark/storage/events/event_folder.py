"""An events folder, on the local disk or in a bucket. A file appears in it whole or not at all."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import datetime, timezone
from functools import cached_property
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyarrow import fs

from mgd_spark.base.errors import InputError, MissingTableError
from mgd_spark.base.locations import Location
from mgd_spark.storage.events.schema import check_version
from mgd_spark.storage.inputs.file_listing import file_system
from mgd_spark.storage.lake.whole_files import write_whole
from mgd_spark.tables.plan_schemas import conform
from mgd_spark.tables.timestamp_parsing import DAY, HOUR, as_datetime, instant

DATA_FILE = re.compile(r"(^|/)[^._/][^/]*\.parquet$")  # Readers skip names that begin with a dot or an underscore.
DAY_FOLDER = re.compile(r"(?:^|/)date=(\d{4})-(\d\d)-(\d\d)$")
HOUR_FOLDER = re.compile(r"/hour=(\d\d)$")
ROWS_AT_ONCE = 500_000  # A reader takes files until it has this many rows.
GRACE = HOUR / 12  # An hour is past once it has been over for this long, by when servers have written all of it.
MERGED = "merged-"


class File(NamedTuple):
    name: str
    size: int


def has_unmerged(files: list[File]) -> bool:
    return any(file.size and not file.name.rpartition("/")[2].startswith(MERGED) for file in files)


def past_hours_end(at: float) -> float:
    """Return the end of the last hour that is past at an instant."""
    return (at - GRACE) // HOUR * HOUR


def hour_folder(hour: float) -> str:
    return f"{as_datetime(hour):date=%Y-%m-%d/hour=%H}"


class EventFolder:
    """Names are relative to the root, with slashes. Folders that were copied in from other machines are read too."""

    def __init__(self, root: Location, storage_options: Mapping[str, str] | None = None) -> None:
        if root.table:
            raise InputError(f"events are files, so {root} cannot hold them; give a path or a URI")
        self.root = root
        self._system, self._path = file_system(root, storage_options)

    @classmethod
    def existing(cls, root: Location, storage_options: Mapping[str, str] | None = None) -> "EventFolder":
        folder = cls(root, storage_options)
        if folder._system.get_file_info(folder._path).type != fs.FileType.Directory:
            raise MissingTableError("events", root)
        return folder

    def write(self, name: str, rows: pa.Table) -> None:
        """Write a Parquet file, or replace it."""
        sink = pa.BufferOutputStream()
        pq.write_table(rows, sink, compression="zstd", write_page_checksum=True)
        write_whole(self._system, f"{self._path}/{name}", sink.getvalue())

    def delete(self, name: str) -> None:
        with suppress(FileNotFoundError):
            self._system.delete_file(f"{self._path}/{name}")

    def read(self, name: str, schema: pa.Schema) -> pa.Table | None:
        """Read these columns of a file, and in one piece, since its writer may replace it at any moment.

        Return None if it has gone, or is empty, as some stores show a file while it is uploaded.
        """
        try:
            with self._system.open_input_stream(f"{self._path}/{name}", compression=None) as stream:
                content = stream.read()
            if not content:
                return None
            file = pq.ParquetFile(pa.BufferReader(content), page_checksum_verification=True)
            # Files of earlier releases lack the columns that were added since.
            present = {"format_version", *schema.names} & set(file.schema_arrow.names)
            rows = file.read(sorted(present), use_threads=False)
            check_version(pc.max(rows["format_version"]).as_py() or 0, self.root / name)
            return conform(schema, {column: rows[column] for column in present})
        except FileNotFoundError:
            return None
        except (OSError, KeyError, pa.ArrowInvalid) as error:
            raise InputError(f"table events: cannot read {self.root / name}: {error}") from error

    def _entries(self, below: str) -> list[fs.FileInfo]:
        selector = fs.FileSelector(f"{self._path}/{below}".rstrip("/"), allow_not_found=True)
        return sorted(self._system.get_file_info(selector), key=lambda one: one.path)

    def _name(self, entry: fs.FileInfo) -> str:
        return str(entry.path[len(self._path) + 1 :])

    def files(self, below: str) -> list[File]:
        found = (File(self._name(one), one.size) for one in self._entries(below) if one.is_file)
        return [file for file in found if DATA_FILE.search(file.name)]

    def _folders(self, below: str) -> list[str]:
        return [self._name(one) for one in self._entries(below) if one.type == fs.FileType.Directory]

    @cached_property
    def _tree(self) -> list[str]:
        """The folders of the root and of its copies, down to those of days, and to those that begin with a mark."""
        found = self._folders("")
        for name in found:
            if not name.rpartition("/")[2].startswith(("date=", "_", ".")):
                found += self._folders(name)
        return found

    def days(self, kind: str = "") -> dict[float, list[str]]:
        """Return each day's folders, by its first instant: of the events, or of the totals or views by their name."""
        names = self._tree
        if kind:
            names = [day for name in names if name.rpartition("/")[2] == kind for day in self._folders(name)]
        days = defaultdict(list)
        for name in names:
            if found := DAY_FOLDER.search(name):
                year, month, day = map(int, found.groups())
                days[instant(datetime(year, month, day, tzinfo=timezone.utc))].append(name)
        return dict(days)

    def hours(self, since: float, until: float, kind: str = "") -> dict[float, list[str]]:
        """Return the folders of each hour that overlaps a span of time, in order."""
        hours = defaultdict(list)
        for day, names in self.days(kind).items():
            if since < day + DAY and day < until:
                for name in (name for below in names for name in self._folders(below)):
                    if found := HOUR_FOLDER.search(name):
                        hours[day + HOUR * int(found[1])].append(name)
        return {hour: hours[hour] for hour in sorted(hours) if since < hour + HOUR and hour < until}

    def _each_file(self, folders: Sequence[str], schema: pa.Schema) -> Iterator[pa.Table]:
        """Read some folders while their files may be merged. A merged file is there before its parts go."""
        seen: set[str] = set()
        # A listing is no snapshot, so it can miss both a part and the merged file. The second listing has the latter.
        listings_left = 2
        while listings_left:
            listings_left -= 1
            for file in (file for below in folders for file in self.files(below) if file.name not in seen):
                seen.add(file.name)
                if (rows := self.read(file.name, schema)) is None:
                    listings_left = 2
                else:
                    yield rows

    def batches(self, folders: Sequence[str], schema: pa.Schema, most: int = ROWS_AT_ONCE) -> Iterator[pa.Table]:
        """Give all the rows of some folders, many whole files at a time. A row may come more than once."""
        parts = []
        size = 0
        for rows in self._each_file(folders, schema):
            parts.append(rows)
            size += len(rows)
            if size >= most:
                yield pa.concat_tables(parts).combine_chunks()
                parts = []
                size = 0
        if size:
            yield pa.concat_tables(parts).combine_chunks()
