"""Write the tutorial's files: a simulated impression log, unless one is given, and made-up contracts that suit it."""

from pathlib import Path

import click
import numpy as np
import pandas as pd

AUDIENCE = ["user_feature_0", "user_feature_1"]
START = pd.Timestamp("2026-01-12")


def simulated_log(rng: np.random.Generator, views: int = 10_000, items: int = 30) -> pd.DataFrame:
    """A week of three-slot pages, in the columns of the Open Bandit Dataset."""
    features = [rng.choice(n, views, p=rng.dirichlet(np.full(n, 2.0))).repeat(3) for n in (4, 6)]
    item, position = rng.random((views, items)).argsort()[:, :3].ravel(), np.tile([1, 2, 3], views)
    rate = 0.02 * rng.lognormal(0, 0.5, (items, 4))[item, features[0]] * 0.75 ** (position - 1)
    time = pd.Timestamp("2026-01-05") + pd.to_timedelta(np.sort(rng.integers(7 * 86_400, size=views)).repeat(3), "s")
    columns = {"timestamp": time, "item_id": item, "position": position, "click": 1 * (rng.random(len(item)) < rate)}
    return pd.DataFrame(columns | {name: [f"group-{k}" for k in f] for name, f in zip(AUDIENCE, features, strict=True)})


def contracts_for(log: pd.DataFrame, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Sell 80% of a week's impressions, to one contract for each item, for some days of the week from START."""
    ids = sorted(log["item_id"].unique())
    first, last = rng.choice([0, 0, 0, 1, 2], len(ids)), rng.choice([4, 5, 6, 6, 6], len(ids))
    wish = rng.lognormal(0, 0.7, len(ids)) * (last + 1 - first)
    demand = np.round(0.8 * len(log) * wish / wish.sum()).astype(int)
    contracts = pd.DataFrame({"contract_id": ids, "demand": demand, "priority": rng.choice([50, 100, 150], len(ids))})
    contracts["starts_at"], contracts["ends_at"] = (START + pd.to_timedelta(day, "D") for day in (first, last))
    rules = []
    for contract in ids:
        for attribute in rng.choice([*AUDIENCE, "position"], rng.integers(0, 3), replace=False):
            values = sorted(log[attribute].unique())
            operator, count = ("in", (len(values) + 1) // 2) if rng.random() < 0.7 else ("not in", 1)
            rules += [(contract, attribute, operator, value) for value in rng.choice(values, count, replace=False)]
    return contracts, pd.DataFrame(rules, columns=["contract_id", "attribute", "operator", "value"])


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
@click.option("--log", type=click.Path(exists=True, dir_okay=False), help="An Open Bandit Dataset log, as CSV.")
def main(folder: Path, log: str | None) -> None:
    rng = np.random.default_rng(1)
    rows = pd.read_csv(log) if log else simulated_log(rng)
    folder.mkdir(parents=True, exist_ok=True)
    for name, table in zip(("log", "contracts", "targeting"), (rows, *contracts_for(rows, rng)), strict=True):
        table.to_csv(folder / f"{name}.csv", index=False)
    value = rows[AUDIENCE[0]].mode()[0]
    (folder / "proposals.csv").write_text("contract_id,demand,starts_at,ends_at\nlaunch,4000,2026-01-15,2026-01-17\n")
    (folder / "proposal_targeting.csv").write_text(f"contract_id,attribute,value\nlaunch,{AUDIENCE[0]},{value}\n")
    # The log's first two days come again, as the page views that are to be served.
    time = pd.to_datetime(rows["timestamp"], utc=True, format="ISO8601").dt.tz_localize(None)
    views = rows[AUDIENCE].assign(time=time + (START - time.min().floor("D")))[rows["position"] == 1]
    views[views["time"] < START + pd.Timedelta(days=2)].sort_values("time").to_csv(folder / "views.csv", index=False)


if __name__ == "__main__":
    main()
