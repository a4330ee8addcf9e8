"""The packaged job on YARN, and on a standalone cluster of three hosts that share no folder."""

import os
import re
import shutil
import sys
import time
import venv
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace

import pyarrow.parquet as pq
import pytest

from mgd_spark.planning.preparation.synthetic import InstanceSpec, chunk, instance
from tests.support.buckets import aws_environment
from tests.support.helpers import MGD, PACKAGING, ROOT, SPARK_ENV, finished, kill, running, wait_for_line
from tests.system.hadoop import S3_JARS, SPARK_HOME, class_path, s3a_settings
from tests.system.test_cluster import conf

pytestmark = [pytest.mark.slow, pytest.mark.long, pytest.mark.timeout(1800)]
HOSTS = {"driver": "10.213.0.1", "one": "10.213.0.2", "two": "10.213.0.3"}
SERVE = """
import sys, numpy
from mgd_spark.serving import Plan
plan = Plan.load(sys.argv[1])
print(plan.run_id, len(plan.fill_page("r0", numpy.random.default_rng(0))))
"""
UPLOAD = """
import sys, pathlib, boto3
(client := boto3.client("s3")).create_bucket(Bucket="ads")
for file in pathlib.Path("in").rglob("*.parquet"):
    client.upload_file(str(file), "ads", str(file))
"""
SMALL_CLUSTER = {"spark.ui.enabled": "false", "spark.databricks.delta.snapshotPartitions": 1}


@pytest.fixture(scope="module")
def packaged(tmp_path_factory):
    """What package.sh builds, an input of two pairs of files, and a Python that has no packages."""
    own, bare = tmp_path_factory.mktemp("own"), tmp_path_factory.mktemp("bare")
    finished(["bash", ROOT / "scripts/package.sh", own / "dist"], env=os.environ | PACKAGING)
    venv.create(bare, symlinks=True)
    spec = InstanceSpec(edges=500_000, contracts=100)
    for name in ("supply", "edges"):
        (own / "in" / name).mkdir(parents=True)
    for k in range(spec.chunks):
        for name, rows in zip(("supply", "edges"), chunk(spec, k), strict=False):
            pq.write_table(rows, own / f"in/{name}/part-{k}.parquet")
    pq.write_table(instance(spec)[1], own / "in/contracts.parquet")
    env = os.environ | SPARK_ENV | {"SPARK_HOME": SPARK_HOME, "PYSPARK_PYTHON": str(bare / "bin/python")}
    client = {"PYTHONPATH": str(own / "dist/mgd_env"), "MGD_DELTA_JARS": str(own / "dist/jars")}
    return SimpleNamespace(folder=own, dist=own / "dist", env=env | {"PYTHONPATH": ""}, client=client)


def test_yarn_in_cluster_mode_and_in_client_mode(packaged, tmp_path):
    (tmp_path / "in").symlink_to(packaged.folder / "in")
    dist, log = packaged.dist, tmp_path / "yarn.log"
    with running(
        [sys.executable, ROOT / "tests/system/hadoop.py", tmp_path], log, env=packaged.env, cwd=tmp_path
    ) as yarn:
        wait_for_line(yarn, log, "Ready at")
        env = packaged.env | {"HADOOP_CONF_DIR": str(tmp_path / "conf")}
        sizes = {"executor.cores": 2, "executor.instances": 1, "executor.memory": "1g", "driver.memory": "1g"}
        settings = {f"spark.{key}": value for key, value in sizes.items()} | SMALL_CLUSTER
        for role in ("executorEnv", "yarn.appMasterEnv"):
            names = ("SPARK_LOCAL_IP", "JDK_JAVA_OPTIONS")
            settings |= {f"spark.{role}.{name}": SPARK_ENV[name] for name in names}
            settings[f"spark.{role}.MGD_CACHE_DIR"] = tmp_path / "cache"
        settings["spark.pyspark.python"] = env["PYSPARK_PYTHON"]
        submit = ["bash", "submit.sh", "spark-yarn.conf", *conf(settings)]
        client, output = [*submit, "--deploy-mode", "client"], ["--output", "hdfs:///plans"]
        solve = ["jobs/solve.py", "--input", "hdfs:///in", *output, "--run-id"]
        finished([*submit, *solve, "cluster"], env=env, cwd=dist)
        said = finished([*client, *solve, "client"], env=env | packaged.client, cwd=dist)
        assert "no shuffle was needed" in said.stdout + said.stderr
        store = re.findall(r"Ready at (.*)", log.read_text())[0] + "/plans"
        finished([*submit, "jobs/verify.py", *output, "--run-id", "cluster"], env=env, cwd=dist)
        # Without Spark, an input on HDFS would need libhdfs, so this takes the local original.
        finished([*MGD, "verify", "--output", store, "--input", tmp_path / "in", "--engine=process", "--run-id=client"])
        assert finished([sys.executable, "-c", SERVE, store]).stdout == "client 1\n"


@contextmanager
def network_namespaces():
    """Give each host's namespace. They are joined by a bridge in one more, and none reaches this machine's network."""
    names = {host: f"mgd-{os.getpid()}-{host}" for host in ("switch", *HOSTS)}
    with ExitStack() as made:

        def ip(host, words):
            finished(["ip", "-n", names[host], *words.split()])

        for name in names.values():
            finished(["ip", "netns", "add", name])
            made.callback(finished, ["ip", "netns", "delete", name])
        ip("switch", "link add name hub up type bridge")
        for host, address in HOSTS.items():
            ip("switch", f"link add name {host} up master hub type veth peer name eth0 netns {names[host]}")
            for words in (f"address add {address}/24 dev eth0", "link set eth0 up", "link set lo up"):
                ip(host, words)
        yield names


@pytest.mark.skipif(os.geteuid() != 0 or not shutil.which("ip"), reason="network namespaces need root and iproute2")
def test_three_hosts_survive_a_killed_worker_and_refuse_a_local_output(packaged, tmp_path):
    own, dist = packaged.folder, packaged.dist
    master, s3 = f"spark://{HOSTS['driver']}:7077", f"http://{HOSTS['driver']}:9000"
    jars = class_path(S3_JARS)
    (tmp_path / "daemon.conf").write_text("spark.master.rest.enabled false\n")
    with network_namespaces() as names, ExitStack() as stack:

        def on(host, *command, **more):
            """A worker sees an empty disk of its own where the driver has its folder."""
            disk = ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs tmpfs "$0" && cd "$0" && exec "$@"', own]
            env = packaged.env | aws_environment(s3) | {"SPARK_LOCAL_IP": HOSTS[host], "SPARK_SCALA_VERSION": "2.13"}
            env |= {"MGD_CACHE_DIR": str(own / "cache"), "SPARK_LOCAL_DIRS": str(own / "scratch")}
            words = ["ip", "netns", "exec", names[host], *(disk if host != "driver" else []), *command]
            return {"command": words, "env": env | more, "cwd": own}

        def start(name, ready, **how):
            process = stack.enter_context(running(log=tmp_path / name, **how))
            wait_for_line(process, tmp_path / name, ready)
            return process

        def daemon(host, kind, ready, *arguments):
            command = [f"{SPARK_HOME}/bin/spark-class", f"org.apache.spark.deploy.{kind}", "--host", HOSTS[host]]
            return start(host, ready, **on(host, *command, "--properties-file", tmp_path / "daemon.conf", *arguments))

        start(
            "s3", "Running on", **on("driver", sys.executable, "-m", "moto.server", "-H", HOSTS["driver"], "-p", 9000)
        )
        finished(**on("driver", sys.executable, "-c", UPLOAD))
        daemon("driver", "master.Master", "ALIVE")
        workers = [
            daemon(host, "worker.Worker", "Successfully registered", "-c", 1, "-m", "4g", "-d", own / "work", master)
            for host in ("one", "two")
        ]
        settings = (
            s3a_settings(s3) | SMALL_CLUSTER | {f"spark.{r}.extraClassPath": jars for r in ("driver", "executor")}
        )
        settings |= {"spark.cores.max": 2, "spark.scheduler.minRegisteredResourcesRatio": 1}
        settings |= {"spark.driver.host": HOSTS["driver"]}
        solve = ["bash", dist / "submit.sh", dist / "spark-standalone.conf", "--master", master, *conf(settings)]
        solve += [dist / "jobs/solve.py", "--input=s3a://ads/in", "--run-id=survivor", "--output"]

        refused = finished(code=1, **on("driver", *solve, own / "plans", **packaged.client))
        assert "do not share it" in refused.stdout + refused.stderr
        assert not (own / "plans/runs").exists()

        driver = start("solve", "pass   2", **on("driver", *solve, "s3a://ads/plans", **packaged.client))
        for member in workers[0].children(recursive=True):  # Frozen first, it is sure to hold a task when it dies.
            member.suspend()
        time.sleep(2)
        kill(workers[0])
        assert driver.wait(600) == 0, (tmp_path / "solve").read_text()[-5000:]
        assert "residual" in (tmp_path / "solve").read_text().partition("Lost executor")[2]
        finished(**on("driver", *MGD, "verify", "--output=s3://ads/plans", "--engine=process"))
        assert finished(**on("driver", sys.executable, "-c", SERVE, "s3://ads/plans")).stdout == "survivor 1\n"
