import json

import numpy as np
import pandas as pd
import pytest

from mgd_spark import InputError, backtest
from mgd_spark.analysis.backtesting import split_log
from tests.support.helpers import chromium
from tests.support.timed import hour

ROLES = {"view": "view", "item": "shop", "score": "pctr", "time": "at", "click": "clicked"}


def scored_log():
    """Three days of 2,880 views. Users prefer `good` to `<b>poor`, and click on it alone, on every other view."""
    views = pd.DataFrame(
        {"view": np.arange(3 * 2880), "at": hour(-48) + pd.to_timedelta(np.arange(3 * 2880) * 30, "s")}
    )
    rows = views.merge(pd.DataFrame({"shop": ["good", "<b>poor"], "pctr": [0.5, 0.1]}), how="cross")
    rows["pctr"] += np.random.default_rng(0).uniform(-0.05, 0.05, len(rows))
    return rows.assign(clicked=(rows.shop == "good") & (rows.view % 2 == 0))


@pytest.fixture(scope="module")
def oversold(spark, tmp_path_factory):
    page = tmp_path_factory.mktemp("backtest") / "page.html"
    contracts = pd.DataFrame({"contract_id": ["good", "<b>poor"], "demand": 2400})
    runs = {"policies": ["paced", "behind", "greedy"], "variants": {"fairness": [0, 3000]}, "pace_hours": 3}
    return backtest(scored_log(), contracts, start="2026-05-04", html=page, **runs, **ROLES), page


def test_an_oversold_day_worked_out_on_paper(oversold):
    found = oversold[0]
    summary = found.summary.set_index(["policy", "fairness"])
    assert summary.fulfilment.tolist() == pytest.approx([0.6] * 6, abs=0.003)
    assert summary.worst[[("paced", 0), ("paced", 3000), ("behind", 0)]].tolist() == pytest.approx(
        [0.2, 0.6, 0.6], abs=0.03
    )
    greedy = summary.loc["greedy", 0]
    assert [greedy.filled, greedy.clicks, greedy.score] == pytest.approx([0.5, 1200, (0.5 * 5 + 0.1) / 6], rel=0.01)
    assert found.contracts.query("policy == 'greedy' and fairness == 0").delivered.tolist() == [2400, 480]
    timeline = found.timeline.query("policy == 'greedy' and fairness == 0")
    assert timeline.fulfilment.tolist() == pytest.approx(0.075 * np.arange(1, 9))


@pytest.mark.slow
def test_the_page_sets_the_runs_side_by_side(oversold):
    with chromium() as browser:
        page = browser.new_page()
        page.goto(oversold[1].as_uri())
        assert page.locator("#runs tr").nth(4).inner_text().split()[:3] == ["4", "paced", "3000"]
        assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True, True]


def test_the_command_replays_audiences_with_every_term_in_several_chunks(spark, mgd, tmp_path, monkeypatch):
    """Each day has 2,880 views by 20 users. The section `new` first comes on the day that is replayed."""
    monkeypatch.setattr(split_log, "ROWS_AT_ONCE", 700)
    log = scored_log().drop_duplicates("view")
    section = np.where((log["at"] >= hour(0)) & (log.view % 4 == 1), "new", np.where(log.view % 2, "news", "sport"))
    log = pd.DataFrame(
        {"at": log["at"].dt.strftime("%d/%m/%Y %H:%M:%S"), "section": section, "user": log.view % 20 + 1}
    )
    log.to_csv(tmp_path / "log.csv", index=False)
    (tmp_path / "contracts.csv").write_text(
        "contract_id,demand,cap_per_day,schedule,kind,share\n"
        "capped,1000,3,,,\nevening,9000,,22:00-24:00,,\nnew,300,,,,\nsponsor,,,,sponsorship,0.25\n"
    )
    (tmp_path / "targeting.csv").write_text("contract_id,attribute,value\nnew,section,new\nsponsor,section,sport\n")
    tables = (f"--{name}={tmp_path}/{name}.csv" for name in ("log", "contracts", "targeting"))
    options = "--audience=section", "--user=user", "--time=at", "--date-order=dmy", "--slots=2", "--start=2026-05-04"
    said = mgd("backtest", *tables, *options, "--policy=paced", "--variant=priority=50", "--pace-hours=2", "--json")
    delivered = [row["delivered"] for row in json.loads(said.out)["contracts"]]
    assert delivered == pytest.approx([60, 240, 300, 360], rel=0.03)
    assert said.err.count("Replayed") > 2


def test_a_goal_in_clicks_counts_the_real_ones(spark):
    contracts = pd.DataFrame({"contract_id": ["good", "<b>poor"], "demand": [300, 10], "goal": "clicks"})
    found = backtest(scored_log(), contracts, start="2026-05-04", policies="greedy", **ROLES)
    assert found.contracts.delivered.tolist() == [300, 0]


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"start": "2026-05-01"}, "column at: no row is before 2026-05-01"),
        ({"start": "2026-05-05"}, "no row is on or after"),
        ({"variants": {"fairnes": [1]}}, "variants has 'fairnes'"),
        ({"policies": ["best"]}, "policy"),
    ],
)
def test_bad_usage(spark, wrong, message):
    with pytest.raises(InputError, match=message):
        backtest(
            scored_log(),
            pd.DataFrame({"contract_id": ["good"], "demand": 1}),
            **{"start": "2026-05-04"} | ROLES | wrong,
        )
