"""Draw a whole page with exact probabilities and no contract twice.

This is dependent rounding (Gandhi, Khuller, Parthasarathy and Srinivasan, 2006) on the graph of slots
and contracts. Each step moves probability, by a fair gamble, to and fro along a cycle or a maximal path
of open cells, until one of them is 0 or 1. No cell's mean changes, and no row or column passes 1.
"""

import numpy as np

from mgd_spark.core.jit import kernel, leaf
from mgd_spark.core.model import Floats, Ints
from mgd_spark.serving.chance import stream, uniform

DUST = 1e-13


@leaf
def _walk(y: Floats, low: Ints, path: Ints, seen: Ints, start: int) -> tuple[int, int]:
    """Follow open cells from a vertex. Return where a cycle begins in the path, or -1, and the path's last place.

    Vertices are the rows, then the columns. No row has an open cell before its `low` column.
    """
    rows, columns = y.shape
    path[0], seen[start], last, cycle = start, 0, 0, -1
    while cycle < 0:
        here, before, onward = path[last], path[last - 1] if last else -1, -1
        if here < rows:
            while low[here] < columns and y[here, low[here]] == 0:
                low[here] += 1
            for j in range(low[here], columns):
                if y[here, j] > 0 and rows + j != before:
                    onward = rows + j
                    break
        else:
            for i in range(rows):
                if y[i, here - rows] > 0 and i != before:
                    onward = i
                    break
        if onward < 0:
            break
        last += 1
        path[last], cycle, seen[onward] = onward, seen[onward], last
    for k in range(last + 1):
        seen[path[k]] = -1
    return cycle, last


@leaf
def _gamble(y: Floats, path: Ints, first: int, last: int, shown: Ints, state: Ints) -> None:
    rows = len(y)
    up, down = 1.0, 1.0
    for k in range(first, last):
        value = y[min(path[k], path[k + 1]), max(path[k], path[k + 1]) - rows]
        up, down = (min(up, value), min(down, 1 - value)) if k & 1 else (min(up, 1 - value), min(down, value))
    move = up if uniform(state) * (up + down) < down else -down
    for k in range(first, last):
        i, j = min(path[k], path[k + 1]), max(path[k], path[k + 1]) - rows
        value = y[i, j] + (-move if k & 1 else move)
        y[i, j] = value if value > DUST else 0.0
    for k in range(first, last):
        i, j = min(path[k], path[k + 1]), max(path[k], path[k + 1]) - rows
        if y[i, j] >= 1 - DUST:
            # Whatever rounding error has left in its row and column goes, so that a duplicate is impossible.
            shown[i] = j
            for other in range(y.shape[1]):
                y[i, other] = 0.0
            for other in range(rows):
                y[other, j] = 0.0


@kernel
def round_page(x: Floats, slots: Ints, state: Ints) -> Ints:
    """Return a column of x, or -1, for each slot. Row i of x stands for slots[i] slots."""
    rows, columns = slots.sum(), 0
    work = np.zeros(3 * (rows + x.shape[1]) + 1, np.int64)
    for j in range(x.shape[1]):
        work[columns], total = j, 0.0
        for i in range(len(x)):
            total += x[i, j]
        columns += total > 0
    size = rows + columns
    used, low, seen, path = work[:columns], work[columns:size], work[size : 2 * size], work[2 * size :]
    low[:], seen[:] = 0, -1
    y, shown, row = np.empty((rows, columns)), np.full(rows, -1, np.int64), 0
    for i in range(len(x)):
        for _ in range(slots[i]):
            for j in range(columns):
                y[row, j] = min(x[i, used[j]], 1.0)
            row += 1
    for row in range(rows):
        while True:
            cycle, last = _walk(y, low, path, seen, row)
            if last == 0:
                break
            if cycle < 0:  # from this dead end, a walk finds a cycle or a path that is maximal at both ends
                cycle, last = _walk(y, low, path, seen, path[last])
            _gamble(y, path, max(cycle, 0), last, shown, state)
    for row in range(rows):
        shown[row] = used[shown[row]] if shown[row] >= 0 else -1
    return shown


@kernel
def draw(x: Floats, slots: Ints, seed: float) -> Ints:
    return round_page(x, slots, stream(seed))
