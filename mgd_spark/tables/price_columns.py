"""The contracts' prices, and which of them a contract is billed at."""

import math
from collections.abc import Sequence

import pyarrow as pa

from mgd_spark.tables.input_schemas import Column, Table, label
from mgd_spark.tables.plan_schemas import REAL, TEXT

PRICE_NAMES = ("cpm", "cpc", "cpa")  # These are in the order of the goals that they are for.
PRICES = Table(
    "contracts",
    (*(Column(name, measure="money") for name in PRICE_NAMES), label("currency", required=False)),
    may_be_empty=True,
)
# A plan's bookings always have `cpm`, and have these if its contracts do.
OTHER_PRICES = pa.schema({"cpc": REAL, "cpa": REAL, "currency": TEXT})


def billed_at(prices: Sequence[float | None], goal: int) -> tuple[float, ...] | None:
    """Return the cpm, cpc and cpa with all but one set to 0, or None if there is no price.

    The one is that of the contract's goal, or else the first that is above 0.
    """
    given = {k: price for k, price in enumerate(prices) if price is not None and not math.isnan(price)}
    if not given:
        return None
    chosen = min(given, key=lambda k: (not given[k], k != goal, k))
    return tuple(given[k] if k == chosen else 0.0 for k in range(len(prices)))
