"""Simulated delivery under each policy, with exact and with wrong forecasts."""

from collections.abc import Iterator
from pathlib import Path

import click

from mgd_spark.analysis.simulation.market import KINDS, Market
from mgd_spark.analysis.simulation.simulate import FORMS, MEASURES, Scenario, compare
from mgd_spark.planning.preparation.synthetic import InstanceSpec, instance
from scripts.bench.families import first_seed, folders, from_folder, print_table

SCENARIOS = {
    "exact": Scenario(),
    "20% wrong": Scenario(forecast_error=0.2),
    "20% wrong, 9 re-plans": Scenario(forecast_error=0.2, replans=9),
}


def _rows(market: Market, seeds: range) -> Iterator[list[str]]:
    for title, scenario in SCENARIOS.items():
        for name, found in compare(market, list(KINDS), scenario, seeds).items():
            cells = {
                key: format(found[key]["mean"], FORMS[key].replace(".2%", ".1%").replace(".1f", ".0f"))
                for key in MEASURES
            }
            cells["fulfilment"] += f" ({100 * found['fulfilment']['min']:.1f}–{100 * found['fulfilment']['max']:.1f})"
            yield [title, name, *cells.values()]


@click.command(help=__doc__)
@folders
@first_seed
@click.option("--seeds", default=5)
def policies(folders: tuple[Path, ...], seed: int, seeds: int) -> None:
    problems = {folder.name: from_folder(folder) for folder in folders}
    problems["generated"] = instance(InstanceSpec(edges=120_000, contracts=300, slots=3, sell_through=0.9, seed=seed))
    for name, tables in problems.items():
        click.echo(f"\n### {name}\n")
        print_table(["forecast", "policy", *MEASURES.values()], _rows(Market(*tables), range(seed, seed + seeds)))
