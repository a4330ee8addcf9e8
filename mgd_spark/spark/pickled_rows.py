"""Carry Python values through `mapInArrow`, as pickles in binary columns."""

import pickle
from collections.abc import Iterable, Iterator
from typing import Any

import pyarrow as pa

Batches = Iterable[pa.RecordBatch]


def row(names: Iterable[str], **cells: Any) -> pa.RecordBatch:
    """Return one row with these columns. Those without a cell are null."""
    pickles = {name: pickle.dumps(cells[name], protocol=5) if name in cells else None for name in names}
    return pa.record_batch({name: pa.array([value], pa.binary()) for name, value in pickles.items()})


def summary_row(value: Any) -> pa.RecordBatch:
    return row(["summary"], summary=value)


def rows(batches: Batches) -> Iterator[list[Any]]:
    """Give the cells of each row whose first cell is not null."""
    for batch in batches:
        for k in range(len(batch)):
            if batch[0][k].is_valid:
                yield [pickle.loads(column[k].as_buffer()) if column[k].is_valid else None for column in batch.columns]
