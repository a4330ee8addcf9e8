"""mgd show"""

from collections.abc import Iterator
from typing import Any

import click

import mgd_spark
from mgd_spark.cli import options, plan_summary, terminal_output
from mgd_spark.storage.store.runs import Run
from mgd_spark.workflows.show import Overview


def _row(run: Run, serving: str | None) -> list[str]:
    standing = "current" if run.plan_id == serving else run.held_back or ""
    figures = [str(run.passes), f"{run.fulfilment:.2%}", f"{run.objective:.10g}"]
    return [run.run_id, run.plan_id, f"{run.finished_at:%Y-%m-%d %H:%M}", run.status, standing, *figures]


def _lines(found: Overview, by: str | None, limit: int) -> Iterator[str]:
    listed = found.runs[-limit:]
    shown = found.contracts[: limit or None].to_pylist()
    run = next(one for one in found.runs if one.plan_id == found.plan_id)
    header = ["run", "plan", "finished (UTC)", "status", "", "passes", "fulfilment", "objective"]
    yield terminal_output.table(header, (_row(one, found.current) for one in listed), left=5) + "\n"
    yield from plan_summary.headline(run, found.contracts)
    yield from plan_summary.groups(by, found.groups[: limit or None], len(found.groups))
    yield "\n" + plan_summary.contract_table(shown)
    if len(shown) < len(found.contracts) or len(listed) < len(found.runs):
        counts = f"{len(shown):,} of {len(found.contracts):,} contracts, {len(listed):,} of {len(found.runs):,} runs"
        yield f"{counts}; see --limit"


@click.command()
@options.output
@options.which_plan
@options.limit
@click.option("--by", metavar="COLUMN", help="Also add the plan up by this column of contracts.")
@options.as_json
@options.engine("auto")
def show(**given: Any) -> None:
    """List the runs, and show a plan by contract, the most short first."""
    limit = given["limit"]
    with options.session_of(given) as session:
        store = mgd_spark.Store(given["output"], engine=session)
        found = store.show(given["run_id"] or None, by=given["by"], limit=limit if given["as_json"] else None)
    terminal_output.echo(
        found, _lines(found, given["by"], terminal_output.ROWS if limit is None else limit), given["as_json"]
    )
