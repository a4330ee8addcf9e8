"""One policy's run under one variant, over traffic that comes in pieces."""

import math
from typing import Any

import numpy as np
import pandas as pd

from mgd_spark.analysis.backtesting.variants import Variant
from mgd_spark.analysis.simulation.plans import ReplayedPlan
from mgd_spark.analysis.simulation.policies import REPLAYS, spans
from mgd_spark.analysis.simulation.simulate import measure
from mgd_spark.analysis.simulation.sites import Traffic
from mgd_spark.tables.timestamp_parsing import as_datetime

FILLED = 0.99  # A contract that gets this part of its demand counts as filled.


class BacktestRun:
    def __init__(self, policy: str, variant: Variant, plan: ReplayedPlan, pace_hours: float, seed: int) -> None:
        self.book = plan.book
        self._key = {"policy": policy} | variant
        self._replay = REPLAYS[policy](plan)
        self._spans = list(spans(plan.source.horizon, pace_hours))
        self._rng = np.random.default_rng(seed)
        self._fulfilment: list[float] = []  # At the end of each span that is over.

    def serve(self, traffic: Traffic) -> None:
        """Serve the next piece of traffic. The span of its last view stays open, since the next may have more of it."""
        for since, until in self._spans[len(self._fulfilment) :]:
            self._replay.serve(traffic, since, until, int(self._rng.integers(2**62)))
            if until > traffic.views.time.max(initial=-math.inf):
                return
            self._fulfilment.append(self._figures()["fulfilment"])

    def finish(self) -> None:
        self._fulfilment += [self._figures()["fulfilment"]] * (len(self._spans) - len(self._fulfilment))

    def _figures(self) -> dict[str, float]:
        return measure(self.book, self._replay.tally)

    def summary(self, has_clicks: bool) -> dict[str, Any]:
        tally, demand, figures = self._replay.tally, self.book.demand, self._figures()
        is_filled = (tally.delivered >= FILLED * demand)[demand > 0]
        return self._key | {
            "fulfilment": figures["fulfilment"],
            "filled": float(is_filled.mean()) if len(is_filled) else 1.0,
            "worst": figures["worst"],
            "score": float(tally.interest.sum() / (tally.impressions.sum() or math.nan)),
            "clicks": float(tally.real_clicks.sum()) if has_clicks else math.nan,
            "impressions": float(tally.impressions.sum()),
        }

    def contracts(self) -> pd.DataFrame:
        own = {"contract_id": self.book.ids.to_pylist(), "demand": self.book.demand}
        return pd.DataFrame(self._key | own | {"delivered": self._replay.tally.delivered})

    def timeline(self) -> pd.DataFrame:
        ends = [as_datetime(until) for _, until in self._spans]
        return pd.DataFrame(self._key | {"at": ends, "fulfilment": self._fulfilment})
