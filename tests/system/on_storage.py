"""Run by test_storage.py, in a Spark of its own that has the jars for S3 and for an HDFS cluster on loopback."""

import json
import sys

from mgd_spark.cli.main import run
from mgd_spark.spark.session import Session
from tests.system.hadoop import start_hdfs

conf, folder, commands = json.loads(sys.argv[1])
with Session("local[2]", conf) as session:
    hadoop = session.spark._jvm.org.apache.hadoop
    cluster = start_hdfs(hadoop, hadoop.conf.Configuration(), folder)
    address = f"hdfs://localhost:{cluster.getNameNodePort()}"
    codes = [run([word.replace("hdfs:", address) for word in command]) for command in commands]
    cluster.getFileSystem().copyToLocalFile(
        False, hadoop.fs.Path("/plans"), hadoop.fs.Path(f"file:{folder}/from-hdfs"), True
    )
    cluster.shutdown()
sys.exit(any(codes))
