"""mgd pace"""

import math
from collections.abc import Iterator
from typing import Any

import click
import pyarrow as pa
import pyarrow.compute as pc

import mgd_spark
from mgd_spark.cli import options, outcome_file, plan_summary, terminal_output

OUTCOMES = {
    "paced": "new duals are committed",
    "superseded": "a later call has already paced the plan, so nothing changed",
    "ended": "the forecast has ended, so its last day stands in for up to a week",
}


def _amounts(values: pa.ChunkedArray) -> list[str]:
    return ["-" if math.isnan(value) else terminal_output.amount(value) for value in values.to_numpy().tolist()]


def _parts(values: pa.ChunkedArray, wholes: pa.ChunkedArray) -> list[str]:
    pairs = zip(values.to_numpy().tolist(), wholes.to_numpy().tolist(), strict=True)
    return [f"{value / whole:.1%}" if whole > 0 and not math.isnan(value) else "-" for value, whole in pairs]


def _remarks(contracts: pa.Table) -> list[str]:
    remarks = [pc.if_else(contracts[name], name.replace("_", " "), None) for name in ("paused", "at_risk")]
    if "kind" in contracts.column_names:
        remarks.insert(0, pc.if_else(pc.equal(contracts["kind"], "standard"), None, contracts["kind"]))
    if "unit" in contracts.column_names:
        remarks.insert(0, pc.binary_join_element_wise("in", contracts["unit"], " "))
    rows = zip(*(column.to_numpy().tolist() for column in remarks), strict=True)
    return [", ".join(filter(None, row)) for row in rows]


def _table(contracts: pa.Table) -> str:
    """Lay the contracts out column by column, since there may be millions."""
    columns = {
        "contract": contracts["contract_id"].to_numpy().tolist(),
        "goal": _amounts(contracts["goal"]),
        "delivered": _amounts(contracts["delivered"]),
        "scheduled": _amounts(contracts["scheduled"]),
        "of schedule": _parts(contracts["delivered"], contracts["scheduled"]),
        "expected": _amounts(contracts["expected"]),
        "of goal": _parts(contracts["expected"], contracts["goal"]),
        "": _remarks(contracts),
    }
    return terminal_output.side_by_side([header, *cells] for header, cells in columns.items())


def _lines(found: "mgd_spark.Pacing", limit: int) -> Iterator[str]:
    outcome = OUTCOMES.get(found.status, f"the solve stopped short with {found.status}, so nothing changed")
    yield _table(found.worst_first()[: limit or None])
    yield from plan_summary.named("At risk", len(found.at_risk), found.at_risk)
    yield f"Margin for error: {found.margin:.0%} of the traffic to come"
    yield f"Run {terminal_output.printable(found.run_id)} at {found.at:%Y-%m-%d %H:%M} UTC: {outcome}"


@click.command()
@click.option("--output", metavar="DIR", required=True, help="The plan store: a path or a URI.")
@click.option("--delivered", metavar="TABLE", help="Units of each goal, from the start of its flight.")
@click.option("--traffic", metavar="TABLE", help="The supply that really came so far, by request and period.")
@click.option("--scored-views", metavar="TABLE", help="Or, for a plan of scored views, those since the last call.")
@click.option("--events", metavar="DIR", help="Or the events of AdServers, in place of all three.")
@click.option("--at", metavar="TIME", help="The time of the counts.  [default: now]")
@click.option("--paused", metavar="ID", multiple=True, help="A contract that is paused now. Name them all, each time.")
@click.option("--keep-paused", is_flag=True, help="Or keep paused those that the last call did.")
@options.which_plan
@click.option("--trust-counts", is_flag=True, help="Take counts that have fallen as they stand.")
@click.option("--time-zone", metavar="ZONE", help="The zone of times that have no offset.  [default: the plan's]")
@options.settings("date_order", "max_passes", "time_limit")
@click.option(
    "--max-at-risk", metavar="PART", type=float, help="Commit, but exit with 4, if more contracts are at risk."
)
@click.option("--limit", type=click.IntRange(0), default=0, help="Rows of the table; 0 for all.")
@options.as_json
@options.reading
@options.config
def pace(**given: Any) -> int:
    """Correct the duals in force from what was delivered and what traffic came. It needs no JVM.

    Exits with 3 if the solve stops short; serving then keeps the duals that it had.
    """
    if not (given["delivered"] or given["events"]):
        raise click.UsageError("Missing option '--delivered', or '--events'.")
    code = 0
    try:
        found = mgd_spark.pace(**options.keywords(given, "limit"))
    except mgd_spark.TooManyAtRisk as too_many:
        click.echo(f"error: {too_many}", err=True)
        outcome_file.note_error(too_many)
        found = too_many.pacing
        code = 4
    terminal_output.echo(found, _lines(found, given["limit"]), given["as_json"])
    return 3 if found.stopped_short else code
