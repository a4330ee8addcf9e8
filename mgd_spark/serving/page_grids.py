"""Lay a graph out as one dense grid for each page: its requests by position, against its contracts."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mgd_spark.core.model import Floats, Ints
from mgd_spark.serving.page import PageLayout
from mgd_spark.tables.graph import number_pages
from mgd_spark.tables.input_schemas import SUPPLY
from mgd_spark.tables.validate import numbers


def _offsets(sizes: Ints) -> Ints:
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


class PageGrids:
    def __init__(self, requests: pa.Table, edges: pa.Table, contract_id: pa.ChunkedArray) -> None:
        page = number_pages(requests)
        position = numbers(SUPPLY, requests, "position")
        keys = pa.table({"page": page, "position": position, "id": requests["request_id"]})
        order = pc.sort_indices(keys, [(name, "ascending") for name in keys.column_names]).to_numpy()
        requests = requests.take(order)
        page = page[order]
        position = position[order]
        self.row_start = _offsets(np.bincount(page))
        self.request_id = requests["request_id"].combine_chunks()
        row = np.arange(len(page)) - self.row_start[page]
        supply, slots, max_fill = (numbers(SUPPLY, requests, name) for name in ("supply", "slots", "max_fill"))
        positions = np.where(np.isnan(position), row + 1, position).astype(int).tolist()
        self.requests = PageLayout.of(
            supply, slots, max_fill, numbers(SUPPLY, requests, "pv_cap", np.inf), 0 * supply, positions
        )

        # A request without page_id goes by its own id, unless a page has that name.
        ids = requests["page_id" if "page_id" in requests.column_names else "request_id"]
        self.names: list[str] = pc.coalesce(ids, requests["request_id"]).take(self.row_start[:-1]).to_pylist()
        self.number = dict(zip(reversed(self.names), range(len(self.names) - 1, -1, -1), strict=True))

        i = pc.index_in(edges["request_id"], value_set=self.request_id).to_numpy()
        j = pc.index_in(edges["contract_id"], value_set=contract_id.combine_chunks()).to_numpy()
        pairs, self._column = np.unique(page[i] * len(contract_id) + j, return_inverse=True)
        width = np.bincount(pairs // len(contract_id), minlength=len(self.names))
        self.contract: Ints = pairs % len(contract_id)
        self.column_start = _offsets(width)
        self.cell_start = _offsets(width * np.diff(self.row_start))
        self.edge_request = i
        self.edge_contract = j
        self._cell = self.cell_start[page[i]] + row[i] * width[page[i]] + self._column - self.column_start[page[i]]

    def cells(self, by_edge: Floats, elsewhere: float) -> Floats:
        """Spread a value of each edge over the grids of all pages."""
        cells = np.full(self.cell_start[-1], elsewhere)
        cells[self._cell] = by_edge
        return cells

    def column_sums(self, x: Floats) -> Floats:
        """Return how many times a view of each page shows each of its contracts."""
        return np.bincount(self._column, x * self.requests.slots[self.edge_request]).astype(float)

    def contracts(self, page: int) -> Ints:
        return self.contract[self.column_start[page] : self.column_start[page + 1]]

    def grid(self, cells: Floats, page: int) -> Floats:
        rows = self.row_start[page + 1] - self.row_start[page]
        return cells[self.cell_start[page] : self.cell_start[page + 1]].reshape(rows, -1)

    def layout(self, page: int) -> PageLayout:
        rows = slice(self.row_start[page], self.row_start[page + 1])
        whole = self.requests
        return PageLayout(whole.terms[:, rows], whole.slots[rows], whole.positions[rows])
