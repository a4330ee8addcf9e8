import numpy as np
import pandas as pd
import pytest

from mgd_spark.analysis.simulation.market import Market
from mgd_spark.analysis.simulation.simulate import Scenario, compare, draw_traffic, serve
from mgd_spark.planning.preparation.synthetic import InstanceSpec, instance
from mgd_spark.planning.preparation.synthetic_users import page_views, user_views
from tests.support.helpers import write_input
from tests.support.timed import hour
from tests.support.users import regulars


def week(copies=1, timed=True, **caps):
    """This many times the views of regulars(), and a contract that wants them all."""
    span = {"starts_at": hour(0), "ends_at": hour(168)} if timed else {}
    contracts = pd.DataFrame({"contract_id": ["capped"], "demand": 1e6, **caps})
    supply = pd.DataFrame({"request_id": ["r"], "supply": copies * 22_400, **span})
    return supply, contracts, contracts[["contract_id"]].assign(request_id="r")


@pytest.mark.parametrize(("policy", "timed"), [("greedy", True), ("exact", True), ("exact", False)])
@pytest.mark.parametrize(("copies", "caps", "each"), [(0.5, {"cap_per_day": 2}, 14), (3, {"cap_per_flight": 5}, 5)])
def test_users_keep_their_habits_at_any_traffic_and_their_caps(policy, timed, copies, caps, each):
    market = Market(*week(copies, timed, **caps), user_views=regulars())
    tally = serve(market, policy, Scenario(), draw_traffic(market, Scenario(), [0]))
    assert tally.delivered[0] == pytest.approx(400 * copies * each, rel=0.03)


def test_a_view_without_a_user_gets_no_capped_contract():
    market = Market(*week(2, cap_per_day=100), user_views=pd.concat([regulars(), regulars().assign(user=None)]))
    assert serve(market, "greedy", Scenario(), draw_traffic(market, Scenario(), [0])).delivered[0] == pytest.approx(
        22_400, rel=0.03
    )


def test_without_users_caps_play_no_part(mgd, tmp_path):
    said = mgd("simulate", "--input", write_input(tmp_path, *week(cap_per_day=1)), "--policy=exact")
    assert ("no table user_views" in said.err, "2.24%" in said.out) == (True, True)


def test_planning_for_caps_fills_more_than_ignoring_them():
    spec = InstanceSpec(edges=300, contracts=15, days=3, degree=4, sell_through=0.6, capped=0.6, priority=(100, 100))
    found = compare(
        Market(*instance(spec), user_views=user_views(spec)),
        ["paced", "exact", "auaf"],
        Scenario(pace_hours=6),
        [0],
    )
    paced, exact, blind = (one["fulfilment"]["mean"] for one in found.values())
    assert paced > exact > blind + 0.03


def test_simulated_users_are_heavy_and_light():
    views = page_views(np.random.default_rng(0), np.ones(5), 14, 10_000, 1.0)
    by_user = np.sort(np.bincount(views.user))
    assert len(views.user) == pytest.approx(140_000, rel=0.1)
    assert by_user[-len(by_user) // 5 :].sum() > by_user.sum() / 2
