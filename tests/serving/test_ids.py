"""An id is the same id everywhere."""

import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from mgd_spark import InputError, solve
from mgd_spark.serving import BidwordIndex, Page, Plan, Roulette, Weights

ONES = [1, np.int8(1), np.uint64(1), 1.0, np.float32(1), Decimal("1.0"), b"1", np.str_("1"), pa.scalar(1)]
HOLDERS = [
    list,
    tuple,
    np.array,
    pd.Series,
    pd.Index,
    pa.array,
    pl.Series,
    dict.fromkeys,
    lambda ids: pd.Series(ids, index=[9, 0][: len(ids)]),
]
INTEREST = [[0.3, 0.1], [0.1, 0.3]]


@pytest.fixture(scope="module")
def plan(tmp_path_factory):
    supply = pd.DataFrame({"request_id": [1, 2], "supply": 100, "page_id": 1.0})
    edges = pd.DataFrame(
        {"request_id": [1.0, 1, 2, 2], "contract_id": [b"1", 2, Decimal(1), "2"], "interest": np.ravel(INTEREST)}
    )
    solve(supply, pd.DataFrame({"contract_id": [1, 2], "demand": 150}), edges).publish(
        store := tmp_path_factory.mktemp("ids")
    )
    return Plan.load(store)


def fill(plan, page, **options):
    return plan.fill_page(page, np.random.default_rng(0), **options)


@pytest.mark.parametrize("one", ONES, ids=repr)
def test_every_form_of_an_id_names_the_same_contract(plan, one):
    assert fill(plan, one) == fill(plan, Page([one, "2"], INTEREST)) == ["1", "2"]
    assert fill(plan, "1", exhausted=[one]) == [None, "2"]
    assert Roulette().fill(Weights([one], [[1]], pois=[one]), np.random.default_rng(0)) == ["1"]


@pytest.mark.parametrize("holder", HOLDERS)
def test_ids_may_come_in_any_container(plan, holder):
    assert fill(plan, Page(holder([2, 1]), INTEREST)) == ["2", "1"]
    assert fill(plan, "1", exhausted=holder([1, 7])) == [None, "2"]


@pytest.mark.parametrize("form", [int, float, str, lambda n: str(n).encode()])
@pytest.mark.parametrize("size", [1, 1000])
def test_an_exhausted_set_of_any_size_matches_whole_ids(plan, form, size):
    assert fill(plan, "1", exhausted={form(1), *map(form, range(3, 2 + size))}) == [None, "2"]
    assert fill(plan, "1", exhausted={"01", "12"}) == fill(plan, "1", exhausted="12") == ["1", "2"]


def test_deficits_and_uuids_follow_the_rule_for_ids():
    query = BidwordIndex(pd.DataFrame({"bidword": ["w"], "query": [5], "contract_id": [1]})).query(
        5, deficits=pd.Series({1: 3})
    )
    assert query._odds("w", ["1"]) == 3
    name = uuid.uuid4()
    assert Page([name], [[0]]).contracts == [str(name)]


@pytest.mark.parametrize("bad", [1.5, 2.0**53, np.float32(2**24), None, np.nan, True, b"\xff"], ids=repr)
def test_a_value_that_is_no_id_is_refused(bad):
    with pytest.raises(InputError, match="an id must be"):
        Page([bad], [[0]])
