"""What schedulers and managed platforms need of the commands."""

import json
import sys

import pandas as pd
import pytest

from mgd_spark import Store, pace, solve
from mgd_spark.cli.main import main
from mgd_spark.serving import AdServer
from tests.support.helpers import two_contracts, write_input
from tests.support.sites import NOON, later, publish_site, visit
from tests.support.timed import hour, two_days

GLUE = ["true", "--JOB_ID", "j_1", "--enable-metrics", "--job-bookmark-option", "job-bookmark-disable"]
GLUE += ["--TempDir=s3://ads/tmp", "--tenant-internal", "glue"]


def demands(store):
    return Store(store).table("contract_duals").set_index("contract_id").demand.to_dict()


@pytest.fixture
def solving(tmp_path):
    def arguments(*problem):
        folder = write_input(tmp_path / "in", *problem)
        return ["solve", f"--input={folder}", "--engine=process", f"--output={tmp_path}/plans"]

    return arguments


@pytest.mark.parametrize("misspelt", [None, "--min-fulfillment", "--MIN_FULFILMENT", "--events-dir"])
def test_a_job_file_takes_glues_arguments_and_no_misspelt_one(solving, monkeypatch, capsys, tmp_path, misspelt):
    own = [*solving(*two_contracts())[1:], misspelt or "--min-fulfilment", "0.5"]
    monkeypatch.setattr(sys, "argv", ["solve.py", *GLUE, *own, "--JOB_NAME", "daily"])
    if misspelt:
        with pytest.raises(SystemExit, match="2"):
            main("solve")
        assert misspelt in capsys.readouterr().err
    else:
        main("solve")
        assert Store(tmp_path / "plans").current.status == "optimal"


@pytest.mark.parametrize("source", ["--events", "--delivered"])
def test_counts_that_are_not_there_yet_give_way_to_the_stores_only_when_asked(solving, mgd, tmp_path, source):
    arguments = *solving(*two_days()), source, tmp_path / "later", "--at", hour(20).isoformat()
    assert "does not exist" in mgd(*arguments, code=2).err
    assert "does not exist, so the store's" in mgd(*arguments, "--missing-ok").err
    assert demands(tmp_path / "plans")["whole"] == 600
    pace(tmp_path / "plans", pd.DataFrame({"contract_id": ["whole"], "delivered": [150]}), at=hour(12))
    mgd(*arguments, "--missing-ok")
    assert demands(tmp_path / "plans")["whole"] == 450


def test_a_prune_need_not_find_events(mgd, tmp_path):
    solve(*two_contracts()).publish(tmp_path / "plans")
    arguments = "prune", "--output", tmp_path / "plans", "--events", tmp_path / "later"
    assert "does not exist" in mgd(*arguments, code=2).err
    assert "No events to merge" in mgd(*arguments, "--missing-ok").out


def test_without_periods_at_is_the_time_of_the_counts(solving, mgd, tmp_path):
    site = publish_site(tmp_path / "site", {"contract_id": ["a"], "demand": [1000]})
    with AdServer(site, events=tmp_path / "events") as server:
        assert [visit(server, None, at) for at in (NOON, NOON, later(hours=3))] == [{"a"}] * 3
    arguments = *solving(*two_contracts()), "--at", later(hours=1).isoformat()
    assert "at needs a supply with periods" in mgd(*arguments, code=2).err
    mgd(*arguments, "--events", tmp_path / "events")
    assert demands(tmp_path / "plans") == {"a": 58, "b": 30}
    mgd("verify", "--output", tmp_path / "plans")
    (tmp_path / "counts.csv").write_text("contract_id,delivered\nb,5\n")
    mgd(*arguments, "--delivered", tmp_path / "counts.csv")
    assert demands(tmp_path / "plans") == {"a": 60, "b": 25}


def test_the_outcome_file_has_the_result_or_the_error(solving, mgd, tmp_path, monkeypatch):
    monkeypatch.setenv("MGD_OUTCOME_FILE", str(file := tmp_path / "outcome.json"))
    mgd(*solving(*two_contracts(200)), "--min-fulfilment=0.9", code=4)
    outcome = json.loads(file.read_text())
    assert (outcome["exit_code"], "contract_duals" in outcome["result"]) == (4, False)
    assert "fulfilment" in outcome["result"]["held_back"]
    mgd(*solving(*two_contracts(-1)), code=2)
    assert "column demand" in json.loads(file.read_text())["error"]
