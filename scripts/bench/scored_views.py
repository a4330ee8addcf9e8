"""Plans of scored views, on fresh simulated search pages: held out, paced, screened, and beside online rules."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from mgd_spark.analysis.simulation.policies import REPLAYS, Paced, Replay
from mgd_spark.analysis.simulation.scored_simulation import ScoredMarket, open_market
from mgd_spark.analysis.simulation.sites import Traffic
from mgd_spark.base.settings import Settings
from mgd_spark.planning.preparation.synthetic import InstanceSpec, names
from mgd_spark.planning.preparation.synthetic_views import HISTORY_DAYS, Marketplace, ViewsSpec
from mgd_spark.spark.session import Session
from mgd_spark.tables.scored_views import SCORED_VIEWS, ViewSample, checked_views
from mgd_spark.tables.timestamp_parsing import HOUR, Clock, as_datetime
from mgd_spark.workflows.open_inputs import NamedInputs
from scripts.bench.families import first_seed, print_table

START = 1_767_571_200e6  # This is 2026-01-05.
WORDS = 4  # Each query has this many bidwords, and each merchant buys each of its query's with a chance of a half.
MIN_SCORE = 0.008  # About a tenth of the candidates fall below this K1.
UNSTOPPED = ", never stopped"  # The held-out figure is of the duals alone, with a server that stops no contract.


class Change(NamedTuple):
    """How the views that come differ from the log's."""

    traffic: float = 1.0
    power: float = 1.0  # From half-way on, a new model raises the scores to this power.


class Outcome(NamedTuple):
    fulfilment: float
    filled: float  # The part of the contracts that have 99%.
    score: float
    warned: float | None  # The part of the short contracts that were at risk with a quarter of their flight to go.
    short: int


def marketplace(merchants: int, views: int, days: int, sold: float, drift: float, seed: int) -> Marketplace:
    instance = InstanceSpec(contracts=merchants, slots=3, sell_through=sold, seed=seed, days=days, start=START)
    return Marketplace(ViewsSpec(instance, views, drift))


def write_log(world: Marketplace, folder: Path) -> None:
    """Write the week before the flights, with a file for each six hours."""
    folder.mkdir(parents=True)
    for hour in range(-24 * HISTORY_DAYS, 0, 6):
        rows = pa.concat_tables(world.rows(*chunk) for chunk in world.chunks(hour, hour + 6))
        pq.write_table(rows, folder / f"part-{-hour:03}.parquet")


def prepare_flags(folder: Path, days: int) -> list[str]:
    flags = [f"--log={folder}/log", f"--contracts={folder}/contracts.parquet", f"--horizon-days={days}"]
    flags += ["--view=view_id", "--item=contract_id", "--score=interest", "--position=position", "--time=time"]
    return [*flags, "--period=hour", f"--start={as_datetime(START):%Y-%m-%d}"]


def _bidwords(world: Marketplace) -> pa.Table:
    rng = np.random.default_rng(0)
    bought = rng.random((*world.members.shape, WORDS)) < 0.5
    bought[..., 0] |= ~bought.any(axis=2)
    query, member, word = np.nonzero(bought)
    columns = {"bidword": names("w", query * WORDS + word), "query": names("q", query)}
    return pa.table(columns | {"contract_id": world.ids.take(world.members[query, member])})


def planned(world: Marketplace, folder: Path, logged: int, screened: bool = False) -> ScoredMarket:
    """Run `mgd prepare --view` on a log of about this many views, and solve."""
    spec = world.spec
    daily = min(spec.views, logged // HISTORY_DAYS)
    if not (folder / "log").exists():
        write_log(Marketplace(replace(spec, views=daily)), folder / "log")
    pq.write_table(world.contracts(), folder / "contracts.parquet")
    flags = [*prepare_flags(folder, spec.instance.days), f"--scale={spec.views / daily}"]
    if screened:
        pq.write_table(_bidwords(world), folder / "bidwords.parquet")
        flags += [f"--bidwords={folder}/bidwords.parquet", "--query=query", f"--min-score={MIN_SCORE}"]
    output = folder / f"input-{screened}-{spec.instance.sell_through}"
    if not output.exists():
        command = [sys.executable, "-m", "mgd_spark", "prepare", *flags, f"--output={output}"]
        subprocess.run(command, check=True, stdout=sys.stderr)
    named = NamedInputs(output)
    return open_market(*named.locate(Session(engine="process")), Settings())


def _fresh(world: Marketplace, market: ScoredMarket, hour: int, rng: np.random.Generator) -> ViewSample:
    parts = []
    for chunk in world.chunks(hour, hour + 1):
        if market.screens.bidwords:
            rows = market.screens.applied(checked_views(SCORED_VIEWS, world.rows(*chunk)), rng)
            parts.append(ViewSample.from_rows(rows, market.plan.book, Clock()))
            continue
        drawn = world.drawn(*chunk)
        views, positions, candidates = drawn.score.shape
        requests = views * positions
        sample = ViewSample(
            time=drawn.time,
            weight=np.ones(views),
            view=np.arange(requests) // positions,
            slots=np.ones(requests),
            price=np.full(requests, np.nan),
            edge_start=np.arange(requests + 1) * candidates,
            contract=drawn.contract.repeat(positions, axis=0).ravel(),
            interest=drawn.score.ravel(),
        )
        parts.append(sample)
    return ViewSample.joined(parts)


def outcomes(world: Marketplace, market: ScoredMarket, policies: Sequence[str], change: Change) -> dict[str, Outcome]:
    book = market.plan.book
    hours = 24 * world.spec.instance.days
    world = Marketplace(replace(world.spec, views=round(world.spec.views * change.traffic)))
    replays: dict[str, Replay] = {
        name: REPLAYS[name.removesuffix(UNSTOPPED)](market.plan, stop_when_full=not name.endswith(UNSTOPPED))
        for name in policies
    }
    rng = np.random.default_rng(world.spec.instance.seed)
    quarter_to_go = np.floor((book.ends - (book.ends - book.starts) / 4 - START) / HOUR)
    was_at_risk = np.zeros(len(book), bool)
    for hour in range(hours):
        views = _fresh(world, market, hour, rng)
        if hour >= hours / 2:
            views = replace(views, interest=views.interest**change.power)
        traffic, seed = Traffic.of_sample(views.by_time()), int(rng.integers(2**62))
        for replay in replays.values():
            replay.serve(traffic, START + hour * HOUR, START + (hour + 1) * HOUR, seed)
            if isinstance(replay, Paced) and replay.step:
                was_at_risk = np.where(quarter_to_go == hour, replay.step.at_risk, was_at_risk)

    def outcome(replay: Replay) -> Outcome:
        delivered = replay.tally.delivered
        is_short = delivered < 0.99 * book.demand
        warned = float(was_at_risk[is_short].mean()) if isinstance(replay, Paced) and is_short.any() else None
        fulfilment = delivered.clip(max=book.demand).sum() / book.demand.sum()
        score = replay.tally.clicks.sum() / delivered.sum()
        return Outcome(fulfilment, 1 - is_short.mean(), score, warned, int(is_short.sum()))

    return {name: outcome(replay) for name, replay in replays.items()}


def _rows(case: str, market: ScoredMarket, found: dict[str, Outcome]) -> Iterator[list[str]]:
    for name, one in found.items():
        said = f"{market.plan.fulfilment:.2%} / {market.plan.held_out_fulfilment:.2%}" * name.endswith(UNSTOPPED)
        warned = "" if one.warned is None else f"{one.warned:.0%} of {one.short:,}"
        yield [case, name, said, f"{one.fulfilment:.2%}", f"{one.filled:.1%}", f"{one.score:.4f}", warned]


CASES = {
    "as forecast": (False, Change(), ("paced", "descent", f"exact{UNSTOPPED}", "roulette")),
    "bidwords and K1": (True, Change(), ("paced", f"exact{UNSTOPPED}", "roulette")),
    "30% fewer views": (False, Change(traffic=0.7), ("paced", "descent")),
    "half as many again": (False, Change(traffic=1.5), ("paced", "descent")),
    "a new model": (False, Change(power=0.7), ("paced", "descent")),
}


@click.command(help=__doc__)
@first_seed
@click.option("--merchants", default=20_000)
@click.option("--views", default=3_000_000, help="On a usual day.")
@click.option("--days", default=1)
@click.option("--sell-through", default=0.7)
@click.option("--drift", default=0.0)
@click.option("--logged", default=1_400_000, help="The log is a sample of at most this many views.")
@click.option("--case", "cases", multiple=True, type=click.Choice(list(CASES)), default=list(CASES))
@click.option("--policy", help="Run only this one.")
@click.option("--scratch", type=click.Path(path_type=Path), help="Keep the log and the inputs here, and reuse them.")
def scored_views(
    seed: int,
    merchants: int,
    views: int,
    days: int,
    sell_through: float,
    drift: float,
    logged: int,
    cases: tuple[str, ...],
    policy: str | None,
    scratch: Path | None,
) -> None:
    world = marketplace(merchants, views, days, sell_through, drift, seed)

    def rows(folder: Path) -> Iterator[list[str]]:
        markets: dict[bool, ScoredMarket] = {}
        for case in cases:
            screened, change, policies = CASES[case]
            market = markets[screened] = markets.get(screened) or planned(world, folder, logged, screened)
            yield from _rows(case, market, outcomes(world, market, [policy] if policy else policies, change))

    with tempfile.TemporaryDirectory() as temporary:
        header = ["views", "policy", "planned / held out", "fulfilment", "filled to 99%", "mean score"]
        folder = (scratch or Path(temporary)) / f"{merchants}-{views}-{days}-{drift}-{logged}-{seed}"
        print_table([*header, "short ones that were at risk"], rows(folder))
