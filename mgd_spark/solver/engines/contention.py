"""Add up, over the blocks, what short contracts could get by themselves, and who takes their traffic."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from mgd_spark.core.kernels.goals import edge_yields
from mgd_spark.core.kernels.solution import owners
from mgd_spark.core.kernels.sweep import allocate
from mgd_spark.core.model import Block, Flags, Floats, Ints, Prices


class Contention(NamedTuple):
    alone: Floats  # By contract: the units that it could get with no rival.
    taken: Any  # A sparse matrix, by contract and rival: the rival's impressions on the contract's sold-out requests.

    def merge(self, other: "Contention") -> "Contention":
        return Contention(self.alone + other.alone, self.taken + other.taken)


def _units_alone(block: Block, edge: Ints, request: Ints) -> Floats:
    """Return the units that these edges bring if their contracts have no rivals. On a page, the best slots go first."""
    slots = block.slots[request]
    units = edge_yields(block)[edge] * block.supply[request] / slots
    room = slots * np.minimum(block.max_fill, block.cap)[request]
    if len(block.page_start) > len(block.supply):  # Each page is one request.
        return np.asarray(units * np.minimum(room, 1))
    column = owners(block.page_start)[request].astype(np.int64) << 32 | block.contract[edge]
    order = np.lexsort((-units, column))
    before = np.cumsum(room[order]) - room[order]
    on_its_page = before - before[np.searchsorted(column[order], column[order])]
    room[order] = np.clip(1 - on_its_page, 0, room[order])
    return np.asarray(units * room)


def contention(blocks: Iterable[Block], prices: Prices, short: Flags) -> Contention:
    from scipy import sparse

    count = len(short)
    found = Contention(np.zeros(count), sparse.csr_array((count, count)))
    for block in blocks:
        shares = allocate(block, prices)
        edge = np.flatnonzero(short[block.contract])
        request, contract = owners(block.edge_start)[edge], block.contract[edge]
        shape = len(block.supply), count
        sold_out = sparse.csr_array((1.0 * (shares.beta > 0)[request], (request, contract)), shape)
        sold_out.eliminate_zeros()
        impressions = shares.x * block.supply[owners(shares.start)]
        shown = sparse.csr_array((impressions, block.contract[shares.edge], shares.start), shape)
        alone = np.bincount(contract, _units_alone(block, edge, request), count).astype(float)
        found = found.merge(Contention(alone, sparse.csr_array(sold_out.T @ shown)))
    return found
