"""The two ways to run a step: through spark-submit, and on the worker."""

import inspect
import os
import re
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from airflow.providers.apache.spark.hooks.spark_submit import SparkSubmitHook
from airflow.providers.apache.spark.operators.spark_submit import SparkSubmitOperator

from mgd_spark.airflow.arguments import Options, RunTimes, arguments, given
from mgd_spark.airflow.outcomes import BAD_INPUT, STOPPED_SHORT, Found, outcome_file, result_of, run_mgd
from mgd_spark.airflow.versions import BaseOperator

JOBS_IN_IMAGE = "local:///opt/mgd/jobs"  # This is where conf/kubernetes/Dockerfile puts them.
JOB_FILE = "from mgd_spark.cli.main import main\n\nmain({step!r})\n"
PROPERTY = re.compile(r"^[ \t]*([^#!\s=:]+)[ \t]*[=: \t][ \t]*(.*?)\s*$", re.MULTILINE)
# These are the words in which Kubernetes and YARN give the exit code of a driver in cluster mode.
DRIVER_EXIT_CODE = re.compile(r"(?:spark exit code is:|User application exited with(?: status)?) (\d+)")


def _parameters(operator: type) -> set[str]:
    constructors = (vars(base)["__init__"] for base in operator.__mro__ if "__init__" in vars(base))
    return {name for constructor in constructors for name in inspect.signature(constructor).parameters}


def _step_options(operator: type, keywords: dict[str, Any]) -> Options:
    """Take the step's options out of an operator's keywords. They are those that Airflow does not know."""
    known = _parameters(operator)
    return {name: keywords.pop(name) for name in list(keywords) if name not in known and not name.startswith("_")}


def _spark_properties() -> dict[str, str]:
    """Read MGD_SPARK_PROPERTIES. Passed as --properties-file, it would replace the cluster's spark-defaults.conf."""
    path = os.environ.get("MGD_SPARK_PROPERTIES")
    return dict(PROPERTY.findall(Path(path).read_text(encoding="utf-8"))) if path else {}


class Step:
    """What both kinds of operator share: a command, and its options."""

    step: str
    options: Options

    def options_for(self, options: Options, times: RunTimes) -> Options | None:
        """Return the options of this run, from those that are given. None says that there is nothing to do."""
        return options

    def arguments(self, context: Mapping[str, Any]) -> list[str] | None:
        """Return the command's arguments for this run, or None if there is nothing to do."""
        options = given(self.options)
        times = RunTimes.of(context, "events" in options)
        chosen = self.options_for(options, times)
        return None if chosen is None else arguments(chosen, times)


class WorkerStep(Step, BaseOperator):
    """Runs `mgd` on the worker. Keywords that BaseOperator does not know are the command's options."""

    template_fields = ("options",)

    def __init__(self, *, options: Options | None = None, **kwargs: Any) -> None:
        own = _step_options(BaseOperator, kwargs)
        super().__init__(**kwargs)
        self.options = (options or {}) | own

    def execute(self, context: Any) -> Found | None:
        if (flags := self.arguments(context)) is None:
            return None
        with outcome_file() as outcome:
            done = run_mgd(self.step, *flags)
        self.log.info("%s%s", done.stderr, done.stdout)
        return result_of(self.step, outcome or {"exit_code": done.returncode, "error": "see its output above"})


class SparkStep(Step, SparkSubmitOperator):
    """Runs a job through spark-submit. Keywords that SparkSubmitOperator does not know are the command's options.

    `jobs` is the folder of the job files, which is by default MGD_JOBS. Without either, one is written for each run.
    """

    template_fields = (*SparkSubmitOperator.template_fields, "options")

    def __init__(
        self, *, options: Options | None = None, jobs: str | None = None, conn_id: str = "spark_default", **kwargs: Any
    ) -> None:
        own = _step_options(SparkSubmitOperator, kwargs)
        conf = _spark_properties() | (kwargs.pop("conf", None) or {})
        # The operator follows a driver only if it is told the deploy mode itself. Its durable mode needs more set-up.
        defaults = {"name": f"mgd-{self.step}", "deploy_mode": conf.pop("spark.submit.deployMode", None)}
        defaults |= {"durable": False} if "durable" in _parameters(SparkSubmitOperator) else {}
        super().__init__(conf=conf, conn_id=conn_id, **(defaults | kwargs))
        self.options = (options or {}) | own
        self.jobs = jobs or os.environ.get("MGD_JOBS")
        self._connection_id = conn_id
        self._mode = (defaults | kwargs)["deploy_mode"]

    def _driver_is_a_pod(self) -> bool:
        try:
            connection = SparkSubmitHook.get_connection(self._connection_id)
        except Exception:  # The hook takes a missing connection for YARN, and reports any other fault itself.
            return False
        is_kubernetes = connection.conn_type == "k8s" or (connection.host or "").startswith("k8s:")
        return is_kubernetes and (self._mode or connection.extra_dejson.get("deploy-mode")) == "cluster"

    def _job_file(self, scratch: str) -> str:
        """Return the job's file. A pod can reach one on the worker only if spark-submit has a place to upload it to."""
        is_on_worker = ":" not in (self.jobs or "")
        if is_on_worker and "spark.kubernetes.file.upload.path" not in self.conf and self._driver_is_a_pod():
            return f"{JOBS_IN_IMAGE}/{self.step}.py"
        if not self.jobs:
            Path(scratch, f"{self.step}.py").write_text(JOB_FILE.format(step=self.step), encoding="utf-8")
        return f"{self.jobs or scratch}/{self.step}.py"

    def look_before(self, flags: Mapping[str, str]) -> Found:
        """Return what `shown_by_store` needs to know of the store before the job."""
        return {}

    def shown_by_store(self, flags: Mapping[str, str], before: Found) -> Found | None:
        """Return the job's result as the store shows it, or None if the store does not show its work."""
        return {}

    def execute(self, context: Any) -> Found | None:
        """Submit the job. A driver on this machine reports its outcome, and for any other the store is asked."""
        if (flags := self.arguments(context)) is None:
            return None
        by_name = {name: value for name, _, value in (flag.partition("=") for flag in flags)}
        before = self.look_before(by_name)
        failure = None
        with outcome_file() as outcome, tempfile.TemporaryDirectory() as scratch:
            self.application: str = self.application or self._job_file(scratch)
            self.application_args = flags
            try:
                super().execute(context)
            except Exception as error:
                failure = error
        if outcome:
            return result_of(self.step, outcome)
        if str(BAD_INPUT) in DRIVER_EXIT_CODE.findall(str(failure)):
            return result_of(self.step, {"exit_code": BAD_INPUT, "error": "bad input, which the driver's log names"})
        shown = self.shown_by_store(by_name, before)
        if shown:
            stopped_short = shown.get("status", "optimal") != "optimal"
            return result_of(self.step, {"exit_code": STOPPED_SHORT if stopped_short else 0, "result": shown})
        if failure:
            raise failure
        if shown is None:
            raise RuntimeError(
                f"spark-submit reported success, but {by_name['--output']} does not show it. See the driver's log."
            )
        return shown
