"""Problems near a linear programme: a small smoothness, or priorities in money."""

import pytest

from mgd_spark import Store, solve
from mgd_spark.core.kernels import sweep
from tests.support import stress_problems
from tests.support.budgets import budget_problem, cities, joined
from tests.support.calendars import Calendar, calendar
from tests.support.helpers import read_input, stored, two_contracts, write_input
from tests.support.long_tail import merchants
from tests.support.oracle import assert_optimal, with_fairness, with_goals


def small_calendar(**spec):
    return [
        rows.to_pandas().astype({c: str for c in rows.column_names if c.endswith("_id")})
        for rows in calendar(Calendar(days=14, contracts=120, **spec))
    ]


@pytest.mark.parametrize("seed", range(9000, 9036))
@pytest.mark.thorough
def test_any_family_unit_and_weight(seed):
    problem = stress_problems.problem(seed, scale=0.03)
    result = solve(*problem)
    assert result.status == "optimal"
    assert_optimal(*problem, result)


@pytest.mark.parametrize("seed", [802083, 804826], ids=["a further descent ends in noise", "loose steps swing"])
@pytest.mark.thorough
def test_a_solve_that_loses_the_central_path_still_ends(seed):
    problem = stress_problems.problem(seed, scale=0.01)
    assert_optimal(*problem, solve(*problem, partitions=1, max_passes=90))


@pytest.mark.parametrize("sampled", [False, True])
@pytest.mark.parametrize("spec", [{"smoothness": 1e-4}, {"micros": True}], ids=str)
@pytest.mark.thorough
def test_calendars_finish(spec, sampled, monkeypatch):
    monkeypatch.setattr(sweep, "DENSE_LIMIT", 0 if sampled else sweep.DENSE_LIMIT)
    problem = small_calendar(**spec)
    result = solve(*problem, max_passes=200)
    assert (result.status, len(result.iterations)) == ("optimal", result.passes)
    assert_optimal(*problem, result)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.thorough
def test_a_long_tail_of_small_contracts_ends_without_the_central_path(seed, monkeypatch):
    monkeypatch.delattr("mgd_spark.core.optimisers.newton.CentralPath")
    ids = {"request_id": str, "contract_id": str}
    problem = [rows.to_pandas() for rows in merchants(10_000, seed)]
    problem = [rows.astype({name: str for name in ids if name in rows}) for rows in problem]
    assert_optimal(*problem, solve(*problem, max_passes=40))


@pytest.mark.thorough
def test_a_long_tail_near_a_linear_programme_stays_on_the_path_until_few_kinks_are_left():
    problem = stress_problems.problem(700017, scale=2, full_size=True)
    assert len(problem[1]) > 8000
    assert_optimal(*problem, solve(*problem, partitions=1, max_passes=150))


@pytest.mark.parametrize("seed", [910033, 910069])
@pytest.mark.parametrize("is_thinned", [False, True])
@pytest.mark.thorough
def test_thousands_of_budgets_whose_costs_stray_keep_to_the_path(seed, is_thinned, monkeypatch):
    if is_thinned:  # As on a large graph, most kinks and links are left out.
        monkeypatch.setattr("mgd_spark.core.kernels.sampling.FEWEST_PAIRS", 0)
        monkeypatch.setattr("mgd_spark.core.kernels.sampling.MOST_KINKS", 40_000)
    problem = stress_problems.problem(seed, scale=2, full_size=True)
    assert len(problem[1]) > sweep.DENSE_LIMIT
    assert_optimal(*problem, solve(*problem, partitions=1, max_passes=100))


@pytest.mark.parametrize("seed", [800164, 800335, 800609])
@pytest.mark.thorough
def test_pages_whose_kinks_join_several_contracts_keep_to_the_path(seed):
    problem = with_fairness(*with_goals(*stress_problems.problem(seed, scale=0.01), seed), seed)
    assert_optimal(*problem, solve(*problem, partitions=1, max_passes=70))


def test_a_limit_holds_on_the_path():
    result = solve(*small_calendar(micros=True), max_passes=30)
    assert (result.status, result.passes) == ("max_passes", 30)


def test_the_smoothness_that_would_do_is_named_and_does(caplog):
    supply, contracts, edges = two_contracts()
    assert solve(supply, contracts.assign(priority=2e7, smoothness=1e-9), edges).status == "stalled"
    assert "a smoothness of 1e-02 would do" in caplog.text
    caplog.clear()
    assert solve(supply, contracts.assign(priority=2e7, smoothness=1e-2), edges).status == "optimal"
    assert not caplog.text


def test_the_central_path_ends_optimal_on_spark(spark, mgd, tmp_path):
    problem = small_calendar(micros=True)
    mgd("solve", "--input", write_input(tmp_path, *problem), "--output", tmp_path / "plans", "--partitions", 2)
    assert_optimal(*problem, stored(tmp_path / "plans"))


@pytest.mark.parametrize("name", ["near-lp", "micros"])
def test_hard_problems_from_outside_end_optimal(real_data, name):
    problem = read_input(real_data / name)
    assert_optimal(*problem, solve(*problem, max_passes=200))


def in_text(tables):
    return [rows.astype({name: str for name in rows if name.endswith("_id")}) for rows in tables]


@pytest.mark.parametrize("sampled", [False, True])
def test_budgets_end_in_a_dozen_of_newtons_steps(sampled, monkeypatch):
    monkeypatch.delattr("mgd_spark.core.optimisers.newton.CentralPath")
    monkeypatch.setattr(sweep, "DENSE_LIMIT", 0 if sampled else sweep.DENSE_LIMIT)
    problem = in_text(budget_problem(50_000, 50, seed=0))
    assert_optimal(*problem, solve(*problem, max_passes=12))


def test_a_demand_too_small_for_double_precision_costs_nobody_a_plan(tmp_path, caplog):
    problem = in_text(budget_problem(50_000, 100, seed=0, spare=1e-10))
    result = solve(*problem, max_passes=40)
    duals = result.contract_duals
    assert (result.status, caplog.messages) == ("optimal", [])
    assert ((duals.delivered / duals.demand - 1).abs()[duals.alpha > 0] > 1e-5).any()
    assert (
        duals.delivered - duals.demand <= 1e-6 * duals.demand + 1e-12 * duals.eligible_supply * duals.mean_yield
    ).all()
    store = Store(tmp_path)
    store.publish(result)
    assert store.verify().is_optimal


@pytest.mark.parametrize("brought_to_driver", [True, False])
@pytest.mark.parametrize("sampled", [False, True])
def test_a_hard_city_is_solved_apart_from_the_easy_ones(sampled, brought_to_driver, monkeypatch):
    monkeypatch.setattr(sweep, "DENSE_LIMIT", 100 if sampled else sweep.DENSE_LIMIT)
    monkeypatch.setattr("mgd_spark.solver.engines.gathered_blocks.MOST_EDGES", 10**9 * brought_to_driver)
    swept = []
    allocate = sweep.allocate
    monkeypatch.setattr(
        sweep, "allocate", lambda block, prices: swept.append(len(block.gain)) or allocate(block, prices)
    )
    easy, hard = cities(30, seed=1, edges=2000, hard_contracts=60)
    apart = [solve(*tables) for tables in (easy, hard)]
    edges_apart = sum(swept)
    swept.clear()
    both = joined([easy, hard])
    together = solve(*both)
    assert sum(swept) < 1.5 * edges_apart
    assert together.objective == pytest.approx(sum(one.objective for one in apart), rel=1e-8)
    assert together.iterations.dual_value.iloc[-1] == pytest.approx(together.objective, rel=1e-6)
    assert_optimal(*both, together)


def test_markets_are_solved_apart_on_spark_with_their_groups(spark):
    supply, contracts, edges = joined(cities(6, seed=2, edges=2000, hard_contracts=30))
    contracts["brand"] = contracts.index % 40
    # Spark 3.5 takes an empty cell of pandas for NaN, which is refused.
    contracts = contracts.fillna({"interest_weight": 100.0})
    expected = solve(supply.assign(slots=2), contracts, edges, exclusive_by="brand")
    frames = (spark.createDataFrame(rows) for rows in (supply.assign(slots=2), contracts, edges))
    with solve(*frames, exclusive_by="brand", partitions=3) as found:
        assert (found.status, found.objective) == ("optimal", pytest.approx(expected.objective, rel=1e-7))
        assert found.gap < 1e-6
