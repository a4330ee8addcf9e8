"""The optimiser's parts, on problems that can be solved on paper."""

import numpy as np
import pytest
from scipy import optimize

from mgd_spark.core.kernels import sweep
from mgd_spark.core.kernels.sweep import PassRequest
from mgd_spark.core.model import Block, Contracts
from mgd_spark.core.optimisers import newton
from mgd_spark.core.optimisers.central_path import CentralPath
from mgd_spark.core.optimisers.conjugate_gradients import conjugate_gradients
from mgd_spark.core.optimisers.dual_point import DualPoint
from mgd_spark.core.optimisers.hessian import Bounds, Hessian
from mgd_spark.core.optimisers.markets import Markets
from mgd_spark.core.optimisers.termination import Progress
from mgd_spark.core.optimisers.trust_region import TrustRegion, gain_ratio


class Apart:
    """Each contract has one request of its own, and smoothness 1. With no rival, x = theta (1 + priority - alpha).

    So the optimal alpha is the priority. Below 1 + priority - 1 / theta the request is full and the dual is flat.
    """

    def __init__(self, supply, demand, priority):
        n = len(supply)
        start, ones = np.arange(n + 1, dtype=np.uint32), np.ones(n)
        self.block = Block(start, start, np.array(supply, float), ones, ones, np.inf * ones, start[:-1], 0 * ones)
        eligibility = sweep.measure_eligible_supply([self.block], n)
        self.contracts = Contracts(np.array(demand, float), np.array(priority, float), ones, eligibility)

    def evaluate(self, query):
        return sweep.sweep([self.block], query, len(self.block.gain))

    def region(self, tolerance, is_warm):
        """Return a trust region that takes all contracts for one market."""
        return TrustRegion.around(self.contracts, Markets.found(None, self.contracts.live), tolerance, is_warm)

    def of_markets(self, number, edges):
        return None

    def at(self, *alpha):
        alpha = np.array(alpha, float)
        return DualPoint(self.contracts, alpha, self.evaluate(PassRequest(self.contracts.prices(alpha), 0 * alpha)))


ONE = Apart([100], [50], [10])  # The gradient is 50 below alpha = 9, 50 (10 - alpha) up to 11, and then -50.


@pytest.mark.parametrize(
    ("start", "end", "ratio"), [(9.5, 10, 1), (5, 6, 1), (8, 10, 0.75), (8, 12, 0), (8, 16, -0.5), (9.9999999, 10, 1)]
)
def test_the_ratio_is_the_gain_over_its_prediction(start, end, ratio):
    assert gain_ratio(ONE.at(start), ONE.at(end), ONE.region(1e-6, False).markets) == pytest.approx([ratio], abs=1e-6)


def test_a_step_on_a_plateau_is_as_long_as_the_radius_and_the_next_is_longer():
    region, start = ONE.region(1e-6, is_warm=False), ONE.at(0)
    assert region.step(start, True) == pytest.approx([0.8])  # The radii of 1 and 4 act together: 1 / (1 + 1/4).
    assert region.update(start, end := ONE.at(0.8))
    assert region.step(end, True) == pytest.approx([2])


def test_near_the_optimum_the_step_is_newtons():
    assert ONE.region(1e-9, is_warm=False).step(ONE.at(9.9999), True) == pytest.approx([1e-4], rel=1e-3)


@pytest.mark.parametrize("alpha", [8, 9.5, 9.9999])
def test_a_rejected_step_is_followed_by_one_of_half_its_length(alpha):
    region, start = ONE.region(1e-9, is_warm=True), ONE.at(alpha)
    for _ in range(3):
        [step] = region.step(start, True)
        # The same move, in a problem where it loses, stands for a kink that the model could not see.
        worse = DualPoint(ONE.contracts, start.alpha + step, ONE.at(16).sums._replace(value=np.array([-1e6])))
        assert not region.update(start, worse)
        assert 0 < region.step(start, True)[0] <= step / 2 * (1 + 1e-9)


def test_a_small_contract_that_overshoots_is_reined_in_alone():
    problem = Apart([1e9, 2], [5e8, 1], [100, 10])
    region = problem.region(1e-6, is_warm=False)
    assert region.update(problem.at(0, 8), problem.at(3, 11))
    assert (list(region.own_radius), list(region.shared_radius)) == ([6, 1.5], [4, 4])


@pytest.mark.parametrize(
    ("passes", "miss", "stalls"),
    [(2, 1, False), (3, 1, True), (12, 1 / 16, False), (13, 1 / 16, True), (50, 1e-7, False)],
)
def test_an_ascent_earns_passes_by_halving_its_miss(passes, miss, stalls):
    assert newton.is_stalling(passes, miss, is_warm=False) == stalls


@pytest.mark.parametrize(
    ("passes", "fall", "stalls"), [(4, 3, False), (5, 3, True), (9, 1 / 4, False), (10, 1 / 4, True)]
)
def test_a_warm_start_has_more_passes_at_first_and_earns_the_rest_too(passes, fall, stalls):
    assert newton.is_stalling(passes, fall, is_warm=True) == stalls


def test_the_ascent_finds_each_alpha_however_unequal_the_contracts():
    problem = Apart([1e12, 1e3, 1e-3], [5e11, 900, 1e-4], [3, 70, 20])
    point, status = newton.ascend(problem.at(0, 0, 0), problem.region(1e-9, False), problem, Progress(1e-9, 40), False)
    assert (status, point.alpha) == ("optimal", pytest.approx([3, 70, 20]))


def test_the_central_path_ends_beside_the_optimum_and_goes_nearer_when_asked():
    problem = Apart([100, 100], [50, 200], [1e6, 5])  # The second is oversold, so its alpha is 0.
    path = CentralPath(problem.contracts, problem.evaluate, problem.at(0, 3))
    for error in (1e-1, 1e-4):
        assert 0 < len(list(path.descend())) < 60
        assert path.estimate == pytest.approx([1e6, 0], abs=error)


def test_conjugate_gradients_solve_a_system_and_notice_an_indefinite_one():
    def solved(matrix):
        return conjugate_gradients(np.array(matrix).dot, np.copy, np.array([1.0, 2]), lambda _, square: square < 1e-24)

    assert solved([[4, 1], [1, 3]]) == (pytest.approx([1 / 11, 7 / 11]), True)
    assert not solved([[1, 0], [0, -1]])[1]


@pytest.mark.parametrize("size", [5, 200])
def test_the_bounded_step_agrees_with_bounded_least_squares(size):
    rng = np.random.default_rng(size)
    half = np.triu(rng.random((size, size)) * (rng.random((size, size)) < 4 / size), 1)
    hessian, gradient, damping = Hessian((half + half.T).sum(1), half + half.T), rng.normal(size=size), rng.random(size)
    lowest, highest = -rng.random(size).round(1), rng.random(size) + 0.1
    factor = np.linalg.cholesky(np.diag(hessian.diagonal + damping) - hessian.links)
    expected = optimize.lsq_linear(factor.T, np.linalg.solve(factor, gradient), (lowest, highest), "bvls").x
    assert hessian.step(
        gradient, damping, Bounds(lowest, highest, np.zeros(size)), np.full(size, 1e-12), 99
    ) == pytest.approx(expected, abs=1e-8)


def test_a_step_that_clipping_would_spoil_still_ascends(monkeypatch):
    """The two contracts move together. The first would lead them down, but it is all but at its bound."""
    monkeypatch.setattr("mgd_spark.core.optimisers.hessian.ACTIVE_SET_ROUNDS", 1)
    problem = Apart([10, 10], [4, 4], [5, 5])
    point = problem.at(1e-3, 3)
    sums = point.sums._replace(delivered=np.array([2.0, 5]))
    point = DualPoint(problem.contracts, point.alpha, sums, Hessian(np.full(2, 1e3), np.array([[0, 1e3], [1e3, 0]])))
    assert point.gradient @ problem.region(1e-9, is_warm=True).step(point, True) > 0


def test_the_central_path_is_shorter_from_a_better_alpha():
    problem = Apart([100, 1e-4], [50, 5e-5], [1e6, 5])
    far, near = (CentralPath(problem.contracts, problem.evaluate, problem.at(alpha, 0)) for alpha in (0, 1e6))
    assert len(list(near.descend())) < len(list(far.descend())) / 2


def test_a_solve_that_stops_short_returns_its_best_point(monkeypatch):
    """The ascent is made to stall at once, and the path to hand back an alpha that is worse than the first."""
    monkeypatch.setattr(newton, "is_stalling", lambda passes, fall, is_warm: fall >= 0)
    monkeypatch.setattr(CentralPath, "descend", lambda path: iter(()))
    outcome = newton.maximise(ONE.contracts, ONE, Progress(1e-6, 2), np.array([9.9]), is_warm=True)
    assert (outcome.status, list(outcome.alpha)) == ("max_passes", [9.9])


def test_each_market_keeps_or_drops_its_own_step():
    problem = Apart([100, 100], [50, 50], [10, 10])
    start, region = newton.start(problem.contracts, problem, Progress(1e-6, 9), np.array([8.0, 8]), is_warm=False)
    trial = problem.at(10, 16)
    accepted = region.update(start, trial)
    kept = trial.where(accepted[region.markets.of], start)
    assert (list(accepted), list(region.shared_radius)) == ([True, False], [4, 0.25])
    assert (list(kept.alpha), kept.dual_value) == ([10, 8], pytest.approx(problem.at(10, 8).dual_value))
    assert list(kept.curvature.diagonal) == [50, 0]


def test_the_first_guess_is_exact_where_gains_rise_in_step_with_yields():
    problem = Apart([1e6], [1], [0])
    yields = np.random.default_rng(0).lognormal(-4, 1, 1000)
    ones = np.ones(1000)
    start = np.arange(1001, dtype=np.uint32)
    problem.block = Block(start, start, ones, ones, ones, np.inf * ones, 0 * start[1:], 3 * yields - 1e-6, yields)
    sums = sweep.measure_eligible_supply([problem.block], 1)
    problem.contracts = Contracts(sums.units / 100, np.zeros(1), np.full(1, 1e-6), sums, mean_yield=sums.mean_yield)
    assert problem.at(*newton.first_guess(problem.contracts)).residual < 1e-3
