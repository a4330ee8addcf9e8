"""A source of traffic, which is all that the pacer knows of a plan: a forecast by page, or a sample of views."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from mgd_spark.base.settings import Settings
from mgd_spark.core.layout.cap_curves import CapCurves
from mgd_spark.core.layout.cap_layers import Layers
from mgd_spark.core.layout.dayparts import Dayparts
from mgd_spark.core.model import Flags, Floats, Ints
from mgd_spark.planning.pacing.forecast_correction import Correction
from mgd_spark.planning.pacing.settings import PACING
from mgd_spark.solver.engines.interface import Engine
from mgd_spark.tables.book import Book
from mgd_spark.tables.cumulative_traffic import CumulativeTraffic, TrafficCurve
from mgd_spark.tables.delivery_state import DeliveryState
from mgd_spark.tables.layered_rows import stored_layers
from mgd_spark.tables.plan_schemas import served_duals
from mgd_spark.tables.time_columns import Horizon
from mgd_spark.tables.timestamp_parsing import HOUR, Clock

LEARNT = ("got", "due", "awaited")


class LastCall(NamedTuple):
    """The duals that have been served since `at`, and what had been learnt by then. Arrays are by contract."""

    at: float
    alpha: Floats
    theta: Floats
    impression_cost: Floats
    layer: Floats
    counted: Floats  # The count at that time, or NaN if it is not to be trusted.
    got: Floats  # The decayed sum of the delivered units.
    due: Floats  # The decayed sum of the predicted ones.
    awaited: Floats  # The predicted clicks or conversions that were still on their way.

    def arrays(self, names: tuple[str, ...] = ()) -> dict[str, Floats]:
        """Return some of the arrays, or all, by the names of their columns in `pacing`."""
        return {name: getattr(self, name) for name in names or self._fields[1:]}

    @property
    def offers(self) -> Layers:
        """The layers with which a sweep counts each contract's offers, before its caps turn any away."""
        return Layers.of(self.layer, 1 / self.layer)


class Replayed(NamedTuple):
    """What the last call's duals should have brought. Arrays are by contract."""

    offers: Floats  # In the units of its goal.
    eligible: Floats

    def merge(self, other: "Replayed") -> "Replayed":
        return Replayed(self.offers + other.offers, self.eligible + other.eligible)


class Outlook(NamedTuple):
    """The pages that are still to come. The ratios say, by contract, what those have over what the real ones have."""

    engine: Engine
    eligible_ratio: Floats
    planned_ratio: Floats
    impression_cost: Floats  # This has been taken off the gain of each of a contract's edges.


class TrafficSource(ABC):
    forecast: CumulativeTraffic
    page: Ints  # By request.
    weight: Floats  # By request: how many requests of the whole graph it stands for.
    eligible_ratio: Floats  # By contract: its eligible supply in the sample, over that in the whole graph.
    unforecast: Flags  # The contracts whose audience the forecast does not have.
    tolerance: float  # A solve need be no finer than this.
    slots_a_unit = 1.0  # The impressions that one unit of the forecast offers.
    has_luck = False  # Whether a contract may get more or less than a replay says by luck, which passes.
    can_exceed = False  # Whether it may get more at all.

    def __init__(self, duals: pa.Table, settings: Settings, horizon: Horizon, curves: CapCurves | None) -> None:
        self.duals = duals
        self.book = Book(duals)
        self.horizon = horizon
        self.settings = replace(settings, partitions=None)
        self.zone = Clock(settings.time_zone).zone
        self.layers = stored_layers(duals)
        capped = np.flatnonzero(self.book.capped)
        open_share = self.layers.through * self.layers.layer if self.layers else np.ones(len(duals))
        self.curves = curves or CapCurves.flat(capped, open_share[capped])
        # The solve's counts have no time of their own, so they are taken to be older than any traffic that counts.
        self.told = DeliveryState.told_to_solve(duals, horizon, horizon.first - PACING.memory_hours * HOUR)

    @property
    def as_planned(self) -> LastCall:
        """The plan itself, in the place of a call before the first."""
        layer = self.layers.layer if self.layers else np.ones(len(self.book))
        nothing = dict.fromkeys(LEARNT, np.zeros_like(layer))
        return LastCall(
            self.horizon.first, **served_duals(self.duals), layer=layer, counted=self.told.delivered, **nothing
        )

    @cached_property
    def week(self) -> Dayparts | None:
        first = min(self.forecast.first.min(), self.horizon.first)
        return self.book.week.between(first, self.horizon.last, self.zone) if self.book.week else None

    def flight_traffic(self, traffic: TrafficCurve, since: float, until: float) -> Floats:
        """Return the traffic between two instants that falls in each contract's flight and schedule."""
        return traffic.while_open(self.week, np.clip(self.book.flights, since, max(since, until)))

    def elapsed(self, at: float) -> Floats:
        """Return the part of each flight's forecast traffic that has come by some time."""
        first, last = self.horizon
        so_far, whole = (self.flight_traffic(self.forecast.total, first, end) for end in (min(at, last), last))
        return np.divide(so_far, whole, out=np.zeros(len(whole)), where=whole > 0)

    def corrected(self, correction: Correction, since: float) -> TrafficCurve:
        """Return the traffic that is expected from some instant on."""
        flow = self.forecast
        return flow.scaled_total(correction.factor(self.page[flow.request], flow.first, flow.last, since))

    def in_impressions(self, units: Floats) -> Floats:
        """Convert units of each contract's goal to impressions, at the yield that the plan gets."""
        if not self.book.has_goals:
            return units
        impressions, planned = (self.duals[name].to_numpy() for name in ("impressions", "delivered"))
        return np.divide(units * impressions, planned, out=self.book.in_impressions(units), where=planned > 0)

    @abstractmethod
    def edges_of(self, contracts: Flags) -> tuple[Ints, Ints]:
        """Return the request and the contract of each of these contracts' edges."""

    @abstractmethod
    def scheduled(self, at: float) -> Floats:
        """Return what each contract would have by `at`, from the start of its flight, had all gone as planned."""

    @abstractmethod
    def replayed(self, book: Book, last: LastCall, flow: CumulativeTraffic, until: float) -> Replayed:
        """Return what the last call's duals would deliver on the traffic `flow` since then. `book` has its pauses."""

    @abstractmethod
    def outlook(self, book: Book, correction: Correction, since: float) -> Outlook:
        """Return the pages from an instant to the forecast's end. The caller closes their engine."""

    @abstractmethod
    def duals_without_supply(self, alpha: Floats, theta: Floats) -> tuple[Floats, Floats]:
        """Return the alpha and theta of any contract that those pages lack, given the others'."""
