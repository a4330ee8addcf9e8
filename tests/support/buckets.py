"""A mock of S3 on loopback."""

import sys
from contextlib import contextmanager

import boto3

from tests.support.helpers import ROOT, free_port, running, wait_for_line


def aws_environment(address):
    settings = {"ENDPOINT_URL": address, "ALLOW_HTTP": "true", "EC2_METADATA_DISABLED": "true"}
    settings |= dict.fromkeys(("ACCESS_KEY_ID", "SECRET_ACCESS_KEY"), "test")
    settings |= dict.fromkeys(("REGION", "DEFAULT_REGION"), "us-east-1")
    return {f"AWS_{name}": value for name, value in settings.items()} | {"no_proxy": "*"}


@contextmanager
def bucket(folder, monkeypatch):
    """Serve the empty bucket `ads`, and give the environment variables that reach it, which are also set here."""
    environment = aws_environment(f"http://127.0.0.1:{(port := free_port())}")
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    with running([sys.executable, ROOT / "tests/system/faulty_s3.py", port, folder], folder / "moto") as server:
        wait_for_line(server, folder / "moto", "Running on")
        boto3.client("s3").create_bucket(Bucket="ads")
        yield environment
