"""One self-contained HTML page for a plan."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import jinja2
import pyarrow as pa

from mgd_spark.base.strict_json import to_strict_json
from mgd_spark.events.reach_and_frequency import FREQUENCIES, ReachAndFrequency
from mgd_spark.experiments.difference_in_differences import EFFECTS, METRICS
from mgd_spark.planning.delivery_schedule import DailySchedule
from mgd_spark.report import plots
from mgd_spark.report.shortfall_reasons import reason
from mgd_spark.simulation.simulate import FORMS, MEASURES
from mgd_spark.store.publish import change
from mgd_spark.store.runs import Run
from mgd_spark.tables.timestamp_parsing import instant
from mgd_spark.workflows.auction_trade_off import TradeOff

BANDS = [
    f"{low}+" if not above else str(low) if above == low + 1 else f"{low}–{above - 1}"
    for low, above in zip(FREQUENCIES, (*FREQUENCIES[1:], 0), strict=True)
]


class Exhibit(NamedTuple):
    """The JSON of another command, and its plot."""

    results: Any
    picture: str


@dataclass
class Report:
    run: Run
    current: bool
    duals: pa.Table
    passes: pa.Table
    slots: list[dict[str, Any]]
    previous: tuple[Run, pa.Table] | None = None
    misses: dict[str, float] = field(default_factory=dict)  # of the optimality conditions
    shortages: dict[str, dict[str, Any]] | None = None  # None if the plan's input could not be had
    unchecked: str = ""  # why not
    simulation: Exhibit | None = None
    evaluation: Exhibit | None = None
    calendar: DailySchedule | None = None
    pacing: pa.Table | None = None  # the latest call's rows
    reach: ReachAndFrequency | None = None
    trade_offs: list[TradeOff] = field(default_factory=list)

    @cached_property
    def short(self) -> set[str]:
        return {c["contract_id"] for c in self.duals.to_pylist() if c["delivered"] < self.run.margin * c["demand"]}

    def _contracts(self, before: dict[str, float]) -> list[dict[str, Any]]:
        rows, paced = [], {row["contract_id"]: row for row in self.pacing.to_pylist()} if self.pacing else {}
        for j, contract in enumerate(self.duals.to_pylist()):
            name, demand, planned = contract["contract_id"], contract["demand"], contract["delivered"]
            row = {
                "id": name,
                "demand": demand,
                "planned": planned,
                "filled": min(planned / demand, 1) if demand else 1,
            }
            if name in self.short and self.shortages is not None:
                row["cause"], row["why"], row["more"] = reason(contract, self.shortages.get(name), self.run.margin)
            if self.run.auction:
                row["forgone"] = contract["auction_forgone"]
            if self.previous:
                row["change"] = planned - before.get(name, 0)
            if self.reach and (users := self.reach.users[j].sum()):
                bands = zip(BANDS, self.reach.users[j] / users, strict=True)
                row["spread"] = ", ".join(f"{band}: {part:.0%}" for band, part in bands if part)
                row |= {"reach": users, "frequency": self.reach.impressions[j] / users}
            if self.calendar:
                row["flight"] = " to ".join(
                    f"{contract[end]:%Y-%m-%d %H:%M}" if contract[end] else "open" for end in ("starts_at", "ends_at")
                )
                goal = max(float(self.calendar.curves[j, -1]), demand, 1e-9)
                row["curve"] = (100 * self.calendar.curves[j] / goal).round().astype(int).tolist()
                if now := paced.get(name):
                    row |= {key: now[key] for key in ("delivered", "scheduled", "expected")}
                    row["delivered"] = now["delivered"] if now["counted_at"] or now["delivered"] else None
                    first, last = self.calendar.marks[[0, -1]]
                    row["now"] = [
                        round(float((instant(now["paced_at"]) - first) / (last - first)), 3),
                        round(100 * now["delivered"] / goal),
                    ]
            rows.append(row)
        return sorted(rows, key=lambda row: (round(row["filled"], 5), -row["demand"], row["id"]))

    def html(self) -> str:
        before, moved = {}, None
        if self.previous:
            before = {c["contract_id"]: c["delivered"] for c in self.previous[1].to_pylist()}
            moved = change(self.previous[1], self.duals, self.run.takes_over_at)
        contracts = self._contracts(before)
        names = {row["id"] for row in contracts}
        pictures = {
            "convergence": plots.convergence(self.passes.sort_by("pass_number").to_pylist(), self.run.tolerance),
            "fulfilment": plots.fulfilment([row["filled"] for row in contracts]),
        }
        if self.calendar:
            pictures["calendar"] = plots.sell_through(self.calendar.days, self.calendar.supply, self.calendar.planned)
            so_far = (
                (instant(self.pacing["paced_at"][0].as_py()), sum(self.pacing["delivered"].to_pylist()))
                if self.pacing
                else None
            )
            pictures["delivery"] = plots.delivery(self.calendar.marks, self.calendar.curves.sum(axis=0), so_far)
        if self.trade_offs:
            pictures["trade_off"] = plots.trade_off(self.trade_offs, self.run.chosen.auction_weight)
        if self.reach:
            pictures["frequency"] = plots.frequency(BANDS, self.reach.users.sum(axis=0))
        templates = jinja2.Environment(
            loader=jinja2.PackageLoader("mgd_spark.report"), autoescape=True, undefined=jinja2.StrictUndefined
        )
        templates.filters["as"] = lambda value, form: "–" if value is None else format(value, form)
        return templates.get_template("report.html").render(
            **vars(self) | {"short": self.short},
            contracts=to_strict_json(contracts),
            failed=[name for name, miss in self.misses.items() if not miss <= self.run.allowance],
            pictures=pictures,
            moved=moved,
            added=len(names - before.keys()),
            removed=len(before.keys() - names),
            measures=MEASURES,
            forms=FORMS,
            metrics=METRICS,
            effects=EFFECTS,
        )
