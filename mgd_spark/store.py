"""`Store`: every step that reads or changes a plan store. Each step's module is loaded when it is first used."""

import os
from collections.abc import Mapping
from contextlib import closing
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from typing_extensions import Unpack

from mgd_spark.base.arguments import check_choice, check_number, takes_decimals
from mgd_spark.base.locations import Location
from mgd_spark.base.settings import SettingKeywords
from mgd_spark.spark.session import EngineChoice, Session
from mgd_spark.storage.inputs.source import TableLike, Where
from mgd_spark.storage.store.plan_store import PlanStore
from mgd_spark.storage.store.publish import HELD, roll_back
from mgd_spark.storage.store.runs import Run, current, find
from mgd_spark.storage.store.store_reader import StoreReader
from mgd_spark.tables.plan_schemas import BY_PLAN
from mgd_spark.workflows.finished_solve import FinishedSolve
from mgd_spark.workflows.open_inputs import NamedInputs, PinnedInput, WholeInput
from mgd_spark.workflows.prepared_input import PreparedInput
from mgd_spark.workflows.prune import Pruning, prune
from mgd_spark.workflows.publication import HeldBack, PublishedRun, Release, input_of, problem_of, publish
from mgd_spark.workflows.result import Result, finished_solve
from mgd_spark.workflows.show import Overview, show, with_planned
from mgd_spark.workflows.solve import Destination, solve_named

if TYPE_CHECKING:
    import pandas as pd

    from mgd_spark.analysis.experiments.steps import Evaluation
    from mgd_spark.analysis.report.report import Report
    from mgd_spark.analysis.simulation.step import Simulation
    from mgd_spark.workflows.export import Export
    from mgd_spark.workflows.verify import Proof


class Store:
    """The Delta tables under one location, which hold plans and say which is current.

    It stands for its location wherever one is taken, as in `pace(store, ...)` and `Plan.load(store)`. A `run_id` may be
    a run id or a plan id, and by default is the current plan's.
    """

    def __init__(
        self,
        output: str | os.PathLike[str],
        *,
        engine: EngineChoice = None,
        storage_options: Mapping[str, str] | None = None,
    ) -> None:
        self._root = Location.parse(output)
        self._engine = engine
        self.storage_options = storage_options
        # These keep the inputs of the last plan, and of those that wait for their proof, within reach of `verify`.
        self._last_input: PinnedInput | None = None
        self._held_inputs: dict[str, PinnedInput] = {}

    def __fspath__(self) -> str:
        return self._root.text

    def __repr__(self) -> str:
        return f"Store({self._root.text!r})"

    def _tables(self, session: Session | None = None) -> PlanStore:
        return PlanStore(session or Session.of(self._engine), self)

    def _with_input(self, run_id: str | None, named: NamedInputs) -> tuple[PlanStore, Run]:
        """Return the store on the engine that suits a plan's input, and that plan's run."""
        run = find(self.runs(), run_id, optimal=False)
        return self._tables(named.session(self._engine, input_of(run))), run

    def runs(self) -> list[Run]:
        """Return all runs, the oldest first."""
        return self._tables().runs()

    @property
    def current(self) -> Run | None:
        """The run whose plan is current, if there is one."""
        return current(self.runs())

    def table(self, name: str, run_id: str | None = None) -> Any:
        """Return one of a plan's tables: in pandas, or as a DataFrame if the store was given Spark as its engine.

        contract_duals has what is planned as `planned`, beside the stored name of that column, `delivered`.
        """
        check_choice("name", name, (*BY_PLAN, "pacing"))
        tables = self._tables()
        plan_id = find(tables.runs(), run_id, optimal=False).plan_id
        if self._engine in (None, "auto") or tables.session.in_process:
            rows = tables.rows(name, plan_id)
            return (with_planned(rows) if name == "contract_duals" else rows).to_pandas()
        frame = tables.frame(name, plan_id)
        return frame.withColumn("planned", frame["delivered"]) if name == "contract_duals" else frame

    @takes_decimals
    def show(self, run_id: str | None = None, *, by: str | None = None, limit: int | None = None) -> Overview:
        """Return the runs, and a plan by contract and by the column `by`, the most short first."""
        return show(self._tables(), run_id, by, limit)

    def _publish(self, finished: FinishedSolve, tables: PlanStore, release: Release) -> PublishedRun:
        run = publish(finished, tables, release)
        self._last_input = finished.pinned
        if run.held_back == HELD:
            self._held_inputs[run.plan_id] = finished.pinned
        if run.has_failed:
            raise HeldBack(run)
        return run

    @takes_decimals
    def publish(
        self,
        result: Result,
        run_id: str | None = None,
        *,
        as_of: date | str | None = None,
        backfill: bool = False,
        hold: bool = False,
        min_fulfilment: float | None = None,
        max_change: float | None = None,
        by: str | None = None,
        duals_only: bool = False,
    ) -> PublishedRun:
        """Store a plan, and make it current unless a rule holds it back. docs/operations.md has the rules.

        A plan that waits as it was told to, by `as_of`, `backfill` or `hold`, is returned with `held_back` set. One
        that fails a gate or stopped short is stored too, and raises HeldBack. With `by`, a column of the contracts,
        each gate must hold for each of its values.
        """
        release = Release(run_id, as_of, backfill, hold, min_fulfilment, max_change, by, duals_only).checked()
        finished = finished_solve(result)
        problem = finished.solved.problem
        tables = self._tables(finished.session if problem.on_spark else None)
        release.check_store(tables, problem, bool(finished.targeting))
        return self._publish(finished, tables, release)

    @takes_decimals
    def solve(
        self,
        supply: TableLike | PreparedInput | None = None,
        contracts: TableLike | None = None,
        edges: TableLike | None = None,
        *,
        input: WholeInput | None = None,
        run_id: str | None = None,
        as_of: date | str | None = None,
        backfill: bool = False,
        hold: bool = False,
        min_fulfilment: float | None = None,
        max_change: float | None = None,
        by: str | None = None,
        duals_only: bool = False,
        warm_start: TableLike | None = None,
        checkpoint_seconds: float = 30,
        delivered: TableLike | None = None,
        events: str | os.PathLike[str] | None = None,
        missing_ok: bool = False,
        user_views: TableLike | None = None,
        targeting: TableLike | None = None,
        creatives: TableLike | None = None,
        where: Where | None = None,
        column: Mapping[str, str] | None = None,
        encoding: str | None = None,
        decimal: Literal["point", "comma"] | None = None,
        **settings: Unpack[SettingKeywords],
    ) -> PublishedRun:
        """Solve and publish in one go, as `mgd solve` does. It takes the arguments of `solve` and of `publish`.

        The solve also uses the store: `warm_start` may be a run id, both it and `delivered` may be "current", and a
        rerun resumes from a checkpoint. With `missing_ok`, the store's counts stand in for any that are not there yet.
        """
        release = Release(run_id, as_of, backfill, hold, min_fulfilment, max_change, by, duals_only).checked()
        check_number("checkpoint_seconds", checkpoint_seconds, 0)
        given = {"supply": supply, "contracts": contracts, "edges": edges, "delivered": delivered}
        given |= {"user_views": user_views, "targeting": targeting, "creatives": creatives}
        named = NamedInputs.of(input, where, column, encoding, decimal, events, **given).with_first_as_whole()
        tables = self._tables(named.session(self._engine))
        destination = Destination(tables, release, checkpoint_seconds, missing_ok)
        finished = solve_named(named, tables.session, settings, warm_start, destination)
        with closing(finished.solved.engine):
            return self._publish(finished, tables, release)

    @takes_decimals
    def verify(
        self,
        run_id: str | None = None,
        *,
        promote: bool = False,
        tolerance: float | None = None,
        page_exclusivity: bool | None = None,
        exclusive_by: str | None = None,
        input: WholeInput | None = None,
        supply: TableLike | None = None,
        contracts: TableLike | None = None,
        edges: TableLike | None = None,
        delivered: TableLike | None = None,
        where: Where | None = None,
        column: Mapping[str, str] | None = None,
        encoding: str | None = None,
        decimal: Literal["point", "comma"] | None = None,
    ) -> "Proof":
        """Recheck a plan's optimality with none of the solver's code. With `promote`, release it if it was held.

        The input is the one that was solved, unless another is named. Frames are at hand only in the process that
        published them. A plan that fails raises nothing, so check `is_optimal`.
        """
        from mgd_spark.workflows.verify import verify

        given = {"supply": supply, "contracts": contracts, "edges": edges, "delivered": delivered}
        named = NamedInputs.of(input, where, column, encoding, decimal, None, **given)
        proof = verify(*self._with_input(run_id, named), named, tolerance, page_exclusivity, exclusive_by, promote)
        if proof.held_back != HELD:
            self._held_inputs.pop(proof.plan_id, None)
        return proof

    def explain(
        self,
        run_id: str | None = None,
        *,
        contract_id: str | int | None = None,
        input: WholeInput | None = None,
        supply: TableLike | None = None,
        contracts: TableLike | None = None,
        edges: TableLike | None = None,
        where: Where | None = None,
        column: Mapping[str, str] | None = None,
        encoding: str | None = None,
        decimal: Literal["point", "comma"] | None = None,
    ) -> "pd.DataFrame":
        """Return why each contract is short, and what it displaces. It finds the plan's input as `verify` does.

        For one contract, it also finds `priority_to_fill`, and the `losers` who would pay for that.
        """
        from mgd_spark.workflows.explain import explain

        named = NamedInputs.of(input, where, column, encoding, decimal, supply=supply, contracts=contracts, edges=edges)
        tables, run = self._with_input(run_id, named)
        problem = problem_of(tables, run, named)
        name = None if contract_id is None else str(contract_id)
        return explain(problem, tables.rows("contract_duals", run.plan_id), run, name).to_pandas()

    def diff(self, run_id: str | None = None, against: str | None = None, by: str | None = None) -> "pd.DataFrame":
        """Compare a plan with another, by contract or by the column `by`. The largest changes come first.

        `against` is by default the current plan. With neither named, the current plan is set against the one before.
        """
        from mgd_spark.workflows.diff import diff

        return diff(self._tables(), run_id, against, by)

    def rollback(self, run_id: str | None = None) -> PublishedRun:
        """Make the plan before the current one current again, or else the one named, even if a gate held it back."""
        return PublishedRun(**roll_back(self._tables(), run_id).row())

    @takes_decimals
    def prune(
        self,
        keep: int = 14,
        *,
        events: str | os.PathLike[str] | None = None,
        dry_run: bool = False,
        missing_ok: bool = False,
    ) -> Pruning:
        """Remove abandoned plans, and all but the `keep` latest. With `events`, merge those files too."""
        return prune(self._tables(), events, keep, dry_run, missing_ok)

    def export(self, to: str | os.PathLike[str], run_id: str | None = None) -> "Export":
        """Write the duals in force as one JSON file, for an ad server in Java or another language."""
        from mgd_spark.workflows.export import export

        return export(StoreReader(self._root, self.storage_options), Location.parse(to), run_id)

    @takes_decimals
    def report(
        self,
        html: str | os.PathLike[str] = "report.html",
        run_id: str | None = None,
        *,
        simulation: "Simulation | str | os.PathLike[str] | None" = None,
        evaluation: "Evaluation | str | os.PathLike[str] | None" = None,
        events: str | os.PathLike[str] | None = None,
        trade_off: bool = True,
        input: WholeInput | None = None,
        supply: TableLike | None = None,
        contracts: TableLike | None = None,
        edges: TableLike | None = None,
        where: Where | None = None,
        column: Mapping[str, str] | None = None,
        encoding: str | None = None,
        decimal: Literal["point", "comma"] | None = None,
    ) -> "Report":
        """Write one self-contained HTML page on a plan. It finds the plan's input as `verify` does."""
        from mgd_spark.analysis.report.report import report

        given = {"supply": supply, "contracts": contracts, "edges": edges}
        named = NamedInputs.of(input, where, column, encoding, decimal, None, **given)
        return report(*self._with_input(run_id, named), named, Path(html), simulation, evaluation, events, trade_off)
