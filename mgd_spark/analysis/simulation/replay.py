"""The one replay: serve a run of page views with the serving library's kernels, and count what was shown."""

from typing import NamedTuple

import numpy as np

from mgd_spark.analysis.simulation.simulated_users import SeenAds, count_impression, is_at_cap
from mgd_spark.analysis.simulation.sites import Site, Views
from mgd_spark.core.compiler.jit import kernel
from mgd_spark.core.model import Flags, Floats, Ints
from mgd_spark.serving.house_ads import house_cells, with_house_ads
from mgd_spark.serving.page import MAX_FILL, PRICE, SHARE_CAP, SLOTS
from mgd_spark.serving.page_sampler import round_page, stream, uniform
from mgd_spark.serving.page_solver import FIRST, GOAL, KIND, is_running, keep_accounts, page_groups, solve_page
from mgd_spark.serving.roulette import spin_page
from mgd_spark.tables.book import HOUSE, SPONSORSHIP, STANDARD

# A policy draws from the plan's shares in one of the first three ways, or has shares or bids of its own.
EXACT, ROULETTE, SLOT_BY_SLOT, HIGH_WATER_MARK, BIDDING = range(5)


class Bids(NamedTuple):
    """An online rule. A contract bids score_weight * score + base + step * (what is due by now, less what it has)."""

    score_weight: float
    base: float
    step: Floats  # By contract, as are the next two.
    due: Floats  # At the instant `since`.
    due_rate: Floats
    since: float
    reserve: float = 0.0  # A bid must be above this.


class Policy(NamedTuple):
    kind: int
    listed: Floats  # A price_list. That of a rule with no prices still has flights, groups and sponsorships.
    bids: Bids
    auction_weight: float = 0.0
    recall: int = 0  # The roulette's.
    turns: Ints = np.empty(0, np.int64)  # By contract, for high-water marks, as is the next.
    rates: Floats = np.empty(0)


class Tally(NamedTuple):
    """All but the last are by contract."""

    delivered: Floats  # In the units of its goal.
    impressions: Floats
    interest: Floats
    clicks: Floats  # Those that the model expects.
    real_clicks: Floats
    top: Floats  # Impressions in a page's first slot.
    slots: Floats  # Offered, left empty, and left empty because the draw was a duplicate.

    @classmethod
    def empty(cls, contracts: int) -> "Tally":
        return cls._make([*np.zeros((6, contracts)), np.zeros(3)])


class KeptShares(NamedTuple):
    """The shares of pages that come again. Both are empty where pages do not, or where each draw moves the shares."""

    x: Floats  # By cell.
    is_known: Flags  # By page.


@kernel
def _add_high_water_marks(policy: Policy, contract: Ints, interest: Floats, max_fill: Floats, x: Floats) -> None:
    order = np.argsort(policy.turns[contract])
    for i in range(len(x)):
        left = max_fill[i] - x[i].sum()
        for j in order:
            if not np.isnan(interest[i, j]):
                share = max(min(left, policy.rates[contract[j]]), 0.0)
                x[i, j] += share
                left -= share


@kernel
def _add_best_bids(
    policy: Policy, contract: Ints, scores: Floats, request: Ints, owner: Ints, done: Floats, at: float, shown: Ints
) -> None:
    """Give each free slot in turn to the highest bid, among the contracts and groups not yet on the page."""
    bids = policy.bids
    is_taken = np.zeros(len(contract), np.bool_)
    for k in shown:
        if k >= 0:
            is_taken[owner[k]] = True
    for slot in range(len(shown)):
        if shown[slot] >= 0:
            continue
        best = bids.reserve
        for k, j in enumerate(contract):
            lag = bids.due[j] + bids.due_rate[j] * (at - bids.since) - done[j]
            bid = bids.score_weight * scores[request[slot], k] + bids.base + bids.step[j] * lag
            if bid > best and not is_taken[owner[k]] and policy.listed[j, KIND] == STANDARD:
                best = bid
                shown[slot] = k
        if shown[slot] >= 0:
            is_taken[owner[shown[slot]]] = True


@kernel
def _slot_by_slot(x: Floats, slots: Ints, state: Ints) -> Ints:
    shown = np.full(slots.sum(), -1, np.int64)
    slot = 0
    for i in range(len(slots)):
        for _ in range(slots[i]):
            ball = uniform(state)
            for j in range(x.shape[1]):
                ball -= x[i, j]
                if ball < 0:
                    shown[slot] = j
                    break
            slot += 1
    return shown


@kernel
def _shares(
    policy: Policy, contract: Ints, interest: Floats, yields: Floats, terms: Floats, group: Ints, at: float
) -> Floats:
    """Return a page's shares. Those of a rule with no prices start from the sponsorships' alone."""
    rows, columns = interest.shape
    rates = np.ones((2 if len(yields) else 0, rows, columns))
    for cell in range(len(yields)):
        rates[0, cell // columns, cell % columns] = yields[cell]
    if policy.kind == SLOT_BY_SLOT:  # Its model knows neither slots nor caps.
        terms = terms.copy()
        for i in range(rows):
            terms[SLOTS, i] = 1.0
            terms[SHARE_CAP, i] = np.inf
    exclusive = policy.kind not in (ROULETTE, SLOT_BY_SLOT)
    x = solve_page(policy.listed, contract, interest, rates, terms, exclusive, at, group, policy.auction_weight)
    if policy.kind == HIGH_WATER_MARK:
        _add_high_water_marks(policy, contract, interest, terms[MAX_FILL], x)
    return x


@kernel
def _blank(grid: Floats, is_kept: Flags, value: float) -> Floats:
    """Return a grid with this value in the rows that are not kept."""
    grid = grid.copy()
    for i in range(len(grid)):
        for j in range(grid.shape[1] * (not is_kept[i])):
            grid[i, j] = value
    return grid


@kernel
def _spun(
    policy: Policy, contract: Ints, x: Floats, slots: Ints, score: Floats, group: Ints, owner: Ints, state: Ints
) -> Ints:
    """Spin the roulette. It would give a sponsorship every free slot, so those are drawn exactly, and go first."""
    sponsored, others = np.zeros(x.shape), x.copy()
    for k, j in enumerate(contract):
        for i in range(len(x) * (policy.listed[j, KIND] == SPONSORSHIP)):
            sponsored[i, k], others[i, k] = x[i, k], 0.0
    shown = spin_page(others, slots, score, owner, policy.recall or slots.sum(), state)
    if sponsored.any():
        for slot, k in enumerate(round_page(sponsored, slots, group, state)):
            shown[slot] = k if k >= 0 else shown[slot]
    return shown


@kernel
def replay(
    site: Site, views: Views, policy: Policy, limit: Floats, seen: SeenAds, kept: KeptShares, tally: Tally, seed: float
) -> None:
    """Serve these views in order. The seed gives every policy the same requests on each view.

    A contract is closed in the policy's price list once it has its limit.
    """
    traffic = stream(seed)
    state = stream(1 - seed)
    listed = policy.listed
    for view, page in enumerate(views.page):
        at = views.time[view]
        first, rows = site.row_start[page], site.row_start[page + 1] - site.row_start[page]
        contract = site.contract[site.column_start[page] : site.column_start[page + 1]]
        lo, hi, columns = site.cell_start[page], site.cell_start[page + 1], len(contract)
        terms = site.terms[:, first : first + rows].copy()
        interest = site.interest[lo:hi].copy().reshape((rows, columns))
        group = page_groups(listed, contract)
        owner = np.empty(columns, np.int64)
        is_usual = len(kept.is_known) > 0  # Whether the page has the shares that it has for most users.
        has_sponsors = has_house_ads = False
        for k, j in enumerate(contract):
            owner[k] = group[k] if len(group) else np.uint32(k)
            has_sponsors |= listed[j, KIND] == SPONSORSHIP
            has_house_ads |= listed[j, KIND] == HOUSE
            is_capped = len(views.user) > 0 and is_at_cap(seen, views.user[view], j)
            is_usual &= not is_capped
            for i in range(rows * (is_capped or not is_running(listed, j, at))):
                interest[i, k] = np.nan

        slots = np.empty(rows, np.int64)
        present = np.empty(rows, np.bool_)
        offered = np.empty(rows, np.bool_)  # The roulette and bids fill every slot, so max_fill withholds some.
        for i in range(rows):
            slots[i] = terms[SLOTS, i]
            terms[PRICE, i] = views.price[view] if len(views.price) else terms[PRICE, i]
            present[i] = uniform(traffic) < site.presence[first + i]
            offered[i] = (uniform(traffic) < terms[MAX_FILL, i]) & present[i]
        request = np.repeat(np.arange(rows), slots)

        if is_usual and kept.is_known[page]:
            x = kept.x[lo:hi].reshape((rows, columns))
        elif policy.kind == BIDDING and not has_sponsors:
            x = np.zeros((rows, columns))
        else:
            x = _shares(policy, contract, interest, site.yields[lo:hi], terms, group, at)
            for cell in range((hi - lo) * is_usual):
                kept.x[lo + cell] = x[cell // columns, cell % columns]
            if is_usual:
                kept.is_known[page] = True

        if policy.kind == ROULETTE:
            score = site.score[lo:hi].reshape((rows, columns))
            shown = _spun(policy, contract, _blank(x, offered, 0.0), slots, score, group, owner, state)
        elif policy.kind in (SLOT_BY_SLOT, HIGH_WATER_MARK):
            shown = _slot_by_slot(x, slots, state)
        else:
            shown = round_page(x, slots, group, state)
        if has_sponsors:
            keep_accounts(listed, contract, x, slots, shown)
        if policy.kind == BIDDING:
            _add_best_bids(
                policy, contract, _blank(interest, offered, np.nan), request, owner, tally.delivered, at, shown
            )
        if has_house_ads:
            cells = house_cells(listed, contract, interest, terms, at)
            shown = with_house_ads(shown, cells, slots, group, uniform(state))

        weight = views.weight[view]
        is_shown = np.zeros(columns, np.bool_)
        for slot, k in enumerate(shown):
            if not present[request[slot]]:
                continue
            tally.slots[0] += weight
            if k < 0 or is_shown[k]:
                tally.slots[1 if k < 0 else 2] += weight
                continue
            is_shown[k] = True
            j, cell = contract[k], lo + request[slot] * columns + k
            if len(views.user):
                count_impression(seen, views.user[view], j)
            tally.delivered[j] += weight * (site.outcomes[cell] if listed[j, GOAL] else 1.0)
            tally.impressions[j] += weight
            tally.interest[j] += weight * site.interest[cell]
            tally.clicks[j] += weight * site.clicks[cell]
            tally.real_clicks[j] += weight * site.real_clicks[cell] if len(site.real_clicks) else 0.0
            tally.top[j] += weight * (slot == 0)
            if tally.delivered[j] >= limit[j]:
                listed[j, FIRST] = np.inf
                kept.is_known[:] = False
