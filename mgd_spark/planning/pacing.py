"""Solve what is left of a timed plan, on its sample, from what has been delivered and what traffic came."""

from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mgd_spark.core.cap_curves import LEAST_OPEN, CapCurves
from mgd_spark.core.layers import Layers
from mgd_spark.core.model import Contracts, Floats
from mgd_spark.core.progress import Outcome, Progress
from mgd_spark.engines.layered import layered
from mgd_spark.planning.correction import Correction
from mgd_spark.planning.frequency_caps import layers_for
from mgd_spark.planning.outlook import Outlook
from mgd_spark.planning.solver import contracts_of, maximise
from mgd_spark.planning.throughput import Throughput
from mgd_spark.tables.flights import Horizon, share_within
from mgd_spark.tables.price_bands import has_bands, scaled_supply
from mgd_spark.tables.times import micros

TOLERANCE = 1e-4  # far finer than any forecast
DONE = 1e-9  # a contract with less than this part of its demand left is full
MOST_SURPRISE = 2.0  # Counts that are further than this factor from what was due are more likely wrong than right.


class Repaced(NamedTuple):
    status: str
    passes: int
    alpha: Floats
    theta: Floats
    owed: Floats  # within the forecast
    to_come: Floats  # of that, on the corrected forecast with no margin
    open_share: Floats
    layer: Floats


def _through(
    curves: CapCurves, learnt: Throughput, owed: Floats, supply: Floats, delivered: Floats, now: bool, banded: bool
) -> tuple[Floats, Floats]:
    """Return each contract's open share, and the part of what it is offered there that is shown.

    What a capped contract is found to miss is put down to its caps, which leave the supply to others and may turn
    any part away. What any other contract misses has used its slot. It can get more than was due only where bands
    stood for the views' own prices.
    """
    j, shares, ratio = curves.contract, np.ones(len(owed)), learnt.ratio
    scale = np.minimum(ratio[j], MOST_SURPRISE)
    curves = curves._replace(top_rate=curves.top_rate * learnt.show_rate[j])
    forecast = (curves.open_share_now if now else curves.open_share)(
        owed[j] / scale, supply[j] * curves.views_per_impression, delivered[j]
    )
    shares[j], ratio[j] = np.clip(scale * forecast, LEAST_OPEN, 1), 1.0
    return np.where(owed > 0, shares, 1.0), learnt.show_rate * np.clip(
        ratio, 1 / MOST_SURPRISE, MOST_SURPRISE if banded else 1
    )


def repace(
    outlook: Outlook, delivered: Floats, correction: Correction, learnt: Throughput, at: float, limits: Progress
) -> Repaced:
    """To plan on less traffic than is expected is the same as to plan for more demand."""
    duals, supply, since = outlook.duals, outlook.supply, max(at, outlook.horizon.first)
    booked, alpha = duals["booked"].to_numpy(), duals["alpha"].to_numpy()
    owed = np.where(booked - delivered > DONE * booked, booked - delivered, 0) * share_within(
        duals, Horizon(since, outlook.horizon.last)
    )
    first, last = micros(supply["starts_at"]), micros(supply["ends_at"])
    factor = correction.factor(outlook.page[outlook.request], (np.maximum(first, at) + last) / 2 - at)
    # Less traffic is taken to mean fewer users, who use up a flight's cap sooner.
    ahead = supply["supply"].to_numpy() * (last > at)
    users = float(ahead @ factor / ahead.sum()) if ahead.any() else 1.0
    curves = outlook.curves._replace(flight_views=users * outlook.curves.flight_views)
    with closing(outlook.engine(scaled_supply(supply, factor), since)) as whole:
        eligible, tilt = whole.reach.supply / outlook.eligible_ratio, outlook.planned_ratio / outlook.eligible_ratio

        def solved(margin: float, warm: Floats) -> tuple[Contracts, Outcome, Layers, Floats]:
            demand, counted_on = owed / (1 - margin), eligible * (1 - margin)
            shares, shown = _through(
                curves, learnt, owed, counted_on, delivered, margin > 0, has_bands(supply.column_names)
            )
            layers = layers_for(shares, shown, np.minimum(demand, shares * eligible), whole.edges)
            plain = contracts_of(engine := layered(whole, layers))
            # Each demand is put in the sample's terms, while theta stays that of the whole graph.
            sums = {name: getattr(plain.reach, name) * tilt for name in ("supply", "gain", "gain_squared")}
            demand = demand / layers.through * outlook.planned_ratio
            contracts, progress = (
                replace(plain, demand=demand, reach=plain.reach._replace(**sums)),
                replace(limits, passes=[]),
            )
            outcome = maximise(engine, contracts, progress, warm)
            limits.passes += progress.passes
            return contracts, outcome, layers, shares

        _, expected, layers, _ = solved(0.0, alpha)
        to_come = np.minimum(expected.delivered * layers.through / outlook.planned_ratio, owed)
        hedged, outcome, layers, shares = solved(correction.margin, expected.alpha)
    # A contract that the sample no longer shows goes on as it was planned.
    unseen = (owed > 0) & ~hedged.live
    alpha, theta = np.where(unseen, alpha, outcome.alpha), np.where(unseen, duals["theta"].to_numpy(), hedged.theta)
    return Repaced(outcome.status, len(limits.passes), alpha, theta, owed, to_come, shares, layers.layer)
