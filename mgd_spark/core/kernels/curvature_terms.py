"""The negated Hessian of the dual, as diag(ground + row sums of W) - W.

W couples contracts that compete for a full request. It is a sum of rank-one terms, one per full
request. curvature_pairs.py adds them up.
Where a request's relative yields differ, it adds to ground too, with either sign.
"""

from typing import NamedTuple

import numpy as np

from mgd_spark.core.compiler.jit import allocator, inlined, kernel, leaf, signed
from mgd_spark.core.kernels import laplacian
from mgd_spark.core.kernels.goals import yield_of
from mgd_spark.core.kernels.page_exclusivity import group_of, largest_page
from mgd_spark.core.kernels.water_filling import ONE
from mgd_spark.core.model import Block, Flags, Floats, Ints, Prices, Shares


class Terms(NamedTuple):
    """Sparse vectors v whose products v v' add up to W, off the diagonal."""

    start: Ints
    contract: Ints
    v: Floats


@inlined
def _close_term(
    block: Block, slope: Floats, s: float, total: float, hi: np.uint64, ground: Floats, out: Terms, terms: int
) -> int:
    """Finish the term of shares whose sum is fixed. Each v is a slope times a yield, and the slopes sum to `total`."""
    lo = np.uint64(out.start[terms])
    if hi <= lo + ONE:
        return terms
    if len(block.yields):
        weighted = 0.0
        for k in range(lo, hi):
            weighted += out.v[k]
        for k in range(lo, hi):
            j = out.contract[k]
            ground[j] += s * out.v[k] * (out.v[k] / slope[j] - weighted / total)
    scale = np.sqrt(s / total)
    for k in range(lo, hi):
        out.v[k] *= scale
    out.start[terms + 1] = hi
    return terms + 1


@inlined
def _request_term(block: Block, slope: Floats, shares: Shares, i: int, ground: Floats, out: Terms, terms: int) -> int:
    s, u = block.supply[i], block.cap[i]
    first, last = np.uint64(shares.start[i]), np.uint64(shares.start[i + 1])
    if shares.beta[i] == 0:
        for k in range(first, last):
            j = block.contract[shares.edge[k]]
            ground[j] += s * slope[j] * (shares.x[k] < u) * yield_of(block, shares.edge[k]) ** 2
        return terms
    hi = np.uint64(out.start[terms])
    total = 0.0
    for k in range(first, last):
        if shares.x[k] < u:
            j = block.contract[shares.edge[k]]
            out.contract[hi], out.v[hi] = j, slope[j] * yield_of(block, shares.edge[k])
            total += slope[j]
            hi += ONE
    return _close_term(block, slope, s, total, hi, ground, out, terms)


@leaf
def _request_terms(block: Block, slope: Floats, shares: Shares, ground: Floats, out: Terms) -> int:
    terms = 0
    for i in range(len(block.supply)):
        terms = _request_term(block, slope, shares, i, ground, out, terms)
    return terms


class Grid(NamedTuple):
    """A page's moving cells, by column, and how readily each constraint gives. Symbols are as in page_exclusivity.py.

    A constraint that is slack gives without limit, and one that binds gives nothing, or a little under a barrier.
    """

    start: Ints  # by column: offsets into the next four
    row: Ints
    contract: Ints
    give: Floats  # dy / d(net reward)
    relative: Floats  # r
    column_give: Floats
    views: Floats  # by row, as are the rest but the last three
    row_give: Floats
    link: Floats
    pivot: Floats
    ground: Floats
    in_row: Floats
    pulled: Floats  # a column's give in the row, weighted by r
    binds: Flags
    seat: Ints  # by contract or group; it is -1 between uses
    members: Ints
    pull: Floats  # by member and row


@allocator
def new_grid(rows: int, cells: int, contracts: int) -> Grid:
    n, f, g = np.empty((4, cells + 2), np.int64), np.empty((3, cells)), np.empty((6, rows))
    link, binds, seat = np.empty((rows, rows)), np.empty(rows, np.bool_), np.full(contracts, -1, np.int64)
    return Grid(
        n[0],
        n[1],
        n[2],
        f[0],
        f[1],
        f[2],
        g[0],
        g[1],
        link,
        g[2],
        g[3],
        g[4],
        g[5],
        binds,
        seat,
        n[3],
        np.empty((cells, rows)),
    )


@inlined
def cell_worth(grid: Grid, k: int) -> float:
    """Return what a cell's whole share delivers, which is also how its reward follows its contract's alpha."""
    return float(grid.views[grid.row[k]] * grid.relative[k])


@inlined
def whole_give(grid: Grid, column: int) -> float:
    """Return the give of a column's cells, with the constraint's own."""
    total = float(grid.column_give[column])
    for k in range(grid.start[column], grid.start[column + 1]):
        total += grid.give[k]
    return total


@leaf
def _sum_by_row(grid: Grid, column: int, rows: int) -> float:
    """Put a column's give by row in grid.in_row, and return its whole give."""
    for row in range(rows):
        grid.in_row[row] = 0.0
    for k in range(grid.start[column], grid.start[column + 1]):
        grid.in_row[grid.row[k]] += grid.give[k]
    return whole_give(grid, column)


@leaf
def factor_rows(grid: Grid, columns: int, rows: int) -> None:
    """Eliminate mu, and factor what that leaves in p."""
    for row in range(rows):
        grid.binds[row] = grid.row_give[row] < np.inf
        grid.ground[row] = grid.row_give[row] if grid.binds[row] else 0.0
        for other in range(rows):
            grid.link[row, other] = 0.0
    for column in range(columns):
        total = _sum_by_row(grid, column, rows)
        for row in range(rows):
            own = grid.in_row[row]
            if own > 0:
                grid.ground[row] += own * (grid.column_give[column] / total if total < np.inf else 1.0)
                for other in range(row + 1, rows):
                    grid.link[row, other] += own * grid.in_row[other] / total
    laplacian.eliminate(grid.link, grid.ground, grid.binds, grid.pivot, rows)


@leaf
def _add_column(
    grid: Grid, column: int, rows: int, first: int, pull: Floats, ground: Floats, out: Terms, terms: int
) -> int:
    """Eliminate a column's mu. Its contracts are grid.members from `first` on; `pull` gets their coupling to each p."""
    lo, hi, total = grid.start[column], grid.start[column + 1], _sum_by_row(grid, column, rows)
    alone, mean = True, 0.0
    for row in range(rows):
        grid.pulled[row] = 0.0
    for k in range(lo, hi):
        alone &= grid.contract[k] == grid.contract[lo]
        mean += grid.give[k] * cell_worth(grid, k) / total
        grid.pulled[grid.row[k]] += grid.give[k] * grid.relative[k]
    for k in range(lo, hi):
        row, j, give = grid.row[k], grid.contract[k], grid.give[k]
        shift = views = cell_worth(grid, k)
        if total < np.inf:  # Take the mean off the views, as a sum in which nothing large cancels.
            shift *= grid.column_give[column] / total
            for other in range(rows):
                if grid.in_row[other] > 0:
                    theirs = grid.views[other] * (grid.pulled[other] / grid.in_row[other])
                    shift += grid.in_row[other] / total * (views - theirs)
        pull[grid.seat[j], row] += give * (shift if alone else views)
        ground[j] += give * shift * (shift if alone else views)
    if total == np.inf:
        return terms
    if alone:
        ground[grid.contract[lo]] += grid.column_give[column] * mean * mean
        return terms
    at = end = out.start[terms]
    for k in range(lo, hi):
        member, weight = grid.seat[grid.contract[k]], grid.give[k] * cell_worth(grid, k)
        if at + member - first == end:
            out.contract[end], out.v[end] = grid.contract[k], 0.0
            end += 1
        out.v[at + member - first] += weight / np.sqrt(total)
        for row in range(rows):
            pull[member, row] -= weight * grid.in_row[row] / total
    out.start[terms + 1] = end
    return terms + 1


@inlined
def _close_row_term(total: float, hi: np.uint64, ground: Floats, out: Terms, terms: int) -> int:
    """Finish the term of a page's row, whose entries end at `hi` and sum to `total`."""
    for k in range(np.uint64(out.start[terms]), hi):
        ground[out.contract[k]] -= out.v[k] * total
    out.start[terms + 1] = hi
    return terms + 1


@leaf
def add_page(grid: Grid, columns: int, rows: int, ground: Floats, out: Terms, terms: int) -> int:
    """Add to ground, and append the terms of a page whose rows are factored."""
    pull, members = grid.pull, 0
    for cell in range(grid.start[columns]):
        for row in range(rows):
            pull[cell, row] = 0.0
    for column in range(columns):
        first = members
        for k in range(grid.start[column], grid.start[column + 1]):
            if grid.seat[grid.contract[k]] < 0:
                grid.seat[grid.contract[k]], grid.members[members] = members, grid.contract[k]
                members += 1
        terms = _add_column(grid, column, rows, first, pull, ground, out, terms)
    for member in range(members):
        grid.seat[grid.members[member]] = -1
        laplacian.forward(grid.link, grid.pivot, pull[member], rows)
    for row in range(rows):
        if grid.pivot[row] > 0:
            hi = np.uint64(out.start[terms])
            total = 0.0
            for member in range(members):
                if pull[member, row] != 0:
                    out.contract[hi], out.v[hi] = grid.members[member], pull[member, row] / np.sqrt(grid.pivot[row])
                    total += out.v[hi]
                    hi += ONE
            terms = _close_row_term(total, hi, ground, out, terms)
    return terms


@inlined
def _eliminate_column(grid: Grid, column: int, rows: int, give: Floats, pull: Floats) -> float:
    """Eliminate the mu of one contract's column, and return its ground. `pull` comes in holding each cell's views."""
    total = weighted = own = 0.0
    if grid.column_give[column] > 0:
        for row in range(np.uint64(rows)):
            grid.ground[row] += give[row]
            own += give[row] * pull[row] ** 2
            pull[row] *= give[row]
        return own
    # Views are measured from those of one moving cell, so that equal ones cancel exactly.
    base = 0.0
    for row in range(np.uint64(rows)):
        base = pull[row] if give[row] > 0 else base
    for row in range(np.uint64(rows)):
        total += give[row]
        weighted += give[row] * (pull[row] - base)
    inverse = 1 / total if total > 0 else 0.0
    for row in range(np.uint64(rows)):
        shift = (pull[row] - base) - weighted * inverse
        pull[row] = give[row] * shift
        own += pull[row] * shift
        for other in range(signed(row) + 1, rows):
            grid.link[row, other] += give[row] * give[other] * inverse
    return own


@inlined
def _add_row_terms(grid: Grid, columns: int, rows: int, pull: Floats, ground: Floats, out: Terms, terms: int) -> int:
    """Factor an exact page's rows, and append a term for each that binds."""
    laplacian.eliminate(grid.link, grid.ground, grid.binds, grid.pivot, rows)
    step = np.uint64(rows)
    for row in range(step):
        if grid.pivot[row] > 0:
            hi = np.uint64(out.start[terms])
            scale = 1 / np.sqrt(grid.pivot[row])
            total = 0.0
            for column in range(np.uint64(columns)):
                own = pull[column * step + row]
                out.contract[hi], out.v[hi] = grid.members[column], own * scale
                total += own * scale
                hi += np.uint64(own != 0)
            for other in range(signed(row) + 1, rows):
                ratio = grid.link[row, other] * scale * scale
                for column in range(np.uint64(columns)):
                    pull[column * step + np.uint64(other)] += ratio * pull[column * step + row]
            terms = _close_row_term(total, hi, ground, out, terms)
    return terms


@inlined
def _moves(block: Block, shares: Shares, i: int, k: int) -> bool:
    """Whether a share is off its cap. A cap that only repeats its column's limit does not count."""
    return shares.x[k] != block.cap[i] or (shares.mu[k] > 0 and block.slots[i] * shares.x[k] >= 1)


@inlined
def _eliminate_group(
    grid: Grid, head: int, rows: int, give: Floats, pull: Floats, ground: Floats, out: Terms, terms: int
) -> int:
    """Eliminate the mu of a group at its limit, and append its term. grid.row links up its columns."""
    total = weighted = base = 0.0
    for row in range(rows):
        grid.in_row[row] = 0.0
    column = head
    while column >= 0:
        for row in range(rows):
            own = give[column * rows + row]
            base = pull[column * rows + row] if total == 0 else base  # Equal views then cancel exactly.
            total += own
            weighted += own * (pull[column * rows + row] - base)
            grid.in_row[row] += own
        column = grid.row[column]
    inverse = 1 / total if total > 0 else 0.0
    hi = np.uint64(out.start[terms])
    column = head
    while column >= 0:
        pulled = 0.0
        for cell in range(column * rows, column * rows + rows):
            ground[grid.members[column]] += give[cell] * pull[cell] * ((pull[cell] - base) - weighted * inverse)
            pull[cell] *= give[cell]
            pulled += pull[cell]
        for row in range(rows):
            pull[column * rows + row] -= pulled * grid.in_row[row] * inverse
        out.contract[hi], out.v[hi] = grid.members[column], pulled * np.sqrt(inverse)
        hi += ONE
        column = grid.row[column]
    for row in range(rows):
        for other in range(row + 1, rows):
            grid.link[row, other] += grid.in_row[row] * grid.in_row[other] * inverse
    out.start[terms + 1] = hi
    return terms + 1


@inlined
def _chain_groups(prices: Prices, grid: Grid, columns: int) -> None:
    """Link up, in grid.row, the columns of each group that is at its limit. grid.start marks all but the first."""
    for column in range(columns):
        grid.row[column], grid.start[column] = -1, 0
        if len(prices.group) and grid.column_give[column] == 0:
            group = prices.group[grid.members[column]]
            head = grid.seat[group]
            if head < 0:
                grid.seat[group] = column
            else:
                grid.row[column], grid.row[head], grid.start[column] = grid.row[head], column, 1
    for column in range(columns if len(prices.group) else 0):
        grid.seat[prices.group[grid.members[column]]] = -1


@inlined
def _add_exact_page(
    block: Block,
    prices: Prices,
    shares: Shares,
    page: int,
    grid: Grid,
    dense: Floats,
    ground: Floats,
    out: Terms,
    terms: int,
) -> int:
    """Do what factor_rows and add_page do, for a page's exact shares. Each contract is a column here.

    `dense` has the give and the pull by column and row.
    """
    first = signed(block.page_start[page])
    rows = signed(block.page_start[page + 1]) - first
    give, pull, seat, members = dense[0], dense[1], grid.seat, grid.members
    columns = 0
    for row in range(rows):
        i = first + row
        views = block.supply[i] / block.slots[i]
        weight = block.slots[i] / views
        for k in range(np.uint64(shares.start[i]), np.uint64(shares.start[i + 1])):
            j = block.contract[shares.edge[k]]
            is_new = seat[j] < 0
            column = seat[j] = columns if is_new else seat[j]
            members[columns] = j
            columns += is_new
            cell = np.uint64(column * rows + row)
            give[cell] = prices.slope[j] * weight * _moves(block, shares, i, k)
            pull[cell] = views * yield_of(block, shares.edge[k])
            grid.column_give[np.uint64(column)] = 0.0 if shares.mu[k] > 0 else np.inf
        grid.binds[row] = shares.beta[i] > 0
        grid.ground[row] = 0.0
        for other in range(rows):
            grid.link[row, other] = 0.0
    for column in range(columns):
        seat[np.uint64(members[column])] = -1
    _chain_groups(prices, grid, columns)
    for column in range(columns):
        own = np.uint64(column * rows)
        if grid.start[column]:
            continue
        if grid.row[column] < 0:
            ground[np.uint64(members[column])] += _eliminate_column(grid, column, rows, give[own:], pull[own:])
        else:
            terms = _eliminate_group(grid, column, rows, give, pull, ground, out, terms)
    for used in range(np.uint64(columns * rows)):
        give[used] = 0.0
    return _add_row_terms(grid, columns, rows, pull, ground, out, terms)


@inlined
def _add_one_row(
    block: Block, prices: Prices, shares: Shares, i: int, seat: Ints, ground: Floats, out: Terms, terms: int
) -> int:
    """Do the same for a page of one request.

    Each group at its limit is like a full request of its own, and the other shares are like one more.
    """
    s = block.supply[i]
    first, last = np.uint64(shares.start[i]), np.uint64(shares.start[i + 1])
    hi = np.uint64(out.start[terms])
    total = 0.0
    for k in range(first, last):
        j = block.contract[shares.edge[k]]
        r = yield_of(block, shares.edge[k])
        is_free = (shares.mu[k] == 0) & (shares.x[k] < block.cap[i])
        ground[j] += s * prices.slope[j] * r * r * (is_free & (shares.beta[i] == 0))
        out.contract[hi], out.v[hi] = j, prices.slope[j] * r
        total += prices.slope[j] * is_free
        hi += np.uint64(is_free & (shares.beta[i] > 0))
    terms = _close_term(block, prices.slope, s, total, hi, ground, out, terms)
    for head in range(first, last):
        group = group_of(prices, block.contract[shares.edge[head]])
        if (shares.mu[head] == 0) | (seat[group] == 0):
            continue
        seat[group] = 0
        hi = np.uint64(out.start[terms])
        total = 0.0
        for k in range(head, last):
            j = block.contract[shares.edge[k]]
            is_member = (group_of(prices, j) == group) & _moves(block, shares, i, k)
            out.contract[hi], out.v[hi] = j, prices.slope[j] * yield_of(block, shares.edge[k])
            total += prices.slope[j] * is_member
            hi += np.uint64(is_member)
        terms = _close_term(block, prices.slope, s, total, hi, ground, out, terms)
    for k in range(first, last):
        seat[group_of(prices, block.contract[shares.edge[k]])] = -1
    return terms


@allocator
def new_terms(terms: int, room: int) -> Terms:
    start = np.empty(terms + 1, np.int64)
    start[0] = 0
    return Terms(start, np.empty(room, np.uint32), np.empty(room))


@kernel
def request_terms(block: Block, prices: Prices, shares: Shares, ground: Floats) -> Terms:
    """Add to ground, and return the terms of a block whose requests are independent."""
    out = new_terms(len(block.supply), len(shares.x))
    terms = _request_terms(block, prices.slope, shares, ground, out)
    return Terms(out.start[: terms + 1], out.contract, out.v)


@leaf
def _page_terms(
    block: Block, prices: Prices, shares: Shares, grid: Grid, dense: Floats, ground: Floats, out: Terms
) -> int:
    terms = 0
    for page in range(len(block.page_start) - 1):
        first, last = signed(block.page_start[page]), signed(block.page_start[page + 1])
        binds = False
        for k in range(np.uint64(shares.start[first]), np.uint64(shares.start[last])):
            binds |= shares.mu[k] > 0
        if not binds:
            for i in range(first, last):
                terms = _request_term(block, prices.slope, shares, i, ground, out, terms)
        elif last - first == 1:
            terms = _add_one_row(block, prices, shares, first, grid.seat, ground, out, terms)
        else:
            terms = _add_exact_page(block, prices, shares, page, grid, dense, ground, out, terms)
    return terms


@kernel
def page_terms(block: Block, prices: Prices, shares: Shares, ground: Floats) -> Terms:
    """Add to ground, and return the terms of a block with exclusivity."""
    rows, cells = largest_page(block)
    grid = new_grid(rows, cells, len(ground))
    out = new_terms(len(block.supply) + len(shares.x), len(shares.x) * (rows + 1) + 1)
    terms = _page_terms(block, prices, shares, grid, np.zeros((2, rows * cells)), ground, out)
    return Terms(out.start[: terms + 1], out.contract, out.v)
