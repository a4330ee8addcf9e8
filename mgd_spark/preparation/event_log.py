"""Read the events of our own servers as a log, on Spark."""

from dataclasses import replace

from pyspark.sql import Column, DataFrame, SparkSession, Window
from pyspark.sql import functions as F

from mgd_spark.base.errors import InputError
from mgd_spark.base.locations import Location
from mgd_spark.events.schema import CLICK, DECISION, IMPRESSION, SPARK_EVENTS, check_version
from mgd_spark.inputs.sources import Inputs
from mgd_spark.preparation.prepare_options import PrepareOptions
from mgd_spark.spark.dataframes import refuse_rows
from mgd_spark.tables.input_schemas import canonical, quoted

SLOT = ["server", "serial"]  # These columns name one slot of one decision, in all the events about it.


def _events(spark: SparkSession, root: Location) -> DataFrame:
    reader = spark.read.schema(SPARK_EVENTS).options(recursiveFileLookup=True, pathGlobFilter="*.parquet")
    events = reader.parquet(root.pattern)
    check_version(events.agg(F.max("format_version")).collect()[0][0] or 0, root)
    return events.dropDuplicates(["event", *SLOT])


def _attributes(decisions: DataFrame, spec: PrepareOptions) -> dict[str, Column]:
    given = [name for (name,) in decisions.select(F.explode(F.map_keys("attributes"))).distinct().collect()]
    columns = {}
    for name, field in spec.fields.items():
        if not (spellings := [key for key in given if canonical(key) == canonical(name)]):
            raise InputError(f"table events, column {name}: no decision has it; they have {quoted(sorted(given)[:20])}")
        columns[field] = F.coalesce(*(F.try_element_at("attributes", F.lit(key)) for key in spellings), F.lit(""))
    return columns


def event_log(inputs: Inputs, root: Location, spec: PrepareOptions) -> tuple[DataFrame, PrepareOptions]:
    """Return a row for each slot that was decided, and the options with the roles that events fill."""
    if not inputs.folder(root).files():
        raise InputError(f"table events: {root} has none")
    events = _events(inputs.session.spark, root)
    slots = events.where(F.col("event") == DECISION)
    slots = slots.withColumns(_attributes(slots, spec))
    if spec.position:
        unplaced = slots.where(~F.col("position").rlike(r"^\d{1,9}$")).select("time", "position")
        refuse_rows("events", spec.position, "not a whole number", unplaced)
    for kind, name in ((IMPRESSION, "shown"), (CLICK, "clicks")):
        happened = events.where(F.col("event") == kind).select(*SLOT, F.lit(1.0).alias(name))
        slots = slots.join(happened, SLOT, "left").fillna(0.0, [name])
    # The slots of a view that have the same attributes are one request, and each is a part of one view of it.
    alike = Window.partitionBy("server", F.col("serial") - F.col("slot"), *spec.fields.values())
    slots = slots.withColumn("slots", F.count("*").over(alike))
    slots = slots.withColumnRenamed("auction_price", "price")
    fewest, most, dearest = slots.agg(F.min("slots"), F.max("slots"), F.max("price")).collect()[0]
    if most is None:
        raise InputError(f"table events: {root} has no decisions")
    spec = replace(spec, slots=most if fewest == most else "slots", user="user", click="click", time="time")
    if spec.auction_price and dearest is None:
        raise InputError("table events, column auction_price: no decision has one; pass it to AdServer.decide")
    spec = replace(spec, auction_price=None if dearest is None else "price")
    log = slots.withColumns(
        {
            "views": 1 / F.col("slots"),
            "shown": F.greatest("shown", "clicks"),  # An ad that was clicked was seen, even if its beacon was lost.
            "day": F.col("time"),
        }
        | ({spec.field("slots"): F.col("slots")} if spec.slots_column else {})
    )
    return log.select(*spec.fields.values(), "views", "shown", "clicks", "contract_id", "user", "day", "price"), spec
