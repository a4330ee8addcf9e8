"""Read and write any other Delta table, through the deltalake package."""

import os
import pickle
import re
import subprocess
import sys
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import wraps
from typing import Any, TypeVar, cast

import pyarrow as pa

from mgd_spark.lake.log import Action

F = TypeVar("F", bound=Callable[..., Any])
SERVE = "import sys; sys.path[:] = sys.argv[1:]; from mgd_spark.lake.remote import serve; serve()"
_forked = False


def _note_fork() -> None:
    global _forked
    _forked = "deltalake" in sys.modules


os.register_at_fork(after_in_child=_note_fork)


def fork_safe(method: F) -> F:
    """deltalake's threads do not survive a fork, so a forked process has a fresh interpreter make the call."""

    @wraps(method)
    def call(table: "RemoteTable", *arguments: Any) -> Any:
        if not _forked:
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


class RemoteTable:
    """It has LocalTable's methods.

    A write that replaces rows, or adds to an unpartitioned table, was decided on from the last read. So it fails if
    another commit has come between.
    """

    def __init__(
        self, uri: str, key: str = "", options: Mapping[str, str] | None = None, pinned: int | None = None
    ) -> None:
        self._pinned = pinned
        self.uri, self._key, self._options = re.sub(r"^s3[an]:", "s3:", uri), key, dict(options or {})
        self.read_at: int | None = None
        self._table: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_table": None}

    def _open(self) -> Any:
        from deltalake import DeltaTable
        from deltalake.exceptions import TableNotFoundError

        if self._table and self._pinned is None:
            self._table.update_incremental()
            return self._table
        try:
            self._table = DeltaTable(self.uri, self._pinned, storage_options=self._options)
        except TableNotFoundError:
            return None
        return self._table

    @fork_safe
    def version(self) -> int:
        return int(table.version()) if (table := self._open()) else -1

    def stamp(self, key: str | None = None) -> object:
        return self.version()

    @fork_safe
    def keys(self) -> set[str]:
        return {partition[self._key] for partition in table.partitions()} if (table := self._open()) else set()

    @fork_safe
    def rows(self, key: str | None = None) -> pa.Table | None:
        """Read in Rust alone. Arrow's threads would call back into Python, which can abort a process at exit."""
        from deltalake import QueryBuilder

        table = self._open()
        self.read_at = table.version() if table else -1
        if not table:
            return None
        where = "" if key is None else f' where "{self._key}" = {_literal(key)}'
        # Arrow drains the stream without the interpreter's lock. The stream's own read_all() would hold it.
        rows = pa.table(QueryBuilder().register("t", table).execute(f"select * from t{where}"))
        texts = (pa.types.is_string_view(f.type) or pa.types.is_dictionary(f.type) for f in rows.schema)
        return pa.table(
            [c.cast(pa.string()) if text else c for c, text in zip(rows.columns, texts, strict=True)], rows.column_names
        )

    @fork_safe
    def write(
        self, rows: pa.Table, partitioned: bool, replacing: Collection[str] = (), files: Sequence[Action] = ()
    ) -> None:
        from deltalake import CommitProperties, write_deltalake

        table, strict = self._open(), bool(replacing) or not partitioned
        if strict and self.read_at not in (None, table.version() if table else -1):
            raise FileExistsError(f"DELTA_CONCURRENT: {self.uri} has changed since it was read")
        how: dict[str, Any] = {
            "mode": "append" if table else "error",
            "partition_by": [self._key] if partitioned else None,
        }
        if replacing and table:
            how |= {"mode": "overwrite", "predicate": f"{self._key} in ({', '.join(map(_literal, sorted(replacing)))})"}
        retries = CommitProperties(max_commit_retries=0) if strict else None
        self.read_at = self._table = None
        write_deltalake(
            table or self.uri,
            rows,
            schema_mode="merge",
            storage_options=self._options,
            commit_properties=retries,
            **how,
        )

    @fork_safe
    def vacuum(self, history: bool) -> None:
        if table := self._open():
            table.vacuum(None if history else 0, dry_run=False, enforce_retention_duration=history)
            table.create_checkpoint()
            table.cleanup_metadata()
