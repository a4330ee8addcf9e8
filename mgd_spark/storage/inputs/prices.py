"""Read the contracts' prices as people write them. Planning does not need them, so a bad one only warns."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mgd_spark.base.errors import InputError
from mgd_spark.base.log import log
from mgd_spark.storage.inputs.number_formats import NumberFormat, money_sign, notations, plain
from mgd_spark.tables.price_columns import PRICE_NAMES, PRICES
from mgd_spark.tables.to_arrow import as_text, is_text
from mgd_spark.tables.units import CURRENCY, scaled
from mgd_spark.tables.validate import clean, fault

SIGN = re.compile(money_sign(rf"{CURRENCY}|[A-Z]{{3}}"))  # Any three capitals are taken for a code of ISO 4217.
# Other signs, such as $ and ¥, are those of several currencies.
CODES = {"€": "EUR", "£": "GBP", "US$": "USD", "₹": "INR", "₩": "KRW", "円": "JPY", "R$": "BRL", "ZŁ": "PLN"}


def _currency(*stated: str | None) -> str | None:
    """Return the first code among a price's statements of its currency, or else the first sign."""
    names = [CODES.get(name, name) for one in stated if (name := (one or "").strip("- \u00a0\u202f").upper())]
    return min(names, key=lambda name: not re.fullmatch("[A-Z]{3}", name), default=None)


def _numbers(name: str, cells: list[str], decimal: str | None, power: int) -> pa.Array:
    """Return cells that have no signs of money in plain notation."""
    try:
        notation = notations(PRICES, {name: cells}, "", decimal)[name]
    except InputError as error:
        log.warning("%s It is read with a decimal point.", error)
        notation = NumberFormat(".")
    return plain(pa.array(cells, pa.string()), notation, power)


def read_prices(rows: pa.Table, decimal: str | None) -> dict[str, pa.Array]:
    """Return those of cpm, cpc, cpa and currency that the contracts have. `rows` has the user's own headers."""
    headers = {name: rows.column_names[places[0]] for name, places in PRICES.positions(rows.column_names).items()}
    stated = as_text(rows[headers["currency"]]).to_pylist() if "currency" in headers else [None] * len(rows)
    currencies: list[str | None] = [None] * len(rows)
    columns = {}
    for name in (name for name in PRICE_NAMES if name in headers):
        given = rows[headers[name]]
        unit = PRICES.unit(name, headers[name])
        power = unit.power if unit else 0
        cells = [(cell or "").strip() for cell in as_text(given).to_pylist()]
        is_typed = is_text(given.type)
        bare = (
            _numbers(name, [SIGN.sub(r"\1", cell) for cell in cells], decimal, power)
            if is_typed
            else scaled(given, power)
        )
        price = clean(PRICES, pa.table({name: bare}))[0][name].combine_chunks()
        is_good = pc.and_(pc.greater_equal(price, 0), pc.less_equal(price, PRICES[name].high)).fill_null(False)
        is_bad = np.array(list(map(bool, cells)), bool) & ~np.asarray(is_good)
        for found in fault(PRICES.name, name, "not a price", rows.select(["contract_id", headers[name]]), is_bad):
            log.warning("bids and bills go without these values: %s", found)
        columns[name] = pc.if_else(is_good, price, None)
        for k in np.flatnonzero(is_good):
            sign = SIGN.search(cells[k])
            currencies[k] = currencies[k] or _currency(sign and sign[0], stated[k], unit and unit.currency)
    has_several = sum(np.asarray(pc.greater(price, 0).fill_null(False), int) for price in columns.values()) > 1
    problem = "several prices, of which the bill takes that of the goal, or else the first"
    for found in fault(PRICES.name, ", ".join(columns), problem, rows.select(["contract_id"]), has_several):
        log.warning("%s", found)
    return columns | ({"currency": pa.array(currencies, pa.string())} if any(currencies) else {})
