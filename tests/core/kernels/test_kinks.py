"""What a pass under a barrier says of the kinks, on pages that can be solved on paper."""

import numpy as np
import pytest

from mgd_spark.core.compiler.jit import kernel
from mgd_spark.core.compiler.lanes import WIDTH
from mgd_spark.core.kernels.barrier import Barrier
from mgd_spark.core.kernels.barrier_cells import Cells, barrier_shares, clearing_price
from mgd_spark.core.kernels.sweep import PassRequest, sweep
from mgd_spark.core.model import Block, Prices


def kinks_of(pages, supply, candidates, offsets, tau=1e-6):
    """Return the kinks of some requests, each with its list of contracts. It is nearly a linear programme."""
    ones, n = np.ones(len(supply)), len(offsets)
    starts = (np.array(start, np.uint32) for start in (pages, np.cumsum([0, *map(len, candidates)])))
    contract = np.concatenate(candidates).astype(np.uint32)
    block = Block(*starts, np.array(supply, float), ones, ones, np.inf * ones, contract, np.zeros(len(contract)))
    query = PassRequest(Prices(np.array(offsets, float), np.full(n, 1e4)), np.zeros(n), True, Barrier(tau, np.ones(n)))
    return sweep([block], query, len(contract)).kinks[0]


def ways(kinks, step):
    """Return the part of the way to each kink that a step of alpha goes."""
    return -(kinks.lever * np.array(step, float)[kinks.contract]).sum(axis=1) * kinks.nearness


def test_a_losing_bid_is_as_far_from_its_kink_as_from_the_winning_one():
    kinks = kinks_of([0, 1], [5], [[0, 1, 2]], [10, 7, 2])
    assert ways(kinks, [0, -3, 0]).max() == pytest.approx(1, rel=1e-3)
    assert ways(kinks, [0, 0, -4]).max() == pytest.approx(0.5, rel=1e-3)
    assert ways(kinks, [1, -1, 0]).max() == pytest.approx(2 / 3, rel=1e-3)
    # When all prices rise together, only the slack comes nearer.
    assert np.sort(ways(kinks, [5, 5, 5])) == pytest.approx([0, 0, 0.5], abs=1e-3)


def test_a_swap_of_places_on_a_page_is_a_kink_of_three_contracts():
    """Contract 0 has the request of 3 views, which 1 also wants. Contract 2 has that of 1 view, which 0 also wants.

    That earns 3 * 10 + 5. A swap would earn 3 * 8 + 10, which is 1 less, and the two losing shares split that gap.
    """
    kinks = kinks_of([0, 2], [3, 1], [[0, 1], [0, 2]], [10, 8, 5])
    losing = np.argsort(kinks.nearness)[-2:]
    assert (1 / kinks.nearness[losing]).sum() == pytest.approx(1, rel=1e-3)
    levers = np.bincount(kinks.contract[losing].ravel(), kinks.lever[losing].ravel())
    assert levers == pytest.approx([1 - 3, 3, -1], rel=1e-3)


def test_kinks_are_bounded_in_number_and_the_nearest_stay(monkeypatch):
    monkeypatch.setattr("mgd_spark.core.kernels.sampling.MOST_KINKS", 200)
    kinks = kinks_of(range(2002), np.ones(2001), [[0, 1]] * 2000 + [[1, 2]], [10, 1, 1.01])
    assert 100 < len(kinks.weight) < 250
    assert ways(kinks, [0, -0.01, 0]).max() == pytest.approx(1, rel=0.1)


@kernel
def taken_at_the_clearing_price(cells, push, guess):
    price = clearing_price(cells, 0, 3, 1.0, push, guess)
    return barrier_shares(cells, 0, 3, price)[0] + push / price


def test_a_price_is_found_from_far_away():
    """Below the root the shares are linear, so a step from there may leap back to where the search began."""
    rng = np.random.default_rng(0)
    for _ in range(2000):
        fields = np.zeros((8, 3 + WIDTH))
        push = 10 ** rng.uniform(-1, 3)
        fields[:4] = np.array([[5e7], [10 ** rng.uniform(0, 3)], [push], [np.inf]])
        fields[0] += rng.normal(0, 10 ** rng.uniform(3, 5), 3 + WIDTH)
        assert taken_at_the_clearing_price(Cells(*fields), push, rng.uniform(0, 1e8)) == pytest.approx(1, abs=1e-7)
