"""Turn an impression log or a traffic forecast, and contracts with targeting, into the three input tables."""

import logging
import math
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from mgd_spark.base.places import Place
from mgd_spark.inputs.sources import Inputs, Source
from mgd_spark.preparation import interest, periods, targeting, users
from mgd_spark.preparation.auction_prices import auction_prices
from mgd_spark.preparation.event_log import event_log
from mgd_spark.preparation.log_scan import (
    Log,
    amounts,
    events_as_log,
    hourly_sums,
    log_table,
    open_log,
    refuse_bad_rows,
    request_hash,
    request_keys,
    with_ids,
)
from mgd_spark.preparation.recipe import Recipe
from mgd_spark.spark.frames import among, to_spark
from mgd_spark.spark.session import cores_of
from mgd_spark.tables import schema, times
from mgd_spark.tables.dates import TIME_OF_DAY, read_dates
from mgd_spark.tables.given import select
from mgd_spark.tables.moments import Clock
from mgd_spark.tables.schema import BIDWORDS, CONTRACTS, MAX_CONTRACTS, Table
from mgd_spark.tables.validate import checked_contracts
from mgd_spark.targeting.rules import MAX_RULES, TARGETING, attribute_rules, bidword_rules, with_untargeted

SPARK_DEFAULTS = {
    # The log has far more groups than the first level of Spark's hash map holds, so every row would probe both.
    "spark.sql.codegen.aggregate.map.twolevel.enabled": "false",
    "spark.sql.objectHashAggregate.sortBased.fallbackThreshold": "10000",  # Pages' lists are then built with no sort.
    "spark.sql.inMemoryColumnarStorage.compressed": "false",
}
# A file of supply and its file of edges hold about so many rows, which a solve packs in one task.
ROWS_IN_A_FILE = 1_000_000
FEWEST_ROWS_IN_A_FILE = 100_000


def _scanned(log: Log, recipe: Recipe, held: ExitStack) -> tuple[DataFrame, DataFrame, int]:
    """Return the log's sums by request and hour, its sums by request with their ids, and the number of requests."""
    held.callback((sums := hourly_sums(log, recipe)).persist().unpersist)
    totals = [F.sum(name).alias(name) for name in amounts(recipe)]
    requests = sums.groupBy(request_keys(recipe)).agg(*totals, F.max("suspect").alias("suspect"))
    requests = with_ids(requests.select("*", request_hash(recipe)), recipe)
    held.callback(requests.persist().unpersist)
    count, suspect = requests.agg(F.count("*"), F.max("suspect")).collect()[0]
    log_table(recipe).check_rows(count)
    if suspect:
        refuse_bad_rows(log, recipe)
    return sums, requests, count


def _scale(sums: DataFrame, recipe: Recipe) -> float:
    if recipe.horizon_days is None or recipe.period:
        return recipe.scale
    dates = sums.select(F.regexp_replace("day", TIME_OF_DAY, "")).distinct().limit(100_000)
    days = read_dates([text for (text,) in dates.collect()], f"table log, column {recipe.time}", recipe.date_order)
    return recipe.scale * recipe.horizon_days / len(set(days.values()))


def _by_period(requests: DataFrame, pages: DataFrame, scale: float) -> DataFrame:
    """A page's requests keep their shares of it, which lets the solver merge its periods."""
    share = F.coalesce(F.try_divide("supply", F.sum("supply").over(Window.partitionBy("page_id"))), F.lit(0.0))
    rows = requests.withColumn("supply", share * scale).join(pages, "page_id")
    return rows.withColumn("supply", F.col("supply") * F.col("views"))


def _user_views(log: Log, sums: DataFrame, hours: periods.Hours, recipe: Recipe) -> pa.Table:
    """With no users the table is empty, so that it replaces that of an earlier run."""
    if not recipe.user:
        return users.SCHEMA.empty_table()
    if not recipe.time:
        logging.getLogger("mgd_spark").warning("without --time, frequency caps are planned as if the log were one hour")
    return users.user_views(log.rows, sums, hours, recipe)


def _clicks(log: Log, requests: DataFrame, recipe: Recipe, ids: pa.ChunkedArray, held: ExitStack) -> DataFrame:
    """Return `shown` and `clicks` by request and contract. Clicks by item take one more reading of the log."""
    cells = requests.withColumn("contract_id", F.lit(None).cast("string"))
    if recipe.item:
        sums = (F.sum(name).alias(name) for name in ("shown", "clicks"))
        cells = with_ids(log.rows.groupBy(*request_keys(recipe), "contract_id").agg(*sums), recipe)
        held.callback(cells.persist().unpersist)
        if not among(cells, pa.table({"contract_id": ids})).take(1):
            logging.getLogger("mgd_spark").warning("table log, column %s: no value is a contract's id", recipe.item)
    return cells


def _laid_out_by_page(tables: dict[str, DataFrame], rows: int) -> dict[str, DataFrame]:
    """Give supply and edges the same partitions of whole pages, so that a solve needs no shuffle."""
    cores = cores_of(tables["supply"].sparkSession)
    files = max(math.ceil(rows / ROWS_IN_A_FILE), min(cores, rows // FEWEST_ROWS_IN_A_FILE), 1)
    page = F.regexp_extract("request_id", r"(?s)^(.*)#", 1)
    return {name: own.repartition(files, page) for name, own in tables.items()}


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
        events, recipe = event_log(inputs, Place(sources["events"].location), recipe)
        log = events_as_log(events, recipe, clock)
    else:
        log = open_log(opened(log_table(recipe)), recipe, clock)
    spark, fields, ids = log.rows.sparkSession, recipe.fields, contracts["contract_id"]
    rules = _rules(inputs, sources, recipe, ids)
    with ExitStack() as held:
        with inputs.session.starting_workers():
            sums, requests, count = _scanned(log, recipe, held)
        requests = requests.withColumn("supply", F.col("views") * F.col("slots") * _scale(sums, recipe))
        tables = {"attributes": targeting.attribute_rows(requests, fields)} if fields else {}
        if fields:
            targeting.warn_of_unseen(rules, tables["attributes"])
        held.callback((edges := targeting.match(requests, fields, ids, rules)).persist().unpersist)
        size = edges.count()
        if "scores" in sources:
            edges = interest.from_scores(edges, requests, opened(interest.score_table(fields)), fields)
        elif recipe.click:
            edges = interest.from_clicks(edges, _clicks(log, requests, recipe, ids, held), recipe.prior_strength)
        paging = ["page_id", "position"] if recipe.position else []
        columns = ["request_id", "supply", *(["slots"] if recipe.slots else []), *paging]
        hours = periods.Hours.of(sums, recipe.time if recipe.period or recipe.user else None, clock)
        supply = requests.drop("views")
        if recipe.period:
            by_day = hours.are_dates and "events" not in sources  # A first hour of events is no date.
            pages, period_count = periods.page_forecast(hours.added_to(sums), by_day, recipe, clock, held)
            supply, columns, count = (
                _by_period(supply, pages, recipe.scale),
                [*columns, *schema.TIMES],
                count * period_count,
            )
        supply = supply.withColumn("position", F.col("position").cast("int")).select(*columns)
        if recipe.auction_price:
            supply = supply.join(auction_prices(log.rows, requests, recipe), "request_id", "left")
        small = {"contracts": contracts, "targeting_rules": rules, "log_columns": recipe.log_columns.to_table()}
        if recipe.user or schema.CAPS[0] in contracts.column_names:
            small["user_views"] = _user_views(log, sums, hours, recipe)
        tables |= {name: to_spark(spark, rows).coalesce(1) for name, rows in small.items()}
        yield tables | _laid_out_by_page({"supply": supply, "edges": edges}, size + count)
