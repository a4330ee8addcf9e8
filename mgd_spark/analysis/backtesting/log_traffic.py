"""Turn rows of a log into the traffic of a replay, under the rules by which an ad server finds a view's candidates."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mgd_spark.analysis.simulation.simulated_users import NOBODY
from mgd_spark.analysis.simulation.sites import Site, Traffic, Views
from mgd_spark.base.errors import refuse
from mgd_spark.core.model import NO_NUMBERS, Floats, Ints
from mgd_spark.planning.preparation.prepare_options import PrepareOptions
from mgd_spark.planning.preparation.view_tables import Eligibility
from mgd_spark.tables.goals import CONVERSIONS, row_yields
from mgd_spark.tables.id_lookup import lookup, offsets
from mgd_spark.tables.input_schemas import EDGES
from mgd_spark.tables.scored_views import ViewSample, first_rows, numbered_requests
from mgd_spark.tables.targeting.index import view_terms
from mgd_spark.tables.time_columns import instants, timestamps
from mgd_spark.tables.timestamp_parsing import Clock
from mgd_spark.tables.validate import fault, numbers


def _users(views: pa.Table) -> Ints:
    """Return each view's user. A view that has none gets no capped contract."""
    return np.array(views["user"].fill_null(NOBODY)) if "user" in views.column_names else np.full(len(views), NOBODY)


class LogTraffic(NamedTuple):
    spec: PrepareOptions
    eligibility: Eligibility
    edges: pa.Table  # The prepared ones.
    clock: Clock

    def of(self, rows: pa.Table, rng: np.random.Generator) -> Traffic:
        times = instants("log", str(self.spec.time), rows["time"], self.clock)
        rows = rows.drop_columns("time").append_column("time", timestamps(times))
        # Rows of the same time are put in an order that does not depend on Spark's.
        keys = ("time", "view_id", "position", "contract_id", "request_id", "user", "auction_price")
        rows = rows.sort_by([(name, "ascending") for name in keys if name in rows.column_names])
        traffic, views = self._scored(rows, rng) if self.spec.view else (self._audiences(rows), rows)
        if not self.eligibility.book.has_caps:
            return traffic
        return traffic._replace(views=traffic.views._replace(user=_users(views)))

    def _scored(self, rows: pa.Table, rng: np.random.Generator) -> tuple[Traffic, pa.Table]:
        """Return the traffic, and a row for each of its views."""
        book = self.eligibility.book
        rows, view, _ = numbered_requests(self.eligibility.applied(rows, rng))
        edges = rows.filter(rows["contract_id"].is_valid())
        refuse(fault("log", str(self.spec.score), "null or empty", edges, edges["interest"].is_null()))
        sample = ViewSample.from_rows(rows, book, self.clock, "log")
        site = Site.of_sample(sample)
        if self.spec.click:
            clicks = edges["clicks"].to_numpy() / np.maximum(edges["weight"].to_numpy(), 1)
            outcomes = clicks * np.where(book.goal[sample.contract] == CONVERSIONS, numbers(EDGES, edges, "cvr"), 1)
            site = Site.of_sample(sample, outcomes, clicks)
        return Traffic(site, Views.of_sample(sample), sample), rows.filter(first_rows(view))

    def _unforecast(self, requests: pa.Table) -> tuple[Ints, Ints]:
        """Return the pairs of request and contract that the targeting allows."""
        terms = view_terms(
            {name: requests[field].cast(pa.string()) for name, field in self.eligibility.attributes.items()}
        )
        pairs = [np.array(pair) for pair in self.eligibility.targeting.matches(len(requests), *terms)]
        request, contract = np.hstack([np.empty((2, 0), np.int64), *pairs]).astype(np.int64)
        return request, contract

    def _audiences(self, rows: pa.Table) -> Traffic:
        """Return a page for each request. One that the forecast lacks has each contract's mean interest and yield."""
        book = self.eligibility.book
        coded = pc.dictionary_encode(rows["request_id"].combine_chunks())
        page = coded.indices.to_numpy().astype(np.int64)
        requests = rows.take(np.unique(page, return_index=True)[1])
        request = lookup(self.edges["request_id"], requests["request_id"])
        contract = book.numbers_of(self.edges["contract_id"])
        is_known = request >= 0
        new = np.setdiff1d(np.arange(len(requests)), request)
        new_request, new_contract = self._unforecast(requests.take(new))
        all_requests = np.r_[request[is_known], new[new_request]]
        order = np.argsort(all_requests, kind="stable")

        def by_edge(values: Floats) -> Floats:
            mean = np.bincount(contract, values, len(book)) / np.maximum(np.bincount(contract, minlength=len(book)), 1)
            return np.asarray(np.r_[values[is_known], mean[new_contract]][order])

        ones = np.ones(len(requests))
        pages = ViewSample(
            time=ones,
            weight=ones,
            view=np.arange(len(requests)),
            slots=requests["slots"].to_numpy().astype(float),
            price=0 * ones,
            edge_start=offsets(all_requests, len(requests)),
            contract=np.r_[contract[is_known], new_contract][order].astype(np.int64),
            interest=by_edge(numbers(EDGES, self.edges, "interest")),
            yields=by_edge(row_yields(book.goal[contract], self.edges)) if book.has_goals else NO_NUMBERS,
        )
        prices = np.array(rows["auction_price"], float) if self.spec.auction_price else NO_NUMBERS
        times = np.array(rows["time"].cast(pa.int64()), float)
        views = Views(page, times, np.array(rows["weight"], float), price=prices)
        return Traffic(Site.of_sample(pages), views, request_ids=coded.dictionary)
