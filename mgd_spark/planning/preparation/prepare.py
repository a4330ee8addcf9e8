"""Turn an impression log or a traffic forecast, and contracts with targeting, into the three input tables."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from mgd_spark.base.errors import InputError
from mgd_spark.base.locations import Location
from mgd_spark.base.log import log as logger
from mgd_spark.planning.preparation import interest, period_forecast, targeting, user_sampling
from mgd_spark.planning.preparation.auction_prices import auction_prices
from mgd_spark.planning.preparation.event_log import event_log
from mgd_spark.planning.preparation.holidays import CALENDAR, MOST_DAYS, Calendar
from mgd_spark.planning.preparation.log_scan import (
    TrafficLog,
    amounts,
    events_as_log,
    hourly_sums,
    log_table,
    open_log,
    position_numbers,
    refuse_bad_rows,
    request_hash,
    request_keys,
    with_ids,
)
from mgd_spark.planning.preparation.prepare_options import PrepareOptions
from mgd_spark.planning.preparation.view_sampling import sampled_views
from mgd_spark.planning.preparation.view_tables import Eligibility, suited_smoothness
from mgd_spark.planning.preparation.write_tables import files_for
from mgd_spark.spark.dataframes import to_spark
from mgd_spark.storage.inputs.opening import Inputs
from mgd_spark.storage.inputs.source import Located
from mgd_spark.tables import input_schemas, time_columns
from mgd_spark.tables.book import CONTRACTS, GROUP, Book, with_group
from mgd_spark.tables.input_schemas import BIDWORDS, MAX_CONTRACTS, Table
from mgd_spark.tables.plan_schemas import SERVING_TABLES, VIEW_TABLES
from mgd_spark.tables.targeting import lists
from mgd_spark.tables.targeting.creatives import CREATIVES, MAX_CREATIVES, checked_creatives, size_attribute, size_rules
from mgd_spark.tables.targeting.rules import MAX_RULES, TARGETING, attribute_rules, bidword_rules, with_untargeted
from mgd_spark.tables.targeting.screens import Screens
from mgd_spark.tables.timestamp_parsing import Clock
from mgd_spark.tables.to_arrow import select
from mgd_spark.tables.validate import checked

SPARK_DEFAULTS = {
    # The log has far more groups than the first level of Spark's hash map holds, so every row would probe both.
    "spark.sql.codegen.aggregate.map.twolevel.enabled": "false",
    "spark.sql.objectHashAggregate.sortBased.fallbackThreshold": "10000",  # Pages' lists are then built with no sort.
    "spark.sql.inMemoryColumnarStorage.compressed": "false",
}


def _scanned(log: TrafficLog, spec: PrepareOptions, held: ExitStack) -> tuple[DataFrame, DataFrame, int]:
    """Return the log's sums by request and hour, its sums by request with their ids, and the number of requests."""
    held.callback((sums := hourly_sums(log, spec)).persist().unpersist)
    totals = [F.sum(name).alias(name) for name in amounts(spec)]
    requests = sums.groupBy(request_keys(spec)).agg(*totals, F.max("suspect").alias("suspect"))
    requests = with_ids(requests.select("*", request_hash(spec)), spec)
    held.callback(requests.persist().unpersist)
    count, suspect = requests.agg(F.count("*"), F.max("suspect")).collect()[0]
    log_table(spec).check_rows(count)
    if suspect:
        refuse_bad_rows(log, spec)
    return sums, requests, count


def _by_period(requests: DataFrame, pages: DataFrame, scale: float) -> DataFrame:
    """Split each page's forecast among its requests, by their shares of the page in the log.

    The shares are the same in every period, which lets the solver merge periods.
    """
    share = F.coalesce(F.try_divide("supply", F.sum("supply").over(Window.partitionBy("page_id"))), F.lit(0.0))
    rows = requests.withColumn("supply", share * scale).join(pages, "page_id")
    return rows.withColumn("supply", F.col("supply") * F.col("views"))


def _user_views(log: TrafficLog, sums: DataFrame, hours: period_forecast.LocalHours, spec: PrepareOptions) -> pa.Table:
    """Return the table user_views. Without a column of users it is empty, and so replaces that of an earlier run."""
    if not spec.user:
        return user_sampling.SCHEMA.empty_table()
    if not spec.time:
        logger.warning("without --time, frequency caps are planned as if the log were one hour")
    return user_sampling.user_views(log.rows, sums, hours, spec)


def _clicks(
    log: TrafficLog, requests: DataFrame, spec: PrepareOptions, ids: pa.ChunkedArray, held: ExitStack
) -> DataFrame:
    """Return `shown` and `clicks` by request and contract. Clicks by item take one more reading of the log."""
    cells = requests.withColumn("contract_id", F.lit(None).cast("string"))
    if spec.item or log.given is None:  # Events always say which contract was shown.
        sums = (F.sum(name).alias(name) for name in ("shown", "clicks"))
        cells = with_ids(log.rows.groupBy(*request_keys(spec), "contract_id").agg(*sums), spec)
        held.callback(cells.persist().unpersist)
        if spec.item:
            interest.warn_of_unbooked_items(cells, ids, spec.item)
    return cells


def _laid_out_by_page(tables: dict[str, DataFrame], rows: int) -> dict[str, DataFrame]:
    """Give supply and edges the same partitions of whole pages, so that a solve needs no shuffle."""
    files = files_for(tables["supply"].sparkSession, rows)
    page = F.regexp_extract("request_id", r"(?s)^((?:[^\\#]++|\\.)*+)", 1)
    return {name: own.repartition(files, page) for name, own in tables.items()}


def _with_smoothness(contracts: pa.Table, smoothness: Any) -> pa.Table:
    return contracts.set_column(contracts.column_names.index("smoothness"), "smoothness", smoothness)


def _contracts(inputs: Inputs, source: Located, spec: PrepareOptions, clock: Clock) -> pa.Table:
    """Return the checked contracts, with the user's own columns, and for a forecast with periods, their flights."""
    table = replace(with_group(CONTRACTS, spec.exclusive_by), carries_others=True)
    given = select(table, inputs.whole(table, source, MAX_CONTRACTS))
    contracts = Book.checked(given, spec.exclusive_by).columns
    if spec.view:  # A smoothness that is not given stays empty until the scores' spread is known.
        own = (
            checked(Table(table.name, (CONTRACTS["smoothness"],)), given)
            if "smoothness" in given.column_names
            else None
        )
        contracts = _with_smoothness(contracts, own["smoothness"] if own else pa.nulls(len(given), pa.float64()))
    if spec.exclusive_by:
        known = CONTRACTS.positions([spec.exclusive_by])
        contracts = contracts.drop_columns(GROUP) if known else contracts.rename_columns({GROUP: spec.exclusive_by})
    for name in given.column_names:
        if table[name].carried:
            contracts = contracts.append_column(name, given[name])
    if not spec.period:
        if Book(contracts).week:
            raise InputError("table contracts, column schedule: it needs a forecast with periods; pass --period")
        if time_columns.given_times(given):
            logger.warning("table contracts: flights are left out; --period keeps them")
        return contracts
    spans = time_columns.with_flights(table.name, given, clock)
    return contracts.append_column("starts_at", spans["starts_at"]).append_column("ends_at", spans["ends_at"])


def _creatives(inputs: Inputs, sources: Mapping[str, Located], ids: pa.ChunkedArray) -> pa.Table:
    if "creatives" not in sources:
        return SERVING_TABLES["creatives"].empty_table()
    return checked_creatives(inputs.whole(CREATIVES, sources["creatives"], MAX_CREATIVES), ids)


def _rules(
    inputs: Inputs, sources: Mapping[str, Located], spec: PrepareOptions, ids: pa.ChunkedArray, creatives: pa.Table
) -> pa.Table:
    """Return the contracts' targeting as rules, from their creatives' sizes, the table targeting and the bidwords."""
    rules = [size_rules(creatives, size_attribute(list(spec.fields)))]
    if "targeting" in sources:
        given = inputs.whole(TARGETING, sources["targeting"], MAX_RULES)
        rules.append(attribute_rules(given, list(spec.fields), ids, "contracts"))
    if "bidwords" in sources and spec.query:
        query = next(name for name, field in spec.fields.items() if field == spec.field(spec.query))
        rules.append(bidword_rules(inputs.whole(BIDWORDS, sources["bidwords"], MAX_RULES), query, ids))
    return with_untargeted(rules, ids)


def _screens(inputs: Inputs, sources: Mapping[str, Located], spec: PrepareOptions) -> Screens:
    if "bidwords" not in sources:
        return Screens(spec.min_score, VIEW_TABLES["bidwords"].empty_table())
    return Screens(spec.min_score, checked(BIDWORDS, inputs.whole(BIDWORDS, sources["bidwords"], MAX_RULES)))


def _scored_tables(
    log: TrafficLog, spec: PrepareOptions, contracts: pa.Table, rules: pa.Table, screens: Screens, held: ExitStack
) -> dict[str, Any]:
    """Return the tables of a log of scored views."""
    book = Book(contracts)
    eligibility = Eligibility.of(book, rules, spec, screens)
    found = sampled_views(log, spec, eligibility, Clock(spec.time_zone, spec.date_order), held)
    suited = suited_smoothness(book.interest_weight, found.scores.spread, found.scores.slots_per_edge)
    smoothness = pc.coalesce(contracts["smoothness"], suited)
    small = {
        "contracts": _with_smoothness(contracts, smoothness),
        "targeting_rules": rules,
        "log_columns": spec.log_columns.to_table(spec.view),
        "view_forecast": found.forecast,
        "view_bidwords": screens.bidwords,
        "user_views": found.user_views,
    }
    return found.tables | small


def _opened(inputs: Inputs, sources: Mapping[str, Located], table: Table) -> DataFrame:
    return to_spark(inputs.session.spark, inputs.open(table, sources[table.name]).rows)


def _audience_tables(
    inputs: Inputs,
    sources: Mapping[str, Located],
    log: TrafficLog,
    spec: PrepareOptions,
    contracts: pa.Table,
    rules: pa.Table,
    held: ExitStack,
) -> dict[str, Any]:
    """Return the tables of a log whose views are added up by audience."""
    clock = Clock(spec.time_zone, spec.date_order)
    fields = spec.fields
    ids = contracts["contract_id"]
    with inputs.session.starting_workers():
        sums, requests, count = _scanned(log, spec, held)
    requests = requests.withColumn("supply", F.col("views") * F.col("slots") * period_forecast.supply_scale(sums, spec))
    tables: dict[str, Any] = {"attributes": targeting.attribute_rows(requests, fields)} if fields else {}
    if fields:
        targeting.warn_of_values(rules, tables["attributes"])
    held.callback((edges := targeting.match(requests, fields, ids, rules)).persist().unpersist)
    size = edges.count()
    if "scores" in sources:
        edges = interest.from_scores(edges, requests, _opened(inputs, sources, interest.score_table(fields)), fields)
    elif spec.click:
        edges = interest.from_clicks(edges, _clicks(log, requests, spec, ids, held), spec.prior_strength, spec.click)
    paging = ["page_id", "position"] if spec.position else []
    columns = ["request_id", "supply", *(["slots"] if spec.slots else []), *paging]
    hours = period_forecast.LocalHours.of(sums, spec.time if spec.period or spec.user else None, clock)
    supply = requests.drop("views")
    if spec.period:
        by_day = hours.are_dates and "events" not in sources  # A first hour of events is no date.
        pages, period_count = period_forecast.page_forecast(hours.added_to(sums), by_day, spec, clock, held)
        supply = _by_period(supply, pages, spec.scale)
        columns = [*columns, *input_schemas.TIMES]
        count = count * period_count
    supply = supply.withColumn("position", position_numbers(requests) if spec.position else F.lit(1)).select(*columns)
    if spec.auction_price:
        supply = supply.join(auction_prices(log.rows, requests, spec), "request_id", "left")
    small = {"contracts": contracts, "targeting_rules": rules, "log_columns": spec.log_columns.to_table()}
    if spec.user or Book(contracts).has_caps:
        small["user_views"] = _user_views(log, sums, hours, spec)
    return tables | small | _laid_out_by_page({"supply": supply, "edges": edges}, size + count)


def prepared(inputs: Inputs, sources: Mapping[str, Located], spec: PrepareOptions, held: ExitStack) -> dict[str, Any]:
    """Return the tables by name: the large ones as DataFrames, and the others in Arrow. `held` frees what is cached.

    `sources` has contracts, log or events, and perhaps targeting, creatives, bidwords, scores and calendar.
    """
    clock = Clock(spec.time_zone, spec.date_order)
    if "events" in sources:
        events, spec = event_log(inputs, Location(sources["events"].location), spec, held)
    # The faults of these need no Spark to be found.
    contracts = _contracts(inputs, sources["contracts"], spec, clock)
    creatives = _creatives(inputs, sources, contracts["contract_id"])
    rules = _rules(inputs, sources, spec, contracts["contract_id"], creatives)
    if "calendar" in sources:
        days = inputs.whole(CALENDAR, sources["calendar"], MOST_DAYS)
        spec = replace(spec, calendar=Calendar.of(days, spec.date_order))
    if "events" in sources:
        log = events_as_log(events, spec, clock, rules)
    else:
        log = open_log(_opened(inputs, sources, log_table(spec)), spec, clock, rules)
    if spec.view:
        with inputs.session.starting_workers():
            tables = _scored_tables(log, spec, contracts, rules, _screens(inputs, sources, spec), held)
    else:
        tables = _audience_tables(inputs, sources, log, spec, contracts, rules, held)
    # These are written even if they are empty, so that they replace those of an earlier run.
    return tables | {"list_values": lists.as_table(lists.kept_values(rules, log.lists)), "creatives": creatives}
