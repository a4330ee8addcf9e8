"""Open the sample of a stored plan."""

from mgd_spark.base.errors import InputError
from mgd_spark.planning.delivery_schedule import DeliverySchedule
from mgd_spark.store.plan_store import PlanStore
from mgd_spark.store.runs import Run
from mgd_spark.tables.layered_rows import stored_curves


def schedule_of(store: PlanStore, run: Run) -> DeliverySchedule:
    if not run.horizon:
        raise InputError(
            f"run {run.run_id!r} has no periods, so it cannot be paced. Give the supply starts_at and ends_at, "
            "or plan again with `mgd solve --delivered`."
        )
    duals, supply, edges = (
        store.rows(name, run.plan_id) for name in ("contract_duals", "sample_supply", "sample_edges")
    )
    if not (len(duals) and len(supply)):
        raise InputError(f"run {run.run_id!r} was pruned while it was being read")
    curves = stored_curves(store.rows("cap_curves", run.plan_id), duals["contract_id"]) if run.record.layered else None
    return DeliverySchedule(
        duals, supply.drop_columns("plan_id"), edges.drop_columns("plan_id"), run.chosen, run.horizon, curves
    )
