"""One market's Airflow DAGs, mgd_daily_plan and mgd_hourly_pacing, set by Variables. docs/airflow.md lists them."""

import os
import sys
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec
from pathlib import Path

HERE = Path(__file__).resolve().parent
JOBS = os.environ.get("MGD_JOBS", str(HERE))

# Airflow need not have the package installed, since it lies beside the jobs, in a checkout and in dist/. The folder
# stays off sys.path, where its other libraries could be taken for Airflow's.
if not find_spec("mgd_spark"):
    folders = [str(jobs.parent / below) for jobs in (HERE, Path(JOBS)) for below in ("", "mgd_env")]
    if (spec := PathFinder.find_spec("mgd_spark", folders)) and spec.loader:
        sys.modules["mgd_spark"] = module_from_spec(spec)
        spec.loader.exec_module(sys.modules["mgd_spark"])

from mgd_spark.airflow import planning_dags  # noqa: E402


def optional(name: str, default: str = "") -> str:
    return f"{{{{ var.value.get('mgd_{name}', '{default}') }}}}"


daily, pacing = planning_dags(
    "",
    input="{{ var.value.mgd_input }}",
    output="{{ var.value.mgd_output }}",
    config=optional("config"),
    events=optional("events"),
    delivered=optional("delivered"),
    demands_are_net=optional("demands_are_net"),
    export=optional("export"),
    keep=optional("keep", "14"),
    prepare={"config": optional("prepare_config"), "log": optional("log"), "contracts": optional("contracts")},
    pace={name: optional(name) for name in ("traffic", "scored_views", "paused")},
    spark={"jobs": JOBS},
)
solve = daily.get_task("solve")
