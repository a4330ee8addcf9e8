"""Solve what is left of a timed plan, on its sample, from what has been delivered and what traffic came."""

from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mgd_spark.core.cap_curves import LEAST_OPEN, CapCurves
from mgd_spark.core.layers import Layers
from mgd_spark.core.model import Contracts, Flags, Floats
from mgd_spark.core.progress import Outcome, Progress
from mgd_spark.engines.layered import layered
from mgd_spark.planning import obligations
from mgd_spark.planning.correction import Correction
from mgd_spark.planning.frequency_caps import layers_for
from mgd_spark.planning.outlook import Outlook
from mgd_spark.planning.solver import contracts_of, maximise
from mgd_spark.planning.throughput import MOST_SURPRISE, Throughput
from mgd_spark.tables.flights import flights
from mgd_spark.tables.moments import DAY
from mgd_spark.tables.price_bands import has_bands, scaled_supply
from mgd_spark.tables.times import micros

TOLERANCE = 1e-4  # This is far finer than any forecast.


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


def _asked(outlook: Outlook, left: Floats, eligible: Floats, at: float, growth: float) -> Floats:
    """Return the part of what is left that falls to this supply.

    A flight that outlasts the forecast is shared out by traffic. Its rate is then the same at any time of day, and
    stays right if no new plan comes. Past the forecast's end, the supply only stands in for the traffic to come.
    """
    (starts, ends), horizon = flights(outlook.duals), outlook.horizon
    left, within = left * ((ends > max(at, horizon.first)) & (starts < horizon.last)), eligible * (at < horizon.last)
    beyond = np.where(np.isfinite(ends), ends - max(at, horizon.last), DAY * (at >= horizon.last)).clip(min=0)
    if not (left * beyond).any():
        return left
    whole = within + growth * outlook.supply_rate * beyond
    by_time = obligations.asked(outlook.duals, left, obligations.time_left(horizon, at))
    return np.where((beyond > 0) & (whole > 0), left * eligible / np.where(whole > 0, whole, 1), by_time)


def repace(
    outlook: Outlook,
    delivered: Floats,
    paused: Flags,
    correction: Correction,
    learnt: Throughput,
    at: float,
    limits: Progress,
) -> Repaced:
    """To plan on less traffic than is expected is the same as to plan for more demand.

    What is to come is worked out as if paused contracts resumed now. Once the forecast has ended, its last day is used.
    """
    duals, supply, horizon = outlook.duals, outlook.supply, outlook.horizon
    since = obligations.time_left(horizon, at if at < horizon.last else horizon.last - DAY).first
    left, alpha = obligations.owed(duals["booked"].to_numpy(), delivered), duals["alpha"].to_numpy()
    first, last = micros(supply["starts_at"]), micros(supply["ends_at"])
    factor = correction.factor(outlook.page[outlook.request], (np.maximum(first, since) + last) / 2 - since)
    # Less traffic is taken to mean fewer users, who use up a flight's cap sooner.
    ahead = supply["supply"].to_numpy() * (last > since)
    growth = float(ahead @ factor / ahead.sum()) if ahead.any() else 1.0
    curves, banded = (
        outlook.curves._replace(flight_views=growth * outlook.curves.flight_views),
        has_bands(supply.column_names),
    )
    with closing(outlook.engine(scaled_supply(supply, factor), since)) as whole:
        eligible, tilt = whole.reach.supply / outlook.eligible_ratio, outlook.planned_ratio / outlook.eligible_ratio
        owed = _asked(outlook, left, eligible, at, growth)

        def solved(wanted: Floats, margin: float, warm: Floats) -> tuple[Contracts, Outcome, Layers, Floats]:
            demand, counted_on = wanted / (1 - margin), eligible * (1 - margin)
            shares, shown = _through(curves, learnt, wanted, counted_on, delivered, margin > 0, banded)
            layers = layers_for(shares, shown, np.minimum(demand, shares * eligible), whole.edges)
            plain = contracts_of(engine := layered(whole, layers))
            # Each demand is put in the sample's terms, while theta stays that of the whole graph.
            sums = {name: getattr(plain.reach, name) * tilt for name in ("supply", "gain", "gain_squared")}
            contracts = replace(
                plain, demand=demand / layers.through * outlook.planned_ratio, reach=plain.reach._replace(**sums)
            )
            progress = replace(limits, passes=[])
            outcome = maximise(engine, contracts, progress, warm)
            limits.passes += progress.passes
            return contracts, outcome, layers, shares

        _, expected, layers, _ = solved(owed, 0.0, alpha)
        to_come = np.minimum(expected.delivered * layers.through / outlook.planned_ratio, owed)
        hedged, outcome, layers, shares = solved(owed * ~paused, correction.margin, expected.alpha)
    # A contract that the sample no longer shows goes on as it was planned.
    unseen = (left > 0) & (flights(duals)[1] > at) & ~paused & ~hedged.live
    alpha, theta = np.where(unseen, alpha, outcome.alpha), np.where(unseen, duals["theta"].to_numpy(), hedged.theta)
    within = at < horizon.last
    return Repaced(
        outcome.status, len(limits.passes), alpha, theta, owed * within, to_come * within, shares, layers.layer
    )
