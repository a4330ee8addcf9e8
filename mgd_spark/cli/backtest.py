"""mgd backtest"""

import json
from typing import Any

import click

import mgd_spark
from mgd_spark.base.results import as_json
from mgd_spark.cli import options, terminal_output
from mgd_spark.cli.prepare import log_options

FORMS = {"fulfilment": ".2%", "filled": ".0%", "worst": ".1%", "score": ".4g", "clicks": ",.0f"}


def _variants(ctx: click.Context, param: click.Parameter, given: tuple[str, ...]) -> dict[str, list[Any]]:
    """Read a repeated NAME=VALUES. Numbers and flags may be listed with commas, and any other value is one text."""
    variants: dict[str, list[Any]] = {}
    for name, texts in options.values_by_name(ctx, param, given).items():
        for text in texts:
            try:
                values = json.loads(f"[{text}]")
            except ValueError:
                values = [text]
            variants.setdefault(name.replace("-", "_"), []).extend(values)
    return variants


@click.command()
@click.option("--log", metavar="TABLE", required=True, help="Page views, or with --view, their scored candidates.")
@click.option("--time", metavar="COLUMN", required=True, help="The timestamp.")
@click.option("--start", metavar="DATE", required=True, help="Plan on the days before this one, and replay the rest.")
@click.option("--horizon-days", type=int, help="Days to replay.  [default: to the log's end]")
@click.option(
    "--policies",
    "--policy",
    type=click.Choice(["paced", "descent", "behind", "exact", "roulette", "greedy"]),
    multiple=True,
    help="May be repeated.  [default: paced, descent and behind]",
)
@click.option(
    "--variants",
    "--variant",
    metavar="NAME=VALUES",
    multiple=True,
    callback=_variants,
    help="A setting or a column of contracts, and the values to try, such as fairness=0,300. May be repeated.",
)
@click.option("--pace-hours", type=float, default=1, show_default=True, help="How often pacing runs.")
@click.option("--html", metavar="FILE", help="Also write a page that sets the runs side by side.")
@options.seed
@log_options
@options.reading
@options.as_json
@options.spark
def backtest(**given: Any) -> None:
    """Plan on the first part of a log, and replay the rest under several policies and settings."""
    with options.session_of(given) as session:
        found = mgd_spark.backtest(engine=session, **options.keywords(given))
    names = ["policy", *given["variants"]]
    rows = (
        [*(str(row[name]) for name in names), *(terminal_output.figure(row[key], form) for key, form in FORMS.items())]
        for row in as_json(found.summary)
    )
    terminal_output.echo(found, [terminal_output.table([*names, *FORMS], rows, len(names))], given["as_json"])
