"""Write the report on a stored plan."""

import json
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mgd_spark.base.errors import InputError, SetupError
from mgd_spark.base.locations import replace_file
from mgd_spark.base.log import collected_warnings
from mgd_spark.base.results import StepResult, as_json
from mgd_spark.storage.store.plan_store import PlanStore
from mgd_spark.storage.store.runs import Run
from mgd_spark.workflows.open_inputs import NamedInputs
from mgd_spark.workflows.report_data import report_data


@dataclass(frozen=True, kw_only=True)
class Report(StepResult):
    html: str  # The file that was written.
    plan_id: str
    run_id: str


@contextmanager
def _needing_the_extra() -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        advice = "Install the extra: pip install 'mgd_spark[report]'"
        raise SetupError(f"the report needs {error.name}. {advice}") from error


def _exhibit(given: StepResult | str | os.PathLike[str] | None, command: str, plot: Callable[[Any], str]) -> Any:
    """Plot another step's result, or the file that has it as JSON."""
    from mgd_spark.analysis.report.html_page import Exhibit

    if given is None:
        return None
    try:
        results = given.to_dict() if isinstance(given, StepResult) else json.loads(Path(given).read_bytes())
        return Exhibit(results, plot(results))
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{given!s:.200} is not the output of `mgd {command} --json`") from error


def report(
    store: PlanStore,
    run: Run,
    named: NamedInputs,
    html: Path,
    simulation: StepResult | str | os.PathLike[str] | None,
    evaluation: StepResult | str | os.PathLike[str] | None,
    events: str | os.PathLike[str] | None,
    trade_off: bool,
) -> Report:
    with _needing_the_extra():
        from mgd_spark.analysis.report import plots
        from mgd_spark.analysis.report.html_page import html_page
    simulated = _exhibit(simulation, "simulate", lambda results: plots.simulation(results["policies"]))
    evaluated = _exhibit(evaluation, "evaluate", plots.evaluation)
    with collected_warnings() as warnings:
        page = html_page(report_data(store, run, named, events, trade_off), simulated, evaluated)
    replace_file(html, page.encode())
    return Report(html=str(html), plan_id=run.plan_id, run_id=run.run_id, warnings=warnings)


def write_backtest(summary: Any, timelines: Sequence[Any], html: Path) -> None:
    """Write a page that sets a backtest's runs side by side. `summary` has a row for each timeline."""
    with _needing_the_extra():
        from mgd_spark.analysis.report import plots
        from mgd_spark.analysis.report.html_page import template
    rows = as_json(summary)
    names = list(summary.columns[: summary.columns.get_loc("fulfilment")])
    pictures = {"runs": plots.backtest_runs(rows), "timelines": plots.backtest_timelines(timelines)}
    replace_file(html, template("backtest.html").render(rows=rows, names=names, pictures=pictures).encode())
