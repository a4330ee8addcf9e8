"""The trade between auction revenue and the contracts' interest: one problem, solved at a few auction weights."""

import time
from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

import pyarrow as pa

from mgd_spark.core.termination import OPTIMAL
from mgd_spark.planning.problem import Problem
from mgd_spark.planning.solver import align_warm_start, optimise

FACTORS = (0, 1 / 3, 1, 3, 10)  # The plan's own auction weight is multiplied by each of these.
TOLERANCE = 1e-4  # This is far finer than a plot can show.


class TradeOff(NamedTuple):
    auction_weight: float
    free: float  # The part of all slots' worth that is left to the auction.
    interest: float  # The mean over the planned impressions of contracts that have an interest_weight.
    fulfilment: float


def trade_offs(problem: Problem, duals: pa.Table) -> list[TradeOff]:
    """A weight whose solve stops short is left out."""
    found, warm, settings = [], align_warm_start(duals, problem.book), problem.settings
    interest_weight = problem.book.interest_weight
    counted, tolerance = interest_weight > 0, max(settings.tolerance, TOLERANCE)
    for weight in (factor * (settings.auction_weight or 1) for factor in FACTORS):
        tried = replace(
            problem, settings=replace(settings, auction_weight=weight, tolerance=tolerance, method="newton")
        )
        with closing(tried.engine()) as engine:
            solved = optimise(tried, engine, time.monotonic(), warm)
            if solved.outcome.status == OPTIMAL and (sums := solved.auction) and sums.worth:
                interest = (sums.gain[counted] / interest_weight[counted]).sum() / (solved.planned[counted].sum() or 1)
                found.append(TradeOff(weight, sums.free / sums.worth, interest, solved.fulfilment))
    return found
