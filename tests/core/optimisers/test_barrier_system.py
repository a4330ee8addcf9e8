"""Solves with the curvature under a barrier, against dense algebra."""

import numpy as np
import pytest

from mgd_spark.core.kernels import sweep
from mgd_spark.core.kernels.barrier import Barrier
from mgd_spark.core.kernels.sampling import Links
from mgd_spark.core.model import Block, Prices
from mgd_spark.core.optimisers import barrier_system
from mgd_spark.core.optimisers.barrier_system import BarrierSystem
from mgd_spark.core.optimisers.conjugate_gradients import conjugate_gradients
from mgd_spark.core.optimisers.hessian import Hessian

CONTRACTS, REQUESTS, CANDIDATES = 200, 600, 4


def one_pass(rows, tau):
    """Return a pass over pages of some rows, whose yields differ widely."""
    rng, ones, n = np.random.default_rng(rows), np.ones(REQUESTS), CONTRACTS
    contract = np.concatenate([np.sort(rng.permutation(n)[:CANDIDATES]) for _ in ones]).astype(np.uint32)
    pages = np.arange(0, REQUESTS + 1, rows, np.uint32)
    edges = np.arange(0, len(contract) + 1, CANDIDATES, np.uint32)
    gain, yields = rng.uniform(0, 1, len(contract)), rng.lognormal(0, 1, len(contract))
    block = Block(pages, edges, ones, ones, ones, np.inf * ones, contract, gain, yields)
    query = sweep.PassRequest(Prices(np.ones(n), np.full(n, 10.0)), np.zeros(n), True, Barrier(tau, np.ones(n)))
    return sweep.sweep([block], query, len(contract))


@pytest.mark.parametrize("rows", [1, 3])
@pytest.mark.parametrize("tau", [1e-2, 1e-8])
@pytest.mark.parametrize("dense_limit", [0, CONTRACTS])
def test_a_solve_with_added_links_agrees_with_dense_algebra(rows, tau, dense_limit, monkeypatch):
    curvature = Hessian.of(one_pass(rows, tau))
    matrix = np.diag(curvature.diagonal + tau) - curvature.links
    added = Links(np.array([3], np.int32), np.array([1], np.int32), np.array([5.0]), np.array([2.0]))
    matrix[np.ix_([3, 1], [3, 1])] += 5 * np.outer([1, -2], [1, -2])
    right = np.random.default_rng(0).normal(size=CONTRACTS)
    monkeypatch.setattr(sweep, "DENSE_LIMIT", dense_limit)
    found = BarrierSystem(one_pass(rows, tau)).solver(np.full(CONTRACTS, tau), [added])(right)
    exact = np.linalg.solve(matrix, right)
    assert (found - exact) @ matrix @ (found - exact) < 1e-4 * (exact @ right)


def test_clusters_whose_yields_differ_take_few_iterations(monkeypatch):
    """With Jacobi's preconditioner alone, each tight cluster would take an iteration or more."""
    products = []

    def counted(multiply, *rest):
        return conjugate_gradients(lambda x: products.append(x) or multiply(x), *rest)

    monkeypatch.setattr(sweep, "DENSE_LIMIT", 0)
    monkeypatch.setattr(barrier_system, "conjugate_gradients", counted)
    BarrierSystem(one_pass(1, 1e-10)).solver(np.full(CONTRACTS, 1e-10), [])(np.ones(CONTRACTS))
    assert 0 < len(products) < 40
