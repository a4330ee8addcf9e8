"""A problem's time, as a replay steps through it. Each page and interval is replayed as a page of its own."""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mgd_spark.base.errors import refuse
from mgd_spark.core.model import Floats, Ints
from mgd_spark.solver.problem import Problem
from mgd_spark.tables.cumulative_traffic import CumulativeTraffic
from mgd_spark.tables.graph import check_graph
from mgd_spark.tables.input_schemas import EDGES, SUPPLY
from mgd_spark.tables.pack import by_interval
from mgd_spark.tables.time_columns import micros
from mgd_spark.tables.timestamp_parsing import HOUR
from mgd_spark.tables.validate import checked

FEWEST_TICKS = 200
MOST_TICKS = 1000


class ReplayTimeline(NamedTuple):
    marks: Floats  # the instants between ticks
    request_id: pa.Array
    forecast: CumulativeTraffic
    request: Ints  # this and the next two are by row of the written-out supply
    first: Floats
    last: Floats

    def during(self, flow: CumulativeTraffic, begin: float, end: float, rows: Any = slice(None)) -> Floats:
        """Return the traffic that these rows have between two instants."""
        request = self.request[rows]
        first = self.first[rows]
        last = self.last[rows]
        return np.maximum(
            flow.until(request, np.clip(end, first, last)) - flow.until(request, np.clip(begin, first, last)), 0
        )


def written_out(problem: Problem) -> tuple[pa.Table, pa.Table, ReplayTimeline]:
    """Return the supply and the edges of the same problem without times, and what relates them to time."""
    assert problem.horizon
    given = checked(SUPPLY, problem.supply)
    edges = checked(EDGES, problem.edges)
    graph, faults = check_graph(given, edges, problem.book, problem.rules())
    refuse(faults)
    assert graph
    rows, row, edge = by_interval(graph, problem.rules())
    first = micros(rows["starts_at"])
    ids = given["request_id"].unique()
    terms = ("supply", "pv_cap", "slots", "max_fill", "position", "auction_price")
    columns = {name: rows[name] for name in terms if name in rows.column_names}
    if "page_id" in rows.column_names:
        columns["page_id"] = pc.binary_join_element_wise(
            rows["page_id"].cast(pa.string()), pa.array(first).cast(pa.string()), "@"
        )
    edges = edges.take(edge).drop_columns("request_id").append_column("request_id", pa.array(row))
    hours = max((problem.horizon.last - problem.horizon.first) / HOUR, 1)
    marks = np.linspace(*problem.horizon, 1 + min(round(hours * np.ceil(FEWEST_TICKS / hours)), MOST_TICKS))
    flow = CumulativeTraffic(given, pc.index_in(given["request_id"], ids).to_numpy(), len(ids))
    calendar = ReplayTimeline(
        marks, ids, flow, pc.index_in(rows["request_id"], ids).to_numpy(), first, micros(rows["ends_at"])
    )
    return pa.table(columns | {"request_id": np.arange(len(rows))}), edges, calendar
