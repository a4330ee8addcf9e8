"""What each kind of beacon costs each contract. Events keep this, so that a bill outlasts the plan."""

import pyarrow as pa

from mgd_spark.storage.events.event_records import Charge
from mgd_spark.tables.book import HOUSE, Book
from mgd_spark.tables.price_columns import PRICE_NAMES, billed_at

NOT_BOOKED: tuple[Charge, ...] = ((None, None, None),) * len(PRICE_NAMES)


def charges_of(bookings: pa.Table, book: Book) -> dict[str, tuple[Charge, ...]]:
    """Return each contract's charges, in the order of BEACONS. `bookings` is in the order of the book."""
    names = "contract_id", "currency", *PRICE_NAMES
    columns = (bookings[name].to_pylist() if name in bookings.column_names else [None] * len(book) for name in names)
    charges: dict[str, tuple[Charge, ...]] = {}
    for goal, kind, name, currency, *prices in zip(book.goal.tolist(), book.kind.tolist(), *columns, strict=True):
        if billed := billed_at(prices, goal):
            cpm, cpc, cpa = billed
            charges[name] = (cpm, 0.0, currency), (cpm, cpc, currency), (cpm, cpa, currency)
        else:  # Nobody expects a house ad to have a price.
            charges[name] = ((0.0, 0.0 if kind == HOUSE else None, None),) * len(PRICE_NAMES)
    return charges
