"""mgd solve"""

import os
import time
from collections.abc import Iterator
from typing import Any

import click
from click.core import ParameterSource

import mgd_spark
from mgd_spark.cli import options, plan_summary, terminal_output
from mgd_spark.tables.timestamp_parsing import SECOND


def _standing(run: "mgd_spark.PublishedRun") -> str:
    if run.reason:
        return f"not current: {terminal_output.printable(run.reason)}"
    waits = run.takes_over_at > time.time() * SECOND
    return "now the current plan" + ", which takes over when its forecast begins" * waits


def _lines(run: "mgd_spark.PublishedRun", output: str, by: str | None) -> Iterator[str]:
    duals = run.contract_duals
    unused = run.unused_columns
    yield from plan_summary.headline(run, duals)
    yield from plan_summary.money(run, duals)
    yield from plan_summary.groups(by, run.groups[:5], len(run.groups))
    yield from plan_summary.shortfalls(run, duals)
    yield from plan_summary.thin_contracts(run, duals)
    yield from plan_summary.named("Requests without supply", run.requests_without_supply, run.examples_without_supply)
    yield from plan_summary.named("Columns of contracts that play no part", len(unused), unused, len(unused))
    yield "Seconds     " + "; ".join(f"{name} {spent:.1f}" for name, spent in run.seconds.items())
    yield f"Plan        in {output}, {_standing(run)}"


@click.command()
@options.problem
@click.option("--targeting", metavar="TABLE", help="Make the edges anew, on the forecast that `mgd prepare` wrote.")
@click.option("--creatives", metavar="TABLE", help="Replace the creatives, and make the edges anew in the same way.")
@options.delivered
@click.option("--missing-ok", is_flag=True, help="If those counts are not there yet, take the store's.")
@options.output
@click.option("--run-id", metavar="ID", help="Your name for this run, such as a date.  [default: the plan id]")
@click.option("--warm-start", metavar="RUN_ID", help="Start from this run's duals; `current` is the plan being served.")
@options.settings()
@click.option("--as-of", metavar="DATE", help="The plan displaces none of a later date.")
@click.option("--backfill/--no-backfill", help="The plan displaces no current plan.")
@click.option("--min-fulfilment", type=float, help="Gate: hold back a plan that fills less of the demand.")
@click.option("--max-change", type=float, help="Gate: hold back a plan that moves more of the current one.")
@click.option("--by", metavar="COLUMN", help="Each gate must hold for each value of this column of contracts.")
@click.option("--checkpoint-seconds", type=float, default=30, show_default=True, help="Least time between checkpoints.")
@click.option("--duals-only", is_flag=True, help="Leave out the tables that grow with requests and edges.")
@click.option("--hold", is_flag=True, help="The plan becomes current only by `mgd verify --promote`.")
@options.as_json
@options.engine("spark")
def solve(**given: Any) -> int:
    """Plan the contracts and publish the plan."""
    is_rebooking = given["targeting"] or given["creatives"]
    if is_rebooking and click.get_current_context().get_parameter_source("engine") == ParameterSource.DEFAULT:
        given["engine"] = "auto"
    with options.session_of(given, archive=True) as session:
        store = mgd_spark.Store(given["output"], engine=session)
        try:
            run = store.solve(**options.keywords(given, "output"))
        except mgd_spark.HeldBack as held:
            run = held.run
    terminal_output.echo(run, _lines(run, os.fspath(store), given["by"]), given["as_json"])
    return 3 if run.status != "optimal" else 4 if run.has_failed else 0
