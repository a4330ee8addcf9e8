"""One step of pacing: check the counts, learn, hedge, and solve what is left. It knows nothing of the store."""

from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mgd_spark.core.layout.cap_curves import LEAST_OPEN
from mgd_spark.core.model import Flags, Floats
from mgd_spark.core.optimisers.termination import OPTIMAL, Progress
from mgd_spark.planning.pacing.count_checks import Observations, plausible_counts
from mgd_spark.planning.pacing.delivery_ratio import lasting_ratio, learn, luck_deviation
from mgd_spark.planning.pacing.forecast_correction import correct
from mgd_spark.planning.pacing.hedge import TrafficLeft, margin_of, urgency
from mgd_spark.planning.pacing.settings import PACING
from mgd_spark.planning.pacing.source import LastCall, Outlook, TrafficSource
from mgd_spark.solver.engines.layered_engine import layered
from mgd_spark.solver.engines.sponsored_pages import sponsor_sums
from mgd_spark.solver.frequency_caps import layers_for
from mgd_spark.solver.optimise import contracts_of, maximise
from mgd_spark.solver.starting_prices import theta_for_all_views
from mgd_spark.tables.delivery_state import DeliveryState
from mgd_spark.tables.goals import IMPRESSIONS


class PacingStep(NamedTuple):
    """What a step found. Arrays are by contract."""

    status: str  # How the solve ended.
    passes: int
    margin: float
    state: DeliveryState
    call: LastCall  # The new duals, and what the next step learns from.
    open_share: Floats
    goal: Floats
    expected: Floats
    at_risk: Flags


class _Solved(NamedTuple):
    """Arrays are by contract."""

    status: str
    alpha: Floats
    theta: Floats
    layer: Floats
    open_share: Floats
    to_come: Floats  # The units of its goal that these duals bring.


@dataclass(frozen=True)
class _Rest:
    """The problem of what is left of the flights."""

    source: TrafficSource
    outlook: Outlook
    growth: float
    delivered: Floats
    ratio: Floats
    show_rate: Floats
    limits: Progress

    def _open_and_counted_shares(self, wanted: Floats, supply: Floats, is_served: bool) -> tuple[Floats, Floats]:
        """Return each contract's open share, and the part of its offers that counts toward its goal.

        A ratio is explained by the kind of contract. For clicks and conversions, the model's rates are off. For a
        capped contract, its caps turned offers away, which leaves those slots to others. For any other, the slot was
        used and the impression was lost.
        """
        source = self.source
        is_caps = source.book.capped & (source.book.goal == IMPRESSIONS)
        counted = np.where(is_caps, 1.0, self.ratio)
        j = source.curves.contract
        scale = np.where(is_caps, self.ratio, 1.0)[j]
        # Less traffic is taken to mean fewer users, who use up a flight's cap sooner.
        curves = source.curves._replace(
            top_rate=source.curves.top_rate * self.show_rate[j], flight_views=self.growth * source.curves.flight_views
        )
        needed, shown = (source.in_impressions(units / counted)[j] for units in (wanted, self.delivered))
        open_share = curves.open_share_now if is_served else curves.open_share
        shares = np.ones(len(wanted))
        shares[j] = scale * open_share(needed / scale, supply[j] * curves.views_per_impression, shown)
        return np.where(wanted > 0, np.clip(shares, LEAST_OPEN, 1), 1.0), self.show_rate * counted

    def solved(self, wanted: Floats, warm: Floats, urgency: Floats | None = None) -> _Solved:
        """Solve for these units. To plan on less traffic than is expected is the same as to plan for more demand."""
        book = self.source.book
        whole, eligible_ratio, planned_ratio, _ = self.outlook
        eligible = whole.eligibility.supply / eligible_ratio
        factor = 1.0 if urgency is None else urgency
        shares, counted = self._open_and_counted_shares(wanted, eligible / factor, urgency is not None)
        demand = wanted * factor
        layers = layers_for(shares, counted, np.minimum(book.in_impressions(demand), shares * eligible), whole.edges)
        engine = layered(whole, layers)
        # Each demand is put in the sample's terms, while theta stays that of the whole graph.
        contracts = replace(
            contracts_of(engine),
            demand=demand / layers.through * planned_ratio,
            eligibility=engine.eligibility.scaled(planned_ratio / eligible_ratio),
            mean_yield=book.mean_yield,
            # Fairness goes by the part of the whole booking that will be missing, and not by that of the rest.
            fairness=book.fairness * np.maximum(1 - self.delivered / np.maximum(book.booked, 1), 0),
        )
        rough = PACING.mean_tolerance_of_risk if urgency is None else PACING.mean_tolerance
        progress = replace(self.limits, passes=[], mean_tolerance=rough * (len(book) > PACING.many_contracts))
        outcome = maximise(engine, contracts, progress, warm)
        self.limits.passes += progress.passes
        # At the optimum, a contract whose alpha is positive is filled.
        is_filled = (outcome.alpha > 0) & (outcome.delivered > 0)
        to_come = np.where(is_filled, demand, outcome.delivered * layers.through / planned_ratio)
        return _Solved(outcome.status, outcome.alpha, contracts.theta, layers.layer, shares, to_come)

    def sponsored(self) -> Floats:
        """Return the impressions that the sponsorships still get."""
        engine = self.outlook.engine
        share = engine.book.share
        if not share.any():
            return share
        sums = engine.inspect(partial(sponsor_sums, share=share, wanted=share > 0))
        return sums.impressions * self.show_rate / self.outlook.eligible_ratio


def _served_duals(
    source: TrafficSource, solved: _Solved, aim: Floats, urgency: Floats, audience: Floats
) -> tuple[Floats, Floats]:
    """Return the solved alpha and theta, with others for the contracts that have an aim and no eligible supply.

    No plan counts on an audience that the forecast lacks. So its contract outbids the others, and takes a set part of
    the views that come, with at least the widest margin.
    """
    alpha, theta = solved.alpha, solved.theta
    is_unseen = (aim > 0) & (theta == 0)
    alpha, theta = np.where(is_unseen, source.duals_without_supply(alpha, theta), (alpha, theta))
    hedged_aim = aim * np.maximum(urgency, 1 / (1 - PACING.most_margin))
    part = np.divide(hedged_aim, audience, out=1.0 * (aim > 0), where=audience > 0)
    own_theta = theta_for_all_views(source.book) * np.minimum(part, 1)
    return np.where(source.unforecast, 0.0, alpha), np.where(source.unforecast, own_theta, theta)


def pacing_step(
    source: TrafficSource, before: DeliveryState, last: LastCall, seen: Observations, at: float, limits: Progress
) -> PacingStep:
    """Return new duals, and what each contract is expected to get if those that are paused resume now."""
    book = source.book
    state, believed = plausible_counts(source, seen, before, at)
    # A contract whose count is not believed is taken to be on schedule.
    so_far = np.where(believed, seen.counts, np.maximum(state.delivered, state.scheduled))
    was_doubted = believed & np.isfinite(before.doubted_at)
    last = last._replace(got=last.got * ~was_doubted, due=last.due * ~was_doubted)
    learnt = learn(source, last, before.paused, np.where(believed, seen.counts, np.nan), seen, at)
    ratio = lasting_ratio(source, learnt, at)
    correction = correct(seen.forecast, seen.traffic, source.page, at)
    left = TrafficLeft.of(source, correction, at)

    owed = replace(state, delivered=so_far).owed(book)
    on_its_way = np.minimum(seen.awaited * ratio, owed)
    needed = (owed - on_its_way) * left.part
    chance = PACING.chance_deviations * np.sqrt(owed) * (book.goal != IMPRESSIONS)
    aim = np.maximum(owed + chance - seen.awaited * ratio, 0) * (book.ends > at) * ~seen.paused
    margin = margin_of(source, correction)
    factor = urgency(source, left, owed, margin, luck_deviation(source, learnt))

    outlook = source.outlook(book.with_paused(seen.paused).with_demand(owed), correction, left.since)
    limits = replace(limits, tolerance=max(limits.tolerance, source.tolerance), passes=[])
    rest = _Rest(source, outlook, left.growth, so_far, ratio, seen.show_rate, limits)
    with closing(outlook.engine):
        served = hedged = rest.solved(aim * left.part, np.where(last.theta > 0, last.alpha, np.nan), factor)
        to_come = hedged.to_come
        # A contract that gets what it needs while the others are hedged would also get it if they were not.
        is_in_doubt = (to_come < needed) & (outlook.engine.eligibility.supply > 0)
        if hedged.status == OPTIMAL and is_in_doubt.any():
            # A contract in its last hours cannot make up what the hedge takes, so only higher priorities keep theirs.
            # Where contracts have runs of luck, the hedge near the end is what fills them, and all keep it.
            is_pressed = is_in_doubt & (left.whole < left.rate * PACING.last_hours) & (not source.has_luck)
            keeps_hedge = is_pressed.any() & (book.priority > book.priority[is_pressed].max(initial=-np.inf))
            wanted = np.where(keeps_hedge, aim * left.part * factor, needed)
            plain = rest.solved(wanted, np.where(hedged.theta > 0, hedged.alpha, np.nan))
            to_come = plain.to_come
            is_saved = is_pressed & (to_come - hedged.to_come > (1 - PACING.at_risk) * book.booked)
            served = plain if plain.status == OPTIMAL and is_saved.any() else hedged
        sponsored = rest.sponsored() * (at < source.horizon.last)
    # An audience that the forecast lacks was learnt as a part of the forecast before its correction.
    size = np.divide(learnt.got, learnt.due, out=np.zeros(len(book)), where=learnt.due > 0)
    audience = size * seen.show_rate * left.whole / left.growth
    alpha, theta = _served_duals(source, served, aim, factor, audience)

    to_come = np.where(source.unforecast, audience * left.part, to_come)
    filled = np.minimum(np.divide(to_come, needed, out=np.zeros(len(book)), where=needed > 0), 1)
    if at >= source.horizon.last:  # Its last day only stands in, so each contract is headed for as large a part of all.
        needed = (owed - on_its_way) * (book.starts <= at) * (book.ends > at)
    is_over = book.ends <= at
    goal = np.where(is_over, book.booked, np.minimum(so_far + on_its_way + needed, book.booked))
    expected = so_far + on_its_way + filled * needed + sponsored
    call = learnt._replace(at=at, alpha=alpha, theta=theta, impression_cost=outlook.impression_cost, layer=served.layer)
    return PacingStep(
        status=hedged.status,
        passes=len(limits.passes),
        margin=margin,
        state=replace(state, paused=seen.paused),
        call=call,
        open_share=served.open_share,
        goal=goal,
        expected=expected,
        at_risk=(expected < PACING.at_risk * goal) & ~is_over,
    )
