"""mgd diff"""

from typing import Any

import click

import mgd_spark
from mgd_spark.base.results import as_json
from mgd_spark.cli import options, terminal_output
from mgd_spark.cli.terminal_output import amount, figure


@click.command()
@options.output
@options.which_plan
@click.option("--against", metavar="ID", help="[default: the current plan, or without --run-id, the one before it]")
@click.option("--by", metavar="COLUMN", help="Add the plans up by this column of contracts.")
@options.limit
@options.as_json
@options.engine("auto")
def diff(**given: Any) -> None:
    """Compare two plans, by contract or by group, the largest changes first."""
    with options.session_of(given) as session:
        found = mgd_spark.Store(given["output"], engine=session).diff(**options.keywords(given, "output", "limit"))
    key = found.columns[0]
    columns = {
        key: lambda row: row[key] or "(empty)",
        "": lambda row: row["presence"].removeprefix("kept"),
        "planned before": lambda row: amount(row["planned_before"]),
        "planned": lambda row: amount(row["planned"]),
        "fulfilment before": lambda row: figure(row["fulfilment_before"], ".2%"),
        "fulfilment": lambda row: figure(row["fulfilment"], ".2%"),
    }
    terminal_output.echo_rows(as_json(found), columns, 2, given["limit"], given["as_json"])
