"""What runs on executors. It needs NumPy, numba and pyarrow, and neither SciPy nor the rest of the driver's stack."""

import gc
import pickle
import time
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from mgd_spark.core.layers import Layers
from mgd_spark.core.model import Block, Prices
from mgd_spark.core.sweep import measure_reach
from mgd_spark.engines.protocol import Held, merged
from mgd_spark.engines.survey import Survey
from mgd_spark.spark import notes
from mgd_spark.spark.notes import Batches
from mgd_spark.tables.graph import Rules, check_graph
from mgd_spark.tables.layered import in_layers
from mgd_spark.tables.lookup import rows_digest
from mgd_spark.tables.output import block_rows, solve_block
from mgd_spark.tables.pack import Packed, pack
from mgd_spark.tables.parts import Part

# A cached row holds a block, or else a note on its partition.
CACHED = ("block", "labels", "state", "note")


@cache
def _settle() -> None:
    """Spark collects garbage after every task; walking numba's objects each time would outlast a small pass."""
    gc.collect()
    gc.freeze()


def pack_partition(
    batches: Batches, receive: Callable[[Batches], Part], contracts: pa.Table, rules: Rules, size: int
) -> Iterator[pa.RecordBatch]:
    """Check and pack a partition's supply and edge rows."""
    tables = receive(batches)
    digest = sum(map(rows_digest, tables.values())) % 2**64
    supply, edges = tables.pop("supply"), tables.pop("edges")
    started = time.monotonic()
    graph, faults = check_graph(supply, edges, contracts, rules)
    checked, reach, packing = time.monotonic(), measure_reach([], len(contracts)), 0.0
    if not graph:
        yield notes.row(CACHED, note=Survey(len(supply), len(edges), 0, faults, reach, 0, [], digest, np.zeros(2)))
        return
    del supply, edges
    resumed = checked
    for block, labels in pack(graph, contracts, rules, size):
        reach = reach.merge(measure_reach([block], len(contracts)))
        packing += time.monotonic() - resumed
        yield notes.row(CACHED, block=block, labels=labels)
        resumed = time.monotonic()
    yield notes.row(CACHED, note=Survey.of(graph, reach, np.array([checked - started, packing]), digest))
    _settle()


def summarise_pickles(pickles: Iterable[bytes], summarise: Callable[[Iterable[Block]], Any]) -> list[Any]:
    summary = summarise(map(pickle.loads, pickles))
    _settle()
    return [summary]


def summarise_rows(batches: Batches, summarise: Callable[[Iterable[Block]], Any]) -> Iterator[pa.RecordBatch]:
    yield notes.note(summarise(block for (block,) in notes.rows(batches)))
    _settle()


def summarise_packed(batches: Batches, summarise: Callable[[Held], Any]) -> Iterator[pa.RecordBatch]:
    yield notes.note(summarise((Packed(block, labels), state) for block, labels, state in notes.rows(batches)))


def merge_all(summaries: Iterator[Any]) -> list[Any]:
    first = next(summaries, None)
    return [] if first is None else [merged(chain([first], summaries))]


def merge_notes(batches: Batches) -> Iterator[pa.RecordBatch]:
    return map(notes.note, merge_all(note for (note,) in notes.rows(batches)))


def evolve(batches: Batches, step: Callable[..., Any], summarise: Callable[..., Any]) -> Iterator[pa.RecordBatch]:
    so_far: list[Any] = []
    for block, labels, before in notes.rows(batches):
        state = step(block, before)
        so_far = [merged([*so_far, summarise(block, state)])]
        yield notes.row(CACHED, block=block, labels=labels, state=state)
    for note in so_far:
        yield notes.row(CACHED, note=note)


def replay(batches: Batches, steps: Iterable[Callable[..., Any]]) -> Iterator[pa.RecordBatch]:
    for block, labels, state in notes.rows(batches):
        for step in steps:
            state = step(block, state)
        yield notes.row(CACHED, block=block, labels=labels, state=state)


def plan_rows(
    batches: Batches, name: str, prices: Prices, contract_id: pa.Array, layers: Layers | None
) -> Iterator[pa.RecordBatch]:
    for block, labels, state in notes.rows(batches):
        packed = in_layers(Packed(block, labels), layers)
        yield from block_rows(name, packed, solve_block(packed, state, prices), contract_id, prices.group).to_batches()
