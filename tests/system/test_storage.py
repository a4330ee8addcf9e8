"""Input and store on S3 and HDFS: real servers on loopback, with Spark and without."""

import json
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import boto3
import pandas as pd
import pytest

from mgd_spark import pace
from mgd_spark.base.locations import Location
from mgd_spark.serving import AdServer, Plan
from mgd_spark.storage.inputs.file_listing import file_system
from tests.support.buckets import bucket
from tests.support.helpers import ROOT, SPARK_ENV, finished, runs, stored
from tests.support.sites import publish_site, visit
from tests.support.timed import hour, two_days
from tests.system.hadoop import CLUSTER_JARS, S3_JARS, class_path, s3a_settings

pytestmark = [pytest.mark.slow, pytest.mark.platform]
FORKED = """
import multiprocessing, sys
from mgd_spark.serving import Plan
plan = Plan.load(sys.argv[1])
worker = multiprocessing.get_context("fork").Process(target=plan.refresh)
worker.start()
worker.join()
sys.exit(worker.exitcode)
"""


@pytest.fixture
def s3(tmp_path, monkeypatch):
    """A bucket with the input."""
    supply, contracts, edges = two_days()
    (tmp_path / "in/edges/request_id=r").mkdir(parents=True)
    supply.to_parquet(tmp_path / "in/supply.parquet", coerce_timestamps="us")
    contracts.to_csv(tmp_path / "in/contracts.csv", sep=";", index=False)
    edges[["contract_id"]].to_csv(tmp_path / "in/edges/request_id=r/part.csv", index=False)
    with bucket(tmp_path, monkeypatch) as environment:
        client = boto3.client("s3")
        for file in filter(Path.is_file, (tmp_path / "in").rglob("*")):
            client.upload_file(str(file), "ads", str(file.relative_to(tmp_path)))
        yield environment["AWS_ENDPOINT_URL"]


def share(store):
    return Plan.load(store).weights("r", hour(12)).x[0, 0]


def test_a_store_on_s3_is_solved_paced_and_pruned_without_spark(s3, mgd):
    output = ["--output", "s3://ads/plans", "--engine=process"]
    mgd("doctor", *output)
    for name in ("first", "second"):
        mgd("solve", "--input", "s3a://ads/in", *output, "--run-id", name, "--hold")
        mgd("verify", *output, "--run-id", name, "--promote")
    plan = Plan.load("s3://ads/plans")
    statuses = [
        pace("s3://ads/plans", pd.DataFrame({"contract_id": ["whole"], "delivered": [0]}), at=hour(h)).status
        for h in (9, 12, 11)
    ]
    assert (statuses, plan.refresh(), plan.paced_at) == (["paced", "paced", "superseded"], True, hour(12))
    mgd("export", output[0], output[1], "--to", "s3a://ads/duals.json")
    system, path = file_system(Location.parse("s3://ads/duals.json"))
    assert json.load(system.open_input_stream(path))["plans"][-1]["paced_at"] == "2026-05-04T12:00:00Z"
    mgd("rollback", *output)
    mgd("prune", *output, "--keep=0")
    assert ([run.run_id for run in runs("s3://ads/plans")], share("s3://ads/plans")) == (
        ["first"],
        pytest.approx(1 / 8),
    )
    for _ in range(4):  # a reader's threads must not outlive it
        finished([sys.executable, "-c", FORKED, "s3://ads/plans"])


def publish(mgd, *names):
    for name in names:
        mgd("solve", "--engine=process", "--input=s3://ads/in", "--output=s3://ads/plans", "--run-id", name)


def keys(prefix):
    return [one["Key"] for one in boto3.client("s3").list_objects_v2(Bucket="ads", Prefix=prefix).get("Contents", [])]


def test_a_commit_that_lands_but_is_answered_with_an_error_counts_once(s3, mgd, tmp_path):
    (tmp_path / "fail-commits").touch()
    publish(mgd, "first", "second", "third")
    mgd("rollback", "--output=s3://ads/plans", "--engine=process")
    assert list(tmp_path.glob("-ads-plans-runs-*"))
    assert [run.run_id for run in runs("s3://ads/plans")] == ["first", "second", "third"]
    assert Plan.load("s3://ads/plans").run_id == "second"
    assert [len(stored("s3://ads/plans", name).contract_duals) for name in ("first", "third")] == [2, 2]


def test_other_threads_run_while_a_refresh_waits_for_s3(s3, mgd, tmp_path):
    publish(mgd, "first")
    plan = Plan.load("s3://ads/plans")
    publish(mgd, "second")
    (tmp_path / "hold-requests").touch()
    with ThreadPoolExecutor(1) as pool:
        refreshed = pool.submit(plan.refresh)
        while not refreshed.done():
            (tmp_path / "asking").unlink(missing_ok=True)
            time.sleep(0.001)
    assert (refreshed.result(), (tmp_path / "client-froze").exists()) == (True, False)


@pytest.mark.parametrize("plans", [1, 2])
def test_a_server_notices_a_store_that_was_made_anew(s3, mgd, plans):
    publish(mgd, "old", "old")
    plan = Plan.load("s3://ads/plans")
    for key in keys("plans/"):
        boto3.client("s3").delete_object(Bucket="ads", Key=key)
    publish(mgd, *["new"] * plans)
    assert (plan.refresh(), plan.run_id) == (True, "new")


def test_a_prune_on_s3_leaves_only_the_last_pacing(s3, mgd):
    publish(mgd, "first")
    plan = Plan.load("s3://ads/plans")
    for h in range(9, 14):
        pace("s3://ads/plans", pd.DataFrame({"contract_id": ["whole"], "delivered": [0]}), at=hour(h))
        if h == 9:
            plan.refresh()
    mgd("prune", "--output=s3://ads/plans", "--engine=process", "--keep=1")
    assert len(keys("plans/pacing/plan_id")) == 1
    assert len([key for key in keys("plans/pacing/_delta_log") if key.endswith(".json")]) == 1
    assert (plan.refresh(), plan.paced_at) == (True, hour(13))


def test_two_servers_share_a_bucket_of_events(s3, monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    plans = publish_site(tmp_path, {"contract_id": ["shoes"], "demand": [1000]})
    with AdServer(plans, events="s3://ads/events") as one, AdServer(plans, events="s3://ads/events") as other:
        assert [visit(server, "u") for server in (one, other, one)] == [{"shoes"}] * 3
    assert pace(plans, events="s3://ads/events", at=hour(13)).contracts["delivered"].to_pylist() == [3]


@pytest.mark.long
def test_s3_and_hdfs_through_spark(s3, mgd, tmp_path):
    conf = {"spark.driver.extraClassPath": class_path([*S3_JARS, *CLUSTER_JARS]), "spark.sql.shuffle.partitions": "2"}
    conf |= s3a_settings(s3)
    commands = [["solve", f"--input={root}/in", f"--output={root}/plans"] for root in ("s3a://ads", "hdfs:")]
    commands += [["verify", "--output=hdfs:/plans"], ["doctor", "--output=s3a://ads/plans"]]
    (tmp_path / "fail-commits").touch()
    finished(
        [sys.executable, ROOT / "tests/system/on_storage.py", json.dumps([conf, str(tmp_path), commands])],
        env=os.environ | SPARK_ENV | {"PYTHONPATH": str(ROOT)},
        cwd=tmp_path,
    )
    assert (share("s3://ads/plans"), share(tmp_path / "from-hdfs")) == pytest.approx((1 / 8, 1 / 8))
    mgd("solve", "--engine=process", "--input", "s3://ads/in", "--output", "s3://ads/plans", "--warm-start=current")
    assert [run.passes for run in runs("s3://ads/plans")[1:]] == [1]
