"""Compare policies on simulated or given page views."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any, Literal

from mgd_spark.analysis.simulation.market import Market
from mgd_spark.analysis.simulation.policies import REPLAYS
from mgd_spark.analysis.simulation.rollout import Rollout, rollout_log, write_log
from mgd_spark.analysis.simulation.scored_simulation import compare_on_views, open_market
from mgd_spark.analysis.simulation.simulate import PACERS, Scenario, compare
from mgd_spark.base.arguments import check_choice, check_number, check_positive, takes_decimals, utc_time
from mgd_spark.base.errors import InputError
from mgd_spark.base.log import collected_warnings
from mgd_spark.base.log import log as logger
from mgd_spark.base.results import StepResult
from mgd_spark.base.settings import Settings
from mgd_spark.spark.session import EngineChoice
from mgd_spark.storage.inputs.opening import Inputs
from mgd_spark.storage.inputs.source import Located, TableLike, Where
from mgd_spark.tables.book import CONTRACTS, with_group
from mgd_spark.tables.input_schemas import EDGES, MAX_USER_VIEWS, SUPPLY, USER_VIEWS
from mgd_spark.tables.scored_views import MAX_SCORED_ROWS, SCORED_VIEWS
from mgd_spark.workflows.open_inputs import NamedInputs, WholeInput
from mgd_spark.workflows.prepared_input import PreparedInput

POLICIES = ("exact", "roulette", "auaf", "hwm", "greedy")  # These need no periods.
MAX_ROWS = 5_000_000  # The replay runs in one process, which must hold this many rows.


@dataclass(frozen=True, kw_only=True)
class Simulation(StepResult):
    scenario: Scenario
    seeds: list[int]
    policies: dict[str, Any]  # By policy and measure: the "mean", the "min" and the "max" over the seeds.


def _checked(scenario: Scenario) -> Scenario:
    check_number("forecast_error", scenario.forecast_error, 0, 10)
    check_number("traffic", scenario.traffic, 0, 100)
    check_number("replans", scenario.replans, 0, 499, whole=True)
    check_number("recall", scenario.recall, 1, whole=True)
    check_number("max_views", scenario.max_views, 1, whole=True)
    check_positive("pace_hours", scenario.pace_hours)
    return scenario


def _forecast_market(inputs: Inputs, sources: Mapping[str, Located], settings: Settings) -> Market:
    tables = SUPPLY, with_group(CONTRACTS, settings.exclusive_by), EDGES
    supply, contracts, edges = (inputs.whole(table, sources[table.name], MAX_ROWS) for table in tables)
    users = inputs.whole(USER_VIEWS, sources["user_views"], MAX_USER_VIEWS) if "user_views" in sources else None
    inputs.refuse_unused_selection()
    return Market(supply, contracts, edges, settings, users)


def _forecast_policies(chosen: Sequence[str], market: Market) -> Sequence[str]:
    if not market.timed and set(chosen) & set(PACERS):
        raise InputError("the policies paced and behind need a supply with periods (starts_at and ends_at)")
    return chosen or PACERS * market.timed + POLICIES


@takes_decimals
def simulate(
    supply: TableLike | PreparedInput | None = None,
    contracts: TableLike | None = None,
    edges: TableLike | None = None,
    *,
    input: WholeInput | None = None,
    scored_views: TableLike | None = None,
    policy: str | Sequence[str] = (),
    forecast_error: float = 0.0,
    traffic: float = 1.0,
    replans: int = 0,
    stop_when_full: bool = True,
    recall: int | None = None,
    max_views: int = 1_000_000,
    pace_hours: float = 1.0,
    seed: int = 0,
    seeds: int = 1,
    log: str | os.PathLike[str] | None = None,
    share: float = 0.35,
    days: int = 5,
    start: date | str = "2026-01-01",
    exclusive_by: str | None = None,
    time_zone: str | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
    where: Where | None = None,
    column: Mapping[str, str] | None = None,
    encoding: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    engine: EngineChoice = None,
) -> Simulation:
    """Replay the same page views under several policies, and return what each delivers.

    The input is given as to `solve`. The views are drawn from the supply, or else are `scored_views`. With `log`, a
    simulated rollout's log is written there too. docs/analysis.md explains the keywords.
    """
    scenario = _checked(Scenario(forecast_error, traffic, replans, stop_when_full, recall, max_views, pace_hours))
    check_number("seed", seed, 0, whole=True)
    check_number("seeds", seeds, 1, whole=True)
    check_number("share", share, 0, 1)
    check_number("days", days, 1, whole=True)
    rollout = Rollout(share, days, utc_time("start", start).date())
    chosen = [policy] if isinstance(policy, str) else list(policy)
    for name in chosen:
        check_choice("policy", name, (*POLICIES, *PACERS, "descent"))
    if scored_views is None and "descent" in chosen:
        raise InputError("the policy descent needs --scored-views")
    if scored_views is not None and (log or replans or set(chosen) - set(REPLAYS)):
        raise InputError(f"--scored-views takes no --log or --replans, and only the policies {', '.join(REPLAYS)}")
    named = NamedInputs.of(
        input, where, column, encoding, decimal, supply=supply, contracts=contracts, edges=edges
    ).with_first_as_whole()
    given = {"exclusive_by": exclusive_by, "time_zone": time_zone, "date_order": date_order}
    settings = Settings.of({**named.settings, **{name: one for name, one in given.items() if one}}, "simulate")
    draws = list(range(seed, seed + seeds))
    with collected_warnings() as warnings:
        inputs, sources = named.locate(named.session(engine))
        if scored_views is not None:
            views = inputs.whole(SCORED_VIEWS, inputs.locate(SCORED_VIEWS.name, scored_views), MAX_SCORED_ROWS)
            scored = open_market(inputs, sources, settings)
            inputs.refuse_unused_selection()
            results = compare_on_views(scored, views, chosen or list(REPLAYS), scenario, draws)
        else:
            market = _forecast_market(inputs, sources, settings)
            results = compare(market, _forecast_policies(chosen, market), scenario, draws)
            if log:
                write_log(rollout_log(market, scenario, rollout, seed), Path(log))
                logger.info("Wrote a simulated log to %s, for --baseline %s --experiment %s", log, *rollout.periods)
    return Simulation(scenario=scenario, seeds=draws, policies=results, warnings=warnings)
