"""mgd report"""

import json
import logging
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import click

from mgd_spark.base.errors import InputError, SetupError
from mgd_spark.base.locations import Location
from mgd_spark.cli import options
from mgd_spark.store.pacing_table import latest_pacing
from mgd_spark.store.plan_store import PlanStore
from mgd_spark.store.runs import current, find, previous
from mgd_spark.tables.flights import flights

log = logging.getLogger("mgd_spark")
FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


def _exhibit(file: Path | None, command: str, plot: Any) -> Any:
    from mgd_spark.report.html_page import Exhibit

    if file is None:
        return None
    try:
        results = json.loads(file.read_bytes())
        return Exhibit(results, plot(results))
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{file} is not the output of `mgd {command} --json`") from error


@click.command()
@options.output
@options.which_plan
@click.option(
    "--html",
    type=click.Path(dir_okay=False, path_type=Path),
    default="report.html",
    show_default=True,
    help="The file to write.",
)
@click.option("--simulation", type=FILE, help="The output of `mgd simulate --json`, to plot.")
@click.option("--evaluation", type=FILE, help="The output of `mgd evaluate --json`, to plot.")
@click.option("--events", metavar="DIR", help="The events of AdServers, for reach and frequency.")
@click.option(
    "--trade-off/--no-trade-off", default=True, help="With prices: solve at five auction weights, and plot them."
)
@options.problem
@options.engine("auto")
def report(**given: Any) -> None:
    """Write one self-contained HTML page on a plan.

    The certificate and the reasons for shortfalls come from the input that the run recorded, unless you name another.
    """
    try:
        from mgd_spark.report import plots
        from mgd_spark.report.html_page import Report
    except ModuleNotFoundError as error:
        raise SetupError(
            f"the report needs {error.name}. Install the extra: pip install 'mgd_spark[report]'"
        ) from error
    from mgd_spark.cli.recorded_input import recorded_inputs, recorded_problem
    from mgd_spark.events.reach_and_frequency import reach_and_frequency
    from mgd_spark.workflows.auction_trade_off import trade_offs
    from mgd_spark.workflows.report_data import contention, shortages, slot_use
    from mgd_spark.workflows.stored_schedule import schedule_of
    from mgd_spark.workflows.verify import audit

    simulation = _exhibit(given["simulation"], "simulate", lambda results: plots.simulation(results["policies"]))
    evaluation = _exhibit(given["evaluation"], "evaluate", plots.evaluation)
    with options.session_of(given) as session:
        store = PlanStore(session, given["output"])
        runs = store.runs()
        run = find(runs, given["run_id"], optimal=False)
        unread: InputError | None = None
        try:
            # The input is located first, since its size picks the engine.
            inputs, sources = recorded_inputs(session, run, given | {"events": None})
        except InputError as error:
            unread = error
        duals, passes = (store.rows(name, run.plan_id) for name in ("contract_duals", "iterations"))
        page = Report(run, run == current(runs), duals, passes, slot_use(store, run))
        if run.horizon:
            page.calendar = schedule_of(store, run).calendar()
            page.pacing = latest_pacing(store.rows("pacing", run.plan_id))
        if given["events"]:
            page.reach = reach_and_frequency(Location.parse(given["events"]), duals["contract_id"], flights(duals)[0])
        page.simulation, page.evaluation = simulation, evaluation
        if before := previous(runs, run):
            page.previous = before, store.rows("contract_duals", before.plan_id)
        try:
            if unread:
                raise unread
            problem = recorded_problem(inputs, sources, replace(run.chosen, partitions=None), store, run)
            page.misses, found = audit(
                problem, store, run, partial(contention, short=page.short, page_exclusivity=run.page_exclusivity)
            )
            if run.status == "optimal" and all(miss <= run.allowance for miss in page.misses.values()):
                page.shortages = shortages(found)
                page.trade_offs = trade_offs(problem, duals) if run.auction and given["trade_off"] else []
            else:
                page.unchecked = "the plan is not optimal for its input as that is now."
        except InputError as error:
            page.unchecked = f"its input cannot be read ({error})."
    if page.unchecked:
        log.warning("the report gives no reasons for shortfalls: %s", page.unchecked)
    given["html"].parent.mkdir(parents=True, exist_ok=True)
    given["html"].write_text(page.html(), encoding="utf-8")
    click.echo(f"Wrote {given['html']}")
