"""The tables of a plan: their schemas, and the rows that a solved block adds to them."""

import numpy as np
import pyarrow as pa

from mgd_spark.core.model import Prices
from mgd_spark.core.paper import State
from mgd_spark.core.solution import Solution, exact_solution, owners
from mgd_spark.tables.pack import Packed
from mgd_spark.tables.schema import SUPPLY
from mgd_spark.tables.validate import numbers

FORMAT_VERSION = 1
TEXT, REAL, WHOLE, TIME = pa.string(), pa.float64(), pa.int32(), pa.timestamp("us", "UTC")


def _schema(**columns: pa.DataType) -> pa.Schema:
    return pa.schema(columns)


RUNS = _schema(
    plan_id=TEXT, run_id=TEXT, format_version=WHOLE, status=TEXT, method=TEXT, passes=WHOLE, objective=REAL, gap=REAL,
    residual=REAL, fulfilment=REAL, started_at=TIME, finished_at=TIME, promoted_at=TIME, as_of=TIME, held_back=TEXT,
    settings=TEXT, inputs=TEXT,
)  # fmt: skip
# Stored with a plan_id column, by which they are partitioned.
PLAN_TABLES = {
    "contract_duals": _schema(
        contract_id=TEXT, alpha=REAL, theta=REAL, demand=REAL, delivered=REAL, priority=REAL, smoothness=REAL,
        interest_weight=REAL, poi_id=TEXT, eligible_supply=REAL,
    ),
    "request_duals": _schema(
        request_id=TEXT, beta=REAL, supply=REAL, pv_cap=REAL, slots=WHOLE, max_fill=REAL, page_id=TEXT, position=WHOLE
    ),
    "allocation": _schema(request_id=TEXT, contract_id=TEXT, x=REAL, impressions=REAL, delta=REAL, ctr=REAL, cvr=REAL),
    "page_duals": _schema(page_id=TEXT, contract_id=TEXT, mu=REAL),
    "iterations": _schema(pass_number=WHOLE, residual=REAL, dual_value=REAL, seconds=REAL, accepted=pa.bool_()),
}  # fmt: skip


def conform(schema: pa.Schema, columns: dict[str, object]) -> pa.Table:
    """Build a table of this schema, with nulls for the columns not given."""
    given = pa.table(columns)
    full = [given[f.name].cast(f.type) if f.name in columns else pa.nulls(len(given), f.type) for f in schema]
    return pa.table(full, schema=schema)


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
