"""Write a simulated instance with Spark. Each task draws its own chunks."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from mgd_spark.base.places import Place
from mgd_spark.preparation import synthetic
from mgd_spark.preparation.save import save
from mgd_spark.preparation.synthetic_users import user_views
from mgd_spark.spark.frames import to_spark
from mgd_spark.spark.versions import to_arrow

CHUNKS_PER_TASK = 4


def _draw(batches: Any, recipe: synthetic.Recipe, part: int) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        for index in batch["id"].to_pylist():
            drawn = synthetic.chunk(recipe, index)
            if part < 2:
                yield from drawn[part].to_batches()  # type: ignore[union-attr]
            else:
                yield pa.record_batch({"j": np.arange(recipe.contracts), "even": drawn[2]})


def generate(spark: SparkSession, recipe: synthetic.Recipe, root: Place, form: str, overwrite: bool) -> None:
    chunks = spark.range(recipe.chunks, numPartitions=-(-recipe.chunks // CHUNKS_PER_TASK))
    samples = synthetic.chunk(replace(recipe, edges=10), 0)[:2]
    tables = {
        name: chunks.mapInArrow(partial(_draw, recipe=recipe, part=part), from_arrow_schema(samples[part].schema))
        for part, name in enumerate(("supply", "edges"))
    }
    even = chunks.mapInArrow(partial(_draw, recipe=recipe, part=2), "j long, even long")
    totals = to_arrow(even.groupBy("j").agg(F.sum("even").alias("even"))).sort_by("j")
    tables["contracts"] = to_spark(spark, synthetic.contracts(recipe, totals["even"].to_numpy())).coalesce(1)
    if recipe.capped:
        tables["user_views"] = to_spark(spark, user_views(recipe)).coalesce(1)
    save(tables, root, form, overwrite)
