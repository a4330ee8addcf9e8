"""A key-value store in this process's memory, for a Ledger."""

import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

from mgd_spark.base.forks import follow_forks
from mgd_spark.counters.ledger import DOUBLE, T


class Entries(OrderedDict[bytes, bytes]):
    def put(self, key: bytes, value: Any) -> None:
        self[key] = bytes(value)


class MemoryStore:
    def __init__(self) -> None:
        self.entries = Entries()
        self.after_fork()
        follow_forks(self)

    def after_fork(self) -> None:
        self._lock = threading.Lock()

    def transact(self, work: Callable[..., T], *arguments: Any) -> T:
        with self._lock:
            return work(self.entries, *arguments)

    def sweep(self, transaction: Entries, before: float, keys: int) -> None:
        for _ in range(min(keys, len(transaction))):
            key, value = transaction.popitem(last=False)
            if DOUBLE.unpack_from(value)[0] >= before:
                transaction[key] = value

    def rewrite(self, prefix: bytes, change: Callable[[bytes], bytes]) -> None:
        with self._lock:
            keys = list(self.entries)
        for key in keys:
            with self._lock:
                if key.startswith(prefix) and key in self.entries:
                    self.entries[key] = change(self.entries[key])

    def close(self) -> None:
        self.entries.clear()
