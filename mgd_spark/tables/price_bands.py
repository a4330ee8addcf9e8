"""Auction prices in blocks and in stored rows. A page whose prices have bands is planned as one page for each band."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mgd_spark.core.model import Block, Floats, Ints
from mgd_spark.tables.input_schemas import BANDS, SUPPLY
from mgd_spark.tables.validate import numbers


def has_bands(columns: list[str]) -> bool:
    return not set(BANDS).isdisjoint(columns)


def scaled_supply(requests: pa.Table, factor: Floats | float) -> pa.Table:
    """Multiply the traffic of each row. Its pv_cap goes along, since serving knows a cap as a share."""
    for name in {"supply", "pv_cap"} & set(requests.column_names):
        scaled = pc.multiply(requests[name], factor if isinstance(factor, float) else pa.array(factor))
        requests = requests.set_column(requests.column_names.index(name), name, scaled)
    return requests


def band_prices(requests: pa.Table) -> Floats:
    """Return a row for each band, with each request's price in it."""
    return np.array([numbers(SUPPLY, requests, name) for name in BANDS]) * numbers(SUPPLY, requests, "auction_price")


def row_prices(requests: pa.Table) -> Floats:
    """Return the price that each row of a block is planned at."""
    if "band" not in requests.column_names:
        return numbers(SUPPLY, requests, "auction_price")
    return np.asarray(band_prices(requests)[requests["band"].to_numpy() - 1, np.arange(len(requests))])


def traffic_share(requests: pa.Table) -> Floats:
    """Return the part of its request's traffic that each row of a block has."""
    share = numbers(SUPPLY, requests, "daypart_share", 1.0)
    return share / len(BANDS) if "band" in requests.column_names else share


def _repeated(start: Ints) -> Ints:
    return np.r_[(start[:-1] + start[-1] * np.arange(len(BANDS))[:, None]).ravel(), len(BANDS) * start[-1]].astype(
        np.uint32
    )


def with_prices(block: Block, requests: pa.Table, rates: pa.Table, weight: float) -> tuple[Block, pa.Table, pa.Table]:
    """Take the auction's price off each edge's gain. With bands, the block and its labels come once for each."""
    degree = np.diff(block.edge_start)
    count = len(BANDS)
    if not has_bands(requests.column_names):
        return block._replace(gain=block.gain - np.repeat(weight * row_prices(requests), degree)), requests, rates
    gain = np.repeat(-weight * band_prices(requests), degree, axis=1)
    gain += block.gain
    same = (
        np.tile(one, count) for one in (block.supply / count, block.slots, block.max_fill, block.cap, block.contract)
    )
    by_edge = np.tile(block.yields, count), np.tile(block.reserved, count)
    requests = pa.concat_tables([scaled_supply(requests, 1 / count)] * count)
    requests = requests.append_column("band", [np.arange(1, count + 1, dtype=np.int32).repeat(len(block.supply))])
    block = Block._make([_repeated(block.page_start), _repeated(block.edge_start), *same, gain.ravel(), *by_edge])
    return block, requests.combine_chunks(), pa.concat_tables([rates] * count).combine_chunks()
