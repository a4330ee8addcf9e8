"""The requests' attributes, which `prepare` keeps so that proposals can be targeted too."""

import logging

import pyarrow as pa
import pyarrow.compute as pc

from mgd_spark.base.errors import EXAMPLES
from mgd_spark.tables.input_schemas import EDGES, Table, identifier, label, quoted
from mgd_spark.tables.validate import checked
from mgd_spark.targeting.index import TargetingIndex, term_names
from mgd_spark.targeting.rules import attribute_rules, with_untargeted

log = logging.getLogger("mgd_spark")

ATTRIBUTES = Table("attributes", (identifier("request_id"), identifier("attribute"), label("value")))
MAX_ATTRIBUTES = 50_000_000  # The driver holds all these rows, to match them.


def _warn_of_unseen(rules: pa.Table, seen: pa.Array) -> None:
    unseen = rules.filter(pc.invert(pc.is_in(term_names(rules["attribute"], rules["value"]), seen)))
    clauses = unseen.group_by(["contract_id", "attribute"], use_threads=False).aggregate([("value", "distinct")])
    for proposal, attribute, values in zip(*clauses.to_pydict().values(), strict=True):
        examples = quoted(sorted(values)[:EXAMPLES])
        log.warning("proposal %r targets values of %s that never occur, such as %s", proposal, attribute, examples)


def targeted_edges(
    proposals: pa.Table, targeting: pa.Table | None = None, attributes: pa.Table | None = None
) -> pa.Table:
    """Return the edges that `prepare` would give the proposals, with any rates that the proposals have."""
    proposals = checked(Table("proposals", (identifier("contract_id"), EDGES["ctr"], EDGES["cvr"])), proposals)
    ids = proposals["contract_id"]
    known = checked(ATTRIBUTES, attributes)
    rules = []
    names = term_names(known["attribute"], known["value"])
    if targeting is not None:
        rules = [attribute_rules(targeting, known["attribute"].unique().to_pylist(), ids, "proposals")]
        _warn_of_unseen(rules[0], names)
    requests = pc.dictionary_encode(known["request_id"].combine_chunks())
    index = TargetingIndex(with_untargeted(rules, ids), ids)
    pairs = index.matches(len(requests.dictionary), requests.indices.to_numpy(), names)
    none = proposals[:0].add_column(0, "request_id", requests.dictionary[:0])
    parts = (proposals.take(j).add_column(0, "request_id", requests.dictionary.take(i)) for i, j in pairs)
    return pa.concat_tables([none, *parts])
