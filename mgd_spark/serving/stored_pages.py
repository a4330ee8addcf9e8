"""A plan's stored pages in memory: with their shares, or where they have periods, with their candidates."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mgd_spark.core.model import Floats, share_cap
from mgd_spark.serving.page import PRICE, SLOTS, PageLayout
from mgd_spark.serving.page_grids import PageGrids
from mgd_spark.tables.input_schemas import LARGEST, SUPPLY
from mgd_spark.tables.price_bands import band_prices
from mgd_spark.tables.time_columns import period_starts
from mgd_spark.tables.validate import numbers, repeated


class StoredPages:
    """`cells` holds the column `value` of `edges`, which is x or interest."""

    def __init__(
        self, requests: pa.Table, edges: pa.Table, value: str, contract_id: pa.ChunkedArray, has_goals: bool = False
    ) -> None:
        self.grids = PageGrids(requests, edges, contract_id)
        self.cells = self.grids.cells(edges[value].to_numpy(), 0.0 if value == "x" else np.nan)
        self.rates = [self.grids.cells(edges[name].to_numpy(), np.nan) for name in ("ctr", "cvr")] if has_goals else []
        score = pc.multiply(edges["ctr"], edges["cvr"])
        self.score = None if 0 < len(score) == score.null_count else self.grids.cells(score.to_numpy(), np.nan)

    def layout(self, page: int, at: float) -> PageLayout:
        return self.grids.layout(page)


class TimedPages(StoredPages):
    """Shares are computed from the duals, so that they follow the clock, the pacing and the user's caps."""

    def __init__(
        self, intervals: pa.Table, candidates: pa.Table, contract_id: pa.ChunkedArray, has_goals: bool
    ) -> None:
        requests = intervals.filter(~repeated(intervals["request_id"]))
        # The other requests' periods are over.
        planned = pc.is_in(candidates["request_id"], requests["request_id"].combine_chunks())
        super().__init__(requests, candidates.filter(planned), "interest", contract_id, has_goals)
        i = pc.index_in(intervals["request_id"], self.grids.request_id).to_numpy()
        first = np.maximum(period_starts(intervals), -LARGEST)
        page = np.searchsorted(self.grids.row_start, i, "right") - 1
        order = np.lexsort((first, page))
        self._first = first[order]
        self._start = np.searchsorted(page[order], np.arange(len(self.grids.names) + 1))
        self._row = (i - self.grids.row_start[page])[order]
        supply, slots, max_fill = (numbers(SUPPLY, intervals, name) for name in ("supply", "slots", "max_fill"))
        # Where no traffic was forecast, some may still come. Its caps cannot be known as shares.
        view = np.cumsum(np.r_[True, (np.diff(page[order]) != 0) | (np.diff(self._first) != 0)])
        idle = (np.bincount(view, supply[order])[view] == 0)[np.argsort(order)]
        cap = share_cap(supply, numbers(SUPPLY, intervals, "pv_cap", np.inf), slots)
        prices = band_prices(intervals)
        prices = prices[:1] if (prices == prices[0]).all() else prices
        self._terms: Floats = np.vstack([np.where(idle, slots, supply), slots, max_fill, cap, prices])[:, order]

    def layout(self, page: int, at: float) -> PageLayout:
        """Return the requests of the page's latest interval that has begun, or else of its first."""
        whole = self.grids.layout(page)
        lo = self._start[page]
        starts = self._first[lo : self._start[page + 1]]
        begun = starts[max(int(starts.searchsorted(at, "right")) - 1, 0)]
        own = slice(lo + starts.searchsorted(begun), lo + starts.searchsorted(begun, "right"))
        terms = np.zeros((len(self._terms), len(whole.slots)))
        terms[SLOTS:PRICE] = whole.terms[SLOTS:PRICE]
        terms[:, self._row[own]] = self._terms[:, own]
        return PageLayout(terms, terms[SLOTS].astype(np.int64), whole.positions)
