import json
import sys
import zipfile

import pytest

from mgd_spark.base.errors import SetupError
from mgd_spark.base.locations import Location
from mgd_spark.spark import java
from mgd_spark.spark.jars import delta_jars
from mgd_spark.spark.versions import check_delta, delta_artifacts, spark_version
from mgd_spark.storage.store import spark_tables
from mgd_spark.tables.plan_schemas import STORED
from mgd_spark.workflows.doctor import DRIVER_FLOORS, FLOORS
from tests.support.helpers import ROOT, finished


@pytest.mark.parametrize(
    ("spark", "installed", "jar"),
    [
        ("3.5.6", "3.3.0", "delta-spark_2.12-3.3.0.jar"),
        ("3.5.6-amzn-1", "4.4.1", "delta-spark_2.12-3.3.2.jar"),
        ("4.0.1", "4.0.0", "delta-spark_2.13-4.0.0.jar"),
        ("4.1.1", "4.0.0", "delta-spark_4.1_2.13-4.4.1.jar"),
    ],
)
def test_the_jar_for_each_spark(spark, installed, jar):
    assert delta_artifacts(spark, installed)[0].file == jar
    check_delta([f"jar:file:/opt/{jar}!/io/delta"], spark)


@pytest.mark.parametrize(
    ("spark", "jar", "delta"),
    [
        ("3.5.5", "delta-spark_2.13-4.0.0.jar", "4.0.0"),
        ("4.2.0", "io.delta:delta-spark_2.12:3.3.2", "3.3.2"),
        ("4.2.0", "delta-spark_4.1_2.13-4.4.1.jar", "4.4.1"),
    ],
)
def test_a_mismatch_names_both_versions(spark, jar, delta):
    with pytest.raises(SetupError, match=f"Delta {delta}.*Spark {spark}"):
        check_delta([jar], spark)


def test_a_folder_of_jars_for_another_spark(tmp_path, monkeypatch):
    zipfile.ZipFile(tmp_path / "delta-core_2.12-2.4.0.jar", "w").close()
    monkeypatch.setenv("MGD_DELTA_JARS", str(tmp_path))
    with pytest.raises(SetupError, match=f"Delta 2.4.0.*Spark {spark_version()}"):
        delta_jars()


def test_success_raises_no_system_exit():
    script = "import sys; from mgd_spark.cli.main import main; sys.argv[1:] = ['--version']; main(); print('went on')"
    assert finished([sys.executable, "-c", script]).stdout.endswith("went on\n")


def test_unity_catalog_names_its_tables_with_dots():
    assert str(Location.parse("uc://main.plans") / "runs") == "uc://main.plans.runs"


def test_the_doctor_has_the_floors_of_the_requirements():
    required = "".join(file.read_text() for file in ROOT.glob("conf/requirements-*.txt"))
    assert [name for name, floor in (FLOORS | DRIVER_FLOORS).items() if f"{name}>={floor}" not in required] == [
        "mgd_spark"
    ]


def test_the_doctor_checks_each_part_and_reports_a_fault(spark, mgd, solved, tmp_path):
    found = json.loads(mgd("doctor", "--output", tmp_path / "new", "--json").out)
    assert list(found) == ["driver", "Spark", "Delta Lake", "executors", "caching", "writing", "serving", "pacing"]
    assert ("numba" in found["executors"]["found"], "delta-spark" in found["Delta Lake"]["found"]) == (True, True)
    (tmp_path / "file").write_text("")
    assert "FAULT  writing" in mgd("doctor", "--output", tmp_path / "file", "--engine=process", code=1).out


def test_the_doctor_finds_row_tracking_which_new_tables_do_not_get(spark, mgd, tmp_path):
    spark_tables.write(spark, Location.parse(tmp_path), "pacing", STORED["pacing"].empty_table(), (), "true")
    table = f"delta.`{tmp_path}/pacing`"
    assert dict(spark.sql(f"SHOW TBLPROPERTIES {table}").collect())["delta.enableRowTracking"] == "false"
    doctor = "doctor", "--output", tmp_path, "--engine=process"
    mgd(*doctor)
    spark.sql(f"ALTER TABLE {table} SET TBLPROPERTIES ('delta.enableRowTracking' = 'true')")
    assert "`mgd pace` cannot write to the store: pacing" in mgd(*doctor, code=1).out


def test_a_spark_that_delta_has_no_build_for_is_refused_with_that_reason():
    with pytest.raises(SetupError, match="Spark 4.3.0 is not supported, because Delta"):
        delta_artifacts("4.3.0", "4.4.1")
    assert delta_artifacts("4.3.0", "4.5.0")[0].name == "delta-spark_4.3_2.13"


def java_home(folder, version):
    (folder / "bin").mkdir(parents=True)
    (folder / "bin/java").write_text(f"#!/bin/sh\necho 'openjdk version \"{version}.0.1\"' >&2\n")
    (folder / "bin/java").chmod(0o755)
    return folder


@pytest.mark.parametrize(
    ("spark", "version", "runs"), [("3.5.3", 21, False), ("4.1.1", 25, False), ("4.1.1", 21, True)]
)
def test_a_java_that_spark_does_not_run_on_is_replaced_or_refused(monkeypatch, tmp_path, spark, version, runs):
    monkeypatch.setattr(java, "_spark", lambda: spark)
    monkeypatch.setattr(java, "INSTALLED", ())
    monkeypatch.setattr(java, "OWN", tmp_path / "absent")
    monkeypatch.setenv("JAVA_HOME", str(java_home(tmp_path / "given", version)))
    if not runs:
        with pytest.raises(SetupError, match=f"Java {version}, on which Spark {spark} does not run"):
            java.java_command()
    monkeypatch.setattr(java, "OWN", java_home(tmp_path / "other", 17))
    assert java.java_command() == str(tmp_path / ("given" if runs else "other") / "bin/java")
