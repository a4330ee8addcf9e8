"""Compare two stored plans, by contract or by group."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import pyarrow as pa

from mgd_spark.base.errors import InputError
from mgd_spark.storage.store.gates import groups_of
from mgd_spark.storage.store.plan_store import PlanStore
from mgd_spark.storage.store.runs import find, previous
from mgd_spark.workflows.labels import labels_by


def _by_contract(duals: pa.Table) -> pd.DataFrame:
    demand, planned = (duals[name].to_numpy() for name in ("demand", "delivered"))
    fulfilment = np.minimum(np.divide(planned, demand, out=np.ones(len(duals)), where=demand > 0), 1)
    return pd.DataFrame({"planned": planned, "fulfilment": fulfilment}, duals["contract_id"].to_pylist())


def _by_group(duals: pa.Table, names: Mapping[str, str]) -> pd.DataFrame:
    groups = groups_of(duals, names)
    figures = [(group.planned, group.fulfilment) for group in groups]
    return pd.DataFrame(figures, [group.name for group in groups], ["planned", "fulfilment"])


def _compared(before: pd.DataFrame, after: pd.DataFrame, key: str) -> pd.DataFrame:
    rows = after.join(before, how="outer", rsuffix="_before", sort=True)
    status = np.select([rows["planned_before"].isna(), rows["planned"].isna()], ["added", "removed"], "kept")
    rows = rows.fillna({"planned": 0.0, "planned_before": 0.0})
    rows = rows[["planned_before", "planned", "fulfilment_before", "fulfilment"]]
    rows = rows.assign(change=rows["planned"] - rows["planned_before"], presence=status)
    rows = rows.sort_values("change", key=np.abs, ascending=False, kind="stable")
    return rows.reset_index(names="group" if key in rows else key)


def contract_changes(before: pa.Table, after: pa.Table) -> pd.DataFrame:
    """Compare two tables contract_duals. The largest changes come first."""
    return _compared(_by_contract(before), _by_contract(after), "contract_id")


def diff(store: PlanStore, run_id: str | None, against: str | None, by: str | None) -> pd.DataFrame:
    runs = store.runs()
    run = find(runs, run_id, optimal=False)
    other = find(runs, against, optimal=False) if run_id or against else previous(runs, run)
    if not other:
        raise InputError(f"no plan was served before run {run.run_id!r}, so name one to compare it with")
    before, after = (store.rows("contract_duals", one.plan_id) for one in (other, run))
    if not by:
        return contract_changes(before, after)
    names = labels_by(store, [other, run], by, {*before["contract_id"].to_pylist(), *after["contract_id"].to_pylist()})
    return _compared(_by_group(before, names), _by_group(after, names), by)
