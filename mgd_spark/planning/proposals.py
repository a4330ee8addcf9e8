"""Put proposals beside the booked contracts, so that the graph is checked and packed once for all of them."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mgd_spark.base.errors import InputError
from mgd_spark.planning.problem import Problem, in_memory, known_columns, posed_contracts
from mgd_spark.tables.id_lookup import lookup
from mgd_spark.tables.input_schemas import CONTRACTS, EDGES, Table, with_group
from mgd_spark.tables.to_arrow import union
from mgd_spark.tables.validate import checked

PROPOSALS = Table(
    "proposals", tuple(replace(c, required=False) if c.name == "demand" else c for c in CONTRACTS.columns)
)
PROPOSAL_EDGES = replace(EDGES, name="proposal_edges", may_be_empty=True)
MARK = "\U0010fffd"  # This private-use character goes before a proposal's id, which a booked contract may have too.


def proposals_table(exclusive_by: str | None) -> Table:
    """A proposal need not name its exclusion group."""
    return replace(with_group(PROPOSALS, exclusive_by).without([exclusive_by or ""]), may_be_empty=False)


def _marked_edges(problem: Problem, given: Any) -> Any:
    if problem.on_spark:
        from pyspark.sql import functions as F

        from mgd_spark.spark import dataframes

        rows = dataframes.checked(
            PROPOSAL_EDGES, dataframes.to_spark(problem.edges.sparkSession, known_columns(PROPOSAL_EDGES, given))
        )
        return dataframes.union(
            [
                problem.edges,
                rows.select("request_id", F.concat(F.lit(MARK), "contract_id").alias("contract_id"), "interest"),
            ]
        )
    rows = checked(PROPOSAL_EDGES, in_memory(PROPOSAL_EDGES, given, 10**9))
    rows = rows.set_column(rows.column_names.index("contract_id"), "contract_id", _marked(rows["contract_id"]))
    return union([problem.edges, rows])


def _marked(ids: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.binary_join_element_wise(MARK, ids.cast(pa.string()), "").cast(pa.large_string())


def with_proposals(problem: Problem, proposals: Any, edges: Any) -> tuple[Problem, pa.Table]:
    """Return the problem with the proposals last among its contracts, and their ids and demands as they were given."""
    table = proposals_table(problem.settings.exclusive_by)
    given = in_memory(table, proposals)
    clean = checked(table, given, unique="contract_id")
    asked = pa.table(
        {
            "contract_id": clean["contract_id"],
            "demand": clean["demand"] if "demand" in clean.column_names else pa.nulls(len(clean), pa.float64()),
        }
    )
    columns = {
        c.name: pa.nulls(len(given)) for c in with_group(CONTRACTS, problem.settings.exclusive_by).columns if c.required
    }
    columns |= {name: given[name] for name in given.column_names} | {"demand": asked["demand"].fill_null(0)}
    posed = posed_contracts(table.name, pa.table(columns), problem.horizon, problem.settings)
    # A proposal that changes a booking starts from what that booking has had.
    earlier = lookup(clean["contract_id"], problem.contracts["contract_id"])
    delivered = np.r_[problem.delivered, np.where(earlier >= 0, problem.delivered[earlier], 0)]
    posed = posed.set_column(0, "contract_id", _marked(posed["contract_id"]))
    contracts = pa.concat_tables([problem.contracts, posed], promote_options="permissive")
    contracts = contracts.select([name for name in contracts.column_names if name != "paused"])  # It is still owed.
    booked, edges = np.r_[problem.booked, posed["demand"].to_numpy()], _marked_edges(problem, edges)
    return replace(problem, contracts=contracts, edges=edges, booked=booked, delivered=delivered).with_demands(), asked


def unmarked(error: InputError) -> InputError:
    """Name the table of the proposals' edges in a message that is about them."""
    mark, faults = ascii(MARK)[1:-1], re.split(r"\n(?=table )", str(error))
    own = (
        f.replace("table edges", "table proposal_edges").replace("in contracts", "in proposals") if mark in f else f
        for f in faults
    )
    return InputError("\n".join(own).replace(mark, ""))
