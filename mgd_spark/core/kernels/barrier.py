"""A block's shares and curvature under the barrier of barrier_cells.py, which also keeps every constraint slack.

It is stateless: each page is solved afresh, starting from its exact duals. Symbols are as in page_exclusivity.py.
"""

from typing import NamedTuple

import numpy as np

from mgd_spark.core.compiler.jit import allocator, kernel, leaf, signed
from mgd_spark.core.compiler.lanes import WIDTH
from mgd_spark.core.kernels import laplacian
from mgd_spark.core.kernels.barrier_cells import ROUNDING, Cells, barrier_shares, clearing_price, set_cell
from mgd_spark.core.kernels.curvature_terms import (
    Grid,
    Terms,
    add_page,
    cell_worth,
    factor_rows,
    new_grid,
    new_terms,
    whole_give,
)
from mgd_spark.core.kernels.goals import yield_of
from mgd_spark.core.kernels.kinks import (
    PAGE_PARTIES,
    REQUEST_PARTIES,
    Kinks,
    PageScratch,
    add_page_kinks,
    add_request_kinks,
    cell_nearness,
    new_kinks,
    seat_chief_cells,
)
from mgd_spark.core.kernels.page_exclusivity import column_limit, group_of, largest_page
from mgd_spark.core.model import Block, Flags, Floats, Ints, Prices, Shares

# Balancing a page stops after this many rounds. Any error left only costs the central path some accuracy.
MAX_ROUNDS = 100
PAGE_CLOSE = 1e-6  # A row may miss this part of its budget before the last, linear correction.
MAX_TRIALS = 30  # A line search tries at most this many lengths.
SLOPE_LEFT = 0.3  # A line search ends once the slope is within this part of the first slope, in either direction.
TO_BOUNDARY = 0.99  # One step goes at most this part of the way to p = 0.


class Barrier(NamedTuple):
    tau: float  # in units of reward
    theta: Floats  # by contract; it weights the barrier of the contract's edges


class BarrierTotals(NamedTuple):
    """By contract."""

    delivered: Floats
    drift: Floats  # the derivative of delivered in log(tau)
    ground: Floats


class BarrierTerms(NamedTuple):
    terms: Terms
    relative: Floats  # r, for each member of the terms
    kinks: Kinks


class _Page(NamedTuple):
    """What balancing needs beside a Grid. Its cells are in the Grid's order, by column."""

    cells: Cells
    spare: Cells
    reward: Floats  # by cell, as is by_row
    by_row: Ints
    mu: Floats  # by column, as are the next two
    column_push: Floats  # 0 for a column that cannot bind
    limit: Floats
    column: Ints  # by cell
    row_start: Ints  # offsets into by_row; this and the rest are by row
    p: Floats
    push: Floats
    budget: Floats
    excess: Floats
    step: Floats
    origin: Floats
    open: Flags


@leaf
def _is_open(block: Block, i: int) -> bool:
    return block.supply[i] > 0 and block.max_fill[i] > 0 and block.cap[i] > 0


@leaf
def _request(
    block: Block,
    prices: Prices,
    barrier: Barrier,
    i: int,
    beta: float,
    cells: Cells,
    sums: BarrierTotals,
    found: BarrierTerms,
    terms: int,
    kinks: int,
) -> tuple[int, int]:
    """Solve a request that shares no constraint with another. Append its term and its kinks, and count them on."""
    out = found.terms
    s, b, u = block.supply[i], block.max_fill[i], block.cap[i]
    first, n = out.start[terms], 0
    for e in range(block.edge_start[i], block.edge_start[i + 1]):
        j = block.contract[e]
        cells.net[n] = block.gain[e] + prices.offset[j]
        set_cell(cells, n, prices.slope[j], barrier.tau * min(barrier.theta[j], u, b), u if u < b else np.inf)
        out.contract[first + n], found.relative[first + n] = j, yield_of(block, e)
        n += prices.offset[j] > -np.inf
    if n == 0:
        return terms, kinks
    contract, relative = out.contract[first : first + n], found.relative[first : first + n]
    beta = clearing_price(cells, 0, n, b, barrier.tau * b, beta)
    slack = barrier.tau * b / beta
    give, drift = slack / beta, slack
    of_edges, weighted = 0.0, 0.0
    for k in range(n):
        give += cells.give[k]
        of_edges += cells.give[k]
        weighted += cells.give[k] * relative[k]
        drift += cells.drift[k]
    scale = np.sqrt(s / give)
    for k in range(n):
        j, r, share = contract[k], relative[k], cells.give[k] / give
        sums.delivered[j] += s * r * cells.x[k]
        sums.drift[j] += s * r * (cells.drift[k] - share * drift)
        sums.ground[j] += s * r * share * (r * slack / beta + (r * of_edges - weighted))
        out.v[first + k] = scale * r * cells.give[k]
    out.start[terms + 1] = first + n
    return terms + 1, add_request_kinks(cells, contract, relative, s, beta, slack, found.kinks, kinks)


@leaf
def _gather(
    block: Block, prices: Prices, barrier: Barrier, exact: Shares, first: int, rows: int, grid: Grid, page: _Page
) -> int:
    """Lay a page out by column, and return the number of columns."""
    columns, cells, seat = 0, page.cells, grid.seat
    grid.start[0] = grid.start[1] = 0
    for i in range(first, first + rows):
        for e in range(block.edge_start[i], block.edge_start[i + 1]):
            if _is_open(block, i) and prices.offset[block.contract[e]] > -np.inf:
                g = group_of(prices, block.contract[e])
                if seat[g] < 0:
                    seat[g], grid.start[columns + 2] = columns, 0
                    page.mu[columns], page.column_push[columns] = 0.0, np.inf
                    page.limit[columns] = column_limit(block, e)
                    columns += 1
                grid.start[seat[g] + 2] += 1
    for column in range(columns):
        grid.start[column + 2] += grid.start[column + 1]
    n = page.row_start[0] = 0
    for row in range(rows):
        i = first + row
        s, slots, b, u = block.supply[i], block.slots[i], block.max_fill[i], block.cap[i]
        views = grid.views[row] = s / slots
        for e in range(block.edge_start[i], block.edge_start[i + 1]):
            j = block.contract[e]
            if _is_open(block, i) and prices.offset[j] > -np.inf:
                column = seat[group_of(prices, j)]
                k = page.by_row[n] = grid.start[column + 1]
                grid.start[column + 1] += 1
                n += 1
                grid.row[k], grid.contract[k], page.column[k] = row, j, column
                grid.relative[k] = yield_of(block, e)
                page.reward[k] = (block.gain[e] + prices.offset[j]) * views
                push = barrier.tau * s * min(barrier.theta[j], u, b)
                set_cell(cells, k, prices.slope[j] * slots / views, push, slots * u if u < b else np.inf)
                page.column_push[column] = min(page.column_push[column], barrier.tau * views * page.limit[column])
        page.row_start[row + 1], page.open[row] = n, n > page.row_start[row]
        page.p[row], page.budget[row], page.push[row] = exact.beta[i] * views, slots * b, barrier.tau * s * b
        for k in range(exact.start[i], exact.start[i + 1]):
            if exact.mu[k] > 0 and page.open[row]:
                page.mu[seat[group_of(prices, block.contract[exact.edge[k]])]] = exact.mu[k]
    for column in range(columns):
        seat[group_of(prices, grid.contract[grid.start[column]])] = -1
        if grid.start[column + 1] - grid.start[column] == 1 and page.limit[column] == 1:
            page.mu[column] = page.column_push[column] = 0.0
    return columns


@leaf
def _clear_rows(page: _Page, rows: int) -> None:
    """Solve each p by itself, at the present mu. This alone sees a row with far less supply than the rest."""
    cells, spare = page.cells, page.spare
    for row in range(rows):
        lo, hi = page.row_start[row], page.row_start[row + 1]
        for n in range(lo, hi):
            k = page.by_row[n]
            spare.net[n], spare.stiffness[n] = page.reward[k] - page.mu[page.column[k]], cells.stiffness[k]
            spare.push[n], spare.cap[n], spare.flatten[n] = cells.push[k], cells.cap[k], cells.flatten[k]
        if page.open[row]:
            page.p[row] = clearing_price(spare, lo, hi, page.budget[row], page.push[row], page.p[row])


@leaf
def _clear_columns(grid: Grid, page: _Page, columns: int, rows: int) -> None:
    """Solve every mu at the present p, and gather the gradient in p."""
    cells = page.cells
    for row in range(rows):
        page.excess[row] = page.push[row] / page.p[row] - page.budget[row] if page.open[row] else 0.0
    for column in range(columns):
        lo, hi = grid.start[column], grid.start[column + 1]
        for k in range(lo, hi):
            cells.net[k] = page.reward[k] - page.p[grid.row[k]]
        if page.column_push[column] > 0:
            page.mu[column] = clearing_price(
                cells, lo, hi, page.limit[column], page.column_push[column], page.mu[column]
            )
        else:
            barrier_shares(cells, lo, hi, 0.0)
        for k in range(lo, hi):
            page.excess[grid.row[k]] += cells.x[k]


@leaf
def _weigh(grid: Grid, page: _Page, columns: int, rows: int) -> None:
    """Put the present curvature in the grid."""
    for row in range(rows):
        grid.row_give[row] = page.push[row] / page.p[row] ** 2 if page.open[row] else np.inf
    for column in range(columns):
        push = page.column_push[column]
        grid.column_give[column] = push / page.mu[column] ** 2 if push > 0 else np.inf
    for k in range(grid.start[columns]):
        grid.give[k] = page.cells.give[k]


@leaf
def _search(grid: Grid, page: _Page, columns: int, rows: int) -> None:
    """Move p along page.step until the slope has about vanished."""
    first, limit = 0.0, np.inf
    for row in range(rows):
        page.origin[row] = page.p[row]
        first += page.excess[row] * page.step[row]
        if page.step[row] < 0:
            limit = min(limit, -TO_BOUNDARY * page.p[row] / page.step[row])
    lo, hi, t = 0.0, np.inf, min(1.0, limit)
    for _ in range(MAX_TRIALS):
        slope = 0.0
        for row in range(rows):
            page.p[row] = page.origin[row] + t * page.step[row]
        _clear_columns(grid, page, columns, rows)
        for row in range(rows):
            slope += page.excess[row] * page.step[row]
        if abs(slope) <= SLOPE_LEFT * first or (slope > 0 and t == limit) or not first > 0:
            return
        lo, hi = (t, hi) if slope > 0 else (lo, t)
        t = min(4 * t, limit) if hi == np.inf else (lo + hi) / 2


@leaf
def _balance(grid: Grid, page: _Page, columns: int, rows: int) -> None:
    """Solve the page, and leave the last Newton step in page.step and its factors in the grid."""
    for turn in range(MAX_ROUNDS):
        if turn == 0 or rows > 1:  # With one row, the search has already done as much.
            _clear_rows(page, rows)
            _clear_columns(grid, page, columns, rows)
        _weigh(grid, page, columns, rows)
        factor_rows(grid, columns, rows)
        for row in range(rows):
            page.step[row] = page.excess[row]
        laplacian.solve(grid.link, grid.pivot, page.step, rows)
        solved = True
        for row in range(rows):
            close = abs(page.excess[row]) <= PAGE_CLOSE * page.budget[row]
            solved &= close or abs(page.step[row]) <= 4 * ROUNDING * page.p[row]
        if solved or turn == MAX_ROUNDS - 1:
            return
        _search(grid, page, columns, rows)


@leaf
def _react(grid: Grid, page: _Page, column: int, source: float, change: Floats) -> None:
    """Add to `change` how a column's shares follow a step of p, when `source` more is asked of its budget."""
    lo, hi = grid.start[column], grid.start[column + 1]
    give = whole_give(grid, column)
    for k in range(lo, hi):
        source -= grid.give[k] * page.step[grid.row[k]]
    for k in range(lo, hi):
        change[k] -= grid.give[k] * (page.step[grid.row[k]] + source / give)


@leaf
def _add_totals(grid: Grid, page: _Page, columns: int, rows: int, sums: BarrierTotals) -> None:
    cells, count = page.cells, grid.start[columns]
    for column in range(columns):
        _react(grid, page, column, 0.0, cells.x)
    for row in range(rows):
        page.step[row] = 0.0
    for column in range(columns):
        source = page.column_push[column] / page.mu[column] if page.column_push[column] > 0 else 0.0
        for k in range(grid.start[column], grid.start[column + 1]):
            source += cells.drift[k]
        _react(grid, page, column, source, cells.drift)
    for row in range(rows):
        page.step[row] = page.push[row] / page.p[row] if page.open[row] else 0.0
    for k in range(count):
        page.step[grid.row[k]] += cells.drift[k]
    laplacian.solve(grid.link, grid.pivot, page.step, rows)
    for column in range(columns):
        _react(grid, page, column, 0.0, cells.drift)
    for k in range(count):
        views = cell_worth(grid, k)
        sums.delivered[grid.contract[k]] += views * cells.x[k]
        sums.drift[grid.contract[k]] += views * cells.drift[k]


@allocator
def _new_cells(size: int) -> Cells:
    f = np.ones((8, size + WIDTH))
    return Cells(f[0], f[1], f[2], f[3], f[4], f[5], f[6], f[7])


@leaf
def _add_page(
    grid: Grid,
    page: _Page,
    work: PageScratch,
    columns: int,
    rows: int,
    sums: BarrierTotals,
    found: BarrierTerms,
    terms: int,
    kinks: int,
) -> tuple[int, int]:
    """Add a balanced page to the totals. Append its terms and its kinks, and count them on."""
    out, cells = found.terms, grid.start[columns]
    for k in range(cells):
        work.nearness[k] = cell_nearness(page.cells, k)
    _add_totals(grid, page, columns, rows, sums)
    first_member = out.start[terms]
    terms = add_page(grid, columns, rows, sums.ground, out, terms)
    seat_chief_cells(grid, cells)
    for member in range(first_member, out.start[terms]):
        found.relative[member] = grid.relative[grid.seat[out.contract[member]]]
    kinks = add_page_kinks(grid, columns, rows, page.p, page.mu, work, found.kinks, kinks)
    for k in range(cells):
        grid.seat[grid.contract[k]] = -1
    return terms, kinks


@allocator
def _new_found(terms: int, members: int, kinks: int, parties: int) -> BarrierTerms:
    return BarrierTerms(new_terms(terms, members + 1), np.empty(members + 1), new_kinks(kinks + 1, parties))


@allocator
def _first_terms(found: BarrierTerms, terms: int) -> BarrierTerms:
    out = found.terms
    return BarrierTerms(Terms(out.start[: terms + 1], out.contract, out.v), found.relative, found.kinks)


@kernel
def barrier_request_terms(
    block: Block, prices: Prices, barrier: Barrier, exact: Shares, sums: BarrierTotals
) -> tuple[BarrierTerms, int]:
    """Add to the totals, and return the terms of a block whose requests are independent, and its number of kinks."""
    cells = _new_cells(largest_page(block)[1])
    found = _new_found(len(block.supply), len(block.gain), len(block.gain), REQUEST_PARTIES)
    terms = kinks = 0
    for i in range(len(block.supply)):
        if _is_open(block, i):
            terms, kinks = _request(block, prices, barrier, i, exact.beta[i], cells, sums, found, terms, kinks)
    return _first_terms(found, terms), kinks


@kernel
def barrier_page_terms(
    block: Block, prices: Prices, barrier: Barrier, exact: Shares, sums: BarrierTotals
) -> tuple[BarrierTerms, int]:
    """Add to the totals, and return the terms of a block with exclusivity, and its number of kinks."""
    most, widest = largest_page(block)
    grid, f, n, g = (
        new_grid(most, widest, len(prices.slope)),
        np.empty((7, widest)),
        np.empty((4, widest + most + 1), np.int64),
        np.empty((6, most)),
    )
    cells, spare, flags = _new_cells(widest), _new_cells(widest), np.empty(most, np.bool_)
    page = _Page(cells, spare, f[0], n[0], f[1], f[2], f[3], n[1], n[2], g[0], g[1], g[2], g[3], g[4], g[5], flags)
    work = PageScratch(cells.stiffness, f[4], n[3], np.empty((widest, most)), f[5], f[6])
    requests, edges = len(block.supply), len(block.gain)
    found = _new_found(requests + edges, edges * (most + 1), requests + 2 * edges, PAGE_PARTIES)
    terms = kinks = 0
    for number in range(len(block.page_start) - 1):
        first = signed(block.page_start[number])
        rows = signed(block.page_start[number + 1]) - first
        columns = _gather(block, prices, barrier, exact, first, rows, grid, page)
        if columns > 0:
            _balance(grid, page, columns, rows)
            terms, kinks = _add_page(grid, page, work, columns, rows, sums, found, terms, kinks)
    return _first_terms(found, terms), kinks
