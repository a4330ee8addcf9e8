"""Forecast and plan guaranteed contracts every day, and pace them every hour. docs/operations.md lists the settings."""

import inspect
import json
import os
import re
import shlex
import subprocess
from collections.abc import Iterable
from datetime import datetime, timedelta, timezone
from pathlib import Path
from typing import Any

from airflow.providers.apache.spark.operators.spark_submit import SparkSubmitOperator
from airflow.timetables.trigger import CronTriggerTimetable

try:
    from airflow.providers.standard.operators.python import PythonOperator
    from airflow.sdk import DAG
except ImportError:  # Airflow 2 keeps these elsewhere.
    from airflow import DAG
    from airflow.operators.python import PythonOperator

JOBS = os.environ.get("MGD_JOBS", str(Path(__file__).resolve().parent))
MGD = shlex.split(os.environ.get("MGD_COMMAND", "mgd"))
OUTPUT = "{{ var.value.mgd_output }}"
# A run that is triggered by hand may have no logical date.
NOW = "(dag_run.logical_date or dag_run.run_after)"
DATE = f"{NOW}.strftime('%Y-%m-%d')"
HAS_EVENTS = "var.value.get('mgd_events', '')"
# A scheduled run can start long after its date, as the first one does. Its counts are those of its own start: the
# events up to that moment, or else the table of that hour.
STARTED = "(ti.start_date or dag_run.start_date)"
COUNTED = (
    f"({NOW} if dag_run.run_type != 'scheduled' else {STARTED} if {HAS_EVENTS} "
    f"else {STARTED}.replace(minute=0, second=0, microsecond=0))"
)
AT = f"--at={{{{ {COUNTED}.isoformat() }}}}"
RUN_ID, BACKFILL = f"--run-id={{{{ {DATE} }}}}", "dag_run.run_type == 'backfill'"
# Backfills have their own limit on runs, so it is the tasks that are kept to one at a time.
TASKS = {
    "retries": int(os.environ.get("MGD_RETRIES", "2")),
    "retry_delay": timedelta(minutes=5),
    "max_active_tis_per_dag": 1,
}
POOL: dict[str, Any] = {"pool": os.environ["MGD_POOL"]} if "MGD_POOL" in os.environ else {}
SHARED: dict[str, Any] = {
    "doc_md": __doc__,
    "start_date": datetime(2026, 1, 1, tzinfo=timezone.utc),
    "catchup": False,
    "max_active_runs": 1,
}


def spark_settings() -> dict[str, str]:
    """Read a properties file. Passed as --properties-file, it would replace the cluster's spark-defaults.conf."""
    path = os.environ.get("MGD_SPARK_PROPERTIES")
    return (
        dict(
            re.findall(
                r"^[ \t]*([^#!\s=:]+)[ \t]*[=: \t][ \t]*(.*?)\s*$", Path(path).read_text(encoding="utf-8"), re.MULTILINE
            )
        )
        if path
        else {}
    )


def ask_store(command: str, output: str, *arguments: str) -> str:
    engine = "spark" if output.startswith("catalog:") else os.environ.get("MGD_STORE_ENGINE", "process")
    done = subprocess.run(
        [*MGD, command, f"--output={output}", f"--engine={engine}", *arguments],
        capture_output=True,
        text=True,
        check=False,
    )
    if done.returncode and "there is no plan" not in done.stderr:
        raise RuntimeError(f"mgd {command} failed: {done.stderr}")
    return done.stdout


def given(arguments: Iterable[str]) -> list[str]:
    """Leave out the options whose variables are not set."""
    return [one for one in arguments if one.partition("=")[1:] != ("=", "")]


def is_there(location: str) -> bool:
    """A worker can tell only of a local path."""
    return bool(location) and (":" in location or os.path.exists(location))


def with_counts(arguments: list[str]) -> list[str]:
    """Keep the best of the solve's sources of counts: the events, this hour's table, or else the store's newest."""
    options = {name: value for name, _, value in (one.partition("=") for one in arguments)}
    rest = [one for one in arguments if one.partition("=")[0] not in ("--events", "--delivered", "--at")]
    if "--backfill" in options or options["--at"] == "" or not (options["--events"] or options["--delivered"]):
        return rest
    source = "--events" if options["--events"] else "--delivered"
    if not is_there(options[source]):
        return [*rest, "--delivered=current"]
    return [*rest, f"{source}={options[source]}", f"--at={options['--at']}"]


class PrepareJob(SparkSubmitOperator):
    """It does nothing unless it has a settings file. A log, if one is named, goes before the events."""

    application_args: list[str]

    def execute(self, context: Any) -> None:
        arguments = given(self.application_args)
        if any(one.startswith("--log=") for one in arguments):
            arguments = [one for one in arguments if not one.startswith("--events=")]
        if any(one.startswith("--config=") for one in arguments):
            self.application_args = arguments
            super().execute(context)


class StoreJob(SparkSubmitOperator):
    """Succeeds only if the store shows the job's work, since spark-submit can exit with 0 after a failure."""

    application_args: list[str]

    def execute(self, context: Any) -> None:
        if self.task_id == "solve":
            self.application_args = with_counts(self.application_args)
        if self.task_id == "prune":  # The events are not there until a server has started.
            *others, events = self.application_args
            self.application_args = [*others, *[events] * is_there(events.removeprefix("--events="))]
        output, *arguments = self.application_args
        output = output.removeprefix("--output=")

        def shown() -> dict[str, Any]:
            found = json.loads(ask_store("show", output, "--json") or '{"runs": [], "verified": []}')
            return {"runs": {run["plan_id"]: run for run in found["runs"]}, "verified": found["verified"]}

        before = shown()["runs"] if self.task_id == "solve" else {}
        super().execute(context)
        if self.task_id == "prune":
            done = "--dry-run" in arguments or "Would remove run" not in ask_store(
                "prune", output, arguments[0], "--dry-run"
            )
        else:
            after, name = (
                shown(),
                next(one for one in arguments if one.startswith("--run-id=")).removeprefix("--run-id="),
            )
            own = [
                plan
                for plan, run in after["runs"].items()
                if plan not in before and (run["run_id"], run["status"]) == (name, "optimal")
            ]
            passed = own and after["runs"][own[-1]]["held_back"] in (None, "backfill", "held until it is verified")
            done = bool(passed) and (self.task_id == "solve" or own[-1] in after["verified"])
        if not done:
            raise RuntimeError(f"spark-submit reported success, but {output} does not show it. See the driver's log.")


def submit(job: str, *arguments: str, output: str = OUTPUT) -> SparkSubmitOperator:
    settings = spark_settings()
    # The operator follows a driver only if it is told the deploy mode itself. Its durable mode needs more set-up.
    more = {"deploy_mode": settings.pop("spark.submit.deployMode", None), "durable": False}
    return (PrepareJob if job == "prepare" else StoreJob)(
        task_id=job,
        name=f"mgd-{job}",
        application=f"{JOBS}/{job}.py",
        application_args=[f"--output={output}", *arguments],
        conf=settings,
        **{
            key: value
            for key, value in more.items()
            if key in inspect.signature(SparkSubmitOperator.__init__).parameters
        },
        **({} if job == "prepare" else POOL),
    )


def run_here(command: str, arguments: Iterable[str]) -> None:
    done = subprocess.run([*MGD, command, *arguments], capture_output=True, text=True, check=False)
    print(done.stderr, done.stdout, sep="")
    done.check_returncode()


def pace(*arguments: str) -> None:
    """Run `mgd pace`. The last argument has the ids of the paused contracts, one on each line."""
    paused = (f"--paused={one.strip()}" for one in arguments[-1].splitlines())
    run_here("pace", given([*arguments[:-1], *paused]))


def export(output: str, target: str) -> None:
    """Run `mgd export`, if a file is named."""
    if target:
        run_here("export", [f"--output={output}", f"--to={target}"])


def dated(name: str, unless: str = "false", when: str = NOW) -> str:
    """Return a template for a variable that may be unset, with the time of the run put in."""
    date = f"{when}.strftime('%Y-%m-%d')"
    value = f"('' if {unless} else var.value.get('{name}', ''))"
    return f"{{{{ {value} | replace('{{ds}}', {date}) | replace('{{hour}}', {when}.strftime('%H')) }}}}"


def export_task() -> PythonOperator:
    return PythonOperator(task_id="export", python_callable=export, op_args=[OUTPUT, dated("mgd_export", BACKFILL)])


# Under these timetables a run's logical date is the time at which it starts, on Airflow 2 as on 3.
DAILY, HOURLY = (CronTriggerTimetable(cron, timezone="UTC") for cron in ("0 0 * * *", "0 * * * *"))
EVENTS = "--events=" + dated("mgd_events")
DELIVERED = "--delivered=" + dated("mgd_delivered", HAS_EVENTS, COUNTED)

with DAG("mgd_daily_plan", schedule=DAILY, default_args=TASKS, **SHARED):
    folder = f"{{{{ var.value.mgd_input | replace('{{ds}}', {DATE}) }}}}"
    sources = EVENTS, "--log=" + dated("mgd_log"), "--contracts=" + dated("mgd_contracts")
    settings = "--config=" + dated("mgd_prepare_config"), f"--start={{{{ {DATE} }}}}", "--overwrite"
    prepare = submit("prepare", *sources, *settings, output=folder)
    solve = submit(
        "solve",
        f"--input={folder}",
        RUN_ID,
        f"--as-of={{{{ {DATE} }}}}",
        f"--{{{{ '' if {BACKFILL} else 'no-' }}}}backfill",
        "--hold",
        "--warm-start=current",
        f"--config={{{{ var.value.get('mgd_config', '{os.devnull}') }}}}",
        EVENTS,
        DELIVERED,
        f"--at={{{{ '' if var.value.get('mgd_demands_are_net', '') else {COUNTED}.isoformat() }}}}",
    )
    # A backfill prunes nothing, so that its solve is its only task that writes to the table `runs`.
    keep = f"{{{{ '--dry-run' if {BACKFILL} else '--keep=' ~ var.value.get('mgd_keep', 14) }}}}"
    prepare >> solve >> submit("verify", RUN_ID, "--promote") >> export_task() >> submit("prune", keep, EVENTS)

with DAG("mgd_hourly_pacing", schedule=HOURLY, default_args=TASKS, **SHARED) as pacing:
    counts = EVENTS, DELIVERED, "--traffic=" + dated("mgd_traffic", HAS_EVENTS, COUNTED)
    views = "--scored-views=" + dated("mgd_scored_views", HAS_EVENTS, COUNTED)
    paused = "{{ var.value.get('mgd_paused', '') }}"
    arguments = [f"--output={OUTPUT}", *counts, views, AT, paused]
    PythonOperator(task_id="pace", python_callable=pace, op_args=arguments, **POOL) >> export_task()
