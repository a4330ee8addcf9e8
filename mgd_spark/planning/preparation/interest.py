"""Give edges their interest: from the user's scores, or from the log's click rates."""

from collections.abc import Mapping
from dataclasses import replace

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from mgd_spark.base.errors import EXAMPLES, InputError
from mgd_spark.base.log import log
from mgd_spark.spark.dataframes import among, checked, refuse_rows, select
from mgd_spark.tables.input_schemas import EDGES, Table, identifier, label, quoted

KEYS = ["request_id", "contract_id"]


def score_table(attributes: Mapping[str, str]) -> Table:
    values = replace(EDGES["interest"], required=True), EDGES["ctr"], EDGES["cvr"]
    return Table("scores", (identifier("contract_id"), *values, *(label(name, False) for name in attributes)))


def from_scores(edges: DataFrame, requests: DataFrame, scores: DataFrame, fields: Mapping[str, str]) -> DataFrame:
    """Give each edge the score of its contract and its request's attributes, or 0 if there is none.

    Only the attributes that the scores have columns for are matched.
    """
    table = score_table(fields)
    given = select(table, scores).columns
    scores = checked(table, scores).toDF("contract_id", "interest", "ctr", "cvr", *fields.values())
    keys = ["contract_id", *(field for name, field in fields.items() if name in given)]
    scores = scores.fillna("", keys)
    names = ["contract_id", *(name for name in fields if name in given)]
    twice = scores.groupBy(keys).count().where(F.col("count") > 1).toDF(*names, "times")
    refuse_rows("scores", ", ".join(names), "duplicate key", twice)
    rows = edges.join(requests, "request_id").join(scores.select(*keys, "interest", "ctr", "cvr"), keys, "left")
    rates = [name for name in ("ctr", "cvr") if name in given]
    return rows.select(*KEYS, F.coalesce("interest", F.lit(0.0)).alias("interest"), *rates)


def warn_of_unbooked_items(cells: DataFrame, ids: pa.ChunkedArray, column: str) -> None:
    """Name the log's items that are no contract's id. They may be past contracts, or misspelt ones."""
    items = cells.select("contract_id").dropna().distinct()
    booked = among(items, pa.table({"contract_id": ids}))
    unbooked = items.subtract(booked)
    if booked.isEmpty():
        log.warning("table log, column %s: no value is a contract's id", column)
    elif count := unbooked.count():
        examples = quoted(row.contract_id for row in unbooked.orderBy("contract_id").take(EXAMPLES))
        message = "table log, column %s: some values are no contract's id (%d, such as %s), so none gets their clicks"
        log.warning(message, column, count, examples)


def from_clicks(edges: DataFrame, cells: DataFrame, strength: float, column: str) -> DataFrame:
    """Give each edge its smoothed click rate.

    The rate of a request and a contract is drawn toward its position's rate times its contract's lift. Those two are
    drawn toward the overall rate. `cells` has `shown` and `clicks` by request and contract, and its contract_id is null
    where the log names no item. A click may come after the hour of its ad, so only the whole log must have fewer clicks
    than impressions. `column` is the log's name for the clicks.
    """

    def sums(rows: DataFrame, keys: list[str], *more: Column) -> DataFrame:
        return rows.groupBy(keys).agg(F.sum("shown").alias("n"), F.sum("clicks").alias("c"), *more)

    def shrunk(prior: Column | float) -> Column:
        return (F.coalesce("c", F.lit(0.0)) + strength * prior) / (F.coalesce("n", F.lit(0.0)) + strength)

    impressions, clicks = sums(cells, []).collect()[0]
    if (clicks or 0) > (impressions or 0):
        raise InputError(
            f"table log, column {column}: more clicks than impressions, {clicks:,.0f} of {impressions:,.0f}"
        )
    overall = clicks / impressions if impressions else 0.0
    positions = sums(cells, ["position"]).select("position", shrunk(overall).alias("base"))
    cells = cells.join(F.broadcast(positions), "position")
    by_contract = sums(cells, ["contract_id"], F.sum(F.col("shown") * F.col("base")).alias("expected"))
    lift = F.try_divide(F.col("c") + strength * overall, F.col("expected") + strength * overall)
    rows = edges.join(cells.select("request_id", "base").distinct(), "request_id")
    rows = rows.join(by_contract.select("contract_id", lift.alias("lift")), "contract_id", "left")
    keys = KEYS if cells.where(F.isnotnull("contract_id")).take(1) else ["request_id"]
    prior = F.least(F.col("base") * F.coalesce("lift", F.lit(1.0)), F.lit(1.0))
    rate = F.least(shrunk(prior), F.lit(1.0))
    return rows.join(sums(cells, keys), keys, "left").select(*KEYS, rate.alias("interest"), rate.alias("ctr"))
