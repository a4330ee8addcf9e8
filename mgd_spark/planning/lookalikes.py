"""Warn of requests that seem to have lost their edges to a misspelling."""

import logging

import pyarrow as pa
import pyarrow.compute as pc

from mgd_spark.base.errors import EXAMPLES
from mgd_spark.engines.survey import Survey
from mgd_spark.planning.problem import Problem
from mgd_spark.tables.schema import SUPPLY, quoted
from mgd_spark.tables.validate import clean

log = logging.getLogger("mgd_spark")

SPACES = "[\\s\u00a0\u2000-\u200b\u202f\u3000\ufeff]+"
MOST = 10_000  # Only so many ids that look like another are looked into.


def _in_process(supply: pa.Table, edges: pa.Table) -> list[str]:
    rows = (
        clean(SUPPLY, supply.select(["request_id", "supply"]))[0].group_by("request_id").aggregate([("supply", "sum")])
    )
    key = pc.replace_substring_regex(pc.utf8_lower(rows["request_id"]), SPACES, "")
    counts = key.value_counts()
    twins = pc.and_(
        pc.is_in(key, counts.field("values").filter(pc.greater(counts.field("counts"), 1))),
        pc.greater(rows["supply_sum"], 0),
    )
    ids = rows["request_id"].filter(twins)
    if len(ids):
        ids = ids.filter(pc.invert(pc.is_in(ids, edges["request_id"].unique().cast(pa.large_string()))))
    return list(ids.to_pylist())


def _on_spark(problem: Problem) -> list[str]:
    from pyspark.sql import Window
    from pyspark.sql import functions as F

    from mgd_spark.spark.frames import among, typed

    rows = typed(SUPPLY, problem.supply).groupBy("request_id").agg(F.sum("supply").alias("supply"))
    alike = F.count("*").over(Window.partitionBy(F.regexp_replace(F.lower("request_id"), SPACES, "")))
    ids = [row[0] for row in rows.withColumn("alike", alike).where("alike > 1 and supply > 0").limit(MOST).collect()]
    if not ids:
        return []
    edges = problem.edges.select(F.col("request_id").cast("string").alias("request_id"))
    return list(set(ids) - {row[0] for row in among(edges, pa.table({"request_id": ids})).distinct().collect()})


def warn_of_lookalikes(problem: Problem, survey: Survey) -> None:
    """It costs nothing unless some request has supply and no edges."""
    if survey.without_edges and (
        ids := _on_spark(problem) if problem.on_spark else _in_process(problem.supply, problem.edges)
    ):
        log.warning(
            "table supply, column request_id: requests that have supply and no edges differ from another id only in "
            "case or spaces (%d, such as %s). Their traffic is not planned.",
            len(ids),
            quoted(sorted(ids)[:EXAMPLES]),
        )
