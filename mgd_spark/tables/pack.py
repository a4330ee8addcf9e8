"""Check the graph, and lay it out in blocks. Given rows must hold whole pages with all their edges."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mgd_spark.core.layout import group, repeats
from mgd_spark.core.model import Block, Ints, share_cap
from mgd_spark.errors import Fault
from mgd_spark.tables.schema import EDGES, MAX_EDGES_PER_PAGE, MAX_SLOTS_PER_PAGE, SUPPLY
from mgd_spark.tables.validate import clean, fault, numbers, repeated

TOO_MANY_SLOTS = f"page has more than the limit of {MAX_SLOTS_PER_PAGE} slots"


class Labels(NamedTuple):
    """What the passes do not need of a block, in its order."""

    requests: pa.Table
    rates: pa.Table  # ctr and cvr by edge, where they were given


class Packed(NamedTuple):
    block: Block
    labels: Labels


def _lookup(ids: pa.ChunkedArray, among: pa.ChunkedArray) -> Ints:
    """Return positions: -1 for an unknown id, and -2 for a null, which is another rule's fault."""
    found = pc.index_in(ids, value_set=among.combine_chunks(), skip_nulls=True)
    position = found.fill_null(-1).to_numpy().astype(np.int64)
    if ids.null_count:
        position[np.asarray(ids.is_null())] = -2
    return position


def number_pages(supply: pa.Table) -> Ints:
    """Number the pages from 0. A request without page_id is a page of its own."""
    if "page_id" not in supply.column_names:
        return np.arange(len(supply))
    named = pc.dictionary_encode(supply["page_id"].combine_chunks())
    page = named.indices.fill_null(-1).to_numpy().astype(np.int64)
    page[page < 0] = len(named.dictionary) + np.arange(named.null_count)
    return page


def pack(
    supply: pa.Table, edges: pa.Table, contracts: pa.Table, by_page: bool, block_edges: int
) -> tuple[list[Packed], list[Fault]]:
    """Return the blocks, or else the faults. `contracts` is already checked."""
    (supply, supply_faults), (edges, edge_faults) = clean(SUPPLY, supply), clean(EDGES, edges)
    i, j = _lookup(edges["request_id"], supply["request_id"]), _lookup(edges["contract_id"], contracts["contract_id"])
    faults = [
        *supply_faults,
        *edge_faults,
        *fault("supply", "request_id", "duplicate id", supply, repeated(supply["request_id"])),
        *fault("edges", "request_id", "not in supply", edges, i == -1),
        *fault("edges", "contract_id", "not in contracts", edges, j == -1),
    ]
    if not (known := (i >= 0) & (j >= 0)).all():
        edges, i, j = edges.filter(known), i[known], j[known]

    page = number_pages(supply) if by_page else np.arange(len(supply))
    page_edges = np.bincount(page, np.bincount(i, minlength=len(supply))).astype(np.int64)
    if not supply_faults:
        crowded = np.bincount(page, numbers(SUPPLY, supply, "slots")) > MAX_SLOTS_PER_PAGE
        faults += fault("supply", "page_id", TOO_MANY_SLOTS, supply, crowded[page])
    too_wide = f"page has more than the limit of {MAX_EDGES_PER_PAGE:,} edges"
    faults += fault("supply", "request_id", too_wide, supply, (page_edges > MAX_EDGES_PER_PAGE)[page])

    # Pages of one size go together: loops of a steady length run far faster.
    request_order, page_start = group(_ranks(group(np.minimum(page_edges, 255), 256)[0])[page], len(page_edges))
    edge_order, edge_start = group(_ranks(request_order)[i], len(supply))
    j = j[edge_order]
    if (again := repeats(edge_start, j, len(contracts))).any():
        faults += fault("edges", "request_id, contract_id", "duplicate edge", edges.take(edge_order), again)
    if faults:
        return [], faults

    supply = supply.take(request_order)
    rates = edges.select([name for name in ("ctr", "cvr") if name in edges.column_names])
    s, slots, max_fill = (numbers(SUPPLY, supply, name) for name in ("supply", "slots", "max_fill"))
    cap = share_cap(s, numbers(SUPPLY, supply, "pv_cap", np.inf), slots)
    gain = numbers(EDGES, edges, "interest")[edge_order] * contracts["interest_weight"].to_numpy()[j]
    packed = []
    for first, last in _cuts(edge_start[page_start] + page_start, block_edges):
        pages = page_start[first : last + 1]
        starts = edge_start[pages[0] : pages[-1] + 1]
        r, e = slice(pages[0], pages[-1]), slice(starts[0], starts[-1])
        offsets = (pages - pages[0]).astype(np.uint32), (starts - starts[0]).astype(np.uint32)
        block = Block(*offsets, s[r], slots[r], max_fill[r], cap[r], j[e].astype(np.uint32), gain[e])
        # take() copies; a slice would be serialised with its whole parent.
        labels = Labels(supply.take(np.arange(r.start, r.stop)), rates.take(edge_order[e]) if rates.columns else rates)
        packed.append(Packed(block, labels))
    return packed, []


def _ranks(order: Ints) -> Ints:
    rank = np.empty(len(order), np.int64)
    rank[order] = np.arange(len(order))
    return rank


def _cuts(rows_before: Ints, size: int) -> Iterator[tuple[int, int]]:
    """Split pages into runs of about equal size, given how many rows lie before each."""
    marks = np.linspace(0, rows_before[-1], -(-int(rows_before[-1]) // size) + 1)
    cuts = np.unique(np.searchsorted(rows_before, marks)).tolist()
    return pairwise(cuts)
