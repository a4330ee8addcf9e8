"""All that differs between Spark 3.5 and 4.2, and which Delta Lake goes with each."""

import re
from collections.abc import Iterable, Iterator
from importlib import metadata
from inspect import signature
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa

from mgd_spark.base.errors import SetupError

DELTA_JAR = re.compile(r"delta-(?:spark|core)(?:_(\d+\.\d+))?_(2\.1\d)[-:](\d+(?:\.\d+)+)")
OLDEST_SPARK = (3, 5)
NEWEST_SPARK = (4, 2)
NEWEST_DELTA = "4.4.1"
CHUNK_ROWS = 50_000


class Artifact(NamedTuple):
    name: str
    version: str
    group: str = "io.delta"

    @property
    def file(self) -> str:
        return f"{self.name}-{self.version}.jar"

    @property
    def path(self) -> str:
        return f"{self.group.replace('.', '/')}/{self.name}/{self.version}/{self.file}"

    def __str__(self) -> str:
        return f"{self.group}:{self.name}:{self.version}"


def numbers(version: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", version)[:3]))


def spark_version() -> str:
    import pyspark

    return str(pyspark.__version__)


def _scala() -> str:
    from pyspark.find_spark_home import _find_spark_home

    found = (jar.name[14:18] for jar in Path(_find_spark_home(), "jars").glob("scala-library-2.*"))
    return next(found, "2.13" if numbers(spark_version()) >= (4,) else "2.12")


def _fits(spark: str, delta: str, built_for: str | None) -> bool:
    """From 4.1 on, Delta is built for several versions of Spark, and a jar's name says for which."""
    have = numbers(spark)[:2]
    lake = numbers(delta)[:2]
    if built_for:
        return numbers(built_for) == have
    if have > NEWEST_SPARK:
        return numbers(delta) > numbers(NEWEST_DELTA)
    return lake[0] == 3 if have < (4,) else (lake == (4, 0) and have == (4, 0)) or lake >= (4, 1)


def check_delta(names: Iterable[str], spark: str | None = None) -> None:
    """Refuse a Delta jar, given by its path or its coordinates, that was built for another Spark."""
    spark = spark or spark_version()
    for found in filter(None, map(DELTA_JAR.search, names)):
        if not _fits(spark, found[3], found[1]):
            built = f" for Spark {found[1]}" if found[1] else ""
            raise SetupError(
                f"the Delta Lake jar {found[0]} is Delta {found[3]}{built}, which does not run on Spark {spark}. "
                f"Use {delta_artifacts(spark, _usual_delta(spark))[0]}."
            )


def _usual_delta(spark: str) -> str:
    if numbers(spark)[:2] > NEWEST_SPARK:
        raise SetupError(
            f"Spark {spark} is not supported, because Delta Lake {NEWEST_DELTA}, the newest that this release knows, "
            "is built only for Spark 4.0 to 4.2. Use one of those, or give the session a Delta that was built for it."
        )
    return (
        NEWEST_DELTA
        if numbers(spark) >= (4, 0, 1)
        else "4.0.0"
        if numbers(spark) >= (4,)
        else "3.3.2"
        if numbers(spark) >= (3, 5, 3)
        else "3.2.0"
    )


def delta_artifacts(spark: str | None = None, delta: str | None = None) -> list[Artifact]:
    """Return the jars of the installed delta-spark package, or without one that fits, of a release that does."""
    spark = spark or spark_version()
    try:
        delta = delta or metadata.version("delta-spark")
    except metadata.PackageNotFoundError:
        delta = _usual_delta(spark)
    delta = delta if _fits(spark, delta, None) else _usual_delta(spark)
    built_for = "_{}.{}".format(*numbers(spark)) if numbers(delta) >= (4, 1) else ""
    scala = _scala() if spark == spark_version() else "2.13" if numbers(spark) >= (4,) else "2.12"
    return [Artifact(f"delta-spark{built_for}_{scala}", delta), Artifact("delta-storage", delta)]


def hadoop_version() -> str:
    """Return the version of Hadoop that the installed Spark was built with."""
    from pyspark.find_spark_home import _find_spark_home

    jar = next(Path(_find_spark_home(), "jars").glob("hadoop-client-api-*.jar"))
    return jar.stem.removeprefix("hadoop-client-api-")


def s3_artifacts() -> list[Artifact]:
    """Return the jars that the installed Spark needs for s3a://, as hadoop-aws 3.5.0 and 3.3.4 name them."""
    connector = Artifact("hadoop-aws", hadoop_version(), "org.apache.hadoop")
    if numbers(connector.version) < (3, 4):
        return [connector, Artifact("aws-java-sdk-bundle", "1.12.262", "com.amazonaws")]
    accelerator = Artifact("analyticsaccelerator-s3", "1.3.1", "software.amazon.s3.analyticsaccelerator")
    return [connector, Artifact("bundle", "2.35.4", "software.amazon.awssdk"), accelerator]


def arrow_schema(rows: Any) -> pa.Schema:
    """Spark 4.2 must be told the zone of timestamps, and 3.5 cannot be."""
    from pyspark.sql.pandas.types import to_arrow_schema

    zone: dict[str, Any] = {"timezone": "UTC"} if "timezone" in signature(to_arrow_schema).parameters else {}
    return to_arrow_schema(rows.schema, **zone)


def to_arrow(rows: Any) -> pa.Table:
    if hasattr(type(rows), "toArrow"):
        return rows.toArrow()
    schema = arrow_schema(rows)
    if hasattr(type(rows), "_to_table"):  # This is a DataFrame of Spark Connect.
        return rows._to_table()[0].cast(schema)
    batches = rows._collect_as_arrow()
    return pa.Table.from_batches(batches).cast(schema) if batches else schema.empty_table()


def _unpacked(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        for stream in batch.column(0):
            yield from pa.ipc.open_stream(stream.as_buffer())


def from_arrow(spark: Any, rows: pa.Table) -> Any:
    """Spark 3.5 takes only pandas, which cannot tell NaN from null. So there the batches go as bytes."""
    from pyspark.sql.pandas.types import from_arrow_schema

    schema = from_arrow_schema(rows.schema, prefer_timestamp_ntz=True)
    if numbers(spark_version()) >= (4,):
        return spark.createDataFrame(rows.combine_chunks(), schema)  # Spark stops reading at an empty chunk.
    streams = []
    for batch in rows.combine_chunks().to_batches(CHUNK_ROWS):
        with pa.ipc.new_stream(sink := pa.BufferOutputStream(), rows.schema) as writer:
            writer.write_batch(batch)
        streams.append((bytearray(sink.getvalue()),))
    return spark.createDataFrame(streams, "stream binary").coalesce(max(len(streams), 1)).mapInArrow(_unpacked, schema)


def silence_query_errors() -> None:
    """From 4.0 on, pyspark logs each SQL error as JSON before it raises it."""
    if numbers(spark_version()) >= (4,):
        from pyspark.logger import PySparkLogger

        for name in ("DataFrameQueryContextLogger", "SQLQueryContextLogger"):
            PySparkLogger.getLogger(name).disabled = True
