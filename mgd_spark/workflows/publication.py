"""Publish a finished solve under a caller's rules, and say what became of it."""

import time
from dataclasses import dataclass, field, fields, replace
from datetime import date, datetime
from typing import Any
from weakref import WeakValueDictionary

import pyarrow as pa

from mgd_spark.base.arguments import check_number, utc_time
from mgd_spark.base.log import collected_warnings, log
from mgd_spark.base.results import StepResult, as_json
from mgd_spark.solver.problem import Problem
from mgd_spark.spark.shared_folder import check_shared
from mgd_spark.storage.inputs.opening import Inputs
from mgd_spark.storage.inputs.source import Located
from mgd_spark.storage.store.contract_labels import labels_of, latest_labels, values_of
from mgd_spark.storage.store.gates import Gates, Group, Grouping
from mgd_spark.storage.store.plan_store import PlanStore
from mgd_spark.storage.store.publish import BACKFILL, HELD, Promotion
from mgd_spark.storage.store.runs import Run
from mgd_spark.tables.input_schemas import MAX_CONTRACTS, Table, canonical, identifier, label
from mgd_spark.tables.validate import checked
from mgd_spark.workflows.finished_solve import FinishedSolve
from mgd_spark.workflows.open_inputs import NamedInputs, PinnedInput, recorded_problem
from mgd_spark.workflows.publish_plan import PublishOptions, publish_solved

# Frames have no location for a run to record. So a plan's input is found here by its plan id, for as long as its Result
# or the Store that published it lives.
_inputs_in_memory: "WeakValueDictionary[str, PinnedInput]" = WeakValueDictionary()


def input_of(run: Run) -> PinnedInput:
    """Return the input of a plan: that which this process solved, or else that which the run recorded."""
    return _inputs_in_memory.get(run.plan_id) or PinnedInput.recorded_by(run)


def problem_of(store: PlanStore, run: Run, named: NamedInputs) -> Problem:
    """Open a plan's problem again, with any tables that the caller names in place of its own."""
    inputs, sources = named.locate_for(store.session, input_of(run))
    problem = recorded_problem(inputs, sources, replace(run.chosen, partitions=None), store, run)
    inputs.refuse_unused_selection()
    return problem


@dataclass(frozen=True, kw_only=True, eq=False)
class PublishedRun(Run, StepResult):
    """A run, with what the step that wrote it found."""

    groups: list[Group] = field(default_factory=list)  # With `by`. The least filled comes first.
    seconds: dict[str, float] = field(default_factory=dict)  # By phase.
    unused_columns: list[str] = field(default_factory=list)  # The columns of the contracts that play no part.
    requests_without_supply: int = 0
    examples_without_supply: list[str] = field(default_factory=list)
    contract_duals: pa.Table = field(default=None, repr=False)  # As it was stored. It is too large for `to_dict`.

    def to_dict(self) -> dict[str, Any]:
        return {one.name: as_json(getattr(self, one.name)) for one in fields(self) if one.name != "contract_duals"}

    @property
    def has_failed(self) -> bool:
        """Whether the plan stopped short or failed a gate. One that waits as it was told to has not failed."""
        return self.status != "optimal" or self.held_back not in (None, BACKFILL, HELD)

    @property
    def reason(self) -> str | None:
        """Why the plan did not become current, if it did not."""
        return self.held_back if self.status == "optimal" else f"it stopped short of the tolerance, with {self.status}"


class HeldBack(RuntimeError):
    """A plan failed a gate or stopped short. It is stored, and is not current. `run` says why."""

    def __init__(self, run: PublishedRun) -> None:
        super().__init__(run)
        self.run = run

    def __str__(self) -> str:
        return f"run {self.run.run_id!r} is not current: {self.run.reason}"


@dataclass(frozen=True)
class Release:
    """A caller's rules for publishing a plan."""

    run_id: str | None = None
    as_of: date | str | None = None
    backfill: bool = False
    hold: bool = False
    min_fulfilment: float | None = None
    max_change: float | None = None
    by: str | None = None
    duals_only: bool = False

    def checked(self) -> "Release":
        check_number("min_fulfilment", self.min_fulfilment, 0, 1)
        check_number("max_change", self.max_change, 0)
        self._as_of()
        return self

    def _as_of(self) -> datetime | None:
        return None if self.as_of is None else utc_time("as_of", self.as_of)

    def group_labels(self, inputs: Inputs, contracts: Located) -> pa.Table | None:
        """Read each contract's value of the column `by`."""
        if not self.by:
            return None
        own = [] if canonical(self.by) == canonical("contract_id") else [label(self.by)]
        table = Table("contracts", (identifier("contract_id"), *own))
        return labels_of(checked(table, inputs.whole(table, contracts, MAX_CONTRACTS)), self.by)

    def check_store(self, store: PlanStore, problem: Problem, has_targeting: bool) -> None:
        """Raise an error now if a problem's plan could not be written to a store."""
        store.check_writable()
        if problem.on_spark and store.root.local and (has_targeting or not self.duals_only):
            check_shared(problem.edges.sparkSession, store.root.local)

    def options(self, store: PlanStore, labels: pa.Table | None) -> PublishOptions:
        grouping = None
        if self.by and labels is not None:
            # A contract that has gone since the current plan is in the group that it had.
            grouping = Grouping(self.by, values_of(latest_labels(store), self.by) | values_of(labels, self.by))
        gates = Gates(self.min_fulfilment, self.max_change, grouping)
        promotion = Promotion(self._as_of(), self.backfill, self.hold, gates)
        return PublishOptions(promotion, self.run_id, self.duals_only, labels)


def publish(finished: FinishedSolve, store: PlanStore, release: Release) -> PublishedRun:
    """Write a plan to a store, where it becomes current unless the rules or its status hold it back."""
    started = time.monotonic()
    pinned = finished.pinned
    with collected_warnings() as warnings:
        labels = release.group_labels(Inputs(finished.session, pinned.hints), pinned.sources["contracts"])
        log.info("Writing the plan")
        run, groups, duals = publish_solved(finished, store, release.options(store, labels))
    _inputs_in_memory[run.plan_id] = pinned
    graph_stats = finished.solved.whole.graph_stats
    return PublishedRun(
        **run.row(),
        warnings=list(dict.fromkeys([*finished.warnings, *warnings])),
        groups=groups,
        contract_duals=duals,
        seconds=finished.seconds | {"writing": time.monotonic() - started},
        unused_columns=[name for name in finished.unused_columns if canonical(name) != canonical(release.by or "")],
        requests_without_supply=graph_stats.idle,
        examples_without_supply=graph_stats.idle_examples,
    )
