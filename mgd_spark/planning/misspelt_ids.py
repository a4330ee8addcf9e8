"""Warn of requests that seem to have lost their edges to a misspelling."""

import logging
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mgd_spark.base.errors import EXAMPLES
from mgd_spark.engines.interface import BlocksWithState, Engine
from mgd_spark.tables.input_schemas import quoted

log = logging.getLogger("mgd_spark")

SPACES = "[\\s\u00a0\u2000-\u200b\u202f\u3000\ufeff]+"


class Spellings(NamedTuple):
    found: frozenset[str]

    def merge(self, other: "Spellings") -> "Spellings":
        return Spellings(self.found | other.found)


def _without_case_or_spaces(ids: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(pc.utf8_lower(ids), SPACES, "")


def _spellings_with_edges(blocks: BlocksWithState, wanted: pa.Array) -> Spellings:
    found: set[str] = set()
    for (block, labels), _ in blocks:
        keys = _without_case_or_spaces(labels.requests["request_id"].filter(np.diff(block.edge_start) > 0))
        found.update(keys.filter(pc.is_in(keys, wanted)).unique().to_pylist())
    return Spellings(frozenset(found))


def warn_of_misspelt_ids(engine: Engine) -> None:
    """Warn of requests whose edges seem to be under another spelling.

    It costs nothing unless some request has supply and no edges, and then about one pass.
    """
    if not (without_edges := engine.graph_stats.without_edges):
        return
    keys = _without_case_or_spaces(pa.array(without_edges, pa.large_string()))
    taken = engine.inspect(partial(_spellings_with_edges, wanted=keys)).found
    if ids := [request for request, key in zip(without_edges, keys.to_pylist(), strict=True) if key in taken]:
        log.warning(
            "table supply, column request_id: requests that have supply and no edges differ from another id only in "
            "case or spaces (%d, such as %s). Their traffic is not planned.",
            len(ids),
            quoted(sorted(ids)[:EXAMPLES]),
        )
