"""What a report needs of a plan's edges: how slots are used, and why contracts are short."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mgd_spark.store.plan_store import PlanStore
from mgd_spark.store.runs import Run
from mgd_spark.tables.page_partitions import Part
from mgd_spark.workflows.map_pages import by_pages
from mgd_spark.workflows.verify_join import INTERVAL, frame

RIVALS, POSITIONS = 3, 100  # A report lists at most so many rivals of a contract, and so many positions.


class ShortageSums(NamedTuple):
    """Two series, which add up by their indexes."""

    first: pd.Series
    second: pd.Series

    def merge(self, other: "ShortageSums") -> "ShortageSums":
        return ShortageSums(
            *(
                mine.add(theirs, fill_value=0) if len(mine) and len(theirs) else mine if len(mine) else theirs
                for mine, theirs in zip(self, other, strict=True)
            )
        )


def _by_position(part: Part) -> ShortageSums:
    requests = frame(part["supply"]).fillna({"position": -1}).astype({"position": int})
    shown = frame(part["allocation"]).merge(requests[[*INTERVAL, "position"]].drop_duplicates(), on=INTERVAL)
    return ShortageSums(
        requests.groupby("position")["supply"].sum(), shown.groupby(["position", "contract_id"])["impressions"].sum()
    )


def slot_use(store: PlanStore, run: Run) -> list[dict[str, Any]]:
    """Return, by position, the supply, the planned impressions, and those of the largest contract."""
    if run.duals_only:
        return []
    tables = {"supply": store.large("request_duals", run.plan_id), "allocation": store.large("allocation", run.plan_id)}
    size = len(tables["allocation"]) if store.session.in_process else tables["allocation"].count()
    supply, shown = by_pages(tables, _by_position, size)
    rows = pd.DataFrame(
        {"supply": supply, "planned": shown.groupby("position").sum(), "largest": shown.groupby("position").max()}
    )
    return list(rows.fillna(0.0).sort_index()[:POSITIONS].reset_index().to_dict("records"))


def contention(e: pd.DataFrame, short: Collection[str], page_exclusivity: bool) -> ShortageSums:
    """Return what each short contract could get with no rivals, and what each rival has of its full requests."""
    own = (
        e[e["contract_id"].isin(short)]
        .assign(views=lambda rows: rows["supply"] / rows["slots"])
        .sort_values("views", ascending=False)
    )
    room = own["slots"] * np.minimum(np.minimum(own["max_fill"], own["pv_cap"] / own["supply"]), 1 / own["slots"])
    if page_exclusivity:  # On each page, the best-viewed slots are taken first.
        room = np.minimum(room, 1 - (room.groupby([own["j"], own["view"]]).cumsum() - room)).clip(lower=0)
    others = e.loc[e["impressions"] > 0, ["request", "contract_id", "impressions"]].rename(
        columns={"contract_id": "rival"}
    )
    taken = own.loc[own["beta"] > 0, ["request", "contract_id"]].merge(others, on="request")
    taken = taken[taken["rival"] != taken["contract_id"]].groupby(["contract_id", "rival"])["impressions"].sum()
    return ShortageSums((own["views"] * room * own["through"]).groupby(own["contract_id"]).sum(), taken)


def shortages(found: ShortageSums) -> dict[str, dict[str, Any]]:
    """Return, for each short contract with eligible supply, what it could get alone, and its largest rivals."""
    rows: dict[str, dict[str, Any]] = {name: {"alone": alone, "rivals": []} for name, alone in found.first.items()}
    for (name, rival), taken in (
        found.second.sort_index()
        .sort_values(ascending=False, kind="stable")
        .groupby("contract_id")
        .head(RIVALS)
        .items()
    ):
        rows[name]["rivals"].append({"rival": rival, "n": taken})
    return rows
