"""Backtest: plan on a log up to some day, and replay the rest of it."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from datetime import date
from inspect import signature
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from mgd_spark.analysis.backtesting.log_traffic import LogTraffic
from mgd_spark.analysis.backtesting.runs import BacktestRun
from mgd_spark.analysis.backtesting.split_log import SplitLog
from mgd_spark.analysis.backtesting.variants import Variant, contracts_of, settings_of, variants_of
from mgd_spark.analysis.simulation.plans import ReplayedPlan
from mgd_spark.analysis.simulation.policies import REPLAYS
from mgd_spark.base.arguments import check_choice, check_number, check_positive, takes_decimals, utc_time
from mgd_spark.base.errors import InputError
from mgd_spark.base.log import collected_warnings
from mgd_spark.base.log import log as logger
from mgd_spark.base.results import StepResult
from mgd_spark.base.settings import Settings
from mgd_spark.planning.preparation.log_scan import log_table
from mgd_spark.planning.preparation.prepare import SPARK_DEFAULTS, prepared
from mgd_spark.planning.preparation.prepare_options import PrepareOptions
from mgd_spark.planning.preparation.view_tables import Eligibility
from mgd_spark.spark.dataframes import input_errors, to_spark
from mgd_spark.spark.session import EngineChoice, Session, on_spark
from mgd_spark.spark.versions import to_arrow
from mgd_spark.storage.inputs.opening import Inputs
from mgd_spark.storage.inputs.source import Located, TableLike, frame_of
from mgd_spark.tables.targeting.screens import Screens
from mgd_spark.tables.timestamp_parsing import Clock
from mgd_spark.workflows.open_inputs import NamedInputs, open_problem
from mgd_spark.workflows.prepare import TABLES, checked_options, prepare
from mgd_spark.workflows.prepared_input import MAIN_TABLES, PreparedInput
from mgd_spark.workflows.prepared_targeting import PreparedViews, open_views

DEFAULT_POLICIES = ("paced", "descent", "behind")
NOT_REPLAYED = ("events", "hour", "output", "format", "overwrite")  # A backtest takes prepare's other keywords.


@dataclass(frozen=True, kw_only=True)
class Backtest(StepResult):
    """Each table starts with the policy and the variants' names."""

    summary: pd.DataFrame  # fulfilment, filled, worst, score and clicks
    contracts: pd.DataFrame  # contract_id, demand and delivered
    timeline: pd.DataFrame  # at, and the fulfilment by then


def _keywords(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keywords of `prepare`, with their defaults."""
    known = signature(prepare).parameters
    if unknown := [name for name in given if name not in known or name in NOT_REPLAYED]:
        raise TypeError(f"backtest() got an unexpected keyword argument {unknown[0]!r}")
    return {name: one.default for name, one in known.items() if one.default is not one.empty} | dict(given)


def _prepared(inputs: Inputs, history: Any, given: Mapping[str, Any], spec: PrepareOptions) -> PreparedInput:
    """Run `prepare` on the history, and bring its tables to the driver."""
    sources = {name: inputs.locate(name, given[name]) for name in TABLES if given[name] is not None}
    with ExitStack() as held:
        tables = prepared(inputs, sources | {"log": Located("", frame=history)}, spec, held)
        tables = {name: to_arrow(rows) if on_spark(rows) else rows for name, rows in tables.items()}
    supply, contracts, edges = (tables.pop(name) for name in MAIN_TABLES)
    settings = {name: given[name] for name in ("time_zone", "date_order", "exclusive_by") if given[name]}
    return PreparedInput(supply, contracts, edges, tables, settings, [], inputs.session, [], ExitStack())


def _planned(tables: PreparedInput, variant: Variant, is_scored: bool) -> tuple[ReplayedPlan, PreparedViews | None]:
    named = NamedInputs(replace(tables, contracts=contracts_of(variant, tables.contracts)))
    inputs, sources = named.locate(Session(engine="process"))
    settings = Settings.of({**tables.settings, **settings_of(variant)}, "backtest")
    problem = open_problem(inputs, sources, settings, None).problem
    views = open_views(inputs, sources["supply"], problem) if is_scored else None
    return ReplayedPlan.of(problem, views), views


def _replay(runs: Sequence[BacktestRun], chunks: Iterator[pa.Table], of_log: LogTraffic, rows: int, seed: int) -> None:
    rng = np.random.default_rng(seed)
    done = 0
    for chunk in chunks:
        traffic = of_log.of(chunk, rng)
        for run in runs:
            run.serve(traffic)
        done += len(chunk)
        logger.info(f"Replayed {done:,} of {rows:,} rows")
    for run in runs:
        run.finish()


@takes_decimals
def backtest(
    log: TableLike,
    contracts: TableLike,
    *,
    start: date | str,
    time: str,
    policies: str | Sequence[str] = DEFAULT_POLICIES,
    variants: Mapping[str, Any] | None = None,
    pace_hours: float = 1.0,
    seed: int = 0,
    html: str | os.PathLike[str] | None = None,
    engine: EngineChoice = None,
    **keywords: Any,
) -> Backtest:
    """Plan on the log before the day `start`, and replay the rest under each policy and each variant.

    `variants` maps settings, or columns of the contracts, to the values to try. The other keywords are those of
    `prepare`. With `view`, `click` names the real clicks. `html` is a page to write. docs/backtest.md is the guide.
    """
    chosen = list(dict.fromkeys([policies] if isinstance(policies, str) else policies))
    for name in chosen or [""]:
        check_choice("policy", name, tuple(REPLAYS))
    check_positive("pace_hours", pace_hours)
    check_number("seed", seed, 0, whole=True)
    combinations = variants_of(variants)
    day = utc_time("start", start).date()
    given = _keywords({"period": "hour", **keywords, "time": time, "start": day})
    given |= {"log": log, "contracts": contracts}
    real_clicks = given["click"] if given["view"] else None
    for_history = checked_options(given | {"click": None} if real_clicks else given)
    spec = replace(for_history, click=given["click"])
    clock = Clock(spec.time_zone, spec.date_order)
    session = Session.of(engine or "spark", frame_of(log))
    if session.engine != "spark":
        raise InputError("a backtest runs only on Spark")
    session.defaults |= SPARK_DEFAULTS
    session.input_bytes = math.inf
    inputs = Inputs.of(session, *(given[name] for name in ("where", "column", "encoding", "decimal")))

    with collected_warnings() as warnings, input_errors():
        opened = inputs.open(log_table(spec), inputs.locate("log", log))
        split = SplitLog.at(to_spark(session.spark, opened.rows), spec, day, clock)
        logger.info("Preparing on the log before %s", day)
        tables = _prepared(inputs, split.history, given, replace(for_history, horizon_days=split.days))
        replace(inputs, shared=inputs.shared.without(opened.source.selection)).refuse_unused_selection()
        runs = []
        for number, variant in enumerate(combinations, 1):
            logger.info("Solving variant %d of %d", number, len(combinations))
            plan, views = _planned(tables, variant, bool(spec.view))
            runs += [BacktestRun(name, variant, plan, variant.get("pace_hours", pace_hours), seed) for name in chosen]
        rules = tables.others["targeting_rules"]
        book = max((run.book for run in runs), key=lambda book: book.has_caps)
        eligibility = Eligibility.of(book, rules, spec, views.screens if views else Screens(0.0, None))
        _replay(runs, split.chunks(spec, rules), LogTraffic(spec, eligibility, tables.edges, clock), split.rows, seed)

    found = Backtest(
        summary=pd.DataFrame([run.summary(bool(real_clicks)) for run in runs]),
        contracts=pd.concat([run.contracts() for run in runs], ignore_index=True),
        timeline=pd.concat([run.timeline() for run in runs], ignore_index=True),
        warnings=warnings,
    )
    if html is not None:
        from mgd_spark.analysis.report.report import write_backtest

        write_backtest(found.summary, [run.timeline() for run in runs], Path(html))
    return found
