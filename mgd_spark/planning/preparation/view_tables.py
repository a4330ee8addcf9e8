"""Turn rows of sampled views into supply and edges, in Arrow. Each call is given whole views."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mgd_spark.core.kernels.solution import owners
from mgd_spark.core.model import Floats, Ints
from mgd_spark.planning.preparation.prepare_options import PrepareOptions
from mgd_spark.tables.book import Book
from mgd_spark.tables.id_lookup import offsets
from mgd_spark.tables.scored_views import (
    SCORED_VIEWS,
    all_views,
    first_rows,
    numbered_requests,
    only_named,
    repeated_pairs,
)
from mgd_spark.tables.targeting.index import TargetingIndex, view_terms
from mgd_spark.tables.targeting.screens import Screens
from mgd_spark.tables.time_columns import timestamps
from mgd_spark.tables.validate import numbers

# A candidate's share of a slot goes from none to all over about this part of the spread of the scores. In replays,
# three times as much cost up to 2% of the score, and a third as much took half as many passes again.
RAMP = 0.2
POSITION_NAME = "position_name"  # The column with a position as the log has it, which rules may name.


class Eligibility(NamedTuple):
    """The rules that decide which logged candidates become edges."""

    book: Book
    targeting: TargetingIndex
    attributes: dict[str, str]  # The column of the rows that has each attribute.
    screens: Screens

    @classmethod
    def of(cls, book: Book, rules: pa.Table, spec: PrepareOptions, screens: Screens) -> "Eligibility":
        attributes = spec.page_fields | ({spec.position: POSITION_NAME} if spec.position else {})
        return cls(book, TargetingIndex(rules, book.ids), attributes, screens)

    def applied(self, rows: pa.Table, rng: np.random.Generator) -> pa.Table:
        """Return the rows that can be shown. A request that has none keeps one row, with no contract_id."""
        rows, view, request = numbered_requests(rows)
        leads = first_rows(request)
        contract = np.maximum(self.book.numbers_of(rows["contract_id"]), -1)
        terms = view_terms({name: rows[field].filter(leads) for name, field in self.attributes.items()})
        count = int(leads.sum())
        described = self.targeting.terms_by_view(count, *terms)
        eligible = self.targeting.eligible(described, request, contract) & ~repeated_pairs(request, contract)
        passed = self.screens.passed(rows, view, request, eligible, rng)
        is_bare = np.bincount(request, passed, count) == 0
        return only_named(rows, passed).filter(passed | (leads & is_bare[request]))


def _request_ids(rows: pa.Table) -> pa.ChunkedArray:
    position = pa.array(numbers(SCORED_VIEWS, rows, "position", 1).astype(np.int64))
    return pc.binary_join_element_wise(rows["view_id"].cast(pa.string()), position.cast(pa.string()), "#")


def edge_rows(rows: pa.Table) -> pa.Table:
    """Return the table `edges` of rows that Eligibility has been applied to."""
    rows = rows.filter(rows["contract_id"].is_valid()) if rows["contract_id"].null_count else rows
    kept = [name for name in ("contract_id", "interest", "ctr", "cvr") if name in rows.column_names]
    return rows.select(kept).add_column(0, "request_id", _request_ids(rows))


def _periods(view: Ints, contract: Ints, book: Book, span: Floats) -> tuple[Ints, Floats, Floats]:
    """Cut the forecast's span, for each view, where its candidates' flights start and end.

    Return the offsets of each view's periods, and their starts and ends.
    """
    instants, number = np.unique(np.r_[span, np.clip(book.flights, *span).ravel()], return_inverse=True)
    ends = number[2:].reshape(2, -1)[:, contract[contract >= 0]]
    is_inside = (ends > 0) & (ends < len(instants) - 1)
    views = view[-1] + 1
    cuts = (view[contract >= 0] * len(instants) + ends)[is_inside]
    outer = np.arange(views)[:, None] * len(instants) + [0, len(instants) - 1]
    owner, mark = np.divmod(np.unique(np.r_[cuts, outer.ravel()]), len(instants))
    same = owner[1:] == owner[:-1]
    return offsets(owner[1:][same], views), instants[mark[:-1][same]], instants[mark[1:][same]]


def supply_rows(rows: pa.Table, book: Book, forecast: pa.Table, total_weight: float, has_pages: bool) -> pa.Table:
    """Return the table `supply`. Each view stands for its weight's share of the forecast traffic in every period."""
    rows, view, request = numbered_requests(rows)
    requests = rows.filter(first_rows(request))
    slots = numbers(SCORED_VIEWS, requests, "slots")
    share = slots * numbers(SCORED_VIEWS, requests, "weight") / total_weight
    columns = {"request_id": _request_ids(requests), "slots": slots.astype(np.int32)}
    if has_pages:
        columns |= {"page_id": requests["view_id"], "position": requests["position"]}
    if "auction_price" in rows.column_names:
        columns["auction_price"] = requests["auction_price"]
    supply = pa.table(columns)
    if "starts_at" not in forecast.column_names:
        return supply.append_column("supply", [share * forecast["views"].to_numpy().sum()])

    traffic = all_views(forecast)
    span = np.array([traffic.first.min(), traffic.last.max()])
    period_start, first, last = _periods(view, book.numbers_of(rows["contract_id"]), book, span)
    owner = view[first_rows(request)]
    row_start = np.r_[0, np.cumsum(np.diff(period_start)[owner])]
    row = owners(row_start)
    period = period_start[owner][row] + np.arange(len(row)) - row_start[row]
    views = np.maximum(traffic.total.until(last) - traffic.total.until(first), 0)
    supply = supply.take(row).append_column("supply", [share[row] * views[period]])
    return supply.append_column("starts_at", timestamps(first[period])).append_column(
        "ends_at", timestamps(last[period])
    )


def suited_smoothness(interest_weight: Floats, score_spread: float, slots_per_edge: float) -> Floats:
    """Return a smoothness for each contract, given the standard deviation of all scores.

    A share rises by theta over the smoothness for each unit of gain. With half the slots sold, theta is about half of
    the slots for each edge, so the longer the lists of candidates, the smaller the smoothness must be.
    """
    spread = interest_weight * score_spread
    return np.where(spread > 0, RAMP * spread * min(slots_per_edge, 1) / 2, 1.0)
