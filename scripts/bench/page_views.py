"""The whole loop on simulated users, view by view, through a real AdServer. A referee keeps its own counts."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np
import pandas as pd

from mgd_spark import pace
from mgd_spark.core.model import Flags, Floats, Ints
from mgd_spark.planning.preparation.synthetic_users import page_views
from mgd_spark.serving import AdServer
from scripts.bench.families import first_seed, print_table
from scripts.bench.on_spark import measured

AUDIENCES, CONTRACTS, SLOTS, DAYS, SOLD = 24, 30, 3, 7, 0.8
START = pd.Timestamp("2026-05-04", tz="UTC")
IDS = [f"c{j}" for j in range(CONTRACTS)]


class Book(NamedTuple):
    """The contracts. Interest is by audience, and NaN where a contract does not target it."""

    interest: Floats
    running: Flags  # By day.
    per_day: Floats
    per_flight: Floats
    demand: Floats


class Outcome(NamedTuple):
    filled: str
    click_rate: float
    auction: float  # The part of all slots' worth that was left free.
    unevenness: float
    broken: int  # Ads that were chosen against targeting, a flight, a cap or a demand.


class Referee:
    """It counts what each user has seen, and says which contracts a view may have."""

    def __init__(self, book: Book, users: int) -> None:
        self.book, self.day, self.delivered = book, 0, np.zeros(CONTRACTS)
        self.today, self.ever = np.zeros((2, users, CONTRACTS))

    def open(self, user: int, audience: int, day: int) -> Flags:
        if day != self.day:
            self.day, self.today[:] = day, 0
        book = self.book
        wanted = ~np.isnan(book.interest[audience]) & book.running[day] & (self.delivered < book.demand)
        return np.asarray(wanted & (self.today[user] < book.per_day) & (self.ever[user] < book.per_flight))

    def count(self, user: int, shown: Ints) -> None:
        for counts in (self.delivered, self.today[user], self.ever[user]):
            counts[shown] += 1


def _site(seed: int, daily: int, visits: float) -> tuple[pd.DataFrame, pd.DataFrame, Book]:
    """Return two weeks of history, the views that follow, and demands that a weighted lottery could have met."""
    rng = np.random.default_rng(seed)
    drawn = page_views(rng, rng.lognormal(0, 1, AUDIENCES), 14 + DAYS, daily, visits)
    views = pd.DataFrame({"user": drawn.user, "audience": drawn.page, "day": (drawn.second // 86_400).astype(int) - 14})
    views["time"] = (START + pd.to_timedelta(drawn.second - 14 * 86_400, "s")).floor("s")
    level = np.random.default_rng([seed, 1]).lognormal(-0.5, 0.4, AUDIENCES)
    views["price"] = np.random.default_rng([seed, 2]).lognormal(np.log(level[drawn.page]), 0.8)
    targeted = rng.random((AUDIENCES, CONTRACTS)) < rng.uniform(0.2, 0.9, CONTRACTS)
    targeted[rng.integers(AUDIENCES, size=CONTRACTS), np.arange(CONTRACTS)] = True
    first, day = rng.choice([0, 0, 1, 2, 3], CONTRACTS), np.arange(DAYS)[:, None]
    running = (first <= day) & (day < first + rng.integers(3, DAYS + 1, CONTRACTS))
    kind = rng.choice(4, CONTRACTS, p=[0.4, 0.35, 0.1, 0.15])  # No cap, a daily one, one for the flight, or both.
    per_day = np.where(kind % 2, rng.choice([1, 2, 3, 5], CONTRACTS), np.inf)
    per_flight = np.where(kind > 1, rng.choice([4, 6, 10], CONTRACTS), np.inf)
    interest = np.where(targeted, 0.015 * rng.lognormal(0, 0.7, targeted.shape), np.nan)
    book, weight = (
        Book(interest, running, per_day, per_flight, np.full(CONTRACTS, np.inf)),
        rng.lognormal(0, 1, CONTRACTS),
    )
    lottery = Referee(book, drawn.user.max() + 1)
    for view in views[views.day >= 0].itertuples():
        tickets = lottery.open(view.user, view.audience, view.day) * weight / rng.exponential(size=CONTRACTS)
        winners = np.argsort(-tickets)[:SLOTS]
        lottery.count(view.user, winners[tickets[winners] > 0])
    return views[views.day < 0], views[views.day >= 0], book._replace(demand=np.ceil(SOLD * lottery.delivered))


def _prepare(folder: Path, history: pd.DataFrame, book: Book) -> None:
    first, days = book.running.argmax(axis=0), book.running.sum(axis=0)
    contracts = pd.DataFrame({"contract_id": IDS, "demand": book.demand}).assign(
        starts_at=START + pd.to_timedelta(first, "D"),
        ends_at=START + pd.to_timedelta(first + days, "D"),
        cap_per_day=book.per_day,
        cap_per_flight=book.per_flight,
    )
    audience, j = np.nonzero(~np.isnan(book.interest))
    scores = pd.DataFrame(
        {"audience": audience, "contract_id": np.take(IDS, j), "interest": book.interest[audience, j]}
    )
    targeting = pd.DataFrame({"contract_id": scores.contract_id, "attribute": "audience", "value": audience})
    tables = {"log": history, "contracts": contracts.replace(np.inf, np.nan), "scores": scores, "targeting": targeting}
    for name, rows in tables.items():
        rows.to_csv(folder / f"{name}.csv", index=False)
    roles = ["--audience=audience", "--user=user", "--time=time", f"--slots={SLOTS}", "--auction-price=price"]
    span = ["--period=hour", f"--start={START.date()}", f"--horizon-days={DAYS}", f"--output={folder}/input"]
    measured("mgd_spark", "prepare", *(f"--{name}={folder}/{name}.csv" for name in tables), *roles, *span)


def _play(views: pd.DataFrame, book: Book, due: Floats, lost: Floats, folder: Path) -> Outcome:
    """Serve the views from the plans in a folder. `due` is each schedule at each hour's start."""
    referee, rng = Referee(book, views.user.max() + 1), np.random.default_rng(0)
    clicks, free, broken, stray = 0.0, 0.0, 0, np.zeros(CONTRACTS)
    with AdServer(folder / "plans", events=folder / "events", seed=0) as server:
        for hour, own in views.groupby((views.time - START) // pd.Timedelta(hours=1)):
            server.flush()
            pace(folder / "plans", events=folder / "events", at=START + pd.Timedelta(hours=hour))
            server.refresh()
            for view in own.itertuples():
                allowed = referee.open(view.user, view.audience, view.day)
                ads = server.decide(
                    {"audience": view.audience}, user=view.user, slots=SLOTS, auction_price=view.price, at=view.time
                )
                tokens = {IDS.index(ad.contract_id): ad.token for ad in ads if ad}
                chosen = np.array([*tokens], int)
                shown = chosen[rng.random(len(chosen)) >= lost[chosen]]
                referee.count(view.user, shown)
                clicks += book.interest[view.audience, shown].sum()
                broken += (~allowed[chosen]).sum()
                free += view.price * (1 - len(chosen) / SLOTS)
                for j in shown:
                    server.shown(tokens[j], view.time)
            stray = np.maximum(stray, np.abs(referee.delivered / book.demand - due[hour + 1]))
    filled = (
        f"{referee.delivered.sum() / book.demand.sum():.2%} / {np.mean(referee.delivered >= 0.99 * book.demand):.0%}"
    )
    return Outcome(filled, clicks / referee.delivered.sum(), free / views.price.sum(), stray.mean(), broken)


def outcomes(seed: int, daily: int, visits: float, weights: dict[str, float]) -> Iterator[tuple[str, str, Outcome]]:
    """Give each scenario and policy with its outcome. `weights` names our policies by their auction weights."""
    (history, views, book), rng = _site(seed, daily, visits), np.random.default_rng(seed)
    by_hour = np.tile(np.bincount(history.time.dt.hour, minlength=24), DAYS)[:, None] * book.running.repeat(24, axis=0)
    due, none = np.vstack([0 * book.demand, by_hour.cumsum(axis=0) / by_hour.sum(axis=0)]), np.zeros(CONTRACTS)
    scenarios = {
        "as forecast": (views, none),
        "a fifth fewer users": (views[views.user % 5 > 0], none),
        "a third of the contracts lose a quarter of their ads": (
            views,
            np.where(rng.random(CONTRACTS) < 1 / 3, 0.25, 0.0),
        ),
    }
    with tempfile.TemporaryDirectory() as scratch:
        _prepare(Path(scratch), history, book)
        for name, (came, lost) in scenarios.items():
            for policy, weight in weights.items():
                folder = Path(scratch, f"{name} {weight}")
                given = [f"--input={scratch}/input", f"--output={folder}/plans", f"--auction-weight={weight}"]
                measured("mgd_spark", "solve", *given, "--engine=process")
                yield name, policy, _play(came, book, due, lost, folder)


def _rows(seed: int, daily: int, visits: float) -> Iterator[list[str]]:
    for name, policy, one in outcomes(seed, daily, visits, {"mgd_spark, auction weight 0": 0, "mgd_spark": 1}):
        figures = f"{one.click_rate:.2%}", f"{one.auction:.1%}", f"{one.unevenness:.3f}", str(one.broken)
        yield [f"{visits:g}", name, policy, one.filled, *figures]


@click.command("page-views", help=__doc__)
@first_seed
@click.option("--daily", default=10_000, help="Views a day.")
@click.option("--visits", multiple=True, default=[1.5, 0.15], help="A user's mean visits a day, for each site.")
def served_views(seed: int, daily: int, visits: tuple[float, ...]) -> None:
    header = ["visits a day", "traffic", "policy", "filled", "click rate", "auction", "unevenness", "broken"]
    print_table(header, (row for k, one in enumerate(visits) for row in _rows(seed + k, daily, one)))
