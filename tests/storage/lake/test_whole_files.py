"""Replacing a file on Azure, in Microsoft's emulator on loopback."""

import base64
from concurrent.futures import ThreadPoolExecutor

import pytest
from pyarrow import fs

from mgd_spark.storage.lake.whole_files import write_whole
from tests.support.helpers import ROOT, free_port, running, wait_for_line

AZURITE = ROOT / ".azurite/node_modules/.bin/azurite-blob"
KEY = base64.b64encode(b"a key for tests").decode()


@pytest.fixture
def azure(tmp_path, monkeypatch):
    monkeypatch.setenv("AZURITE_ACCOUNTS", f"ads:{KEY}")
    monkeypatch.setenv("no_proxy", "*")
    port = free_port()
    command = [AZURITE, "--blobHost=127.0.0.1", f"--blobPort={port}", "--inMemoryPersistence"]
    with running([*command, "--skipApiVersionCheck", "--disableTelemetry"], tmp_path / "log") as server:
        wait_for_line(server, tmp_path / "log", "successfully listens")
        places = {f"{kind}_storage_authority": f"127.0.0.1:{port}" for kind in ("blob", "dfs")}
        system = fs.AzureFileSystem(
            "ads", account_key=KEY, blob_storage_scheme="http", dfs_storage_scheme="http", **places
        )
        system.create_dir("plans")
        yield system


@pytest.mark.long
def test_a_reader_never_finds_a_file_empty_while_it_is_replaced(azure):
    path, sizes = "plans/snapshot.json", set()
    write_whole(azure, path, b"x" * 1000)
    with ThreadPoolExecutor(1) as pool:
        writing = pool.submit(lambda: [write_whole(azure, path, b"x" * size) for size in (1000, 2000) * 15])
        while not writing.done():
            sizes.add(azure.get_file_info(path).size)
        writing.result()
    assert sizes == {1000, 2000}
    assert [one.path for one in azure.get_file_info(fs.FileSelector("plans"))] == [path]
