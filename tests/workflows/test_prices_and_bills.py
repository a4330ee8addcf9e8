from decimal import Decimal

import pandas as pd
import pytest

import mgd_spark
from mgd_spark import Store, delivery
from mgd_spark.serving import AdServer, Request
from tests.support.helpers import two_contracts
from tests.support.sites import NEWS, NOON, write_site


def billed(folder, contracts, engine="process"):
    """Show each contract ten times, with two clicks and one conversion. Return the bill, and the solve's warnings."""
    write_site(folder / "input", pd.DataFrame({"contract_id": ["a", "b"], "demand": 1e6}), interest=0.1)
    (folder / "input/contracts.csv").write_text(contracts, encoding="utf-8")
    run = Store(folder / "plans", engine="process").solve(input=folder / "input")
    with AdServer(folder / "plans", events=folder / "events") as server:
        for k in range(10):
            for ad in server.decide(NEWS, slots=2, auction_price=Decimal("0.00"), at=NOON):
                server.shown(ad.token, NOON)
                assert k >= 2 or server.clicked(ad.token, NOON)
                assert k >= 1 or server.converted(ad.token, NOON)
    return delivery(folder / "plans", folder / "events", engine=engine), run.warnings


@pytest.mark.parametrize(
    "contracts",
    [
        'contract_id,demand,cpm\na,1e6,$12.50\nb,1e6,"$1,200.00"',
        "contract_id;demand;CPM (€)\na;1e6;12,50\nb;1e6;1.200,00 €",
        "contract_id,demand,cpm_micros\na,1e6,12500000\nb,1e6,1200000000",
        "contract_id,demand,cpm,currency\na,1e6,CZK 12.5,czk\nb,1e6,1200,CZK",
    ],
)
def test_prices_are_read_as_other_numbers_are(tmp_path, contracts):
    bill, _ = billed(tmp_path, contracts)
    assert (bill.rows.revenue.tolist(), bill.warnings) == (pytest.approx([0.125, 12]), [])
    assert "currency" not in bill.rows


def test_a_contract_is_billed_at_the_price_of_its_goal(tmp_path):
    bill, warnings = billed(tmp_path, "contract_id,demand,goal,cpm,cpc,cpa\na,1e6,clicks,5,0.4,\nb,1e6,,,,7")
    assert bill.rows.revenue.tolist() == pytest.approx([0.8, 7])
    assert any("several prices" in warning for warning in warnings)


@pytest.mark.parametrize("engine", ["process", pytest.param("spark", marks=pytest.mark.jvm)])
def test_two_currencies_are_never_added_up(tmp_path, engine, request):
    contracts = "contract_id,demand,cpc,advertiser\na,1e6,€2,x\nb,1e6,£3,x"
    engine = request.getfixturevalue("spark") if engine == "spark" else engine
    billed(tmp_path, contracts)
    rows = delivery(tmp_path / "plans", tmp_path / "events", by="advertiser", engine=engine).rows
    assert rows[["advertiser", "currency", "revenue"]].values.tolist() == [["x", "EUR", 4], ["x", "GBP", 6]]


def test_what_has_no_price_is_named(tmp_path):
    bill, warnings = billed(tmp_path, "contract_id,demand,cpm\na,1e6,0\nb,1e6,tbd")
    assert any("'tbd'" in warning for warning in warnings)
    assert bill.warnings == ["some contracts had no cpm, cpc or cpa, and are billed with no price (1, such as 'b')"]


def test_a_decimal_is_taken_for_any_number():
    plain = mgd_spark.solve(*two_contracts(), tolerance=1e-8, max_passes=50)
    exact = mgd_spark.solve(*two_contracts(), tolerance=Decimal("1e-8"), max_passes=Decimal(50))
    assert exact.objective == plain.objective
    assert Request(supply=Decimal("2.5"), auction_price=Decimal("1.5")) == Request(supply=2.5, auction_price=1.5)
