"""The book of contracts: each column, its default, when a contract runs, and what makes two bookings the same.

A column of `contracts` is declared once, in TERMS. From there it is read, checked, and stored in `contract_duals`.
"""

import hashlib
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import timezone, tzinfo
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mgd_spark.base.errors import Fault, InputError, refuse
from mgd_spark.base.log import log
from mgd_spark.core.model import NO_GROUPS, NO_NUMBERS, Flags, Floats, Ints, Prices, prices_at
from mgd_spark.tables import time_columns
from mgd_spark.tables.goals import GOALS, IMPRESSIONS
from mgd_spark.tables.id_lookup import lookup
from mgd_spark.tables.input_schemas import (
    LARGEST,
    MAX_CONTRACTS,
    TIMES,
    Column,
    Table,
    canonical,
    identifier,
    label,
    moment,
)
from mgd_spark.tables.schedule_grammar import SPELLINGS, is_readable
from mgd_spark.tables.schedules import MINUTE, Week, wall_minutes
from mgd_spark.tables.time_columns import Horizon, micros, timestamps
from mgd_spark.tables.timestamp_parsing import Clock
from mgd_spark.tables.validate import checked, fault, numbers


class Words(NamedTuple):
    """The words that a column may hold, in any letter case."""

    meanings: Mapping[str, Any]  # The empty word stands for an empty cell, and gives the default.
    listed: str  # An error names them so.


class Term(NamedTuple):
    """A column of `contracts`."""

    column: Column
    kind: pa.DataType = pa.float64()  # It is stored in this type.
    feature: str | None = None  # The terms of a feature are kept only if some contract uses one of them.
    format_version: int = 1  # This is the oldest format whose servers honour a contract that uses the term.
    words: Words | None = None


YES_OR_NO = Words(
    dict.fromkeys(("true", "t", "yes", "y", "1", "1.0", "paused"), True)
    | dict.fromkeys(("false", "f", "no", "n", "0", "0.0", ""), False),
    "true, false, yes, no, 1, 0 or empty",
)
GOAL_WORDS = Words(
    {word: goal for goal in GOALS for word in (goal, goal.removesuffix("s"))} | {"": GOALS[IMPRESSIONS]},
    "impressions, clicks, conversions or empty",
)
KINDS = ("standard", "sponsorship", "house")
STANDARD, SPONSORSHIP, HOUSE = range(3)
KIND_WORDS = Words({kind: kind for kind in KINDS} | {"": KINDS[STANDARD]}, "standard, sponsorship, house or empty")
CAPS = ("cap_per_hour", "cap_per_day", "cap_per_week", "cap_per_flight")
TERMS = (
    Term(identifier("contract_id"), pa.string()),
    Term(Column("demand", required=True, adds=True, unless="kind", measure="amount")),
    Term(Column("priority", default=100, low=-LARGEST)),
    Term(Column("smoothness", default=1, low=1 / LARGEST)),
    Term(Column("interest_weight", default=100)),
    Term(Column("fairness", default=0), feature="fairness"),
    *(Term(Column(name, low=1, high=1e9, whole=True), feature="caps", format_version=3) for name in CAPS),
    Term(label("paused", required=False), pa.bool_(), feature="pauses", words=YES_OR_NO),
    Term(label("goal", required=False), pa.string(), feature="goals", format_version=4, words=GOAL_WORDS),
    Term(label("kind", required=False), pa.string(), feature="kinds", format_version=4, words=KIND_WORDS),
    Term(Column("share", high=1, measure="rate"), feature="kinds", format_version=4),
    Term(label("schedule", required=False), pa.string(), feature="schedules", format_version=4),
    Term(identifier("poi_id", required=False), pa.string()),
)
CONTRACTS = Table("contracts", (*(term.column for term in TERMS), *map(moment, TIMES)))
CAPPED_SHARE = "capped_share"  # What its frequency caps leave of a sponsorship's share.
GROUP = "exclusion_group"  # The user's column of groups, whatever its name, is kept under this one.


def with_group(table: Table, name: str | None) -> Table:
    """Return a table of contracts that must also have the column of their exclusion groups."""
    if name is None:
        return table
    named = [column for column in table.columns if canonical(column.name) == canonical(name)]
    if named and (named[0].required or not named[0].text):
        return table
    others = (column for column in table.columns if column not in named)
    return replace(table, columns=(*others, label(named[0].name if named else name)))


def _meanings(name: str, words: Words, rows: pa.Table) -> pa.Array:
    """Return what each cell of a column of words means, or raise InputError."""
    given = rows[name] if name in rows.column_names else pa.nulls(len(rows), pa.large_string())
    plain = pc.utf8_lower(pc.utf8_trim_whitespace(given)).fill_null("")
    place = pc.index_in(plain, pa.array(list(words.meanings), pa.large_string()))
    refuse(fault(CONTRACTS.name, name, f"not {words.listed}", rows, place.is_null()))
    return pa.array(list(words.meanings.values())).take(place)


def _values(term: Term, rows: pa.Table) -> tuple[Any, bool]:
    """Return a term's column with its default filled in, and whether any contract uses the term."""
    name = term.column.name
    if term.words:
        values = _meanings(name, term.words, rows)
        return values, bool(pc.any(pc.not_equal(values, term.words.meanings[""])).as_py())
    is_given = name in rows.column_names and rows[name].null_count < len(rows)
    if term.column.text:
        return rows[name] if is_given else pa.nulls(len(rows), pa.large_string()), is_given
    return pa.array(numbers(CONTRACTS, rows, name), from_pandas=True), is_given


def booking_key(contract_id: str, starts: float) -> float:
    """Hash an id and the instant at which its flight starts to a whole number of 52 bits."""
    text = f"{starts / 1e6:.0f} {contract_id}".encode(errors="surrogatepass")
    return float(int.from_bytes(hashlib.blake2b(text, digest_size=7).digest(), "big") >> 4)


class Book:
    """Contracts, numbered by their rows. The rows are checked input, or else a plan's `contract_duals`.

    A book never changes. The methods that begin with `with` return another.
    """

    def __init__(self, rows: pa.Table) -> None:
        self._rows = rows

    def __len__(self) -> int:
        return len(self._rows)

    def __reduce__(self) -> tuple[Any, ...]:
        return Book, (self._rows,)

    @classmethod
    def checked(cls, given: Any, exclusive_by: str | None = None) -> "Book":
        """Apply the input rules to a table of contracts, and return them without their flights."""
        if len(given) > MAX_CONTRACTS:
            raise InputError(f"table contracts: more than the limit of {MAX_CONTRACTS:,} rows")
        rows = checked(with_group(CONTRACTS, exclusive_by), given, unique="contract_id")
        found = [(term, *_values(term, rows)) for term in TERMS]
        features = {None} | {term.feature for term, _, is_used in found if is_used}
        columns = {term.column.name: values for term, values, _ in found if term.feature in features}
        for name in rows.column_names:
            if exclusive_by and canonical(name) == canonical(exclusive_by):
                columns[GROUP] = rows[name].cast(pa.large_string())
        book = cls(pa.table(columns))
        refuse(book._faults(rows))
        has_idle_demand = (book.kind != STANDARD) & (book.demand > 0)
        problem = "it plays no part for a sponsorship or a house ad, which runs to the end of its flight"
        for idle in fault(CONTRACTS.name, "demand", problem, rows, has_idle_demand):
            log.warning("%s", idle)
        demand = np.where(book.kind == STANDARD, book.demand, 0.0)
        return book._with(demand=demand, booked=demand)

    def _faults(self, rows: pa.Table) -> list[Fault]:
        """Return the faults of the rules that span columns, and of schedules. `rows` are the contracts as given."""
        is_sponsorship = self.kind == SPONSORSHIP
        has_share = ~np.isnan(self._numbers("share"))
        schedules, schedule = self._schedules
        broken = {
            ("demand", "null or empty"): (self.kind == STANDARD) & np.isnan(self.demand),
            ("share", "empty, though the contract is a sponsorship"): is_sponsorship & ~has_share,
            ("share", "given, though the contract's kind is not sponsorship"): ~is_sponsorship & has_share,
            ("goal", "not impressions, though the contract has no demand"): (self.kind != STANDARD) & (self.goal > 0),
            ("schedule", f"not {SPELLINGS}"): ~np.array([True, *map(is_readable, schedules)])[schedule],
        }
        return [one for rule, marked in broken.items() for one in fault(CONTRACTS.name, *rule, rows, marked)]

    def _has(self, name: str) -> bool:
        """Say whether any contract has a value in a column. A store's tables have the columns of all its plans."""
        return name in self._rows.column_names and self._rows[name].null_count < len(self)

    def _numbers(self, name: str, default: float | None = None) -> Floats:
        return numbers(CONTRACTS, self._rows, name, default)

    def _instants(self, name: str, default: float) -> Floats:
        return micros(self._rows[name], default) if self._has(name) else np.full(len(self), default)

    def _with(self, **columns: Any) -> "Book":
        return Book(pa.table({name: self._rows[name] for name in self._rows.column_names} | columns))

    def _without(self, names: Iterable[str]) -> "Book":
        return Book(self._rows.drop_columns([name for name in names if name in self._rows.column_names]))

    @property
    def ids(self) -> pa.ChunkedArray:
        return self._rows["contract_id"]

    @property
    def pois(self) -> pa.ChunkedArray:
        return self._rows["poi_id"]

    @cached_property
    def demand(self) -> Floats:
        """What a plan is asked to deliver, which is the part of `booked` that is left and falls to its forecast."""
        return self._numbers("demand")

    @cached_property
    def booked(self) -> Floats:
        """The demand as it was sold. A stored plan without periods knows only what it was asked for."""
        return self._numbers("booked") if self._has("booked") else self.demand

    @cached_property
    def priority(self) -> Floats:
        return self._numbers("priority")

    @cached_property
    def smoothness(self) -> Floats:
        return self._numbers("smoothness")

    @cached_property
    def interest_weight(self) -> Floats:
        return self._numbers("interest_weight")

    @cached_property
    def fairness(self) -> Floats:
        return self._numbers("fairness")

    def _codes(self, name: str, words: Sequence[str]) -> Ints:
        """Return the place of each contract's word among some, of which the first is the default."""
        if not self._has(name):
            return np.zeros(len(self), np.int8)
        given = self._rows[name].cast(pa.string()).fill_null(words[0])
        place = pc.index_in(given, pa.array(words))
        if place.null_count:
            unknown = given.filter(place.is_null())[0].as_py()
            raise InputError(f"a contract has the {name} {unknown!r}, which this release does not know. Upgrade.")
        return np.asarray(place.to_numpy(), np.int8)

    @cached_property
    def goal(self) -> Ints:
        """The place of each contract's goal in GOALS."""
        return self._codes("goal", GOALS)

    @cached_property
    def has_goals(self) -> bool:
        """Whether any demand is in clicks or conversions."""
        return bool(self.goal.any())

    @cached_property
    def mean_yield(self) -> Floats:
        """The yield of a plan's average impression. A contract with none has that of its goal's others."""
        if not self.has_goals:
            return NO_NUMBERS
        own = self._numbers("mean_yield", 0.0)
        count, total = (np.bincount(self.goal, values, len(GOALS)) for values in (own > 0, own))
        return np.where(own > 0, own, np.divide(total, count, out=np.ones(len(GOALS)), where=count > 0)[self.goal])

    @cached_property
    def kind(self) -> Ints:
        """The place of each contract's kind in KINDS."""
        return self._codes("kind", KINDS)

    @cached_property
    def share(self) -> Floats:
        """The part of its page views that each contract takes before the others. It is 0 but for sponsorships.

        A sponsorship with frequency caps takes only what those let through, once that is known.
        """
        capped = self._numbers(CAPPED_SHARE)
        return np.asarray(np.where(np.isnan(capped), self.booked_share, capped) * ~self.paused)

    @property
    def booked_share(self) -> Floats:
        return self._numbers("share", 0.0)

    @cached_property
    def _schedules(self) -> tuple[list[str], Ints]:
        """The distinct schedules, and each contract's place among them, counted from 1, or 0 if it has none."""
        if not self._has("schedule"):
            return [], np.zeros(len(self), np.int64)
        texts = pc.utf8_trim_whitespace(self._rows["schedule"].combine_chunks())
        coded = pc.dictionary_encode(pc.if_else(pc.equal(texts, ""), None, texts))
        return coded.dictionary.to_pylist(), coded.indices.fill_null(-1).to_numpy().astype(np.int64) + 1

    @property
    def schedules(self) -> list[str | None]:
        texts, schedule = self._schedules
        return [texts[k - 1] if k else None for k in schedule.tolist()]

    @cached_property
    def week(self) -> Week | None:
        """The contracts' schedules, if any has one."""
        return Week(*self._schedules) if self._schedules[0] else None

    def in_impressions(self, units: Floats) -> Floats:
        """Return the impressions of a plan's mean yield that would bring this many units of each goal."""
        return units / self.mean_yield if self.has_goals else units

    def prices(self, alpha: Floats, theta: Floats) -> Prices:
        """Return the prices of a plan's contracts at these duals."""
        return prices_at(alpha, theta, self.priority, self.smoothness, self.group, self.mean_yield)

    @cached_property
    def caps(self) -> Floats:
        """A row for each contract and a column for each of CAPS. Where there is no cap, it is infinite."""
        return np.column_stack([self._numbers(name, np.inf) for name in CAPS])

    @cached_property
    def capped(self) -> Flags:
        return np.asarray(np.isfinite(self.caps).any(axis=1))

    @property
    def has_caps(self) -> bool:
        return any(map(self._has, CAPS))

    @cached_property
    def paused(self) -> Flags:
        if not self._has("paused"):
            return np.zeros(len(self), bool)
        return np.asarray(self._rows["paused"].fill_null(False), bool)

    @property
    def paused_ids(self) -> set[str]:
        return set(self.ids.filter(self.paused).to_pylist())

    @property
    def names_groups(self) -> bool:
        return self._has(GROUP)

    @property
    def group_names(self) -> list[str | None]:
        return self._rows[GROUP].to_pylist() if self.names_groups else [None] * len(self)

    @cached_property
    def group(self) -> Ints:
        """The first member of each contract's exclusion group, as in Prices.group."""
        if not self.names_groups:
            return NO_GROUPS
        named = self._rows[GROUP].combine_chunks()
        own = np.arange(len(self))
        first = pc.index_in(named, value_set=named, skip_nulls=True).fill_null(-1).to_numpy()
        group = np.where(first < 0, own, first)
        return NO_GROUPS if (group == own).all() else group.astype(np.uint32)

    @cached_property
    def starts(self) -> Floats:
        """The instant at which each flight starts. An open start is infinitely early."""
        return self._instants("starts_at", -np.inf)

    @cached_property
    def ends(self) -> Floats:
        return self._instants("ends_at", np.inf)

    @property
    def flights(self) -> Floats:
        """The starts and the ends, as two rows."""
        return np.array([self.starts, self.ends])

    def outside(self, horizon: Horizon) -> Flags:
        """Mark the contracts that do not run at any time in a horizon."""
        return np.asarray((self.ends <= horizon.first) | (self.starts >= horizon.last))

    def open_time(self, spans: Floats, zone: tzinfo) -> Floats:
        """Return for how long each contract's schedule is open within its own span. `spans` is like `flights`."""
        if not self.week:
            return np.asarray(np.maximum(spans[1] - spans[0], 0))
        before, after = self.week.open_minutes(wall_minutes(spans, zone))
        return np.asarray(
            np.maximum(np.where(self.week.schedule > 0, MINUTE * (after - before), spans[1] - spans[0]), 0)
        )

    def share_within(self, horizon: Horizon | None, zone: tzinfo = timezone.utc) -> Floats:
        """Return the part of each demand that a horizon is asked for.

        A flight that runs past it is shared out by the time in which its schedule is open.
        """
        if not horizon:
            return np.ones(len(self))
        runs_past = (self.ends > horizon.last) & np.isfinite(self.ends)
        start = np.maximum(self.starts, horizon.first)
        last = np.full(len(self), horizon.last)
        within = self.open_time(np.array([start, last]), zone)
        whole = self.open_time(np.array([start, np.where(runs_past, self.ends, last)]), zone)
        share = np.divide(within, whole, out=np.ones(len(self)), where=runs_past & (whole > 0))
        return np.where(self.outside(horizon), 0.0, share)

    def continues(self, starts: Floats | float, ends: Floats) -> Flags:
        """Mark the contracts that are still the booking that their id had, given that booking's flight.

        A flight that overlaps the earlier one is an edit of it. Any other is a new booking, which starts from nothing.
        """
        return np.asarray((self.starts < ends) & (self.ends > starts))

    @property
    def keys(self) -> list[float]:
        """A number for each booking, by which counters know it. It outlasts edits of the flight, not of the goal."""
        return [key + goal for key, goal in zip(self._flight_keys, self.goal.tolist(), strict=True)]

    @property
    def _flight_keys(self) -> list[float]:
        bookings = zip(self.ids.to_pylist(), self.starts.tolist(), self._numbers("booking_key").tolist(), strict=True)
        return [booking_key(name, starts) if math.isnan(kept) else kept for name, starts, kept in bookings]

    @property
    def counted_from(self) -> Floats:
        """The earliest start that each booking has had. Its impressions count from then."""
        return np.minimum(self.starts, self._instants("counted_from", np.inf))

    def following(self, earlier: "Book") -> "Book":
        """Return the book with the keys and the first starts of the bookings whose starts were edited since."""
        place = earlier.numbers_of(self.ids)
        before = earlier.take(np.maximum(place, 0))
        was_edited = (before.starts != self.starts) | ~np.isnan(before._numbers("booking_key"))
        edited = (place >= 0) & self.continues(before.starts, before.ends) & was_edited
        if not edited.any():
            return self
        keys = np.full(len(self), np.nan)
        keys[edited] = before.take(np.flatnonzero(edited))._flight_keys
        # A start that was open is stored as the start of 1970, before which nothing was shown.
        counted_from = np.where(edited, np.maximum(before.counted_from, 0), np.nan)
        return self._with(booking_key=pa.array(keys, from_pandas=True), counted_from=timestamps(counted_from))

    def numbers_of(self, ids: pa.ChunkedArray) -> Ints:
        """Return the row of each id, or a negative number for one that is not booked."""
        return lookup(ids, self.ids)

    @property
    def format_version(self) -> int:
        """The oldest format whose servers honour all the terms that are used."""
        return max(term.format_version for term in TERMS if self._has(term.column.name))

    @property
    def columns(self) -> pa.Table:
        """The rows as `prepare` writes them and a plan stores them. Only a book with flights keeps `booked`."""
        rows = self._rows.drop_columns("booked")
        return rows.append_column("booked", self._rows["booked"]) if "starts_at" in rows.column_names else rows

    @property
    def stored_fields(self) -> list[pa.Field]:
        """The names and types that `columns` has in `contract_duals`."""
        kinds = {term.column.name: term.kind for term in TERMS} | {GROUP: pa.string()}
        return [field.with_type(kinds.get(field.name, field.type)) for field in self.columns.schema]

    def with_flights(self, table: str, given: pa.Table, clock: Clock) -> "Book":
        """Return the book with the flights of the table that it was checked from."""
        spans = time_columns.with_flights(table, given, clock)
        return self._with(**{name: spans[name] for name in TIMES})

    def with_demand(self, demand: Floats) -> "Book":
        return self._with(demand=demand)

    def with_share(self, share: Floats) -> "Book":
        return self._without([CAPPED_SHARE])._with(share=share) if self._has("share") else self

    def with_capped_share(self, share: Floats) -> "Book":
        """Return the book with what the caps leave of each sponsorship's share, which is NaN where it has none."""
        return self._with(**{CAPPED_SHARE: pa.array(share, from_pandas=True)})

    def with_paused(self, paused: Flags) -> "Book":
        return self._with(paused=paused)

    def with_mean_yield(self, mean_yield: Floats) -> "Book":
        return self._with(mean_yield=mean_yield) if self.has_goals else self

    def with_ids(self, ids: pa.ChunkedArray) -> "Book":
        return self._with(contract_id=ids)

    def without_flights(self) -> "Book":
        return self._without(TIMES)

    def without_caps(self) -> "Book":
        return self._without(CAPS)

    def without_pauses(self) -> "Book":
        return self._without(["paused"])

    def without_schedules(self) -> "Book":
        return self._without(["schedule"])

    def without_groups(self) -> "Book":
        return self._without([GROUP])

    def for_packing(self) -> "Book":
        """Return the book with only what packing a graph needs, to send to executors."""
        needed = {"contract_id", "interest_weight", "goal", "share", CAPPED_SHARE, "paused", GROUP, *TIMES}
        return self._without(set(self._rows.column_names) - needed)

    def take(self, rows: Ints) -> "Book":
        return Book(self._rows.take(rows))

    def followed_by(self, other: "Book") -> "Book":
        return Book(pa.concat_tables([self._rows, other._rows], promote_options="permissive"))
