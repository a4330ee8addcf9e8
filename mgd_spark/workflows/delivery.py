"""The bill: impressions, clicks and revenue by day, from the record of events."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from mgd_spark.base.arguments import flag
from mgd_spark.base.errors import EXAMPLES, InputError
from mgd_spark.base.locations import Location
from mgd_spark.base.log import collected_warnings, log
from mgd_spark.base.results import StepResult
from mgd_spark.spark.session import EngineChoice, Session
from mgd_spark.storage.events.daily_counts import COUNTS, beside_merges, counts_in_process, counts_on_spark
from mgd_spark.storage.events.event_folder import EventFolder
from mgd_spark.storage.store.plan_store import PlanStore
from mgd_spark.storage.store.runs import Run, find, promoted
from mgd_spark.tables.input_schemas import canonical, quoted
from mgd_spark.tables.time_columns import Horizon
from mgd_spark.tables.timestamp_parsing import Clock
from mgd_spark.workflows.labels import labels_by

PER_MILLE = 1000


def _warn(what: str, ids: pd.Series) -> None:
    if names := sorted(set(ids)):
        log.warning("%s (%d, such as %s)", what, len(names), quoted(names[:EXAMPLES]))


def _daily_counts(store: PlanStore, folder: EventFolder, span: Horizon, clock: Clock) -> pa.Table:
    session = store.session
    if session.engine == "auto":
        folders = (below for names in folder.hours(*span).values() for below in names)
        session.input_bytes += sum(file.size for below in folders for file in folder.files(below))
    if session.in_process:
        return counts_in_process(folder, span, clock.zone)
    return beside_merges(folder, partial(counts_on_spark, session.spark, folder, span, clock.zone))


def _prices(store: PlanStore, runs: Sequence[Run], rows: pd.DataFrame) -> pd.Series:
    """Return each row's cpm. An impression that was logged without one has that of the plan that decided it."""
    is_unpriced = rows["cpm"].isna() & (rows["impressions"] > 0)
    if not is_unpriced.any():
        return rows["cpm"].fillna(0.0)
    stored = [
        store.rows("bookings", run.plan_id)
        .to_pandas()
        .reindex(columns=["contract_id", "cpm"])
        .assign(plan_id=run.plan_id)
        for run in promoted(runs)
    ]
    booked = pd.concat(stored).astype({"cpm": float}).fillna({"cpm": 0.0})
    by_plan = rows[["plan_id", "contract_id"]].merge(booked, "left")["cpm"]
    oldest = rows["contract_id"].map(booked.drop_duplicates("contract_id").set_index("contract_id")["cpm"])
    is_pruned = is_unpriced & by_plan.isna()
    what = "some impressions were logged with no price, and their plans are pruned"
    _warn(f"{what}; they are billed at the oldest price that is left", rows["contract_id"][is_pruned & oldest.notna()])
    _warn(f"{what}; they are billed at 0", rows["contract_id"][is_pruned & oldest.isna()])
    return rows["cpm"].fillna(by_plan).fillna(oldest).fillna(0.0)


def _revenue(rows: pd.DataFrame, cpm: pd.Series) -> pd.Series:
    """Return each row's revenue, and warn of the contracts that have no price."""
    is_unpriced = rows["outcome_price"].isna() & (cpm == 0) & (rows["impressions"] > 0)
    _warn("some contracts had no cpm, cpc or cpa, and are billed with no price", rows["contract_id"][is_unpriced])
    outcomes = rows["clicks"] + rows["conversions"]
    return rows["impressions"] * cpm / PER_MILLE + outcomes * rows["outcome_price"].fillna(0.0)


@dataclass(frozen=True, kw_only=True, eq=False)
class Bill(StepResult):
    # It has date, contract_id or the column `by`, currency if there are several, impressions, clicks, revenue, and any
    # conversions.
    rows: pd.DataFrame


def _day(keyword: str, given: date | str | None) -> date | None:
    try:
        return None if given is None else date.fromisoformat(str(given).removesuffix(" 00:00:00"))
    except ValueError:
        raise InputError(f"{flag(keyword)}: {given!r} is not a date, such as 2026-03-29") from None


def delivery(
    output: str | os.PathLike[str],
    events: str | os.PathLike[str],
    *,
    from_: date | str | None = None,
    to: date | str | None = None,
    by: str | None = None,
    engine: EngineChoice = None,
) -> Bill:
    """Return the bill: each day's impressions, clicks and revenue, by contract or by a column of the contracts.

    `from_` and `to` are days in the plan's time zone, and both count. Each event counts once.
    """
    first = _day("from_", from_)
    last = _day("to", to)
    if first and last and last < first:
        raise InputError("--to is before --from")
    if by in ("date", *COUNTS, "revenue"):
        raise InputError(f"the bill has a column {by} of its own, so it cannot be added up by that")
    store = PlanStore(Session.of(engine), output)
    folder = EventFolder.existing(Location.parse(events), store.storage_options)
    runs = store.runs()
    clock = Clock(find(runs, None).chosen.time_zone)
    since = clock.at(datetime.combine(first, time())) if first else -np.inf
    until = clock.at(datetime.combine(last + timedelta(days=1), time())) if last else np.inf
    with collected_warnings() as warnings:
        rows = _daily_counts(store, folder, Horizon(since, until), clock).to_pandas()
        rows["revenue"] = _revenue(rows, _prices(store, runs, rows))
        rows["date"] = rows["day"].to_numpy().astype("datetime64[D]").astype(str)
        key = "contract_id"
        if by and canonical(by) == "currency" and rows["currency"].notna().any():
            key = "currency"
            rows[key] = rows[key].fillna("")
        elif by and canonical(by) != canonical(key):
            key = by
            labels = rows["contract_id"].map(labels_by(store, promoted(runs), by, set(rows["contract_id"]))).fillna("")
            rows = rows.drop(columns=key, errors="ignore").join(labels.rename(key))
    keys = ["date", key]
    if rows["currency"].nunique() > 1 and key != "currency":
        rows["currency"] = rows["currency"].fillna("")
        keys.append("currency")
    amounts = ["impressions", "clicks", "revenue", *["conversions"] * bool(rows["conversions"].any())]
    return Bill(rows=rows.groupby(keys, as_index=False)[amounts].sum(), warnings=warnings)
