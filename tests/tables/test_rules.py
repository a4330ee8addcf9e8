"""The input rules, on both engines."""

import numpy as np
import pyarrow as pa
import pytest

from mgd_spark import InputError, solve
from mgd_spark.spark.dataframes import to_spark

GOOD = {
    "supply": {"request_id": ["r1", "r2"], "supply": [10.0, 20.0], "page_id": ["p", "p"]},
    "contracts": {"contract_id": ["007", "7"], "demand": [5.0, 5.0]},
    "edges": {"request_id": ["r1", "r2"], "contract_id": ["007", "7"]},
}
CROWDED = {"request_id": [f"r{i}" for i in range(101)], "supply": [1] * 101, "page_id": ["p"] * 101}
BAD = [
    ("supply", {"supply": None}, "column supply: missing"),
    ("edges", {"Request ID": ["r1", "r2"]}, "column request_id: given 2 times"),
    ("edges", {"request_id": pa.array([], pa.string()), "contract_id": pa.array([], pa.string())}, "empty"),
    ("supply", {"request_id": ["r1", "r1"], "page_id": ["p", "q"]}, r"request_id: duplicate id \(1 row\).*\n.*'r1'"),
    ("contracts", {"contract_id": ["7", "7"]}, r"contract_id: duplicate id \(1 row\).*\n.*'7'"),
    ("edges", {"request_id": ["r1", "r1"], "contract_id": ["7", "7"]}, r"duplicate edge \(1 row\).*\n.*'r1'"),
    ("edges", {"request_id": ["x", "y"]}, r"request_id: not in supply \(2 rows\).*\n.*'x'"),
    ("edges", {"contract_id": ["07", "7"]}, r"contract_id: not in contracts \(1 row\).*\n.*'07'"),
    ("edges", {"request_id": [None, ""]}, r"request_id: null or empty \(2 rows\)"),
    ("supply", {"supply": [None, 1.0]}, r"supply: null or empty \(1 row\).*\n.*'r1'"),
    ("supply", {"supply": [np.inf, -1.0]}, r"supply: not a number from 0 .*\(2 rows\)"),
    ("supply", {"slots": [0, 1.5]}, r"slots: not a whole number .*\(2 rows\)"),
    ("supply", {"max_fill": [1.1, 1]}, r"max_fill: not a number from 0 to 1 \(1 row\)"),
    ("edges", {"interest": [np.nan, 0]}, r"interest: not a number.*\n.*nan"),
    ("contracts", {"demand": ["5", "lots"]}, r"demand: not a number.*\n.*'lots'"),
    ("contracts", {"smoothness": [0, 1]}, "smoothness: not a number"),
    ("contracts", {"contract_id": [1.5, 2.5]}, "contract_id: holds double"),
    ("supply", CROWDED, "limit of 100 slots"),
]


def tables(name="supply", changes=None):
    given = GOOD | {name: GOOD[name] | (changes or {})}
    return [pa.table({key: values for key, values in table.items() if values is not None}) for table in given.values()]


@pytest.mark.parametrize(("name", "changes", "message"), BAD)
def test_both_engines_refuse_alike(spark, name, changes, message):
    with pytest.raises(InputError, match=f"table {name}.*{message}") as in_process:
        solve(*tables(name, changes))
    with pytest.raises(InputError) as on_spark:
        solve(*(to_spark(spark, rows) for rows in tables(name, changes)), partitions=2)
    assert str(on_spark.value).partition("\n")[0] == str(in_process.value).partition("\n")[0]


def test_integer_ids_match_text_ids():
    result = solve(*tables("edges", {"contract_id": [7, 7]}))
    assert result.contract_duals["delivered"].to_pylist() == pytest.approx([0, 5])


def test_a_near_miss_gets_a_warning(caplog):
    solve(*tables("contracts", {"priorty": [1, 2], "advertiser": ["x", "y"]}))
    assert caplog.messages == ["table contracts: column 'priorty' is ignored; is priority meant?"]


def test_tables_past_a_limit_are_refused():
    supply, contracts, edges = tables()
    with pytest.raises(InputError, match="limit of 2,000,000 rows"):
        solve(supply, contracts.take(np.zeros(2_000_001, int)), edges)
    with pytest.raises(InputError, match="limit of 1,000,000 edges"):
        solve(supply, contracts, edges.take(np.zeros(1_000_001, int)))
