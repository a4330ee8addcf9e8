"""The variants of a backtest: each is a choice of settings, and of values for columns of the contracts."""

from collections.abc import Iterable, Mapping
from dataclasses import fields
from itertools import product
from typing import Any

import pyarrow as pa

from mgd_spark.base.arguments import check_positive
from mgd_spark.base.errors import InputError
from mgd_spark.base.settings import Settings
from mgd_spark.tables.book import CAPS
from mgd_spark.tables.input_schemas import quoted

Variant = dict[str, Any]
COLUMNS = ("fairness", "priority", "smoothness", "interest_weight", "demand", *CAPS, "schedule")
# The other settings say how to read the input, which all variants share.
SETTINGS = tuple(one.name for one in fields(Settings) if one.name not in ("at", "time_zone", "date_order"))


def variants_of(given: Mapping[str, Any] | None) -> list[Variant]:
    """Return each combination of the values."""
    values = {
        name: [own] if isinstance(own, str) or not isinstance(own, Iterable) else list(own)
        for name, own in (given or {}).items()
    }
    known = (*COLUMNS, "pace_hours", *SETTINGS)
    if wrong := [name for name, own in values.items() if name not in known or not own]:
        raise InputError(f"variants has {quoted(wrong)}, and must give one or more values to any of {', '.join(known)}")
    variants = [dict(zip(values, chosen, strict=True)) for chosen in product(*values.values())]
    for variant in variants:
        check_positive("pace_hours", variant.get("pace_hours"))
        Settings(**settings_of(variant))  # Making the settings checks them.
    return variants


def settings_of(variant: Variant) -> dict[str, Any]:
    return {name: value for name, value in variant.items() if name in SETTINGS}


def contracts_of(variant: Variant, contracts: pa.Table) -> pa.Table:
    """Return the contracts with the variant's value in each row of its columns."""
    own = {name: pa.repeat(value, len(contracts)) for name, value in variant.items() if name in COLUMNS}
    return pa.table({name: contracts[name] for name in contracts.column_names} | own)
