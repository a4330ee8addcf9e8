"""The most that a proposal can get while each booked contract keeps what it has: a linear programme.

It is solved as a plan with no interest, in which an impression is worth 1 to the proposal and far more to the others.
A little smoothness makes the optimum unique, and below some level it no longer changes the programme's value
(Mangasarian and Meyer, 1979). It is lowered until a dual bound, or the lack of any change, shows that.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mgd_spark.core.kernels.sweep import DualEvaluation, PassRequest, sweep
from mgd_spark.core.layout.sponsorships import after_sponsors
from mgd_spark.core.model import NO_NUMBERS, Block, Contracts, Floats, Prices
from mgd_spark.core.optimisers.termination import Outcome
from mgd_spark.solver.engines.interface import Blocks

STEEP = 1e7  # At this slope, a page's shares are those of the linear programme.
# The smoothness is lowered in these steps. Each is the change of price that takes a contract's share from none to all.
SOFTNESS = (0.1, 0.015, 2e-3, 3e-4, 4e-5)
FINE = 2e-3  # A softness above this may hide a long chain of small gains.
ENOUGH = 5e-4  # This part of the matched impressions may be left unsold.
SHORTFALL = 1e-7  # The booked contracts together may miss this part of the matched impressions.
# A booked impression's worth rises in these steps, since on pages one can stand in the way of many.
FIRST_WORTH = 4.0
WORTH_STEP = 16.0
MOST_WORTH = 2e4
FINEST = 1e-11  # No solve is asked for a finer tolerance than this.


class Available(NamedTuple):
    units: float  # Of the proposal's goal.
    impressions: float
    prices: Prices  # The prices at which the proposal gets those units.


# A solve takes the contracts, a tolerance and a warm start. No block in this file has any interest.
Solve = Callable[[Contracts, float, Floats], Outcome]


def _at_limit(engine: Blocks, c: Contracts, worth: Floats) -> Floats:
    """Return what each contract gets with no smoothness, when an impression of its mean yield is worth `worth`."""
    slope = np.full(len(worth), STEEP)
    if c.has_goals:
        prices = Prices(np.where(worth > 0, 0.0, -np.inf), slope, c.group, worth, c.mean_yield)
    else:
        prices = Prices(np.where(worth > 0, worth, -np.inf), slope, c.group)
    query = PassRequest(prices, np.zeros(len(worth)), False)
    return engine.reduce(partial(sweep, query=query, edges=engine.edges)).delivered


def possible(engine: Blocks, c: Contracts, proposal: int) -> float:
    """Return the most that a proposal could get with nothing booked."""
    return float(c.in_units(_at_limit(engine, c, 1.0 * (np.arange(len(c.demand)) == proposal)))[proposal])


def _sweep_after_sponsor(blocks: Iterable[Block], query: PassRequest, edges: int, share: Floats) -> DualEvaluation:
    return sweep((after_sponsors(block, share, query.prices.group)[0] for block in blocks), query, edges)


def free_share(
    c: Contracts,
    kept: Floats,
    proposal: int,
    most: float,
    shown: Callable[[float], Floats],
    solve: Callable[..., Outcome],
) -> float:
    """Return the largest share, up to `most`, that a proposed sponsorship can have while each contract keeps `kept`.

    `shown` turns a share into the part of the views that the proposal then takes, as an array by contract.
    """
    c = replace(c, demand=kept, eligibility=c.eligibility.without_gains(), fairness=NO_NUMBERS)
    smoothness = SOFTNESS[1] * np.where(c.live, c.theta, 1)
    c = replace(c, priority=FIRST_WORTH * WORTH_STEP - smoothness, smoothness=smoothness)
    allowed = ENOUGH / 4 * c.eligibility.supply[proposal]
    tolerance = float(np.clip(allowed / 4 / max(c.need.sum(), allowed), FINEST, 1e-6))

    def lost(share: float) -> float:
        reducer = partial(_sweep_after_sponsor, share=shown(share))
        outcome = solve(c, tolerance, None, reducer)
        return float(np.maximum(c.in_impressions(kept - outcome.delivered), 0).sum())

    low, high = (most, most) if lost(most) <= allowed else (0.0, most)
    while high - low > ENOUGH:
        middle = (low + high) / 2
        low, high = (middle, high) if lost(middle) <= allowed else (low, middle)
    return low


def available(engine: Blocks, c: Contracts, kept: Floats, proposal: int, most: float, solve: Solve) -> Available:
    """Return the most that a proposal can get, and the prices at which it does.

    `kept` is what the plan gives each booked contract, and `most` is what the proposal could get with nothing booked.
    Both are in the units of their goals.
    """
    own = np.arange(len(kept)) == proposal
    matched = c.eligibility.supply[proposal]
    unit = c.in_units(np.ones(len(kept)))[proposal]
    c = replace(
        c,
        demand=np.where(own, 2 * matched * unit, kept),
        eligibility=c.eligibility.without_gains(),
        fairness=NO_NUMBERS,
    )
    theta = c.theta
    kept = c.in_impressions(kept)
    most = most / unit
    tolerance = float(np.clip(SHORTFALL * matched / max(kept.sum(), matched), FINEST, 1e-7))
    worth = FIRST_WORTH
    price = SOFTNESS[0] * theta
    before = -math.inf
    for softness in SOFTNESS:
        while True:
            smoothness = softness * np.where(theta > 0, theta, 1)
            contracts = replace(c, priority=np.where(own, 1, worth) - smoothness, smoothness=smoothness)
            reachable = max(tolerance, float((contracts.least_smoothness(1) / smoothness).max()))
            outcome = solve(contracts, min(reachable, 1e-6), np.where(own, 0, worth - price))
            price = np.where(own, 1, worth - outcome.alpha) * (theta > 0)
            delivered = c.in_impressions(outcome.delivered)
            short = np.maximum(kept - delivered, 0) * ~own
            if short[outcome.alpha == 0].sum() <= tolerance * kept.sum() or worth >= MOST_WORTH:
                break
            worth *= WORTH_STEP
        got = float(delivered[proposal] - price @ short)
        bound = most
        if bound - got > ENOUGH * matched:
            # Any prices give a bound. Without pages or goals the best ones are 0 or 1, as in a minimum cut.
            cut = np.maximum(price, 0) if c.has_goals else np.where(price > 0.5, 1.0, 0.0)
            bound = float(cut @ (_at_limit(engine, c, cut) - kept))
        if bound - got <= ENOUGH * matched or (softness <= FINE and got - before <= ENOUGH * matched / 4):
            break
        before = got
    return Available(
        float(np.clip(got, 0, most) * unit), float(outcome.impressions[proposal]), contracts.prices(outcome.alpha)
    )
