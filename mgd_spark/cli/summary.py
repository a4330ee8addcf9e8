"""Describe a plan in a few lines."""

from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa

from mgd_spark.cli.text import amount, printable, table
from mgd_spark.store.runs import Run


def by_shortfall(duals: pa.Table) -> list[dict[str, Any]]:
    return sorted(
        duals.to_pylist(),
        key=lambda c: (min(c["delivered"] / c["demand"], 1) if c["demand"] else 1, c["contract_id"]),
    )


def contract_table(contracts: Sequence[dict[str, Any]]) -> str:
    rows = (
        [
            c["contract_id"],
            *(amount(c[name]) for name in ("demand", "delivered", "eligible_supply")),
            f"{c['delivered'] / c['demand']:.2%}" if c["demand"] else "-",
            f"{c['alpha']:.6g}",
        ]
        for c in contracts
    )
    return table(["contract", "demand", "planned", "eligible supply", "fulfilment", "alpha"], rows)


def named(what: str, count: int, examples: Sequence[str]) -> Iterator[str]:
    if count:
        yield f"{what} ({count:,}): {', '.join(map(printable, examples[:5]))}{', ...' * (count > len(examples[:5]))}"


def headline(run: Run) -> Iterator[str]:
    yield f"Run         {printable(run.run_id)}" + (f" (plan {run.plan_id})" if run.run_id != run.plan_id else "")
    yield f"Status      {run.status}, after {run.passes} pass{'es' * (run.passes != 1)} ({run.method})"
    yield f"Objective   {run.objective:.10g}, with gap {run.gap:.1e} and residual {run.residual:.1e}"
    yield f"Fulfilment  {run.fulfilment:.3%}"


def shortfalls(run: Run, duals: pa.Table) -> Iterator[str]:
    contracts = by_shortfall(duals)
    short = [c for c in contracts if c["delivered"] < run.margin * c["demand"]]
    if short:
        yield f"\n{len(short):,} of {len(contracts):,} contracts are short. The most short:"
        yield contract_table(short[:5]) + "\n"
    for what, column in (
        ("Contracts without demand", "demand"),
        ("Contracts without eligible supply", "eligible_supply"),
    ):
        ids = [c["contract_id"] for c in contracts if c[column] == 0]
        yield from named(what, len(ids), ids)
