"""A standalone cluster and a Spark Connect server, both on loopback."""

import os
import time
import venv
from contextlib import ExitStack

import pandas as pd
import pytest
from pyspark.find_spark_home import _find_spark_home

from mgd_spark.spark.jars import delta_jars
from mgd_spark.spark.session import DEFAULTS, EXTENSION, LOCAL_DEFAULTS
from tests.support.helpers import (
    MGD,
    PACKAGING,
    ROOT,
    SPARK_ENV,
    SPARK_SUBMIT,
    finished,
    free_port,
    kill,
    running,
    stored,
    wait_for_line,
)
from tests.support.oracle import assert_optimal

pytestmark = pytest.mark.slow
CATALOG = "spark.sql.catalog.spark_catalog"


def conf(settings):
    return [part for key, value in settings.items() for part in ("--conf", f"{key}={value}")]


@pytest.mark.long
def test_the_packaged_job_on_two_workers_survives_a_killed_executor(solved, tmp_path):
    dist, home, port = tmp_path / "dist", _find_spark_home(), free_port()
    finished(["bash", ROOT / "scripts/package.sh", dist], env=os.environ | PACKAGING)
    # A Python with no packages: all but Spark must come from what was built.
    venv.create(tmp_path / "bare", symlinks=True)
    env = os.environ | SPARK_ENV | {"SPARK_HOME": home, "PYSPARK_PYTHON": str(tmp_path / "bare/bin/python")}
    env |= {"SPARK_SCALA_VERSION": "2.13", "PYTHONPATH": "", "MGD_CACHE_DIR": str(tmp_path / "cache")}
    finished([env["PYSPARK_PYTHON"], "-c", "import mgd_spark"], code=1, env=env, cwd=tmp_path)
    master = f"spark://127.0.0.1:{port}"
    (tmp_path / "daemon.conf").write_text("spark.master.rest.enabled false\n")

    with ExitStack() as stack:

        def daemon(kind, log, ready, *arguments):
            command = [f"{home}/bin/spark-class", f"org.apache.spark.deploy.{kind}", "--host", "127.0.0.1"]
            command += ["--webui-port", free_port(), "--properties-file", "daemon.conf", *arguments]
            process = stack.enter_context(running(command, tmp_path / log, env=env, cwd=tmp_path))
            wait_for_line(process, tmp_path / log, ready)
            return process

        daemon("master.Master", "master.log", "ALIVE", "--port", port)
        workers = [
            daemon("worker.Worker", f"{name}.log", "Successfully registered", "-c", 1, "-m", "4g", "-d", name, master)
            for name in ("one", "two")
        ]
        settings = LOCAL_DEFAULTS | {"spark.cores.max": 2, "spark.scheduler.minRegisteredResourcesRatio": 1}
        command = ["bash", dist / "submit.sh", dist / "spark-standalone.conf", "--master", master]
        command += [*conf(settings), dist / "jobs/solve.py", "--input", solved.input, "--output", tmp_path / "plans"]
        driver_env = env | {"PYTHONPATH": str(dist / "mgd_env"), "MGD_DELTA_JARS": str(dist / "jars")}
        log = tmp_path / "driver.log"
        driver = stack.enter_context(running([*command, "--partitions", 4], log, env=driver_env, cwd=tmp_path))
        wait_for_line(driver, log, "pass   2")
        # Frozen first, so that it is sure to hold a task of a pass when it dies.
        # spark-class may leave the subshell that built the worker's command as a dead child.
        [executor] = [child for child in workers[0].children() if child.name() == "java"]
        executor.suspend()
        time.sleep(2)
        kill(executor)
        assert driver.wait(400) == 0, log.read_text()[-5000:]
    assert (tmp_path / "cache/kernels").exists()
    assert [file.name for file in (tmp_path / "cache").rglob("*.nbi")] == [], "these kernels were not shipped"
    assert "residual" in log.read_text().partition("Lost executor")[2]
    assert_optimal(*solved.tables, stored(tmp_path / "plans"))


def test_a_spark_connect_server_solves_and_verifies(solved, tmp_path):
    port = free_port()
    settings = {"spark.connect.grpc.binding.address": "127.0.0.1", "spark.connect.grpc.binding.port": port}
    settings |= LOCAL_DEFAULTS | {
        "spark.sql.extensions": EXTENSION,
        CATALOG: DEFAULTS[CATALOG],
        "spark.log.level": "INFO",
    }
    # Only with this package's defaults can Spark open a file that has nanoseconds.
    edges = solved.tables[2].assign(seen=pd.Timestamp("2026-01-01").as_unit("ns"))
    pd.concat([edges] * 999).assign(request_id="x").to_parquet(tmp_path / "edges.parquet")
    server = [
        SPARK_SUBMIT,
        "--class",
        "org.apache.spark.sql.connect.service.SparkConnectServer",
        "--master",
        "local[2]",
    ]
    server += [*conf(settings), "--driver-class-path", os.pathsep.join(map(str, delta_jars()))]
    remote = ["--master", f"sc://127.0.0.1:{port}", "--output", tmp_path / "plans"]
    with running(server, tmp_path / "log", env=os.environ | SPARK_ENV, cwd=tmp_path) as process:
        wait_for_line(process, tmp_path / "log", "Spark Connect server started")
        finished([*MGD, "solve", *remote, "--input", solved.input, "--partitions", 2])
        finished([*MGD, "solve", *remote, "--input", solved.input, "--method", "paper", "--max-passes", 3], code=3)
        finished([*MGD, "verify", *remote])
        assert (
            "not in supply"
            in finished(
                [*MGD, "solve", *remote, "--input", solved.input, "--edges", tmp_path / "edges.parquet"], code=2
            ).stderr
        )
    assert_optimal(*solved.tables, stored(tmp_path / "plans"))


def test_packaging_refuses_a_python_without_pyspark(tmp_path):
    venv.create(tmp_path / "bare", symlinks=True)
    env = os.environ | {"PYTHON": str(tmp_path / "bare/bin/python"), "SPARK_HOME": "", "PYTHONPATH": ""}
    assert "cannot import pyspark" in finished(["bash", ROOT / "scripts/package.sh", tmp_path], code=1, env=env).stderr
