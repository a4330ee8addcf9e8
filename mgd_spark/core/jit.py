"""The one way in which kernels are compiled and cached."""

import hashlib
import os
from collections.abc import Callable
from functools import cache
from importlib import resources
from typing import Any, TypeVar, cast

import numba
import numpy as np

from mgd_spark.cache import cache_folder

# int() keeps an unsigned number unsigned in compiled code, and sums of the two kinds are floats.
signed = cast(Callable[[Any], int], np.int64)
F = TypeVar("F", bound=Callable[..., Any])


@cache
def _folder() -> str:
    # numba notices a change to a kernel's own file only, not to the files of the kernels it calls.
    digest = hashlib.sha256()
    folders = (resources.files("mgd_spark") / name for name in ("core", "serving"))
    for source in sorted((entry for folder in folders for entry in folder.iterdir()), key=lambda entry: entry.name):
        if source.name.endswith(".py") and b"core.jit import" in (text := source.read_bytes()):
            digest.update(text)
    return str(cache_folder(f"kernels/{digest.hexdigest()[:16]}"))


def _compile(function: F, **options: Any) -> F:
    compiled = numba.njit(nogil=True, error_model="numpy", **options)(function)
    if not os.path.isfile(function.__code__.co_filename):
        return cast(F, compiled)  # For a zipped install, numba would insist on a folder in the home directory.
    config: Any = numba.config
    theirs = config.CACHE_DIR
    config.CACHE_DIR = theirs or _folder()
    try:
        compiled.enable_caching()
    except (RuntimeError, OSError, AttributeError):
        pass  # Nowhere to cache, so each process compiles for itself; or NUMBA_DISABLE_JIT is set.
    finally:
        config.CACHE_DIR = theirs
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
