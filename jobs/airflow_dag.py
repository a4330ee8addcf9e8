"""Plan guaranteed contracts every day: solve, verify, prune. docs/operations.md lists the Variables that it reads."""

import os
from datetime import UTC, datetime, timedelta
from pathlib import Path

from airflow.providers.apache.spark.operators.spark_submit import SparkSubmitOperator
from airflow.sdk import DAG

JOBS = os.environ.get("MGD_JOBS", str(Path(__file__).resolve().parent))
# A run that is triggered by hand may have no logical date.
DATE = "(dag_run.logical_date or dag_run.run_after).strftime('%Y-%m-%d')"
RUN_ID = f"--run-id={{{{ {DATE} }}}}"


def submit(job: str, *arguments: str) -> SparkSubmitOperator:
    return SparkSubmitOperator(
        task_id=job,
        name=f"mgd-{job}",
        application=f"{JOBS}/{job}.py",
        application_args=["--output={{ var.value.mgd_output }}", *arguments],
        properties_file=os.environ.get("MGD_SPARK_PROPERTIES"),
    )


with DAG(
    "mgd_daily_plan",
    doc_md=__doc__,
    schedule="@daily",
    start_date=datetime(2026, 1, 1, tzinfo=UTC),
    catchup=False,
    max_active_runs=1,
    default_args={"retries": int(os.environ.get("MGD_RETRIES", "2")), "retry_delay": timedelta(minutes=5)},
):
    solve = submit(
        "solve",
        f"--input={{{{ var.value.mgd_input | replace('{{ds}}', {DATE}) }}}}",
        RUN_ID,
        f"--as-of={{{{ {DATE} }}}}",
        "--{{ '' if dag_run.run_type == 'backfill' else 'no-' }}backfill",
        "--warm-start=current",
        f"--config={{{{ var.value.get('mgd_config', '{os.devnull}') }}}}",
    )
    solve >> submit("verify", RUN_ID) >> submit("prune", "--keep={{ var.value.get('mgd_keep', 14) }}")
