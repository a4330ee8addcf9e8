"""The DAGs, under real Airflow, with the real operator and spark-submit."""

import json
import os
import shlex
import sqlite3
from contextlib import ExitStack, closing
from types import SimpleNamespace

import pandas as pd
import pytest

from mgd_spark import pace, solve
from mgd_spark.serving import AdServer, Plan
from tests.support.buckets import bucket
from tests.support.helpers import (
    ROOT,
    SPARK_ENV,
    SPARK_SUBMIT,
    finished,
    free_port,
    running,
    runs,
    stored,
    two_contracts,
    wait_until,
    write_input,
)
from tests.support.manual import blocks
from tests.support.oracle import assert_optimal, random_problem
from tests.support.scored import marketplace, publish_scored, views_of
from tests.support.sites import visit, write_site
from tests.support.timed import hour, two_days

pytestmark = [pytest.mark.slow, pytest.mark.platform]
AIRFLOW = ROOT / os.environ.get("MGD_TEST_AIRFLOW", ".venv-airflow") / "bin/airflow"
IN_PROCESS = 'engine = "process"\n'  # where a day is not about Spark
# The DAG gives its settings file only to solve. This hands the engine on to verify, which would start Spark each day.
SUBMIT = """#!/bin/bash
if [[ $* == */verify.py* ]] && grep -qs process "$AIRFLOW_VAR_MGD_CONFIG"; then set -- "$@" --engine=process; fi
exec {real} "$@"
"""


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    if not AIRFLOW.exists():
        pytest.skip("Airflow has an environment of its own, which scripts/test.sh makes")
    folder = tmp_path_factory.mktemp("airflow")
    (folder / "dags").mkdir()
    (folder / "dags/plan.py").symlink_to(ROOT / "jobs/airflow_dag.py")
    env = (
        os.environ
        | SPARK_ENV
        | {"AIRFLOW_HOME": str(folder), "AIRFLOW__CORE__LOAD_EXAMPLES": "False", "MGD_RETRIES": "0"}
    )
    (submit := folder / "spark-submit").write_text(SUBMIT.format(real=shlex.quote(str(SPARK_SUBMIT))))
    submit.chmod(0o755)
    env.pop("PYTHONPATH", None)  # The linked file must find the package by itself.
    env["PATH"] = os.pathsep.join([str(folder), env["PATH"], str(AIRFLOW.parent)])
    env["AIRFLOW_CONN_SPARK_DEFAULT"] = json.dumps({"conn_type": "spark", "host": "local[2]"})
    finished([AIRFLOW, "db", "migrate"], env=env)
    return env


@pytest.fixture
def airflow(home, tmp_path):
    variables = {
        "INPUT": f"{tmp_path}/in put/{{ds}}",
        "OUTPUT": tmp_path / "plans",
        "CONFIG": tmp_path / "job.toml",
        "KEEP": 1,
    }
    variables |= {"DELIVERED": f"{tmp_path}/counts $(x) {{ds}}T{{hour}}.csv"}
    env = home | {f"AIRFLOW_VAR_MGD_{name}": str(value) for name, value in variables.items()}
    (tmp_path / "job.toml").write_text(IN_PROCESS)

    def command(*arguments, code=0, **more):
        done = finished([AIRFLOW, *arguments], code, env=env | more, cwd=tmp_path)
        return done.stdout + done.stderr

    def day(date, *problem, **options):
        write_input(tmp_path / "in put" / date, *problem)
        return command("dags", "test", "mgd_daily_plan", date, **options)

    return SimpleNamespace(command=command, day=day, env=env)


def test_a_day_is_solved_and_proved_on_spark_and_exported(airflow, tmp_path):
    problem = random_problem(4, pages=True, caps=True, contracts=7)
    (tmp_path / "job.toml").write_text("")
    assert "is optimal" in airflow.day("2026-05-02", *problem, AIRFLOW_VAR_MGD_EXPORT=str(tmp_path / "snapshot.json"))
    assert json.loads((tmp_path / "snapshot.json").read_text())["plans"][0]["run_id"] == "2026-05-02"
    assert_optimal(*problem, stored(tmp_path / "plans"))


@pytest.mark.long
def test_two_days_a_late_one_and_two_failures(airflow, tmp_path):
    supply, contracts, edges = random_problem(4, pages=True, caps=True, contracts=7)
    (tmp_path / "job.toml").write_text("")
    assert "is optimal" in airflow.day("2026-05-02", supply, contracts, edges)
    (tmp_path / "job.toml").write_text(IN_PROCESS)
    moved = supply, contracts.assign(demand=0.98 * contracts.demand), edges
    airflow.day("2026-05-03", *moved, AIRFLOW_VAR_MGD_EXPORT=str(tmp_path / "snapshot.json"))
    assert json.loads((tmp_path / "snapshot.json").read_text())["plans"][0]["run_id"] == "2026-05-03"
    airflow.day("2026-05-01", *two_contracts())
    assert "demand: not a number" in airflow.day("2026-05-04", supply, contracts.assign(demand=-1), edges, code=1)
    (tmp_path / "job.toml").write_text(IN_PROCESS + "max_passes = 1")
    assert "stopped short" in airflow.day("2026-05-05", supply, contracts, edges, code=1)

    kept = [(run.run_id, run.status, run.held_back) for run in runs(tmp_path / "plans")]
    assert kept == [
        ("2026-05-03", "optimal", None),
        ("2026-05-01", "optimal", "backfill"),
        ("2026-05-05", "max_passes", None),
    ]
    plan = stored(tmp_path / "plans")
    assert (plan.run_id, plan.passes <= 5) == ("2026-05-03", True)
    assert_optimal(*moved, plan)


def test_a_failure_that_spark_submit_hides_promotes_nothing(airflow, tmp_path):
    """This spark-submit is like a cluster's: it runs solve here, and reports success for a verify that never ran."""
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin/spark-submit").write_text(
        '#!/bin/bash\necho "$@"\nwhile [[ $1 != *.py ]]; do shift; done\n[[ $1 != *solve.py ]] || python "$@"\n'
    )
    (tmp_path / "bin/spark-submit").chmod(0o755)
    yarn = {
        "AIRFLOW_CONN_SPARK_DEFAULT": json.dumps({"conn_type": "spark", "host": "yarn"}),
        "MGD_SPARK_PROPERTIES": str(ROOT / "conf/spark-yarn.conf"),
    }
    said = airflow.day(
        "2026-05-06", *two_contracts(), code=1, PATH=f"{tmp_path}/bin{os.pathsep}{airflow.env['PATH']}", **yarn
    )
    assert [
        part in said
        for part in ("does not show it", "--deploy-mode cluster", "--conf spark.executor.cores=4", "--properties-file")
    ] == [True] * 3 + [False]
    assert [(run.status, run.promoted_at) for run in runs(tmp_path / "plans")] == [("optimal", None)]


def test_the_hourly_dag_paces_on_scored_views(airflow, tmp_path):
    world = marketplace(views=300)
    plans = publish_scored(tmp_path, world)
    views = views_of(world, 0, 12).to_pandas()
    views.to_parquet(tmp_path / "views 12.parquet")
    (tmp_path / "counts $(x) 2026-05-04T12.csv").write_text("contract_id,delivered\nm0,3\n")
    variable = {"AIRFLOW_VAR_MGD_SCORED_VIEWS": f"{tmp_path}/views {{hour}}.parquet"}
    airflow.command("dags", "test", "mgd_hourly_pacing", hour(12).isoformat(), **variable)
    assert pd.read_parquet(plans / "view_traffic").views.sum() == views.view_id.nunique()


@pytest.mark.long
def test_a_backfill_displaces_nothing(airflow, tmp_path):
    solve(*two_contracts()).publish(tmp_path / "plans", "serving")
    write_input(tmp_path / "in put/2026-02-02", *two_contracts(10))
    airflow.command("dags", "reserialize")
    if any(AIRFLOW.parents[1].glob("lib/*/site-packages/apache_airflow-2.*")):
        airflow.command("dags", "backfill", "mgd_daily_plan", "--start-date=2026-02-02", "--end-date=2026-02-02")
    else:
        port = free_port()
        env = airflow.env | {
            "AIRFLOW__API__BASE_URL": f"http://127.0.0.1:{port}",
            "AIRFLOW__CORE__PARALLELISM": "1",
            "no_proxy": "*",
        }
        env |= {"AIRFLOW__SCHEDULER__USE_JOB_SCHEDULE": "False", "AIRFLOW__API_AUTH__JWT_SECRET": "test" * 16}
        airflow.command("dags", "unpause", "mgd_daily_plan")
        airflow.command(
            "backfill", "create", "--dag-id=mgd_daily_plan", "--from-date=2026-02-02", "--to-date=2026-02-02T01:00"
        )
        with ExitStack() as stack:
            stack.enter_context(
                running(
                    [AIRFLOW, "api-server", "--host=127.0.0.1", f"--port={port}", "--apps=execution"],
                    tmp_path / "api",
                    env=env,
                )
            )
            wait_until(lambda: "startup complete" in (tmp_path / "api").read_text())
            stack.enter_context(running([AIRFLOW, "scheduler", "--skip-serve-logs"], tmp_path / "scheduler", env=env))
            wait_until(lambda: "DagRun Finished" in (tmp_path / "scheduler").read_text(), 300)
        assert "state=success" in (tmp_path / "scheduler").read_text().partition("DagRun Finished")[2]
    assert [(run.run_id, run.held_back) for run in runs(tmp_path / "plans")] == [
        ("serving", None),
        ("2026-02-02", "backfill"),
    ]


def test_the_hourly_dag_commits_new_duals_and_fails_without_counts(airflow, tmp_path):
    solve(*two_days()).publish(tmp_path / "plans")
    pd.DataFrame({"contract_id": ["whole"], "delivered": [60]}).to_csv(tmp_path / "counts $(x) 2026-05-04T12.csv")
    assert "new duals are committed" in airflow.command(
        "dags", "test", "mgd_hourly_pacing", hour(12).isoformat(), AIRFLOW_VAR_MGD_EXPORT=str(tmp_path / "duals.json")
    )
    assert json.loads((tmp_path / "duals.json").read_text())["plans"][0]["paced_at"] == "2026-05-04T12:00:00Z"
    assert "does not exist" in airflow.command("dags", "test", "mgd_hourly_pacing", "2026-05-04T13:00:00+00:00", code=1)
    assert Plan.load(tmp_path / "plans").paced_at == hour(12)


@pytest.mark.long
def test_three_days_of_both_dags_on_a_book_that_is_on_schedule(airflow, tmp_path):
    """The first day is forecast from a log, and the others from the events. Each day is paced at noon."""
    hours = pd.date_range("2026-05-01", "2026-05-07", freq="3min", tz="UTC", inclusive="left")
    pd.DataFrame({"time": hours[hours < hour(0)], "section": "news"}).to_csv(tmp_path / "log.csv", index=False)
    (tmp_path / "contracts.csv").write_text(
        "contract_id,demand,starts_at,ends_at\nlong,700,2026-05-04,2026-05-06\nshort,200,2026-05-04,2026-05-05\n"
    )
    spec = 'page = ["section"]\nperiod = "hour"\nhorizon_days = 3\n'
    (tmp_path / "from log.toml").write_text(spec + 'time = "time"\n')
    (tmp_path / "from events.toml").write_text(spec)
    (tmp_path / "job.toml").write_text(IN_PROCESS + "min_fulfilment = 0.99\nmax_change = 0.05\n")
    names = {"EVENTS": "events", "CONTRACTS": "contracts.csv", "PREPARE_CONFIG": "from events.toml"}
    usual, first = (
        {f"AIRFLOW_VAR_MGD_{name}": str(tmp_path / file) for name, file in (names | more).items()}
        for more in ({}, {"LOG": "log.csv", "PREPARE_CONFIG": "from log.toml"})
    )
    for day in range(3):
        airflow.command("dags", "test", "mgd_daily_plan", f"2026-05-0{4 + day}", **(usual if day else first))
        with AdServer(tmp_path / "plans", events=tmp_path / "events", seed=day) as server:
            for at in hours[(hour(24 * day) <= hours) & (hours < hour(24 * day + 24))]:
                if (at.hour, at.minute) == (12, 0):
                    server.flush()
                    airflow.command("dags", "test", "mgd_hourly_pacing", at.isoformat(), **usual)
                    server.refresh()
                visit(server, None, at, slots=1)
    last = runs(tmp_path / "plans")[-1]
    assert (last.run_id, last.held_back, last.fulfilment) == ("2026-05-06", None, pytest.approx(1))
    final = pace(tmp_path / "plans", events=tmp_path / "events", at=hour(72)).contracts.to_pandas()
    assert (final.delivered >= 0.97 * final.demand).all()


def test_a_late_run_counts_from_its_real_start_and_keeps_every_paused_id(airflow):
    script = """
import runpy, sys, pendulum
from types import SimpleNamespace as Has
job = runpy.run_path(sys.argv[1])
run = Has(run_type="scheduled", logical_date=pendulum.datetime(2026, 5, 4))
late = Has(start_date=pendulum.datetime(2026, 5, 4, 23, 46))
def flags(task, variables, *wanted):
    var = Has(value=variables | {"mgd_input": "in", "mgd_output": "plans"})
    context = {"dag": task.dag, "dag_run": run, "ti": late, "var": var}
    task = task.prepare_for_execution()
    task.options = task.render_template(task.options, context)
    return sorted((one for one in task.arguments(context) if one.startswith(wanted)), reverse=True)
for variables in ({"mgd_events": "events"}, {"mgd_delivered": "{ds}T{hour}.csv"}):
    print(*flags(job["solve"], variables, "--at", "--delivered"))
print(flags(job["pacing"].get_task("pace"), {"mgd_paused": "YWQ="}, "--paused", "--traffic"))
"""
    done = finished([AIRFLOW.with_name("python"), "-c", script, ROOT / "jobs/airflow_dag.py"], env=airflow.env)
    assert done.stdout.splitlines()[-3:] == [
        "--at=2026-05-04T23:46:00+00:00",
        "--delivered=2026-05-04T23.csv --at=2026-05-04T23:00:00+00:00",
        "['--paused=YWQ=']",
    ]


def test_a_scheduled_run_is_dated_by_its_start_and_every_writer_is_pooled(airflow):
    script = """
import runpy, sys, pendulum
from airflow.timetables.base import TimeRestriction
job = runpy.run_path(sys.argv[1])
since = TimeRestriction(pendulum.datetime(2026, 5, 4), None, True)
run = job["solve"].dag.timetable.next_dagrun_info(last_automated_data_interval=None, restriction=since)
tasks = [*job["solve"].dag.tasks, *job["pacing"].tasks]
print(run.logical_date == run.run_after, sorted(task.task_id for task in tasks if task.pool == "one"))
"""
    done = finished(
        [AIRFLOW.with_name("python"), "-c", script, ROOT / "jobs/airflow_dag.py"], env=airflow.env | {"MGD_POOL": "one"}
    )
    assert "True ['pace', 'prune', 'solve', 'verify']" in done.stdout


def query(env, statement, *values):
    with closing(sqlite3.connect(f"{env['AIRFLOW_HOME']}/airflow.db")) as database:
        return database.execute(statement, values).fetchall()


def tasks(env, dag):
    """Return the state and the number of tries of each task of a DAG's last run."""
    rows = query(
        env,
        "select task_id, t.state, try_number from task_instance t join dag_run using (dag_id, run_id) "
        "where dag_id = ? order by dag_run.id",
        dag,
    )
    return {task: (state, tries) for task, state, tries in rows}


def test_a_pod_is_given_the_job_file_of_its_image_and_bad_input_is_not_retried(airflow, tmp_path):
    """This spark-submit reports what Kubernetes does of a driver that refused its input."""
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin/spark-submit").write_text('#!/bin/bash\necho "$@"\necho "exit code: 2"\n')
    (tmp_path / "bin/spark-submit").chmod(0o755)
    kubernetes = {
        "AIRFLOW_CONN_SPARK_DEFAULT": json.dumps({"conn_type": "spark", "host": "k8s://https://127.0.0.1:1"}),
        "MGD_SPARK_PROPERTIES": str(ROOT / "conf/spark-kubernetes.conf"),
        "PATH": f"{tmp_path}/bin{os.pathsep}{airflow.env['PATH']}",
    }
    said = airflow.day("2026-05-07", *two_contracts(), code=1, MGD_RETRIES="2", **kubernetes)
    assert " local:///opt/mgd/jobs/solve.py " in said
    assert "mgd solve failed: bad input" in said
    assert tasks(airflow.env, "mgd_daily_plan")["solve"] == ("failed", 1)


MARKETS = """
from mgd_spark.airflow import planning_dags

for market, zone in {{"shanghai": "Asia/Shanghai", "new_york": "America/New_York"}}.items():
    planning_dags(
        market,
        input=f"{folder}/{{market}}/{{{{ds}}}}",
        output=f"{folder}/{{market}}/plans",
        events=f"s3://ads/{{market}}/events",
        time_zone=zone,
        engine="process",
        min_fulfilment=0.9,
    )
"""


@pytest.mark.long
def test_two_markets_from_an_empty_start_and_a_held_plan_that_fails_only_its_own(home, tmp_path, monkeypatch):
    (tmp_path / "dags").mkdir()
    (tmp_path / "dags/markets.py").write_text(MARKETS.format(folder=tmp_path))
    midnights = {"shanghai": -8, "new_york": 4}
    with bucket(tmp_path, monkeypatch) as aws:
        env = home | aws | {"AIRFLOW__CORE__DAGS_FOLDER": str(tmp_path / "dags"), "MGD_RETRIES": "2"}
        env["PYTHONPATH"] = str(ROOT)

        def run(dag, hours, code=0):
            done = finished([AIRFLOW, "dags", "test", dag, hour(hours).isoformat()], code, env=env, cwd=tmp_path)
            return done.stdout + done.stderr

        for market, midnight in midnights.items():
            book = {"contract_id": ["a"], "demand": [3000]}
            write_site(tmp_path / market / "2026-05-04", book, hourly=5, first=midnight)
            run(f"mgd_{market}_daily_plan", midnight)
            with AdServer(tmp_path / market / "plans", events=f"s3://ads/{market}/events", seed=0) as server:
                shown = sum(len(visit(server, None, hour(midnight + k / 5), slots=1)) for k in range(50))
            assert "new duals are committed" in run(f"mgd_{market}_hourly_pacing", midnight + 12)
            is_held = market == "shanghai"
            write_site(tmp_path / market / "2026-05-05", book, hourly=1 if is_held else 5, first=midnight + 24)
            said = run(f"mgd_{market}_daily_plan", midnight + 24, code=int(is_held))
            assert ("is held back: fulfilment" in said) == is_held
            assert stored(tmp_path / market / "plans", "2026-05-05").contract_duals.demand[0] == 3000 - shown < 3000

    assert [stored(tmp_path / market / "plans").run_id for market in midnights] == ["2026-05-04", "2026-05-05"]
    assert tasks(env, "mgd_shanghai_daily_plan")["solve"] == ("failed", 1)
    assert set(tasks(env, "mgd_new_york_daily_plan").values()) == {("success", 1)}
    returned = query(env, "select task_id, value from xcom where dag_id like 'mgd_new_york%' order by timestamp")
    results = {task: json.loads(value) for task, value in returned}
    assert (results["solve"]["run_id"], results["verify"]["is_optimal"]) == ("2026-05-05", True)
    assert (results["pace"]["status"], results["prune"]["old"]) == ("paced", [])


@pytest.mark.parametrize(("page", "markets"), [("README.md", ["home"]), ("docs/airflow.md", ["paris", "tokyo"])])
def test_the_manuals_dag_files_make_their_dags(home, page, markets):
    (code,) = (code for _, name, code in blocks((ROOT / page).read_text()) if name.startswith("dags/"))
    listing = "print(*sorted(one.dag_id for one in list(globals().values()) if type(one).__name__ == 'DAG'))"
    said = finished([AIRFLOW.with_name("python"), "-c", code + listing], env=home | {"PYTHONPATH": str(ROOT)}).stdout
    assert said.splitlines()[-1].split() == [
        f"mgd_{m}_{dag}" for m in markets for dag in ("daily_plan", "hourly_pacing")
    ]
