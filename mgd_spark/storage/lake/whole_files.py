"""Write a file so that a reader finds the old one or the new one, whole, on any file system."""

import uuid
from pathlib import Path

from pyarrow import fs

from mgd_spark.base.locations import replace_file

ATOMIC_UPLOADS = ("s3", "gcs")  # HDFS shows a file while it is written, and Arrow first empties one on Azure.


def _upload(system: fs.FileSystem, path: str, content: bytes | memoryview) -> None:
    with system.open_output_stream(path, compression=None) as stream:
        stream.write(content)


def write_whole(system: fs.FileSystem, path: str, content: bytes | memoryview) -> None:
    """Write a file, or replace it."""
    if system.type_name == "local":
        return replace_file(Path(path), content)
    if system.type_name in ATOMIC_UPLOADS:
        return _upload(system, path, content)
    folder, _, name = path.rpartition("/")
    hidden = f"{folder}/.{name}.{uuid.uuid4().hex}.tmp"
    _upload(system, hidden, content)
    try:
        system.move(hidden, path)
    except NotImplementedError:  # Azure renames only with a hierarchical namespace, and otherwise copies in one step.
        system.copy_file(hidden, path)
        system.delete_file(hidden)
