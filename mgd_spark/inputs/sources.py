"""Find an input table, tell its format, and open it. Spark starts only if a table needs it."""

import gzip
import re
import zlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from mgd_spark.errors import InputError
from mgd_spark.inputs.delimited import Hints, parse
from mgd_spark.places import CATALOG, Place
from mgd_spark.spark.session import Session, headline
from mgd_spark.tables.schema import Table, quoted
from mgd_spark.tables.validate import select

SUFFIXES = ("", ".parquet", ".csv", ".csv.gz", ".tsv", ".tsv.gz", ".xlsx")
SMALL_BYTES = 2_000_000  # text up to this size is read on the driver; of more, this much shows the layout
SMALL_ROWS = 20_000  # likewise for a Parquet file, and for the head of remote text
NOT_THERE = ("PATH_NOT_FOUND", "DELTA_MISSING_DELTA_TABLE", "DELTA_PATH_DOES_NOT_EXIST", "DELTA_TABLE_NOT_FOUND")


@dataclass(frozen=True)
class Source:
    """What a run records of an input."""

    location: str
    version: int | None = None  # of a Delta table


class Opened(NamedTuple):
    source: Source
    rows: Any  # an Arrow table or a Spark DataFrame
    size: int | None = None  # about how many rows, where that is known without counting


@dataclass(frozen=True)
class Inputs:
    session: Session
    hints: Hints = Hints()  # noqa: RUF009 (frozen)

    def locate(self, name: str, given: str | None, folder: str | None = None) -> Source:
        """Return the table that a flag names, or else the one of this name in a folder."""
        if given:
            place = Place.parse(given)
            dotted = re.fullmatch(r"\w+(\.\w+){0,2}", given) and not given.lower().endswith(SUFFIXES[1:])
            if place.local and not place.local.exists() and dotted and self.session.spark.catalog.tableExists(given):
                return Source(CATALOG + given)
            return Source(place.text)
        if not folder:
            raise InputError(f"table {name}: not given. Pass --input or --{name}.")
        root = Place.parse(folder)
        if root.table:
            return Source((root / name).text)
        if root.local:
            if not root.local.is_dir():
                raise InputError(f"--input {folder}: no such folder")
            names = {name + suffix for suffix in SUFFIXES}
            found = [root / entry.name for entry in sorted(root.local.iterdir()) if entry.name.lower() in names]
        else:
            found = [place for suffix in SUFFIXES if self._files(place := root / (name + suffix)) is not None]
        if not found:
            raise InputError(f"table {name}: not found in {root}, as {quoted(name + s for s in SUFFIXES)}")
        if len(found) > 1:
            raise InputError(f"table {name}: found as {quoted(found)}. Choose one with --{name}.")
        return Source(found[0].text)

    def open(self, table: Table, source: Source) -> Opened:
        """Open a table. A Delta table is pinned to the source's version, or else to its newest."""
        place = Place(source.location)
        if place.local and not place.local.exists():
            raise InputError(f"table {table.name}: {place} does not exist")
        if place.table and not self.session.spark.catalog.tableExists(place.table):
            raise InputError(f"table {table.name}: {place} does not exist")
        try:
            if self._is_delta(place):
                return self._delta(place, source)
            if place.table:
                return Opened(source, self.session.spark.table(place.table))
            if place.local:
                return Opened(source, *self._local(table, place, place.local))
            return Opened(source, self._remote(table, place))
        except (OSError, EOFError, zlib.error, pa.ArrowInvalid) as error:
            raise InputError(f"table {table.name}: cannot read {place}: {headline(error)}") from error

    def _is_delta(self, place: Place) -> bool:
        if place.local:
            return (place.local / "_delta_log").is_dir()
        if place.table:
            details = self.session.spark.sql(f"DESCRIBE EXTENDED {place.table}").collect()
            return any(row[0] == "Provider" and row[1].lower() == "delta" for row in details)
        return delta_table(self.session.spark, place) is not None

    def _delta(self, place: Place, source: Source) -> Opened:
        spark, version = self.session.spark, source.version
        if version is None:
            version = spark.sql(f"DESCRIBE HISTORY {place.sql} LIMIT 1").collect()[0]["version"]
        reader = spark.read.format("delta").option("versionAsOf", version)
        rows = reader.table(place.table) if place.table else reader.load(place.uri)
        return Opened(replace(source, version=version), rows)

    def _local(self, table: Table, place: Place, path: Path) -> tuple[Any, int | None]:
        parts = (file.relative_to(path) for file in sorted(path.rglob("*")) if file.is_file())
        files = [path] if path.is_file() else [path / p for p in parts if not _hidden(p) and (path / p).stat().st_size]
        if not files:
            raise InputError(f"table {table.name}: empty (0 rows)")
        head = _head(files[0])
        if head.startswith(b"PAR1"):
            size = pq.read_metadata(files[0]).num_rows if path.is_file() else None
            if size is not None and size <= SMALL_ROWS:
                return select(table, pq.ParquetFile(path).read()), size
            return self._parquet(place), size
        if head.startswith(b"PK\x03\x04"):
            return self._workbook(table, path.read_bytes()), None
        whole = len(head) < SMALL_BYTES
        layout, rows = parse(table, head, whole, self.hints)
        if whole and path.is_file():
            return rows, len(rows)
        for other in files[1:]:
            if (first := _head(other, 20_000)) and parse(table, first, len(first) < 20_000, self.hints)[
                0
            ].positions != layout.positions:
                raise InputError(f"table {table.name}: {other.name} and {files[0].name} have different headers")
        from mgd_spark.inputs.large_csv import read_large

        stored = sum(file.stat().st_size * (4 if file.suffix == ".gz" else 1) for file in files)
        return read_large(self.session.spark, table, place, layout), len(rows) * stored // len(head)

    def _remote(self, table: Table, place: Place) -> Any:
        from mgd_spark.inputs.large_csv import read_large

        spark, files = self.session.spark, self._files(place)
        if not files:
            raise InputError(f"table {table.name}: {place} does not exist, or is empty")
        if place.text.lower().endswith(".xlsx"):
            return self._workbook(table, spark.read.format("binaryFile").load(place.pattern).collect()[0]["content"])
        lines = spark.read.text(place.pattern, lineSep="\n").selectExpr("cast(value as binary)")
        if files[0].endswith(".parquet") or lines.take(1)[0][0].startswith(b"PAR1"):
            return self._parquet(place)
        head = b"\n".join([*(row[0] for row in lines.take(SMALL_ROWS)), b""])
        return read_large(spark, table, place, parse(table, head, False, self.hints)[0])

    def _parquet(self, place: Place) -> Any:
        from mgd_spark.spark.frames import input_errors

        with input_errors():
            return self.session.spark.read.parquet(place.pattern)

    def _workbook(self, table: Table, content: bytes) -> pa.Table:
        from mgd_spark.inputs.workbook import read_workbook

        return read_workbook(table, bytes(content), self.hints)

    def _files(self, place: Place) -> list[str] | None:
        try:
            reader = self.session.spark.read.format("binaryFile").option("recursiveFileLookup", True)
            return reader.load(place.pattern).inputFiles()
        except Exception as error:
            if "PATH_NOT_FOUND" in str(error):
                return None
            raise


def delta_table(spark: Any, place: Place) -> Any:
    """Return the Delta table at a place, or None if there is none."""
    if place.table:
        return spark.table(place.table) if spark.catalog.tableExists(place.table) else None
    try:
        rows = spark.read.format("delta").load(place.uri)
        return rows if rows.columns else None
    except Exception as error:
        if any(condition in str(error) for condition in NOT_THERE):
            return None
        raise


def _hidden(part: Path) -> bool:
    return any(name.startswith((".", "_")) and "=" not in name for name in part.parts)


def _head(file: Path, size: int | None = None) -> bytes:
    with file.open("rb") as raw:
        packed = raw.read(2) == b"\x1f\x8b"
        raw.seek(0)
        return (gzip.GzipFile(fileobj=raw) if packed else raw).read(size or SMALL_BYTES)
