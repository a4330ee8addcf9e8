"""Events as a server queues them, and their rows in Arrow."""

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from mgd_spark.events.schema import DECISION, EVENTS, EVENTS_VERSION
from mgd_spark.tables.plan_schemas import TEXT, TIME, conform


class Slots(NamedTuple):
    """What all decisions for the same attributes share. The last two have an entry for each slot."""

    plan_id: str
    request_ids: list[str]
    attributes: list[list[tuple[str, str]]]


# These are plain tuples, which cost a decision the least. Times are in microseconds.
# A decision has its time, the serial of its first slot, the user's hash, the contracts, Slots and the auction's price.
Decision = tuple[float, int, str | None, list[str | None], Slots, float | None]
# A beacon has the kind of event, its time, and the server, serial, user's hash and contract of its token.
Beacon = tuple[str, float, str, int, str | None, str]


def _times(micros: Sequence[float]) -> pa.Array:
    return pa.array(np.array(micros, np.int64), TIME)


def decision_rows(server: str, decisions: Sequence[Decision]) -> pa.Table:
    """Return a row for each slot."""
    times, serials, users, contracts, pages, prices = zip(*decisions, strict=True)
    _, first, page = np.unique(np.fromiter(map(id, pages), np.int64), return_index=True, return_inverse=True)
    distinct = [pages[k] for k in first.tolist()]
    widths = np.array([len(one.request_ids) for one in distinct])
    decision = np.repeat(np.arange(len(page)), widths[page])
    slot = np.arange(len(decision)) - (np.cumsum(widths[page]) - widths[page])[decision]
    shared = (np.cumsum(widths) - widths)[page[decision]] + slot
    attributes = [pairs for one in distinct for pairs in one.attributes]
    columns = {
        "format_version": pa.repeat(EVENTS_VERSION, len(slot)),
        "event": pa.repeat(DECISION, len(slot)),
        "time": _times(times).take(decision),
        "server": pa.repeat(server, len(slot)),
        "serial": np.array(serials)[decision] + slot,
        "user": pa.array(users, TEXT).take(decision),
        "contract_id": pa.array(list(chain.from_iterable(contracts)), TEXT),
        "plan_id": pa.array([one.plan_id for one in distinct]).take(page[decision]),
        "slot": slot,
        "request_id": pa.array([name for one in distinct for name in one.request_ids]).take(shared),
        "attributes": pa.array(attributes, EVENTS.field("attributes").type).take(shared),
        "auction_price": pa.array(prices, pa.float64()).take(decision),
    }
    return conform(EVENTS, dict(columns))


def beacon_rows(beacons: Sequence[Beacon]) -> pa.Table:
    kinds, times, servers, serials, users, contracts = zip(*beacons, strict=True)
    texts = {"event": kinds, "server": servers, "user": users, "contract_id": contracts}
    others = {"format_version": pa.repeat(EVENTS_VERSION, len(kinds)), "time": _times(times), "serial": list(serials)}
    return conform(EVENTS, {name: pa.array(values, TEXT) for name, values in texts.items()} | others)
