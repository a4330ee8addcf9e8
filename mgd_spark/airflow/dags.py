"""The daily and the hourly DAG of one market."""

import os
from collections.abc import Mapping
from datetime import timedelta
from typing import Any

import pendulum
from airflow.timetables.trigger import CronTriggerTimetable

from mgd_spark.airflow import operators
from mgd_spark.airflow.versions import DAG

Keywords = Mapping[str, Any] | None


def _dag(market: str, name: str, schedule: str | None, zone: str, description: str, more: Mapping[str, Any]) -> DAG:
    # Backfills have their own limit on runs, so it is the tasks that are kept to one at a time.
    tasks = {
        "retries": int(os.environ.get("MGD_RETRIES", "2")),
        "retry_delay": timedelta(minutes=5),
        "max_active_tis_per_dag": 1,
    }
    settings = {
        "dag_id": "_".join(filter(None, ["mgd", market, name])),
        "description": description,
        # Under this timetable a run's logical date is the time at which it starts, on Airflow 2 as on 3.
        "schedule": CronTriggerTimetable(schedule, timezone=zone) if schedule else None,
        "start_date": pendulum.datetime(2026, 1, 1, tz=zone),  # Airflow takes the DAG's time zone from this.
        "catchup": False,
        "max_active_runs": 1,
    }
    return DAG(**(settings | dict(more) | {"default_args": tasks | more.get("default_args", {})}))


def planning_dags(
    market: str,
    *,
    input: str,
    output: str,
    time_zone: str | None = None,
    schedule: str | None = "0 0 * * *",
    pacing_schedule: str | None = "0 * * * *",
    events: str | None = None,
    delivered: str | None = None,
    export: str | None = None,
    keep: int | str = 14,
    engine: str | None = None,
    prepare: Keywords = None,
    pace: Keywords = None,
    pool: str | None = None,
    spark: Keywords = None,
    dag: Keywords = None,
    **solve: Any,
) -> tuple[DAG, DAG]:
    """Return the DAGs mgd_MARKET_daily_plan and mgd_MARKET_hourly_pacing. docs/airflow.md explains the arguments.

    The daily one prepares, solves, verifies, exports and prunes. The hourly one paces and exports. `prepare` and `pace`
    have further options of those steps, and any other keyword is an option of the solve, such as `min_fulfilment`.
    `spark` has keywords for SparkSubmitOperator, and `dag` for DAG.
    """
    pool = pool or os.environ.get("MGD_POOL")
    writing: dict[str, Any] = {"output": output} | ({"pool": pool} if pool else {})
    job: dict[str, Any] = writing | dict(spark or {}) | {"engine": engine}
    counts = {"events": events, "delivered": delivered}
    zone = time_zone or "UTC"

    with _dag(market, "daily_plan", schedule, zone, "Plan the guaranteed contracts.", dag or {}) as daily:
        options = {"input": input, "time_zone": time_zone, "hold": True, "warm_start": "current"} | counts | solve
        solving = operators.MgdSolveOperator(task_id="solve", options=options, **job)
        if prepare:
            options = {"output": input, "events": events, "time_zone": time_zone} | dict(prepare)
            operators.MgdPrepareOperator(task_id="prepare", options=options, **(spark or {})) >> solving
        verifying = operators.MgdVerifyOperator(task_id="verify", run_id=solve.get("run_id", "{ds}"), **job)
        exporting = operators.MgdExportOperator(task_id="export", output=output, to=export)
        pruning = operators.MgdPruneOperator(task_id="prune", keep=keep, events=events, **job)
        solving >> verifying >> exporting >> pruning

    with _dag(market, "hourly_pacing", pacing_schedule, zone, "Pace the current plan.", dag or {}) as hourly:
        pacing = operators.MgdPaceOperator(task_id="pace", options=counts | dict(pace or {}), **writing)
        pacing >> operators.MgdExportOperator(task_id="export", output=output, to=export)

    return daily, hourly
