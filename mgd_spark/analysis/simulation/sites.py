"""What a replay runs on: pages as grids, and the views of them. A forecast and a log are both turned into these."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from mgd_spark.core.kernels.solution import owners
from mgd_spark.core.model import NO_NUMBERS, Floats, Ints
from mgd_spark.tables.id_lookup import offsets
from mgd_spark.tables.scored_views import ViewSample


class Site(NamedTuple):
    """A grid for each page, of its requests against its contracts. A scored view is a page of its own."""

    row_start: Ints
    column_start: Ints
    cell_start: Ints
    contract: Ints  # By column.
    terms: Floats  # By request, as in PageLayout.
    presence: Floats  # By request: the part of its page's views in which it appears.
    interest: Floats  # By cell, as are the rest. It is NaN where there is no edge.
    clicks: Floats  # The expected ones.
    score: Floats  # The roulette ranks by this.
    yields: Floats  # The units of its goal that the model expects. This and the next are empty without goals.
    outcomes: Floats  # Those that come.
    real_clicks: Floats = NO_NUMBERS

    @classmethod
    def of_sample(cls, sample: ViewSample, outcomes: Floats | None = None, real_clicks: Floats | None = None) -> "Site":
        """Lay scored views out. The last two are by edge. By default a goal gets what the model expects."""
        request = owners(sample.edge_start)
        view = sample.view[request].astype(np.int64)
        pairs, column = np.unique(view << 32 | sample.contract, return_inverse=True)
        row_start = sample.request_start.astype(np.int64)
        column_start = offsets(pairs >> 32, len(sample)).astype(np.int64)
        width = np.diff(column_start)
        cell_start = np.r_[0, np.cumsum(width * np.diff(row_start))]
        cell = cell_start[view] + (request - row_start[view]) * width[view] + column - column_start[view]

        def cells(by_edge: Floats, elsewhere: float = 0.0) -> Floats:
            spread = np.full(cell_start[-1], elsewhere)
            spread[cell] = by_edge
            return spread

        slots = sample.slots
        terms = np.array([slots, slots, np.ones(len(slots)), 1 / slots, np.nan_to_num(sample.price)])
        interest = cells(sample.interest, np.nan)
        has_goals = len(sample.yields) > 0
        return cls(
            row_start,
            column_start,
            cell_start,
            pairs & 0xFFFFFFFF,
            terms,
            presence=np.ones(len(slots)),
            interest=interest,
            clicks=interest,
            score=np.fmax(interest, 0.0),
            yields=cells(sample.yields) if has_goals else NO_NUMBERS,
            outcomes=cells(np.nan_to_num(sample.yields if outcomes is None else outcomes)) if has_goals else NO_NUMBERS,
            real_clicks=NO_NUMBERS if real_clicks is None else cells(real_clicks),
        )


class Views(NamedTuple):
    """Page views, in order of time."""

    page: Ints
    time: Floats
    weight: Floats  # How many real views each stands for.
    user: Ints = np.empty(0, np.int64)  # This is empty where caps play no part.
    price: Floats = NO_NUMBERS  # The auction's, or empty where the page's terms have it.

    @classmethod
    def of_sample(cls, sample: ViewSample) -> "Views":
        return cls(np.arange(len(sample)), np.array(sample.time), np.array(sample.weight))

    def between(self, since: float, until: float) -> "Views":
        first, last = np.searchsorted(self.time, [since, until])
        return Views._make(values[first:last] for values in self)


class Traffic(NamedTuple):
    """Views of a site, with what a pacer is told of them: their own sample, or else the ids of their requests."""

    site: Site
    views: Views
    sample: ViewSample | None = None  # It has a view for each page.
    request_ids: pa.Array | None = None  # By request of the site.
    has_steady_pages: bool = False  # Whether a page's shares are the same at any time and for any price.

    @classmethod
    def of_sample(cls, sample: ViewSample) -> "Traffic":
        return cls(Site.of_sample(sample), Views.of_sample(sample), sample)

    def between(self, since: float, until: float) -> "Traffic":
        return self._replace(views=self.views.between(since, until))
