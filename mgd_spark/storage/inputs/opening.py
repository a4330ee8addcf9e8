"""Find an input table, tell its format, and open it. Spark starts only if a table needs it."""

import json
import math
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from mgd_spark.base.errors import InputError
from mgd_spark.base.locations import CATALOG, Location
from mgd_spark.spark.session import Session, on_spark
from mgd_spark.spark.versions import to_arrow
from mgd_spark.storage.inputs.csv_parsing import CsvHints, ParsedCsv, parse
from mgd_spark.storage.inputs.delta_input import is_delta, open_delta, open_in_catalog
from mgd_spark.storage.inputs.file_listing import ArrowFolder, File, Folder, partition_of
from mgd_spark.storage.inputs.file_reading import PARQUET, WORKBOOK, data_files, file_errors, read_files, wanted_files
from mgd_spark.storage.inputs.json_rows import is_json, is_json_lines, read_json_on_spark
from mgd_spark.storage.inputs.opened_table import OpenedTable, opened_frame, with_filters_applied
from mgd_spark.storage.inputs.source import Located, Selection, Source, TableLike, Where
from mgd_spark.storage.inputs.spark_files import folder_of
from mgd_spark.tables.input_schemas import Table, canonical, quoted
from mgd_spark.tables.row_filters import may_hold, wanted_row_groups

SUFFIXES = ("", ".parquet", ".csv", ".csv.gz", ".tsv", ".tsv.gz", ".xlsx", ".jsonl", ".jsonl.gz", ".ndjson")
# Text up to this size is read on the driver. Of a larger file, this much is read to learn its layout.
SMALL_BYTES = 2_000_000
SMALL_ROWS = 20_000  # Parquet of up to this many rows is read on the driver too.
# This much is read from the start of a folder's later files, and from the end of each file.
OTHER_HEADS = 200_000
TAIL_BYTES = 20_000


@dataclass(frozen=True)
class Inputs:
    """Finds and opens the input tables of one step."""

    session: Session
    hints: CsvHints = CsvHints()  # noqa: RUF009 (frozen)
    shared: Selection = field(default_factory=Selection)  # This holds for each table that has its columns.
    # The other tables of a `prepare` whose result was passed on in memory.
    prepared: Mapping[str, Located] | None = None
    _opened: dict[str, Located] = field(default_factory=dict)  # Each table that has been opened, as it was.

    @classmethod
    def of(
        cls,
        session: Session,
        where: Where | None,
        column: Mapping[str, str] | None,
        encoding: str | None,
        decimal: str | None,
    ) -> "Inputs":
        return cls(session, CsvHints.of(encoding, decimal), Selection.of(where, column))

    def locate(self, name: str, given: TableLike | None, folder: str | None = None) -> Located:
        """Return the table that is given, or else the one of this name in a folder."""
        source = given if isinstance(given, Source) else Source("" if given is None else given)
        selection = Selection.of(source.where, source.columns)
        if not isinstance(source.table, str | os.PathLike):
            if source.version is not None:
                raise InputError(f"table {name}: only a Delta table at a location has a version")
            return Located("", None, selection, self.shared, source.table)
        place = self._find(name, os.fspath(source.table), folder)
        return self.expect(self._within_delta(Located(place, source.version, selection, self.shared)))

    def beside(self, name: str, supply: Located) -> Located | None:
        """Return the table of this name that `prepare` made with a supply, if there is one."""
        if self.prepared is not None:
            return self.prepared.get(name)
        if not supply.location:
            return None
        folder = Location(supply.location).parent
        if folder.table:
            there = self.session.spark.catalog.tableExists((folder / name).sql)
            return Located((folder / name).text, shared=self.shared, is_beside=True) if there else None
        return replace(self.locate(name, None, folder.text), is_beside=True) if self._named(name, folder) else None

    def _named(self, name: str, root: Location) -> list[Location]:
        if not root.local:
            return [place for suffix in SUFFIXES if self.folder(place := root / (name + suffix)).files() is not None]
        names = {name + suffix for suffix in SUFFIXES}
        entries = root.local.glob("*")
        return [root / entry.name for entry in sorted(entries) if entry.name.lower() in names]

    def expect(self, source: Located) -> Located:
        """Tell the session how much there is to read, in case it has not started yet."""
        if source.frame is not None:
            return source
        place = Location(source.location)
        if not place.local:
            self.session.input_bytes = math.inf
            return source
        wanted = source.selection.over(source.shared).applied_to(Table("input", ()))
        files = ArrowFolder(place).files() or []
        self.session.input_bytes += sum(
            file.size for file in files if not wanted.filters or may_hold(wanted, file.partition)
        )
        return source

    def _find(self, name: str, given: str, folder: str | None) -> str:
        if given:
            place = Location.parse(given)
            dotted = re.fullmatch(r"\w+(\.\w+){0,2}", given) and not given.lower().endswith(SUFFIXES[1:])
            if place.local and not place.local.exists() and dotted and self.session.engine != "process":
                self.expect(Located(CATALOG + given))
                if self.session.spark.catalog.tableExists(given):
                    return CATALOG + given
            return place.text
        if not folder:
            raise InputError(f"table {name}: not given. Pass --input or --{name}.")
        root = Location.parse(folder)
        if root.table:
            return (root / name).text
        if root.local and not root.local.is_dir():
            raise InputError(f"--input {folder}: no such folder")
        if not (found := self._named(name, root)):
            raise InputError(f"table {name}: not found in {root}, as {quoted(name + s for s in SUFFIXES)}")
        if len(found) > 1:
            raise InputError(f"table {name}: found as {quoted(found)}. Choose one with --{name}.")
        return found[0].text

    def _within_delta(self, source: Located) -> Located:
        """Return a folder inside a Delta table as that partition of the table.

        Only the table's log knows which of the folder's files have been removed.
        """
        root = Location(source.location)
        folders: list[str] = []
        while "=" in (name := root.text.rpartition("/")[2]) and not root.table:
            if not root.local:  # The engine that looks for the log is chosen by the size of the input.
                self.session.input_bytes = math.inf
            if not folders and self._is_own_table(root):
                return source
            folders.insert(0, name)
            root = root.parent
            if is_delta(self.session, root):
                partition = Selection({key: [value] for key, value in partition_of(folders).items()})
                _refuse_another_partition(source, partition)
                return replace(source, location=root.text, selection=partition.over(source.selection))
        return source

    def _is_own_table(self, place: Location) -> bool:
        """Say whether a place is a file, or a Delta table by itself."""
        files = self.folder(place).files()
        return bool(files and files[0].place == place) or (files is not None and is_delta(self.session, place))

    def folder(self, place: Location) -> Folder:
        return folder_of(self.session, place)

    def open(self, table: Table, source: Located) -> OpenedTable:
        """Open a table, and apply its selection. A Delta table is pinned to the source's version, or its newest."""
        asked = source.asked_of(table)
        schema = asked.applied_to(table)
        with file_errors(table, source.location):
            opened = self._open(schema, source)
        if schema.paths:  # Executors read only whole columns from the files themselves.
            opened = opened._replace(parquet_files=())
        applied = asked.known_to(schema)
        opened = opened._replace(source=replace(opened.source, selection=applied, shared=Selection()))
        opened = with_filters_applied(table, opened) if asked.where else opened
        if unknown := source.selection.without(applied):
            headers = quoted(schema.headers_found or [])
            raise InputError(f"table {table.name}: {unknown} names a column that it lacks; it has {headers}")
        self._opened[table.name] = opened.source
        return opened

    def as_opened(self, name: str, source: Located) -> Located:
        """Return a table with the version and the selection that it was opened with, if it was."""
        return self._opened.get(name, source)

    def refuse_unused_selection(self) -> None:
        """Refuse a shared filter or rename that no table had a column for. Call it once all tables are open."""
        applied = (source.selection for source in self._opened.values())
        if unused := reduce(Selection.without, applied, self.shared):
            raise InputError(f"{unused} names a column that no input table has")

    def _open(self, table: Table, source: Located) -> OpenedTable:
        if source.frame is not None:
            return opened_frame(table, source, source.frame)
        place = Location(source.location)
        if place.table:
            return open_in_catalog(self.session, table, place, source)
        if place.local and is_delta(self.session, place):
            return open_delta(self.session, table, place, source)
        folder = self.folder(place)
        files = data_files(table, place, folder)
        # Only a folder can be a Delta table, and on HDFS it is an error to look for the log below a file.
        if not place.local and files and files[0].place != place and is_delta(self.session, place):
            return open_delta(self.session, table, place, source)
        if source.version is not None:
            raise InputError(f"table {table.name}: {place} is no Delta table, so it has no version {source.version}")
        table, wanted = wanted_files(table, folder, files) if table.filters else (table, files)
        root = place if len(wanted) == len(files) else None
        return OpenedTable(source, *self._files(table, root, folder, wanted), table)

    def whole(self, table: Table, source: Located, limit: int) -> pa.Table:
        """Bring a table to the driver."""
        rows = self.open(table, source).rows
        if not isinstance(rows, pa.Table):
            from mgd_spark.spark.dataframes import collect

            rows = collect(table, rows, limit)
        if len(rows) > limit:
            raise InputError(f"table {table.name}: more than the limit of {limit:,} rows")
        return rows

    def for_engine(self, rows: Any) -> Any:
        """Return opened rows in Arrow for a session in process, and else as a DataFrame."""
        if self.session.in_process:
            return to_arrow(rows) if on_spark(rows) else rows
        from mgd_spark.spark.dataframes import to_spark

        return to_spark(self.session.spark, rows)

    def _files(
        self, table: Table, root: Location | None, folder: Folder, files: list[File]
    ) -> tuple[Any, int | None, list[File]]:
        """Return the rows, their number and the Parquet files. `root` is the folder, if it has no other files."""
        parquet_files = []
        if files and not self.session.in_process:
            is_local = bool(files[0].place.local)
            start = folder.head(files[0], SMALL_BYTES)
            stored = sum(file.size * (4 if file.place.text.endswith(".gz") else 1) for file in files)
            if start.startswith(PARQUET):
                footers = [pq.read_metadata(file.place.text) for file in files] if is_local else []
                groups = (footer.row_group(k) for footer in footers for k in wanted_row_groups(table, footer))
                size = sum(group.num_rows for group in groups) if footers else None
                is_large = stored > SMALL_BYTES / 10 if size is None else size > SMALL_ROWS
                has_columns = not _index_is_only_metadata(table, footers)
                all_parquet = is_local or is_large or all(file.place.text.endswith(".parquet") for file in files)
                if has_columns and all_parquet and not any(table.positions(list(file.partition)) for file in files):
                    parquet_files = files
                if is_large and has_columns:
                    from mgd_spark.storage.inputs.spark_parquet import read_parquet_on_spark

                    schemas = [footer.schema.to_arrow_schema() for footer in footers] or [None] * len(files)
                    return read_parquet_on_spark(self.session.spark, table, root, files, schemas), size, parquet_files
            elif not is_small(max(stored, len(start))) and not start.startswith(WORKBOOK):
                if is_json_lines(start):
                    return read_json_on_spark(self.session.spark, table, root, files), None, []
                if not is_json(start):
                    return *self._large_text(table, root, folder, files, start, stored), []
        rows = read_files(table, folder, files, self.hints)
        return rows, len(rows), parquet_files

    def _large_text(
        self, table: Table, root: Location | None, folder: Folder, files: list[File], start: bytes, stored: int
    ) -> tuple[Any, int]:
        from mgd_spark.storage.inputs.spark_csv import read_csv_on_spark

        sheets: list[ParsedCsv] = []
        for file in files:
            head, asked = (folder.head(file, OTHER_HEADS), OTHER_HEADS) if sheets else (start, SMALL_BYTES)
            whole = len(head) < asked and (len(head) == file.size or file.size < asked)
            sheets.append(
                parse(
                    table.without(file.partition),
                    head,
                    whole,
                    self.hints,
                    b"" if whole else folder.tail(file, TAIL_BYTES),
                )
            )
        size = len(sheets[0].rows) * stored // len(start)
        return read_csv_on_spark(self.session.spark, table, root, files, sheets, self.hints), size


def _refuse_another_partition(source: Located, partition: Selection) -> None:
    """Refuse a filter that rules out the very partition that a location names."""
    values = {canonical(name): value for name, (value,) in partition.where.items()}
    for name, wanted in source.selection.over(source.shared).where.items():
        if values.get(canonical(name), wanted[0]) not in wanted:
            raise InputError(f"{Selection({name: wanted})} leaves no rows of {source.location}")


def is_small(text_bytes: int) -> bool:
    return text_bytes < SMALL_BYTES


def _index_is_only_metadata(table: Table, footers: list[Any]) -> bool:
    """Whether pandas stored a known column as a range in the file's footers, where Spark would not find it."""
    indexes = (
        index
        for footer in footers
        for index in json.loads((footer.metadata or {}).get(b"pandas", b"{}")).get("index_columns", [])
    )
    return bool(table.positions([index["name"] for index in indexes if isinstance(index, dict) and index.get("name")]))
