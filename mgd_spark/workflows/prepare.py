"""Prepare a solve's input from a log and the contracts' targeting."""

import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import fields
from datetime import date
from typing import Any, Literal

from mgd_spark.base.arguments import check_choice, check_number, check_positive, flag, takes_decimals
from mgd_spark.base.errors import InputError
from mgd_spark.base.log import collected_warnings
from mgd_spark.base.settings import Settings
from mgd_spark.planning.preparation.log_scan import log_table
from mgd_spark.planning.preparation.prepare import SPARK_DEFAULTS, prepared
from mgd_spark.planning.preparation.prepare_options import PrepareOptions
from mgd_spark.spark.dataframes import input_errors, to_spark
from mgd_spark.spark.session import EngineChoice, Session, on_spark
from mgd_spark.spark.versions import to_arrow
from mgd_spark.storage.inputs.opening import Inputs
from mgd_spark.storage.inputs.source import Located, TableLike, Where, frame_of
from mgd_spark.tables.book import CONTRACTS
from mgd_spark.tables.input_schemas import MAX_CONTRACTS, MAX_SLOTS_PER_PAGE
from mgd_spark.workflows.assumed_zone import warn_of_assumed_zone
from mgd_spark.workflows.prepared_input import MAIN_TABLES, PreparedInput
from mgd_spark.workflows.table_kinds import converter_to_kind_of

TABLES = ("log", "events", "contracts", "targeting", "bidwords", "scores", "calendar", "creatives")
# Each of these arguments needs another.
NEEDS = {
    "bidwords": "query",
    "horizon_days": "time",
    "period": "time",
    "hour": "period",
    "start": "period",
    "calendar": "period",
    "view": "item",
    "score": "view",
    "sample_views": "view",
    "min_score": "view",
}
IN_EVENTS = ("log", "slots", "user", "count", "click", "item", "time", "hour", "view", "score")
MOST_HORIZON_DAYS = 1e5


def _check_combination(given: set[str]) -> None:
    """Refuse arguments that lack another or rule each other out, given the names of those that have values."""
    if not given & {"log", "events"}:
        raise InputError("Missing option '--log', or '--events'.")
    if "events" in given and (clash := [name for name in IN_EVENTS if name in given]):
        raise InputError(f"--events stands in for --{clash[0]}, so give only one of them")
    for name, other in NEEDS.items():
        if name in given and not (other in given or ("events" in given and other in IN_EVENTS)):
            raise InputError(f"{flag(name)} needs {flag(other)}")
    if "view" in given and "score" not in given:
        raise InputError("--view needs --score")
    if "view" in given and (clash := [name for name in ("scores", "click") if name in given]):
        raise InputError(f"--score stands in for --{clash[0]}, so give only one of them")
    if "item" in given and not given & {"click", "view"}:
        raise InputError("--item needs --click, or else --view")
    if "time" in given and not given & {"horizon_days", "period", "user"}:
        raise InputError("--time needs --horizon-days or --period, or else --user")


def checked_options(given: Mapping[str, Any]) -> PrepareOptions:
    """Check the arguments of `prepare`, and return those that describe the log."""
    is_given = {name: value is not None if name in TABLES else bool(value) for name, value in given.items()}
    _check_combination({name for name in is_given if is_given[name]})
    check_choice("period", given["period"], ("hour", "day"))
    check_number(
        "slots", None if isinstance(given["slots"], str) else given["slots"], 1, MAX_SLOTS_PER_PAGE, whole=True
    )
    check_number("sample_views", given["sample_views"], 1, whole=True)
    check_number("min_score", given["min_score"], 0, 1)
    check_positive("horizon_days", given["horizon_days"], MOST_HORIZON_DAYS)
    check_positive("prior_strength", given["prior_strength"])
    check_positive("scale", given["scale"])
    options = {one.name: given[one.name] for one in fields(PrepareOptions) if one.name in given.keys() - TABLES}
    for name in ("audience", "page"):
        options[name] = (given[name],) if isinstance(given[name], str) else tuple(given[name])
    options["separators"] = tuple((given["separator"] or {}).items())
    options["time_zone"] = given["time_zone"] or "UTC"
    return PrepareOptions(**options)


def _warn_of_zone(inputs: Inputs, sources: Mapping[str, Located], spec: PrepareOptions) -> None:
    if spec.period and spec.time and "log" in sources:
        flights = inputs.whole(CONTRACTS, sources["contracts"], MAX_CONTRACTS)
        warn_of_assumed_zone(
            "contracts",
            flights,
            inputs.session,
            lambda: inputs.open(log_table(spec), sources["log"]),
            spec.time,
            spec.date_order,
        )


def _in_kind_of(frame: Any, tables: dict[str, Any], session: Session, cached: ExitStack) -> dict[str, Any]:
    """Return the tables with the main three in the kind of the log: on Spark, or else brought to the driver."""
    if frame is None or on_spark(frame):
        return tables | {"contracts": to_spark(session.spark, tables["contracts"]).coalesce(1)}
    with cached:
        tables = {name: to_arrow(rows) if on_spark(rows) else rows for name, rows in tables.items()}
    return tables | {name: converter_to_kind_of(frame)(tables[name]) for name in MAIN_TABLES}


@takes_decimals
def prepare(
    log: TableLike | None,
    contracts: TableLike,
    *,
    events: str | os.PathLike[str] | None = None,
    targeting: TableLike | None = None,
    creatives: TableLike | None = None,
    bidwords: TableLike | None = None,
    scores: TableLike | None = None,
    calendar: TableLike | None = None,
    audience: str | Sequence[str] = (),
    page: str | Sequence[str] = (),
    separator: Mapping[str, str] | None = None,
    position: str | None = None,
    slots: int | str | None = None,
    user: str | None = None,
    auction_price: str | None = None,
    query: str | None = None,
    count: str | None = None,
    click: str | None = None,
    item: str | None = None,
    view: str | None = None,
    score: str | None = None,
    sample_views: int | None = None,
    min_score: float = 0.0,
    prior_strength: float = 500.0,
    time: str | None = None,
    period: Literal["hour", "day"] | None = None,
    hour: str | None = None,
    start: date | str | None = None,
    horizon_days: float | None = None,
    scale: float = 1.0,
    time_zone: str | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
    exclusive_by: str | None = None,
    output: str | os.PathLike[str] | None = None,
    format: Literal["parquet", "delta"] = "parquet",
    overwrite: bool = False,
    where: Where | None = None,
    column: Mapping[str, str] | None = None,
    encoding: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    engine: EngineChoice = None,
) -> PreparedInput:
    """Build supply, contracts and edges from a log, or with `log` None from the servers' `events`.

    It runs on Spark: on the session of a DataFrame, or the active one, or else one that it starts. The tables come back
    as DataFrames, or in the kind of a log that is in memory. With `output` they are also written there.
    docs/prepare.md explains the keywords, which are the flags of `mgd prepare`.
    """
    given = dict(locals())
    spec = checked_options(given)
    settings = {name: given[name] for name in ("time_zone", "date_order", "exclusive_by") if given[name]}
    Settings(**settings)  # Making the settings checks them.
    frames = [frame_of(given[name]) for name in TABLES]
    session = Session.of(engine or "spark", *frames)
    if session.engine != "spark":
        raise InputError("prepare runs only on Spark")
    session.defaults |= SPARK_DEFAULTS
    inputs = Inputs.of(session, where, column, encoding, decimal)
    with collected_warnings() as warnings, input_errors(), ExitStack() as held:
        sources = {name: inputs.locate(name, given[name]) for name in TABLES if given[name] is not None}
        tables = _in_kind_of(frame_of(log), prepared(inputs, sources, spec, held), session, held)
        inputs.refuse_unused_selection()
        if not time_zone:
            _warn_of_zone(inputs, sources, spec)
        main = [tables.pop(name) for name in MAIN_TABLES]
        read_from = [source.location for source in sources.values() if source.location]
        cached = ExitStack()
        result = PreparedInput(main[0], main[1], main[2], tables, settings, warnings, session, read_from, cached)
        if output is not None:
            result.write(output, format=format, overwrite=overwrite)
        # A solve reads these two several times. The caching is lazy, so it costs nothing until then.
        for rows in filter(on_spark, (result.supply, result.edges)):
            held.callback(rows.persist().unpersist)
        cached.push(held.pop_all())
    return result
