"""What a bid says of a contract, beyond its id."""

from typing import NamedTuple

import pyarrow as pa

from mgd_spark.tables.plan_schemas import CREATIVE


class Creative(NamedTuple):
    contract_id: str
    cpm: float | None
    markup: str | None
    advertiser_domain: str | None


def creatives_of(bookings: pa.Table) -> list[Creative]:
    columns = (
        bookings[name].to_pylist() if name in bookings.column_names else [None] * len(bookings)
        for name in ("contract_id", *CREATIVE.names)
    )
    return [Creative(*row) for row in zip(*columns, strict=True)]
