"""A finished solve, as the package's own code sees it. Users get it wrapped in a Result."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa

from mgd_spark.core.layout.cap_layers import Layers
from mgd_spark.core.model import NO_NUMBERS, Contracts, Flags, Floats, Prices
from mgd_spark.core.optimisers.termination import Outcome, Pass
from mgd_spark.solver.engines.auction_revenue import AuctionSums, auction_sums
from mgd_spark.solver.engines.interface import Engine
from mgd_spark.solver.engines.sponsored_pages import SponsorSums
from mgd_spark.solver.frequency_caps import CapForecast
from mgd_spark.solver.problem import Problem
from mgd_spark.tables.book import CAPPED_SHARE, CAPS, GROUP
from mgd_spark.tables.fulfilment import fulfilment, in_common_units
from mgd_spark.tables.plan_schemas import PLAN_TABLES, SPAN, RowFeatures, conform

# The columns of contract_duals come in this order, where a plan has them. Any others follow.
DUALS_ORDER = (
    *PLAN_TABLES["contract_duals"].names,
    *SPAN.names,
    *("booked", GROUP, *CAPS, "open_share", "layer", "filling_caps", "auction_forgone", "counted", "paused"),
)


@dataclass(frozen=True)
class SolvedPlan:
    problem: Problem
    whole: Engine
    engine: Engine  # The engine of the passes. It is `whole`, split into layers if there are frequency caps.
    contracts: Contracts  # These and the outcome count impressions before frequency caps turn any away.
    outcome: Outcome
    passes: list[Pass]
    caps: CapForecast | None
    layers: Layers | None
    sponsors: SponsorSums | None = None

    def _with_sponsors(self, solved: Floats) -> Floats:
        """Turn the optimiser's figures into planned ones: allow for frequency caps, and add the sponsorships."""
        shown = solved * (self.layers.through if self.layers else 1.0)
        return shown + self.sponsors.impressions if self.sponsors else shown

    @cached_property
    def planned(self) -> Floats:
        return self._with_sponsors(self.outcome.delivered)

    @property
    def impressions(self) -> Floats:
        return self._with_sponsors(self.outcome.impressions)

    @property
    def fulfilment(self) -> float:
        return self.fulfilment_by(self.planned)

    def fulfilment_by(self, delivered: Floats) -> float:
        """Return the part of the demand that these amounts would fill."""
        return fulfilment(*in_common_units(self.problem.book, self._mean_yield, delivered))

    @property
    def _mean_yield(self) -> Floats:
        """The units of its goal that each contract's average impression brings, and 0 where none brings any."""
        book = self.problem.book
        sums = self.whole.eligibility
        return np.where((sums.units > 0) | (book.goal == 0), sums.mean_yield, 0.0) if book.has_goals else NO_NUMBERS

    @property
    def mean_interest(self) -> Floats:
        """Each contract's mean interest over its eligible supply, or 0 if it gives interest no weight."""
        weight = self.problem.book.interest_weight
        gain = self.contracts.mean_gain
        if self.auction:
            supply = self.whole.eligibility.supply
            mean_price = self.auction.eligible_worth / np.where(supply, supply, 1)
            gain = gain + self.problem.settings.auction_weight * mean_price
        return np.asarray(np.divide(gain, weight, out=np.zeros(len(weight)), where=weight > 0))

    @property
    def features(self) -> RowFeatures:
        return self.problem.features._replace(layered=bool(self.layers))

    @property
    def short(self) -> Flags:
        margin = 1 - 2 * max(self.problem.settings.tolerance, 1e-6)
        return np.asarray(self.planned < margin * self.problem.book.demand)

    @cached_property
    def auction(self) -> AuctionSums | None:
        """The auction revenue that the plan gives up and leaves, or None without prices. It takes one more sweep."""
        if not self.features.priced:
            return None
        weight = self.problem.settings.auction_weight
        short = self.short & self.contracts.live
        return self.whole.inspect(
            partial(auction_sums, prices=self.prices, layers=self.layers, weight=weight, short=short)
        )

    @cached_property
    def duals(self) -> pa.Table:
        """The table contract_duals: the book, what was solved, and what the plan's features add."""
        problem = self.problem
        solved = {
            "alpha": self.outcome.alpha,
            "theta": self.contracts.theta,
            "delivered": self.planned,
            "eligible_supply": self.whole.eligibility.supply,
        }
        if problem.book.has_goals:
            solved["mean_yield"] = self._mean_yield
            solved["impressions"] = self.impressions
        if self.sponsors:
            views = self.sponsors.views
            solved["planned_share"] = pa.array(self.sponsors.shown / np.where(views > 0, views, 1), mask=views == 0)
        if self.caps and self.layers:
            solved["open_share"] = self.layers.through * self.layers.layer
            solved["layer"] = self.layers.layer
            solved["filling_caps"] = self.caps.filling_caps(self.planned, self.short)
        if CAPPED_SHARE in (packed := self.whole.book.columns).column_names:
            solved[CAPPED_SHARE] = packed[CAPPED_SHARE]
        if self.auction:
            solved["auction_forgone"] = self.auction.forgone
        if problem.horizon and problem.counted:
            solved["counted"] = problem.state.delivered
        given = problem.book.columns
        fields = {field.name: field for field in (*problem.book.stored_fields, *pa.table(solved).schema)}
        first = [fields.pop(name) for name in DUALS_ORDER if name in fields]
        columns = {name: given[name] for name in given.column_names} | solved
        return conform(pa.schema([*first, *fields.values()]), columns)

    @property
    def iterations(self) -> pa.Table:
        return pa.table([list(column) for column in zip(*self.passes, strict=True)], schema=PLAN_TABLES["iterations"])

    @property
    def prices(self) -> Prices:
        return self.contracts.prices(self.outcome.alpha)

    def rows(self, name: str) -> Any:
        """Return one of the tables that grow with requests and edges, as the engine's kind of table."""
        return self.engine.rows(name, self.prices)
