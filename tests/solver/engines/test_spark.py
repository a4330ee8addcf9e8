import os
from pathlib import Path

import pyarrow as pa
import pytest
from chispa import assert_approx_df_equality

from mgd_spark import InputError, solve
from mgd_spark.core.kernels.sampling import MOST_KINKS, MOST_LINKS, MOST_PAIRS
from mgd_spark.solver.engines import spark as engine
from mgd_spark.solver.engines.shuffle_batches import addresses
from mgd_spark.spark.dataframes import to_spark
from mgd_spark.tables.input_schemas import MAX_CONTRACTS
from tests.support.oracle import KEYS, random_problem

TABLES = {
    "allocation": KEYS,
    "request_duals": ["request_id"],
    "contract_duals": ["contract_id"],
    "page_duals": ["page_id", "contract_id"],
}


@pytest.fixture
def problem():
    return [pa.table(rows) for rows in random_problem(4, pages=True, caps=True, contracts=7)]


@pytest.fixture
def frames(spark, problem):
    return [to_spark(spark, rows) for rows in problem]


def cached(spark):
    return set(spark.sparkContext._jsc.getPersistentRDDs())


@pytest.mark.parametrize("partitions", [1, 7])
def test_agrees_with_in_process(spark, problem, frames, partitions):
    expected, before = solve(*problem, tolerance=1e-10), cached(spark)
    assert len(expected.page_duals)
    batch = "spark.sql.execution.arrow.maxRecordsPerBatch"
    usual = spark.conf.get(batch)
    spark.conf.set(batch, 3)  # so that batches split pages
    settings = spark.sql("SET").collect()
    try:
        with solve(*frames, partitions=partitions, tolerance=1e-10) as result:
            assert result.objective == pytest.approx(expected.objective, rel=1e-9)
            for name, keys in TABLES.items():
                both = [getattr(result, name), to_spark(spark, getattr(expected, name))]
                if name == "page_duals":  # a missing row means 0, and the order of a sum can make that 1e-13
                    both = [rows.where("mu > 1e-9") for rows in both]
                assert_approx_df_equality(*(rows.orderBy(keys) for rows in both), 1e-5)
        assert spark.sql("SET").collect() == settings
    finally:
        spark.conf.set(batch, usual)
    assert cached(spark) <= before


def test_summaries_merge_in_a_tree(monkeypatch, problem, frames):
    monkeypatch.setattr(engine, "FAN_IN", 1)
    with solve(*frames, partitions=4) as result:
        assert result.objective == pytest.approx(solve(*problem).objective, rel=1e-9)


def test_algorithm_1_keeps_no_growing_state(spark, problem, frames):
    before = cached(spark)
    with solve(*frames, method="paper", max_passes=6, partitions=2) as result:
        expected = solve(*problem, method="paper", max_passes=6)
        assert (result.status, result.objective) == ("max_passes", pytest.approx(expected.objective))
        assert result.allocation.count() == len(expected.allocation)
        assert len(cached(spark) - before) <= 2
        assert result.allocation._jdf.queryExecution().analyzed().toString().count("(cell#") == 2
    assert cached(spark) <= before


def test_a_huge_page_is_refused(spark, frames):
    supply = spark.range(500).selectExpr("id as request_id", "1 as supply", "'home' as page_id")
    with pytest.raises(InputError, match=r"(?s)limit of 100 slots.*500 rows.*home"):
        solve(supply, *frames[1:], partitions=2)


@pytest.mark.parametrize("partitions", [1, 2, 7, 200, 6700])
def test_each_address_leads_to_its_own_partition(spark, partitions):
    rows = to_spark(spark, pa.table({"address": addresses(partitions), "meant": range(partitions)}))
    assert rows.where(f"pmod(hash(cast(address as int)), {partitions}) = meant").count() == partitions


def test_partitions_without_rows_do_no_harm(spark):
    tables = [
        pa.table({"request_id": ["a", "b"], "supply": [10, 10], "page_id": ["p", "p"]}),
        pa.table({"contract_id": ["c"], "demand": [8]}),
        pa.table({"request_id": ["a"], "contract_id": ["c"]}),
    ]
    with solve(*(to_spark(spark, rows) for rows in tables), partitions=5) as result:
        assert [row.x for row in result.allocation.collect()] == pytest.approx([0.8])


def test_algorithm_1_outlives_the_loss_of_its_state(spark, monkeypatch, problem, frames):
    evolve = engine.SparkEngine.evolve

    def losing(self, *task):
        summary = evolve(self, *task)
        if len(self._steps) in (2, 4):
            self._evolved._jdf.queryExecution().analyzed().rdd().unpersist(True)
        return summary

    monkeypatch.setattr(engine.SparkEngine, "evolve", losing)
    with solve(*frames, method="paper", max_passes=4, partitions=2) as result:
        expected = solve(*problem, method="paper", max_passes=4)
        assert (result.objective, result.allocation.count()) == (
            pytest.approx(expected.objective),
            len(expected.allocation),
        )


def test_the_most_contracts_fit_sparks_limit_on_results():
    samples = max(16 * MOST_PAIRS, 20 * MOST_LINKS + 48 * MOST_KINKS)
    assert engine._fan_in(MAX_CONTRACTS) * engine.BYTES_PER_CONTRACT * MAX_CONTRACTS + samples < 2**30


def test_passes_and_packing_share_their_python_workers(spark):
    def parent(batches):
        yield pa.record_batch([[os.getppid()] * sum(map(len, batches))], ["id"])

    [(of_sql,)] = spark.range(1, numPartitions=1).mapInArrow(parent, "id long").collect()
    assert spark.sparkContext.parallelize([0], 1).map(lambda _: os.getppid()).collect() == [of_sql]


def test_closing_a_result_frees_its_files_and_its_frames_still_work(spark, frames):
    def files():
        return set(Path(spark.sparkContext._temp_dir).glob("blocks-*/*"))

    before = files()
    with solve(*frames, partitions=2) as result:
        allocation = result.allocation
        count = allocation.count()
        assert files() - before
    assert files() == before
    assert allocation.count() == count
