import json

import numpy as np
import pandas as pd
import pytest

from mgd_spark import solve
from mgd_spark.analysis.simulation.market import KINDS, Market
from mgd_spark.analysis.simulation.simulate import Scenario, compare, draw_traffic, serve
from mgd_spark.planning.preparation.synthetic import InstanceSpec, instance
from tests.support.helpers import read_input, two_contracts, write_input
from tests.support.oracle import KEYS, random_problem
from tests.support.timed import hour
from tests.support.worlds import World


def two_slots():
    """100,000 views of a two-slot page, sold out to two contracts. Users prefer a."""
    supply = pd.DataFrame({"request_id": ["top", "low"], "supply": 1e5, "page_id": "p", "position": [1, 2]})
    contracts = pd.DataFrame({"contract_id": ["a", "=b"], "demand": 1e5, "interest_weight": 0})
    return (
        supply,
        contracts,
        supply[["request_id"]].merge(contracts[["contract_id"]].assign(interest=[0.2, 0.1]), "cross"),
    )


def means(market, policy, seeds=(0,), **scenario):
    return {key: found["mean"] for key, found in compare(market, [policy], Scenario(**scenario), seeds)[policy].items()}


@pytest.mark.parametrize(
    ("policy", "fulfilment", "duplicates", "empty", "concentration"),
    [
        ("exact", 1, 0, 0, 0.5),
        ("roulette", 0.75, 0, 0.25, 0.5),  # half the time both slots rank alike, and both contracts go to the first
        ("auaf", 0.75, 0.25, 0, 0.5),  # half the time both slots draw the same contract
        ("hwm", 0.75, 0.25, 0, 0.5),
        ("greedy", 1, 0, 0, 1),
    ],
)
def test_a_page_worked_out_on_paper(policy, fulfilment, duplicates, empty, concentration):
    found = means(Market(*two_slots()), policy)
    measured = [found[key] for key in ("fulfilment", "duplicate_slots", "empty_slots", "top_slot_concentration")]
    assert measured == pytest.approx([fulfilment, duplicates, empty, concentration], abs=0.005)
    assert found["clicks"] == pytest.approx(30_000 * fulfilment, rel=0.01)


def test_high_water_marks_on_paper():
    # b is scarcer, and takes 0.8 of s. For 90 impressions, a then takes the 20 left there, and 0.7 of r.
    supply = pd.DataFrame({"request_id": ["r", "s"], "supply": 100})
    contracts = pd.DataFrame({"contract_id": ["a", "b"], "demand": [90, 80]})
    market = Market(supply, contracts, pd.DataFrame([("r", "a"), ("s", "a"), ("s", "b")], columns=KEYS))
    policy = market.plan("hwm", market.demand, 0, None)
    assert [*policy.turns, *policy.rates] == pytest.approx([1, 0, 0.7, 0.8])


def served_and_planned(supply, contracts, edges, scale):
    supply = supply.assign(**{name: supply[name] * scale for name in ("supply", "pv_cap") if name in supply})
    problem = supply, contracts.assign(demand=contracts.demand * scale), edges
    market, scenario = Market(*problem), Scenario(stop_when_full=False)
    served = serve(market, "exact", scenario, draw_traffic(market, scenario, [0])).delivered
    return served, solve(*problem).contract_duals.delivered.to_numpy()


@pytest.mark.thorough
def test_exact_filling_delivers_the_plan_with_caps_and_unequal_supply():
    served, planned = served_and_planned(*random_problem(4, pages=True, caps=True, contracts=7), 1e4)
    assert np.abs(served - planned).sum() < 0.005 * planned.sum()


def test_exact_filling_delivers_the_plan_of_the_shared_pages(real_data):
    served, planned = served_and_planned(*read_input(real_data / "pages"), 100)
    assert np.abs(served - planned).sum() < 0.005 * planned.sum()


def test_every_policy_meets_the_same_traffic():
    market, scenario = Market(*random_problem(4, pages=True, caps=True)), Scenario(forecast_error=0.2)
    traffic = draw_traffic(market, scenario, [1])
    assert len({serve(market, name, scenario, traffic).slots[0] for name in KINDS}) == 1


def test_forecast_error_and_what_limits_its_harm():
    market = Market(*instance(InstanceSpec(edges=3000, contracts=20, slots=3, sell_through=0.6)))
    views = np.bincount(draw_traffic(market, Scenario(forecast_error=0.2), [0]).traffic.views.page)
    assert np.std(views / market.views) == pytest.approx(0.2, abs=0.04)
    assert means(market, "exact", traffic=0.8)["fulfilment"] == pytest.approx(0.8, abs=0.02)
    assert means(market, "exact", traffic=0.8, replans=9)["fulfilment"] > 0.9
    assert means(market, "exact", traffic=1.2, stop_when_full=False)["over_delivery"] == pytest.approx(0.2, abs=0.02)
    assert means(market, "exact", traffic=1.2)["over_delivery"] < 0.01


def test_the_command_writes_a_log_that_evaluate_reads(mgd, tmp_path):
    arguments = ["simulate", "--input", write_input(tmp_path, *two_slots()), "--max-views", 20_000, "--json"]
    said = mgd(*arguments, "--log", tmp_path / "log.csv", "--days", 1, "--share", 0.5)
    assert said.out == mgd(*arguments).out != mgd(*arguments, "--seed", 1).out
    assert set(pd.read_csv(tmp_path / "log.csv").poi_id) == {"a", "'=b"}
    effects = json.loads(mgd("evaluate", "--log", tmp_path / "log.csv", *said.err.split()[-4:], "--json").out)
    assert effects["fulfillment_rate"]["did"] == pytest.approx(1 / 3, abs=0.03)


def test_pacing_beside_the_usual_rule(mgd, tmp_path):
    world = World.draw(2, "daily noise alone", days=2, requests=12, contracts=10)
    given = ["simulate", "--input", write_input(tmp_path, *world.tables(world.forecast)), "--json", "--traffic", 0.8]
    found = json.loads(mgd(*given, "--forecast-error", 0.1, "--pace-hours", 2, "--replans", 1, "--seeds", 3).out)[
        "policies"
    ]
    filled, clicks = ({name: own[key]["mean"] for name, own in found.items()} for key in ("fulfilment", "clicks"))
    assert filled["paced"] > max(filled["exact"] + 0.02, filled["behind"])
    assert (clicks["paced"] > clicks["behind"], found["behind"]["duplicate_slots"]["max"], len(found)) == (
        True,
        0,
        7,
    )
    assert (
        "need a supply with periods"
        in mgd("simulate", "--input", write_input(tmp_path, *two_contracts()), "--policy=paced", code=2).err
    )


@pytest.mark.parametrize("policy", ["paced", "behind", "exact", "roulette", "auaf", "hwm", "greedy"])
def test_every_policy_knows_goals_sponsorships_schedules_and_house_ads(policy):
    """One slot has 1,000 views an hour for a day. The sponsor takes a tenth, and the house ad all that is left."""
    supply = pd.DataFrame({"request_id": ["r"], "supply": 24_000, "starts_at": hour(0), "ends_at": hour(24)})
    contracts = pd.DataFrame(
        [
            {"contract_id": "clicks", "demand": 100, "goal": "clicks"},
            {"contract_id": "evening", "demand": 50_000, "schedule": "22:00-24:00"},
            {"contract_id": "sponsor", "kind": "sponsorship", "share": 0.1},
            {"contract_id": "house", "kind": "house"},
        ]
    )
    edges = contracts[["contract_id"]].assign(request_id="r", interest=0.05)
    market, scenario = Market(supply, contracts, edges), Scenario()
    tally = serve(market, policy, scenario, draw_traffic(market, scenario, [0]))
    kept = (
        22 / 24 if policy == "hwm" else 1
    )  # Its rates hold all day, so the evening's contract takes two hours of them.
    expected = [100 * kept, 2000 * kept, 1800, 2400]
    assert [tally.delivered[0], *tally.impressions[:3]] == pytest.approx(expected, rel=0.06)
    assert tally.impressions.sum() == pytest.approx(24_000, rel=0.002)


def test_a_plan_leaves_the_dear_slots_to_the_auction():
    supply = pd.DataFrame({"request_id": ["cheap", "dear"], "supply": 1e4, "auction_price": [1, 50]})
    edges = supply[["request_id"]].assign(contract_id="a", interest=[0.1, 0.2])
    market = Market(supply, pd.DataFrame({"contract_id": ["a"], "demand": 5000}), edges)
    assert means(market, "exact")["clicks"] == pytest.approx(500, rel=0.03)
