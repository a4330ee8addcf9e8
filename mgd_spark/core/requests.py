"""The exact solve of beta and delta for each request, given alpha."""

import numpy as np

from mgd_spark.core.jit import kernel, leaf
from mgd_spark.core.model import Block, Floats, Ints, Prices, Shares

ONE = np.uint64(1)


@leaf
def level(z: Floats, a: Floats, cap: Floats, x: Floats, lo: int, hi: int, budget: float) -> float:
    """Find t >= 0 at which x = clip(a (z - t), 0, cap) sums to the budget, or 0 if it sums to less.

    Works on [lo, hi), fills x and returns t. Without caps the sum is convex in t, so Newton's
    method climbs to the root in a finite number of steps. Caps can only lower the root, so an
    entry found above its cap stays there, and the others share what it leaves.
    """
    for k in range(lo, hi):
        x[k] = 0.0
    while True:
        t, floor, count, weight = 0.0, 0.0, -1, 0.0
        while True:
            n, total, slope = 0, 0.0, 0.0
            for k in range(lo, hi):
                if z[k] > t and x[k] >= 0:  # a negative x marks an entry held at its cap
                    n += 1
                    total += a[k] * (z[k] - t)
                    slope += a[k]
            if n == 0 or n == count:
                break
            floor, count, weight = t, n, slope
            if total <= budget:
                break
            t += (total - budget) / slope
        # Where a is huge, t has too few digits to place x; carry the remainder separately.
        rest = 0.0
        if t > 0:
            for k in range(lo, hi):
                if z[k] > floor and x[k] >= 0:
                    rest += a[k] * (z[k] - t)
            rest = (rest - budget) / weight
        settled = True
        for k in range(lo, hi):
            if x[k] >= 0:
                x[k] = max(0.0, a[k] * ((z[k] - t) - rest)) if z[k] > floor else 0.0
                if x[k] > cap[k]:
                    x[k] = -1.0
                    budget = max(0.0, budget - cap[k])
                    settled = False
        if settled:
            for k in range(lo, hi):
                if x[k] < 0:
                    x[k] = cap[k]
            return t


@leaf
def _fill(block: Block, prices: Prices, out: Shares, z: Floats, a: Floats, cap: Floats, y: Floats, ids: Ints) -> None:
    contract, gain, offset, slope = block.contract, block.gain, prices.offset, prices.slope
    edge, x = out.edge, out.x
    used = np.uint64(0)
    for i in range(len(block.supply)):
        out.start[i] = used
        out.beta[i] = 0.0
        if block.supply[i] == 0:
            continue
        b, u = block.max_fill[i], block.cap[i]
        lo, hi = np.uint64(block.edge_start[i]), np.uint64(block.edge_start[i + 1])
        # Lists are compacted without branches: which edges are priced out is unpredictable.
        n = np.uint64(0)
        for e in range(lo, hi):
            j = contract[e]
            margin = gain[e] + offset[j]
            z[n], a[n], ids[n] = margin, slope[j], e
            n += np.uint64(margin > 0)
        total, largest = 0.0, 0.0
        for k in range(n):
            share = a[k] * z[k]
            edge[used + k], x[used + k] = ids[k], share
            total += share
            largest = max(largest, share)
        if total <= b and largest <= u:
            used += n
            continue
        for k in range(n):
            cap[k] = u
        out.beta[i] = level(z, a, cap, y, 0, int(n), b)
        for k in range(n):
            edge[used], x[used] = ids[k], y[k]
            used += np.uint64((y[k] > 0) | (u == 0))
    out.start[len(block.supply)] = used


@kernel
def fill_requests(block: Block, prices: Prices) -> Shares:
    """Solve every request of a block by itself."""
    requests, edges = len(block.supply), len(block.gain)
    widest = 0
    for i in range(requests):
        widest = max(widest, np.int64(block.edge_start[i + 1] - block.edge_start[i]))
    start, beta = np.empty(requests + 1, np.uint32), np.empty(requests)
    out = Shares(start, np.empty(edges + 1, np.uint32), np.empty(edges + 1), np.empty(0), beta)
    work = np.empty((4, widest + 1))
    _fill(block, prices, out, work[0], work[1], work[2], work[3], np.empty(widest + 1, np.uint32))
    return Shares(start, out.edge[: start[requests]], out.x[: start[requests]], out.mu, beta)
