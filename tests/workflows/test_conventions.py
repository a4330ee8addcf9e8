"""Input that keeps to another convention than ours gives the right result, or a warning that names it."""

import pandas as pd
import pytest

from mgd_spark import InputError, Store, prepare, quote, solve
from mgd_spark.serving import AdServer
from mgd_spark.spark.dataframes import to_spark
from mgd_spark.storage.inputs import opening
from mgd_spark.tables.to_arrow import in_arrow

SUPPLY = pd.DataFrame({"request_id": ["r"], "supply": 1000})
CONTRACTS = pd.DataFrame({"contract_id": ["a", "b"], "demand": 100})
EDGES = CONTRACTS[["contract_id"]].assign(request_id="r")


def test_negative_scores_are_named_only_where_they_leave_contracts_short():
    (warning,) = solve(SUPPLY, CONTRACTS, EDGES.assign(interest=[-4.0, -0.5])).warnings
    assert "1 contracts are short, such as 'a'" in warning
    assert "logits" in warning
    assert solve(SUPPLY, CONTRACTS.assign(priority=1000), EDGES.assign(interest=-4.0)).warnings == []


def test_a_demand_that_plays_no_part_is_named():
    (warning,) = solve(SUPPLY, CONTRACTS.assign(kind=["house", None]), EDGES).warnings
    assert "column demand: it plays no part" in warning


def test_a_proposals_columns_that_play_no_part_are_named():
    proposal = pd.DataFrame({"contract_id": ["new"], "demand": 5, "country": "FR", "ctr": 0.1})
    (warning,) = quote(SUPPLY, CONTRACTS, EDGES, proposal, EDGES[:1].assign(contract_id="new")).warnings[0]
    assert "play no part: 'country', 'ctr'" in warning


@pytest.mark.parametrize(("first", "slots"), [(0, 2), (1, 2), (10, 2), (2, 3)])
def test_slots_count_from_the_logs_first_position(spark, tmp_path, first, slots):
    log = pd.DataFrame({"pos": [first, first + 1] * 20})
    rules = CONTRACTS[["contract_id"]].assign(attribute="pos", operator="in", value=[first, first + 1])
    Store(tmp_path).publish(solve(prepare(log, CONTRACTS, targeting=rules, position="pos")))
    with AdServer(tmp_path) as server:
        assert [ad and ad.contract_id for ad in server.decide({}, slots=slots)] == [None, "a", "b"][-slots:]


def test_a_scored_plan_knows_its_logs_first_position_too(spark, tmp_path):
    log = pd.DataFrame({"view": range(100), "pos": [[0, 1]] * 100, "item": [["a", "b"]] * 100, "score": 0.1})
    rules = CONTRACTS[["contract_id"]].assign(attribute="pos", operator="in", value=[0, 1])
    roles = {"position": "pos", "view": "view", "item": "item", "score": "score"}
    Store(tmp_path).publish(solve(prepare(log, CONTRACTS.assign(demand=1000), targeting=rules, **roles)))
    with AdServer(tmp_path) as server:
        ads = server.decide({}, slots=2, candidates={"a": 0.1, "b": 0.1})
    assert [ad.contract_id for ad in ads] == ["a", "b"]


CANDIDATES = [{"id": "a", "score": 0.04}, {"id": "b", "score": 0.01}]
NESTED = pd.DataFrame({"view": range(60), "device": [{"os": "ios"}] * 60, "shown": [CANDIDATES] * 59 + [[]]})


@pytest.mark.parametrize("stored", ["pandas", "spark", "json lines", "large json lines"])
def test_a_row_for_each_view_with_nested_fields(spark, tmp_path, monkeypatch, stored):
    NESTED.to_json(tmp_path / "log.jsonl", orient="records", lines=True)
    if stored == "large json lines":
        monkeypatch.setattr(opening, "SMALL_BYTES", 200)
    log = {"pandas": NESTED, "spark": to_spark(spark, in_arrow(NESTED))}.get(stored, tmp_path / "log.jsonl")
    rules = pd.DataFrame({"contract_id": ["a"], "attribute": "device.os", "operator": "in", "value": "ios"})
    roles = {"audience": "device.os", "view": "view", "item": "shown.id", "score": "shown.score"}
    edges = prepare(log, CONTRACTS, targeting=rules, **roles).edges
    edges = edges if stored == "pandas" else edges.toPandas()
    assert edges.groupby("contract_id").interest.mean().to_dict() == pytest.approx({"a": 0.04, "b": 0.01})


def test_lists_of_unequal_length_are_refused(spark):
    log = pd.DataFrame({"view": [1], "items": [["a", "b"]], "scores": [[0.1]]})
    with pytest.raises(InputError, match="columns items, scores: a row's lists differ in length"):
        prepare(log, CONTRACTS, view="view", item="items", score="scores")


def test_clicks_may_be_flags_and_may_come_after_their_hour(spark, tmp_path):
    (tmp_path / "log.csv").write_text("unit,n,clicked\n" + "news,1,FALSE\n" * 9 + "news,0,True\nnews,1,no\n")
    edges = prepare(tmp_path / "log.csv", CONTRACTS, page="unit", count="n", click="clicked").edges
    assert edges.toPandas().ctr.tolist() == pytest.approx([0.1, 0.1])
    with pytest.raises(InputError, match="column n: more clicks than impressions"):
        prepare(pd.DataFrame({"unit": ["news"], "n": 5}), CONTRACTS, page="unit", click="n")
