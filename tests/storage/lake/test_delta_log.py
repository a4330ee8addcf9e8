"""Our own Delta reader and writer, held to the protocol, to the deltalake package and to Spark."""

import json
import os
import shutil
import sys
import time
from datetime import datetime, timezone

import deltalake
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, QueryBuilder, write_deltalake

from mgd_spark import solve
from mgd_spark.base.errors import InputError, SetupError
from mgd_spark.base.locations import Location
from mgd_spark.serving import Plan
from mgd_spark.spark.dataframes import to_spark
from mgd_spark.spark.versions import numbers, to_arrow
from mgd_spark.storage.lake.data_files import write_file
from mgd_spark.storage.lake.local_table import LocalTable
from mgd_spark.storage.lake.remote_table import RemoteTable
from mgd_spark.storage.lake.retention import file_retention_seconds
from mgd_spark.storage.lake.table_access import open_table
from tests.support.helpers import running, runs, two_contracts, wait_for_line, write_input
from tests.support.timed import hour, two_days

DAY = 86400
NEW_DELTALAKE = pytest.mark.skipif(
    numbers(deltalake.__version__) < (1, 7),
    reason="deltalake 1.1 cannot write with column mapping, nor make a checkpoint from one of ours",
)
OTHER_WRITER = """
import sys, pyarrow as pa, deltalake
print("ready", flush=True)
for k in range(60):
    retries = deltalake.CommitProperties(max_commit_retries=1000)
    rows = pa.table({"plan_id": ["theirs"], "x": [float(k)]})
    # deltalake 1.1 cannot make a checkpoint from one of ours, and would try to at every hundredth version.
    hook = deltalake.PostCommitHookProperties(create_checkpoint=False)
    deltalake.write_deltalake(
        sys.argv[1], rows, mode="append", commit_properties=retries, post_commithook_properties=hook
    )
"""


def rows_of(key, *values):
    return pa.table({"plan_id": [key] * len(values), "x": pa.array(values, pa.float64())})


def our_table(folder, commits):
    table = LocalTable(folder, "plan_id")
    for k in range(commits):
        table.write(rows_of("a", k), True)
    return table


def add_commit(folder, *actions):
    version = LocalTable(folder).version() + 1
    (folder / f"_delta_log/{version:020}.json").write_text("".join(json.dumps(action) + "\n" for action in actions))


def set_properties(folder, **properties):
    (table := LocalTable(folder)).version()
    configuration = {f"delta.{name}": value for name, value in properties.items()}
    add_commit(folder, {"metaData": table._log.metadata | {"configuration": configuration}})


def backdate(files, days):
    for file in files:
        os.utime(file, (time.time() - days * DAY,) * 2)


@pytest.mark.thorough
def test_no_commit_is_lost_beside_a_writer_that_takes_no_lock(tmp_path):
    table, ours = our_table(tmp_path / "t", 1), 1
    with running([sys.executable, "-c", OTHER_WRITER, tmp_path / "t"], tmp_path / "log") as other:
        wait_for_line(other, tmp_path / "log", "ready")
        while other.poll() is None and ours < 600:
            table.write(rows_of("a", ours), True)
            ours += 1
        assert other.wait() == 0, (tmp_path / "log").read_text()
    assert (len(table.rows("theirs")), len(table.rows("a"))) == (60, ours)


@pytest.mark.parametrize("partitioned", [True, False])
def test_a_version_that_appears_during_a_commit_is_not_overwritten(tmp_path, monkeypatch, partitioned):
    table = LocalTable(tmp_path, "plan_id")
    table.write(rows_of("a", 0), partitioned)
    fsync, rivals = os.fsync, [rows_of("theirs", 1)]

    def overtaken(descriptor):
        if rivals and list(tmp_path.glob("_delta_log/.*.tmp")):
            write_deltalake(tmp_path, rivals.pop(), mode="append")
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", overtaken)
    table.write(rows_of("a", 2), partitioned, ["a"])
    assert (table.version(), sorted(LocalTable(tmp_path).rows()["x"].to_pylist())) == (2, [1, 2])


def test_a_commit_syncs_its_files_and_their_folders(tmp_path, monkeypatch):
    synced = set()
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.add(os.fstat(descriptor).st_ino))
    our_table(tmp_path / "t", 1)
    assert {path.stat().st_ino for path in [tmp_path, *tmp_path.rglob("*")]} <= synced


def test_a_file_that_this_machine_lacks_is_not_committed(tmp_path):
    table = our_table(tmp_path / "here", 1)
    elsewhere = list(write_file(tmp_path / "there", {"plan_id": "b"}, rows_of("b", 1).drop_columns("plan_id")))
    with pytest.raises(SetupError, match="another machine"):
        table.write(rows_of("b"), True, (), elsewhere)
    assert table.keys() == {"a"}


@pytest.mark.parametrize("missing", [0, 2])
def test_a_gap_in_the_log_is_an_error(tmp_path, missing):
    our_table(tmp_path, 4)
    (tmp_path / f"_delta_log/{missing:020}.json").unlink()
    with pytest.raises(InputError, match=f"{missing:020}.json is missing"):
        open_table(Location.parse(tmp_path))


def test_a_reader_that_is_behind_a_gap_needs_a_checkpoint_to_cross_it(tmp_path):
    behind, further_behind = our_table(tmp_path, 2), LocalTable(tmp_path)
    further_behind.version()
    our_table(tmp_path, 10)
    (tmp_path / f"_delta_log/{4:020}.json").unlink()
    assert len(behind.rows()) == 12
    (tmp_path / f"_delta_log/{10:020}.checkpoint.parquet").unlink()
    with pytest.raises(InputError, match="damaged"):
        further_behind.rows()


def test_timestamp_partitions_are_instants_in_any_time_zone(mgd, tmp_path):
    supply, contracts, edges = two_days()
    write_input(tmp_path, supply, contracts, edges)
    timed = pa.table(supply).cast(
        pa.schema(f.with_type(pa.timestamp("us", "UTC")) if "_at" in f.name else f for f in pa.table(supply).schema)
    )
    write_deltalake(tmp_path / "delta", timed, partition_by=["starts_at"])
    given = ["--input", tmp_path, "--supply", tmp_path / "delta", "--time-zone", "Asia/Tokyo", "--engine=process"]
    mgd("solve", *given, "--output", tmp_path / "plans")
    assert datetime.fromtimestamp(runs(tmp_path / "plans")[0].horizon.first / 1e6, timezone.utc) == hour(0)


def test_a_shallow_clone_is_read_and_its_source_is_never_vacuumed(spark, tmp_path):
    our_table(source := tmp_path / "a source", 3)
    spark.sql(f"CREATE TABLE delta.`{tmp_path}/clone` SHALLOW CLONE delta.`{source}`")
    clone = open_table(Location.parse(tmp_path / "clone"), "plan_id", writing=True)
    assert sorted(clone.rows()["x"].to_pylist()) == [0, 1, 2]
    clone.write(rows_of("a", 7), True, ["a"])
    clone.vacuum(False)
    assert (len(clone.rows()), len(LocalTable(source).rows())) == (1, 3)


@NEW_DELTALAKE
def test_a_store_with_column_mapping_takes_plans_without_spark(spark, mgd, tmp_path):
    plans, output = tmp_path / "plans", f"--output={tmp_path}/plans"
    solve(*two_days()).publish(plans, run_id="first")
    for table in ("runs", "contract_duals", "allocation"):
        spark.sql(f"ALTER TABLE delta.`{plans / table}` SET TBLPROPERTIES ('delta.columnMapping.mode' = 'name')")
    given = ["--input", write_input(tmp_path / "in", *two_contracts()), "--run-id=second"]
    mgd("solve", "--engine=process", output, *given)
    assert Plan.load(plans).weights("r").x[0] == pytest.approx([0.6, 0.3])
    mgd("rollback", output)
    mgd("prune", output, "--keep=0")
    assert [row.run_id for row in spark.read.format("delta").load(str(plans / "runs")).collect()] == ["first"]


@pytest.mark.parametrize(
    ("interval", "seconds"),
    [
        ("interval 1 week 3 days", 10 * DAY),
        ("INTERVAL 2 Hours 30 MINUTES", 9000),
        ("1 day -1 hour", DAY - 3600),
        ("interval 1.5 seconds 500 milliseconds", 2),
        ("interval 90000000 microseconds", 90),
    ],
)
def test_a_retention_is_the_sum_of_its_terms(interval, seconds):
    assert file_retention_seconds({"delta.deletedFileRetentionDuration": interval}) == pytest.approx(seconds)


@pytest.mark.parametrize("interval", ["interval 1 month", "", "1 week or so"])
def test_a_retention_that_cannot_be_read_is_refused(interval):
    with pytest.raises(InputError, match="deletedFileRetentionDuration"):
        file_retention_seconds({"delta.deletedFileRetentionDuration": interval})


@pytest.mark.parametrize(
    "kind", [LocalTable, pytest.param(lambda folder, key: RemoteTable(folder.as_uri(), key), marks=NEW_DELTALAKE)]
)
@pytest.mark.parametrize(
    ("days", "cleanup", "kept"), [(9, "true", [1, 1]), (11, "true", [0, 0]), (11, "false", [0, 1])]
)
def test_a_vacuum_keeps_orphans_and_the_log_for_as_long_as_the_table_asks(tmp_path, kind, days, cleanup, kept):
    our_table(tmp_path, 12)
    both = dict.fromkeys(("deletedFileRetentionDuration", "logRetentionDuration"), "interval 1 week 3 days")
    set_properties(tmp_path, **both, enableExpiredLogCleanup=cleanup)
    shutil.copy(next(tmp_path.glob("plan_id=a/*")), orphan := tmp_path / "plan_id=a/orphan.parquet")
    backdate(tmp_path.rglob("*"), days)
    kind(tmp_path, "plan_id").vacuum(True)
    assert [orphan.exists(), (tmp_path / f"_delta_log/{0:020}.json").exists()] == kept
    assert len(LocalTable(tmp_path).rows()) == 12


@pytest.mark.parametrize(
    ("added", "removed"),
    [
        ("é.parquet", "%C3%A9.parquet"),
        ("%c3%a9.parquet", "%C3%A9.parquet"),
        ("file:{folder}/é.parquet", "file://{folder}/%C3%A9.parquet"),
    ],
)
def test_a_file_is_removed_under_any_spelling_of_its_uri(tmp_path, added, removed):
    table = our_table(tmp_path, 1)
    pq.write_table(pa.table({"x": [7.0]}), tmp_path / "é.parquet")
    file = {"partitionValues": {"plan_id": "a"}, "size": 1, "dataChange": True}
    add_commit(tmp_path, {"add": file | {"path": added.format(folder=tmp_path)}})
    assert table.rows()["x"].to_pylist() == [0, 7]
    add_commit(tmp_path, {"remove": file | {"path": removed.format(folder=tmp_path)}})
    assert table.rows()["x"].to_pylist() == [0]


def test_an_unknown_table_feature_is_refused_by_name(tmp_path):
    our_table(tmp_path, 1)
    protocol = {"minReaderVersion": 1, "minWriterVersion": 7, "writerFeatures": ["futureFeature"]}
    add_commit(tmp_path, {"protocol": protocol})
    assert len(open_table(Location.parse(tmp_path)).rows()) == 1
    table = open_table(Location.parse(tmp_path), "plan_id", writing=True)
    for change in (lambda: table.write(rows_of("b", 1), True), lambda: table.vacuum(True)):
        with pytest.raises(InputError, match="futureFeature"):
            change()
    add_commit(tmp_path, {"protocol": protocol | {"minReaderVersion": 3, "readerFeatures": ["futureFeature"]}})
    with pytest.raises(InputError, match="futureFeature"):
        open_table(Location.parse(tmp_path)).rows()


@pytest.mark.parametrize(
    ("seed", "partitioned"),
    [(0, True), (1, False), *(pytest.param(k, k % 2, marks=pytest.mark.long) for k in range(2, 8))],
)
@NEW_DELTALAKE
def test_three_writers_and_three_readers_agree_on_a_random_history(spark, tmp_path, seed, partitioned):
    rng, keys, expected = np.random.default_rng(seed), ["a", "b c", "é/%=1"], []
    ours, columns, by = LocalTable(tmp_path, "plan_id"), ["x"], ["plan_id"] * bool(partitioned)

    def by_us(rows, key):
        ours.write(rows, bool(partitioned), [key] if key else [])

    def by_deltalake(rows, key):
        how = {"mode": "overwrite", "predicate": f"plan_id = '{key}'"} if key else {"mode": "append"}
        write_deltalake(tmp_path, rows, partition_by=by, schema_mode="merge", **how)

    def by_spark(rows, key):
        writer = to_spark(spark, rows).coalesce(1).write.format("delta").partitionBy(*by).option("mergeSchema", True)
        writer = writer.option("replaceWhere", f"plan_id = '{key}'") if key else writer
        writer.mode("overwrite" if key else "append").save(str(tmp_path))

    def listed(rows):
        return sorted(sorted((k, v) for k, v in row.items() if v is not None) for row in rows)

    upkeep = [
        lambda: ours.vacuum(False),
        lambda: DeltaTable(tmp_path).create_checkpoint(),
        lambda: DeltaTable(tmp_path).optimize.compact(),
    ]
    for step in range(24):
        key, replaces = str(rng.choice(keys)), step > 0 and rng.random() < 0.4
        columns += [f"c{step}"] * (rng.random() < 0.15)
        values = {name: rng.random(2) for name in columns}
        write = rng.choice([by_us, by_us, by_deltalake, by_deltalake, by_spark])
        if write is by_spark:
            # deltalake 1.7 goes on reading a file that it removed, if Spark gave it a name that is not ASCII.
            key = key.replace("é", "e")
        rows = pa.table({"plan_id": [key] * 2, **values})
        write(rows, key if replaces else None)
        expected = [row for row in expected if not (replaces and row["plan_id"] == key)] + rows.to_pylist()
        if rng.random() < 0.3:
            rng.choice(upkeep)()
        theirs = pa.table(QueryBuilder().register("t", DeltaTable(tmp_path)).execute("select * from t"))
        found = [ours.rows(), LocalTable(tmp_path).rows(), theirs]
        found += [to_arrow(spark.read.format("delta").load(str(tmp_path)))] if step % 6 == 5 else []
        assert [listed(rows.to_pylist()) for rows in found] == [listed(expected)] * len(found), step
