"""A plan's requests as an AdServer finds them: from a view's attributes to its candidates and their interest."""

import re
from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from enum import IntEnum
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mgd_spark.adserver.ad_request import Candidates, slot_attributes
from mgd_spark.adserver.charges import charges_of
from mgd_spark.adserver.creatives import Creative, Creatives
from mgd_spark.adserver.request_terms import RequestTerms
from mgd_spark.base.errors import InputError
from mgd_spark.core.compiler.jit import kernel
from mgd_spark.core.model import NO_GROUPS, Flags, Floats, Ints
from mgd_spark.serving.house_ads import house_cells, with_house_ads
from mgd_spark.serving.page import PRICE, SHARE_CAP, SLOTS, SUPPLIES
from mgd_spark.serving.page_sampler import draw
from mgd_spark.serving.page_solver import GROUP, keep_accounts, page_groups, solve_page
from mgd_spark.serving.plan_snapshot import PlanSnapshot
from mgd_spark.storage.events.event_records import Slots
from mgd_spark.storage.store.runs import Run
from mgd_spark.storage.store.store_reader import StoreReader
from mgd_spark.tables.id_lookup import offsets
from mgd_spark.tables.input_schemas import BANDS, MAX_SLOTS_PER_PAGE, canonical
from mgd_spark.tables.layered_rows import whole_requests
from mgd_spark.tables.plan_schemas import STORED
from mgd_spark.tables.targeting import lists
from mgd_spark.tables.targeting.creatives import SIZE, plain_size, size_rules
from mgd_spark.tables.targeting.index import TargetingIndex, ViewTerms
from mgd_spark.tables.targeting.log_columns import request_id
from mgd_spark.tables.targeting.rules import with_untargeted
from mgd_spark.tables.targeting.spellings import NamedValues

V = TypeVar("V")
# Each of two caches holds CACHE_BYTES, and Python adds about ENTRY_BYTES to each entry.
CACHE_BYTES = 64_000_000
ENTRY_BYTES = 1000
IDS_AT_ONCE = 5000  # Ids are loaded this many at a time, which lets other threads run every few milliseconds.
NO_TARGETING = (
    "has no targeting, so it cannot find a view's candidates. `mgd solve` stores it with the plan when its input "
    "is what `mgd prepare` wrote, with the tables targeting_rules and log_columns."
)


class Scores(IntEnum):
    """Where a view's scores come from."""

    PLANNED = 0
    BY_VIEW = 1  # The caller gives one for each candidate.
    BY_SLOT = 2  # The caller gives one for each candidate and slot.


class Cache(dict[Hashable, V], Generic[V]):
    """It starts again when it is full, so a hit costs no more than a dictionary's."""

    size = 0

    def keep(self, key: Hashable, value: V, size: int) -> V:
        if self.size > CACHE_BYTES:
            self.clear()
            self.size = 0
        self[key] = value
        self.size += size + ENTRY_BYTES
        return value


@kernel
def _fill(
    prices: Floats,
    contract: Ints,
    interest: Floats,
    rates: Floats,
    group: Ints,
    terms: Floats,
    order: Ints,
    closed: Flags,
    at: float,
    seed: float,
    auction_price: float,
    auction_weight: float,
    has_house_ads: bool,
    has_sponsors: bool,
) -> Ints:
    """Solve a page, and draw a contract or -1 for each slot.

    If the price is NaN, the seed's first digits draw a band, and the rest of them draw the ads.
    """
    interest = interest.copy()
    terms = terms.copy()
    slots = np.empty(len(interest), np.int64)
    band, seed = divmod(seed * (len(terms) - PRICE), 1.0)
    for i in range(len(interest)):
        slots[i] = terms[SLOTS, i]
        terms[PRICE, i] = terms[PRICE + int(band), i] if np.isnan(auction_price) else auction_price
        for j in range(len(closed)):
            interest[i, j] = np.nan if closed[j] else interest[i, j]
    x = solve_page(prices, contract, interest, rates, terms, True, at, group, auction_weight)
    columns = draw(x, slots, group, seed)
    if has_sponsors:
        keep_accounts(prices, contract, x, slots, columns)
    if has_house_ads:
        columns = with_house_ads(columns, house_cells(prices, contract, interest, terms, at), slots, group, seed)
    chosen = np.empty(len(order), np.int64)
    for k in range(len(order)):
        chosen[order[k]] = contract[columns[k]] if columns[k] >= 0 else -1
    return chosen


class SlotTerms(NamedTuple):
    """What sets one slot of a view apart from others with the same attributes."""

    auction_price: float | None
    accepts: Callable[[Creative], bool]


class Audience(NamedTuple):
    """What the plan says of one kind of view. Rows are its requests, and columns their candidates."""

    contract: Ints
    interest: Floats
    rates: Floats
    group: Ints
    order: Ints  # The caller's slots, request by request.
    changes: list[float]  # The instants at which the terms change.
    terms: list[Floats]
    request_ids: list[str]  # By the caller's slot.
    sizes: tuple[tuple[str, ...], ...]  # By the caller's slot: the sizes that it takes, if creatives have any.
    targeted: ViewTerms | None = None  # By request, in an audience that waits for a view's own candidates.
    sized: ViewTerms | None = None  # The same for the sizes.

    def fill(self, plan: PlanSnapshot, at: float, seed: float, auction_price: float, closed: Flags) -> list[int]:
        """Return a contract's number, or -1, for each slot."""
        terms = self.terms[bisect_right(self.changes, at)]
        chosen: list[int] = _fill(
            plan.prices_at(at),
            self.contract,
            self.interest,
            self.rates,
            self.group,
            terms,
            self.order,
            closed,
            at,
            seed,
            auction_price,
            plan.auction_weight,
            plan.has_house_ads,
            plan.has_sponsors,
        ).tolist()
        return chosen

    def slot_by_slot(self, own: Sequence[SlotTerms], creatives: Creatives, at: float) -> "Audience":
        """Return the audience at this time with a request for each slot, which has that slot's terms.

        Where slots are alike, the page's optimum is the same as before, since no contract is on a page twice.
        """
        terms = self.terms[bisect_right(self.changes, at)]
        row = np.repeat(np.arange(terms.shape[1]), terms[SLOTS].astype(int))
        terms = terms[:, row].copy()
        interest = self.interest[row]
        terms[SUPPLIES] /= terms[SLOTS]
        terms[SHARE_CAP] = np.where(terms[SHARE_CAP] < 1 / terms[SLOTS], terms[SHARE_CAP], 1.0)
        terms[SLOTS] = 1.0
        contracts = self.contract.tolist()
        for k, place in enumerate(self.order.tolist()):
            slot = own[place]
            if creatives.have_ids:
                refused = [not any(map(slot.accepts, creatives.of_sizes(j, self.sizes[place]))) for j in contracts]
            else:
                refused = [not slot.accepts(creatives.by_contract[j][0]) for j in contracts]
            interest[k, refused] = np.nan
            if slot.auction_price is not None:
                terms[PRICE:, k] = slot.auction_price
        rates = np.ascontiguousarray(self.rates[:, row]) if len(self.rates) else self.rates
        return self._replace(interest=interest, rates=rates, changes=[], terms=[terms])


def _sizes(text: str) -> tuple[str, ...]:
    """Return the sizes in a slot's attribute, which may be a list."""
    return tuple(sorted({size for one in re.split(f"[,;|{lists.SEPARATOR}]", text) if (size := plain_size(one))}))


def _numbered_positions(run: Run, *request_ids: Any) -> tuple[int, int]:
    """Return the first and the last of the log's positions that are numbers."""
    if scored := run.record.scored:
        return int(scored.get("first_position", 1)), int(scored.get("last_position", 1))
    endings = (pc.struct_field(pc.extract_regex(ids, r"#(?P<position>\d{1,9})$"), 0) for ids in request_ids)
    positions = [int(ending) for found in endings for ending in found.unique().drop_null().to_pylist()]
    return min(positions, default=1), max(positions, default=1)


class Inventory:
    """Pacing changes nothing here, so one Inventory lasts as long as its plan."""

    def __init__(self, reader: StoreReader, snapshot: PlanSnapshot) -> None:
        run = snapshot.run
        ids = pa.chunked_array([snapshot.ids], pa.string())
        if not run.record.log_columns:
            raise InputError(f"run {run.run_id!r} {NO_TARGETING}")
        self.columns = run.record.log_columns
        self._plan_id = run.plan_id
        self._prices = snapshot.prices
        rules, bookings, edges = (
            reader.rows(name, run.plan_id) for name in ("targeting_rules", "bookings", "candidates")
        )
        self._index = TargetingIndex(rules, ids)
        self.named = NamedValues(rules)
        list_values, creatives = (
            reader.rows(name, run.plan_id) if run.format_version > 3 else STORED[name].empty_table()
            for name in ("list_values", "creatives")
        )
        self._lists = lists.from_table(list_values)
        self._has_warned: set[str] = set()
        # The index compiles and builds its look-up now, rather than on the first view.
        self._index.candidates([("", "")])
        requests = pc.dictionary_encode(edges["request_id"].combine_chunks())
        usual = run.record.auction["band_prices"] if run.record.auction else [0.0] * len(BANDS)
        # No view of a scored plan's sample comes again, so its requests are not read.
        intervals = (
            STORED["request_duals"].empty_table() if run.record.scored else reader.rows("request_duals", run.plan_id)
        )
        self._terms = RequestTerms(whole_requests(intervals), requests.dictionary, usual)
        self._is_grouped = bool((snapshot.prices[:, GROUP] >= 0).any())
        if len(bookings) != len(ids) or run.plan_id not in {other.plan_id for other in reader.runs()}:
            raise InputError(f"run {run.run_id!r} was pruned while it was being loaded")
        self.bookings = bookings.take(pc.index_in(ids, bookings["contract_id"].combine_chunks()))
        self.creatives = Creatives(self.bookings, creatives)
        self.charges = charges_of(self.bookings, snapshot.book)
        self._positions = _numbered_positions(run, requests.dictionary, intervals["request_id"])
        # The forecast may not know the sizes, so they have an index of their own.
        self._fits = TargetingIndex(with_untargeted([size_rules(creatives, SIZE)], ids), ids) if creatives else None
        request = requests.indices.to_numpy()
        order = np.argsort(request, kind="stable")
        self._edge_start = offsets(request, len(requests.dictionary))
        self._contract = pc.index_in(edges["contract_id"], ids.combine_chunks()).to_numpy()[order]
        # A request that the plan does not know has each contract's mean interest and mean yield.
        self._cells = edges["interest"].to_numpy()[order][None]
        self._usual_cells = self.bookings["mean_interest"].to_numpy()[None]
        if snapshot.book.has_goals:
            self._cells = np.vstack([self._cells, *(edges[name].to_numpy()[order] for name in ("ctr", "cvr"))])
            self._usual_cells = np.vstack([self._usual_cells, snapshot.book.mean_yield, np.ones(len(ids))])
        self._request = dict[str, int]()
        for first in range(0, len(requests.dictionary), IDS_AT_ONCE):
            names = requests.dictionary[first : first + IDS_AT_ONCE].to_pylist()
            self._request.update(zip(names, range(first, first + len(names)), strict=True))
        self._views: Cache[tuple[Audience, Slots]] = Cache()
        self._audiences: Cache[Audience] = Cache()

    def _as_planned(self, attribute: str, text: str) -> str:
        """Return a value as the forecast has it. Of a list, only those values count that some rule names."""
        if attribute in self._lists:
            return lists.reduced(text, self._lists[attribute])
        if lists.SEPARATOR not in text:
            return text
        values = text.split(lists.SEPARATOR)
        return (
            lists.SEPARATOR.join(sorted(value for value in values if self.named.names(attribute, value))) or values[0]
        )

    def _warn_of_near_misses(self, slots: list[dict[str, tuple[str, str]]]) -> None:
        """Warn once for each attribute."""
        for attribute in self.named.attributes - self._has_warned:
            texts = {slot[name][1] for slot in slots if (name := canonical(attribute)) in slot}
            if self.named.warn_of_near_misses(attribute, lists.SEPARATOR.join(texts).split(lists.SEPARATOR)):
                self._has_warned.add(attribute)

    def view(self, attributes: Any, slots: Any, scores: Scores = Scores.PLANNED) -> tuple[Audience, Slots]:
        """Return a view's audience, and what its events say of it. Types are part of the key, since True equals 1."""
        key: Hashable
        try:
            own = (
                slots
                if type(slots) is int
                else tuple((*s.items(), *map(type, s.values())) for s in slots[: MAX_SLOTS_PER_PAGE + 1])
            )
            key = scores, own, *attributes.items(), *map(type, attributes.values())
            if found := self._views.get(key):
                return found
        except (TypeError, AttributeError, LookupError):
            key = None
        listed = slot_attributes(attributes, slots, self.columns, self._positions)
        self._warn_of_near_misses(listed)
        names = [canonical(name) for name in self.columns.attributes]
        values = tuple(
            tuple(
                self._as_planned(own, slot[name][1]) if name in slot else ""
                for own, name in zip(self.columns.attributes, names, strict=True)
            )
            for slot in listed
        )
        sizes = tuple(_sizes(slot[SIZE][1]) if self._fits and SIZE in slot else () for slot in listed)
        audience = self._audiences.get((scores, values, sizes)) or self._audience(values, sizes, scores)
        found = audience, Slots.of(self._plan_id, audience.request_ids, listed, names)
        size = sum(len(name) + len(value) + 100 for slot in listed for name, value in slot.values())
        return found if key is None else self._views.keep(key, found, size + audience.interest.nbytes)

    def scored(self, audience: Audience, candidates: Candidates) -> Audience:
        """Return an audience with a view's own candidates, each where its targeting allows it."""
        contract = candidates.contract
        assert audience.targeted
        interest = self._index.where_eligible(audience.targeted, contract, candidates.scores)
        if self._fits and audience.sized:
            interest = self._fits.where_eligible(audience.sized, contract, interest)
        group = page_groups(self._prices, contract) if self._is_grouped else NO_GROUPS
        rates = candidates.rates
        if len(rates) and rates.shape[1] < len(interest):
            rates = rates.repeat(len(interest), axis=1)
        alike = audience.order, audience.changes, audience.terms, audience.request_ids, audience.sizes
        return Audience(contract, interest, rates, group, *alike)

    def allows(self, contract: int, attributes: Any) -> bool:
        """Say whether a contract's rules allow a slot with these attributes."""
        (slot,) = slot_attributes(attributes, 1, self.columns, self._positions)
        own = ((name, slot[canonical(name)][1]) for name in self.columns.attributes if canonical(name) in slot)
        return bool(self._index.eligible(self._index.terms_of([own]), np.zeros(1, np.int64), np.array([contract]))[0])

    def _candidates(self, request: int | None, values: list[str]) -> tuple[Ints, Floats]:
        """Return a request's candidates, and a row of their interest. With goals, rows of ctr and cvr follow.

        The plan's edges are the index's answer for a request that it knows, and have its own interest.
        """
        if request is None:
            contract = self._index.candidates(zip(self.columns.attributes, values, strict=True))
            return contract, self._usual_cells[:, contract]
        edges = slice(*self._edge_start[request : request + 2])
        return self._contract[edges], self._cells[:, edges]

    def _planned_grid(self, requests: list[int | None], values: list[list[str]]) -> tuple[Ints, Floats]:
        """Return the candidates of a view's requests, and the grids of what the plan has for each."""
        found = [self._candidates(request, own) for request, own in zip(requests, values, strict=True)]
        contract = np.unique(np.concatenate([own for own, _ in found])).astype(np.int64)
        grids = np.full((len(self._cells), len(found), len(contract)), np.nan)
        for row, (own, cells) in enumerate(found):
            grids[:, row, np.searchsorted(contract, own)] = cells
        return contract, grids

    def _audience(
        self, by_slot: tuple[tuple[str, ...], ...], sizes: tuple[tuple[str, ...], ...], scores: Scores
    ) -> Audience:
        """Build and keep the audience of a view. Slots with the same values, sizes and scores are one request."""
        alike = Counter(by_slot)
        columns = self.columns
        values = {
            given: [
                str(slots) if name == columns.slots else v for name, v in zip(columns.attributes, given, strict=True)
            ]
            for given, slots in alike.items()
        }
        ids = {
            given: request_id(own[: len(columns.page)], own[-1] if columns.position else "1")
            for given, own in values.items()
        }
        places: dict[Hashable, list[int]] = {}
        for k, pair in enumerate(zip(by_slot, sizes, strict=True)):
            places.setdefault(k if scores == Scores.BY_SLOT else pair, []).append(k)
        rows = [by_slot[own[0]] for own in places.values()]
        slots = np.array([len(own) for own in places.values()], float)
        order = np.concatenate([*places.values()])
        taken = ([(SIZE, size) for size in sizes[own[0]]] for own in places.values())
        sized = self._fits.terms_of(taken) if self._fits else None
        requests = [self._request.get(ids[given]) for given in rows]
        changes, terms = self._terms.of(requests, slots)
        if scores == Scores.PLANNED:
            contract, grids = self._planned_grid(requests, [values[given] for given in rows])
            if self._fits and sized:
                grids[0] = self._fits.where_eligible(sized, contract, grids[0])
            targeted = None
        else:
            contract = np.empty(0, np.int64)
            grids = np.empty((1, len(rows), 0))
            targeted = self._index.terms_of(zip(columns.attributes, values[given], strict=True) for given in rows)
        group = page_groups(self._prices, contract)
        request_ids = [ids[one] for one in by_slot]
        audience = Audience(
            contract, grids[0], grids[1:], group, order, changes, terms, request_ids, sizes, targeted, sized
        )
        size = 2 * grids.nbytes + 200 * len(terms) + 2 * sum(map(len, ids.values()))
        return self._audiences.keep((scores, by_slot, sizes), audience, size)
