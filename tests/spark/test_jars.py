import base64
import functools
import http.server
import os
import threading
import zipfile

import pytest

from mgd_spark.base.errors import SetupError
from mgd_spark.spark import jars
from mgd_spark.spark.java import java_command


class Mirror(http.server.SimpleHTTPRequestHandler):
    def do_GET(self):
        if self.headers["Authorization"] == "Basic " + base64.b64encode(b"me:secret").decode():
            super().do_GET()
        else:
            self.send_error(401)


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """A Maven mirror on loopback that wants a password, on a machine with no jars and no mvn."""
    for artifact in jars.delta_artifacts():
        (tmp_path / "repository" / artifact.path).parent.mkdir(parents=True)
        with zipfile.ZipFile(tmp_path / "repository" / artifact.path, "w") as jar:
            jar.writestr("name", artifact.name)
    for name in ("MGD_DELTA_JARS", "MGD_MAVEN_REPOSITORY", "DEFAULT_ARTIFACT_REPOSITORY"):
        monkeypatch.delenv(name, raising=False)
    for name, value in {"HOME": tmp_path, "MGD_CACHE_DIR": tmp_path / "cache", "PATH": "", "no_proxy": "*"}.items():
        monkeypatch.setenv(name, str(value))
    with http.server.HTTPServer(
        ("127.0.0.1", 0), functools.partial(Mirror, directory=tmp_path / "repository")
    ) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield f"127.0.0.1:{server.server_port}"
        server.shutdown()


def test_mavens_mirror_is_used_once(mirror, tmp_path):
    (tmp_path / ".m2").mkdir()
    (tmp_path / ".m2/settings.xml").write_text(
        f"""<settings xmlns="urn:maven"><mirrors><mirror><id>ours</id><mirrorOf>*</mirrorOf><url>http://{mirror}/</url>
        </mirror></mirrors><servers><server><id>ours</id><username>me</username><password>secret</password></server>
        </servers></settings>"""
    )
    first = jars.delta_jars()
    assert [zipfile.ZipFile(jar).read("name").decode() for jar in first] == [a.name for a in jars.delta_artifacts()]
    os.rename(tmp_path / "repository", tmp_path / "gone")
    assert jars.delta_jars() == first


def test_a_failure_says_what_to_do_and_hides_the_password(mirror, monkeypatch):
    monkeypatch.setenv("MGD_MAVEN_REPOSITORY", f"http://me:wrong@{mirror}")
    with pytest.raises(SetupError, match=r"(?s)401.*MGD_DELTA_JARS") as failure:
        jars.delta_jars()
    assert "wrong" not in str(failure.value)


def test_a_damaged_download_is_refused(mirror, monkeypatch, tmp_path):
    monkeypatch.setenv("MGD_MAVEN_REPOSITORY", f"http://me:secret@{mirror}")
    (tmp_path / "repository" / f"{jars.delta_artifacts()[0].path}.sha1").write_text("0" * 40)
    with pytest.raises(SetupError, match="checksum"):
        jars.delta_jars()


def test_a_folder_of_jars_is_used_only_if_it_has_both(mirror, monkeypatch, tmp_path):
    monkeypatch.setenv("MGD_DELTA_JARS", str(tmp_path))
    with pytest.raises(SetupError, match="must hold delta-spark"):
        jars.delta_jars()
    for artifact in jars.delta_artifacts():
        (tmp_path / "repository" / artifact.path).rename(tmp_path / artifact.file)
    assert {jar.parent for jar in jars.delta_jars()} == {tmp_path}


def test_missing_java_says_how_to_install_it(monkeypatch, tmp_path):
    monkeypatch.setenv("JAVA_HOME", str(tmp_path))
    with pytest.raises(SetupError, match="apt-get install"):
        java_command()
