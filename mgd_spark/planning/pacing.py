"""Solve what is left of a timed plan, on its sample, from what has been delivered and what traffic came."""

from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mgd_spark.core.cap_curves import LEAST_OPEN, CapCurves
from mgd_spark.core.cap_layers import Layers
from mgd_spark.core.model import Contracts, Flags, Floats
from mgd_spark.core.termination import Outcome, Progress
from mgd_spark.engines.layered_engine import layered
from mgd_spark.planning import remaining_demand
from mgd_spark.planning.delivery_ratio import MOST_SURPRISE, DeliveryRatio
from mgd_spark.planning.delivery_schedule import DeliverySchedule
from mgd_spark.planning.forecast_correction import Correction
from mgd_spark.planning.frequency_caps import layers_for
from mgd_spark.planning.solver import contracts_of, maximise
from mgd_spark.tables.flights import flights
from mgd_spark.tables.price_bands import has_bands, scaled_supply
from mgd_spark.tables.time_columns import micros
from mgd_spark.tables.timestamp_parsing import DAY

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
    curves: CapCurves, learnt: DeliveryRatio, owed: Floats, supply: Floats, delivered: Floats, now: bool, banded: bool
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


def _asked(schedule: DeliverySchedule, left: Floats, eligible: Floats, at: float, growth: float) -> Floats:
    """Return the part of what is left that falls to this supply.

    A flight that outlasts the forecast is shared out by traffic. Its rate is then the same at any time of day, and
    stays right if no new plan comes. Past the forecast's end, the supply only stands in for the traffic to come.
    """
    (starts, ends), horizon = flights(schedule.duals), schedule.horizon
    left, within = left * ((ends > max(at, horizon.first)) & (starts < horizon.last)), eligible * (at < horizon.last)
    beyond = np.where(np.isfinite(ends), ends - max(at, horizon.last), DAY * (at >= horizon.last)).clip(min=0)
    if not (left * beyond).any():
        return left
    whole = within + growth * schedule.supply_rate * beyond
    by_time = remaining_demand.asked(schedule.duals, left, remaining_demand.time_left(horizon, at))
    return np.where((beyond > 0) & (whole > 0), left * eligible / np.where(whole > 0, whole, 1), by_time)


def repace(
    schedule: DeliverySchedule,
    delivered: Floats,
    paused: Flags,
    correction: Correction,
    learnt: DeliveryRatio,
    at: float,
    limits: Progress,
) -> Repaced:
    """To plan on less traffic than is expected is the same as to plan for more demand.

    What is to come is worked out as if paused contracts resumed now. Once the forecast has ended, its last day is used.
    """
    duals, supply, horizon = schedule.duals, schedule.supply, schedule.horizon
    since = remaining_demand.time_left(horizon, at if at < horizon.last else horizon.last - DAY).first
    left, alpha = remaining_demand.owed(duals["booked"].to_numpy(), delivered), duals["alpha"].to_numpy()
    first, last = micros(supply["starts_at"]), micros(supply["ends_at"])
    factor = correction.factor(schedule.page[schedule.request], (np.maximum(first, since) + last) / 2 - since)
    # Less traffic is taken to mean fewer users, who use up a flight's cap sooner.
    ahead = supply["supply"].to_numpy() * (last > since)
    growth = float(ahead @ factor / ahead.sum()) if ahead.any() else 1.0
    curves, banded = (
        schedule.curves._replace(flight_views=growth * schedule.curves.flight_views),
        has_bands(supply.column_names),
    )
    with closing(schedule.engine(scaled_supply(supply, factor), since)) as whole:
        eligible, tilt = (
            whole.eligibility.supply / schedule.eligible_ratio,
            schedule.planned_ratio / schedule.eligible_ratio,
        )
        owed = _asked(schedule, left, eligible, at, growth)

        def solved(wanted: Floats, margin: float, warm: Floats) -> tuple[Contracts, Outcome, Layers, Floats]:
            demand, counted_on = wanted / (1 - margin), eligible * (1 - margin)
            shares, shown = _through(curves, learnt, wanted, counted_on, delivered, margin > 0, banded)
            layers = layers_for(shares, shown, np.minimum(demand, shares * eligible), whole.edges)
            plain = contracts_of(engine := layered(whole, layers))
            # Each demand is put in the sample's terms, while theta stays that of the whole graph.
            sums = {name: getattr(plain.eligibility, name) * tilt for name in ("supply", "gain", "gain_squared")}
            contracts = replace(
                plain,
                demand=demand / layers.through * schedule.planned_ratio,
                eligibility=plain.eligibility._replace(**sums),
            )
            progress = replace(limits, passes=[])
            outcome = maximise(engine, contracts, progress, warm)
            limits.passes += progress.passes
            return contracts, outcome, layers, shares

        _, expected, layers, _ = solved(owed, 0.0, alpha)
        to_come = np.minimum(expected.delivered * layers.through / schedule.planned_ratio, owed)
        hedged, outcome, layers, shares = solved(owed * ~paused, correction.margin, expected.alpha)
    # A contract that the sample no longer shows goes on as it was planned.
    unseen = (left > 0) & (flights(duals)[1] > at) & ~paused & ~hedged.live
    alpha, theta = np.where(unseen, alpha, outcome.alpha), np.where(unseen, duals["theta"].to_numpy(), hedged.theta)
    within = at < horizon.last
    return Repaced(
        outcome.status, len(limits.passes), alpha, theta, owed * within, to_come * within, shares, layers.layer
    )
