"""mgd export"""

from typing import Any

import click

from mgd_spark.base.locations import Location
from mgd_spark.cli import options
from mgd_spark.cli.terminal_output import printable


@click.command()
@click.option("--output", metavar="DIR", required=True, help="The plan store: a path or a URI.")
@click.option("--to", metavar="FILE", required=True, help="The snapshot to write or replace: a path or a URI.")
@options.which_plan
def export(**given: Any) -> None:
    """Write the duals in force as one JSON file, for an ad server in Java or another language. It needs no JVM."""
    from mgd_spark.serving.export import export as export_plans

    target = Location.parse(given["to"])
    for plan in export_plans(Location.parse(given["output"]), target, given["run_id"])["plans"]:
        since = f", from {plan['takes_over_at']}" if plan["takes_over_at"] else ""
        paced = f", as paced at {plan['paced_at']}" if plan["paced_at"] else ""
        click.echo(f"Run {printable(plan['run_id'])}: {len(plan['contracts']):,} contracts{since}{paced}")
    click.echo(f"Exported to {target}")
