"""Events as a server queues them, and their rows in Arrow."""

from collections.abc import Collection, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from mgd_spark.storage.events.schema import DECISION, EVENTS, EVENTS_VERSION
from mgd_spark.tables.plan_schemas import TEXT, TIME, conform
from mgd_spark.tables.time_columns import timestamps

BEACON_BYTES = (
    300  # An event takes about this many in Python, and each text of a decision this many more than its length.
)
TEXT_BYTES = 20
MAX_DECISION_BYTES = 500_000  # A view's attributes are repeated for each slot, which could make megabytes of them.


class Slots(NamedTuple):
    """What all decisions for the same attributes share. The lists have an entry for each slot."""

    plan_id: str
    request_ids: list[str]
    attributes: list[list[tuple[str, str]]]
    size: int  # About how many bytes a decision takes while it waits to be written.

    @classmethod
    def of(
        cls, plan_id: str, request_ids: list[str], slots: list[dict[str, tuple[str, str]]], planned: Collection[str]
    ) -> "Slots":
        """Take each slot's attributes by their canonical names. Of a huge view, only the planned ones are kept."""

        def size(attributes: list[list[tuple[str, str]]]) -> int:
            texts = chain(request_ids, *chain.from_iterable(attributes))
            return BEACON_BYTES + sum(len(text.encode()) + TEXT_BYTES for text in texts)

        attributes = [list(slot.values()) for slot in slots]
        if (whole := size(attributes)) <= MAX_DECISION_BYTES:
            return cls(plan_id, request_ids, attributes, whole)
        attributes = [[slot[name] for name in planned if name in slot] for slot in slots]
        return cls(plan_id, request_ids, attributes, size(attributes))


# These are plain tuples, which cost a decision the least. Times are in microseconds.
# A decision has its time, its server, the serial of its first slot, the user's hash, Slots, and each slot's contract
# and auction price.
Decision = tuple[float, str, int, str | None, Slots, list[str | None], list[float | None]]
# A charge has the cpm that the contract is billed at, the price of this click or conversion, and the currency.
Charge = tuple[float | None, float | None, str | None]
# A beacon has the kind of event, its time, the server, serial, user's hash and contract of its token, whether it is
# doubtful, and its charge. Then come its token's goal, the end of its flight or None, and its time.
Beacon = tuple[str, float, str, int, str | None, str, bool, Charge, str, float | None, float]


def _times(micros: Sequence[float]) -> pa.Array:
    return pa.array(np.array(micros, np.int64), TIME)


def decision_rows(decisions: Sequence[Decision]) -> pa.Table:
    """Return a row for each slot."""
    times, servers, serials, users, pages, contracts, prices = zip(*decisions, strict=True)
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
        "server": pa.array(servers, TEXT).take(decision),
        "serial": np.array(serials)[decision] + slot,
        "user": pa.array(users, TEXT).take(decision),
        "contract_id": pa.array(list(chain.from_iterable(contracts)), TEXT),
        "plan_id": pa.array([one.plan_id for one in distinct]).take(page[decision]),
        "slot": slot,
        "request_id": pa.array([name for one in distinct for name in one.request_ids]).take(shared),
        "attributes": pa.array(attributes, EVENTS.field("attributes").type).take(shared),
        "auction_price": pa.array(list(chain.from_iterable(prices)), pa.float64()),
    }
    return conform(EVENTS, dict(columns))


def beacon_rows(beacons: Sequence[Beacon]) -> pa.Table:
    kinds, times, servers, serials, users, contracts, doubtful, paid, goals, ends, decided = zip(*beacons, strict=True)
    cpm, prices, currencies = zip(*paid, strict=True)
    texts = {"event": kinds, "server": servers, "user": users, "contract_id": contracts, "goal": goals}
    others = {"format_version": pa.repeat(EVENTS_VERSION, len(kinds)), "time": _times(times), "serial": list(serials)}
    others |= {"doubtful": list(doubtful), "cpm": pa.array(cpm, pa.float64())}
    others |= {"outcome_price": pa.array(prices, pa.float64()), "currency": pa.array(currencies, TEXT)}
    others |= {"flight_ends_at": timestamps(np.array(ends, float)), "decided_at": _times(decided)}
    return conform(EVENTS, {name: pa.array(values, TEXT) for name, values in texts.items()} | others)
