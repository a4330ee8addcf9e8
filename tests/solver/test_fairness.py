import json

import numpy as np
import pandas as pd
import pytest

from mgd_spark import InputError, Store, pace, quote, solve
from mgd_spark.serving import Plan
from tests.support import stress_problems
from tests.support.helpers import two_contracts, write_input
from tests.support.oracle import assert_optimal, qp_optimum, random_problem, with_fairness, with_goals
from tests.support.timed import hour, two_days


def oversold(fairness):
    """Two contracts each want all of 100 impressions, and one has 20 more priority."""
    supply, contracts, edges = two_contracts()
    return supply, contracts.assign(demand=100.0, priority=[120.0, 100.0], fairness=fairness), edges


@pytest.mark.parametrize(("fairness", "first"), [(0, 100), (9, 100), (39, 75), (999, 51)])
def test_an_oversold_request_worked_out_on_paper(fairness, first):
    """The shares differ by 20 / (1 + fairness), and alpha is -fairness times the part that is missing."""
    duals = solve(*oversold(fairness)).contract_duals
    assert duals.delivered.tolist() == pytest.approx([first, 100 - first], abs=1e-3)
    assert duals.alpha[1] == pytest.approx(-fairness * first / 100, abs=1e-3)


@pytest.mark.parametrize("seed", range(12))
def test_plans_agree_with_a_qp_solver(seed):
    problem = random_problem(seed, pages=seed % 2, caps=seed % 2, oversold=seed % 3 == 0)
    problem = with_fairness(*(with_goals(*problem, seed) if seed % 4 == 0 else problem), seed)
    result = solve(*problem)
    assert_optimal(*problem, result)
    assert result.objective == pytest.approx(qp_optimum(*problem)[1], rel=1e-5)


@pytest.mark.parametrize("seed", range(9100, 9109))
@pytest.mark.thorough
def test_hard_problems_finish(seed):
    problem = with_fairness(*stress_problems.problem(seed, scale=0.01), seed)
    assert_optimal(*problem, solve(*problem))


def test_the_papers_method_and_a_warm_start_find_the_same_plan():
    duals = solve(*oversold(39)).contract_duals
    slow = solve(*oversold(39), method="paper", max_passes=5000)
    assert (slow.status, slow.contract_duals.delivered[0]) == ("optimal", pytest.approx(75, abs=0.01))
    assert solve(*oversold(39), warm_start=duals).passes == 1


def test_verify_proves_the_plan_for_its_own_fairness_alone(mgd, tmp_path, each_engine):
    options = "--output", tmp_path / "plans", "--engine", each_engine
    said = mgd("solve", "--input", write_input(tmp_path / "in", *oversold(39)), *options).out
    mgd("verify", *options)
    other = mgd("verify", *options, "--input", write_input(tmp_path / "other", *oversold(30)), "--json", code=1).out
    assert {"demand", "objective", "contracts as given"} <= set(json.loads(other)["failed"])
    assert ("fairness" in said, Store(tmp_path / "plans").current.format_version) == (False, 1)


def test_a_plan_without_it_has_no_such_column_and_its_summary_names_it(mgd, tmp_path):
    folder = write_input(tmp_path / "in", *two_contracts(90))
    assert "`fairness`" in mgd("solve", "--input", folder, "--output", tmp_path / "plans", "--engine=process").out
    assert "fairness" not in Store(tmp_path / "plans").table("contract_duals")
    with pytest.raises(InputError, match="column fairness"):
        solve(*oversold(-1))


def test_pacing_evens_out_what_is_missing_of_the_whole_bookings(tmp_path):
    """Of the 2,400 impressions that are left, the contract that has had 1,800 gets 600, so that both end with 2,400."""
    supply, _, edges = two_days()
    contracts = pd.DataFrame({"contract_id": ["whole", "second"], "demand": 4000, "fairness": 1e4})
    solve(supply, contracts, edges).publish(tmp_path)
    found = pace(tmp_path, contracts[["contract_id"]].assign(delivered=[1800, 600]), at=hour(24))
    assert found.contracts.expected.tolist() == pytest.approx([2400, 2400], rel=0.01)
    assert Plan.load(tmp_path).weights("r", hour(25)).x[0] == pytest.approx(np.array([0.25, 0.75]), abs=0.06)


def test_a_quote_spreads_the_shortfall_and_sells_only_what_is_free():
    supply, contracts, edges = two_contracts(50)
    proposal = pd.DataFrame({"contract_id": ["new"], "demand": 45.0, "fairness": 1e4, "priority": 500})
    row = quote(supply, contracts.assign(fairness=1e4), edges, proposal, edges[:1].assign(contract_id="new")).iloc[0]
    assert row.available == pytest.approx(20, abs=0.1)
    lost = {one["contract_id"]: one["impressions"] for one in row.shortfalls}
    assert (lost["a"] / 50, lost["new"] > 0) == (pytest.approx(lost["b"] / 30, rel=0.01), True)
