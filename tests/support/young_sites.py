"""Simulated sites of scored views that are hard to pace: short histories, thin traffic, weekends and runs of luck.

Each merchant has a few items, which live for some hours. An item has a popularity and a quality of its own, so a
merchant's share of the candidates and its scores both come in runs.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from mgd_spark.analysis.simulation.plans import ReplayedPlan
from mgd_spark.analysis.simulation.policies import REPLAYS, spans
from mgd_spark.analysis.simulation.sites import Traffic
from mgd_spark.base.settings import Settings
from mgd_spark.planning.preparation.synthetic_users import BY_HOUR
from mgd_spark.planning.preparation.view_tables import edge_rows, suited_smoothness, supply_rows
from mgd_spark.solver.problem import Problem
from mgd_spark.tables.book import Book
from mgd_spark.tables.scored_views import HALF_LIFE, ViewSample
from mgd_spark.tables.targeting.screens import Screens
from mgd_spark.tables.timestamp_parsing import HOUR, Clock
from mgd_spark.workflows.prepared_targeting import PreparedViews
from tests.support.timed import hour

ITEMS = 3
SLOTS = 2


@dataclass(frozen=True)
class YoungSite:
    views: int = 1000  # On a usual day of the history.
    merchants: int = 40
    candidates: int = 10
    history_days: int = 3
    days: int = 4
    growth: float = 1.0  # The flights' traffic over the history's.
    weekend: float = 1.0  # The flights begin on a Monday.
    item_hours: float = 12.0
    luck: float = 0.5  # The deviation of the logarithm of an item's quality.
    lasting: float = 0.15  # The same for a merchant's own, which does not change.
    sold: float = 0.55

    def log(self, rng, popularity):
        """Return a row for each view and candidate, of the history and of the flights' days."""
        quality = rng.normal(0, self.lasting, (self.merchants, 1))
        items = rng.normal(0, self.luck, (2, self.merchants, ITEMS))
        daily = rng.lognormal(0, 0.08, self.history_days + self.days)
        parts = []
        for now in range(-24 * self.history_days, 24 * self.days):
            is_new = rng.random(items.shape[1:]) < 1 / self.item_hours
            items = np.where(is_new, rng.normal(0, self.luck, items.shape), items)
            level = daily[now // 24] * (self.weekend if now // 24 % 7 >= 5 else 1) * (self.growth if now >= 0 else 1)
            count = rng.poisson(self.views * level * BY_HOUR[now % 24] / BY_HOUR.sum())
            arrival = rng.standard_exponential((count, *items.shape[1:])) / (popularity[:, None] * np.exp(2 * items[0]))
            merchant = np.argsort(arrival.min(axis=2), axis=1)[:, : self.candidates]
            item = np.take_along_axis(arrival.argmin(axis=2), merchant, axis=1)
            noise = rng.normal(0, 0.4, (count, 1)) + rng.normal(0, 0.35, merchant.shape)
            score = np.minimum(0.06 * np.exp((quality + items[1])[merchant, item] + noise), 1)
            times = np.repeat(now + np.sort(rng.random(count)), self.candidates)
            parts.append(pd.DataFrame({"hour": times, "contract_id": merchant.ravel(), "interest": score.ravel()}))
        rows = pd.concat(parts, ignore_index=True)
        views = (rows.index // self.candidates).astype(str)
        return rows.assign(view_id=views, contract_id=rows.contract_id.astype(str), slots=SLOTS)

    def contracts(self, rng, popularity, log):
        first = 24 * rng.choice([0, 0, 1], self.merchants)
        last = 24 * (self.days - rng.choice([0, 0, 0, 1], self.merchants))
        wish = popularity * rng.uniform(0.5, 1.5, self.merchants) * (last - first)
        slots = SLOTS * log.view_id[log.hour >= 0].nunique()
        columns = {
            "contract_id": np.arange(self.merchants).astype(str),
            "starts_at": hour(first),
            "ends_at": hour(last),
        }
        smoothness = suited_smoothness(np.full(self.merchants, 100), log.interest.std(), SLOTS / self.candidates)
        return pa.table(columns | {"demand": np.ceil(self.sold * slots * wish / wish.sum()), "smoothness": smoothness})

    def market(self, contracts, history):
        """Plan as `prepare --view` and `solve` do, with the history's mean day for a forecast."""
        views = history.drop_duplicates("view_id")
        hours = np.arange(24 * self.days)
        by_hour = np.bincount((views.hour % 24).astype(int), minlength=24) / self.history_days
        forecast = pa.table({"views": by_hour[hours % 24], "starts_at": hour(hours), "ends_at": hour(hours + 1)})
        rows = history.assign(age_hours=-history.hour, weight=0.5 ** (-history.hour * HOUR / HALF_LIFE))
        is_held_out = rows.view_id.astype(int) % 5 == 0
        planned = pa.Table.from_pandas(rows[~is_held_out])
        weight = rows[~is_held_out].drop_duplicates("view_id").weight.sum()
        book = Book(contracts)
        supply = supply_rows(planned, book, forecast, weight, False)
        problem = Problem.pose(supply, contracts, edge_rows(planned), None, Settings())
        held_out = ViewSample.from_rows(pa.Table.from_pandas(rows[is_held_out]), book, Clock())
        return ReplayedPlan.of(problem, PreparedViews(forecast, held_out, Screens(0.0, None)))

    def outcomes(self, seed, policies):
        """Return, for each policy, the part of the contracts that it fills to 99%, and the mean score of its ads."""
        rng = np.random.default_rng(seed)
        popularity = rng.lognormal(0, 0.3, self.merchants)
        log = self.log(rng, popularity)
        market = self.market(self.contracts(rng, popularity, log), log[log.hour < 0])
        rows = log[log.hour >= 0].assign(time=lambda rows: hour(rows.hour.to_numpy()).floor("us"))
        views = ViewSample.from_rows(pa.Table.from_pandas(rows), market.book, Clock())
        traffic = Traffic.of_sample(views)
        found = {}
        for name in policies:
            replay = REPLAYS[name](market)
            for since, until in spans(market.source.horizon, 1):
                replay.serve(traffic, since, until, rng.integers(2**62))
            delivered = replay.tally.delivered
            found[name] = (delivered >= 0.99 * market.book.demand).mean(), replay.tally.clicks.sum() / delivered.sum()
        return found


SITES = {
    "45% more than forecast": YoungSite(views=700, growth=1.45, days=3),
    "the same, with long lists": YoungSite(views=700, growth=1.45, merchants=60, candidates=25, luck=0.3, lasting=0),
    "a history that is mostly a weekend": YoungSite(weekend=0.6, item_hours=24, candidates=20, sold=0.4),
    "300 views a day, and two days of history": YoungSite(views=300, history_days=2, item_hours=6),
    "merchants that differ for good": YoungSite(luck=0.0, lasting=0.3),
    "a fifth less, and runs of two days": YoungSite(
        1500, growth=0.8, sold=0.75, item_hours=48, luck=0.35, history_days=7
    ),
    "4,000 views a day": YoungSite(views=4000, merchants=60, item_hours=24, luck=0.4),
}
