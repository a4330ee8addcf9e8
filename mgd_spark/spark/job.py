"""The main job: read, check, pack, solve and publish."""

import json
import logging
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from mgd_spark.core.model import Floats
from mgd_spark.core.progress import OPTIMAL, Pass
from mgd_spark.inputs.sources import Inputs, Source
from mgd_spark.settings import Settings
from mgd_spark.solver import align, optimise
from mgd_spark.spark.problem import Problem
from mgd_spark.spark.tasks import Survey
from mgd_spark.store.checkpoint import Checkpoints, fingerprint
from mgd_spark.store.publish import Promotion, new_plan_id, publish
from mgd_spark.store.runs import Run, current, find
from mgd_spark.store.tables import Store
from mgd_spark.tables.stored import FORMAT_VERSION

log = logging.getLogger("mgd_spark")


@dataclass(frozen=True)
class Job:
    settings: Settings
    promotion: Promotion
    run_id: str | None
    warm_start: str | None
    checkpoint_seconds: float
    started: float  # on the clock of time.monotonic


class Published(NamedTuple):
    run: Run
    duals: pa.Table
    survey: Survey
    seconds: dict[str, float]


def _warm_plan(runs: Sequence[Run], name: str | None) -> Run | None:
    if name == "current" and not any(run.run_id == name for run in runs):
        if not current(runs):
            log.info("There is no current plan yet, so the start is cold")
        return current(runs)
    return None if name is None else find(runs, name, optimal=False)


def run_job(job: Job, inputs: Inputs, sources: Mapping[str, Source], store: Store) -> Published:
    started_at, settings = datetime.now(UTC), job.settings
    seconds: dict[str, float] = {}

    @contextmanager
    def phase(name: str) -> Iterator[None]:
        yield
        seconds[name] = time.monotonic() - job.started - sum(seconds.values())

    with phase("start-up"):
        problem = Problem.open(inputs, sources)
        runs = store.runs()
        earlier = _warm_plan(runs, job.warm_start)
        warm = align(store.rows("contract_duals", earlier.plan_id), problem.contracts) if earlier else None
        store.check_writable()
    with phase("shuffle"):
        engine = problem.engine(settings)
    with closing(engine):
        survey = engine.survey
        # One stage does all three, so its time is shared out by what its tasks measured.
        seconds["validation"], seconds["packing"] = (survey.seconds / engine.width).tolist()
        seconds["shuffle"] -= seconds["validation"] + seconds["packing"]
        log.info(f"{survey.requests:,} requests, {len(problem.contracts):,} contracts, {survey.edges:,} edges")
        digest = fingerprint(survey.digest, problem.contracts, settings)
        # Algorithm 1 has more state than alpha.
        checkpoints = Checkpoints(store, digest, job.checkpoint_seconds) if settings.method == "newton" else None
        if checkpoints and (saved := checkpoints.latest(runs)) is not None:
            log.info("Resuming from a checkpoint of the same input and settings")
            warm = saved

        def on_pass(done: Pass, alpha: Floats) -> None:
            if checkpoints and done.residual > settings.tolerance:
                checkpoints.offer(alpha)
            figures = f"residual {done.residual:.2e}  dual {done.dual_value:.10g}  {done.seconds:.2f} s"
            log.info("pass %3d  %s%s", done.number, figures, "" if done.accepted else "  (step rejected)")

        with phase("passes"):
            result = optimise(engine, settings, job.started, warm, on_pass)
        with phase("writing"):
            if checkpoints and result.status != OPTIMAL and np.isfinite(result.residual):
                checkpoints.save(result._duals["alpha"].to_numpy())
            plan_id, record = new_plan_id(), problem.record | {"digest": digest}
            run = Run(
                plan_id, job.run_id or plan_id, FORMAT_VERSION, result.status, settings.method, result.passes,
                result.objective, result.gap, result.residual, result.fulfilment, started_at, started_at, None,
                job.promotion.as_of, None, json.dumps(asdict(settings)), json.dumps(record),
            )  # fmt: skip
            tables = {"allocation": result.allocation, "request_duals": result.request_duals}
            tables |= {"page_duals": result.page_duals} if engine.has_pages else {}
            tables |= {"contract_duals": result._duals, "iterations": result._iterations}
            run = publish(store, run, tables, job.promotion)
    return Published(run, result._duals, survey, seconds)
