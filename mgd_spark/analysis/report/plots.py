"""The report's plots, as SVG. No text of the user's goes into them."""

import base64
import io
from collections.abc import Mapping, Sequence
from datetime import date, timedelta
from typing import Any

import matplotlib
import numpy as np
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator, PercentFormatter

from mgd_spark.analysis.experiments.difference_in_differences import METRICS
from mgd_spark.analysis.simulation.simulate import MEASURES
from mgd_spark.core.model import Floats
from mgd_spark.tables.timestamp_parsing import as_datetime
from mgd_spark.workflows.report_data import TradeOff

BLUE = "#2563a8"
GREY = "#b4bcc6"
RED = "#c2452d"


def _axes(rows: int = 1, columns: int = 1, size: tuple[float, float] = (5.2, 2.7), **shared: Any) -> Any:
    axes = Figure(figsize=size, layout="constrained").subplots(rows, columns, **shared)
    for one in np.ravel(axes):
        one.spines[["top", "right"]].set_visible(False)
    return axes


def _address(axes: Any) -> str:
    image = io.BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "mgd"}):
        np.ravel(axes)[0].figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()


def convergence(passes: Sequence[Mapping[str, Any]], tolerance: float) -> str:
    axes = _axes()
    for accepted, style in ((True, {"color": BLUE, "marker": "o"}), (False, {"color": RED, "marker": "x", "ls": ""})):
        if own := [p for p in passes if p["accepted"] == accepted]:
            residuals = [max(p["residual"], 1e-16) for p in own]
            axes.plot([p["pass_number"] for p in own], residuals, ms=4, label=None if accepted else "rejected", **style)
    axes.axhline(tolerance, color=GREY, ls="--", label="tolerance")
    axes.set(yscale="log", xlabel="pass", ylabel="residual")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(frameon=False)
    return _address(axes)


def fulfilment(shares: Sequence[float]) -> str:
    axes = _axes()
    ordered = np.sort(shares)
    cuts = np.unique(np.linspace(0, len(ordered), 1001).astype(int))
    if len(ordered):
        axes.stairs(np.ones(len(cuts) - 1), cuts, fill=True, color=RED, alpha=0.3)
        axes.stairs(ordered[cuts[:-1]], cuts, fill=True, color=BLUE)
    axes.set(xlabel="contracts, the most short first", ylabel="planned / demand", ylim=(0, 1), xmargin=0)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    return _address(axes)


def sell_through(days: Sequence[str], supply: Floats, planned: Floats) -> str:
    """A calendar, with a row for each week."""
    dates = [date.fromisoformat(day) for day in days]
    week, weekday = np.divmod(dates[0].weekday() + np.arange(len(dates)), 7)
    axes = _axes(size=(5.2, max(2.7, 0.5 + 0.25 * week[-1])))
    grid = np.full((week[-1] + 1, 7), np.nan)
    grid[week, weekday] = np.divide(planned, supply, out=np.full(len(dates), np.nan), where=supply > 0)
    axes.pcolormesh(grid, cmap="Blues", vmin=0, vmax=1, edgecolors="white", linewidth=2)
    for row, column in zip(*np.nonzero(np.isfinite(grid)), strict=True):
        axes.text(
            column + 0.5,
            row + 0.5,
            f"{grid[row, column]:.0%}",
            ha="center",
            va="center",
            color="white" if grid[row, column] > 0.55 else "black",
        )
    mondays = [f"{dates[0] + timedelta(7 * k - dates[0].weekday()):%d %b}" for k in range(len(grid))]
    axes.set_xticks(np.arange(7) + 0.5, ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"])
    axes.set_yticks(np.arange(len(grid)) + 0.5, mondays)
    axes.invert_yaxis()
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)
    return _address(axes)


def delivery(marks: Floats, scheduled: Floats, so_far: tuple[float, float] | None) -> str:
    axes = _axes()
    axes.plot([as_datetime(mark) for mark in marks], scheduled, color=BLUE, label="scheduled")
    if so_far:
        axes.plot(as_datetime(so_far[0]), so_far[1], "o", color=RED, label="delivered")
    axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))
    axes.yaxis.set_major_formatter(EngFormatter())
    axes.set(ylabel="impressions so far", xlabel="UTC", ylim=(0, None), xmargin=0)
    axes.legend(frameon=False)
    return _address(axes)


def frequency(bands: Sequence[str], users: Floats) -> str:
    axes = _axes()
    axes.bar(bands, users / max(users.sum(), 1), color=BLUE)
    axes.set(xlabel="times that a user saw a contract", ylabel="part of each contract's users", ylim=(0, None))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    return _address(axes)


def trade_off(points: Sequence[TradeOff], chosen: float) -> str:
    axes = _axes()
    axes.plot([one.free for one in points], [one.interest for one in points], color=GREY)
    for one in points:
        axes.plot(one.free, one.interest, "o", color=RED if one.auction_weight == chosen else BLUE)
        axes.annotate(f"{one.auction_weight:.2g}", (one.free, one.interest), (4, 4), textcoords="offset points")
    axes.set(xlabel="worth left to the auction, by auction weight", ylabel="click rate (mean interest)")
    axes.margins(0.12)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    return _address(axes)


def simulation(policies: Mapping[str, Mapping[str, Mapping[str, float]]]) -> str:
    grid = _axes(2, 4, (10.8, 4.2), sharey=True)
    for axes, (key, title) in zip(grid.ravel(), MEASURES.items(), strict=True):
        mean, low, high = (np.array([found[key][k] for found in policies.values()]) for k in ("mean", "min", "max"))
        colours = [BLUE if name in ("exact", "paced") else GREY for name in policies]
        axes.barh(list(policies), mean, color=colours, xerr=np.abs([mean - low, high - mean]))
        axes.set_title(title, fontsize=10)
        axes.set_xlim(left=min(0, low.min()))
        axes.xaxis.set_major_locator(MaxNLocator(3))
        if key not in ("clicks", "top_slot_concentration"):
            axes.xaxis.set_major_formatter(PercentFormatter(1))
    grid[0, 0].invert_yaxis()
    return _address(grid)


def evaluation(metrics: Mapping[str, Mapping[str, Any]]) -> str:
    grid = _axes(1, 2, (10.8, 2.8), sharey=True)
    for axes, (effect, title) in zip(grid, (("did", "difference in differences"), ("ab", "A/B")), strict=True):
        axes.axvline(0, color=GREY)
        for row, found in enumerate(metrics[name] for name in METRICS):
            if found[f"{effect}_interval"]:
                axes.hlines(row, *found[f"{effect}_interval"], color=BLUE)
            if found[effect] is not None:
                axes.plot(found[effect], row, "o", color=BLUE)
        axes.set_title(title, fontsize=10)
        axes.xaxis.set_major_formatter(PercentFormatter(1))
    grid[0].set_yticks(range(len(METRICS)), [title for title, *_ in METRICS.values()])
    grid[0].invert_yaxis()
    return _address(grid)


def backtest_runs(rows: Sequence[Mapping[str, Any]]) -> str:
    """Draw a bar for each run and figure. Runs go by their numbers in the page's table."""
    titles = {"fulfilment": "fulfilment", "filled": "filled to 99%", "worst": "worst contract", "score": "mean score"}
    axes = _axes(1, len(titles), (10.4, 0.9 + 0.22 * len(rows)), sharey=True)
    numbers = range(1, len(rows) + 1)
    for one, (key, title) in zip(axes, titles.items(), strict=True):
        one.barh(numbers, [row[key] or 0 for row in rows], color=[f"C{k - 1}" for k in numbers])
        one.set(title=title, yticks=numbers, ylim=(len(rows) + 0.6, 0.4))
        if key != "score":
            one.xaxis.set_major_formatter(PercentFormatter(1))
    return _address(axes)


def backtest_timelines(timelines: Sequence[Any]) -> str:
    axes = _axes(size=(10.4, 3.6))
    for number, rows in enumerate(timelines, 1):
        axes.plot(rows["at"], rows["fulfilment"], label=str(number))
    axes.set(xlabel="UTC", ylabel="delivered / demand", ylim=(0, 1.02))
    axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.legend(title="run", frameon=False, ncols=1 + len(timelines) // 8)
    return _address(axes)
