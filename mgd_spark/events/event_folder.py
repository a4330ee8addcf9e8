"""An events folder, on the local disk or in a bucket. A file appears in it whole or not at all."""

import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyarrow import fs

from mgd_spark.base.errors import InputError
from mgd_spark.base.locations import Location
from mgd_spark.events.schema import check_version
from mgd_spark.inputs.file_listing import file_system
from mgd_spark.tables.timestamp_parsing import as_datetime


def _replace_local(file: Path, content: pa.Buffer) -> None:
    file.parent.mkdir(parents=True, exist_ok=True)
    hidden = file.with_name(f".{file.name}.tmp")  # Readers skip names that begin with a dot.
    try:
        with hidden.open("wb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        hidden.replace(file)
    finally:
        hidden.unlink(missing_ok=True)


class EventFolder:
    """Names are relative to the root, with slashes."""

    def __init__(self, root: Location, storage_options: Mapping[str, str] | None = None) -> None:
        if root.table:
            raise InputError(f"events are files, so {root} cannot hold them; give a path or a URI")
        self.root = root
        self._system, self._path = file_system(root, storage_options)

    def write(self, name: str, rows: pa.Table) -> None:
        """Write a Parquet file, or replace it."""
        sink = pa.BufferOutputStream()
        pq.write_table(rows, sink, compression="zstd")
        if self.root.local:
            _replace_local(self.root.local / name, sink.getvalue())
        else:
            with self._system.open_output_stream(f"{self._path}/{name}") as stream:  # An upload is atomic by itself.
                stream.write(sink.getvalue())

    def read(self, name: str, columns: list[str] | None = None) -> pa.Table:
        """Read a file in one piece, since its writer may replace it at any moment."""
        with self._system.open_input_stream(f"{self._path}/{name}", compression=None) as stream:
            return pq.ParquetFile(pa.BufferReader(stream.read())).read(columns, use_threads=False)

    def read_checked(self, name: str, schema: pa.Schema, columns: list[str]) -> pa.Table:
        """Read some columns of a file, with their format_version, in their types. Raise InputError if that fails."""
        try:
            rows = self.read(name, columns)
            check_version(pc.max(rows["format_version"]).as_py() or 0, self.root / name)
            return rows.select(columns).cast(pa.schema(map(schema.field, columns)))
        except (OSError, KeyError, pa.ArrowInvalid) as error:
            raise InputError(f"table events: cannot read {self.root / name}: {error}") from error

    def hourly_files(self, below: str, since: float, until: float) -> Iterator[str]:
        """Give the names of a folder's files of the hours within a span of time, in order of those hours."""
        first, last = (f"{as_datetime(at):date=%Y-%m-%d/hour=%H}" for at in (max(since, 0), until))
        for day, _ in self.entries(below):
            if first[:15] <= day[-15:] <= last[:15]:
                for name, is_file in self.entries(day, recursive=True):
                    found = re.search(r"(date=[\d-]+/hour=\d\d)/[^./][^/]*\.parquet$", name)
                    if is_file and found and first <= found[1] <= last:
                        yield name

    def exists(self) -> bool:
        return bool(self._system.get_file_info(self._path).type == fs.FileType.Directory)

    def entries(self, below: str, recursive: bool = False) -> list[tuple[str, bool]]:
        """Return each name in a folder, and whether it is a file's."""
        selector = fs.FileSelector(f"{self._path}/{below}".rstrip("/"), allow_not_found=True, recursive=recursive)
        return sorted((one.path[len(self._path) + 1 :], one.is_file) for one in self._system.get_file_info(selector))
