"""The optimality conditions that a part of the pages can show by itself."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mgd_spark.base.settings import Settings
from mgd_spark.core.model import Floats
from mgd_spark.tables.graph import PackingRules
from mgd_spark.tables.page_partitions import Part
from mgd_spark.workflows.verification.edges import Edges, join
from mgd_spark.workflows.verification.like_rows import first_like


class Findings(NamedTuple):
    worst: dict[str, float]
    sums: dict[str, Any]

    def merge(self, other: "Findings") -> "Findings":
        worst = {name: float(np.maximum(miss, other.worst[name])) for name, miss in self.worst.items()}
        return Findings(
            worst,
            {name: one + other.sums[name] for name, one in self.sums.items()},
        )


def largest(values: Any) -> float:
    """Return the largest value, or 0. NaN is kept, so that it fails."""
    # Adding 0.0 turns a negative zero into a plain one.
    return float(np.max(np.asarray(values, float), initial=0.0)) + 0.0


def slack(excess: Any, dual: Any) -> float:
    """Return the largest violation of a constraint. Where its dual is positive, slack is a violation too."""
    return largest(np.where(dual > 0, np.abs(excess), excess))


def apart(a: Any, b: Any) -> float:
    """Return the largest relative difference."""
    a = np.asarray(a, float)
    b = np.asarray(b, float)
    return largest(np.abs(a - b) / np.maximum(np.maximum(np.abs(a), np.abs(b)), np.finfo(float).tiny))


def _sponsorships(edges: Edges, by_page: bool) -> float:
    """Return by how much a sponsorship misses its share of a page, where the others leave room for it."""
    e = edges.frame("view", "request", "j", "group", "slots", "x", "share", "max_fill", "cap")
    page = e["view" if by_page else "request"]
    taken = e["slots"] * e["x"]
    short = e["share"] - taken.groupby([page, e["j"]]).transform("sum")
    free = e["max_fill"] - e["x"].groupby(e["request"]).transform("sum")
    asked = e["share"] / taken.groupby([page, e["j"]]).transform("size")
    # A group that asks for more than all views has its shares scaled down.
    scaled = e["share"] * (1 - 1 / asked.groupby([page, e["group"]]).transform("sum").clip(lower=1))
    return max(largest(-short), largest(np.minimum(short - scaled, np.minimum(free, e["cap"] - e["x"]))))


def _pages(e: Edges, by_page: bool) -> float:
    """Return the worst miss of page exclusivity. The edges of a page and group must also have one mu."""
    mu = e["mu"]
    if not by_page:
        return largest(mu)
    column = first_like(e["view"], e["group"].astype(np.int64))
    load = np.bincount(column, e["slots"] * e["x"], len(column))
    priced = np.flatnonzero(mu)
    highest = np.zeros(len(column))
    np.fmax.at(highest, column[priced], mu[priced])
    differing = np.flatnonzero(highest.take(column) != mu)
    return largest([slack(load - 1, highest), apart(highest[column[differing]], mu[differing])])


def _supply(e: Edges) -> float:
    """Return the worst miss of max_fill, among the requests that have an edge."""
    requests = e.requests
    has_edges = np.bincount(e["request"], minlength=len(requests)) > 0
    excess = np.bincount(e["request"], e["x"], len(requests)) - requests["max_fill"].to_numpy(float)
    return slack(excess[has_edges], requests["beta"].to_numpy(float)[has_edges])


def _closed_form(e: Edges, auction_weight: float) -> tuple[float, float]:
    """Return the worst distance of a share from its closed form, and the objective. All contracts have a theta."""
    x, s, theta, smoothness = (e[name] for name in ("x", "supply", "theta", "smoothness"))
    relative = e["yield"] / e["mean_yield"]
    cost = auction_weight * e["price"]
    reward = e["priority"] * relative + e["interest_weight"] * e["interest"] - cost
    of_page = e["beta"] + e["delta"] + e["slots"] * e["mu"] / s
    price = e["alpha"] * relative + of_page
    closed_form = np.maximum(0, theta * (1 + (reward - price) / smoothness))
    # This is the rounding error of the closed form itself, which counts where theta is huge.
    rounding = 1e-14 * (np.abs(e["alpha"]) * relative + of_page + cost) * theta / smoothness
    cost_of_edge = smoothness / (2 * theta) * (x - theta) ** 2 - reward * x
    return largest(np.abs(x - closed_form) - rounding), float((s * cost_of_edge).sum())


def check(part: Part, contracts: pd.DataFrame, rules: PackingRules, settings: Settings) -> Findings:
    """Check one part, and add up by contract what the conditions on whole contracts need."""

    def by_contract(values: Floats) -> Floats:
        return np.bincount(e["j"], values, len(contracts)).astype(float)

    e, stray, changed = join(part, contracts, rules)
    requests = e.requests
    slots = requests["slots"].to_numpy(float)
    cap = np.minimum(requests["pv_cap"] / requests["supply"], np.where(slots > 1, 1 / slots, np.inf))
    e = replace(e, requests=requests.assign(cap=cap))
    e = e.with_columns(**{name: e[name] for name in ("supply", "slots", "theta", "beta")})
    sums = {"eligible": by_contract(e["supply"]), "units": by_contract(e["supply"] * e["yield"])}

    e = e.where(((contracts["theta"] > 0) | (contracts["share"] > 0)).to_numpy().take(e["j"]))
    is_solved = e["theta"] > 0
    distance, objective = _closed_form(e.where(is_solved), settings.auction_weight)
    taken = e["supply"] * e["x"]
    impressions = taken * e["through"]
    unlike = np.flatnonzero(e["impressions"] != impressions)
    worst = {
        "signs": largest([-e[name].min(initial=0.0) for name in ("x", "beta", "delta", "mu")]),
        "closed form": distance,
        "pv cap": slack(e["x"] - e["cap"], e["delta"]),
        "impressions": apart(e["impressions"][unlike], impressions[unlike]),
        "supply": _supply(e),
        "page": _pages(e, settings.page_exclusivity),
    }
    if contracts["share"].any():
        worst["sponsorships"] = _sponsorships(e.where(~is_solved), settings.page_exclusivity)
    sums |= {"delivered": by_contract(taken * e["yield"]), "forgone": by_contract(impressions * e["price"])}
    return Findings(worst, {**sums, "stray": stray, "changed": changed, "objective": objective})
