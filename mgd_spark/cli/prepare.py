"""mgd prepare"""

import re
from typing import Any

import click

import mgd_spark
from mgd_spark.cli import options, terminal_output
from mgd_spark.cli.terminal_output import amount


def _slots(ctx: click.Context, param: click.Parameter, value: str | None) -> int | str | None:
    """Read a number of slots, or else the name of a column."""
    if value is None or not re.fullmatch(r"[+-]?[\d.]+", value):
        return value
    return int(click.INT(value, param, ctx))


log_options = options.together(
    click.option("--contracts", metavar="TABLE", required=True, help="The contracts table."),
    click.option(
        "--targeting", metavar="TABLE", help="Rows of contract_id, attribute, operator, value and alternative."
    ),
    click.option("--creatives", metavar="TABLE", help="Rows of contract_id, creative_id, size and creative."),
    click.option("--bidwords", metavar="TABLE", help="The bidword index; a contract in it needs one of its bidwords."),
    click.option("--scores", metavar="TABLE", help="Interest by contract_id and any of the named columns."),
    click.option(
        "--audience", metavar="COLUMN", multiple=True, help="A column that describes the user. May be repeated."
    ),
    click.option("--page", metavar="COLUMN", multiple=True, help="A column that describes the page. May be repeated."),
    click.option(
        "--separator",
        metavar="COLUMN=TEXT",
        multiple=True,
        callback=options.pairs,
        help="One of those columns holds lists as text, such as 'tags=|'.",
    ),
    click.option("--position", metavar="COLUMN", help="The slot's place on the page: a number or a name."),
    click.option(
        "--slots", metavar="N|COLUMN", callback=_slots, help="A row is a page view with this many slots alike."
    ),
    click.option("--user", metavar="COLUMN", help="The user's id, to plan for frequency caps. It is not stored."),
    click.option("--auction-price", metavar="COLUMN", help="What a slot would earn in the auction; empty for nothing."),
    click.option("--query", metavar="COLUMN", help="The search query."),
    click.option("--count", metavar="COLUMN", help="Views that the row stands for.  [default: 1]"),
    click.option("--click", metavar="COLUMN", help="Clicks, from which interest is estimated if there are no scores."),
    click.option("--item", metavar="COLUMN", help="The contract_id that was shown, or with --view, the candidate."),
    click.option("--view", metavar="COLUMN", help="The view's id, in a log with a row for each view and candidate."),
    click.option("--score", metavar="COLUMN", help="With --view: the candidate's score, which is its interest."),
    click.option("--sample-views", type=int, help="With --view: the most views to draw.  [default: by size]"),
    click.option("--min-score", type=float, default=0, help="With --view: the K1 that serving will apply."),
    click.option(
        "--prior-strength",
        type=float,
        default=500,
        show_default=True,
        help="How many impressions the prior of a click rate is worth.",
    ),
    options.date_order,
    click.option("--period", type=click.Choice(["hour", "day"]), help="Forecast by this period, and keep the flights."),
    click.option(
        "--calendar", metavar="TABLE", help="Each `date` of the log to leave out, or to come with a `factor`."
    ),
    options.settings("time_zone", "exclusive_by"),
    click.option("--scale", type=float, default=1, help="Multiply supply, as for a sampled log."),
)


@click.command()
@click.option("--log", metavar="TABLE", help="Impressions, or a forecast with --count.")
@click.option("--events", metavar="DIR", help="Or the events of AdServers, with their times, users, clicks and prices.")
@log_options
@click.option("--time", metavar="COLUMN", help="The date or timestamp.")
@click.option("--hour", metavar="COLUMN", help="The hour of the day, where --time has dates alone.")
@click.option("--start", metavar="DATE", help="The forecast's first day.  [default: the day after the log]")
@click.option("--horizon-days", type=float, help="Days to forecast.  [default with --period: 14]")
@options.written_tables("parquet", "delta")
@options.reading
@options.as_json
@options.spark
def prepare(**given: Any) -> None:
    """Build supply, contracts and edges from a log and the contracts' targeting."""
    keywords = options.keywords(given, "log", "contracts")
    with (
        options.session_of(given) as session,
        mgd_spark.prepare(given["log"] or None, given["contracts"], engine=session, **keywords) as prepared,
    ):
        written = prepared.written
    assert written
    sizes = f"{written.requests:,} requests with {amount(written.impressions)} impressions, and {written.edges:,} edges"
    lines = [
        f"Wrote {sizes}, to {written.output}",
        f"{written.contracts_with_edges:,} of {written.contracts:,} contracts have eligible traffic",
    ]
    terminal_output.echo(written, lines, given["as_json"])
