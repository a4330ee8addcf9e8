"""Page views that each have candidates and scores of their own: the user's table of them, and a sample in arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mgd_spark.base.errors import refuse
from mgd_spark.core.kernels.solution import owners
from mgd_spark.core.model import NO_NUMBERS, Flags, Floats, Ints
from mgd_spark.tables import time_columns
from mgd_spark.tables.book import Book
from mgd_spark.tables.cumulative_traffic import CumulativeTraffic
from mgd_spark.tables.goals import row_yields
from mgd_spark.tables.id_lookup import offsets
from mgd_spark.tables.input_schemas import BIDWORDS, EDGES, MAX_SLOTS_PER_PAGE, SUPPLY, Column, Table, label, moment
from mgd_spark.tables.timestamp_parsing import DAY, HOUR, Clock
from mgd_spark.tables.validate import checked, fault, numbers

# A view counts half as much after this long. A merchant's scores come in runs, so a shorter memory misleads.
HALF_LIFE = 4 * DAY
# A contract is thin if it wins fewer sampled views than this. Its delivery is then off by over a tenth, by chance.
ENOUGH_VIEWS = 100
NAMED_POSITIONS = 500_000_000  # A position that is a name gets a number from here on, by its hash.
MAX_SCORED_ROWS = 50_000_000  # The driver holds all of these rows.
SCORED_VIEWS = Table(
    "scored_views",
    (
        label("view_id", blank=False),
        moment("time", required=True),
        replace(EDGES["contract_id"], blank=True),
        replace(EDGES["interest"], required=True, blank=True),
        SUPPLY["slots"],
        SUPPLY["position"],
        EDGES["ctr"],
        EDGES["cvr"],
        Column("weight", default=1),
        SUPPLY["auction_price"],
        label("query", required=False),
    ),
    may_be_empty=True,
)
# `prepare --view` writes these three beside the supply. The first has views that the plan is not made on.
AGE = Column("age_hours", default=0)  # This stands in for the time of a view that is held out.
HELD_OUT_VIEWS = Table(
    "held_out_views", (*(AGE if one.name == "time" else one for one in SCORED_VIEWS.columns),), may_be_empty=True
)
VIEW_FORECAST = Table(
    "view_forecast",
    (Column("views", required=True), moment("starts_at"), moment("ends_at"), Column("min_score", default=0, high=1)),
)
VIEW_BIDWORDS = replace(BIDWORDS, name="view_bidwords", may_be_empty=True)


def all_views(rows: pa.Table) -> CumulativeTraffic:
    """Return a table of `views` by period as the traffic of one request."""
    periods = rows.select(["starts_at", "ends_at"]).append_column("supply", rows["views"])
    return CumulativeTraffic(periods, np.zeros(len(rows), np.int64), 1)


def thin_and_absent(duals: pa.Table) -> tuple[list[str], list[str]]:
    """Return the ids of a scored plan's contracts that win few views of its sample, thinnest first, or have none."""
    wanting = duals.filter(Book(duals).demand > 0).sort_by([("views_won", "ascending"), ("contract_id", "ascending")])
    is_absent = wanting["theta"].to_numpy() == 0
    is_thin = ~is_absent & (wanting["views_won"].to_numpy() < ENOUGH_VIEWS)
    return wanting["contract_id"].filter(is_thin).to_pylist(), wanting["contract_id"].filter(is_absent).to_pylist()


def first_rows(keys: Ints) -> Flags:
    """Mark the first row of each run of equal keys."""
    return np.r_[True, keys[1:] != keys[:-1]][: len(keys)]


def _ranges(start: Ints, taken: Ints) -> tuple[Ints, Ints]:
    """Return the items of some groups, given the offsets of all, and the offsets that those groups then have."""
    sizes = np.diff(start)[taken]
    own_start = np.r_[0, np.cumsum(sizes)]
    return np.arange(own_start[-1]) + np.repeat(start[taken] - own_start[:-1], sizes), own_start


def _codes(values: pa.ChunkedArray) -> Ints:
    coded = pc.dictionary_encode(values.combine_chunks(), null_encoding="encode")
    return np.asarray(coded.indices.to_numpy(), np.int64)


def numbered_requests(rows: pa.Table) -> tuple[pa.Table, Ints, Ints]:
    """Sort rows by view and position. Return them, and the number of each one's view and request."""
    view = _codes(rows["view_id"])
    position = numbers(SCORED_VIEWS, rows, "position", 1).astype(np.int64)
    key = view << 32 | position
    if (np.diff(key) < 0).any():
        order = np.argsort(key, kind="stable")
        rows = rows.take(order)
        key = key[order]
    return rows, key >> 32, np.cumsum(first_rows(key)) - 1


def repeated_pairs(request: Ints, contract: Ints) -> Flags:
    """Mark each row whose request has had the same contract in an earlier row."""
    pair = request.astype(np.int64) * (int(contract.max(initial=0)) + 3) + contract + 2
    order = np.argsort(pair, kind="stable")
    marked = np.empty(len(pair), bool)
    marked[order] = ~first_rows(pair[order])
    return marked


def only_named(rows: pa.Table, kept: Flags) -> pa.Table:
    """Return the rows with no contract_id in those that are not marked."""
    ids = rows["contract_id"].take(pa.array(np.arange(len(rows)), mask=~kept))
    return rows.set_column(rows.column_names.index("contract_id"), "contract_id", ids)


def checked_views(table: Table, given: Any) -> pa.Table:
    """Apply the input rules to a table of scored views. A view with no candidate is a row with no contract_id."""
    rows = checked(table, given)
    is_unscored = pc.and_(rows["contract_id"].is_valid(), rows["interest"].is_null())
    refuse(fault(table.name, "interest", "null or empty", rows, is_unscored))
    return rows


@dataclass(frozen=True)
class ViewSample:
    """Views, their requests and the requests' candidates. Requests are grouped by view, and candidates by request."""

    time: Floats  # By view.
    weight: Floats  # By view: how many views it stands for.
    view: Ints  # By request.
    slots: Floats  # By request.
    price: Floats  # By request: the auction's, or NaN.
    edge_start: Ints  # Offsets into the last three.
    contract: Ints  # Rows of the plan's book.
    interest: Floats
    yields: Floats = field(default_factory=NO_NUMBERS.copy)  # NaN where unknown. Empty if no goal needs them.

    def __len__(self) -> int:
        return len(self.weight)

    @classmethod
    def empty(cls) -> "ViewSample":
        none = np.empty(0)
        nobody = np.empty(0, np.int64)
        return cls(none, none, nobody, none, none, np.zeros(1, np.int64), nobody, none)

    @classmethod
    def from_rows(cls, rows: pa.Table, book: Book, clock: Clock, table: str = SCORED_VIEWS.name) -> "ViewSample":
        """Take checked rows. Contracts that are not booked are passed over, and so is a row that came twice."""
        if not len(rows):
            return cls.empty()
        rows, view, request = numbered_requests(rows)
        views = rows.drop_columns(["view_id", "contract_id"]).filter(first_rows(view))
        requests = rows.filter(first_rows(request))
        view = view[first_rows(request)]
        slots = numbers(SCORED_VIEWS, requests, "slots")
        too_many = f"a view has more than the limit of {MAX_SLOTS_PER_PAGE} slots"
        refuse(fault(table, "slots", too_many, requests, (np.bincount(view, slots) > MAX_SLOTS_PER_PAGE)[view]))
        contract = book.numbers_of(rows["contract_id"])
        kept = (contract >= 0) & ~repeated_pairs(request, contract)
        if "time" in rows.column_names:
            time = time_columns.instants(table, "time", views["time"], clock)
        else:
            time = -HOUR * numbers(HELD_OUT_VIEWS, views, AGE.name)
        return cls(
            time=time,
            weight=numbers(SCORED_VIEWS, views, "weight"),
            view=view,
            slots=slots,
            price=numbers(SCORED_VIEWS, requests, "auction_price", np.nan),
            edge_start=offsets(request[kept], len(requests)),
            contract=contract[kept],
            interest=numbers(SCORED_VIEWS, rows, "interest")[kept],
            yields=row_yields(book.goal[np.maximum(contract, 0)], rows)[kept] if book.has_goals else NO_NUMBERS,
        )

    @classmethod
    def from_stored(cls, rows: pa.Table) -> "ViewSample":
        """Read the table `view_sample`."""
        if not len(rows):
            return cls.empty()
        rows = rows.sort_by("request")
        view = rows["view"].to_numpy().astype(np.int64)
        return cls(
            time=time_columns.micros(rows["time"])[first_rows(view)],
            weight=rows["weight"].to_numpy()[first_rows(view)],
            view=view,
            slots=numbers(SUPPLY, rows, "slots"),
            price=numbers(SUPPLY, rows, "auction_price", np.nan),
            edge_start=np.r_[0, np.cumsum(pc.list_value_length(rows["contract"]).to_numpy(), dtype=np.int64)],
            contract=pc.list_flatten(rows["contract"]).to_numpy().astype(np.int64),
            interest=pc.list_flatten(rows["interest"]).to_numpy(),
            yields=pc.list_flatten(rows["yields"]).to_numpy() if "yields" in rows.column_names else NO_NUMBERS,
        )

    @property
    def columns(self) -> dict[str, Any]:
        """The sample as the columns of the table `view_sample`, which has a row for each request."""
        starts = pa.array(self.edge_start, pa.int32())
        return {
            "request": np.arange(len(self.view)),
            "view": self.view,
            "time": time_columns.timestamps(self.time[self.view]),
            "weight": self.weight[self.view],
            "slots": self.slots,
            "auction_price": pa.array(self.price, from_pandas=True),
            "contract": pa.ListArray.from_arrays(starts, pa.array(self.contract, pa.int32())),
            "interest": pa.ListArray.from_arrays(starts, self.interest),
        } | ({"yields": pa.ListArray.from_arrays(starts, self.yields)} if len(self.yields) else {})

    @cached_property
    def edge_view(self) -> Ints:
        return self.view[owners(self.edge_start)]

    @cached_property
    def request_start(self) -> Ints:
        """Offsets into the requests, by view."""
        return offsets(self.view, len(self))

    def take(self, views: Ints) -> "ViewSample":
        """Return some views, by their numbers."""
        requests, request_start = _ranges(self.request_start, views)
        edges, edge_start = _ranges(self.edge_start, requests)
        return ViewSample(
            time=self.time[views],
            weight=self.weight[views],
            view=owners(request_start),
            slots=self.slots[requests],
            price=self.price[requests],
            edge_start=edge_start,
            contract=self.contract[edges],
            interest=self.interest[edges],
            yields=self.yields[edges] if len(self.yields) else self.yields,
        )

    def only(self, views: Flags) -> "ViewSample":
        """Return the views that are marked."""
        return self if views.all() else self.take(np.flatnonzero(views))

    def with_scores(self, scores: Floats) -> "ViewSample":
        """Return the sample with other scores. One that stands in for a click rate takes that rate along."""
        if not len(self.yields):
            return replace(self, interest=scores)
        stands_in = (self.yields == self.interest) & (self.interest < 1)
        return replace(self, interest=scores, yields=np.where(stands_in, np.clip(scores, 0, 1), self.yields))

    def by_time(self) -> "ViewSample":
        return self.take(np.argsort(self.time, kind="stable"))

    def between(self, first: int, last: int) -> "ViewSample":
        """Return a run of views, by their numbers."""
        requests = slice(self.request_start[first], self.request_start[last])
        starts = self.edge_start[requests.start : requests.stop + 1]
        edges = slice(starts[0], starts[-1])
        return ViewSample(
            time=self.time[first:last],
            weight=self.weight[first:last],
            view=self.view[requests] - first,
            slots=self.slots[requests],
            price=self.price[requests],
            edge_start=starts - starts[0],
            contract=self.contract[edges],
            interest=self.interest[edges],
            yields=self.yields[edges],
        )

    @classmethod
    def joined(cls, parts: Sequence["ViewSample"]) -> "ViewSample":
        parts = [cls.empty(), *parts]
        before = np.cumsum([len(part) for part in parts])
        names = ("time", "weight", "slots", "price", "contract", "interest", "yields")
        return cls(
            view=np.concatenate([part.view + count - len(part) for part, count in zip(parts, before, strict=True)]),
            edge_start=np.r_[0, np.cumsum(np.concatenate([np.diff(part.edge_start) for part in parts]))],
            **{name: np.concatenate([getattr(part, name) for part in parts]) for name in names},
        )

    def thinned(self, most_edges: int, rng: np.random.Generator) -> "ViewSample":
        """Return about this many edges' worth of views, whose weights make up for those that are left out.

        A view's chance goes by the shares that it has in its candidates' traffic, so that a contract that is rarely
        retrieved keeps as many views as a common one. The draw is systematic, so the size hardly varies.
        """
        size = np.bincount(self.edge_view, minlength=len(self)) + 1
        if size.sum() <= most_edges:
            return self
        traffic = np.bincount(self.contract, self.weight[self.edge_view])
        rarity = np.bincount(self.edge_view, 1 / np.maximum(traffic, 1e-300)[self.contract], len(self))
        importance = self.weight * (rarity + 1 / self.weight.sum())
        # Views that are sure to be kept leave less room, so the scale is raised a few times over.
        chance = np.zeros(len(self))
        for _ in range(4):
            is_sure = chance >= 1
            scale = (most_edges - size[is_sure].sum()) / max(importance[~is_sure] @ size[~is_sure], 1e-300)
            chance = np.where(is_sure, 1.0, np.minimum(scale * importance, 1))
        kept = np.diff(np.floor(np.r_[0, np.cumsum(chance)] + rng.random())) > 0
        return replace(self, weight=self.weight / np.where(kept, chance, 1)).only(kept)
