"""Give a price to start from to each contract that a plan's supply does not show."""

import numpy as np
import pyarrow as pa

from mgd_spark.core.model import Floats
from mgd_spark.tables.book import STANDARD, Book
from mgd_spark.tables.time_columns import Horizon


def theta_for_all_views(book: Book) -> Floats:
    """Return the theta at which a contract with an alpha of 0 asks for each of its views."""
    return np.asarray(book.smoothness / (book.smoothness + np.maximum(book.priority, 0)))


def with_starting_prices(duals: pa.Table, horizon: Horizon | None) -> pa.Table:
    """Return contract_duals with a starting price for each contract that has no eligible supply.

    At that price the contract takes every view that it is eligible for, until pacing has seen how many there are.
    """
    book = Book(duals)
    is_unforecast = (duals["eligible_supply"].to_numpy() == 0) & (book.kind == STANDARD) & (book.booked > 0)
    if horizon:
        is_unforecast &= ~book.outside(horizon)
    if not is_unforecast.any():
        return duals
    duals = duals.append_column("starting_alpha", pa.array(np.zeros(len(book)), mask=~is_unforecast))
    theta = theta_for_all_views(book) * (book.demand > 0)
    return duals.append_column("starting_theta", pa.array(theta, mask=~is_unforecast))


def starting_prices(book: Book, alpha: Floats, theta: Floats) -> tuple[Floats, Floats]:
    """Return the alpha and theta with which each contract would bid like the median contract that has a price."""
    priced = (theta > 0) & (alpha != 0)
    if not priced.any():
        return np.zeros(len(book)), np.ones(len(book))
    markup = np.median((alpha - book.priority - book.smoothness)[priced])
    slope = np.median((theta / book.smoothness)[priced])
    return np.maximum(book.priority + book.smoothness + markup, -book.fairness), slope * book.smoothness
