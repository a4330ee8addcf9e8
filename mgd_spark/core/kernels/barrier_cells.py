"""One request, or one column of a page, under a logarithmic barrier.

The barrier rounds every corner of x = clip(a n, 0, cap), where n is the edge's net reward. It leaves each edge a small
share that grows as n nears 0, so the dual's curvature shows a kink from afar.
"""

from typing import NamedTuple

import numpy as np

from mgd_spark.core.compiler.jit import inlined, leaf
from mgd_spark.core.compiler.lanes import WIDTH, Lanes, every, lane_sum, load, load_from, square_root, store_from, where
from mgd_spark.core.model import Floats

CLOSE = 1e-5  # A root may miss this part of its budget. A last, linear correction squares that error.
MAX_STEPS = 200  # This many steps halve any bracket down to one double.
ROUNDING = 4e-16
LANE = np.arange(float(WIDTH))


class Cells(NamedTuple):
    """Edges that share a budget. The first five are given, and the others are the answer.

    They are worked on eight at a time, so each array has WIDTH spare entries at its end.
    """

    net: Floats  # before the budget's price
    stiffness: Floats  # 1 / a
    push: Floats  # the barrier's weight
    cap: Floats
    flatten: Floats  # what a cap adds to the stiffness
    x: Floats
    give: Floats  # dx / dn
    drift: Floats  # dx / dlog(push)


@inlined
def set_cell(cells: Cells, k: int, slope: float, push: float, cap: float) -> None:
    cells.stiffness[k], cells.push[k], cells.cap[k] = 1 / slope, push, cap
    cells.flatten[k] = 4 * push / (cap * cap) if cap < np.inf else 0.0


@inlined
def _shares(cells: Cells, k: int, price: float) -> tuple[Lanes, Lanes, Lanes]:
    """Solve x / a - push / x = n for the eight cells from k on. Return x, the give and the drift.

    Under a cap, the barrier is flattened at the middle, and mirrored there.
    """
    n, push, cap = load_from(cells.net, k) - price, load_from(cells.push, k), load_from(cells.cap, k)
    stiffness, flatten = load_from(cells.stiffness, k), load_from(cells.flatten, k)
    upper = 2.0 * n > cap * stiffness
    n = where(upper, cap * stiffness - n, n)
    root = square_root(n * n + 4.0 * push * (stiffness + flatten))
    # Each of the two forms of x is free of cancellation on its own side, and one division serves all three results.
    above = where(n < 0.0, 2.0 * push, root + n)
    below = where(n < 0.0, root - n, 2.0 * (stiffness + flatten))
    inverse = 1.0 / (below * root)
    give = above * inverse
    x = give * root
    drift = (push - flatten * x * x) * below * inverse
    return where(upper, cap - x, x), give, where(upper, 0.0 - drift, drift)


@inlined
def barrier_shares(cells: Cells, lo: int, hi: int, price: float) -> tuple[float, float]:
    """Solve the cells from lo to hi at a price, and return the sums of their shares and of their gives."""
    taken = given = every(0.0)
    for k in range(lo, hi, WIDTH):
        x, give, drift = _shares(cells, k, price)
        is_own = load(LANE, 0) < hi - k
        store_from(cells.x, k, where(is_own, x, load_from(cells.x, k)))
        store_from(cells.give, k, where(is_own, give, load_from(cells.give, k)))
        store_from(cells.drift, k, where(is_own, drift, load_from(cells.drift, k)))
        taken += where(is_own, x, 0.0)
        given += where(is_own, give, 0.0)
    return lane_sum(taken), lane_sum(given)


@leaf
def clearing_price(cells: Cells, lo: int, hi: int, budget: float, push: float, guess: float) -> float:
    """Find the price at which the cells from lo to hi, with a slack of push / price, add up to the budget.

    Shares fall like 1 / price, so Newton's method is applied to the reciprocal of their sum, within a bracket.
    """
    low, high = push / budget, np.inf
    price, step = max(guess, low), 0.0
    for _ in range(MAX_STEPS):
        taken, give = barrier_shares(cells, lo, hi, price)
        give += push / (price * price)
        excess = taken + push / price - budget
        step = excess / give
        if abs(excess) <= CLOSE * budget or min(abs(step), high - low) <= ROUNDING * price:
            break
        other = push / (budget - taken) if taken < budget else np.inf  # The root lies between this value and the price.
        low, high = (price, min(high, other)) if excess > 0 else (max(low, other), price)
        # Where shares are linear, a step up leaps much too far. So it goes past the middle only if Newton's own does.
        ceiling = max(price + step, (low + high) / 2) if excess > 0 else np.inf
        price = min(price + step * (1 + excess / budget), ceiling)
        if not low <= price <= high:
            price = np.sqrt(low * high) if high > 4 * low else (low + high) / 2
    for k in range(np.uint64(lo), np.uint64(hi)):
        cells.x[k] -= cells.give[k] * step
    return min(max(price + step, low), high)
