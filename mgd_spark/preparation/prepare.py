"""Turn an impression log or a traffic forecast, and contracts with targeting, into the three input tables."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import pyarrow as pa
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from mgd_spark.base.places import Place
from mgd_spark.inputs.sources import Inputs, Source
from mgd_spark.preparation import interest, periods, targeting, users
from mgd_spark.preparation.auction_prices import auction_prices
from mgd_spark.preparation.event_log import event_log
from mgd_spark.preparation.recipe import Recipe
from mgd_spark.spark.frames import checked, refuse_rows, to_spark
from mgd_spark.tables import schema, times
from mgd_spark.tables.dates import TIME_OF_DAY, read_dates
from mgd_spark.tables.given import select
from mgd_spark.tables.moments import Clock
from mgd_spark.tables.schema import BIDWORDS, CONTRACTS, MAX_CONTRACTS, Table
from mgd_spark.tables.validate import checked_contracts
from mgd_spark.targeting.log_columns import ESCAPED
from mgd_spark.targeting.rules import MAX_RULES, TARGETING, attribute_rules, bidword_rules, with_untargeted

DAYS_AHEAD = 14


def _joined(values: list[str]) -> Column:
    """Join values into an id that no other values give."""
    escaped = (F.regexp_replace(value, ESCAPED, r"\\$0") for value in values)
    return F.concat_ws("|", F.lit("page"), *escaped)


def _with_ids(log: DataFrame, recipe: Recipe) -> DataFrame:
    """Give the log every role's column, and its pages and requests their ids."""
    fields, slots = list(recipe.page_fields.values()), F.lit(recipe.slots or 1)
    if recipe.slots_column:
        field = recipe.field(recipe.slots_column)
        log, slots = log.withColumn(field, F.col(field).cast("int").cast("string")), F.col(field).cast("int")
    absent = {
        "position": F.lit(1),
        "views": F.lit(1.0),
        "clicks": F.lit(0.0),
        "contract_id": F.lit(None).cast("string"),
    }
    log = log.withColumns({role: value for role, value in absent.items() if role not in log.columns})
    log = log.withColumns({"slots": slots, "impressions": F.col("views") * slots})
    if "shown" not in log.columns:  # the ads that the row's clicks were on: its one item, or else all its slots
        log = log.withColumn("shown", F.col("views" if recipe.item else "impressions"))
    if recipe.click:
        rows = log.where(F.col("clicks") > F.col("shown")).select("clicks", F.col("shown").alias("impressions"))
        refuse_rows("log", recipe.click, "more clicks than impressions", rows)
    log = log.withColumn("position", F.col("position").cast("int").cast("string"))
    log = log.withColumns({field: F.coalesce(field, F.lit("")) for field in fields}).withColumn(
        "page_id", _joined(fields)
    )
    return log.withColumn("request_id", F.concat_ws("#", "page_id", "position"))


def _scale(log: DataFrame, recipe: Recipe) -> float:
    if recipe.horizon_days is None or recipe.period:
        return recipe.scale
    texts = [
        text for (text,) in log.select(F.regexp_replace("day", TIME_OF_DAY, "")).distinct().limit(100_000).collect()
    ]
    days = set(read_dates(texts, f"table log, column {recipe.time}", recipe.date_order).values())
    return recipe.scale * recipe.horizon_days / len(days)


def _by_period(
    rows: DataFrame, by_day: bool, requests: DataFrame, recipe: Recipe, clock: Clock, held: ExitStack
) -> DataFrame:
    """A page's requests keep their shares of it, which lets the solver merge its periods."""
    pages = periods.page_forecast(
        rows, by_day, recipe.period == "hour", recipe.start, recipe.horizon_days or DAYS_AHEAD, clock, held
    )
    share = F.coalesce(F.try_divide("supply", F.sum("supply").over(Window.partitionBy("page_id"))), F.lit(0.0))
    return (
        requests.withColumn("supply", share * recipe.scale)
        .join(pages, "page_id")
        .withColumn("supply", F.col("supply") * F.col("views"))
    )


def _user_views(hourly: DataFrame, recipe: Recipe) -> pa.Table:
    """With no users the table is empty, so that it replaces that of an earlier run."""
    if not recipe.user:
        return users.SCHEMA.empty_table()
    if not recipe.time:
        logging.getLogger("mgd_spark").warning("without --time, frequency caps are planned as if the log were one hour")
    rows = hourly if recipe.position else hourly.withColumn("page_id", F.col("request_id"))
    return users.user_views(rows, recipe.user, None if recipe.period else recipe.horizon_days)


def _contracts(inputs: Inputs, source: Source, recipe: Recipe, clock: Clock) -> pa.Table:
    """Return the checked contracts, with the user's own columns, and for a forecast with periods, their flights."""
    table = replace(schema.with_group(CONTRACTS, recipe.exclusive_by), carries_others=True)
    given = select(table, inputs.whole(table, source, MAX_CONTRACTS))
    contracts = checked_contracts(given, recipe.exclusive_by)
    if recipe.exclusive_by:
        known = CONTRACTS.positions([recipe.exclusive_by])
        contracts = (
            contracts.drop_columns("exclusion_group")
            if known
            else contracts.rename_columns({"exclusion_group": recipe.exclusive_by})
        )
    for name in given.column_names:
        if table[name].carried:
            contracts = contracts.append_column(name, given[name])
    if not recipe.period:
        if times.given_times(given):
            logging.getLogger("mgd_spark").warning("table contracts: flights are left out; --period keeps them")
        return contracts
    spans = times.with_flights(table.name, given, clock)
    return contracts.append_column("starts_at", spans["starts_at"]).append_column("ends_at", spans["ends_at"])


def _rules(inputs: Inputs, sources: Mapping[str, Source], recipe: Recipe, ids: pa.ChunkedArray) -> pa.Table:
    rules = []
    if "targeting" in sources:
        given = inputs.whole(TARGETING, sources["targeting"], MAX_RULES)
        rules.append(attribute_rules(given, list(recipe.fields), ids, "contracts"))
    if "bidwords" in sources and recipe.query:
        query = next(name for name, field in recipe.fields.items() if field == recipe.field(recipe.query))
        rules.append(bidword_rules(inputs.whole(BIDWORDS, sources["bidwords"], MAX_RULES), query, ids))
    return with_untargeted(rules, ids)


@contextmanager
def prepared(inputs: Inputs, sources: Mapping[str, Source], recipe: Recipe) -> Iterator[dict[str, DataFrame]]:
    """Give the tables by name. `sources` has contracts, log or events, and perhaps targeting, bidwords and scores."""
    clock = Clock(recipe.time_zone, recipe.date_order)
    contracts = _contracts(inputs, sources["contracts"], recipe, clock)

    def opened(table: Table) -> Any:
        rows = inputs.open(table, sources[table.name]).rows
        return to_spark(inputs.session.spark, rows)

    if "events" in sources:
        log, recipe = event_log(inputs, Place(sources["events"].location), recipe)
    else:
        table = Table("log", tuple(recipe.columns.values()))
        log = checked(table, opened(table)).toDF(*recipe.columns)
    spark, scale, fields, ids = log.sparkSession, _scale(log, recipe), recipe.fields, contracts["contract_id"]
    rules, log = _rules(inputs, sources, recipe, ids), _with_ids(log, recipe)
    keys = ["request_id", "page_id", "position", "slots", *recipe.page_fields.values()]
    sums = (F.sum(name).alias(name) for name in ("impressions", "shown", "clicks"))
    cells = log.groupBy(*keys, "contract_id").agg(*sums).persist()
    with ExitStack() as held:
        held.callback(cells.unpersist)
        requests = cells.groupBy(keys).agg((F.sum("impressions") * scale).alias("supply"))
        tables = {"attributes": targeting.attribute_rows(requests, fields)} if fields else {}
        if fields:
            targeting.warn_of_unseen(rules, tables["attributes"])
        edges = targeting.match(requests, fields, ids, rules)
        if "scores" in sources:
            edges = interest.from_scores(edges, requests, opened(interest.score_table(fields)), fields)
        elif recipe.click:
            booked = to_spark(spark, contracts.select(["contract_id"]))
            if recipe.item and not cells.join(booked, "contract_id", "semi").take(1):
                logging.getLogger("mgd_spark").warning("table log, column %s: no value is a contract's id", recipe.item)
            edges = interest.from_clicks(edges, cells, recipe.prior_strength)
        paging = [F.col("page_id"), F.col("position").cast("int")] if recipe.position else []
        supply = requests.select("request_id", "supply", *(["slots"] if recipe.slots else []), *paging)
        hourly, by_day = log.withColumn("hour", F.lit(0)), True
        if recipe.time and (recipe.period or recipe.user):
            hourly, by_day = periods.with_hours(log, recipe.time, clock)
            by_day &= "events" not in sources  # A first hour of events is no date.
        if recipe.period:
            supply = _by_period(hourly, by_day, requests, recipe, clock, held).select(*supply.columns, *schema.TIMES)
        if recipe.auction_price:
            supply = supply.join(auction_prices(log), "request_id", "left")
        small = {"contracts": contracts, "targeting_rules": rules, "log_columns": recipe.log_columns.to_table()}
        if recipe.user or schema.CAPS[0] in contracts.column_names:
            small["user_views"] = _user_views(hourly, recipe)
        tables |= {name: to_spark(spark, rows).coalesce(1) for name, rows in small.items()}
        yield tables | {"supply": supply, "edges": edges}
