"""Delivery on simulated traffic that departs from its forecast, hour by hour and in expectation."""

import logging
import tempfile
from concurrent.futures import ProcessPoolExecutor

import click
import numpy as np

from mgd_spark.core.process_tuning import cores
from scripts.bench.families import first_seed, print_table
from tests.support.worlds import SHOCKS, World, served


def compared(world: World) -> dict[str, list[float]]:
    logging.getLogger("mgd_spark").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as folder:
        policies = {
            "paced": served(world, f"{folder}/paced", world.forecast, []),
            "unpaced": served(world, f"{folder}/unpaced", world.forecast),
            "hindsight": served(world, f"{folder}/hindsight", world.traffic),
        }
        return {name: world.outcome(policy) for name, policy in policies.items()}


@click.command(help=__doc__)
@first_seed
@click.option("--seeds", default=2, help="Figures are means over this many worlds.")
def delivery(seed: int, seeds: int) -> None:
    def row(shock: str, found: list[dict[str, list[float]]]) -> list[str]:
        mean = {name: np.mean([one[name] for one in found], axis=0) for name in found[0]}
        return [
            shock,
            *(f"{own[0]:.2%} / {own[1]:.0%}" for own in mean.values()),
            f"{mean['paced'][2] / mean['hindsight'][2]:.1%}",
            f"{mean['paced'][3]:.3f}",
        ]

    with ProcessPoolExecutor(cores()) as pool:
        jobs = {shock: pool.map(compared, [World.draw(seed + k, shock) for k in range(seeds)]) for shock in SHOCKS}
        header = ["traffic", "paced", "unpaced", "hindsight", "paced click rate", "unevenness"]
        print_table(header, (row(shock, list(found)) for shock, found in jobs.items()))
