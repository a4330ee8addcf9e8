"""mgd pace"""

from typing import Any

import click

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


def _row(c: dict[str, Any]) -> list[str]:
    pace = f"{c['delivered'] / c['scheduled']:.1%}" if c["scheduled"] and c["delivered"] is not None else "-"
    final = f"{c['expected'] / c['goal']:.1%}" if c["goal"] else "-"
    amounts = [
        "-" if c[name] is None else terminal_output.amount(c[name])
        for name in ("goal", "delivered", "scheduled", "expected")
    ]
    return [
        c["contract_id"],
        *amounts[:3],
        pace,
        amounts[3],
        final,
        ", ".join(
            [f"in {c.get('unit')}"] * ("unit" in c)
            + [c.get("kind", "")] * (c.get("kind", "standard") != "standard")
            + ["paused"] * c["paused"]
            + ["at risk"] * c["at_risk"]
        ),
    ]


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
    contracts = sorted(
        found.contracts.to_pylist(),
        key=lambda c: (not c["at_risk"], min(c["expected"] / c["goal"], 1) if c["goal"] else 1, c["contract_id"]),
    )
    if given["as_json"]:
        terminal_output.echo_json(vars(found) | {"contracts": contracts})
    else:
        header = ["contract", "goal", "delivered", "scheduled", "of schedule", "expected", "of goal", ""]
        outcome = OUTCOMES.get(found.status, f"the solve stopped short with {found.status}, so nothing changed")
        lines = [
            terminal_output.table(header, map(_row, contracts[: given["limit"] or None])),
            *plan_summary.named("At risk", len(found.at_risk), found.at_risk),
            f"Margin for error: {found.margin:.0%} of the traffic to come",
            f"Run {terminal_output.printable(found.run_id)} at {found.at:%Y-%m-%d %H:%M} UTC: {outcome}",
        ]
        click.echo("\n".join(lines))
    return 0 if found.status in OUTCOMES else 3
