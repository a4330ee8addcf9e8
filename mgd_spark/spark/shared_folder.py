"""Refuse a local folder that the executors do not share with the driver."""

import os
import socket
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa

from mgd_spark.base.errors import SetupError
from mgd_spark.spark.pickled_rows import Batches
from mgd_spark.spark.session import cores_of, runs_locally


def _hosts_without(batches: Batches, marker: str) -> Iterator[pa.RecordBatch]:
    for _ in batches:
        if not os.path.exists(marker):
            yield pa.record_batch({"host": [socket.gethostname()]})


def check_shared(spark: Any, folder: Path) -> None:
    """Leave a file in the folder, and have a task on every core look for it."""
    if runs_locally(spark):
        return
    folder.mkdir(parents=True, exist_ok=True)
    tasks = spark.range(cores_of(spark), numPartitions=cores_of(spark))
    with tempfile.NamedTemporaryFile(prefix=".shared-", dir=folder) as marker:
        found = tasks.mapInArrow(partial(_hosts_without, marker=marker.name), "host string").collect()
    if hosts := sorted({row.host for row in found}):
        raise SetupError(
            f"the output {folder} is a local folder, and the executors on {', '.join(hosts[:3])} do not share it. "
            "Give a location that every machine reaches, such as hdfs:///ads/plans or s3a://ads/plans."
        )
