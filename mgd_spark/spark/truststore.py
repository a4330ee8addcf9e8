"""Let Java trust the certificates that Python trusts.

A Java that came in a package has a list of its own, which lacks that of a company's proxy.
"""

import hashlib
import ssl
import struct
from pathlib import Path

JKS = 0xFEEDFEED
VERSION = 2
TRUSTED_ENTRY = 2
# These are Java's default password and the format's constant. The file holds no secret.
PASSWORD = "changeit"
SALT = b"Mighty Aphrodite"


def _text(text: str) -> bytes:
    return struct.pack(">H", len(text)) + text.encode()


def trust_options(folder: Path) -> list[str]:
    """Write a trust store into the folder, and return the options that make Java use it."""
    certificates = ssl.create_default_context().get_ca_certs(binary_form=True)
    content = struct.pack(">III", JKS, VERSION, len(certificates))
    for number, certificate in enumerate(certificates):
        content += struct.pack(">I", TRUSTED_ENTRY) + _text(str(number)) + struct.pack(">Q", 0) + _text("X.509")
        content += struct.pack(">I", len(certificate)) + certificate
    check = hashlib.sha1(PASSWORD.encode("utf-16-be") + SALT + content, usedforsecurity=False).digest()
    (store := folder / "trusted.jks").write_bytes(content + check)
    settings = {"": store, "Type": "JKS", "Password": PASSWORD}
    return [f"-Djavax.net.ssl.trustStore{name}={value}" for name, value in settings.items()]
