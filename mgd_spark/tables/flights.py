"""What a forecast's span of time asks of each flight."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from mgd_spark.core.model import Flags, Floats
from mgd_spark.tables.time_columns import micros


class Horizon(NamedTuple):
    """The instants between which a plan runs."""

    first: float
    last: float


def flights(contracts: pa.Table) -> Floats:
    """Return two rows of instants: starts and ends. An open one is infinite."""
    if "starts_at" not in contracts.column_names:
        return np.repeat([[-np.inf], [np.inf]], len(contracts), axis=1)
    return np.array([micros(contracts["starts_at"], -np.inf), micros(contracts["ends_at"], np.inf)])


def outside(contracts: pa.Table, horizon: Horizon) -> Flags:
    first, last = flights(contracts)
    return np.asarray((last <= horizon.first) | (first >= horizon.last))


def share_within(contracts: pa.Table, horizon: Horizon) -> Floats:
    """Return the part of each demand that the horizon is asked for: by time where a flight runs past it."""
    first, last = flights(contracts)
    start, share = np.maximum(first, horizon.first), np.ones(len(first))
    np.divide(horizon.last - start, last - start, out=share, where=(last > horizon.last) & np.isfinite(last))
    return np.where(outside(contracts, horizon), 0.0, share)
