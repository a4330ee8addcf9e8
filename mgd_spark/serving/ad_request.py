"""Check what a caller says of a page view, and put it in the words that `prepare` uses."""

import math
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

from mgd_spark.base.errors import InputError
from mgd_spark.tables.ids import is_missing
from mgd_spark.tables.input_schemas import LARGEST, MAX_SLOTS_PER_PAGE, canonical
from mgd_spark.targeting.log_columns import LogColumns
from mgd_spark.targeting.rules import as_value

MAX_ATTRIBUTES = 100  # A view may have so many attributes, and so may each of its slots.
MAX_LENGTH = 2000  # A name, a value or a user's id may have so many characters. The URL of a page fits.

Attributes = Mapping[str, Any]


def checked_text(value: Any, what: str) -> str:
    try:
        text = as_value(value)
        text.encode()
    except (InputError, UnicodeError):
        raise InputError(f"{what} must be text, a number, a flag or a date, not {value!a:.80}") from None
    if len(text) > MAX_LENGTH:
        raise InputError(f"{what} is longer than the limit of {MAX_LENGTH:,} characters: {text[:40]!r}...")
    return text


def checked_price(price: Any) -> float | None:
    if (type(price) is float or (isinstance(price, Real) and not isinstance(price, bool))) and 0 <= float(
        price
    ) <= LARGEST:
        return float(price)
    if isinstance(price, Sequence) or not is_missing(price):
        raise InputError(f"auction_price must be a number from 0 to {LARGEST:g}, not {price!r:.80}")
    return None


def _texts(attributes: Any, what: str) -> dict[str, tuple[str, str]]:
    """Return each name and value as text, by the name's canonical form."""
    if not isinstance(attributes, Mapping):
        raise InputError(f"{what} must map names to values, and not be a {type(attributes).__name__}")
    if len(attributes) > MAX_ATTRIBUTES:
        raise InputError(f"{what} has {len(attributes):,} entries, which is more than the limit of {MAX_ATTRIBUTES}")
    texts = {}
    for given, value in attributes.items():
        name = checked_text(given, "an attribute's name")
        texts[canonical(name)] = name, checked_text(value, f"the attribute {name[:80]!r}")
    return texts


def _position(text: str, slot: int) -> str:
    """Return a slot's position as `prepare` writes it. A slot that names no position has its place in the list."""
    try:
        number = float(text or slot + 1)
    except ValueError:
        return text
    return str(int(number)) if math.isfinite(number) and number.is_integer() else text


def slot_attributes(attributes: Any, slots: Any, columns: LogColumns) -> list[dict[str, tuple[str, str]]]:
    """Return each slot's attributes: the view's, with its own over them, and without the user's id."""
    counted = isinstance(slots, Integral) and not isinstance(slots, bool)
    if not counted and (isinstance(slots, str | bytes) or not isinstance(slots, Sequence)):
        raise InputError(f"slots must be a whole number, or a list with each slot's attributes, not {slots!r:.80}")
    if not 1 <= (count := int(slots) if counted else len(slots)) <= MAX_SLOTS_PER_PAGE:
        raise InputError(f"a view must have from 1 to the limit of {MAX_SLOTS_PER_PAGE} slots, not {count:,}")
    shared = _texts(attributes, "attributes")
    merged = []
    for k in range(count):
        own = shared | ({} if counted else _texts(slots[k], f"slots[{k}]"))
        if columns.user:
            own.pop(canonical(columns.user), None)
        if columns.position:
            key = canonical(columns.position)
            own[key] = columns.position, _position(own.get(key, ("", ""))[1], k)
        merged.append(own)
    return merged
