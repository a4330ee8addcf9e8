"""An events folder, on the local disk or in a bucket. A file appears in it whole or not at all."""

import os
from collections.abc import Mapping
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import fs

from mgd_spark.base.errors import InputError
from mgd_spark.base.locations import Location
from mgd_spark.inputs.file_listing import file_system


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

    def exists(self) -> bool:
        return bool(self._system.get_file_info(self._path).type == fs.FileType.Directory)

    def entries(self, below: str, recursive: bool = False) -> list[tuple[str, bool]]:
        """Return each name in a folder, and whether it is a file's."""
        selector = fs.FileSelector(f"{self._path}/{below}".rstrip("/"), allow_not_found=True, recursive=recursive)
        return sorted((one.path[len(self._path) + 1 :], one.is_file) for one in self._system.get_file_info(selector))
