"""Print the README's table: two days of simulated scored views, under four policies."""

import tempfile
from pathlib import Path

from scripts.bench.families import print_table
from scripts.bench.scored_views import Change, marketplace, outcomes, planned

TITLES = {
    "behind": "the usual rule of ad servers: the most behind goes first",
    "roulette": "the plan unpaced, with the paper's roulette",
    "descent": "online dual descent",
    "paced": "**mgd_spark**",
}
HEADER = [
    "simulated scored views",
    "contracts filled to 99%",
    "with 30% fewer views",
    "after a new model",
    "mean score",
]
CHANGES = (Change(), Change(traffic=0.7), Change(power=1.2))

if __name__ == "__main__":
    world = marketplace(merchants=500, views=50_000, days=2, sold=0.65, drift=0.1, seed=1000)
    with tempfile.TemporaryDirectory() as folder:
        market = planned(world, Path(folder), logged=140_000)
    found = [outcomes(world, market, list(TITLES), change) for change in CHANGES]
    rows = (
        [title, *(f"{one[policy].filled:.0%}" for one in found), f"{found[0][policy].score:.2%}"]
        for policy, title in TITLES.items()
    )
    print_table(HEADER, rows)
