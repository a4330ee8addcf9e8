"""One self-contained HTML page for a plan."""

from collections import Counter
from typing import Any, NamedTuple

import jinja2

from mgd_spark.analysis.experiments.difference_in_differences import EFFECTS, METRICS
from mgd_spark.analysis.report import plots
from mgd_spark.analysis.simulation.simulate import FORMS, MEASURES
from mgd_spark.base.results import as_json
from mgd_spark.storage.events.reach_and_frequency import FREQUENCIES
from mgd_spark.storage.store.delivery_reports import DeliveryReport
from mgd_spark.storage.store.gates import change
from mgd_spark.tables.book import Book
from mgd_spark.tables.scored_views import ENOUGH_VIEWS, thin_and_absent
from mgd_spark.tables.timestamp_parsing import instant
from mgd_spark.workflows.diff import contract_changes
from mgd_spark.workflows.report_data import ReportData

LARGEST_CHANGES = 10  # The report lists this many, and `mgd diff` all.
BANDS = [
    f"{low}+" if not above else str(low) if above == low + 1 else f"{low}–{above - 1}"
    for low, above in zip(FREQUENCIES, (*FREQUENCIES[1:], 0), strict=True)
]


class Exhibit(NamedTuple):
    """The JSON of another command, and its plot."""

    results: Any
    picture: str


def _contracts(data: ReportData, changes: dict[str, float]) -> list[dict[str, Any]]:
    rows = []
    paced = {row["contract_id"]: row for row in data.pacing.to_pylist()} if data.pacing else {}
    for j, contract in enumerate(data.duals.to_pylist()):
        name = contract["contract_id"]
        demand = contract["demand"]
        planned = contract["delivered"]
        row = {
            "id": name,
            "goal": contract.get("goal"),
            "demand": demand,
            "planned": planned,
            "filled": min(planned / demand, 1) if demand else 1,
        }
        if (kind := contract.get("kind")) in ("sponsorship", "house"):
            row |= {"kind": kind, "demand": None}
        if (got := contract.get("planned_share")) is not None and contract["share"]:
            row |= {"kind": f"sponsorship of {contract['share']:.1%}", "filled": min(got / contract["share"], 1)}
            if row["filled"] < data.run.margin:
                row |= {
                    "cause": "sponsorships",
                    "why": "Some of its pages have too few slots for all their sponsorships.",
                }
        row["schedule"] = contract.get("schedule")
        if explained := data.explained.get(name):
            row["displaces"] = explained["displaces"]
            if explained["cause"]:
                row |= {
                    "cause": explained["cause"],
                    "why": explained["reason"],
                    "more": explained["could_get"] - planned,
                }
        if data.run.record.auction:
            row["forgone"] = contract["auction_forgone"]
        if data.previous:
            row["change"] = changes[name]
        if data.reach and (users := data.reach.users[j].sum()):
            bands = zip(BANDS, data.reach.users[j] / users, strict=True)
            row["spread"] = ", ".join(f"{band}: {part:.0%}" for band, part in bands if part)
            row |= {"reach": users, "frequency": data.reach.impressions[j] / users}
        if data.calendar:
            row["flight"] = " to ".join(
                f"{contract[end]:%Y-%m-%d %H:%M}" if contract[end] else "open" for end in ("starts_at", "ends_at")
            )
            goal = max(float(data.calendar.curves[j, -1]), demand, 1e-9)
            row["curve"] = (100 * data.calendar.curves[j] / goal).round().astype(int).tolist()
            if now := paced.get(name):
                row |= {key: now[key] for key in ("delivered", "scheduled", "expected")}
                row["delivered"] = now["delivered"] if now["counted_at"] or now["delivered"] else None
                first, last = data.calendar.marks[[0, -1]]
                row["now"] = [
                    round(float((instant(now["paced_at"]) - first) / (last - first)), 3),
                    round(100 * now["delivered"] / goal),
                ]
        rows.append(row)
    return sorted(rows, key=lambda row: (round(row["filled"], 5), -(row["demand"] or 0), row["id"]))


def template(name: str) -> jinja2.Template:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("mgd_spark.analysis.report"), autoescape=True, undefined=jinja2.StrictUndefined
    )
    templates.filters["as"] = lambda value, form: "–" if value is None else format(value, form)
    return templates.get_template(name)


def html_page(data: ReportData, simulation: Exhibit | None, evaluation: Exhibit | None) -> str:
    changes: list[dict[str, Any]] = []
    moved = None
    if data.previous:
        changes = as_json(contract_changes(data.previous[1], data.duals))
        moved = change(data.previous[1], data.duals, data.run.takes_over_at)
    contracts = _contracts(data, {row["contract_id"]: row["change"] for row in changes})
    pictures = {
        "convergence": plots.convergence(data.passes.sort_by("pass_number").to_pylist(), data.run.tolerance),
        "fulfilment": plots.fulfilment([row["filled"] for row in contracts]),
    }
    if data.calendar:
        pictures["calendar"] = plots.sell_through(data.calendar.days, data.calendar.supply, data.calendar.planned)
        each = data.calendar.impressions_a_unit
        so_far = None
        if data.pacing:
            delivered = DeliveryReport(data.pacing).figures(Book(data.duals), {"delivered": 0 * each})["delivered"]
            so_far = instant(data.pacing["paced_at"][0].as_py()), float(each @ delivered)
        pictures["delivery"] = plots.delivery(data.calendar.marks, each @ data.calendar.curves, so_far)
    if data.trade_offs:
        pictures["trade_off"] = plots.trade_off(data.trade_offs, data.run.chosen.auction_weight)
    if data.reach:
        pictures["frequency"] = plots.frequency(BANDS, data.reach.users.sum(axis=0))
    return template("report.html").render(
        **vars(data) | {"short": data.short},
        contracts=as_json(contracts),
        failed=[name for name, miss in data.misses.items() if not miss <= data.run.allowance],
        pictures=pictures,
        simulation=simulation,
        evaluation=evaluation,
        moved=moved,
        book=Book(data.duals),
        thin_and_absent=thin_and_absent(data.duals) if data.run.record.scored else None,
        enough_views=ENOUGH_VIEWS,
        presence=Counter(row["presence"] for row in changes),
        changes=[row for row in changes[:LARGEST_CHANGES] if abs(row["change"]) > data.run.allowance * row["planned"]],
        measures=MEASURES,
        forms=FORMS,
        metrics=METRICS,
        effects=EFFECTS,
    )
