"""An operator for each step. Each takes the options of its command as keywords, and returns its result to XCom."""

from collections.abc import Mapping

from mgd_spark.airflow.arguments import COUNTS, Options, RunTimes, without
from mgd_spark.airflow.base_operators import SparkStep, WorkerStep
from mgd_spark.airflow.outcomes import Found, ask_store


def _runs(output: str) -> Found:
    return {"runs": [], "verified": []} | ask_store("show", output)


def _with_counts(options: Options, times: RunTimes) -> Options:
    """Add the time of the counts. The events go before any tables of counts."""
    return {"at": times.counted.isoformat()} | (without(options, *COUNTS) if "events" in options else options)


class MgdPrepareOperator(SparkStep):
    """Runs `mgd prepare` from the run's date on. A `log` goes before `events`.

    It does nothing if `config` is a template that comes out empty.
    """

    step = "prepare"

    def options_for(self, options: Options, times: RunTimes) -> Options | None:
        if self.options.get("config") == "":
            return None
        return {"start": "{ds}", "overwrite": True} | (without(options, "events") if "log" in options else options)


class MgdSolveOperator(SparkStep):
    """Runs `mgd solve`. The run's date is its `run_id` and `as_of`, so a retry is safe.

    Counts that are not there yet are no error. A backfill takes none, and nor does a solve with `demands_are_net`.
    """

    step = "solve"

    def options_for(self, options: Options, times: RunTimes) -> Options:
        is_net = options.pop("demands_are_net", False)
        options = {"run_id": "{ds}", "as_of": "{ds}", "backfill": times.is_backfill} | options
        if is_net or options["backfill"]:
            return without(options, "events", "delivered")
        if "events" in options or options.get("delivered", "current") != "current":
            return {"missing_ok": True} | _with_counts(options, times)
        return options

    def look_before(self, flags: Mapping[str, str]) -> Found:
        return _runs(flags["--output"])

    def shown_by_store(self, flags: Mapping[str, str], before: Found) -> Found | None:
        earlier = {run["plan_id"] for run in before["runs"]}
        new = (run for run in reversed(_runs(flags["--output"])["runs"]) if run["plan_id"] not in earlier)
        return next((run for run in new if run["run_id"] == flags["--run-id"]), None)


class MgdVerifyOperator(SparkStep):
    """Runs `mgd verify` on the plan of the run's date, and promotes it."""

    step = "verify"

    def options_for(self, options: Options, times: RunTimes) -> Options:
        return {"run_id": "{ds}", "promote": True} | options

    def shown_by_store(self, flags: Mapping[str, str], before: Found) -> Found | None:
        if "--promote" not in flags:
            return {}  # Such a job leaves no trace.
        store = _runs(flags["--output"])
        own = [run for run in store["runs"] if flags["--run-id"] in (run["run_id"], run["plan_id"])]
        own = [run for run in own if run["status"] == "optimal"]
        if not own or own[-1]["plan_id"] not in store["verified"]:
            return None
        return {"is_optimal": True} | {name: own[-1][name] for name in ("plan_id", "run_id", "held_back")}


class MgdPruneOperator(SparkStep):
    """Runs `mgd prune`. A backfill prunes nothing, so that it writes to the table `runs` only for its own plan."""

    step = "prune"

    def options_for(self, options: Options, times: RunTimes) -> Options | None:
        return None if times.is_backfill else {"missing_ok": True} | options

    def shown_by_store(self, flags: Mapping[str, str], before: Found) -> Found | None:
        if "--dry-run" in flags or "--output" not in flags:
            return {}
        keep = [f"--keep={flags['--keep']}"] if "--keep" in flags else []
        return None if ask_store("prune", flags["--output"], "--dry-run", *keep).get("old") else {}


class MgdPaceOperator(WorkerStep):
    """Runs `mgd pace` on the worker. `paused` is a list of contracts, or a text with one on each line."""

    step = "pace"

    def options_for(self, options: Options, times: RunTimes) -> Options:
        if isinstance(paused := options.get("paused"), str):
            options["paused"] = [line.strip() for line in paused.splitlines() if line.strip()]
        return _with_counts(options, times)


class MgdExportOperator(WorkerStep):
    """Runs `mgd export` on the worker. It does nothing in a backfill, or if `to` is empty."""

    step = "export"

    def options_for(self, options: Options, times: RunTimes) -> Options | None:
        return None if times.is_backfill or "to" not in options else options
