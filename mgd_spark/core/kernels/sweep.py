"""One pass: solve blocks at given prices and reduce them by contract."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mgd_spark.core.compiler.jit import entry
from mgd_spark.core.kernels import curvature_pairs, curvature_terms, sampling
from mgd_spark.core.kernels.barrier import Barrier, BarrierTotals, barrier_page_terms, barrier_request_terms
from mgd_spark.core.kernels.goals import with_goals_priced, yield_of
from mgd_spark.core.kernels.kinks import Kinks, first_kinks
from mgd_spark.core.kernels.page_batches import fill_pages_in_lanes
from mgd_spark.core.kernels.request_lanes import fill_grouped_requests
from mgd_spark.core.kernels.sampling import Links, Pairs, joined
from mgd_spark.core.kernels.water_filling import fill_requests
from mgd_spark.core.layout.markets import Meetings
from mgd_spark.core.model import Block, EligibleSupply, Flags, Floats, Ints, Prices, Shares
from mgd_spark.core.process_tuning import keep_freed_memory

DENSE_LIMIT = 1500  # Up to this many contracts, the curvature is summed in a dense matrix.


class PassRequest(NamedTuple):
    """What a pass is asked."""

    prices: Prices
    coupling: Floats  # DualEvaluation.coupling of an earlier pass, or zeros: it steers the sampling of pairs
    curvature: bool = True  # whether to measure it
    barrier: Barrier | None = None  # with one, the curvature is that of the smoothed dual
    meetings: bool = False  # whether to note which contracts meet


class DualEvaluation(NamedTuple):
    """What a pass answers."""

    delivered: Floats  # sum of s r x
    impressions: Floats  # sum of s x
    value: Floats  # sum of s (x^2 / 2a - (gain + offset) x), each request's for one of its contracts
    violation: float  # the worst miss of a request's optimality conditions, in shares
    ground: Floats
    coupling: Floats
    links: Floats | Pairs  # as a matrix where contracts are few; each entry is in one triangle or the other
    smoothed: Floats  # under a barrier, two rows: BarrierTotals.delivered and BarrierTotals.drift
    terms: tuple[curvature_terms.Terms, ...] = ()  # the rest of W, from blocks whose terms take less room than a sample
    meetings: Meetings | None = None
    kinks: tuple[Kinks, ...] = ()  # under a barrier, by block
    barrier_links: tuple[Links, ...] = ()  # Under a barrier, these take the place of Pairs, and ground goes with them.

    def merge(self, other: "DualEvaluation") -> "DualEvaluation":
        mine, theirs = self.links, other.links
        return DualEvaluation(
            self.delivered + other.delivered,
            self.impressions + other.impressions,
            self.value + other.value,
            float(np.maximum(self.violation, other.violation)),
            self.ground + other.ground,
            self.coupling + other.coupling,
            joined([mine, theirs]) if isinstance(mine, Pairs) and isinstance(theirs, Pairs) else np.add(mine, theirs),
            self.smoothed + other.smoothed,
            self.terms + other.terms,
            self.meetings and other.meetings and self.meetings.merge(other.meetings),
            self.kinks + other.kinks,
            self.barrier_links + other.barrier_links,
        )

    def take(self, rows: Ints) -> "DualEvaluation":
        """Return the sums of the contracts of some whole markets, without their curvature."""
        delivered, impressions, value = self.delivered[rows], self.impressions[rows], self.value[rows]
        ground, coupling = np.zeros(len(rows)), self.coupling[rows]
        return DualEvaluation(
            delivered, impressions, value, self.violation, ground, coupling, joined([]), self.smoothed
        )

    def where(self, kept: Flags, otherwise: "DualEvaluation") -> "DualEvaluation":
        """Return these sums for the contracts of some whole markets, and another pass's for the rest."""
        names = ("delivered", "impressions", "value", "ground", "coupling")
        sums = {name: np.where(kept, getattr(self, name), getattr(otherwise, name)) for name in names}
        sides = (self, kept), (otherwise, ~kept)
        if isinstance(self.links, Pairs) or isinstance(otherwise.links, Pairs):
            sampled = ((one.links, own) for one, own in sides if isinstance(one.links, Pairs))
            links: Floats | Pairs = joined([pairs.only(own) for pairs, own in sampled])
        else:
            links = np.where(kept, self.links, otherwise.links)
        terms = tuple(terms_of(part, own) for one, own in sides for part in one.terms if own[part.contract].any())
        return self._replace(**sums, violation=max(self.violation, otherwise.violation), links=links, terms=terms)


def terms_of(terms: curvature_terms.Terms, kept: Flags) -> curvature_terms.Terms:
    """Return the terms of the contracts of some whole markets."""
    is_kept = kept[terms.contract]
    start = np.unique(np.r_[0, np.cumsum(is_kept)][terms.start])
    return curvature_terms.Terms(start, terms.contract[is_kept], terms.v[is_kept])


def has_pages(block: Block, prices: Prices) -> bool:
    """Whether exclusivity can bind: some page has several requests, or some group several contracts."""
    return len(block.page_start) <= len(block.supply) or len(prices.group) > 0


def allocate(block: Block, prices: Prices) -> Shares:
    """Return a block's exact optimum at these prices."""
    block, prices = with_goals_priced(block, prices)
    if len(prices.group) and len(block.page_start) > len(block.supply):
        return fill_grouped_requests(block, prices)
    shares = fill_requests(block, prices)
    return fill_pages_in_lanes(block, prices, shares) if has_pages(block, prices) else shares


@entry
def add_delivery(block: Block, prices: Prices, shares: Shares, delivered: Floats, value: Floats) -> float:
    """Add what a block brings to DualEvaluation.delivered and value, and return its violation."""
    violation, j = 0.0, np.uint32(0)
    for i in range(len(block.supply)):
        s, fill, part = block.supply[i], 0.0, 0.0
        for k in range(np.uint64(shares.start[i]), np.uint64(shares.start[i + 1])):
            e, x = shares.edge[k], shares.x[k]
            j = block.contract[e]
            delivered[j] += s * x * yield_of(block, e)
            fill += x
            part += x * (0.5 * x / prices.slope[j] - (block.gain[e] + prices.offset[j]))
        value[j] += s * part
        excess = fill - block.max_fill[i]
        violation = max(violation, abs(excess) * (shares.beta[i] > 0), excess)
    return violation


@entry
def _add_impressions(block: Block, shares: Shares, impressions: Floats) -> None:
    for i in range(len(block.supply)):
        for k in range(shares.start[i], shares.start[i + 1]):
            impressions[block.contract[shares.edge[k]]] += block.supply[i] * shares.x[k]


def sweep(blocks: Iterable[Block], query: PassRequest, edges: int) -> DualEvaluation:
    """Reduce some of the blocks of a problem that has this many edges in all."""
    keep_freed_memory()
    n = len(query.prices.slope)
    delivered, ground, coupling = np.zeros(n), np.zeros(n), np.zeros(n)
    impressions = np.zeros(n) if len(query.prices.worth) else delivered
    dense = np.zeros((n, n)) if n <= DENSE_LIMIT and query.curvature else None
    smoothed = np.zeros((2, n if query.barrier else 0))
    value, violation, samples, whole, kinks, barrier_links = np.zeros(n), 0.0, [], [], [], []
    meetings = Meetings.none(n) if query.meetings else None
    for given in blocks:
        block, prices = with_goals_priced(given, query.prices)
        shares = allocate(block, prices)
        if impressions is not delivered:
            _add_impressions(block, shares, impressions)
        violation = max(violation, add_delivery(block, prices, shares, delivered, value))
        if meetings:
            meetings.add(block, prices.offset)
        if not query.curvature:
            continue
        paged, part = has_pages(block, prices), len(block.gain) / max(edges, 1)
        if query.barrier:
            totals = BarrierTotals(smoothed[0], smoothed[1], ground)
            solve = barrier_page_terms if paged else barrier_request_terms
            found, count = solve(block, prices, query.barrier, shares, totals)
            terms = found.terms
            kinks.append(sampling.some_kinks(first_kinks(found.kinks, count), n, part))
        elif paged:
            terms = curvature_terms.page_terms(block, prices, shares, ground)
        else:
            terms = curvature_terms.request_terms(block, prices, shares, ground)
        members = terms.start[-1]
        if dense is not None:
            curvature_pairs.add_pairs(terms, dense)
        elif query.barrier:
            curvature_pairs.add_yield_gaps(terms, found.relative, ground)
            barrier_links.append(sampling.some_links(found, query.coupling, part, coupling))
        elif members <= sampling.pair_budget(n) * part:
            whole.append(
                curvature_terms.Terms(terms.start.copy(), terms.contract[:members].copy(), terms.v[:members].copy())
            )
        else:
            samples.append(sampling.some_pairs(terms, query.coupling, part, coupling))
    links = joined(samples) if dense is None else dense
    sums = delivered, impressions, value, violation, ground, coupling, links, smoothed
    return DualEvaluation(*sums, tuple(whole), meetings, tuple(kinks), tuple(barrier_links))


@entry
def _add_reach(block: Block, eligibility: EligibleSupply) -> None:
    for i in range(len(block.supply)):
        s = block.supply[i]
        if s > 0:
            for e in range(block.edge_start[i], block.edge_start[i + 1]):
                j, gain = block.contract[e], block.gain[e]
                eligibility.supply[j] += s
                eligibility.gain[j] += s * gain
                eligibility.gain_squared[j] += s * gain * gain
                eligibility.best_gain[j] = max(eligibility.best_gain[j], gain)


@entry
def _add_units(block: Block, eligibility: EligibleSupply) -> None:
    for i in range(len(block.supply)):
        for e in range(block.edge_start[i], block.edge_start[i + 1]):
            j, units = block.contract[e], block.supply[i] * block.yields[e]
            eligibility.units[j] += units
            eligibility.units_squared[j] += units * block.yields[e]
            eligibility.units_gain[j] += units * block.gain[e]


def measure_eligible_supply(blocks: Iterable[Block], contracts: int) -> EligibleSupply:
    sums = EligibleSupply._make([*(np.zeros(contracts) for _ in range(6)), np.full(contracts, -np.inf)])
    has_goals = False
    for block in blocks:
        _add_reach(block, sums)
        if len(block.yields):
            _add_units(block, sums)
            has_goals = True
    return sums if has_goals else sums._replace(units=sums.supply, units_squared=sums.supply, units_gain=sums.gain)
