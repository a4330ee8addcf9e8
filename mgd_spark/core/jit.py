"""The one way in which kernels are compiled and cached."""

import hashlib
from collections.abc import Callable
from functools import cache
from importlib import resources
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import caching

from mgd_spark.cache import cache_folder

# int() keeps an unsigned number unsigned in compiled code, and sums of the two kinds are floats.
signed = cast(Callable[[Any], int], np.int64)
F = TypeVar("F", bound=Callable[..., Any])


@cache
def _folder() -> str:
    digest = hashlib.sha256(numba.__version__.encode())
    folders = (resources.files("mgd_spark") / name for name in ("core", "serving", "analysis"))
    for source in sorted((entry for folder in folders for entry in folder.iterdir()), key=lambda entry: entry.name):
        text = source.read_bytes() if source.name.endswith(".py") else b""
        if b"core.jit import" in text or source.name == "model.py":
            digest.update(text)
    return str(cache_folder(f"kernels/{digest.hexdigest()[:16]}"))


class _ByContent(caching.UserProvidedCacheLocator):
    """Caches by the content of all kernels.

    numba's own locators go by a kernel's path, which is new on every executor of every job, and by the
    time of its own file, which misses a change to the kernels that it calls.
    """

    def get_cache_path(self) -> str:
        return _folder()

    def get_source_stamp(self) -> Any:
        return 0

    @classmethod
    def from_function(cls, py_func: Any, py_file: str) -> Any:
        return cls(py_func, py_file)


class _Cache(caching.FunctionCache):
    class _impl_class(caching.CompileResultCacheImpl):
        _locator_classes = (_ByContent,)  # type: ignore[assignment]


def _compile(function: F, **options: Any) -> F:
    compiled: Any = numba.njit(nogil=True, error_model="numpy", **options)(function)
    compiled._cache = _Cache(function)
    return cast(F, compiled)


def kernel(function: F) -> F:
    """Compile a function that runs without the GIL."""
    return _compile(function)


def inlined(function: F) -> F:
    """Compile a leaf into its callers, where passing it its many arrays would cost more than its work."""
    return _compile(function, _nrt=False, forceinline=True)


def leaf(function: F) -> F:
    """Compile a hot function that allocates nothing, and so need not count references to its arrays."""
    return _compile(function, _nrt=False)
