"""Draw the table `user_views` from a log: all the recent views of a sample of its users, with no user's id."""

import logging

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from mgd_spark.spark.versions import to_arrow
from mgd_spark.tables.stored import REAL, TEXT, WHOLE, conform

log = logging.getLogger("mgd_spark")

SCHEMA = pa.schema({"user": WHOLE, "day": WHOLE, "hour": WHOLE, "page_id": TEXT, "views": REAL, "horizon_days": REAL})
DAYS = 28  # Longer flights are extrapolated from these.
VIEWS, FEWEST_USERS = (
    300_000,
    200,
)  # The sample has about so many views, or more if it takes more to have so many users.
ANONYMOUS_ROWS = 50_000
DRAWS = 2**40


def _chance(column: str) -> F.Column:
    """Give each value a number from 0 to 1 that is the same on every machine."""
    return F.pmod(F.xxhash64(column), F.lit(DRAWS)) / DRAWS


def _page_views(rows: DataFrame, *keys: str) -> DataFrame:
    """A page is viewed as often as its most viewed position."""
    by_position = rows.groupBy(*keys, "position").agg(F.sum("views").alias("views"))
    return by_position.groupBy(*keys).agg(F.max("views").alias("views"))


def user_views(rows: DataFrame, column: str, horizon_days: float | None) -> pa.Table:
    """`rows` has user, hour, page_id, position and views. It is read twice, and only the sample is shuffled by user."""
    # Spark 3.5's F.nullif fails on a column that is given by its name.
    rows = rows.where("views > 0").withColumn("user", F.when(F.col("user") != "", F.col("user")))
    known, day = F.col("user").isNotNull(), F.floor(F.col("hour") / 24)
    totals = F.sum(F.when(known, F.col("views"))), F.sum(F.when(~known, F.col("views")))
    by_day = rows.groupBy(day).agg(*totals, F.approx_count_distinct("user")).collect()
    days = np.nan_to_num(np.array(by_day, float).reshape(-1, 4))
    days = days[days[:, 0] > days[:, 0].max(initial=-np.inf) - DAYS]
    if not len(days):
        return SCHEMA.empty_table()
    first, (with_user, without) = int(days[:, 0].min()), days[:, 1:3].sum(axis=0)
    if not with_user:
        log.warning("table log, column %s: no recent view has a user, so capped contracts can get nothing", column)
    part = min(max(VIEWS / max(with_user, 1), FEWEST_USERS / max(days[:, 3].max(), 1)), 1.0)
    rows = rows.where(day >= first).withColumn("chance", F.when(known, _chance("user")))
    kept = rows.where(~known | (F.col("chance") < part)).withColumn("hour", F.when(known, F.col("hour")))
    # Pages with few anonymous views are drawn by those views, and stand for the others (threshold sampling).
    least = without / ANONYMOUS_ROWS
    cells = _page_views(kept, "chance", "hour", "page_id")
    found = to_arrow(cells.where(F.col("chance").isNotNull() | (_chance("page_id") * least < F.col("views"))))
    found = found.sort_by([(name, "ascending") for name in ("chance", "hour", "page_id")])
    anonymous, views = np.asarray(found["chance"].is_null()), found["views"].to_numpy()
    hour = found["hour"].fill_null(24 * first).to_numpy()
    columns = {
        "user": pa.array(np.unique(found["chance"].fill_null(1.0), return_inverse=True)[1], mask=anonymous),
        "day": hour // 24 - first,
        "hour": hour % 24,
        "page_id": found["page_id"],
        "views": np.where(anonymous, part * np.maximum(views, least), views),
        "horizon_days": pa.repeat(pa.scalar(horizon_days, REAL), len(found)),
    }
    return conform(SCHEMA, columns)
