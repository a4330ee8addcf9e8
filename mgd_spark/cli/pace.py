"""mgd pace"""

import math
from typing import Any

import click
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mgd_spark.cli import options, plan_summary, terminal_output

SETTINGS = (
    "events",
    "scored_views",
    "keep_paused",
    "run_id",
    "trust_counts",
    "time_zone",
    "date_order",
    "max_passes",
    "time_limit",
    "encoding",
    "decimal",
)
OUTCOMES = {
    "paced": "new duals are committed",
    "superseded": "a later call has already paced the plan, so nothing changed",
    "ended": "the forecast has ended, so its last day stands in for up to a week",
}


def _worst_first(contracts: pa.Table) -> pa.Table:
    goal, expected = (contracts[name].to_numpy() for name in ("goal", "expected"))
    filled = np.minimum(np.divide(expected, goal, out=np.ones(len(goal)), where=goal != 0), 1)
    keys = pa.table([pc.invert(contracts["at_risk"]), filled, contracts["contract_id"]], ["safe", "filled", "id"])
    return contracts.take(pc.sort_indices(keys, [(name, "ascending") for name in keys.column_names]))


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
@click.option("--limit", type=click.IntRange(0), default=0, help="Rows of the table; 0 for all.")
@options.as_json
@options.hints
@options.config
def pace(**given: Any) -> int:
    """Correct the duals in force from what was delivered and what traffic came. It needs no JVM.

    Exits with 3 if the solve stops short; serving then keeps the duals that it had.
    """
    from mgd_spark.workflows.pace import pace as correct

    if not (given["delivered"] or given["events"]):
        raise click.UsageError("Missing option '--delivered', or '--events'.")
    found = correct(
        given["output"],
        given["delivered"],
        given["traffic"],
        given["at"],
        paused=given["paused"] or None,
        **{name: given[name] for name in SETTINGS},
    )
    contracts = _worst_first(found.contracts)
    if given["as_json"]:
        terminal_output.echo_json(vars(found) | {"contracts": contracts.to_pylist()})
    else:
        outcome = OUTCOMES.get(found.status, f"the solve stopped short with {found.status}, so nothing changed")
        lines = [
            _table(contracts[: given["limit"] or None]),
            *plan_summary.named("At risk", len(found.at_risk), found.at_risk),
            f"Margin for error: {found.margin:.0%} of the traffic to come",
            f"Run {terminal_output.printable(found.run_id)} at {found.at:%Y-%m-%d %H:%M} UTC: {outcome}",
        ]
        click.echo("\n".join(lines))
    return 0 if found.status in OUTCOMES else 3
