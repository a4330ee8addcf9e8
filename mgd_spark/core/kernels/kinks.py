"""Say how far prices may move before a share that is next to nothing becomes a real one.

Under a barrier, such a share and its curvature grow like 1 / D and 1 / D^2, where D is what its net reward lacks. That
point is its kink, and 1 / D is the kink's nearness. The slack of a constraint is a share like any other.
"""

from typing import NamedTuple

import numpy as np

from mgd_spark.core.compiler.jit import allocator, inlined, kernel, leaf
from mgd_spark.core.kernels import laplacian
from mgd_spark.core.kernels.barrier_cells import Cells
from mgd_spark.core.kernels.curvature_pairs import WIDEST_EXACT
from mgd_spark.core.kernels.curvature_terms import Grid, cell_worth, whole_give
from mgd_spark.core.model import Floats, Ints

# A request's kink lies between two contracts. On a page, those that straddle two requests draw in others.
REQUEST_PARTIES, PAGE_PARTIES = 2, 4
# A share whose net reward follows no alpha by even this part is one that sets a price, and is far from its kink.
LEAST_LEVER = 0.05


class Kinks(NamedTuple):
    """A step d lowers a share's net reward by the sum of lever * d[contract]. Single precision will do to steer by."""

    contract: Ints  # by kink and party, as is the lever
    lever: Floats
    weight: Floats  # the impressions that flow for each unit of net reward
    nearness: Floats  # It is negative where the net reward must fall to reach the kink, as below a cap.
    stake: Floats  # the most that can flow
    softness: Floats  # one over the weight past the kink, which smoothness bounds


class PageScratch(NamedTuple):
    """A page's contracts are its parties. Each is known by its chief cell, which responds most to its alpha."""

    stiffness: Floats  # by cell, as is the next
    nearness: Floats
    chief: Ints  # by party, as are the rest
    row_rise: Floats  # by row too: how its price follows a fall in the party's alpha
    column_rise: Floats  # the same for one column
    lever: Floats


@allocator
def new_kinks(room: int, parties: int) -> Kinks:
    f = np.empty((4, room), np.float32)
    return Kinks(np.empty((room, parties), np.int32), np.empty((room, parties), np.float32), f[0], f[1], f[2], f[3])


def first_kinks(kinks: Kinks, count: int) -> Kinks:
    return Kinks._make(column[:count] for column in kinks)


@inlined
def cell_nearness(cells: Cells, k: int) -> float:
    return float(cells.drift[k] ** 3 / (cells.give[k] * cells.push[k] ** 2))


@inlined
def add_request_kinks(
    cells: Cells, contract: Ints, relative: Floats, s: float, beta: float, slack: float, out: Kinks, count: int
) -> int:
    """Append a kink between each share of a request and the one that gives most readily, which sets its price.

    Returns the new number of kinks.
    """
    top, slack_give = -1, slack / beta
    top_give = total = slack_give
    for k in range(len(contract)):
        total += cells.give[k]
        if cells.give[k] > top_give:
            top, top_give = k, cells.give[k]
    top_nearness, top_yield, top_stiffness = 1 / beta, 0.0, 0.0
    if top >= 0:
        top_nearness, top_yield, top_stiffness = cell_nearness(cells, top), relative[top], cells.stiffness[top]
    pull, rival, per_impression = s * top_give / total, contract[max(top, 0)], 1 / s
    for k in range(len(contract)):
        give, nearness, r, stiffness = cells.give[k], cell_nearness(cells, k), relative[k], cells.stiffness[k]
        if k == top:  # The slack takes the top share's place in the list.
            give, nearness, r, stiffness = slack_give, 1 / beta, 0.0, 0.0
        at = np.uint64(count + k)
        out.contract[at, 0], out.lever[at, 0] = contract[k], r
        out.contract[at, 1], out.lever[at, 1] = rival, -top_yield
        out.weight[at], out.stake[at] = pull * give, s
        out.nearness[at] = (nearness * top_give - top_nearness * give) / (give + top_give)
        out.softness[at] = (stiffness + top_stiffness) * per_impression
    return count + len(contract)


@inlined
def _own_worth(grid: Grid, k: int, chief: int) -> float:
    return cell_worth(grid, k) if grid.contract[k] == grid.contract[chief] else 0.0


@leaf
def seat_chief_cells(grid: Grid, cells: int) -> None:
    """Put each contract's chief cell in grid.seat."""
    for k in range(cells):
        chief = grid.seat[grid.contract[k]]
        if chief < 0 or grid.give[k] * cell_worth(grid, k) ** 2 > grid.give[chief] * cell_worth(grid, chief) ** 2:
            grid.seat[grid.contract[k]] = k


@leaf
def _find_row_rises(grid: Grid, column: int, chief: int, rows: int, rise: Floats) -> None:
    """Solve how each row's price follows a fall in the alpha of a contract, which is in this column."""
    lo, hi = grid.start[column], grid.start[column + 1]
    base = mean = 0.0
    if grid.column_give[column] < np.inf:  # Worths are measured from the chief's, so that equal ones cancel exactly.
        base = cell_worth(grid, chief)
        mean = -grid.column_give[column] * base
    for k in range(lo, hi):
        mean += grid.give[k] * (_own_worth(grid, k, chief) - base)
    mean /= whole_give(grid, column)
    for row in range(rows):
        rise[row] = 0.0
    for k in range(lo, hi):
        rise[grid.row[k]] += grid.give[k] * ((_own_worth(grid, k, chief) - base) - mean)
    laplacian.solve(grid.link, grid.pivot, rise, rows)


@leaf
def _find_column_rises(grid: Grid, column: int, parties: int, work: PageScratch) -> None:
    inverse = 1 / whole_give(grid, column)
    for party in range(parties):
        rise = 0.0
        for k in range(grid.start[column], grid.start[column + 1]):
            rise += grid.give[k] * (_own_worth(grid, k, work.chief[party]) - work.row_rise[party, grid.row[k]])
        work.column_rise[party] = rise * inverse


@leaf
def _add_page_kink(
    grid: Grid, parties: int, weight: float, nearness: float, work: PageScratch, out: Kinks, count: int
) -> int:
    """Append the kink of a share with the levers in work.lever, for the parties whose levers are longest.

    The other levers are added to the longest of their sign, so that the kink stays put when all prices move together.
    """
    softness = 0.0
    for place in range(PAGE_PARTIES):
        best = 0
        for party in range(parties):
            best = party if abs(work.lever[party]) > abs(work.lever[best]) else best
        chief, lever = work.chief[best], work.lever[best]
        part = lever / cell_worth(grid, chief)
        if abs(part) < LEAST_LEVER and place == 0:
            return count
        lever *= abs(part) >= LEAST_LEVER
        out.contract[count, place], out.lever[count, place] = grid.contract[chief], lever
        work.lever[best] -= lever
        softness += part * part * work.stiffness[chief]
    rest = 0.0
    for party in range(parties):
        rest += work.lever[party] / grid.relative[work.chief[party]]
    for place in range(PAGE_PARTIES):
        if out.lever[count, place] * rest > 0:
            out.lever[count, place] += rest * grid.relative[grid.seat[out.contract[count, place]]]
            break
    out.weight[count], out.nearness[count], out.stake[count], out.softness[count] = weight, nearness, 1.0, softness
    return count + 1


@leaf
def add_page_kinks(
    grid: Grid, columns: int, rows: int, p: Floats, mu: Floats, work: PageScratch, out: Kinks, count: int
) -> int:
    """Append the kinks of a page whose rows are factored, and whose chief cells are seated."""
    parties = 0
    for column in range(columns):
        for k in range(grid.start[column], grid.start[column + 1]):
            if grid.seat[grid.contract[k]] == k and grid.relative[k] > 0:
                work.chief[parties] = k
                _find_row_rises(grid, column, k, rows, work.row_rise[parties])
                parties += 1
    if parties == 0:
        return count
    for row in range(rows):
        if grid.row_give[row] < np.inf:
            for party in range(parties):
                work.lever[party] = -work.row_rise[party, row]
            count = _add_page_kink(grid, parties, grid.row_give[row], 1 / p[row], work, out, count)
    for column in range(0, columns, 1 + columns // WIDEST_EXACT):
        _find_column_rises(grid, column, parties, work)
        if grid.column_give[column] < np.inf:
            for party in range(parties):
                work.lever[party] = -work.column_rise[party]
            count = _add_page_kink(grid, parties, grid.column_give[column], 1 / mu[column], work, out, count)
        for k in range(grid.start[column], grid.start[column + 1]):
            for party in range(parties):
                prices_rise = work.row_rise[party, grid.row[k]] + work.column_rise[party]
                work.lever[party] = _own_worth(grid, k, work.chief[party]) - prices_rise
            count = _add_page_kink(grid, parties, grid.give[k], work.nearness[k], work, out, count)
    return count


@kernel
def importance(kinks: Kinks, contracts: int) -> Floats:
    """Return each kink's largest part in the curvature of one of its parties."""
    total, part = np.zeros(contracts), np.zeros(len(kinks.weight))
    for k in range(len(part)):
        for party in range(kinks.lever.shape[1]):
            total[kinks.contract[k, party]] += kinks.weight[k] * kinks.lever[k, party] ** 2
    for k in range(len(part)):
        for party in range(kinks.lever.shape[1]):
            own = kinks.weight[k] * kinks.lever[k, party] ** 2
            part[k] = max(part[k], own / total[kinks.contract[k, party]] if own > 0 else 0.0)
    return part
