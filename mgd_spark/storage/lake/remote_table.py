"""Read and write any other Delta table, through the deltalake package."""

import math
import os
import pickle
import re
import subprocess
import sys
import time
import uuid
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import wraps
from typing import Any, TypeVar, cast

import pyarrow as pa
from pyarrow.fs import FileSelector

from mgd_spark.base.errors import CommitConflictError, InputError, SetupError
from mgd_spark.storage.lake.data_files import with_plain_text
from mgd_spark.storage.lake.delta_log import Action
from mgd_spark.storage.lake.retention import expired_log_entries, file_retention_seconds
from mgd_spark.tables.input_schemas import Table
from mgd_spark.tables.row_filters import wanted_values
from mgd_spark.tables.to_arrow import is_text

F = TypeVar("F", bound=Callable[..., Any])
SERVE = "import sys; sys.path[:] = sys.argv[1:]; from mgd_spark.storage.lake.remote_table import serve; serve()"
REFUSED = r"Unsupported|not (yet )?supported|is missing or unavailable|contiguous"
# A vacuum deletes the files that it does not know, so it must know what each of a table's features may store.
VACUUM_KNOWS = {
    *("appendOnly", "changeDataFeed", "checkConstraints", "columnMapping", "deletionVectors", "domainMetadata"),
    *("generatedColumns", "invariants", "timestampNtz", "v2Checkpoint", "vacuumProtocolCheck"),
}
LOG_FILES = FileSelector("_delta_log")
_forked = False


def _note_fork() -> None:
    global _forked
    _forked = "deltalake" in sys.modules


os.register_at_fork(after_in_child=_note_fork)


@contextmanager
def _refusals(uri: str) -> Iterator[None]:
    """Report a table feature that deltalake does not know, and a gap in the log, as bad input."""
    try:
        yield
    except Exception as error:
        if not isinstance(error, InputError) and re.search(REFUSED, str(error)):
            raise InputError(f"the Delta table {uri} cannot be used: {error}") from error
        raise


def fork_safe(method: F) -> F:
    """deltalake's threads do not survive a fork, so a forked process has a fresh interpreter make the call."""

    @wraps(method)
    def call(table: "RemoteTable", *arguments: Any) -> Any:
        if not _forked:
            with _refusals(table.uri):
                return method(table, *arguments)
        request = pickle.dumps((table, method.__name__, arguments))
        done = subprocess.run([sys.executable, "-c", SERVE, *sys.path], input=request, capture_output=True, check=False)
        if done.returncode:
            raise OSError(f"{table.uri}: {done.stderr.decode(errors='replace').strip()[-1000:]}")
        table.read_at, answer = pickle.loads(done.stdout)
        return answer

    return cast(F, call)


def serve() -> None:
    table, name, arguments = pickle.load(sys.stdin.buffer)
    answer = getattr(table, name)(*arguments)
    pickle.dump((table.read_at, answer), sys.stdout.buffer)


def _literal(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def _value(text: str, kind: pa.DataType) -> str:
    """Return an expression for a user's value. deltalake binds no parameters, so the value goes as its bytes in hex."""
    value = f"cast(decode('{text.encode().hex()}', 'hex') as varchar)"
    return f"cast({value} as bigint)" if pa.types.is_integer(kind) else value


def _conditions(wanted: Table, schema: pa.Schema) -> list[str]:
    """Return the filters that deltalake can use to skip files: those on text, whole numbers and dates."""
    places = wanted.positions(schema.names)
    conditions = []
    for column in wanted.filters:
        if column.name not in places or "" in column.wanted:
            continue
        field = schema.field(places[column.name][0])
        if is_text(field.type) or pa.types.is_integer(field.type) or pa.types.is_date(field.type):
            name = '"' + field.name.replace('"', '""') + '"'
            texts = wanted_values(wanted, column, field.type).cast(pa.string()).to_pylist()
            conditions.append(f"{name} in ({', '.join(_value(text, field.type) for text in texts)})")
    return conditions


class RemoteTable:
    """It has LocalTable's methods.

    A write that replaces rows, or adds to an unpartitioned table, was decided on from the last read. So it fails if
    another commit has come between.
    """

    def __init__(
        self, uri: str, key: str = "", options: Mapping[str, str] | None = None, pinned: int | None = None
    ) -> None:
        self._pinned = pinned
        self.uri = re.sub(r"^s3[an]:", "s3:", uri)
        self._key = key
        self._options = dict(options or {})
        self.read_at: int | None = None
        self._table: Any = None
        self._last_commit: object = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_table": None}

    def _files(self) -> Any:
        from deltalake.fs import DeltaStorageHandler

        return DeltaStorageHandler.from_table(self._table._table, self._options)  # noqa: SLF001 (as deltalake does)

    def _log_end(self) -> list[tuple[int, int] | None]:
        """Describe the log's entries for the version that is held, and for the next.

        The first changes if the table is made anew, and the second with a commit. Opening an entry would say more, but
        deltalake holds the interpreter's lock while it opens a file. Version 1.1 also does while it updates a table.
        """
        held = self._table.version()
        versions = (held, held + 1) if self._pinned is None else (held,)
        entries = self._files().get_file_info([f"_delta_log/{version:020}.json" for version in versions])
        return [(entry.size, entry.mtime_ns) if entry.is_file else None for entry in entries]

    def _is_current(self) -> bool:
        if not self._table or not self._last_commit:
            return False
        held, *later = self._log_end()
        return held == self._last_commit and not any(later)

    def _open(self) -> Any:
        from deltalake import DeltaTable
        from deltalake.exceptions import TableNotFoundError

        if self._is_current():
            return self._table
        try:
            self._table = DeltaTable(self.uri, self._pinned, storage_options=self._options)
        except TableNotFoundError:
            self._table = None
            return None
        self._last_commit = self._log_end()[0]
        return self._table

    @fork_safe
    def version(self) -> int:
        return int(table.version()) if (table := self._open()) else -1

    @fork_safe
    def stamp(self, key: str | None = None) -> object:
        return (table.metadata().id, table.version()) if (table := self._open()) else None

    @fork_safe
    def writer_features(self) -> set[str]:
        return set(table.protocol().writer_features or ()) if (table := self._open()) else set()

    @fork_safe
    def keys(self) -> set[str]:
        return {partition[self._key] for partition in table.partitions()} if (table := self._open()) else set()

    @fork_safe
    def rows(self, key: str | None = None, wanted: Table | None = None) -> pa.Table | None:
        """Read in Rust alone. Arrow's threads would call back into Python, which can abort a process at exit."""
        from deltalake import QueryBuilder

        table = self._open()
        self.read_at = table.version() if table else -1
        if not table:
            return None
        conditions = [] if key is None else [f'"{self._key}" = {_literal(key)}']
        if wanted and wanted.filters:
            conditions += _conditions(wanted, pa.schema(table.schema().to_arrow()))
        where = f" where {' and '.join(conditions)}" if conditions else ""
        # Arrow drains the stream without the interpreter's lock. The stream's own read_all() would hold it.
        rows = pa.table(QueryBuilder().register("t", table).execute(f"select * from t{where}"))
        return with_plain_text(rows)

    @fork_safe
    def write(
        self, rows: pa.Table, partitioned: bool, replacing: Collection[str] = (), files: Sequence[Action] = ()
    ) -> None:
        from deltalake import CommitProperties, PostCommitHookProperties, write_deltalake

        if files:
            raise SetupError(
                f"{self.uri} gained a table feature while its files were being written. Run the job again."
            )
        table = self._open()
        strict = bool(replacing) or not partitioned
        if strict and self.read_at not in (None, table.version() if table else -1):
            raise CommitConflictError(f"{self.uri} has changed since it was read")
        how: dict[str, Any] = {
            "mode": "append" if table else "error",
            "partition_by": [self._key] if partitioned else None,
            "schema_mode": "merge",
        }
        if replacing and table:
            how |= {"mode": "overwrite", "predicate": f"{self._key} in ({', '.join(map(_literal, sorted(replacing)))})"}
        if table and table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
            rows = self._in_schema(rows, pa.schema(table.schema().to_arrow()))
            how["schema_mode"] = None
        commit_id = uuid.uuid4().hex
        version = table.version() if table else -1
        self.read_at = self._table = None
        try:
            write_deltalake(
                table or self.uri,
                rows,
                storage_options=self._options,
                commit_properties=CommitProperties({"userMetadata": commit_id}, 0 if strict else None),
                # deltalake reads only the first term of a retention, so `vacuum` trims the log.
                post_commithook_properties=PostCommitHookProperties(cleanup_expired_logs=False),
                **how,
            )
        except Exception as error:
            later = self._commits_since(version)
            if not later:
                raise
            # An object store may carry out a request and still answer it with an error, so only the log can tell.
            if commit_id not in later:
                raise CommitConflictError(f"another writer changed {self.uri} first: {error}") from error

    def _in_schema(self, rows: pa.Table, schema: pa.Schema) -> pa.Table:
        """Give rows all the columns of a table that has column mapping, where deltalake cannot merge schemas."""
        if new := [name for name in rows.column_names if name not in schema.names]:
            raise SetupError(
                f"{self.uri} has column mapping, so only Spark can add its new columns: {', '.join(new)}. "
                "Pass --engine spark, or set MGD_STORE_ENGINE=spark."
            )
        given = rows.column_names
        return pa.table({f.name: rows[f.name] if f.name in given else pa.nulls(len(rows), f.type) for f in schema})

    def _commits_since(self, version: int) -> list[str | None]:
        """Return the id that its writer gave to each later commit."""
        table = self._open()
        if not table or table.version() <= version:
            return []
        return [commit.get("userMetadata") for commit in table.history(table.version() - version)]

    @fork_safe
    def vacuum(self, history: bool) -> None:
        """Files that no commit names wait for the retention even without `history`, since a writer may be at work."""
        from deltalake import PostCommitHookProperties

        if not (table := self._open()):
            return
        if unknown := sorted(set(table.protocol().writer_features or ()) - VACUUM_KNOWS):
            raise InputError(f"the Delta table {self.uri} can be vacuumed only by Spark: it uses {', '.join(unknown)}")
        properties = table.metadata().configuration
        self._last_commit = None
        how = {
            "dry_run": False,
            "enforce_retention_duration": False,
            "post_commithook_properties": PostCommitHookProperties(cleanup_expired_logs=False),
        }
        table.vacuum(math.ceil(file_retention_seconds(properties) / 3600), full=True, **how)
        if not history:
            table.vacuum(0, **how)
        table.create_checkpoint()
        files = self._files()
        entries = ((one.base_name, one.mtime.timestamp()) for one in files.get_file_info_selector(LOG_FILES))
        for name in expired_log_entries(entries, properties, time.time(), history):
            files.delete_file(f"_delta_log/{name}")
