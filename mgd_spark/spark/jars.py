"""Find the Delta Lake jars that match the installed packages, and keep them for later runs.

`spark.jars.packages` will not do. Behind a proxy that inspects TLS it fails with a Java that came in a package, which
has its own list of certificates. It also ignores a mirror in Maven's settings, and gives package.sh no files to ship.
"""

import base64
import hashlib
import http.client
import os
import re
import shutil
import tempfile
import urllib.parse
import urllib.request
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from mgd_spark.base.cache import cache_folder
from mgd_spark.base.errors import SetupError
from mgd_spark.base.log import log
from mgd_spark.spark.versions import Artifact, check_delta, delta_artifacts

MAVEN_CENTRAL = "https://repo.maven.apache.org/maven2"


class Repository(NamedTuple):
    url: str
    login: str = ""  # user:password

    @classmethod
    def parse(cls, url: str, login: str = "") -> "Repository":
        """Take any password out of the address, so that no message shows it."""
        parts = urllib.parse.urlsplit(url.strip())
        inline, _, host = parts.netloc.rpartition("@")
        return cls(parts._replace(netloc=host).geturl().rstrip("/"), urllib.parse.unquote(inline) or login)


def delta_jars() -> list[Path]:
    """Return the jars as local files. docs/install.md gives the order in which sources are tried."""
    if folder := os.environ.get("MGD_DELTA_JARS"):
        jars = [Path(folder, artifact.file).absolute() for artifact in delta_artifacts()]
        if missing := [jar.name for jar in jars if not zipfile.is_zipfile(jar)]:
            check_delta(others := sorted(jar.name for jar in Path(folder).glob("delta-*.jar")))
            if len(others) != len(jars) or not all(zipfile.is_zipfile(Path(folder, name)) for name in others):
                raise SetupError(f"MGD_DELTA_JARS is {folder}, which must hold {' and '.join(missing)}")
            return [Path(folder, name).absolute() for name in others]
        return jars
    return [fetched(artifact) for artifact in delta_artifacts()]


def fetched(artifact: Artifact) -> Path:
    jar = cache_folder("jars") / artifact.file
    if zipfile.is_zipfile(jar):
        return jar
    log.info("Fetching %s (once)", artifact)
    tried = []
    for repository in _repositories():
        with tempfile.TemporaryDirectory(dir=jar.parent) as scratch:
            part = Path(scratch, artifact.file)
            try:
                _download(repository, artifact, part)
                if not zipfile.is_zipfile(part):
                    raise OSError("what came back is not a jar")
                return part.replace(jar)
            except (OSError, ValueError, http.client.HTTPException) as error:
                tried.append(f"  {repository.url}: {error}")
    advice = (
        "Set MGD_MAVEN_REPOSITORY to the address of your Maven mirror, or put "
        f"{' and '.join(a.file for a in delta_artifacts())} in a folder and set MGD_DELTA_JARS to it."
    )
    raise SetupError("\n".join([f"cannot get the Delta Lake jar {artifact}. Tried:", *tried, advice]))


def _repositories() -> list[Repository]:
    """Return the local Maven repository, and then the one that the user has chosen, or else Maven Central."""
    settings = list(_maven_settings())
    local = next(filter(None, (_text(s, "localRepository") for s in settings)), Path.home() / ".m2/repository")
    chosen = os.environ.get("MGD_MAVEN_REPOSITORY") or os.environ.get("DEFAULT_ARTIFACT_REPOSITORY")
    remote = [Repository.parse(chosen)] if chosen else [mirror for one in settings for mirror in _mirrors(one)]
    return [Repository(Path(local).absolute().as_uri()), *(remote or [Repository(MAVEN_CENTRAL)])]


def _maven_settings() -> Iterator[ElementTree.Element]:
    files = [Path.home() / ".m2/settings.xml"]
    if mvn := shutil.which("mvn"):
        files.append(Path(mvn).resolve().parent.parent / "conf/settings.xml")
    for file in filter(Path.is_file, files):
        try:
            yield ElementTree.parse(file).getroot()
        except ElementTree.ParseError as error:
            raise SetupError(f"{file} is not valid XML: {error}") from error


def _text(element: ElementTree.Element, tag: str) -> str:
    text = element.findtext("{*}" + tag, "").strip().replace("${user.home}", str(Path.home()))
    return re.sub(r"\$\{env\.(\w+)\}", lambda found: os.environ.get(found[1], ""), text)


def _mirrors(settings: ElementTree.Element) -> Iterator[Repository]:
    servers = [server for server in settings.iterfind(".//{*}server") if _text(server, "username")]
    logins = {_text(server, "id"): f"{_text(server, 'username')}:{_text(server, 'password')}" for server in servers}
    for mirror in settings.iterfind(".//{*}mirror"):
        covers = {part.strip() for part in _text(mirror, "mirrorOf").split(",")}
        if covers & {"*", "central", "external:*"} and "!central" not in covers:
            yield Repository.parse(_text(mirror, "url"), logins.get(_text(mirror, "id"), ""))


def _download(repository: Repository, artifact: Artifact, to: Path) -> None:
    def get(path: str) -> bytes:
        request = urllib.request.Request(f"{repository.url}/{path}")
        if repository.login:
            token = base64.b64encode(repository.login.encode()).decode()
            request.add_unredirected_header("Authorization", f"Basic {token}")
        with urllib.request.urlopen(request, timeout=60) as response:
            return bytes(response.read())

    content = get(artifact.path)
    try:
        published = get(artifact.path + ".sha1")[:40].decode().lower()
    except OSError:
        published = ""  # Not every mirror keeps checksums.
    if published and published != hashlib.sha1(content, usedforsecurity=False).hexdigest():
        raise OSError("the download does not match its checksum")
    to.write_bytes(content)
