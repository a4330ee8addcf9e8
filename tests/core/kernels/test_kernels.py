import numpy as np
import pytest

from mgd_spark.core.kernels.barrier import Barrier
from mgd_spark.core.kernels.solution import exact_solution, owners
from mgd_spark.core.kernels.sweep import PassRequest, sweep
from mgd_spark.core.model import Block, Prices, share_cap
from mgd_spark.core.optimisers.hessian import Hessian


def random_block(rng, most_rows, supply_decades, slope_decades, pages=60):
    contracts, rows = int(rng.integers(2, 3 * most_rows + 8)), rng.integers(1, most_rows + 1, pages)
    n = rows.sum()
    eligible = rng.random((n, contracts)) < rng.uniform(0.3, 1)
    s, slots = 10 ** rng.uniform(0, supply_decades, n), rng.choice([1.0, 1, 2, 3], n)
    cap = share_cap(s, np.where(rng.random(n) < 0.4, s * rng.uniform(0.05, 0.6, n), np.inf), slots)
    starts = (np.r_[0, np.cumsum(sizes)].astype(np.uint32) for sizes in (rows, eligible.sum(axis=1)))
    j = np.nonzero(eligible)[1].astype(np.uint32)
    block = Block(*starts, s, slots, rng.choice([1, 1, 0.8, 0.3], n), cap, j, rng.uniform(0, 10, len(j)))
    return block, Prices(rng.uniform(-5, 100, contracts), 10 ** rng.uniform(-3, slope_decades, contracts))


@pytest.mark.parametrize(
    ("rows", "supply_decades", "slope_decades"), [(1, 1, -2), (1, 1, 6), (4, 1, 0), (8, 1, 4), (5, 12, 0), (6, 12, 5)]
)
def test_blocks_meet_their_optimality_conditions(rows, supply_decades, slope_decades):
    """Steep slopes make narrow ridges, and unequal supply makes rows that a joint search overlooks."""
    for seed in range(30):
        block, prices = random_block(np.random.default_rng(seed), rows, supply_decades, slope_decades, 200 // rows)
        found = exact_solution(block, prices)
        i, j = owners(block.edge_start), block.contract
        column = owners(block.page_start)[i] * len(prices.slope) + j
        x, mu = np.zeros(len(i)), np.zeros(column.max() + 1)
        x[found.edge], mu[column[found.edge]] = found.x, found.mu
        net = block.gain + prices.offset[j] - found.beta[i] - block.slots[i] * mu[column] / block.supply[i]
        assert np.abs(x - np.clip(prices.slope[j] * net, 0, block.cap[i])).max() < 1e-6
        fill, load = np.bincount(i, x, len(block.supply)) - block.max_fill, np.bincount(column, block.slots[i] * x) - 1
        for excess, dual in ((fill, found.beta), (load, mu)):
            assert dual.min() >= 0
            assert np.where(dual > 0, np.abs(excess), excess).max() < 1e-6


@pytest.mark.parametrize("rows", [1, 4])
def test_gradient_and_curvature_match_finite_differences(rows):
    rng = np.random.default_rng(rows)
    block, prices = random_block(rng, rows, 1, -1, 100)
    n = len(prices.slope)
    direction = 1e-6 * rng.normal(size=n)

    def at(step):
        return sweep([block], PassRequest(prices._replace(offset=prices.offset + step * direction), np.zeros(n)), 1)

    assert (at(-1).value - at(1).value).sum() == pytest.approx(2 * at(0).delivered @ direction, rel=1e-4)
    assert at(1).delivered - at(-1).delivered == pytest.approx(2 * (Hessian.of(at(0)) @ direction), rel=1e-3, abs=1e-10)


@pytest.mark.parametrize(("rows", "grouped"), [(1, False), (1, True), (4, False), (4, True)])
def test_barrier_and_groups_match_finite_differences(rows, grouped):
    rng = np.random.default_rng(rows)
    block, prices = random_block(rng, rows, 1, -1, 100)
    n = len(prices.slope)
    prices = prices._replace(group=(np.arange(n) // 3 * 3).astype(np.uint32)) if grouped else prices
    direction, weight = rng.normal(size=n), rng.uniform(0.05, 1, n)

    def at(step, tau=None):
        moved = prices._replace(offset=prices.offset + step * direction)
        return sweep([block], PassRequest(moved, np.zeros(n), True, tau and Barrier(tau, weight)), 1)

    exact = (at(1e-6).delivered - at(-1e-6).delivered) / 2e-6
    assert exact == pytest.approx(Hessian.of(at(0)) @ direction, rel=1e-3, abs=1e-4)
    smoothed = (at(1e-2, 2.0).smoothed[0] - at(-1e-2, 2.0).smoothed[0]) / 2e-2
    assert smoothed == pytest.approx(Hessian.of(at(0, 2.0)) @ direction, rel=1e-2, abs=1e-3)
    drift = (at(0, 2 * np.exp(1e-2)).smoothed[0] - at(0, 2 * np.exp(-1e-2)).smoothed[0]) / 2e-2
    assert drift == pytest.approx(at(0, 2.0).smoothed[1], rel=1e-2, abs=1e-3)
    assert at(0, 1e-9).smoothed[0] == pytest.approx(at(0).delivered, rel=1e-3, abs=1e-3)


def test_a_page_of_rows_that_outbid_each_other_is_balanced():
    """Three dear contracts and a cheap one share four slots, so all prices must fall together, and far."""
    gain = np.outer([3.0, 2.0, 1.3, 0.9], [2.3e5, 5.0e4, 1.6e6, 2.1e6]).ravel()
    starts = (np.array(offsets, np.uint32) for offsets in ([0, 4], range(0, 17, 4)))
    block = Block(
        *starts,
        np.full(4, 9.0),
        np.ones(4),
        np.ones(4),
        np.full(4, np.inf),
        np.tile(np.arange(4, dtype=np.uint32), 4),
        gain,
    )
    found = exact_solution(
        block, Prices(np.array([9.7e8, 2.668e9, 2.428e9, 2.666e9]), np.array([5e-4, 2e-4, 4e-4, 1.7e-4]))
    )
    assert np.bincount(found.request, found.x) == pytest.approx(np.ones(4))


@pytest.mark.parametrize("most", [1000, 4000])
def test_sampled_pairs_use_their_room_and_stay_within_it(most, monkeypatch):
    monkeypatch.setattr("mgd_spark.core.kernels.sweep.DENSE_LIMIT", 0)
    monkeypatch.setattr("mgd_spark.core.kernels.sampling.MOST_PAIRS", most)
    block, prices = random_block(np.random.default_rng(0), 1, 1, -2, 5000)
    pairs = sweep([block], PassRequest(prices, np.zeros(len(prices.slope))), len(block.gain)).links
    assert most / 3 < len(pairs.weight) <= most


@pytest.mark.parametrize("rows", [1, 3])
def test_terms_that_are_sent_whole_give_the_exact_curvature(rows, monkeypatch):
    block, prices = random_block(np.random.default_rng(rows), rows, 1, -1, 100)
    query, direction = PassRequest(prices, np.zeros(len(prices.slope))), np.sin(np.arange(len(prices.slope)))
    dense = Hessian.of(sweep([block], query, len(block.gain)))
    monkeypatch.setattr("mgd_spark.core.kernels.sweep.DENSE_LIMIT", 0)
    sums = sweep([block], query, len(block.gain))
    assert (len(sums.terms), Hessian.of(sums) @ direction) == (1, pytest.approx(dense @ direction))
