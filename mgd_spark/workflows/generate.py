"""Write a simulated input."""

import os
from dataclasses import dataclass, replace
from datetime import date
from typing import Literal

from mgd_spark.base.arguments import check_choice, check_number, takes_decimals, utc_time
from mgd_spark.base.errors import InputError
from mgd_spark.base.locations import Location
from mgd_spark.base.log import collected_warnings
from mgd_spark.base.results import StepResult
from mgd_spark.planning.preparation.generate import generate as generate_instance
from mgd_spark.planning.preparation.generate import generate_views
from mgd_spark.planning.preparation.synthetic import InstanceSpec
from mgd_spark.planning.preparation.synthetic_views import ViewsSpec
from mgd_spark.planning.preparation.write_tables import place_of
from mgd_spark.spark.session import EngineChoice, Session
from mgd_spark.tables.input_schemas import MAX_CONTRACTS, MAX_SLOTS_PER_PAGE
from mgd_spark.tables.timestamp_parsing import instant


@dataclass(frozen=True, kw_only=True)
class Generated(StepResult):
    output: str
    tables: dict[str, str]  # Each table's location.


@takes_decimals
def generate(
    output: str | os.PathLike[str],
    *,
    edges: int = 100_000,
    contracts: int = 200,
    slots: int = 3,
    degree: float = 10,
    sell_through: float = 0.9,
    days: int = 0,
    start: date | str = "2026-01-05",
    capped: float = 0,
    visits: float = 1,
    auction_price: float = 0,
    views: int | None = None,
    drift: float = 0.1,
    seed: int = 0,
    format: Literal["parquet", "delta", "csv"] = "parquet",
    overwrite: bool = False,
    engine: EngineChoice = None,
) -> Generated:
    """Write a simulated supply, contracts and edges of any size, on Spark.

    With `views`, write a week's log of scored views, the contracts, and the scored views that then come.
    `mgd generate --help` describes each keyword.
    """
    check_choice("format", format, ("parquet", "delta", "csv"))
    check_number("edges", edges, 1, whole=True)
    check_number("contracts", contracts, 1, MAX_CONTRACTS, whole=True)
    check_number("slots", slots, 1, MAX_SLOTS_PER_PAGE, whole=True)
    check_number("degree", degree, 1, 10_000)
    check_number("sell_through", sell_through, 0, 1e6)
    check_number("days", days, 0, 366, whole=True)
    check_number("capped", capped, 0, 1)
    check_number("visits", visits, 0.001, 100)
    check_number("auction_price", auction_price, 0, 1e12)
    check_number("views", views, 100, whole=True)
    check_number("drift", drift, 0, 2)
    check_number("seed", seed, 0, whole=True)
    if views and (capped or auction_price):
        raise InputError("--views has no users or prices, so it takes neither --capped nor --auction-price")
    spec = InstanceSpec(
        edges=edges,
        contracts=contracts,
        slots=slots,
        degree=degree,
        sell_through=sell_through,
        seed=seed,
        days=days,
        start=instant(utc_time("start", start)),
        capped=capped,
        visits=visits,
        auction_price=auction_price,
    )
    root = Location.parse(output)
    session = Session.of(engine or "spark")
    with collected_warnings() as warnings:
        if views:
            session.input_bytes = 100 * views * slots * degree
            of_views = ViewsSpec(replace(spec, days=days or 1), views, drift)
            names = generate_views(session.spark, of_views, root, format, overwrite)
        else:
            session.input_bytes = 10 * edges * (1 + days)
            names = generate_instance(session.spark, spec, root, format, overwrite)
    tables = {name: place_of(root, name, format).text for name in names}
    return Generated(output=root.text, tables=tables, warnings=warnings)
