"""The rows that a solved block adds to the tables of a plan."""

import numpy as np
import pyarrow as pa

from mgd_spark.core.model import Prices
from mgd_spark.core.paper import State
from mgd_spark.core.solution import Solution, exact_solution, owners
from mgd_spark.tables.pack import Packed
from mgd_spark.tables.schema import SUPPLY
from mgd_spark.tables.stored import PLAN_TABLES, conform
from mgd_spark.tables.validate import numbers


def solve_block(packed: Packed, state: State | None, prices: Prices) -> Solution:
    return exact_solution(packed.block, prices) if state is None else state.solution(packed.block)


def block_rows(name: str, packed: Packed, solved: Solution, contract_id: pa.Array) -> pa.Table:
    """Return a block's part of allocation, request_duals or page_duals."""
    block, (requests, rates) = packed
    if name == "allocation":
        columns = {
            "request_id": requests["request_id"].take(solved.request),
            "contract_id": contract_id.take(block.contract[solved.edge]),
            "x": solved.x,
            "impressions": solved.x * block.supply[solved.request],
            "delta": solved.delta,
            **{rate: rates[rate].take(solved.edge) for rate in rates.column_names},
        }
    elif name == "request_duals":
        columns = {column: requests[column] for column in requests.column_names}
        columns |= {"beta": solved.beta, "slots": block.slots, "max_fill": numbers(SUPPLY, requests, "max_fill")}
    else:
        k = np.flatnonzero(solved.mu > 0)
        if not len(k):
            return PLAN_TABLES[name].empty_table()
        pair = owners(block.page_start)[solved.request[k]] * len(contract_id) + block.contract[solved.edge[k]]
        k = k[np.unique(pair, return_index=True)[1]]
        columns = {
            "page_id": requests["page_id"].take(solved.request[k]),
            "contract_id": contract_id.take(block.contract[solved.edge[k]]),
            "mu": solved.mu[k],
        }
    return conform(PLAN_TABLES[name], columns)
