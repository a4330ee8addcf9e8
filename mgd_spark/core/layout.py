"""Compiled helpers that put rows in block order."""

import numpy as np

from mgd_spark.core.jit import kernel
from mgd_spark.core.model import Flags, Ints


@kernel
def group(key: Ints, groups: int) -> tuple[Ints, Ints]:
    """Sort by counting. Return the stable order of the rows, and each group's offset in it."""
    start = np.zeros(groups + 2, np.int64)
    for k in key:
        start[k + 2] += 1
    for g in range(groups):
        start[g + 2] += start[g + 1]
    order = np.empty(len(key), np.int64)
    for row in range(len(key)):
        order[start[key[row] + 1]] = row
        start[key[row] + 1] += 1
    return order, start[:-1]


@kernel
def repeats(start: Ints, member: Ints, members: int) -> Flags:
    """Mark the rows whose member came earlier in the same group."""
    seen, again = np.full(members, -1, np.int64), np.zeros(len(member), np.bool_)
    for g in range(len(start) - 1):
        for row in range(start[g], start[g + 1]):
            again[row] = seen[member[row]] == g
            seen[member[row]] = g
    return again
