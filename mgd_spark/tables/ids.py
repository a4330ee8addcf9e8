"""The one rule for ids: they are text, and a whole number stands for its digits."""

from collections.abc import Container, Iterable, Mapping
from decimal import Decimal
from functools import lru_cache
from typing import Any
from uuid import UUID

import numpy as np

from mgd_spark.base.errors import InputError

PLAIN = {str}


def is_missing(value: Any) -> bool:
    """Say whether this is None, or NaN or one of pandas' stand-ins for it."""
    return value is None or type(value).__name__ in ("NAType", "NaTType") or bool(value != value)


def as_id(value: Any) -> str:
    value = value.as_py() if hasattr(value, "as_py") else value
    if isinstance(value, str):
        return value if type(value) is str else "".join(value)
    if isinstance(value, bytes | bytearray | memoryview):
        try:
            return bytes(value).decode()
        except UnicodeError:
            pass
    elif isinstance(value, UUID):
        return str(value)
    elif isinstance(value, int | np.integer) and not isinstance(value, bool):
        return str(int(value))
    elif isinstance(value, float | np.floating):
        if value.is_integer() and abs(float(value)) < 2 ** (np.finfo(type(value)).nmant + 1):
            return str(int(value))
    elif isinstance(value, Decimal) and value.is_finite() and value.adjusted() < 100 and value == int(value):
        return str(int(value))
    raise InputError(f"an id must be text or a whole number (as a float, below 2^53), not {value!r:.80}")


def as_ids(values: Iterable[Any]) -> list[str]:
    """Return the ids by position, whatever holds them."""
    if not isinstance(values, Iterable):
        raise InputError(f"ids must come as a list or another collection, not as {values!r:.80}")
    listed = list(values)
    return listed if set(map(type, listed)) <= PLAIN else [as_id(value) for value in listed]


@lru_cache(maxsize=100_000)
def _forms(name: str) -> tuple[Any, ...]:
    """Return the other values that stand for this id. An int also finds the floats and decimals that equal it."""
    forms: tuple[Any, ...] = (name.encode(errors="surrogatepass"),)
    if name.isascii() and name.removeprefix("-").isdigit() and len(name) < 100 and str(int(name)) == name:
        return *forms, int(name)
    try:
        return (*forms, UUID(name)) if len(name) == 36 else forms
    except ValueError:
        return forms


def among(names: list[str], given: Any) -> list[bool]:
    """Say which of these ids a caller's container holds. A large set is asked, and is not copied."""
    if isinstance(given, str | bytes | int | np.integer):
        given = [given]
    if isinstance(given, set | frozenset | Mapping):
        if len(given) <= 4 * len(names) and set(map(type, given)) <= PLAIN:
            return [name in given for name in names]
    elif isinstance(given, Iterable):
        held = set(as_ids(given))
        return [name in held for name in names]
    else:
        return [name in given or _holds_another_form(given, name) for name in names]
    keys = given.keys() if isinstance(given, Mapping) else given
    return [name in given or not keys.isdisjoint(_forms(name)) for name in names]


def _holds_another_form(given: Container[Any], name: str) -> bool:
    try:
        return any(form in given for form in _forms(name))
    except (TypeError, AttributeError):  # The caller's own container may take only text.
        return False
