"""The jars for S3 and for Hadoop's mini-clusters. As a program, it runs HDFS and YARN on loopback."""

import os
import sys
import threading
from pathlib import Path

from pyspark.find_spark_home import _find_spark_home

from mgd_spark.spark.jars import fetched
from mgd_spark.spark.versions import Artifact, hadoop_version, s3_artifacts

SPARK_HOME = _find_spark_home()
HADOOP = hadoop_version()
S3_JARS = s3_artifacts()
CLUSTER_JARS = [
    Artifact("hadoop-client-minicluster", HADOOP, "org.apache.hadoop"),
    Artifact("junit", "4.13.2", "junit"),
    Artifact("junit-jupiter-api", "5.13.3", "org.junit.jupiter"),
    Artifact("opentest4j", "1.3.0", "org.opentest4j"),
    Artifact("mockito-core", "4.11.0", "org.mockito"),
]
YARN_JARS = [
    Artifact(name, "1.80", "org.bouncycastle") for name in ("bcprov-jdk18on", "bcpkix-jdk18on", "bcutil-jdk18on")
]
YARN_SETTINGS = {
    "dfs.replication": "1",
    "yarn.minicluster.yarn.nodemanager.resource.memory-mb": "16384",
    "yarn.nodemanager.disk-health-checker.enable": "false",
    # Even so, a node gives up a disk that is 90% full when it starts, however much room that leaves.
    "yarn.nodemanager.disk-health-checker.max-disk-utilization-per-disk-percentage": "100",
    "yarn.nodemanager.delete.debug-delay-sec": "3600",
    "yarn.scheduler.capacity.maximum-am-resource-percent": "1",
    "yarn.scheduler.capacity.root.queues": "default",
    "yarn.scheduler.capacity.root.default.capacity": "100",
}


def class_path(jars):
    return os.pathsep.join(str(fetched(jar)) for jar in jars)


def s3a_settings(address):
    """Credentials are given outright, so that no client goes looking for any."""
    settings = {
        "endpoint": address,
        "endpoint.region": "us-east-1",
        "path.style.access": "true",
        "access.key": "test",
        "secret.key": "test",
        "aws.credentials.provider": "org.apache.hadoop.fs.s3a.SimpleAWSCredentialsProvider",
    }
    return {f"spark.hadoop.fs.s3a.{key}": value for key, value in settings.items()}


def start_hdfs(hadoop, settings, folder):
    """Return a running HDFS that has a copy of the folder's `in`."""
    settings.set("hdfs.minidfs.basedir", f"{folder}/dfs")
    cluster = getattr(hadoop.hdfs, "MiniDFSCluster$Builder")(settings).build()
    cluster.getFileSystem().copyFromLocalFile(hadoop.fs.Path(f"file:{folder}/in"), hadoop.fs.Path("/in"))
    return cluster


def run_yarn(folder):
    from pyspark import SparkConf
    from pyspark.java_gateway import launch_gateway

    conf = SparkConf(loadDefaults=False).set("spark.driver.extraClassPath", class_path([*CLUSTER_JARS, *YARN_JARS]))
    jvm = launch_gateway(conf).jvm
    hadoop = jvm.org.apache.hadoop
    settings = hadoop.yarn.conf.YarnConfiguration()
    for key, value in YARN_SETTINGS.items():
        settings.set(key, value)
    address = f"hdfs://localhost:{start_hdfs(hadoop, settings, folder).getNameNodePort()}"
    yarn = hadoop.yarn.server.MiniYARNCluster("yarn", 1, 1, 1)
    yarn.init(settings)
    yarn.start()
    (folder / "conf").mkdir()
    client = hadoop.conf.Configuration(False)
    for key in ("address", "scheduler.address", "webapp.address"):
        client.set(f"yarn.resourcemanager.{key}", yarn.getConfig().get(f"yarn.resourcemanager.{key}"))
    client.set("fs.defaultFS", address)
    client.set("dfs.replication", "1")
    for name in ("core", "yarn"):
        client.writeXml(jvm.java.io.FileOutputStream(str(folder / f"conf/{name}-site.xml")))
    print(f"Ready at {address}", flush=True)
    threading.Event().wait()


if __name__ == "__main__":
    run_yarn(Path(sys.argv[1]))
