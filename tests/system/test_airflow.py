"""The DAG, under `airflow dags test`, with the real operator and spark-submit."""

import json
import os

import pytest

from tests.helpers import ROOT, SPARK_ENV, finished, runs, stored, two_contracts, write_input
from tests.oracle import assert_optimal

pytestmark = pytest.mark.slow
AIRFLOW = ROOT / ".venv-airflow/bin/airflow"


def test_two_days_a_backfill_and_two_failures(solved, tmp_path):
    if not AIRFLOW.exists():
        pytest.skip("Airflow has an environment of its own, which scripts/test.sh makes")
    (tmp_path / "dags").mkdir()
    (tmp_path / "dags/plan.py").symlink_to(ROOT / "jobs/airflow_dag.py")
    (tmp_path / "job.toml").write_text("")
    variables = {
        "INPUT": f"{tmp_path}/in put/{{ds}}",
        "OUTPUT": tmp_path / "plans",
        "CONFIG": tmp_path / "job.toml",
        "KEEP": 1,
    }
    env = os.environ | SPARK_ENV | {f"AIRFLOW_VAR_MGD_{name}": str(value) for name, value in variables.items()}
    env |= {
        "AIRFLOW_HOME": str(tmp_path),
        "AIRFLOW__CORE__LOAD_EXAMPLES": "False",
        "AIRFLOW_CONN_SPARK_DEFAULT": json.dumps({"conn_type": "spark", "host": "local[2]"}),
        "MGD_RETRIES": "0",
    }
    finished([AIRFLOW, "db", "migrate"], env=env)
    supply, contracts, edges = solved.tables

    def day(date, *problem, code=0):
        write_input(tmp_path / "in put" / date, *problem)
        done = finished([AIRFLOW, "dags", "test", "mgd_daily_plan", date], code, env=env, cwd=tmp_path)
        return done.stdout + done.stderr

    assert "is optimal" in day("2026-05-02", supply, contracts, edges)
    moved = supply, contracts.assign(demand=0.98 * contracts.demand), edges
    day("2026-05-03", *moved)
    day("2026-05-01", *two_contracts())
    assert "demand: not a number" in day("2026-05-04", supply, contracts.assign(demand=-1), edges, code=1)
    (tmp_path / "job.toml").write_text("max_passes = 1")
    assert "stopped short" in day("2026-05-05", supply, contracts, edges, code=1)

    kept = [(run.run_id, run.status, run.held_back) for run in runs(tmp_path / "plans")]
    assert kept == [
        ("2026-05-03", "optimal", None),
        ("2026-05-01", "optimal", "backfill"),
        ("2026-05-05", "max_passes", None),
    ]
    plan = stored(tmp_path / "plans")
    assert (plan.run_id, plan.passes <= 5) == ("2026-05-03", True)
    assert_optimal(*moved, plan)
