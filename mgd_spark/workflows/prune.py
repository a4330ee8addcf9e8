"""Remove old plans from a store, and merge the small files of the servers' events."""

import os
from dataclasses import dataclass

from mgd_spark.base.arguments import check_number
from mgd_spark.base.errors import InputError
from mgd_spark.base.locations import Location
from mgd_spark.base.log import collected_warnings
from mgd_spark.base.results import StepResult
from mgd_spark.storage.store.plan_store import PlanStore
from mgd_spark.storage.store.prune import prune as prune_store
from mgd_spark.storage.store.runs import Run


@dataclass(frozen=True, kw_only=True)
class Pruning(StepResult):
    """What was removed and merged, or in a dry run, what would be."""

    old: list[Run]
    abandoned: list[str]  # The plan ids of data that no run had.
    files_before: int  # Of events.
    files_after: int
    corrected: int  # The impressions by which the events' totals were off.


def prune(
    store: PlanStore | None, events: str | os.PathLike[str] | None, keep: int, dry_run: bool, missing_ok: bool
) -> Pruning:
    """Prune a store and merge events. With `missing_ok`, the events need not exist."""
    check_number("keep", keep, 0, whole=True)
    if not (store or events):
        raise InputError("Missing option '--output', or '--events'.")
    before, after, corrected = 0, 0, 0
    with collected_warnings() as warnings:
        if events:
            from mgd_spark.storage.events.compaction import compact
            from mgd_spark.storage.events.event_folder import EventFolder

            open_folder = EventFolder if missing_ok else EventFolder.existing
            folder = open_folder(Location.parse(events), store.storage_options if store else None)
            before, after, corrected = map(int, compact(folder, dry_run))
        old, abandoned = prune_store(store, keep, dry_run) if store else ([], [])
    return Pruning(
        old=old, abandoned=abandoned, files_before=before, files_after=after, corrected=corrected, warnings=warnings
    )
