"""Read the events of our own servers as a log, on Spark."""

from dataclasses import replace

from pyspark.sql import Column, DataFrame, SparkSession, Window
from pyspark.sql import functions as F

from mgd_spark.base.errors import InputError
from mgd_spark.base.places import Place
from mgd_spark.events.schema import CLICK, DECISION, IMPRESSION, SPARK_EVENTS, check_version
from mgd_spark.inputs.sources import Inputs
from mgd_spark.preparation.recipe import Recipe
from mgd_spark.spark.frames import refuse_rows
from mgd_spark.tables.schema import canonical, quoted

SLOT = ["server", "serial"]  # These columns name one slot of one decision, in all the events about it.


def _events(spark: SparkSession, root: Place) -> DataFrame:
    reader = spark.read.schema(SPARK_EVENTS).options(recursiveFileLookup=True, pathGlobFilter="*.parquet")
    events = reader.parquet(root.pattern)
    check_version(events.agg(F.max("format_version")).collect()[0][0] or 0, root)
    return events.dropDuplicates(["event", *SLOT])


def _attributes(decisions: DataFrame, recipe: Recipe) -> dict[str, Column]:
    given = [name for (name,) in decisions.select(F.explode(F.map_keys("attributes"))).distinct().collect()]
    columns = {}
    for name, field in recipe.fields.items():
        if not (spellings := [key for key in given if canonical(key) == canonical(name)]):
            raise InputError(f"table events, column {name}: no decision has it; they have {quoted(sorted(given)[:20])}")
        columns[field] = F.coalesce(*(F.try_element_at("attributes", F.lit(key)) for key in spellings), F.lit(""))
    return columns


def event_log(inputs: Inputs, root: Place, recipe: Recipe) -> tuple[DataFrame, Recipe]:
    """Return a row for each slot that was decided, and the recipe with the roles that events fill."""
    if not inputs.folder(root).files():
        raise InputError(f"table events: {root} has none")
    events = _events(inputs.session.spark, root)
    slots = events.where(F.col("event") == DECISION)
    slots = slots.withColumns(_attributes(slots, recipe))
    if recipe.position:
        unplaced = slots.where(~F.col("position").rlike(r"^\d{1,9}$")).select("time", "position")
        refuse_rows("events", recipe.position, "not a whole number", unplaced)
    for kind, name in ((IMPRESSION, "shown"), (CLICK, "clicks")):
        happened = events.where(F.col("event") == kind).select(*SLOT, F.lit(1.0).alias(name))
        slots = slots.join(happened, SLOT, "left").fillna(0.0, [name])
    # The slots of a view that have the same attributes are one request, and each is a part of one view of it.
    alike = Window.partitionBy("server", F.col("serial") - F.col("slot"), *recipe.fields.values())
    slots = slots.withColumn("slots", F.count("*").over(alike))
    slots = slots.withColumnRenamed("auction_price", "price")
    fewest, most, dearest = slots.agg(F.min("slots"), F.max("slots"), F.max("price")).collect()[0]
    if most is None:
        raise InputError(f"table events: {root} has no decisions")
    recipe = replace(recipe, slots=most if fewest == most else "slots", user="user", click="click", time="time")
    if recipe.auction_price and dearest is None:
        raise InputError("table events, column auction_price: no decision has one; pass it to AdServer.decide")
    recipe = replace(recipe, auction_price=None if dearest is None else "price")
    log = slots.withColumns(
        {
            "views": 1 / F.col("slots"),
            "shown": F.greatest("shown", "clicks"),  # An ad that was clicked was seen, even if its beacon was lost.
            "day": F.col("time"),
        }
        | ({recipe.field("slots"): F.col("slots")} if recipe.slots_column else {})
    )
    return log.select(
        *recipe.fields.values(), "views", "shown", "clicks", "contract_id", "user", "day", "price"
    ), recipe
