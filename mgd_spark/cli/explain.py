"""mgd explain"""

from collections.abc import Iterator
from typing import Any

import click

import mgd_spark
from mgd_spark.base.results import as_json
from mgd_spark.cli import options, terminal_output
from mgd_spark.cli.terminal_output import amount, figure, printable, table


def _of_one(row: dict[str, Any]) -> Iterator[str]:
    if row["reason"]:
        yield printable(row["reason"])
    if row["priority_to_fill"] is None:
        yield "No priority would fill it."
        return
    yield f"The least priority that fills it is {row['priority_to_fill']:.8g}."
    if row["losers"]:
        yield table(
            ["who would pay", "impressions"],
            ([one["contract_id"], amount(one["impressions"])] for one in row["losers"]),
        )


@click.command()
@options.output
@options.which_plan
@click.option("--contract-id", metavar="ID", help="Also find the least priority that fills it, and who would pay.")
@options.limit
@options.problem
@options.as_json
@options.engine("auto")
def explain(**given: Any) -> None:
    """Say why contracts are short, and what each displaces. It finds the plan's input as `mgd verify` does."""
    with options.session_of(given) as session:
        found = mgd_spark.Store(given["output"], engine=session).explain(**options.keywords(given, "output", "limit"))
    columns = {
        "contract": lambda row: row["contract_id"],
        "cause": lambda row: row["cause"] or "",
        "largest rival": lambda row: row["rivals"][0]["contract_id"] if row["rivals"] else "",
        "demand": lambda row: amount(row["demand"]),
        "planned": lambda row: amount(row["planned"]),
        "could get": lambda row: amount(row["could_get"]),
        "displaces": lambda row: figure(row["displaces"], ".2f"),
    }
    rows = as_json(found)
    terminal_output.echo_rows(rows, columns, 3, given["limit"], given["as_json"])
    if given["contract_id"] is not None and not given["as_json"]:
        click.echo("\n".join(_of_one(rows[0])))
