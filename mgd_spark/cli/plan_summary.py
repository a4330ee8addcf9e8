"""Describe a plan in a few lines."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from mgd_spark.cli.terminal_output import amount, printable, table
from mgd_spark.storage.store.gates import Group
from mgd_spark.storage.store.runs import Run
from mgd_spark.tables.book import CAPS, HOUSE, STANDARD, Book
from mgd_spark.tables.goals import GOALS
from mgd_spark.tables.input_schemas import TIMES
from mgd_spark.tables.scored_views import ENOUGH_VIEWS, thin_and_absent
from mgd_spark.tables.timestamp_parsing import Clock, as_datetime
from mgd_spark.workflows.show import by_shortfall

FAINT = 0.05  # A price that is this part of smoothness moves a share by as small a part of itself.


def contract_table(contracts: Sequence[dict[str, Any]]) -> str:
    times = TIMES if any(c.get("booked") is not None for c in contracts) else ()
    priced = any(c.get("auction_forgone") is not None for c in contracts)
    has_goals = any(c.get("goal") for c in contracts)
    rows = (
        [
            c["contract_id"],
            *([c["goal"]] if has_goals else []),
            *(amount(c[name]) for name in ("demand", "delivered", "eligible_supply")),
            f"{c['delivered'] / c['demand']:.2%}" if c["demand"] else "-",
            f"{c['alpha']:.6g}",
            *([amount(c["auction_forgone"])] if priced else []),
            *(f"{c[name]:%Y-%m-%d %H:%M}" if c[name] else "open" for name in times),
        ]
        for c in contracts
    )
    return table(
        [
            "contract",
            *["goal"] * has_goals,
            "demand",
            "planned",
            "eligible supply",
            "fulfilment",
            "alpha",
            *["auction forgone"] * priced,
            *(f"{name[:-3]} (UTC)" for name in times),
        ],
        rows,
    )


def named(what: str, count: int, examples: Sequence[str], most: int = 5) -> Iterator[str]:
    """Give a line with a count and some examples, unless the count is 0."""
    shown = examples[:most]
    if count:
        yield f"{what} ({count:,}): {', '.join(map(printable, shown))}{', ...' * (count > len(shown))}"


def headline(run: Run, duals: pa.Table) -> Iterator[str]:
    yield f"Run         {printable(run.run_id)}" + (f" (plan {run.plan_id})" if run.run_id != run.plan_id else "")
    yield f"Status      {run.status}, after {run.passes} pass{'es' * (run.passes != 1)} ({run.method})"
    yield f"Objective   {run.objective:.10g}, with gap {run.gap:.1e} and residual {run.residual:.1e}"
    yield f"Fulfilment  {run.fulfilment:.3%}"
    yield from goals(duals)
    if (scored := run.record.scored) and scored["held_out_views"]:
        sizes = f"{scored['held_out_views']:,} held-out views; the plan was made on {scored['views']:,} others"
        yield f"Held out    {scored['fulfilment']:.2%} unpaced, by {sizes}"
    if run.horizon:
        yield "Forecast    {:%Y-%m-%d %H:%M} to {:%Y-%m-%d %H:%M} UTC".format(*map(as_datetime, run.horizon))


def goals(duals: pa.Table) -> Iterator[str]:
    """Give the demand and what is planned for each goal by itself, if there are several."""
    book = Book(duals)
    if not book.has_goals:
        return
    yield "            (each contract weighs as the impressions that its demand takes at its mean yield)"
    for goal in np.unique(book.goal):
        demand, planned, impressions = (
            amount(duals[name].to_numpy()[book.goal == goal].sum()) for name in ("demand", "delivered", "impressions")
        )
        yield f"{GOALS[goal].title():12}{planned} of {demand} are planned" + f", in {impressions} impressions" * bool(
            goal
        )
    is_barren = (duals["mean_yield"].to_numpy() == 0) & (duals["eligible_supply"].to_numpy() > 0)
    ids = sorted(book.ids.filter(is_barren).to_pylist())
    yield from named("Contracts whose rates are all 0, which get nothing", len(ids), ids)


def money(run: Run, duals: pa.Table) -> Iterator[str]:
    """Amounts are impressions times auction_price, in whatever unit that has."""
    if not (auction := run.record.auction):
        return
    weight = run.chosen.auction_weight
    mean = auction["mean_price"]
    live = duals["theta"].to_numpy() > 0
    part = auction["free"] / (auction["worth"] or 1)
    yield f"Auction     free slots are worth {amount(auction['free'])}, which is {part:.1%} of all slots' worth"
    yield f"            (impressions times price; the mean is {amount(mean)}. If that is a CPM, divide by 1,000)"
    if weight and live.any():
        low, high = (amount(bound(Book(duals).priority[live]) / weight) for bound in (np.min, np.max))
        prices = low if low == high else f"{low} to {high}"
        yield f"Priorities  at auction weight {weight:g}, a contract in need outbids prices of up to about {prices}"
        if 0 < weight * mean < FAINT * (smoothness := float(np.median(Book(duals).smoothness[live]))):
            yield f"            prices are too small to steer the plan; try --auction-weight {smoothness / mean:.0e}"
    dearest = duals.sort_by([("auction_forgone", "descending"), ("contract_id", "ascending")])[:5].to_pylist()
    costs = [f"{c['contract_id']} ({amount(c['auction_forgone'])})" for c in dearest if c["auction_forgone"]]
    yield from named("Auction revenue forgone, by contract", int(np.count_nonzero(duals["auction_forgone"])), costs)


def groups(by: str | None, shown: Sequence[Group], count: int) -> Iterator[str]:
    """Give a table of some groups, out of `count`."""
    if not (by and shown):
        return
    rows = (
        [
            group.name or "(empty)",
            f"{group.contracts:,}",
            amount(group.demand),
            amount(group.planned),
            f"{group.fulfilment:.2%}",
            "-" if group.change is None else f"{group.change:.2%}",
            " and ".join(group.failed),
        ]
        for group in shown
    )
    yield f"\n{len(shown):,} of {count:,} groups, the least filled first:"
    yield table([by, "contracts", "demand", "planned", "fulfilment", "change", "fails"], rows) + "\n"


def _caps(contract: dict[str, Any]) -> str:
    return " and ".join(f"{name} {contract[name]:.0f}" for name in CAPS if contract[name])


def thin_contracts(run: Run, duals: pa.Table) -> Iterator[str]:
    """Name the contracts of which a sample of scored views has too little, and the sample that would do."""
    if not (scored := run.record.scored):
        return
    thin, absent = thin_and_absent(duals)
    yield from named(f"Contracts that win under {ENOUGH_VIEWS} sampled views, and so rely on pacing", len(thin), thin)
    if thin:
        yield f"Nine in ten of those would have enough with `prepare --sample-views {scored['views_needed']}`"
    yield from named("Contracts that the sample lacks, which start from the others' price", len(absent), absent)


def shortfalls(run: Run, duals: pa.Table) -> Iterator[str]:
    contracts = by_shortfall(duals).to_pylist()
    short = [c for c in contracts if c["delivered"] < run.margin * c["demand"]]
    if short:
        yield f"\n{len(short):,} of {len(contracts):,} contracts are short. The most short:"
        yield contract_table(short[:5]) + "\n"
    if any(c["theta"] and not c.get("fairness") for c in short):
        yield "The column `fairness` of contracts can spread a shortfall evenly, and `mgd explain` gives its causes."
    if capped := [c for c in short if c.get("filling_caps")]:
        yield f"Short because of a frequency cap ({len(capped):,}):"
        rows = ([c["contract_id"], _caps(c), c["filling_caps"], f"{c['open_share']:.0%}"] for c in capped[:5])
        yield table(["contract", "has", "would be filled with", "views left to it"], rows, left=3) + "\n"
    ids = np.array(duals["contract_id"].to_pylist(), object)
    explained = np.zeros(len(duals), bool)
    book = Book(duals)
    paused = book.paused
    yield from named("Paused contracts, which get nothing", int(paused.sum()), sorted(ids[paused]))
    if horizon := run.horizon:
        explained = book.outside(horizon)
        share = book.share_within(horizon, Clock(run.chosen.time_zone).zone)
        yield from named(
            "Flights outside the forecast, which get nothing", int(explained.sum()), sorted(ids[explained])
        )
        parts = sorted(f"{ids[j]} ({share[j]:.0%})" for j in np.flatnonzero((share < 1) & ~explained))
        yield from named(
            "Flights that run past the forecast, planned for their share of the demand by time", len(parts), parts
        )
    for what, marked in (
        ("Contracts without demand", (book.demand == 0) & (book.kind == STANDARD)),
        ("Contracts without eligible supply", duals["eligible_supply"].to_numpy() == 0),
        ("House ads, which fill what stays free", book.kind == HOUSE),
    ):
        found = sorted(ids[marked & ~explained & ~paused])
        yield from named(what, len(found), found)
    sponsors = sorted(
        (c for c in contracts if c.get("planned_share") is not None), key=lambda c: c["planned_share"] - c["share"]
    )
    shares = [f"{c['contract_id']} ({c['planned_share']:.1%} of views, for {c['share']:.1%})" for c in sponsors]
    yield from named("Sponsorships", len(shares), shares)
