"""What the results of all steps share: their warnings, and the form in which `--json` prints them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from datetime import date
from typing import Any


def as_json(value: Any) -> Any:
    """Return a value as strict JSON can hold it. A table becomes a list of rows, and NaN and infinity become null."""
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):  # A table has millions of these, so they are told first.
        return value
    if is_dataclass(value):
        return {one.name: as_json(getattr(value, one.name)) for one in fields(value)}
    if isinstance(value, Mapping):
        return {key: as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    if isinstance(value, date):
        return value.isoformat()
    if hasattr(value, "dtype") and not hasattr(value, "iloc"):
        return as_json(value.tolist())
    if hasattr(value, "to_pylist"):
        return as_json(value.to_pylist())
    return as_json(value.to_dict("records")) if hasattr(value, "iloc") else value


@dataclass(frozen=True, kw_only=True, eq=False)
class StepResult:
    warnings: list[str] = field(default_factory=list)  # Each is also logged.

    def to_dict(self) -> dict[str, Any]:
        """Return what the step's command prints with `--json`."""
        return dict(as_json(self))
