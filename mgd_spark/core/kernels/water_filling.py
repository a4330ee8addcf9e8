"""The exact solve of beta and delta for each request, given alpha."""

import numpy as np

from mgd_spark.core.compiler.jit import kernel, leaf, signed
from mgd_spark.core.model import Block, Floats, Ints, Prices, Shares

LANES = 64  # This many requests are solved side by side, in vector lanes.
DEEPEST = 256  # A request with more edges than this is solved by itself.
CLIMBS = 12  # Nearly all lanes settle within this many Newton steps. The rest are solved one by one.
CLOSE = 1e-13  # A sum of shares that is this near its budget has met it, but for rounding.
# These are unsigned, so that compiled indexing skips the test for negative numbers.
ONE, WIDTH = np.uint64(1), np.uint64(LANES)


@leaf
def water_level(z: Floats, a: Floats, cap: Floats, x: Floats, lo: int, hi: int, budget: float) -> float:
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
                if z[k] > t and x[k] >= 0:  # A negative x marks an entry that is held at its cap.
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
def append_request(block: Block, prices: Prices, i: int, out: Shares, work: Floats, ids: Ints) -> None:
    """Solve any request, and append it to the shares."""
    z, a, cap, y = work[0], work[1], work[2], work[3]
    used, n, u = np.uint64(out.start[i]), np.uint64(0), block.cap[i]
    if block.supply[i] > 0:
        # Lists are compacted without branches: which edges are priced out is unpredictable.
        for e in range(np.uint64(block.edge_start[i]), np.uint64(block.edge_start[i + 1])):
            j = block.contract[e]
            margin = block.gain[e] + prices.offset[j]
            z[n], a[n], cap[n], ids[n] = margin, prices.slope[j], u, e
            n += np.uint64(margin > 0)
    out.beta[i] = water_level(z, a, cap, y, 0, signed(n), block.max_fill[i])
    for k in range(n):
        out.edge[used], out.x[used] = ids[k], y[k]
        used += np.uint64((y[k] > 0) | (u == 0))
    out.start[i + 1] = used


@leaf
def _load(block: Block, prices: Prices, first: int, depth: int, z: Floats, a: Floats) -> None:
    """Put the k-th edges of LANES requests side by side, padded with zeros."""
    for lane in range(WIDTH):
        i = np.uint64(first) + lane
        lo, at = np.uint64(block.edge_start[i]), np.uint64(lane)
        for e in range(lo, np.uint64(block.edge_start[i + ONE])):
            j = block.contract[e]
            z[at], a[at] = block.gain[e] + prices.offset[j], prices.slope[j]
            at += WIDTH
        while at < np.uint64(depth) * WIDTH:
            z[at], a[at] = 0.0, 0.0
            at += WIDTH


@leaf
def _lower(z: Floats, a: Floats, depth: int, budget: Floats, floor: Floats) -> None:
    """Measure z from a floor under each lane's level: the highest level at which one edge takes twice the budget.

    Near a linear programme the climb from there is short, and keeps the digits that a large level would lose.
    """
    for lane in range(WIDTH):
        floor[lane] = 0.0
    for k in range(np.uint64(depth)):
        for lane in range(WIDTH):
            level, highest = z[k * WIDTH + lane] - 2 * budget[lane] / a[k * WIDTH + lane], floor[lane]
            floor[lane] = level if level > highest else highest
    for k in range(np.uint64(depth)):
        for lane in range(WIDTH):
            z[k * WIDTH + lane] -= floor[lane]


@leaf
def _levels(z: Floats, a: Floats, depth: int, budget: Floats, lanes: Floats) -> None:
    """Run water_level's climb, without caps, in all lanes at once. This leaves x in z.

    The loops over lanes have no branches, and compile to vector instructions. `lanes` ends up
    holding t, the sum of x and the largest x, each LANES long.
    """
    for lane in range(WIDTH):
        lanes[lane] = 0.0
    for _ in range(CLIMBS):
        for lane in range(WIDTH, WIDTH + WIDTH + WIDTH):
            lanes[lane] = 0.0
        for k in range(np.uint64(depth)):
            for lane in range(WIDTH):
                net, slope = z[k * WIDTH + lane] - lanes[lane], a[k * WIDTH + lane]
                lanes[WIDTH + lane] += slope * (net if net > 0 else 0.0)
                lanes[WIDTH + WIDTH + lane] += slope if net > 0 else 0.0
        climbing = 0
        for lane in range(WIDTH):
            excess = lanes[WIDTH + lane] - budget[lane]
            step = excess / lanes[WIDTH + WIDTH + lane]
            lanes[lane] += step if excess > CLOSE else 0.0
            climbing += excess > CLOSE
        if climbing == 0:
            break
    for lane in range(WIDTH, WIDTH + WIDTH + WIDTH):
        lanes[lane] = 0.0
    for k in range(np.uint64(depth)):
        for lane in range(WIDTH):
            net, largest = z[k * WIDTH + lane] - lanes[lane], lanes[WIDTH + WIDTH + lane]
            x = a[k * WIDTH + lane] * (net if net > 0 else 0.0)
            z[k * WIDTH + lane] = x
            lanes[WIDTH + lane] += x
            lanes[WIDTH + WIDTH + lane] = x if x > largest else largest


@leaf
def _fill(block: Block, prices: Prices, out: Shares, work: Floats, ids: Ints, tile: Floats, lanes: Floats) -> None:
    requests, x, floor = len(block.supply), tile[0], lanes[3 * LANES :]
    out.start[0] = 0
    for first in range(0, requests, LANES):
        last = min(first + LANES, requests)
        depth = _widest(block.edge_start, first, last)
        together = last - first == LANES and depth <= DEEPEST
        if together:
            _load(block, prices, first, depth, x, tile[1])
            _lower(x, tile[1], depth, block.max_fill[first:last], floor)
            _levels(x, tile[1], depth, block.max_fill[first:last], lanes)
        for lane in range(np.uint64(last - first)):
            i = np.uint64(first) + lane
            t, largest = floor[lane] + lanes[lane], lanes[WIDTH + WIDTH + lane]
            excess = lanes[WIDTH + lane] - block.max_fill[i]
            exact = (excess <= CLOSE) & ((t == 0) | (excess >= -CLOSE)) & (largest < block.cap[i])
            if not (together & exact & (block.supply[i] > 0)):
                append_request(block, prices, signed(i), out, work, ids)
                continue
            used, at = np.uint64(out.start[i]), np.uint64(lane)
            for e in range(np.uint64(block.edge_start[i]), np.uint64(block.edge_start[i + ONE])):
                share = x[at]
                out.edge[used], out.x[used] = e, share
                used += np.uint64(share > 0)
                at += WIDTH
            out.beta[i], out.start[i + ONE] = t, used


@leaf
def _widest(start: Ints, first: int, last: int) -> int:
    widest = 0
    for i in range(np.uint64(first), np.uint64(last)):
        widest = max(widest, signed(start[i + ONE] - start[i]))
    return widest


@kernel
def fill_requests(block: Block, prices: Prices) -> Shares:
    """Solve every request of a block by itself."""
    requests, edges = len(block.supply), len(block.gain)
    widest = _widest(block.edge_start, 0, requests)
    start, beta = np.empty(requests + 1, np.uint32), np.empty(requests)
    out = Shares(start, np.empty(edges + 1, np.uint32), np.empty(edges + 1), np.empty(0), beta)
    tile = np.empty((2, LANES * min(widest, DEEPEST) * (requests >= LANES)))
    _fill(block, prices, out, np.empty((4, widest + 1)), np.empty(widest + 1, np.uint32), tile, np.zeros(4 * LANES))
    return Shares(start, out.edge[: start[requests]], out.x[: start[requests]], out.mu, beta)
