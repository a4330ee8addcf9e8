"""Solve a problem: run an optimiser on an engine, and warn of what the input or the plan gives away."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pyarrow.compute as pc

from mgd_spark.base.errors import EXAMPLES
from mgd_spark.base.log import log
from mgd_spark.core.kernels.sweep import DualEvaluation, PassRequest, measure_eligible_supply, sweep
from mgd_spark.core.layout.cap_layers import Layers
from mgd_spark.core.layout.markets import of_markets
from mgd_spark.core.layout.weighted_pages import weighted_pages
from mgd_spark.core.model import NO_NUMBERS, ROUNDING, Block, Contracts, Floats, Ints, Prices
from mgd_spark.core.optimisers import newton, paper_algorithm
from mgd_spark.core.optimisers.termination import OPTIMAL, Outcome, Pass, Progress
from mgd_spark.core.process_tuning import one_blas_thread
from mgd_spark.solver.engines.gathered_blocks import MOST_EDGES, changed_blocks
from mgd_spark.solver.engines.interface import Blocks, Engine
from mgd_spark.solver.engines.layered_engine import layered
from mgd_spark.solver.engines.sponsored_pages import SponsorSums, sponsor_sums
from mgd_spark.solver.frequency_caps import CapForecast
from mgd_spark.solver.misspelt_ids import warn_of_misspelt_ids, warn_of_split_groups
from mgd_spark.solver.problem import Problem
from mgd_spark.solver.solved_plan import SolvedPlan
from mgd_spark.tables.book import SPONSORSHIP, Book
from mgd_spark.tables.input_schemas import LARGEST, Column, Table, identifier, quoted
from mgd_spark.tables.validate import checked

NOTICEABLE = 1e-3  # A loss to the auction is named if it is over this part of a demand.
MOST_NAMED = 20
SAMPLE_RATIO = 16  # The passes over a sample of one edge in this many cost about half a pass over all.
FEWEST_SAMPLED = 500_000  # A graph with a smaller sample is solved in a second or two anyway.
SAMPLED_PER_CONTRACT = 500  # With fewer edges, a contract's price is too noisy to spare a pass.
SAMPLE_TOLERANCE = 3e-3  # The sample's own noise is several times this mean miss.
SAMPLE_PASSES = 16  # These cost as much as one pass over all.
WARM_START = Table(
    "warm_start", (identifier("contract_id"), Column("alpha", required=True, low=-LARGEST)), may_be_empty=True
)


def align_warm_start(duals: Any, book: Book) -> Floats:
    """Return an earlier alpha for each of today's contracts, and NaN for new ones."""
    duals = checked(WARM_START, duals, unique="contract_id")
    earlier = pc.index_in(book.ids, value_set=duals["contract_id"].combine_chunks())
    return np.array(duals["alpha"].take(earlier).fill_null(np.nan))


def contracts_of(engine: Engine) -> Contracts:
    """Return an engine's contracts as the arrays that the optimisers take."""
    book = engine.book
    mean_yield = engine.eligibility.mean_yield if book.has_goals else NO_NUMBERS
    weights = book.priority, book.smoothness
    return Contracts(book.demand, *weights, engine.eligibility, book.group, mean_yield, book.fairness)


def delivered_at(engine: Engine, prices: Prices, layers: Layers | None) -> Floats:
    """Return what an engine's pages give each contract at these prices, in the units of its goal."""
    query = PassRequest(prices, np.zeros(len(prices.slope)), curvature=False)
    delivered = layered(engine, layers).reduce(partial(sweep, query=query, edges=0)).delivered
    units = delivered * prices.mean_yield if len(prices.mean_yield) else delivered
    return units * layers.through if layers else units


def _warn_of_precision(c: Contracts, book: Book, tolerance: float) -> None:
    """Warn of contracts whose smoothness is too small for double precision to reach the tolerance.

    A demand that is so small that its rounding is next to nothing counts as met, and needs no warning.
    """
    is_excused = (c.excused > 0) & (c.excused < ROUNDING * c.eligibility.supply)
    least = c.least_smoothness(tolerance)
    if len(blunt := np.flatnonzero((c.smoothness < least) & ~is_excused)):
        log.warning(
            "table contracts, column smoothness: too small beside priority and interest for double precision to be "
            "sure of the tolerance %g (%d rows, such as %s). The solve may stall; a smoothness of %.0e would do.",
            tolerance,
            len(blunt),
            quoted(book.ids.take(blunt[:EXAMPLES])),
            10 ** np.ceil(np.log10(2 * least[blunt].max())),
        )


def _sponsors(engine: Engine) -> SponsorSums | None:
    """Add up what the sponsorships get, and name those whose shares cannot all be met."""
    book = engine.book
    if not (book.kind == SPONSORSHIP).any():
        return None
    sums = engine.inspect(partial(sponsor_sums, share=book.share, wanted=book.kind == SPONSORSHIP))
    if sums.crowded:
        examples = (f"{book.ids[j].as_py()!r:.80} on {page!r:.80}" for j, page in sorted(sums.crowded.items()))
        log.warning(
            "table contracts, column share: on some pages, the shares of %d sponsorships cannot all be met: %s",
            len(sums.crowded),
            ", ".join(islice(examples, MOST_NAMED)),
        )
    return sums


@dataclass(frozen=True)
class _Edges:
    """An engine's blocks, as Newton's method sees them."""

    blocks: Blocks
    reducer: Callable[..., DualEvaluation]

    def evaluate(self, query: PassRequest) -> DualEvaluation:
        return self.blocks.reduce(partial(self.reducer, query=query, edges=self.blocks.edges))

    @contextmanager
    def _changed(self, change: Callable[[Block], Block], edges: int) -> Iterator["_Edges"]:
        with changed_blocks(self.blocks, change, edges) as blocks:
            yield _Edges(blocks, sweep)

    def of_markets(self, number: Ints, edges: int) -> AbstractContextManager["_Edges"] | None:
        """Return None if the passes have a reducer of their own, which may know contracts by their numbers."""
        return self._changed(partial(of_markets, number=number), edges) if self.reducer is sweep else None


def _sampled_guess(engine: Blocks, c: Contracts, progress: Progress) -> Floats | None:
    """Return the alpha that roughly solves a sample of a large graph's pages, which spares the first passes.

    Return None if the sample would say too little of each contract, or if Newton's steps do not solve it quickly.
    """
    edges = min(engine.edges // SAMPLE_RATIO, MOST_EDGES)
    if edges < max(FEWEST_SAMPLED, SAMPLED_PER_CONTRACT * int(c.live.sum())):
        return None
    with changed_blocks(engine, partial(weighted_pages, part=edges / engine.edges), edges) as blocks:
        eligibility = blocks.reduce(partial(measure_eligible_supply, contracts=len(c.demand)))
        sample = replace(c, demand=c.theta * eligibility.units, eligibility=eligibility)
        rough = Progress(progress.tolerance, SAMPLE_PASSES, progress.deadline, mean_tolerance=SAMPLE_TOLERANCE)
        outcome = newton.maximise(sample, _Edges(blocks, sweep), rough, None, is_warm=False)
    if outcome.status != OPTIMAL:
        return None
    log.info("The first guess is from %d passes over a sample of %s edges", len(rough.passes), f"{blocks.edges:,}")
    return np.where(sample.live, outcome.alpha, np.nan)


def maximise(
    engine: Blocks,
    contracts: Contracts,
    progress: Progress,
    warm: Floats | None,
    reducer: Callable[..., DualEvaluation] = sweep,
) -> Outcome:
    """Maximise the dual by Newton's method.

    The contracts must be those of the engine's edges, but their demands and weights may be any.
    """
    with one_blas_thread(), np.errstate(all="ignore"):  # An overflow ends in the status "stalled".
        given = _sampled_guess(engine, contracts, progress) if warm is None and reducer is sweep else warm
        return newton.maximise(contracts, _Edges(engine, reducer), progress, given, is_warm=warm is not None)


def optimise(
    problem: Problem,
    engine: Engine,
    started: float,
    warm: Floats | None = None,
    on_pass: Callable[[Pass, Floats], None] | None = None,
) -> SolvedPlan:
    """Run the passes, and return the solved plan. The time limit counts from `started`, a time.monotonic()."""
    warn_of_misspelt_ids(engine)
    warn_of_split_groups(engine, problem.settings.exclusive_by)
    sponsors = _sponsors(engine)
    caps = CapForecast.of(problem, engine)
    whole = engine
    layers = caps.layers(problem.book.demand) if caps else None
    engine = layered(whole, layers)
    settings = problem.settings
    contracts = contracts_of(engine)
    _warn_of_precision(contracts, engine.book, settings.tolerance)
    progress = Progress(settings.tolerance, settings.max_passes, started + (settings.time_limit or math.inf), on_pass)

    def paper_pass(prices: Prices) -> paper_algorithm.PaperTotals:
        step = partial(paper_algorithm.advance, prices=prices, eta_beta=settings.eta_beta, eta_delta=settings.eta_delta)
        return engine.evolve(step, partial(paper_algorithm.totals, prices=prices))

    if settings.method == "paper":
        with one_blas_thread(), np.errstate(all="ignore"):
            outcome = paper_algorithm.ascend(contracts, paper_pass, progress, warm)
    else:
        outcome = maximise(engine, contracts, progress, warm)
    return SolvedPlan(problem, whole, engine, contracts, outcome, progress.passes, caps, layers, sponsors)


def warn_of_auction(solved: SolvedPlan) -> None:
    """Warn of short contracts that leave slots to the auction.

    The usual cause is that prices and priorities are in different units.
    """
    if not solved.auction or solved.outcome.status != OPTIMAL:
        return
    book = solved.problem.book
    if len(beaten := np.flatnonzero(solved.auction.outbid > NOTICEABLE * solved.contracts.in_impressions(book.demand))):
        priority = solved.contracts.priority[beaten[0]]
        log.warning(
            "table contracts, column priority: the auction outbids %d contracts that are short, such as %s. The mean "
            "auction_price is %.3g, and a priority of %.3g pays up to about %.3g. To keep their guarantees, raise "
            "their priorities or lower auction_weight (%g).",
            len(beaten),
            quoted(book.ids.take(beaten[:EXAMPLES])),
            solved.auction.worth / solved.auction.supply,
            priority,
            priority / solved.problem.settings.auction_weight,
            solved.problem.settings.auction_weight,
        )


def warn_of_negative_rewards(solved: SolvedPlan) -> None:
    """Warn of contracts that stay short because an impression is worth less than an empty slot to them."""
    book = solved.problem.book
    interest = solved.mean_interest
    reward = book.priority + book.interest_weight * interest
    has_free_slots = solved.whole.eligibility.supply > solved.impressions.sum()
    is_deterred = solved.short & ((reward < 0) | ((interest < 0) & has_free_slots))
    if solved.outcome.status == OPTIMAL and len(deterred := np.flatnonzero(is_deterred)):
        j = deterred[0]
        log.warning(
            "%d contracts are short, such as %s, and leave slots free where priority + interest_weight x interest is "
            "below 0. The first has a priority of %.3g, and a mean interest of %.3g. Raise the priorities, or if the "
            "scores are logits, give probabilities.",
            len(deterred),
            quoted(book.ids.take(deterred[:EXAMPLES])),
            book.priority[j],
            interest[j],
        )
