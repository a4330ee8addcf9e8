"""Values as strict JSON can hold them."""

import math
from typing import Any


def to_strict_json(value: Any) -> Any:
    """Replace the numbers that JSON cannot hold by null."""
    if isinstance(value, dict):
        return {key: to_strict_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_strict_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
