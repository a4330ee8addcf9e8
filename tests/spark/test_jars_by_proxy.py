import functools
import http.server
import ssl
import threading
import urllib.request
import zipfile

import pytest
import trustme

from mgd_spark.base.errors import SetupError
from mgd_spark.spark import jars
from mgd_spark.spark.versions import Artifact

WANTED = Artifact("wanted", "1.0", "test.mgd")


@pytest.fixture
def authority(tmp_path, monkeypatch):
    """A proxy on loopback that answers for any host itself, under its own certificate authority."""
    own, root = trustme.CA(), tmp_path / "repository"
    (root / "maven2" / WANTED.path).parent.mkdir(parents=True)
    with zipfile.ZipFile(root / "maven2" / WANTED.path, "w") as jar:
        jar.writestr("name", "from the proxy")

    class Proxy(http.server.SimpleHTTPRequestHandler):
        def do_CONNECT(self):
            self.send_response(200)
            self.end_headers()
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            own.issue_cert(self.path.partition(":")[0]).configure_cert(context)
            with context.wrap_socket(self.connection.dup(), server_side=True) as inner:
                Proxy(inner, self.client_address, self.server, directory=root)

    for name in ("MGD_MAVEN_REPOSITORY", "DEFAULT_ARTIFACT_REPOSITORY"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(jars.shutil, "which", lambda name: None)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), functools.partial(Proxy, directory=root)) as server:
        proxy = f"http://127.0.0.1:{server.server_port}"
        for name, value in {"HOME": tmp_path, "MGD_CACHE_DIR": tmp_path / "cache", "https_proxy": proxy}.items():
            monkeypatch.setenv(name, str(value))
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        monkeypatch.setattr(urllib.request, "_opener", None)  # It remembers the proxies that it first found.
        yield own
        server.shutdown()


def test_jars_come_through_a_proxy_only_if_python_trusts_it(authority, monkeypatch, tmp_path):
    with pytest.raises(SetupError, match="CERTIFICATE_VERIFY_FAILED"):
        jars.fetched(WANTED)
    authority.cert_pem.write_to_path(tmp_path / "authority.pem")
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "authority.pem"))
    urllib.request.install_opener(None)
    assert zipfile.ZipFile(jars.fetched(WANTED)).read("name") == b"from the proxy"
