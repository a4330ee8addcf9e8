"""Prove a stored plan optimal for its input, and then make it current if it was held for that."""

from dataclasses import dataclass, replace
from typing import Any

from mgd_spark.base.arguments import check_number
from mgd_spark.base.log import collected_warnings, log
from mgd_spark.base.results import StepResult
from mgd_spark.storage.store.plan_store import PlanStore
from mgd_spark.storage.store.publish import promote as promote_plan
from mgd_spark.storage.store.runs import Run
from mgd_spark.workflows.open_inputs import NamedInputs, recorded_problem
from mgd_spark.workflows.publication import input_of
from mgd_spark.workflows.verification.optimality import audit

MOST_TOLERANCE = 0.5  # Some conditions count rows, so a tolerance of 1 would let a stray row pass.


@dataclass(frozen=True, kw_only=True)
class Proof(StepResult):
    """What a recheck of a plan found."""

    plan_id: str
    run_id: str
    is_optimal: bool
    tolerance: float
    residuals: dict[str, float]  # The worst miss of each optimality condition.
    failed: list[str]  # The conditions that are missed by more than the tolerance.
    held_back: str | None  # Why the plan has not become current, as of the end of the recheck.

    def to_dict(self) -> dict[str, Any]:
        found = super().to_dict()
        return found | {"misses": found["residuals"]}  # Programs written against earlier releases read this key.


def verify(
    store: PlanStore,
    run: Run,
    named: NamedInputs,
    tolerance: float | None,
    page_exclusivity: bool | None,
    exclusive_by: str | None,
    promote: bool,
) -> Proof:
    """Recheck a run. The settings that are None are those that it was solved with."""
    check_number("tolerance", tolerance, 0, MOST_TOLERANCE)
    allowed = run.allowance if tolerance is None else tolerance
    is_exclusive = run.page_exclusivity if page_exclusivity is None else page_exclusivity
    groups = exclusive_by or (run.chosen.exclusive_by if is_exclusive else None)
    settings = replace(run.chosen, page_exclusivity=is_exclusive, exclusive_by=groups, partitions=None)
    with collected_warnings() as warnings:
        inputs, sources = named.locate_for(store.session, input_of(run))
        problem = recorded_problem(inputs, sources, settings, store, run)
        inputs.refuse_unused_selection()
        residuals = {name: float(miss) for name, miss in audit(problem, store, run).items()}
        failed = [name for name, miss in residuals.items() if not miss <= allowed]
        if promote and failed:
            log.warning("run %r is not promoted, since it misses these conditions: %s", run.run_id, ", ".join(failed))
        elif promote:
            run = promote_plan(store, run.plan_id)
            log.info("The plan is %s", f"not current: {run.held_back}" if run.held_back else "promoted")
    return Proof(
        plan_id=run.plan_id,
        run_id=run.run_id,
        is_optimal=not failed,
        tolerance=allowed,
        residuals=residuals,
        failed=failed,
        held_back=run.held_back,
        warnings=warnings,
    )
