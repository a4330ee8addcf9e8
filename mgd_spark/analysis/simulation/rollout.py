"""Simulate the log of a gray-scale rollout, in the form that `mgd evaluate` reads."""

from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from mgd_spark.analysis.experiments.treatment_split import in_treatment
from mgd_spark.analysis.simulation.market import Market
from mgd_spark.analysis.simulation.simulate import Scenario, draw_traffic, serve
from mgd_spark.base.spreadsheets import as_cell
from mgd_spark.tables.date_parsing import Period

# Made-up economics: the input says nothing of money.
PRICE_PER_IMPRESSION = 0.01
CONVERSION = 0.1
ORDER_VALUE = 30.0
REVENUE_PER_PAYMENT_REVENUE = 1.25


@dataclass(frozen=True)
class Rollout:
    share: float
    days: int  # in each period
    start: date
    control: str = "roulette"
    treatment: str = "exact"

    @property
    def periods(self) -> tuple[Period, Period]:
        first, second = (self.start + timedelta(k * self.days) for k in range(2))
        return Period(first, second - timedelta(1)), Period(second, second + timedelta(self.days - 1))


def rollout_log(market: Market, scenario: Scenario, rollout: Rollout, seed: int) -> pd.DataFrame:
    """Simulate the log of a rollout.

    Each day is one horizon. Treated POIs get their figures from a replay of the same day under the new policy.
    """
    poi = pc.coalesce(market.book.pois, market.book.ids).to_pylist()
    treated = np.array([in_treatment(one, rollout.share) for one in poi])
    rng = np.random.default_rng([seed, 0, 1])
    order_value = ORDER_VALUE * rng.lognormal(0, 0.4, len(poi))
    demand = market.book.in_impressions(market.demand)
    days = []
    for day in range(2 * rollout.days):
        drawn = draw_traffic(market, scenario, [seed, day + 1])
        old = serve(market, rollout.control, scenario, drawn)
        new = serve(market, rollout.treatment, scenario, drawn) if day >= rollout.days else old
        impressions = np.round(np.where(treated, new.impressions, old.impressions))
        clicks = np.minimum(rng.poisson(np.clip(np.where(treated, new.clicks, old.clicks), 0, 1e15)), impressions)
        payments = rng.binomial(clicks.astype(np.int64), CONVERSION)
        views = np.bincount(drawn.traffic.views.page, drawn.traffic.views.weight, len(market.views))
        audience = np.bincount(market.site.contract, np.repeat(views, np.diff(market.site.column_start)), len(poi))
        columns = {
            "poi_id": poi,
            "date": str(rollout.start + timedelta(day)),
            "group": np.where(treated, "treatment", "control"),
            "impressions": impressions,
            "clicks": clicks,
            "payments": payments,
            "ad_spend": PRICE_PER_IMPRESSION * np.minimum(impressions, demand),
            "revenue": REVENUE_PER_PAYMENT_REVENUE * order_value * payments,
            "payment_revenue": order_value * payments,
            "users": np.round(audience),
            "demand": demand,
        }
        days.append(pd.DataFrame(columns).groupby(["poi_id", "date", "group"], as_index=False).sum())
    return pd.concat(days, ignore_index=True).round(2)


def write_log(rows: pd.DataFrame, path: Path) -> None:
    """Write Parquet or CSV, by the name. In CSV, an id that a spreadsheet would run as a formula gets an apostrophe."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".parquet":
        rows.to_parquet(path, index=False)
    else:
        rows.assign(poi_id=rows["poi_id"].map(as_cell)).to_csv(path, index=False)
