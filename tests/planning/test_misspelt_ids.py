"""What the search for pages with two spellings finds on Spark, and what it costs."""

import pandas as pd
import pytest

from mgd_spark import solve
from mgd_spark.engines.spark import SparkEngine


@pytest.mark.parametrize(("last", "searches"), [("away", 0), ("PAGE 0", 1)])
def test_the_blocks_are_searched_only_if_a_page_may_have_a_twin(spark, monkeypatch, caplog, last, searches):
    pages = [*(f"page {k}" for k in range(20)), last]
    supply = pd.DataFrame({"request_id": [f"r{k}" for k in range(21)], "page_id": pages, "supply": 10.0})
    contracts = pd.DataFrame({"contract_id": ["a"], "demand": 30.0})
    edges = supply[["request_id"]].assign(contract_id="a")
    calls, inspect = [], SparkEngine.inspect

    def counted(engine, summarise):
        calls.append(summarise)
        return inspect(engine, summarise)

    monkeypatch.setattr(SparkEngine, "inspect", counted)
    solve(*map(spark.createDataFrame, (supply, contracts, edges)), partitions=3)
    assert len(calls) == searches
    assert caplog.text.count("such as 'PAGE 0', 'page 0'") == searches
