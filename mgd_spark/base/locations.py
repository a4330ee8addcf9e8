"""Where a table is: a local path, a URI, or a name in Spark's catalog."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from mgd_spark.base.errors import InputError

CATALOG = "catalog:"
UNITY = "uc://"  # This is how deltalake names a schema of Unity Catalog.


@dataclass(frozen=True)
class Location:
    text: str

    @classmethod
    def parse(cls, given: str | os.PathLike[str]) -> "Location":
        """Read a user's location. One without a scheme is on the local file system."""
        text = os.fspath(given)
        if not text.strip():
            raise InputError("a location is empty")
        if text.startswith("file:"):
            from urllib.parse import unquote

            return cls(os.path.abspath(unquote(re.sub(r"^file:(//(localhost)?)?", "", text))))
        if text.startswith(CATALOG) or re.match(r"[a-zA-Z][\w+.-]*:/", text):
            return cls(text.rstrip("/"))
        return cls(os.path.abspath(os.path.expanduser(text)))

    @property
    def local(self) -> Path | None:
        return Path(self.text) if self.text.startswith("/") else None

    @property
    def table(self) -> str | None:
        """The catalog name, quoted."""
        if not self.text.startswith(CATALOG):
            return None
        return ".".join(map(quoted_name, self.text.removeprefix(CATALOG).split(".")))

    @property
    def uri(self) -> str:
        """The location as Hadoop takes it, which is not percent-encoded."""
        return f"file:{self.text}" if self.local else self.text

    @property
    def pattern(self) -> str:
        """The location for Spark's file readers, which take a glob."""
        return re.sub(r"([\\*?\[\]{}])", r"\\\1", self.uri)

    @property
    def sql(self) -> str:
        """The Delta table here, as a SQL identifier."""
        if "${" in self.text:
            raise InputError(f"{self}: Spark would read ${{...}} in this location as a variable")
        return self.table or f"delta.{quoted_name(self.uri)}"

    @property
    def parent(self) -> "Location":
        return Location(self.text.rpartition("." if self.table else "/")[0] or "/")

    def __truediv__(self, name: str) -> "Location":
        return Location(f"{self.text}{'.' if self.table or self.text.startswith(UNITY) else '/'}{name}")

    def __str__(self) -> str:
        return self.text


def quoted_name(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def replace_file(file: Path, content: bytes | memoryview) -> None:
    """Write a local file so that a reader finds the old one or the new one, whole."""
    file.parent.mkdir(parents=True, exist_ok=True)
    hidden = file.with_name(f".{file.name}.{os.getpid()}.tmp")
    try:
        with hidden.open("wb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        hidden.replace(file)
    finally:
        hidden.unlink(missing_ok=True)
