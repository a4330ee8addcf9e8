"""Check the arguments of a step. A message names an argument by its flag, which is its keyword with hyphens."""

import math
from collections.abc import Callable, Collection
from datetime import date, datetime, timezone
from decimal import Decimal
from functools import wraps
from numbers import Integral, Real
from typing import Any, ParamSpec, TypeVar

from mgd_spark.base.errors import InputError

P = ParamSpec("P")
T = TypeVar("T")


def flag(keyword: str) -> str:
    return "--" + keyword.rstrip("_").replace("_", "-")


def is_number(value: Any) -> bool:
    return isinstance(value, Real | Decimal) and not isinstance(value, bool)


def _plain(value: Any) -> Any:
    if not isinstance(value, Decimal):
        return value
    return int(value) if value.is_finite() and value == value.to_integral_value() else float(value)


def takes_decimals(step: Callable[P, T]) -> Callable[P, T]:
    """Let a function take a Decimal for any number, by giving it the int or the float of that value."""

    @wraps(step)
    def with_plain_numbers(*arguments: P.args, **keywords: P.kwargs) -> T:
        return step(*map(_plain, arguments), **{name: _plain(value) for name, value in keywords.items()})

    return with_plain_numbers


def check_number(keyword: str, value: Any, low: float, high: float = math.inf, whole: bool = False) -> None:
    """Refuse a value that is given, and is not a finite number from `low` to `high`."""
    is_of_kind = is_number(value) and (isinstance(value, Integral) or not whole)
    if value is not None and not (is_of_kind and math.isfinite(value) and low <= value <= high):
        limits = f"from {low:,.10g} " + (f"to {high:,.10g}" if high < math.inf else "up")
        raise InputError(f"{flag(keyword)} must be a {'whole ' * whole}number {limits}, not {value!r}")


def check_positive(keyword: str, value: Any, high: float = math.inf) -> None:
    check_number(keyword, value, 0, high)
    if value == 0:
        raise InputError(f"{flag(keyword)} must be above 0")


def check_choice(keyword: str, value: Any, choices: Collection[str]) -> None:
    if value is not None and value not in choices:
        raise InputError(f"{flag(keyword)} must be one of {', '.join(choices)}, not {value!r}")


def utc_time(keyword: str, value: date | str) -> datetime:
    """Read a date, a datetime, or either as ISO text. Without a zone it is UTC."""
    try:
        parsed = datetime.fromisoformat(str(value).replace("Z", "+00:00"))
    except ValueError:
        raise InputError(f"{flag(keyword)}: {value!r} is not an ISO date or time, such as 2026-03-29") from None
    return parsed.astimezone(timezone.utc) if parsed.tzinfo else parsed.replace(tzinfo=timezone.utc)
