"""Turn a text file's bytes into text. chardet says which encoding they are in."""

import codecs
import re
from typing import NamedTuple

from mgd_spark.base.errors import InputError
from mgd_spark.tables.input_schemas import Table

# Spreadsheets save text in Unicode, or in the code page of their Windows. A few names among many digits are too little
# to choose among more.
UNICODE = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be")
CODE_PAGES = (*(f"cp{page}" for page in (874, 932, 949, *range(1250, 1258))), "gb18030", "big5hkscs")


class Decoded(NamedTuple):
    encoding: str
    text: str
    is_guess: bool


def _known(name: str) -> str:
    try:
        b"a".decode(name, "ignore")
    except LookupError:
        raise InputError(f"--encoding {name!r} is not an encoding, such as cp1252 or gb18030") from None
    return "utf-8" if codecs.lookup(name).name.startswith(("utf", "ascii")) else codecs.lookup(name).name


def decoded(table: Table, head: bytes, whole: bool, given: str | None) -> Decoded:
    """Decode a file, or its head, which may end within a character.

    One flag serves all of a job's files, so `given` applies only to those that are not Unicode.
    """
    import chardet

    choices = (*UNICODE, *CODE_PAGES)
    found = chardet.detect(head, max_bytes=len(head) + 1, include_encodings=choices, compat_names=False)["encoding"]
    if not (found or given):
        raise InputError(f"table {table.name}: the file is not CSV, JSON Lines, Parquet or .xlsx")
    name = found if found and found.startswith("utf") else _known(given or str(found))
    try:
        text = codecs.getincrementaldecoder(name)().decode(head, whole)
    except UnicodeError:
        raise InputError(f"table {table.name}: the file is not valid {name}. Pass the right --encoding.") from None
    return Decoded(
        name.removesuffix("-sig"), text.lstrip("\ufeff").removesuffix("\x1a"), not given and found not in UNICODE
    )


def java_name(encoding: str) -> str:
    names = {"cp932": "windows-31j", "mac-roman": "x-MacRoman", "iso8859-1": "ISO-8859-1"}
    return names.get(encoding) or re.sub(r"-(le|be)$", r"\1", encoding)
