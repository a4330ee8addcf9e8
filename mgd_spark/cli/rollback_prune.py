"""mgd rollback and mgd prune"""

from collections.abc import Iterator
from typing import Any

import click

import mgd_spark
from mgd_spark.cli import options, terminal_output
from mgd_spark.cli.terminal_output import printable
from mgd_spark.storage.store.plan_store import PlanStore
from mgd_spark.workflows.prune import Pruning
from mgd_spark.workflows.prune import prune as prune_step


@click.command()
@options.output
@click.option("--run-id", "--to", metavar="ID", help="A run id or a plan id.  [default: the plan served before]")
@options.as_json
@options.engine("auto")
def rollback(**given: Any) -> None:
    """Make an earlier plan current again, or release one that a gate held back."""
    with options.session_of(given) as session:
        run = mgd_spark.Store(given["output"], engine=session).rollback(given["run_id"])
    line = f"Run {printable(run.run_id)} (plan {run.plan_id}) is now the current plan"
    terminal_output.echo(run, [line], given["as_json"])


def _lines(found: Pruning, given: dict[str, Any]) -> Iterator[str]:
    merged, removed = ("Would merge", "Would remove") if given["dry_run"] else ("Merged", "Removed")
    if found.files_before:
        yield f"{merged} {found.files_before:,} files of events into {found.files_after:,}"
    elif given["events"]:
        yield "No events to merge"
    if found.corrected:
        yield f"The totals were off by {found.corrected:,} impressions, and now agree with the events"
    yield from (f"{removed} run {printable(run.run_id)} (plan {run.plan_id})" for run in found.old)
    yield from (f"{removed} the abandoned plan {plan_id}" for plan_id in found.abandoned)
    if given["output"] and not (found.old or found.abandoned):
        yield "Nothing to remove"


@click.command()
@click.option("--output", metavar="DIR", help="The plan store: a path, a URI or catalog:SCHEMA.")
@click.option("--events", metavar="DIR", help="The events of AdServers, whose past hours are merged and settled.")
@click.option(
    "--keep",
    type=int,
    default=14,
    show_default=True,
    help="Keep this many of the latest runs, and as many of the latest plans that were served.",
)
@click.option("--dry-run", is_flag=True, help="Only say what would go.")
@click.option("--missing-ok", is_flag=True, help="Events that are not there yet are no error.")
@options.as_json
@options.engine("auto")
def prune(**given: Any) -> None:
    """Remove old and abandoned plans, or merge small files of events. The current plan always stays."""
    with options.session_of(given) as session:
        store = PlanStore(session, given["output"]) if given["output"] else None
        found = prune_step(store, given["events"], given["keep"], given["dry_run"], given["missing_ok"])
    terminal_output.echo(found, _lines(found, given), given["as_json"])
