"""Find values of the traffic that a rule seems to mean, but does not match."""

import logging
import re
import unicodedata
from collections.abc import Iterable

import pyarrow as pa

from mgd_spark.base.errors import EXAMPLES

log = logging.getLogger("mgd_spark")

LIST_MARKS = re.compile(r"""[|,;\[\]{}"']""")
ADDRESS = re.compile(r"^(?:[a-z]+:)?//|^www\.|/$")


def loosely(value: str) -> str:
    """Return a value without its letter case, its outer spaces, and what makes a domain an address."""
    return ADDRESS.sub("", ADDRESS.sub("", unicodedata.normalize("NFD", value).strip().casefold()))


class NamedValues:
    """The values that some rules name, by attribute."""

    def __init__(self, rules: pa.Table) -> None:
        pairs = rules.select(["attribute", "value"]).drop_null().group_by(["attribute", "value"]).aggregate([])
        self.exact: dict[str, set[str]] = {}
        self._loose: dict[str, dict[str, str]] = {}
        for name, value in zip(*pairs.to_pydict().values(), strict=True):
            self.exact.setdefault(name, set()).add(unicodedata.normalize("NFD", value))
            self._loose.setdefault(name, {})[loosely(value)] = value

    def names(self, attribute: str, value: str) -> bool:
        return unicodedata.normalize("NFD", value) in self.exact.get(attribute, ())

    def alike(self, attribute: str, value: str) -> str | None:
        """Return a value that a rule names, and that is this one but for how it is written."""
        return self._loose.get(attribute, {}).get(loosely(value))

    def warn_of_near_misses(self, attribute: str, values: Iterable[str]) -> bool:
        """Warn if some values nearly match a rule, or are lists that hold a match. Say whether any do."""
        missed = sorted(value for value in values if value and not self.names(attribute, value))
        respelt = [f"{value!r:.80} for {meant!r:.80}" for value in missed if (meant := self.alike(attribute, value))]
        if respelt:
            log.warning(
                "attribute %s: some values differ from a rule's only in how they are written, and do not match it: %s",
                attribute,
                ", ".join(respelt[:EXAMPLES]),
            )
        pieces = ((value, LIST_MARKS.split(value)) for value in missed)
        lists = [value for value, own in pieces if len(own) > 1 and any(self.alike(attribute, one) for one in own)]
        if lists:
            log.warning(
                "attribute %s: some values look like lists, such as %s, and are matched whole. Give them as lists, or "
                "give `mgd prepare` their --separator.",
                attribute,
                ", ".join(f"{value!r:.80}" for value in lists[:EXAMPLES]),
            )
        return bool(respelt or lists)
