"""Compile the kernels for some kinds of processor, into the copy of the package that is on the path.

Small problems of every kind are solved first, to learn which kernels a job calls, and with which types.
Those are then compiled without being run, so this machine need not be of that kind.
"""

import importlib
import logging
import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

import mgd_spark
from mgd_spark.core.compiler.kernel_cache import KernelCache
from mgd_spark.core.compiler.processors import NEEDS
from mgd_spark.core.kernels.kinks import Kinks, importance
from mgd_spark.core.kernels.sweep import DENSE_LIMIT
from mgd_spark.core.process_tuning import cores
from mgd_spark.planning.preparation.synthetic import InstanceSpec, instance
from mgd_spark.planning.preparation.synthetic_users import user_views
from mgd_spark.solver.engines import shuffle_batches
from mgd_spark.tables.id_lookup import rows_digest
from mgd_spark.workflows.verification.like_rows import first_like

Call = tuple[str, str, tuple[Any, ...]]  # A module, a kernel in it, and the types of its arguments.
SMALL = InstanceSpec(edges=3000, contracts=30)


def _with_every_term(contracts: pa.Table) -> pd.DataFrame:
    def in_turn(*values: object) -> list[object]:
        return [values[k % len(values)] for k in range(len(contracts))]

    rows = contracts.to_pandas().assign(brand=np.arange(len(contracts)) // 2, schedule=in_turn(None, "9:00-17:00"))
    rows = rows.assign(kind=in_turn(*["standard"] * 9, "sponsorship"), share=in_turn(*[None] * 9, 0.1))
    rows = rows.assign(goal=in_turn("clicks", *["impressions"] * 4))
    return rows.assign(demand=rows["demand"].where(rows["share"].isna()))


def _problems() -> Iterator[tuple[tuple[Any, ...], dict[str, Any]]]:
    for slots in (1, 3):
        spec = replace(SMALL, slots=slots)
        yield instance(spec), {"method": "paper", "max_passes": 2}
        yield instance(replace(spec, smoothness=(1e-4, 1e-4))), {}  # This takes the central path.
        yield instance(replace(spec, edges=40_000, contracts=2 * DENSE_LIMIT, smoothness=(1e-4, 1e-4))), {}
        yield instance(replace(spec, contracts=600, degree=1.2)), {}  # This has many markets.
        spec = replace(spec, days=3, capped=0.5, auction_price=0.1)
        supply, contracts, edges = instance(spec)
        yield (supply, _with_every_term(contracts), edges), {"user_views": user_views(spec), "exclusive_by": "brand"}


def _run_jobs() -> None:
    logging.getLogger("mgd_spark").setLevel(logging.ERROR)
    for tables, options in _problems():
        with (
            tempfile.TemporaryDirectory() as folder,
            mgd_spark.solve(*tables, **options) as result,
            suppress(mgd_spark.HeldBack),
        ):
            mgd_spark.Store(folder).publish(result)
    first_like(*np.zeros((2, 1), np.int64))  # This is the one kernel of verify.
    # Only a large problem has more kinks than a pass keeps.
    kinks = Kinks(np.zeros((1, 1), np.int32), np.ones((1, 1), np.float32), *np.ones((4, 1), np.float32))
    importance(kinks, 1)
    # Only executors hash rows and send them to their partitions.
    supply, _, edges = instance(replace(SMALL, slots=3))
    rows_digest(edges)
    sent = (shuffle_batches.send(rows.to_batches(), name, 2) for name, rows in (("supply", supply), ("edges", edges)))
    schemas = {"supply": supply.schema, "edges": edges.schema}
    list(shuffle_batches.forward([batch for batches in sent for batch in batches], schemas, 2))


def _calls() -> list[Call]:
    """Return the kernels that this process has used."""
    return [
        (module, name, signature)
        for module in sorted(sys.modules)
        if module.startswith("mgd_spark.")
        for name, function in vars(sys.modules[module]).items()
        if isinstance(getattr(function, "_cache", None), KernelCache) and function.__module__ == module
        for signature in function.signatures
    ]


def _ship(calls: list[Call]) -> None:
    for module, name, signature in calls:
        function = getattr(importlib.import_module(module), name)
        function.compile(signature)
        function._cache.ship(signature, function.targetctx.codegen())


def main(processors: list[str]) -> None:
    if unknown := set(processors) - NEEDS.keys():
        sys.exit(f"error: PROCESSORS has {', '.join(sorted(unknown))}. On this machine it may have {', '.join(NEEDS)}.")
    _run_jobs()
    calls = pickle.dumps(_calls())

    def compile_for(processor: str) -> None:
        env = os.environ | {"NUMBA_CPU_NAME": processor, "NUMBA_CPU_FEATURES": ""}
        subprocess.run([sys.executable, __file__], input=calls, env=env, check=True)

    with ThreadPoolExecutor(cores()) as pool:
        list(pool.map(compile_for, processors))


if __name__ == "__main__":
    if sys.argv[1:]:
        main(sys.argv[1:])
    else:
        _ship(pickle.load(sys.stdin.buffer))
