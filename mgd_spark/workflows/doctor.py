"""Check a set-up. Each check returns what it found, or raises an error that says what is wrong."""

import os
import pickle
import platform
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import Any

from mgd_spark.base.errors import SetupError
from mgd_spark.base.locations import Location
from mgd_spark.base.log import collected_warnings
from mgd_spark.base.results import StepResult
from mgd_spark.spark import pickled_rows
from mgd_spark.spark.java import java_command
from mgd_spark.spark.session import EngineChoice, Session, delta_jar_of, headline, is_classic
from mgd_spark.spark.shared_folder import check_shared
from mgd_spark.spark.versions import DELTA_JAR, NEWEST_SPARK, OLDEST_SPARK, numbers
from mgd_spark.storage.lake.remote_table import RemoteTable
from mgd_spark.storage.store.plan_store import PlanStore
from mgd_spark.storage.store.runs import current
from mgd_spark.storage.store.store_reader import StoreReader
from mgd_spark.tables.plan_schemas import STORED

# Executors need these too.
FLOORS = {
    "mgd_spark": "0",
    "numpy": "1.26",
    "numba": "0.62",
    "pyarrow": "18",
    "pandas": "2.2",
}
DRIVER_FLOORS = {"scipy": "1.12", "deltalake": "1.1"}


def versions(floors: Mapping[str, str]) -> dict[str, str]:
    found = {name: str(import_module(name).__version__) for name in floors}
    if old := [
        f"{name} is {found[name]}, and must be {floor} or later"
        for name, floor in floors.items()
        if numbers(found[name]) < numbers(floor)
    ]:
        raise SetupError("; ".join(old))
    return {"Python": platform.python_version()} | found


def _listed(found: Mapping[str, str]) -> str:
    return ", ".join(f"{name} {version}" for name, version in found.items())


def _spark(session: Session) -> str:
    spark = session.spark
    if not OLDEST_SPARK <= numbers(spark.version)[:2] <= NEWEST_SPARK:
        raise SetupError(f"Spark {spark.version} is not among the supported versions, 3.5 to 4.2")
    return f"{spark.version}, " + (
        f"on {spark.sparkContext.master}, with {java_command()}" if is_classic(spark) else "through Spark Connect"
    )


def _delta(session: Session) -> str:
    spark = session.spark
    if (
        "Delta" not in (spark.conf.get("spark.sql.extensions", None) or "")
        and "DATABRICKS_RUNTIME_VERSION" not in os.environ
    ):
        raise SetupError("the session lacks Delta's extension, io.delta.sql.DeltaSparkSessionExtension")
    found = DELTA_JAR.search(delta_jar_of(spark._jvm) or "") if is_classic(spark) else None
    return found[0] if found else "the platform's own"


def _report(batches: Any) -> Iterator[Any]:
    for _ in batches:
        yield pickled_rows.summary_row(versions(FLOORS))


def _executors(session: Session) -> str:
    spark = session.spark
    own = versions(FLOORS)
    tasks = spark.sparkContext.defaultParallelism if is_classic(spark) else 2
    found = {
        tuple(pickle.loads(row[0]).items())
        for row in spark.range(tasks, numPartitions=tasks).mapInArrow(_report, "summary binary").collect()
    }
    for theirs in map(dict, found):
        if theirs["mgd_spark"] != own["mgd_spark"] or numbers(theirs["numpy"])[0] != numbers(own["numpy"])[0]:
            raise SetupError(f"they have {_listed(theirs)}, unlike the driver")
    return "; ".join(_listed(dict(one)) for one in sorted(found))


def _caching(session: Session) -> str:
    try:
        session.spark.range(1).persist().unpersist()
    except Exception as error:
        raise SetupError(
            f"this Spark refuses to cache, as Databricks' serverless compute does: {headline(error)}. "
            "Use classic compute, or solve with --engine process."
        ) from error
    return "Spark keeps the edges between passes"


def _pacing(output: str | os.PathLike[str]) -> str:
    """Check that no table has row tracking, which only Spark can write."""
    reader = StoreReader(Location.parse(output), getattr(output, "storage_options", None))
    tables = {name: reader.table(name, writing=True) for name in STORED}
    remote = {name: table for name, table in tables.items() if isinstance(table, RemoteTable)}
    if tracked := [name for name, table in remote.items() if "rowTracking" in table.writer_features()]:
        raise SetupError(
            f"these tables have row tracking, so `mgd pace` cannot write to the store: {', '.join(tracked)}. "
            "Publish to a new location, and leave row tracking off there."
        )
    return "no table has a feature that is known to stop `mgd pace`"


def _writing(store: PlanStore) -> str:
    """Check that the store can be written, by an empty commit to an internal table."""
    store.check_writable()
    if store.root.local and not store.session.in_process:
        check_shared(store.session.spark, store.root.local)
    store.append("checkpoints", STORED["checkpoints"].empty_table())
    return f"a commit to {store.root} went through"


def _serving(output: str | os.PathLike[str]) -> str:
    """Read the store as an ad server would, with no Spark."""
    from numpy.random import default_rng

    from mgd_spark.serving import Page, Plan

    options = getattr(output, "storage_options", None)
    reader = StoreReader(Location.parse(output), options)
    if not current(reader.runs()):
        if reader.table("checkpoints").version() < 0:
            raise SetupError(f"nothing can be seen at {reader.root} without Spark")
        return "the store can be read without Spark; it has no current plan yet"
    plan = Plan.load(output, duals_only=True, storage_options=options)
    plan.fill_page(Page([], [[]]), default_rng())
    return f"run {plan.run_id} can be served"


def _checks(session: Session, output: str | os.PathLike[str] | None) -> dict[str, Callable[[], str]]:
    found: dict[str, Callable[[], str]] = {"driver": lambda: _listed(versions(FLOORS | DRIVER_FLOORS))}
    if not session.in_process:
        found |= {
            "Spark": partial(_spark, session),
            "Delta Lake": partial(_delta, session),
            "executors": partial(_executors, session),
            "caching": partial(_caching, session),
        }
    if output:
        found |= {"writing": partial(_writing, PlanStore(session, output)), "serving": partial(_serving, output)}
        found["pacing"] = partial(_pacing, output)
    return found


@dataclass(frozen=True, kw_only=True)
class Check(StepResult):
    ok: bool
    found: str  # What it found, or what is wrong.


@dataclass(frozen=True, kw_only=True)
class Diagnosis(StepResult):
    checks: dict[str, Check]

    @property
    def ok(self) -> bool:
        return all(check.ok for check in self.checks.values())

    def to_dict(self) -> dict[str, Any]:
        return {name: check.to_dict() for name, check in self.checks.items()}


def doctor(output: str | os.PathLike[str] | None = None, *, engine: EngineChoice = "spark") -> Diagnosis:
    """Check a set-up: the driver, Spark, its jars, the executors and, if one is given, the store."""
    checks = {}
    with collected_warnings() as warnings:
        for name, check in _checks(Session.of(engine), output).items():
            with collected_warnings() as own:
                try:
                    checks[name] = Check(ok=True, found=check(), warnings=own)
                except Exception as error:
                    checks[name] = Check(ok=False, found=headline(error), warnings=own)
    return Diagnosis(checks=checks, warnings=warnings)
