"""The input tables: their columns, ranges and defaults, and how users' headers are matched to them.

The columns of `contracts` are in book.py.
"""

import difflib
import math
import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

from mgd_spark.base.errors import InputError
from mgd_spark.base.log import log
from mgd_spark.tables.units import Measure, Unit, unit_of

MAX_CONTRACTS = 2_000_000
MAX_USER_VIEWS = 20_000_000  # The driver holds all of these rows.
MAX_SLOTS_PER_PAGE = 100
MAX_EDGES_PER_PAGE = 1_000_000
# A page may have this many edges over all its intervals, since a block must fit one Arrow value.
MAX_TIMED_EDGES = 50_000_000
DASH = "^[-–—−－]*$"
FLAGS = dict.fromkeys(("true", "t", "yes", "y"), "1") | dict.fromkeys(("false", "f", "no", "n"), "0")
# Products of a few such numbers still fit a double.
LARGEST = 1e30


@dataclass(frozen=True)
class Column:
    name: str
    required: bool = False
    text: bool = False
    default: float | None = None
    low: float = 0.0
    high: float = LARGEST
    whole: bool = False
    blank: bool = False  # a required column whose cells may be empty
    label: bool = False  # may also be given as dates, flags or any kind of number
    adds: bool = False  # an amount, of which a report may give totals
    time: bool = False  # a label until time_columns.py has made it an instant
    carried: bool = False  # a column of the user's own, which is passed on as it came
    may_be_dash: bool = False  # reports write a dash, or nothing, for none of it
    may_be_list: bool = False  # a row may have several values of it
    may_be_flag: bool = False  # a number that may be given as one of FLAGS
    measure: Measure | None = None  # its header may name a unit of this kind
    unless: str = ""  # a required column may be left out where this other one is given
    # A filter is a hidden column that reads this header as it is, and keeps the rows that have one of these values.
    header: str = ""
    wanted: tuple[str, ...] = ()

    @property
    def allowed(self) -> str:
        kind = "a whole number" if self.whole else "a number"
        return f"{kind} from {self.low:g}" + (f" to {self.high:g}" if self.high < math.inf else " up")


def identifier(name: str, required: bool = True) -> Column:
    return Column(name, required, text=True)


def label(name: str, required: bool = True, blank: bool = True) -> Column:
    return Column(name, required, text=True, blank=blank, label=True)


def moment(name: str, required: bool = False) -> Column:
    return replace(label(name, required, blank=not required), time=True)


@lru_cache(maxsize=4096, typed=True)
def canonical(header: Hashable) -> str:
    """Reduce a header to its letters and digits, so that `Contract ID` is `contract_id`."""
    return re.sub(r"[\W_]+", "", str(header)).casefold()


@dataclass(frozen=True)
class Table:
    name: str
    columns: tuple[Column, ...]
    may_be_empty: bool = False
    may_be_blank: bool = False  # even a file of no bytes will do, which is otherwise taken for a failed export
    carries_others: bool = False  # columns that are not known are read too
    # If this is a list, the headers of the columns that are not read are added to it.
    passed_over: list[str] | None = field(default=None, compare=False)
    renames: tuple[tuple[str, str], ...] = ()  # Each is a name, and the user's header that is read under it.
    # If this is a list, the headers that the user's table turns out to have are added to it.
    headers_found: list[str] | None = field(default=None, compare=False)

    @property
    def filters(self) -> list[Column]:
        return [column for column in self.columns if column.header]

    @property
    def paths(self) -> list[str]:
        """The headers that are asked for and may be nested fields, such as `device.os`."""
        asked = *(column.header or column.name for column in self.columns), *(header for _, header in self.renames)
        return [header for header in dict.fromkeys(asked) if "." in header]

    def renamed(self, headers: Sequence[object]) -> list[object]:
        """Return the headers under their new names. A header that had one of those names is set aside."""
        present = set(map(canonical, headers)) if self.renames else ()
        new = {canonical(header): name for name, header in self.renames if canonical(header) in present}
        if not new:
            return list(headers)
        taken = set(map(canonical, new.values()))
        return [new.get(canonical(h), f"{h} before renaming" if canonical(h) in taken else h) for h in headers]

    def note(self, headers: Iterable[object]) -> None:
        """Record that the user's table has these headers."""
        if self.headers_found is not None:
            self.headers_found.extend([str(header) for header in headers if str(header) not in self.headers_found])

    def __getitem__(self, name: str) -> Column:
        known = next((column for column in self.columns if column.name == name), None)
        return known or replace(label(name, required=False), carried=True)

    def without(self, names: Iterable[str]) -> "Table":
        """Return the table with these columns optional, since they come from elsewhere."""
        given = list(names)
        keys = set(map(canonical, [*given, *self.renamed(given)]))
        return replace(
            self,
            columns=tuple(replace(c, required=False) if canonical(c.name) in keys else c for c in self.columns),
            may_be_empty=True,
        )

    def unit(self, name: str, header: object) -> Unit | None:
        """Return the unit in which a column is read. One that the user names by its header is read as it stands."""
        unit = unit_of(str(header))
        return unit if unit and unit.measure == self[name].measure and not unit_of(name) else None

    def power(self, name: str, header: object) -> int:
        """Return the power of ten by which a column's numbers are multiplied."""
        return unit.power if (unit := self.unit(name, header)) else 0

    def _warn_of_unit(self, name: str, header: object) -> None:
        if self[name].text or not (unit := unit_of(str(header))) or not unit.power:
            return
        if self.unit(name, header):
            log.warning("table %s: 1 under %r is read as %g", self.name, header, 10.0**unit.power)
        else:
            log.warning("table %s: %r is read as it stands, without its unit %s", self.name, header, unit.text)

    def positions(self, headers: Sequence[object]) -> dict[str, list[int]]:
        """Return where each known column stands among the headers. A filter takes a header by its old or new name."""
        old, new = (list(map(canonical, names)) for names in (headers, self.renamed(headers)))
        found = {}
        for column in self.columns:
            name = canonical(column.header or column.name)
            keys = old if column.header and name in old else new
            found[column.name] = [k for k, key in enumerate(keys) if key == name]
            if column.measure and not found[column.name]:
                units = enumerate(self.unit(column.name, header) for header in self.renamed(headers))
                found[column.name] = [k for k, unit in units if unit and canonical(unit.name) == name]
        return {name: places for name, places in found.items() if places}

    def match(self, headers: Sequence[object]) -> dict[str, int]:
        """Return the position of each known column. Refuse missing and doubled ones, and warn of near misses."""
        found = self.positions(headers)
        for name, places in found.items():
            if len(places) > 1:
                doubles = quoted(headers[k] for k in places)
                shown = self[name].header or name
                raise InputError(f"table {self.name}, column {shown}: given {len(places)} times, as {doubles}")
            self._warn_of_unit(name, headers[places[0]])
        self.note(headers)
        given = headers
        headers = self.renamed(given)
        known = {places[0] for places in found.values()}
        others = {canonical(header): header for k, header in enumerate(headers) if k not in known}
        missing = []
        for column in (c for c in self.columns if c.name not in found and not c.header):
            near = difflib.get_close_matches(canonical(column.name), others, n=1, cutoff=0.8) if others else []
            if column.required and column.unless not in found:
                hint = f" (is {others[near[0]]!r} meant?)" if near else ""
                missing.append(f"table {self.name}, column {column.name}: missing{hint}; found {quoted(given)}")
            elif near:
                log.warning("table %s: column %r is ignored; is %s meant?", self.name, others[near[0]], column.name)
        if missing:
            raise InputError("\n".join(missing))
        if self.passed_over is not None:
            self.passed_over.extend(name for header in others.values() if (name := str(header or "").strip()))
        positions = {name: places[0] for name, places in found.items()}
        read = {k for name, k in positions.items() if not self[name].header}
        for k, header in enumerate(headers if self.carries_others else ()):
            if k not in read and (name := str(header or "").strip()):
                # Spark and Delta refuse column names that are alike.
                while canonical(name) in set(map(canonical, positions)):
                    name += "_2"
                positions[name] = k
        return positions

    def check_rows(self, rows: int) -> None:
        if rows == 0 and not self.may_be_empty:
            raise InputError(f"table {self.name}: empty (0 rows)")


def quoted(values: Iterable[object]) -> str:
    return ", ".join(repr(str(value)[:80]) for value in values) or "none"


TIMES = ("starts_at", "ends_at")
# Each is the price of a quarter of a request's views, as a multiple of its auction_price.
BANDS = ("price_band_1", "price_band_2", "price_band_3", "price_band_4")
AUCTION = ("auction_price", *BANDS)
SUPPLY = Table(
    "supply",
    (
        identifier("request_id"),
        Column("supply", required=True, adds=True, measure="amount"),
        Column("pv_cap", high=math.inf, measure="amount"),
        Column("slots", default=1, low=1, high=MAX_SLOTS_PER_PAGE, whole=True),
        Column("max_fill", default=1, high=1, measure="rate"),
        identifier("page_id", required=False),
        Column("position", high=1e9, whole=True),
        *map(moment, TIMES),
        Column("auction_price", default=0),
        *(Column(name, default=1, high=1e6) for name in BANDS),
    ),
)
EDGES = Table(
    "edges",
    (
        identifier("request_id"),
        identifier("contract_id"),
        Column("interest", default=0, low=-LARGEST, measure="rate"),
        Column("ctr", high=1, measure="rate"),
        Column("cvr", high=1, measure="rate"),
    ),
)
DELIVERED = Table(
    "delivered",
    (identifier("contract_id"), Column("delivered", required=True, adds=True, may_be_dash=True, measure="amount")),
    may_be_empty=True,
)
TRAFFIC = Table(
    "traffic",
    (SUPPLY["request_id"], replace(SUPPLY["supply"], may_be_dash=True), *(moment(name, True) for name in TIMES)),
    may_be_empty=True,
)
USER_VIEWS = Table(
    "user_views",
    (
        label("user"),
        Column("day", default=0, high=1e6, whole=True),
        Column("hour", default=0, high=23, whole=True),
        identifier("page_id"),
        Column("views", default=1),
        Column("horizon_days", high=1e5),
    ),
    may_be_empty=True,
)
BIDWORDS = Table(
    "bidwords",
    (
        identifier("bidword"),
        Column("query", required=True, text=True, blank=True),
        Column("contract_id", required=True, text=True, blank=True),
        SUPPLY["position"],
        Column("inventory"),
    ),
)
