"""Open the input of a stored plan: what its run recorded, except where flags name something else."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mgd_spark.base.settings import Settings
from mgd_spark.cli import options
from mgd_spark.inputs.csv_parsing import CsvHints
from mgd_spark.inputs.sources import Inputs, Source
from mgd_spark.planning.problem import Problem
from mgd_spark.spark.session import Session
from mgd_spark.store.plan_store import PlanStore
from mgd_spark.store.runs import Run
from mgd_spark.tables.id_lookup import lookup
from mgd_spark.workflows.open_inputs import open_problem


def _pinned(named: Source, recorded: Mapping[str, Any] | None) -> Source:
    """The same table keeps the version that the run recorded."""
    return Source(**recorded) if recorded and recorded["location"] == named.location else named


def recorded_inputs(session: Session, run: Run, given: Mapping[str, Any]) -> tuple[Inputs, dict[str, Source]]:
    record, flags = run.record, options.hints_of(given)
    before = CsvHints(**record.get("hints", {}))
    hints = CsvHints(flags.encoding or before.encoding, flags.decimal or before.decimal)
    inputs = Inputs(session, hints)
    sources: dict[str, Source] = {}
    for name in ("supply", "contracts", "edges"):
        if name in record:
            sources[name] = inputs.expect(Source(**record[name]))
        if given.get(name) or given["input"] or name not in record:
            sources[name] = _pinned(inputs.locate(name, given.get(name), given["input"]), record.get(name))
    if "user_views" in record and sources["supply"] == Source(**record["supply"]):
        sources["user_views"] = inputs.expect(Source(**record["user_views"]))
    else:
        sources |= options.prepared_beside(inputs, sources["supply"], "user_views")
    counts = {name: _pinned(source, record.get(name)) for name, source in options.counts_of(inputs, given).items()}
    if not counts and "delivered" in record:
        counts = {"delivered": inputs.expect(Source(**record["delivered"]))}
    return inputs, sources | counts


def recorded_problem(
    inputs: Inputs, sources: Mapping[str, Source], settings: Settings, store: PlanStore, run: Run, quoting: bool = False
) -> Problem:
    """Events and stored counts move on, so unless other counts are given, it has those that the solve took."""
    problem = open_problem(inputs, sources, settings, quoting)[0]
    if not run.record.get("counted") or {"delivered", "events"} & sources.keys():
        return problem
    counts = store.rows("bookings", run.plan_id)
    place = lookup(problem.contracts["contract_id"], counts["contract_id"])
    return problem.after(np.r_[counts["delivered"].to_numpy(), 0.0][place])
