"""Draw a weighted sample of views, on Spark, from a log that has a row for each view and candidate.

A view with a rarely retrieved candidate is more likely to be drawn, so a rare merchant has about as many views in the
sample as a common one. Recent views are more likely too.
"""

import math
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from mgd_spark.base.errors import InputError
from mgd_spark.core.model import Floats
from mgd_spark.planning.preparation import user_sampling
from mgd_spark.planning.preparation.log_scan import TrafficLog, log_table, refuse_bad_rows
from mgd_spark.planning.preparation.period_forecast import LocalHours, page_forecast, supply_scale
from mgd_spark.planning.preparation.prepare_options import PrepareOptions
from mgd_spark.planning.preparation.view_batches import ScoreSummary, ViewBatches
from mgd_spark.planning.preparation.view_tables import POSITION_NAME, Eligibility, edge_rows, supply_rows
from mgd_spark.planning.preparation.write_tables import files_for
from mgd_spark.spark.dataframes import refuse_rows, to_spark
from mgd_spark.spark.versions import to_arrow
from mgd_spark.tables.plan_schemas import REAL, conform
from mgd_spark.tables.scored_views import AGE, HALF_LIFE, NAMED_POSITIONS
from mgd_spark.tables.timestamp_parsing import HOUR, Clock

# By default the sample has this many views for each contract, within bounds that one machine solves in minutes.
VIEWS_PER_CONTRACT, FEWEST_VIEWS, MOST_VIEWS = 200, 50_000, 1_250_000
HELD_OUT = 0.2  # The plan is not made on this part of the sample.
BIN_RATIO = 1.1  # The sample is sized on a histogram of the views' importance, whose bins grow by this ratio.
MOST_BROADCAST = 5_000_000  # The keys of this many views take some 200 MB on each executor.
MOST_HALF_LIVES = 100  # Older views weigh as these do, which keeps their weights above 0.


class SampledViews(NamedTuple):
    tables: dict[str, DataFrame]  # supply, edges and held_out_views
    forecast: pa.Table
    user_views: pa.Table
    scores: ScoreSummary


class _Draw(NamedTuple):
    views: DataFrame  # It has key, weight, held_out, hour and age_hours, and if users were drawn, user and is_whole.
    size: float  # About how many there are.
    rows: float  # About how many rows of the log they have.


def _rarities(rows: DataFrame, ids: pa.ChunkedArray) -> tuple[pa.Table, float]:
    """Return each booked contract's rarity, which is 1 over its number of rows, and the mean rarity of a row."""
    booked = to_spark(rows.sparkSession, pa.table({"contract_id": ids}))
    counts = rows.groupBy("contract_id").agg(F.sum("views").alias("rows"))
    counts = to_arrow(counts.join(F.broadcast(booked), "contract_id", "semi").where("rows > 0"))
    if not len(counts):
        return pa.table({"contract_id": ids[:1], "rarity": [0.0]}), 1.0
    rarity = pa.table({"contract_id": counts["contract_id"], "rarity": 1 / counts["rows"].to_numpy()})
    return rarity, len(counts) / pc.sum(counts["rows"]).as_py()


def _times(spec: PrepareOptions) -> list[str]:
    return ["day", *["hour_of_day"] * bool(spec.hour)]


def _views(rows: DataFrame, spec: PrepareOptions, ids: pa.ChunkedArray) -> DataFrame:
    """Return a row for each view, with its importance before its age is allowed for."""
    rarity, least = _rarities(rows, ids)
    rows = rows.join(F.broadcast(to_spark(rows.sparkSession, rarity)), "contract_id", "left")
    is_unscored = F.isnotnull("rarity") & F.isnull("interest")
    user = F.when(F.col("user") != "", F.xxhash64("user"))
    views = rows.groupBy("key", *_times(spec)).agg(
        F.max("views").alias("views"),
        F.sum("rarity").alias("rarity"),
        F.count("*").alias("candidates"),
        F.max(F.col("suspect") | is_unscored).alias("suspect"),
        *[F.max(user).alias("user")] * bool(spec.user),
    )
    return views.withColumn("importance", F.col("views") * F.greatest("rarity", F.lit(least)))


def _recency(hour: Column, last_hour: int) -> Column:
    return F.pow(0.5, F.least((last_hour - hour) * HOUR / HALF_LIFE, F.lit(MOST_HALF_LIVES)))


def _scale_for(wanted: float, count: Floats, importance: Floats) -> float:
    """Return the factor that turns importances into chances which, capped at 1, add up to `wanted` views."""
    order = np.argsort(-importance)
    sure = np.cumsum(count[order]) - count[order]
    others = np.cumsum((count * importance)[order][::-1])[::-1]
    # The sum is concave and piecewise linear in the scale, so the scale is the largest of its pieces'.
    return float(((wanted - sure) / others).max())


def _drawn(views: DataFrame, sums: DataFrame, hours: LocalHours, most: int, by_user: bool) -> _Draw:
    """Draw up to `most` views. With `by_user`, half of them are all the views of some users."""
    sums = hours.added_to(sums).where("views > 0")
    last_hour = sums.agg(F.max("hour")).collect()[0][0]
    if last_hour is None:
        raise InputError("table log: it has no views")
    mean = F.col("importance") / F.col("count") * _recency(F.col("hour"), last_hour)
    bins = to_arrow(sums.select("count", "candidates", mean.alias("importance")))
    count = bins["count"].to_numpy().astype(float)
    # Chance adds fewer than four standard deviations, so the sample stays within its bound.
    wanted = max(most - 4 * math.sqrt(most), most / 2)
    whole_users = 1.0 if count.sum() <= most else wanted / 2 / count.sum() * by_user
    scale = _scale_for(wanted / (1 + by_user), count, bins["importance"].to_numpy())

    views = hours.added_to(views).where("views > 0")
    recency = _recency(F.col("hour"), last_hour)
    chance = F.least(F.greatest(scale * F.col("importance") * recency, F.lit(whole_users)), F.lit(1.0))
    unit = F.coalesce("user", "key") if by_user else F.col("key")
    draw = user_sampling.chance(unit)
    columns = {
        "weight": F.col("views") * recency / chance,
        "held_out": user_sampling.chance(F.xxhash64(unit, F.lit("held out"))) < HELD_OUT,
        "hour": F.col("hour"),
        AGE.name: (last_hour - F.col("hour")).cast("double"),
    }
    if by_user:
        columns |= {"user": F.col("user"), "is_whole": draw < whole_users}
    chosen = views.where(draw < chance).select("key", *(value.alias(name) for name, value in columns.items()))
    size = min(wanted, count.sum())
    return _Draw(chosen, size, size / count.sum() * pc.sum(bins["candidates"]).as_py())


def _forecast(
    sums: DataFrame, hours: LocalHours, is_events: bool, spec: PrepareOptions, clock: Clock, held: ExitStack
) -> pa.Table:
    """Return the table view_forecast."""
    if spec.period:
        site = replace(spec, audience=(), page=(), query=None, slots=None)
        by_hour = hours.added_to(sums).withColumn("slots", F.lit(1))
        periods = page_forecast(by_hour, hours.are_dates and not is_events, site, clock, held)[0]
        rows = to_arrow(periods.drop("page_id")).sort_by("starts_at")
    else:
        rows = to_arrow(sums.agg(F.sum("views").alias("views")))
    rows = rows.set_column(0, "views", pc.multiply(rows["views"], supply_scale(sums, spec)))
    return rows.append_column("min_score", pa.repeat(float(spec.min_score), len(rows)))


def _view_id() -> Column:
    return F.lower(F.hex("key"))


def _user_views(chosen: DataFrame, has_pages: bool, spec: PrepareOptions) -> pa.Table:
    """Return the table user_views: the planned views of the users who were drawn whole, and as many with no user."""
    if "user" not in chosen.columns:
        return user_sampling.SCHEMA.empty_table()
    page = _view_id() if has_pages else F.concat(_view_id(), F.lit("#1"))
    rows = to_arrow(chosen.where("is_whole and not held_out").select("user", "hour", page.alias("page_id")))
    hour = rows["hour"].to_numpy()
    rows = rows.filter(hour // 24 > hour.max(initial=0) // 24 - user_sampling.DAYS).sort_by("page_id")
    day, hour = np.divmod(rows["hour"].to_numpy(), 24)
    columns = {
        "user": pc.dictionary_encode(rows["user"].combine_chunks()).indices,
        "day": day - day.min(initial=day.max(initial=0)),
        "hour": hour,
        "page_id": rows["page_id"],
        "horizon_days": pa.repeat(pa.scalar(None if spec.period else spec.horizon_days, REAL), len(rows)),
    }
    return conform(user_sampling.SCHEMA, columns)


def position_number() -> Column:
    named = NAMED_POSITIONS + F.pmod(F.xxhash64("position"), F.lit(NAMED_POSITIONS))
    return F.coalesce(F.expr("try_cast(position as int)"), named.cast("int"))


def _sampled_rows(log: TrafficLog, rows: DataFrame, draw: _Draw, spec: PrepareOptions) -> tuple[DataFrame, list[str]]:
    """Return the log's rows of the views that were drawn, and the columns that are needed after targeting."""
    chosen = draw.views.select("key", "weight", AGE.name, "held_out")
    rows = rows.join(F.broadcast(chosen) if draw.size <= MOST_BROADCAST else chosen, "key")
    given = log_table(spec).positions(log.given.columns) if log.given is not None else log.rows.columns
    rates = [name for name in ("ctr", "cvr") if name in given and name in spec.columns]
    kept = {name: F.col(name) for name in ("position", "slots", "contract_id", "interest", *rates, "weight", AGE.name)}
    if spec.auction_price:
        kept["auction_price"] = F.coalesce("price", F.lit(0.0))
    described = {name: F.col(name) for name in ("key", "held_out", *spec.page_fields.values())}
    if spec.position:
        described[POSITION_NAME] = F.col("position")
        kept["position"] = position_number()
    if spec.query:
        described["query"] = F.col(spec.field(spec.query))
    return rows.select(*(value.alias(name) for name, value in (kept | described).items())), list(kept)


def _scanned(
    log: TrafficLog, rows: DataFrame, spec: PrepareOptions, ids: pa.ChunkedArray, held: ExitStack
) -> tuple[DataFrame, DataFrame]:
    """Return a row for each view, and their sums by time and importance. Refuse a log that breaks a rule."""
    held.callback((views := _views(rows, spec, ids)).persist().unpersist)
    sums = views.groupBy(*_times(spec), F.floor(F.log(BIN_RATIO, "importance"))).agg(
        F.count("*").alias("count"),
        *(F.sum(name).alias(name) for name in ("views", "importance", "candidates")),
        F.bit_xor("key").alias("rows"),
        F.max("suspect").alias("suspect"),
        F.max("rarity").alias("rarity"),
    )
    held.callback(sums.persist().unpersist)
    count, is_suspect, rarity = sums.agg(F.count("*"), F.max("suspect"), F.max("rarity")).collect()[0]
    log_table(spec).check_rows(count)
    if is_suspect:
        refuse_bad_rows(log, spec)
        unscored = rows.where(F.isnotnull("contract_id") & F.isnull("interest"))
        refuse_rows("log", str(spec.score), "null or empty", unscored.select("view", "contract_id", "interest"))
    if not rarity:
        raise InputError(f"table log, column {spec.item}: no value is a contract's id")
    return views, sums


def sampled_views(
    log: TrafficLog, spec: PrepareOptions, eligibility: Eligibility, clock: Clock, held: ExitStack
) -> SampledViews:
    """Forecast the traffic from the whole log, and draw the sample. `held` frees what is cached."""
    book = eligibility.book
    # An id that comes again in another hour is another view.
    rows = log.rows.withColumn("key", F.xxhash64("view", *_times(spec)))
    views, sums = _scanned(log, rows, spec, book.ids, held)
    hours = LocalHours.of(sums, spec.time if spec.period or spec.user else None, clock)
    forecast = _forecast(sums, hours, log.given is None, spec, clock, held)
    most = spec.sample_views or int(np.clip(VIEWS_PER_CONTRACT * len(book), FEWEST_VIEWS, MOST_VIEWS))
    by_user = bool(spec.user and book.has_caps)
    if by_user:
        user_sampling.warn_of_shared_id(rows, sums.agg(F.sum("candidates")).collect()[0][0], spec.user)
    draw = _drawn(views, sums, hours, most, by_user)
    held.callback(draw.views.persist().unpersist)

    sample, kept = _sampled_rows(log, rows, draw, spec)
    batches = ViewBatches(sample, kept, eligibility, files_for(rows.sparkSession, int(draw.rows)))
    held.callback(batches.streams.persist().unpersist)
    scores = batches.summary()
    total_weight = draw.views.where(~F.col("held_out")).agg(F.sum("weight")).collect()[0][0]
    if not total_weight:
        raise InputError("table log: the sample has no view to plan on. Give more views, or a larger --sample-views.")

    has_pages = bool(spec.position) or scores.last_position > 1
    to_supply = partial(supply_rows, book=book, forecast=forecast, total_weight=total_weight, has_pages=has_pages)
    tables = {
        "supply": batches.table("planned", to_supply),
        "edges": batches.table("planned", edge_rows),
        "held_out_views": batches.table("held_out"),
    }
    return SampledViews(tables, forecast, _user_views(draw.views, has_pages, spec), scores)
