"""Independent checks: the model written out for Clarabel, and its KKT conditions in pandas."""

import clarabel
import numpy as np
import pandas as pd
from scipy import sparse

DEFAULTS = {
    "pv_cap": np.inf,
    "slots": 1,
    "max_fill": 1.0,
    "priority": 100.0,
    "smoothness": 1.0,
    "interest_weight": 100.0,
    "interest": 0.0,
    "auction_price": 0.0,
    "fairness": 0.0,
}
KEYS = ["request_id", "contract_id"]


def live_edges(supply, contracts, edges):
    e = edges.merge(supply, on="request_id").merge(contracts, on="contract_id")
    for name, default in DEFAULTS.items():
        e[name] = e[name].fillna(default) if name in e else default
    e["page_id"] = e.page_id.astype(object) if "page_id" in e else None
    e["y"] = 1.0
    if "goal" in e:
        ctr = e.ctr.fillna(e.interest) if "ctr" in e else e.interest
        e["y"] = np.select([e.goal == "clicks", e.goal == "conversions"], [ctr, ctr * e.get("cvr", np.nan)], 1.0)
    units, eligible = (one.groupby(e.contract_id).transform("sum") for one in (e.supply * e.y, e.supply))
    e["theta"], e["r"] = e.demand / units, e.y * eligible / units
    e = e[(e.supply > 0) & (e.demand > 0) & (units > 0)].reset_index(drop=True)
    e["cap"] = np.minimum(e.pv_cap / e.supply, np.where(e.slots > 1, 1 / e.slots, np.inf))
    return e.assign(reward=e.priority * e.r + e.interest_weight * e.interest - e.auction_price)


def with_columns(e, exclusive_by):
    """Name each edge's page and exclusion group together."""
    group = ("group " + e[exclusive_by].astype("string")).fillna("alone " + e.contract_id.astype("string"))
    return e.assign(column=e.page_id.fillna("own " + e.request_id.astype(str)).astype("string") + "|" + group)


def shortfall_weights(e):
    """Return phi n for each contract, in the order of their first edges."""
    return (e.fairness * e.theta * e.supply).groupby(e.contract_id, sort=False).sum()


def objective(e, x):
    short = 1 - (e.supply * e.y * x / e.demand).groupby(e.contract_id, sort=False).sum()
    of_edges = e.supply * (e.smoothness / (2 * e.theta) * (x - e.theta) ** 2 - e.reward * x)
    return float(of_edges.sum() + shortfall_weights(e) @ short**2 / 2)


def qp_optimum(supply, contracts, edges, page_exclusivity=True, exclusive_by="contract_id"):
    """Return the live edges with Clarabel's x, and its objective."""
    e = with_columns(live_edges(supply, contracts, edges), exclusive_by)
    n = len(e)

    def sums(keys, weight):
        row = e.groupby(keys, sort=False).ngroup().fillna(-1).to_numpy(int)
        on = row >= 0
        return sparse.coo_array((np.asarray(weight, float)[on], (row[on], np.arange(n)[on])), shape=(row.max() + 1, n))

    rows = [
        sums("contract_id", e.supply * e.y / e.demand),
        sums("request_id", np.ones(n)),
        sparse.eye(n),
        -sparse.eye(n),
    ]
    bounds = [
        np.ones(rows[0].shape[0]),
        e.groupby("request_id", sort=False).max_fill.first(),
        e.cap.clip(upper=2),
        np.zeros(n),
    ]
    if page_exclusivity:
        rows.append(sums("column", e.slots))
        bounds.append(np.ones(rows[-1].shape[0]))
    unit = np.minimum(e.theta, 1).to_numpy()
    linear = -(e.supply * (e.smoothness + e.reward)).to_numpy() * unit
    quadratic = sparse.diags((e.supply * e.smoothness / e.theta).to_numpy() * unit**2)
    if (weights := shortfall_weights(e).to_numpy()).any():
        filled = rows[0] @ sparse.diags(unit)
        quadratic = sparse.triu(quadratic + filled.T @ sparse.diags(weights) @ filled)
        linear = linear - filled.T @ weights
    scale = np.abs(linear).max()
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    bound = np.concatenate(bounds).astype(float)
    solution = clarabel.DefaultSolver(
        sparse.csc_matrix(quadratic / scale),
        linear / scale,
        sparse.csc_matrix(sparse.vstack(rows) @ sparse.diags(unit)),
        bound,
        [clarabel.NonnegativeConeT(len(bound))],
        settings,
    ).solve()
    assert "Solved" in str(solution.status)
    e["x"] = np.array(solution.x) * unit
    return e, objective(e, e.x)


def kkt_residuals(supply, contracts, edges, plan, page_exclusivity=True):
    """Return the worst miss of each optimality condition. `plan` has the output tables as pandas attributes."""
    e = live_edges(supply, contracts, edges).merge(plan.allocation[[*KEYS, "x", "delta"]], how="left", validate="1:1")
    stray = len(plan.allocation) - e.x.notna().sum()
    e = e.merge(plan.contract_duals[["contract_id", "alpha"]]).merge(plan.request_duals[["request_id", "beta"]])
    e = e.merge(plan.page_duals[["page_id", "contract_id", "mu"]], how="left", validate="m:1")
    e = e.fillna({"x": 0.0, "delta": 0.0, "mu": 0.0})
    price = e.alpha * e.r + e.beta + e.delta + e.slots * e.mu / e.supply
    closed_form = np.maximum(0, e.theta * (1 + (e.reward - price) / e.smoothness))

    is_fair = e.fairness > 0
    asked = (1 + e.alpha.clip(upper=0) / e.fairness).where(is_fair, 1)
    digits = 1e-14 * (price - 2 * e.alpha.clip(upper=0) * e.r)

    def slack(keys, amount, limit, dual):
        excess = amount.groupby([e[key] for key in keys]).transform("sum") - limit
        return np.nanmax(np.where(dual > 0, excess.abs(), excess), initial=0)

    return {
        "stray": stray,
        "sign": -min(0, e[["x", "beta", "delta", "mu"]].min().min(), e.alpha.where(~is_fair, 0).min()),
        # The closed form itself cannot be evaluated more finely than this where theta is huge.
        "closed form": ((e.x - closed_form).abs() - digits * e.theta / e.smoothness).max(),
        "demand": slack(["contract_id"], e.supply * e.y * e.x / e.demand, asked, e.alpha.where(~is_fair, 1)),
        "supply": slack(["request_id"], e.x, e.max_fill, e.beta),
        "cap": slack(KEYS, e.x, e.cap, e.delta),
        "page": slack(["page_id", "contract_id"], e.slots * e.x, 1, e.mu) if page_exclusivity else e.mu.max(),
        "objective": abs(plan.objective - objective(e, e.x)) / max(1e-9, abs(plan.objective)),
    }


def assert_optimal(supply, contracts, edges, plan, page_exclusivity=True, tolerance=2e-6):
    residuals = kkt_residuals(supply, contracts, edges, plan, page_exclusivity)
    assert {name: value for name, value in residuals.items() if not value <= tolerance} == {}


def with_goals(supply, contracts, edges, seed, goals=("impressions", "impressions", "clicks", "conversions")):
    """Give the edges rates, and turn some demands into about as many clicks or conversions as they would bring."""
    rng = np.random.default_rng([seed, 2])
    ctr = 0.02 * rng.lognormal(0, rng.choice([0, 0.3, 1]), len(edges)) * (rng.random(len(edges)) > 0.02)
    if "interest" in edges and edges.interest.between(0, 1).all() and rng.random() < 0.5:
        ctr = edges.interest
    edges = edges.assign(ctr=np.minimum(ctr, 1), cvr=rng.uniform(0.02, 0.2, len(edges)))
    goal = rng.choice(goals, len(contracts))
    clicks, conversions = (
        contracts.contract_id.map(rate.groupby(edges.contract_id).mean()).fillna(0.01)
        for rate in (edges.ctr, edges.ctr * edges.cvr)
    )
    each = np.select([goal == "clicks", goal == "conversions"], [clicks, conversions], 1.0)
    return supply, contracts.assign(goal=goal, demand=contracts.demand * each), edges


def with_fairness(supply, contracts, edges, seed):
    """Give all the contracts, or about half, a fairness from a thirtieth of the usual priority to ten times as much."""
    rng = np.random.default_rng([seed, 3])
    usual = np.median(contracts.get("priority", 100.0)) + np.median(contracts.get("smoothness", 1.0))
    has_some = rng.random(len(contracts)) < rng.choice([0.5, 1])
    return supply, contracts.assign(fairness=usual * 10 ** rng.uniform(-1.5, 1) * has_some), edges


def random_problem(
    seed, *, pages=False, caps=False, ties=False, degree=None, oversold=False, wide=False, contracts=None
):
    rng = np.random.default_rng(seed)
    n, m = int(rng.integers(3, 40)), contracts or int(rng.integers(2, 12))
    s = 10 ** rng.uniform(-3, 9, n) if wide else rng.uniform(1, 100, n)
    supply = pd.DataFrame({"request_id": [f"r{i}" for i in range(n)], "supply": np.full(n, 10.0) if ties else s})
    if caps:
        supply["pv_cap"] = np.where(rng.random(n) < 0.6, supply.supply * rng.uniform(0.05, 0.6, n), np.nan)
        supply["slots"] = rng.choice([1, 1, 2, 3], n)
        supply["max_fill"] = rng.choice([1, 1, 0.8, 0.3], n)
    if pages:
        supply["page_id"] = [f"p{p}" if p else None for p in rng.integers(0, n // 3 + 2, n)]
    pairs = [(i, j) for i in range(n) for j in rng.choice(m, degree or rng.integers(1, m + 1), replace=False)]
    edges = pd.DataFrame([(f"r{i}", f"c{j}") for i, j in pairs], columns=KEYS)
    edges["interest"] = 0.02 if ties else rng.uniform(0, 0.1, len(edges))
    fair = edges.merge(supply).assign(q=lambda e: e.supply / e.groupby("request_id").supply.transform("size"))
    table = pd.DataFrame({"contract_id": [f"c{j}" for j in range(m)]})
    factor = 10 ** rng.uniform(-0.5, 3, m) if oversold else rng.uniform(0.2, 1.5, m)
    table["demand"] = table.contract_id.map(fair.groupby("contract_id").q.sum()).fillna(5.0) * factor
    if not ties:
        table["priority"], table["smoothness"] = rng.uniform(0, 100, m), 10 ** rng.uniform(-1, 1, m)
    return supply, table, edges
