"""A solved plan as a replay serves and paces it, with no store."""

from contextlib import closing
from typing import NamedTuple

import numpy as np

from mgd_spark.base.log import log
from mgd_spark.core.optimisers.termination import OPTIMAL
from mgd_spark.planning.pacing.page_source import PageSource
from mgd_spark.planning.pacing.view_source import ViewSource
from mgd_spark.solver.optimise import optimise
from mgd_spark.solver.problem import Problem
from mgd_spark.solver.solved_plan import SolvedPlan
from mgd_spark.solver.starting_prices import with_starting_prices
from mgd_spark.tables.book import Book
from mgd_spark.tables.scored_views import ViewSample
from mgd_spark.workflows.prepared_targeting import PreparedViews
from mgd_spark.workflows.publish_plan import pacing_tables, scored_tables


def checked_status(solved: SolvedPlan) -> SolvedPlan:
    if solved.outcome.status != OPTIMAL:
        log.warning("a replayed plan stopped short, with %s", solved.outcome.status)
    return solved


class ReplayedPlan(NamedTuple):
    source: PageSource | ViewSource
    book: Book  # As it is served.
    mean_score: float
    auction_weight: float
    fulfilment: float
    sample: ViewSample | None = None  # This and the next are a scored plan's.
    held_out_fulfilment: float | None = None

    @classmethod
    def of(cls, problem: Problem, views: PreparedViews | None = None) -> "ReplayedPlan":
        """Solve a problem that has periods, and keep what a store would."""
        assert problem.horizon
        with closing(problem.engine()) as engine:
            solved = checked_status(optimise(problem, engine, 0.0))
            curves = solved.caps.curves if solved.caps else None
            sums = solved.auction
            weight = float(problem.settings.auction_weight) if sums else 0.0
            if not views:
                supply, edges = pacing_tables(solved)[0].values()
                duals = with_starting_prices(solved.duals, problem.horizon)
                pages = PageSource(duals, supply, edges, problem.settings, problem.horizon, curves)
                interest = edges["interest"].to_numpy()
                return cls(pages, pages.book, float(interest.sum() / max(len(interest), 1)), weight, solved.fulfilment)
            mean_price = sums.worth / (sums.supply or 1) if sums else 0.0
            tables, figures = scored_tables(solved, views, mean_price)
        duals, forecast = tables["contract_duals"], tables["view_forecast"]
        source = ViewSource(duals, forecast, problem.settings, problem.horizon, mean_price, curves)
        sample = ViewSample.from_stored(tables["view_sample"])
        by_edge = sample.weight[sample.edge_view]
        mean_score = float(np.average(sample.interest, weights=by_edge)) if by_edge.any() else 0.0
        return cls(source, source.book, mean_score, weight, solved.fulfilment, sample, figures["fulfilment"])
