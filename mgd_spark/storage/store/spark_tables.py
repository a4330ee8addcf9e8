"""The store's Delta tables through Spark: in a catalog, and wherever only Spark has the means to reach them."""

import threading
import uuid
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from mgd_spark.base.errors import CommitConflictError
from mgd_spark.base.locations import Location
from mgd_spark.spark.dataframes import portable, to_spark
from mgd_spark.storage.inputs.spark_files import delta_table
from mgd_spark.tables.plan_schemas import STORED

TABLE_DEFAULTS = "spark.databricks.delta.properties.defaults."
RECENT_COMMITS = 100  # This is far more than other writers can make while one commit is being answered.
RETENTIONS = ("delta.deletedFileRetentionDuration", "delta.logRetentionDuration")
SHORT_RETENTION = "interval 1 hour"  # No reader or writer of a small table takes that long.
_creating = threading.Lock()


def frame(spark: SparkSession, root: Location, name: str, plan_id: str | None = None) -> DataFrame:
    rows = delta_table(spark, root / name)
    rows = to_spark(spark, STORED[name].empty_table()) if rows is None else rows
    return rows if plan_id is None else rows.where(F.col("plan_id") == plan_id)


@contextmanager
def _plain_defaults(spark: SparkSession) -> Iterator[None]:
    """Set a session's defaults for new tables aside. They can ask for features that an ad server's reader lacks."""
    with _creating:
        defaults = {key: value for key, value in spark.sql("SET").collect() if key.startswith(TABLE_DEFAULTS)}
        try:
            for key in defaults:
                spark.conf.unset(key)
            yield
        finally:
            for key, value in defaults.items():
                spark.conf.set(key, value)


def _create(rows: DataFrame, place: Location, partitioned: bool) -> None:
    # Some platforms turn deletion vectors and row tracking on with no setting, and `pace` could not write such a table.
    properties = {"delta.enableDeletionVectors": "false", "delta.enableRowTracking": "false"}
    # Files are spread by hash, so statistics would skip none, and they are a third of the cost of writing.
    properties["delta.dataSkippingNumIndexedCols"] = "0"
    writer = rows.limit(0).write.format("delta").mode("append").options(**properties)
    writer = writer.partitionBy("plan_id") if partitioned else writer
    with _plain_defaults(rows.sparkSession):
        if place.table:
            writer.saveAsTable(place.table)
        else:
            writer.save(place.uri)


def _version(spark: SparkSession, place: Location) -> int:
    return int(spark.sql(f"DESCRIBE HISTORY {place.sql} LIMIT 1").collect()[0]["version"])


@contextmanager
def _racing(spark: SparkSession, place: Location, version: int) -> Iterator[None]:
    """Take a failure for a lost race if the table has moved on from this version meanwhile."""
    try:
        yield
    except Exception as error:
        has_moved = False
        with suppress(Exception):  # The first error says more than this one would.
            has_moved = _version(spark, place) > version
        if has_moved:
            raise CommitConflictError(f"another writer changed {place} first: {error}") from error
        raise


def write(spark: SparkSession, root: Location, name: str, rows: Any, replacing: Collection[str], only_if: str) -> None:
    given = portable(to_spark(spark, rows))
    place = root / name
    given = given.coalesce(1) if isinstance(rows, pa.Table) else given
    if (there := delta_table(spark, place)) is None:
        with _racing(spark, place, -1):
            _create(given, place, name != "runs")
    else:  # A plan of format 1 may go into a table that a plan of format 2 has widened.
        given = given.select(
            "*", *(F.lit(None).cast(f.dataType).alias(f.name) for f in there.schema if f.name not in given.columns)
        )
    listed = ", ".join(f"cast(X'{plan_id.encode().hex()}' as string)" for plan_id in sorted(replacing))
    where = f"plan_id in ({listed}) and ({only_if})"
    commit_id = uuid.uuid4().hex
    options = {"mergeSchema": "true", "userMetadata": commit_id} | ({"replaceWhere": where} if replacing else {})
    with _racing(spark, place, 0 if there is None else _version(spark, place)):
        try:
            _commit(given, place, options, bool(replacing))
        except Exception:
            if not _has_commit(spark, place, commit_id):
                raise


def _commit(rows: DataFrame, place: Location, options: dict[str, str], replaces: bool) -> None:
    if not place.table:
        rows.write.format("delta").mode("overwrite" if replaces else "append").options(**options).save(place.uri)
    elif replaces:  # Some releases of Spark 3.5 cannot add to a Delta table by saveAsTable.
        rows.writeTo(place.table).options(**options).overwrite(F.lit(True))
    else:
        rows.writeTo(place.table).options(**options).append()


def _has_commit(spark: SparkSession, place: Location, commit_id: str) -> bool:
    """Say whether a commit is in the log.

    An object store may carry out a request and still answer it with an error, so only the log can tell.
    """
    with suppress(Exception):  # The write's own error says more than this one would.
        history = spark.sql(f"DESCRIBE HISTORY {place.sql} LIMIT {RECENT_COMMITS}")
        return any(row["userMetadata"] == commit_id for row in history.collect())
    return False


def vacuum(spark: SparkSession, place: Location, history: bool) -> None:
    """Free a table's old files.

    Spark frees no more than a table's properties allow, so a table that needs no history is given short ones.
    """
    if not history:
        properties = spark.sql(f"DESCRIBE DETAIL {place.sql}").collect()[0]["properties"]
        if unset := [f"'{name}' = '{SHORT_RETENTION}'" for name in RETENTIONS if name not in properties]:
            with _racing(spark, place, _version(spark, place)):
                spark.sql(f"ALTER TABLE {place.sql} SET TBLPROPERTIES ({', '.join(unset)})")
    with _racing(spark, place, _version(spark, place)):
        spark.sql(f"VACUUM {place.sql}").collect()
