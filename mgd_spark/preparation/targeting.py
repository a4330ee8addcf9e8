"""Match contracts to requests on Spark: each task looks its requests up in the targeting index."""

import logging
from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from mgd_spark.base.errors import EXAMPLES
from mgd_spark.spark.dataframes import to_spark
from mgd_spark.spark.pickled_rows import Batches
from mgd_spark.targeting.index import TargetingIndex, term_names

log = logging.getLogger("mgd_spark")


def attribute_rows(requests: DataFrame, fields: Mapping[str, str]) -> DataFrame:
    """Return the table `attributes`. `fields` maps the user's attributes to the requests' columns."""
    pairs = (F.struct(F.lit(name).alias("attribute"), F.col(field).alias("value")) for name, field in fields.items())
    return requests.select("request_id", F.inline(F.array(*pairs)))


def warn_of_unseen(rules: pa.Table, attributes: DataFrame) -> None:
    named = to_spark(attributes.sparkSession, rules.select(["contract_id", "attribute", "value"]).drop_null())
    unseen = named.join(attributes, ["attribute", "value"], "anti")
    if sample := unseen.select("contract_id", "value").take(EXAMPLES):
        examples = ", ".join(f"{value!r} of contract {contract!r}" for contract, value in sample)
        log.warning("%d targeted values never occur in the log, such as %s", unseen.count(), examples)


def _edges(batches: Batches, index: TargetingIndex, names: list[str], ids: pa.Array) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        terms = [term_names(name, values) for name, values in zip(names, batch.columns[1:], strict=True)]
        view = np.tile(np.arange(len(batch)), len(names))
        for i, j in index.matches(len(batch), view, pa.concat_arrays([index.terms[:0], *terms])):
            yield pa.record_batch([batch[0].take(i).cast(pa.string()), ids.take(j)], ["request_id", "contract_id"])


def match(requests: DataFrame, fields: Mapping[str, str], ids: pa.ChunkedArray, rules: pa.Table) -> DataFrame:
    """Return the eligible pairs of a request and a contract."""
    index = TargetingIndex(rules, ids)
    texts = ids.cast(pa.string()).combine_chunks()
    return requests.select("request_id", *fields.values()).mapInArrow(
        partial(_edges, index=index, names=list(fields), ids=texts), "request_id string, contract_id string"
    )
