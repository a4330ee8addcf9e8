"""What a caller says about a page."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from typing_extensions import Self

from mgd_spark.base.arguments import is_number
from mgd_spark.base.errors import InputError
from mgd_spark.core.model import NO_GROUPS, Flags, Floats, Ints, share_cap
from mgd_spark.tables.ids import as_id, as_ids, is_missing
from mgd_spark.tables.input_schemas import LARGEST, MAX_SLOTS_PER_PAGE, SUPPLY
from mgd_spark.tables.targeting.screens import reaches

# These are the rows of a page's terms, which have a column for each request. With bands, each has a row from PRICE on.
SUPPLIES, SLOTS, MAX_FILL, SHARE_CAP, PRICE = range(5)
NO_RATES = np.empty((0, 0, 0))  # Otherwise a page's rates are two grids, of ctr and of cvr, with NaN where unknown.


@dataclass(frozen=True, kw_only=True)
class Request:
    """A row of the supply table. `supply` matters only beside `pv_cap` and beside the page's other requests."""

    supply: float = 1.0
    slots: int = 1
    max_fill: float = 1.0
    pv_cap: float | None = None
    position: int | None = None
    auction_price: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            column = SUPPLY[name]
            if value is None and name in ("pv_cap", "position", "auction_price"):
                continue
            good = is_number(value) and column.low <= float(value) <= column.high
            if not good or (column.whole and value != int(value)):
                raise InputError(f"{name} must be {column.allowed}, not {value!r}")


@dataclass(frozen=True)
class PageLayout:
    """A page's requests as arrays."""

    terms: Floats
    slots: Ints
    positions: Sequence[int]

    @classmethod
    def of(
        cls, supply: Floats, slots: Floats, max_fill: Floats, pv_cap: Floats, prices: Floats, positions: Sequence[int]
    ) -> Self:
        return cls(
            np.vstack([supply, slots, max_fill, share_cap(supply, pv_cap, slots), prices]),
            slots.astype(np.int64),
            positions,
        )


def _layout(requests: Sequence[Request] | int) -> PageLayout:
    """Return the layout of some requests, or of this many single slots.

    Prices differ from view to view, so they are put into a copy of what the other terms give.
    """
    if isinstance(requests, int):
        return _unpriced_layout(((1.0, 1, 1.0, None, None),) * requests)
    layout = _unpriced_layout(tuple([(r.supply, r.slots, r.max_fill, r.pv_cap, r.position) for r in requests]))
    if not any(prices := [r.auction_price or 0.0 for r in requests]):
        return layout
    terms = layout.terms.copy()
    terms[PRICE] = prices
    return PageLayout(terms, layout.slots, layout.positions)


@lru_cache(maxsize=1024)
def _unpriced_layout(requests: tuple[tuple[Any, ...], ...]) -> PageLayout:
    supply, slots, max_fill, pv_cap, position = np.array(requests, float).T
    if slots.sum() > MAX_SLOTS_PER_PAGE:
        raise InputError(f"the page has more than the limit of {MAX_SLOTS_PER_PAGE} slots")
    positions = np.where(np.isnan(position), np.arange(len(position)) + 1, position).astype(int).tolist()
    return PageLayout.of(supply, slots, max_fill, np.where(np.isnan(pv_cap), np.inf, pv_cap), 0 * supply, positions)


def _matrix(name: str, values: Any, shape: tuple[int, ...] | None, low: float, high: float) -> Floats:
    try:
        matrix = np.array(values if shape is None else np.broadcast_to(values, shape), float, order="C")
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"{name} must be numbers, with a row for each request and a column for each contract"
        ) from None
    if matrix.size and (np.fmin.reduce(matrix, None) < low or np.fmax.reduce(matrix, None) > high):
        raise InputError(f"{name} must be from {low:g} to {high:g}")
    return matrix


class _Grid:
    """A value for each of a page's requests, in order of position, and each candidate contract."""

    def __init__(self, contracts: Iterable[Any], grid: Floats, requests: Any, ctr: Any, cvr: Any) -> None:
        contracts = as_ids(contracts)
        if grid.ndim != 2 or not len(grid) or grid.shape[1] != len(contracts):
            raise InputError("a page needs a row for each request, at least one, and a column for each contract")
        if len(set(contracts)) != len(contracts):
            raise InputError("a contract is listed twice among the page's candidates")
        self.contracts = contracts
        self.layout = _layout(len(grid) if requests is None or not len(requests) else tuple(requests))
        if len(self.layout.slots) != len(grid):
            raise InputError(f"the page has {len(self.layout.slots)} requests, but {len(grid)} rows")
        self.rates = NO_RATES
        if ctr is not None or cvr is not None:
            given = {"ctr": ctr, "cvr": cvr}.items()
            self.rates = np.array([_matrix(n, np.nan if rate is None else rate, grid.shape, 0, 1) for n, rate in given])
        self.score: Floats | None = None if ctr is None or cvr is None else self.rates[0] * self.rates[1]


class Page(_Grid):
    """A page to plan from the duals. `interest[request][contract]` is NaN where the contract is not eligible.

    `requests` defaults to one slot for each row. `ctr` and `cvr` have a value for each contract, or for each cell.
    """

    def __init__(
        self,
        contracts: Iterable[Any],
        interest: Any,
        *,
        requests: Sequence[Request] | None = None,
        ctr: Any = None,
        cvr: Any = None,
    ) -> None:
        self.interest = _matrix("interest", interest, None, -LARGEST, LARGEST)
        super().__init__(contracts, self.interest, requests, ctr, cvr)


class Weights(_Grid):
    """A page's delivery weights: a plan's x, or the caller's own. `pois` gives each contract's POI, or None."""

    house: Flags | None = None  # This marks the cells that house ads may fill, where the plan has any.
    sponsored: Flags | None = None  # This marks the columns of sponsorships, where the plan has any.

    def __init__(
        self,
        contracts: Iterable[Any],
        x: Any,
        *,
        requests: Sequence[Request] | None = None,
        ctr: Any = None,
        cvr: Any = None,
        pois: Sequence[str | None] | None = None,
    ) -> None:
        self.x = np.nan_to_num(_matrix("weights", x, None, 0, LARGEST))
        super().__init__(contracts, self.x, requests, ctr, cvr)
        if pois is not None and len(pois) != len(self.contracts):
            raise InputError("pois must have an entry for each contract")
        named = pois is None or isinstance(pois, Mapping)
        self.pois: Any = pois if named else [None if is_missing(poi) else as_id(poi) for poi in list(pois)]  # type: ignore[arg-type]
        self.group: Ints = NO_GROUPS

    @classmethod
    def trusted(
        cls,
        contracts: Sequence[str],
        x: Floats,
        layout: PageLayout,
        score: Floats | None,
        pois: Any,
        group: Ints = NO_GROUPS,
    ) -> Self:
        """Wrap what the package itself has computed, without the cost of checking it."""
        weights = cls.__new__(cls)
        vars(weights).update(contracts=contracts, x=x, layout=layout, score=score, pois=pois, group=group)
        return weights

    def named(self, columns: Ints) -> list[str | None]:
        return [self.contracts[k] if k >= 0 else None for k in columns.tolist()]


def passing(score: Floats | None, min_score: float) -> Flags:
    """Apply the filter CTR * CVR >= K1. A cell with no score fails it."""
    if score is None:
        raise InputError("the score filter needs both ctr and cvr")
    return reaches(score, float(min_score))
