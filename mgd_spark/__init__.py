"""Plan guaranteed display contracts over multi-slot pages. docs/api.md lists the public names."""

from typing import TYPE_CHECKING

from mgd_spark.base.errors import InputError
from mgd_spark.base.version import VERSION

__version__ = VERSION
__all__ = [
    "Backtest",
    "HeldBack",
    "InputError",
    "Pacing",
    "PreparedInput",
    "Proof",
    "PublishedRun",
    "Result",
    "Run",
    "Source",
    "Store",
    "TooManyAtRisk",
    "backtest",
    "delivery",
    "doctor",
    "evaluate",
    "generate",
    "pace",
    "prepare",
    "quote",
    "session",
    "simulate",
    "solve",
    "split",
]

if TYPE_CHECKING:
    from mgd_spark import serving as serving
    from mgd_spark.analysis.backtesting.step import Backtest, backtest
    from mgd_spark.analysis.experiments.steps import evaluate, split
    from mgd_spark.analysis.simulation.step import simulate
    from mgd_spark.spark.session import session
    from mgd_spark.storage.inputs.source import Source
    from mgd_spark.storage.store.runs import Run
    from mgd_spark.store import Store
    from mgd_spark.workflows.delivery import delivery
    from mgd_spark.workflows.doctor import doctor
    from mgd_spark.workflows.generate import generate
    from mgd_spark.workflows.pace import pace
    from mgd_spark.workflows.pacing_result import Pacing, TooManyAtRisk
    from mgd_spark.workflows.prepare import prepare
    from mgd_spark.workflows.prepared_input import PreparedInput
    from mgd_spark.workflows.publication import HeldBack, PublishedRun
    from mgd_spark.workflows.quote import quote
    from mgd_spark.workflows.result import Result
    from mgd_spark.workflows.solve import solve
    from mgd_spark.workflows.verify import Proof
else:
    # Executors and ad servers import this package too, and need neither the solver nor SciPy, so each name is loaded
    # when it is first used. A type checker does not see this branch, and so still refuses a misspelt name.
    _MODULES = {
        "analysis.backtesting.step": ("Backtest", "backtest"),
        "analysis.experiments.steps": ("evaluate", "split"),
        "analysis.simulation.step": ("simulate",),
        "spark.session": ("session",),
        "storage.inputs.source": ("Source",),
        "storage.store.runs": ("Run",),
        "store": ("Store",),
        "workflows.delivery": ("delivery",),
        "workflows.doctor": ("doctor",),
        "workflows.generate": ("generate",),
        "workflows.pace": ("pace",),
        "workflows.pacing_result": ("Pacing", "TooManyAtRisk"),
        "workflows.prepare": ("prepare",),
        "workflows.prepared_input": ("PreparedInput",),
        "workflows.publication": ("HeldBack", "PublishedRun"),
        "workflows.quote": ("quote",),
        "workflows.result": ("Result",),
        "workflows.solve": ("solve",),
        "workflows.verify": ("Proof",),
    }

    def __getattr__(name: str) -> object:
        from importlib import import_module

        if name == "serving":
            return import_module("mgd_spark.serving")
        for module, names in _MODULES.items():
            if name in names:
                return getattr(import_module(f"mgd_spark.{module}"), name)
        raise AttributeError(f"module 'mgd_spark' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
