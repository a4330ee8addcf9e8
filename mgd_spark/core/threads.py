"""Keep BLAS from competing with the kernels for cores."""

from contextlib import AbstractContextManager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()  # finding the loaded libraries takes milliseconds, so it is done once


def one_blas_thread() -> AbstractContextManager[Any]:
    """BLAS threads spin after each call, and the vectors here are too short to gain from them."""
    limits: AbstractContextManager[Any] = _controller().limit(limits=1, user_api="blas")
    return limits
