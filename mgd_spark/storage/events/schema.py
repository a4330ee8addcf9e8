"""The files of an events folder. A change that an older reader would misread needs a new EVENTS_VERSION."""

import pyarrow as pa

from mgd_spark.base.errors import InputError
from mgd_spark.tables.goals import GOALS
from mgd_spark.tables.plan_schemas import REAL, TEXT, TIME, WHOLE

EVENTS_VERSION = 1
DECISION = "decision"
IMPRESSION = "impression"
CLICK = "click"
CONVERSION = "conversion"
BEACONS = (IMPRESSION, CLICK, CONVERSION)  # These are in the order of the goals that they count toward.
KINDS = (DECISION, *BEACONS)
# These are their names in the totals, and in a bill.
COUNTED_AS = {DECISION: "chosen", IMPRESSION: "shown", CLICK: "clicked", CONVERSION: "converted"}
BEACON_COLUMNS = dict(zip(BEACONS, GOALS, strict=True))
# Spark and Arrow skip folders that begin with an underscore, so both read the whole folder as one table of events.
TOTALS_FOLDER = "_totals"
VIEWS_FOLDER = "_views"

EVENTS = pa.schema(
    {
        "format_version": WHOLE,
        "event": TEXT,
        "time": TIME,
        "server": TEXT,
        "serial": pa.int64(),
        "user": TEXT,
        "contract_id": TEXT,
        # Only decisions have the next five.
        "plan_id": TEXT,
        "slot": WHOLE,
        "request_id": TEXT,
        "attributes": pa.map_(TEXT, TEXT),
        "auction_price": REAL,
        # Only beacons have these. One is doubtful if the counters could not vouch that it was the first.
        "doubtful": pa.bool_(),
        "cpm": REAL,
        # These say which booking of the contract it counts for, and when its ad was chosen.
        "goal": TEXT,
        "flight_ends_at": TIME,
        "decided_at": TIME,
        # This is what a click or a conversion costs. It is null where the contract has no price of any kind.
        "outcome_price": REAL,
        "currency": TEXT,
    }
)
SPARK_EVENTS = (
    "format_version int, event string, time timestamp, server string, serial long, user string, contract_id string, "
    "slot int, attributes map<string, string>, auction_price double, plan_id string, cpm double, "
    "outcome_price double, currency string"
)
# The sample of scored views has a row for each request of a view. The lists go by its candidates.
VIEWS = pa.schema(
    {
        "format_version": WHOLE,
        "view_id": TEXT,
        "time": TIME,
        "weight": REAL,
        "user": TEXT,
        "auction_price": REAL,
        "position": WHOLE,
        "slots": WHOLE,
        "attributes": pa.map_(TEXT, TEXT),
        "contract_id": pa.list_(TEXT),
        "interest": pa.list_(REAL),
        "eligible": pa.list_(pa.bool_()),
        "ctr": pa.list_(REAL),
        "cvr": pa.list_(REAL),
    }
)
# A row has a request_id and slots, or else a contract_id and the other counts.
# The last count adds up how long the clicks or conversions that are their contract's goal took to come.
COUNTS = ("slots", *COUNTED_AS.values(), "doubtful", "minutes_waited")
BOOKING = ("goal", "flight_ends_at")  # Rows of beacons have these. Rows without them count for any booking.
TOTALS = pa.schema(
    {"format_version": WHOLE, "part": TEXT, "sequence": pa.int64(), "starts_at": TIME}
    | {"request_id": TEXT, "contract_id": TEXT, "goal": TEXT, "flight_ends_at": TIME}
    | dict.fromkeys(COUNTS, pa.int64())
)


def check_version(version: int, where: object) -> None:
    if version > EVENTS_VERSION:
        raise InputError(
            f"{where} has events of format {version}, and this release reads up to {EVENTS_VERSION}. Upgrade."
        )
