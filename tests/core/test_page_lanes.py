"""The fast paths for pages, held to the plain ones."""

import numpy as np
import pytest

from mgd_spark.core.curvature_pairs import add_pairs, symmetric
from mgd_spark.core.curvature_terms import page_terms
from mgd_spark.core.model import NO_GROUPS, Block, Prices
from mgd_spark.core.page_batches import fill_pages_in_lanes
from mgd_spark.core.page_exclusivity import fill_pages
from mgd_spark.core.water_filling import fill_requests

CONTRACTS = 25


def random_block(seed):
    """Return runs of pages of one size. Seeds differ in their holes, caps, groups, supplies and steepness."""
    rng = np.random.default_rng(seed)
    rows = np.repeat(rng.choice([1, 2, 3, 5, 10, 14], 8), 13)
    page = np.repeat(np.arange(len(rows)), rows)
    is_edge = (rng.random((len(rows), CONTRACTS)) < 0.5)[page] & (rng.random((len(page), CONTRACTS)) > seed % 3 / 3)
    slots = rng.choice([1.0, 1, 1, 2], len(page))
    supply = slots * rng.lognormal(3, seed % 2, len(page)) * (rng.random(len(page)) > 0.01)
    cap = np.where(rng.random(len(page)) < 0.02, 0.3, np.where(slots > 1, 1 / slots, np.inf))
    starts = (np.r_[0, np.cumsum(sizes)].astype(np.uint32) for sizes in (rows, is_edge.sum(axis=1)))
    contract = np.nonzero(is_edge)[1].astype(np.uint32)
    gain = rng.random((len(rows), CONTRACTS))[page][is_edge] * rng.uniform(0.7, 1, len(contract))
    block = Block(*starts, supply, slots, rng.choice([1, 1, 0.7], len(page)), cap, contract, gain)
    if seed % 5 == 0:
        block = block._replace(yields=rng.uniform(0.5, 2, len(gain)))
    group = np.minimum(np.arange(CONTRACTS), 22).astype(np.uint32) if seed % 4 == 0 else NO_GROUPS
    slope = rng.uniform(0.5, 2, CONTRACTS) * 10 ** rng.uniform(-0.5, 1.5)
    return block, Prices(rng.uniform(-0.5, 0.5, CONTRACTS), slope, group)


def by_edge(block, shares):
    return np.bincount(shares.edge, shares.x, len(block.gain))


@pytest.mark.parametrize("seed", range(30))
def test_lanes_give_the_plain_shares_with_duals_that_prove_them(seed):
    block, prices = random_block(seed)
    plain, fast = (fill(block, prices, fill_requests(block, prices)) for fill in (fill_pages, fill_pages_in_lanes))
    assert by_edge(block, fast) == pytest.approx(by_edge(block, plain), abs=1e-10)
    i, j = np.repeat(np.arange(len(block.supply)), np.diff(fast.start)), block.contract[fast.edge]
    net = block.gain[fast.edge] + prices.offset[j] - fast.beta[i] - fast.mu * block.slots[i] / block.supply[i]
    assert fast.x == pytest.approx(np.minimum(prices.slope[j] * net, block.cap[i]), abs=1e-9)
    assert not np.array_equal(fast.x, plain.x)  # The lanes round differently, so they were used.


@pytest.mark.parametrize("seed", range(30))
def test_simple_pages_have_the_plain_curvature(seed):
    block, prices = random_block(seed)
    shares = fill_pages(block, prices, fill_requests(block, prices))

    def curvature(is_plain):
        ground, links = np.zeros(CONTRACTS), np.zeros((CONTRACTS, CONTRACTS))
        add_pairs(page_terms(block, prices, shares, ground, is_plain), links)
        return np.c_[ground, symmetric(links)]

    assert curvature(False) == pytest.approx(curvature(True), abs=1e-9 * np.abs(curvature(True)).max())
