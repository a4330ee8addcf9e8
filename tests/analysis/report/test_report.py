import os

import pandas as pd
import pytest

from mgd_spark.serving import AdServer
from tests.support.helpers import chromium, write_input
from tests.support.oracle import KEYS
from tests.support.sites import later, publish_site, visit
from tests.support.users import regulars

pytestmark = pytest.mark.slow
HOSTILE = "<script>alert(1)</script><img src=x>"


@pytest.fixture
def browse():
    """Open a file in Chromium, offline. Afterwards, check that it asked for nothing and raised nothing."""
    trouble = []
    with chromium() as browser:
        page = browser.new_context(offline=True).new_page()
        for event in ("pageerror", "dialog", "console"):
            page.on(event, lambda happened: trouble.append(happened))
        page.on("request", lambda request: request.url.endswith(".html") or trouble.append(request.url))
        yield lambda path: page.goto(path.as_uri()) and page
    assert trouble == []


def cells(page):
    return [row.split("\t") for row in page.locator("#contracts tbody tr").all_inner_texts()]


def test_reasons_hostile_ids_and_20_000_contracts(spark, mgd, browse, tmp_path):
    many = [f"c{j}" for j in range(19_995)]
    supply = pd.DataFrame(
        [("small", 10, None), ("top", 100, "p"), ("low", 100, "p"), ("hot", 100, None), ("big", 1e6, None)],
        columns=["request_id", "supply", "page_id"],
    )
    contracts = pd.DataFrame(
        [("scarce", 40, 100), ("capped", 150, 100), ("loser", 50, 1), (HOSTILE, 80, 100), ("shy", 100, -0.5)]
        + [(name, 10, 100) for name in many],
        columns=["contract_id", "demand", "priority"],
    )
    pairs = [("small", "scarce"), ("top", "capped"), ("low", "capped"), ("hot", "loser"), ("hot", HOSTILE)]
    edges = pd.DataFrame(pairs + [("big", name) for name in ["shy", *many]], columns=KEYS)
    for run_id, demand in (("before", contracts.demand.replace(80, 70)), (HOSTILE, contracts.demand)):
        folder = write_input(tmp_path / "input", supply, contracts.assign(demand=demand), edges)
        mgd("solve", "--input", folder, "--output", tmp_path / "plans", "--run-id", run_id)
    mgd("report", "--output", tmp_path / "plans", "--html", tmp_path / "report.html")

    page = browse(tmp_path / "report.html")
    assert page.locator("h1").inner_text() == f"Plan {HOSTILE}"
    assert "certified" in page.locator(".cards").inner_text()
    assert "Since run before" in page.locator("body").inner_text()
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    scarce, loser, shy, capped, *rest = cells(page)
    assert scarce == ["scarce", "40", "10", "25.0%", "0", "", "0", "Only 10 impressions are eligible."]
    assert loser == [
        "loser",
        "50",
        "20",
        "40.0%",
        "-10",
        "",
        "30",
        f"Outbid. Most impressions of its sold-out requests go to “{HOSTILE}” (80).",
    ]
    assert (shy[6], "priority is too low" in shy[7]) == ("50", True)
    assert (capped[6], "allow 100 of 200" in capped[7], len(rest)) == ("0", True, 11)
    page.click("#next")
    assert page.locator("#count").inner_text() == "16–30 of 20,000"
    page.click("th[data-key=change]")
    assert cells(page)[0][0] == "loser"
    page.fill("#search", "<script>")
    assert [row[0] for row in cells(page)] == [HOSTILE]

    os.remove(folder / "edges.csv")
    assert "no reasons" in mgd("report", "--output", tmp_path / "plans", "--html", tmp_path / "bare.html").err
    assert "not rechecked" in browse(tmp_path / "bare.html").locator(".cards").inner_text()


def test_a_cap_as_the_reason_and_reach_from_events(mgd, browse, tmp_path):
    (tmp_path / "input").mkdir()
    regulars(days=14, page="page|news#1").to_csv(tmp_path / "input/user_views.csv", index=False)
    contracts = {"contract_id": ["once"], "demand": 14_000, "cap_per_day": 1}
    plans = publish_site(tmp_path, contracts, hourly=400 * 8 / 24, rules=[("once", "section", "in", "news")])
    with AdServer(plans, events=tmp_path / "events") as server:
        for user, day in (("a", 0), ("a", 0), ("a", 1), ("b", 1)):
            visit(server, user, later(days=day))
    mgd("report", "--output", plans, "--events", tmp_path / "events", "--html", tmp_path / "report.html")
    page = browse(tmp_path / "report.html")
    assert "certified" in page.locator(".cards").inner_text()
    assert "2 users saw 3 impressions" in page.locator("#reach").inner_text()
    *_, users, frequency, _, _, why = cells(page)[0]
    assert (users, frequency, "cap_per_day 3 to fill it" in why) == ("2", "1.5", True)
    assert page.locator("td[title]").get_attribute("title") == "1: 50%, 2: 50%"


def test_money_and_the_trade_with_the_click_rate(mgd, browse, tmp_path):
    """The contract needs one of two requests, and users like it on the dear one."""
    supply = pd.DataFrame({"request_id": ["cheap", "dear"], "supply": 100, "auction_price": [1, 9]})
    edges = supply[["request_id"]].assign(contract_id="c", interest=[0.01, 0.06])
    folder = write_input(tmp_path / "input", supply, pd.DataFrame({"contract_id": ["c"], "demand": 100}), edges)
    mgd("solve", "--input", folder, "--output", tmp_path / "plans", "--engine=process")
    mgd("report", "--output", tmp_path / "plans", "--html", tmp_path / "report.html")
    page = browse(tmp_path / "report.html")
    assert ("free slots are worth 900, of 1,000" in page.locator("#auction").inner_text(), cells(page)[0][4]) == (
        True,
        "100",
    )
    weights = [row.split() for row in page.locator("#auction tr").all_inner_texts()[1:]]
    assert (weights[0], weights[-1]) == (["0", "10.0%", "0.06", "100.00%"], ["10", "90.0%", "0.01", "100.00%"])
    assert page.locator("img[alt*='auction weights']").evaluate("image => image.naturalWidth > 0")
