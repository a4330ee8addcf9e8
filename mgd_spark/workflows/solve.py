"""The main step: read, check, pack and solve."""

import os
import re
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime, timezone
from typing import Any, Literal

import numpy as np
from typing_extensions import Unpack

from mgd_spark.base.arguments import takes_decimals
from mgd_spark.base.errors import MissingTableError
from mgd_spark.base.log import collected_warnings, log
from mgd_spark.base.settings import SettingKeywords, Settings
from mgd_spark.core.model import Floats
from mgd_spark.core.optimisers.termination import OPTIMAL, Pass
from mgd_spark.solver.engines.interface import Engine
from mgd_spark.solver.optimise import align_warm_start, optimise, warn_of_auction, warn_of_negative_rewards
from mgd_spark.solver.problem import Problem
from mgd_spark.solver.solved_plan import SolvedPlan
from mgd_spark.spark.session import EngineChoice, Session
from mgd_spark.storage.inputs.opening import Inputs
from mgd_spark.storage.inputs.source import TableLike, Where
from mgd_spark.storage.store.checkpoint import Checkpoints, fingerprint
from mgd_spark.storage.store.plan_store import PlanStore
from mgd_spark.storage.store.runs import Run, current, find
from mgd_spark.tables.book import CAPS
from mgd_spark.tables.input_schemas import canonical, quoted
from mgd_spark.tables.price_columns import PRICES
from mgd_spark.workflows.finished_solve import FinishedSolve
from mgd_spark.workflows.open_inputs import NamedInputs, WholeInput, earlier_duals, open_problem, prepared_beside
from mgd_spark.workflows.prepared_input import PreparedInput
from mgd_spark.workflows.prepared_targeting import open_targeting
from mgd_spark.workflows.publication import Release
from mgd_spark.workflows.result import Result
from mgd_spark.workflows.stored_counts import with_stored_counts
from mgd_spark.workflows.table_kinds import converter_to_kind_of

STILL_SECONDS = 20  # A long phase says this often that it is still going.


@dataclass(frozen=True)
class Destination:
    """The store that a solve is for. It has the solve's checkpoints, and may have its counts and its warm start."""

    store: PlanStore
    release: Release
    checkpoint_seconds: float
    missing_ok: bool  # Whether its counts stand in for those that are named, if these are not there yet.


class _Phases:
    """Times the phases of a solve, one after the other."""

    def __init__(self) -> None:
        self.started = time.monotonic()
        self.seconds: dict[str, float] = {}

    @contextmanager
    def __call__(self, name: str) -> Iterator[None]:
        done = threading.Event()
        threading.Thread(target=_say_still, args=(name, done), daemon=True).start()
        try:
            yield
        finally:
            done.set()
        self.seconds[name] = time.monotonic() - self.started - sum(self.seconds.values())


def _warm_plan(runs: Sequence[Run], name: str | None) -> Run | None:
    if name == "current" and not any(run.run_id == name for run in runs):
        if not current(runs):
            log.info("There is no current plan yet, so the start is cold")
        return current(runs)
    return None if name is None else find(runs, name, optimal=False)


def _say_still(phase: str, done: threading.Event) -> None:
    started = time.monotonic()
    while not done.wait(STILL_SECONDS):
        log.info("  %s: %.0f s so far", phase, time.monotonic() - started)


def _warn_of_unknown_caps(unused: list[str]) -> None:
    """Warn of columns that look like frequency caps, since users would then see more than was promised."""
    if caps := [name for name in unused if re.match(r"capper|freq|.*cap$", canonical(name))]:
        log.warning("table contracts: nothing is capped by %s. The caps are %s.", quoted(caps), ", ".join(CAPS))


def _warm_start(given: TableLike | None, inputs: Inputs, problem: Problem, store: PlanStore | None) -> Floats | None:
    """Return the alpha to start from. Where there is a store, a text is a run id."""
    if store and isinstance(given, str):
        earlier = _warm_plan(store.runs(), given)
        return align_warm_start(store.rows("contract_duals", earlier.plan_id), problem.book) if earlier else None
    return None if given is None else align_warm_start(earlier_duals(inputs, given), problem.book)


def _lacks_counts(named: NamedInputs, session: Session) -> bool:
    """Say whether the counts that are named are not there, and if so, warn of it."""
    try:
        named.check_counts_exist(session)
    except MissingTableError as missing:
        log.warning("%s, so the store's newest counts are taken", missing)
        return True
    return False


def _note_packing(problem: Problem, engine: Engine, seconds: dict[str, float]) -> None:
    """Log the size of the graph, and share out the time of the stage that shuffled, checked and packed it."""
    graph_stats = engine.graph_stats
    seconds["validation"], seconds["packing"] = (graph_stats.seconds / engine.width).tolist()
    seconds["shuffle"] -= seconds["validation"] + seconds["packing"]
    log.info(f"{graph_stats.requests:,} requests, {len(problem.book):,} contracts, {graph_stats.edges:,} edges")
    if problem.horizon:
        cuts = "intervals and bands" if problem.features.banded else "intervals"
        log.info(f"{problem.periods:,} periods; over the pages' {cuts}, {graph_stats.packed_edges:,} edges")


def _run_passes(
    problem: Problem, engine: Engine, started: float, warm: Floats | None, destination: Destination | None
) -> SolvedPlan:
    """Run the passes. With a store, resume from a checkpoint of the same problem, and leave checkpoints there."""
    settings = problem.settings
    checkpoints = None
    if destination and settings.method == "newton":  # Algorithm 1 has more state than alpha.
        digest = fingerprint(engine.digest, problem.book, settings)
        checkpoints = Checkpoints(destination.store, digest, destination.checkpoint_seconds)
        if (saved := checkpoints.latest(destination.store.runs())) is not None:
            log.info("Resuming from a checkpoint of the same input and settings")
            warm = saved

    def on_pass(done: Pass, alpha: Floats) -> None:
        if checkpoints and done.residual > settings.tolerance:
            checkpoints.offer(alpha)
        figures = f"residual {done.residual:.2e}  dual {done.dual_value:.10g}  {done.seconds:.2f} s"
        log.info("pass %3d  %s%s", done.number, figures, "" if done.accepted else "  (step rejected)")

    solved = optimise(problem, engine, started, warm, on_pass)
    warn_of_auction(solved)
    warn_of_negative_rewards(solved)
    if checkpoints and solved.outcome.status != OPTIMAL and np.isfinite(solved.outcome.residual):
        checkpoints.save(solved.outcome.alpha)
    return solved


def solve_named(
    named: NamedInputs,
    session: Session,
    chosen: Mapping[str, Any],
    warm_start: TableLike | None,
    destination: Destination | None = None,
) -> FinishedSolve:
    """Read, check, pack and solve. `chosen` has the settings that the caller gave. The caller closes the engine."""
    phase = _Phases()
    started_at = datetime.now(timezone.utc)
    chosen = {**named.settings, **chosen}
    settings = Settings.of(chosen, "solve")
    store = destination.store if destination else None
    stored_counts = store if named.wants_stored_counts else None
    with collected_warnings() as warnings:
        if destination and destination.missing_ok and _lacks_counts(named, session):
            stored_counts, settings = store, replace(settings, at=None)
        inputs, sources = (named.without_counts() if stored_counts else named).locate(session)
        sources |= prepared_beside(inputs, sources["supply"], "log_columns", "list_values")
        with phase("start-up"), session.starting_workers():
            problem, pinned, _ = open_problem(
                inputs, sources, settings, store, is_zone_assumed="time_zone" not in chosen
            )
            problem = with_stored_counts(problem, stored_counts) if stored_counts else problem
            targeting = open_targeting(inputs, sources, problem)
            inputs.refuse_unused_selection()
            warm = _warm_start(warm_start, inputs, problem, store)
            if destination:  # What would fail the publishing fails the job now, and not after the passes.
                destination.release.group_labels(inputs, pinned.sources["contracts"])
                destination.release.check_store(destination.store, problem, bool(targeting))
        for_serving = set(map(canonical, targeting.bid_terms if targeting else ()))
        unused = [name for name in problem.unused_columns if canonical(name) not in for_serving]
        unused = [name for name in unused if for_serving.isdisjoint(PRICES.positions([name]))]
        _warn_of_unknown_caps(unused)
        with phase("shuffle"):
            log.info("Checking the input, and packing it by page")
            engine = problem.engine()
        try:
            _note_packing(problem, engine, phase.seconds)
            with phase("passes"):
                solved = _run_passes(problem, engine, phase.started, warm, destination)
        except BaseException:
            engine.close()
            raise
    return FinishedSolve(solved, session, pinned, targeting, started_at, phase.seconds, unused, warnings)


@takes_decimals
def solve(
    supply: TableLike | PreparedInput | None = None,
    contracts: TableLike | None = None,
    edges: TableLike | None = None,
    *,
    input: WholeInput | None = None,
    warm_start: TableLike | None = None,
    delivered: TableLike | None = None,
    events: str | os.PathLike[str] | None = None,
    user_views: TableLike | None = None,
    targeting: TableLike | None = None,
    creatives: TableLike | None = None,
    where: Where | None = None,
    column: Mapping[str, str] | None = None,
    encoding: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    engine: EngineChoice = None,
    **settings: Unpack[SettingKeywords],
) -> Result:
    """Plan which contract gets what share of which request. Nothing is published.

    Give the three tables, or else what `prepare` returned, or the folder that has them. Spark DataFrames are solved on
    their session, whose settings are left alone. Other frames are solved in process, with no JVM.

    `warm_start` is an earlier `contract_duals`. `delivered` (contract_id, delivered), or the counts in the servers'
    `events`, is taken off the demands. `user_views` is needed to plan within frequency caps. With `targeting` or
    `creatives`, the edges of a prepared input are made anew.

    docs/api.md lists the settings. Bad input raises InputError.
    """
    tables = {"supply": supply, "contracts": contracts, "edges": edges, "delivered": delivered}
    tables |= {"user_views": user_views, "targeting": targeting, "creatives": creatives}
    named = NamedInputs.of(input, where, column, encoding, decimal, events, **tables).with_first_as_whole()
    finished = solve_named(named, named.session(engine), settings, warm_start)
    problem = finished.solved.problem
    return Result(finished, converter_to_kind_of(problem.edges if problem.on_spark else named.frame("edges")))
