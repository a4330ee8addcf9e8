"""Fit the process to the kernels: its cores, its BLAS threads and its allocator."""

import os
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import numpy as np

LARGEST_KEPT_BYTES = 30_000_000  # This is just under the 32 MiB at which glibc stops raising its threshold.


@cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController  # It is imported here, since executors need not have it.

    return ThreadpoolController()  # Finding the loaded libraries takes milliseconds, so it is done once.


def one_blas_thread() -> AbstractContextManager[Any]:
    """BLAS threads spin after each call, and the vectors here are too short to gain from them."""
    limits: AbstractContextManager[Any] = _controller().limit(limits=1, user_api="blas")
    return limits


@cache
def keep_freed_memory() -> None:
    """glibc returns freed arrays to the system until it has seen a larger one freed, so free one, untouched.

    Faulting a block's working arrays back in on every pass would cost a quarter of a small solve.
    """
    np.empty(LARGEST_KEPT_BYTES, np.uint8)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
