import json

import numpy as np
import pandas as pd
import pytest

from mgd_spark import InputError, Store, solve
from mgd_spark.core.kernels import sweep
from tests.support.helpers import two_contracts, write_input
from tests.support.oracle import KEYS, random_problem


def published(folder, *problem, run_id=None, **options):
    store = Store(folder)
    store.publish(solve(*problem), run_id, **options)
    return store


def three_requests():
    """`rich` outbids `poor` on their request, `alone` has room to spare, and `narrow` has too little traffic."""
    supply = pd.DataFrame({"request_id": ["shared", "own", "small"], "supply": [100.0, 100.0, 10.0]})
    contracts = pd.DataFrame({"contract_id": ["rich", "poor", "alone", "narrow"], "demand": [70.0, 50, 20, 40]})
    edges = pd.DataFrame(zip(["shared", "shared", "own", "small"], contracts.contract_id, strict=True), columns=KEYS)
    return supply, contracts.assign(priority=[200.0, 100, 100, 100]), edges


def test_causes_and_displacement_worked_out_on_paper(tmp_path):
    found = published(tmp_path, *three_requests()).explain().set_index("contract_id")
    assert found.cause.to_dict() == {"narrow": "supply", "poor": "outbid", "rich": None, "alone": None}
    assert found.could_get.tolist() == pytest.approx([10, 50, 70, 20])
    assert list(found.rivals["poor"]) == [{"contract_id": "rich", "impressions": pytest.approx(70)}]
    assert found.displaces[["rich", "alone"]].tolist() == pytest.approx([1, 0], abs=1e-4)


@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.parametrize("seed", range(4))
def test_displaces_agrees_with_solving_again(tmp_path, seed, dense, monkeypatch):
    monkeypatch.setattr(sweep, "DENSE_LIMIT", sweep.DENSE_LIMIT * dense)
    supply, contracts, edges = random_problem(seed + 3, pages=seed % 2, caps=seed % 2, contracts=8)
    contracts = contracts.assign(fairness=30.0 * (seed > 1), smoothness=20.0, demand=0.85 * contracts.demand)
    found = published(tmp_path, supply, contracts, edges).explain().set_index("contract_id").loc[contracts.contract_id]
    before = solve(supply, contracts, edges, tolerance=1e-11).contract_duals.delivered
    assert found.displaces.notna().any()
    for j in np.flatnonzero(found.displaces.notna()):
        # With more demand goes more smoothness, so that the contract responds to prices as it did.
        columns = ["priority"] if found.cause.iloc[j] else ["demand", "smoothness"]
        raised = contracts.assign(**{name: contracts[name] * (1 + 1e-5 * (contracts.index == j)) for name in columns})
        change = solve(supply, raised, edges, tolerance=1e-11).contract_duals.delivered - before
        assert found.displaces.iloc[j] == pytest.approx(1 - change.sum() / change[j], abs=0.02)


def test_the_least_priority_that_fills_a_contract_and_who_pays(tmp_path):
    supply, contracts, edges = three_requests()
    store = published(tmp_path, supply, contracts, edges)
    row = store.explain(contract_id="poor").iloc[0]
    assert list(row.losers) == [{"contract_id": "rich", "impressions": pytest.approx(20, abs=1e-3)}]
    planned = [
        solve(
            supply, contracts.assign(priority=[200, row.priority_to_fill - less, 100, 100]), edges
        ).contract_duals.delivered[1]
        for less in (0, 0.01)
    ]
    assert planned[1] < 49.9 < 49.999 < planned[0]
    assert store.explain(contract_id="narrow").priority_to_fill.isna().all()
    with pytest.raises(InputError, match="has no contract 'nobody'"):
        store.explain(contract_id="nobody")


def test_a_short_contract_that_full_ones_hem_in_displaces_one_for_one(tmp_path):
    supply, contracts, edges = two_contracts()
    store = published(tmp_path, supply, contracts.assign(demand=80, priority=[200, 100]), edges)
    assert store.explain().displaces.tolist() == pytest.approx([1, 1])


def test_the_command_reads_the_recorded_input_and_refuses_another(mgd, tmp_path, each_engine):
    supply, contracts, edges = three_requests()
    options = "--output", tmp_path / "plans", "--engine", each_engine
    mgd("solve", "--input", write_input(tmp_path / "in", supply, contracts, edges), *options)
    assert json.loads(mgd("explain", *options, "--json").out)[1]["rivals"][0]["contract_id"] == "rich"
    assert "The least priority that fills it is 200." in mgd("explain", *options, "--contract-id=poor").out
    write_input(tmp_path / "in", supply.assign(supply=90), contracts, edges)
    assert "not the plan of its input" in mgd("explain", *options, code=2).err


def test_a_diff_has_the_largest_changes_first_and_those_that_came_and_went(mgd, tmp_path):
    supply, contracts, edges = two_contracts()
    published(tmp_path, supply, contracts.assign(city=["x", "y"]), edges, run_id="old", by="city")
    with pytest.raises(InputError, match="no plan was served before"):
        Store(tmp_path).diff()
    contracts = pd.DataFrame({"contract_id": ["a", "c"], "demand": [65, 10], "city": "x"})
    store = published(
        tmp_path, supply, contracts, edges.assign(contract_id=["a", "c"]), run_id="new", by="city", hold=True
    )
    found = store.diff("new")
    assert (found.contract_id.tolist(), found.presence.tolist()) == (["b", "c", "a"], ["removed", "added", "kept"])
    assert [*found.planned_before, *found.planned] == pytest.approx([30, 0, 60, 0, 10, 65], abs=1e-3)
    assert found.fulfilment.isna().tolist() == [True, False, False]
    by_city = store.diff("old", against="new", by="city")
    assert dict(zip(by_city.city, by_city.change, strict=True)) == pytest.approx({"y": 30, "x": -15}, abs=1e-3)
    store.verify("new", promote=True)
    assert mgd("diff", "--output", tmp_path).out.splitlines()[1].split()[:4] == ["b", "removed", "30", "0"]
