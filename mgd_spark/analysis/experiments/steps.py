"""The two steps of an experiment: split the POIs, and evaluate the rollout."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from typing import Any, Literal

from mgd_spark.analysis.experiments.difference_in_differences import analyse
from mgd_spark.analysis.experiments.experiment_log import LOG, poi_sums
from mgd_spark.analysis.experiments.treatment_split import in_treatment
from mgd_spark.base.arguments import check_choice, check_number, takes_decimals
from mgd_spark.base.log import collected_warnings
from mgd_spark.base.results import StepResult, as_json
from mgd_spark.spark.session import EngineChoice, Session
from mgd_spark.storage.inputs.opening import Inputs
from mgd_spark.storage.inputs.source import TableLike, Where, frame_of
from mgd_spark.tables.date_parsing import Period
from mgd_spark.tables.input_schemas import MAX_CONTRACTS, Table, identifier
from mgd_spark.tables.validate import checked

POIS = Table("pois", (identifier("poi_id"),))


@dataclass(frozen=True, kw_only=True)
class Split(StepResult):
    groups: dict[str, str]  # Each POI's group: "treatment" or "control".


@dataclass(frozen=True, kw_only=True)
class Evaluation(StepResult):
    metrics: dict[str, dict[str, Any]]  # By metric: the effects, their intervals, and the levels of each group.
    treatment_pois: int
    control_pois: int

    def to_dict(self) -> dict[str, Any]:
        """Return the metrics. Programs take each key for a metric, so each metric has the warnings."""
        return {name: as_json(found | {"warnings": self.warnings}) for name, found in self.metrics.items()}


@takes_decimals
def split(
    pois: TableLike,
    share: float,
    *,
    salt: str = "",
    where: Where | None = None,
    column: Mapping[str, str] | None = None,
    encoding: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    engine: EngineChoice = None,
) -> Split:
    """Put the part `share` of a table's POIs into treatment, by hash. A larger share keeps all of a smaller one."""
    check_number("share", share, 0, 1)
    inputs = Inputs.of(Session.of(engine, frame_of(pois)), where, column, encoding, decimal)
    with collected_warnings() as warnings:
        rows = checked(POIS, inputs.whole(POIS, inputs.locate(POIS.name, pois), MAX_CONTRACTS))
    inputs.refuse_unused_selection()
    ids = rows["poi_id"].unique().to_pylist()
    groups = {poi: "treatment" if in_treatment(poi, share, salt) else "control" for poi in ids}
    return Split(groups=groups, warnings=warnings)


def _period(name: str, given: str | tuple[date | str, date | str]) -> Period:
    return Period.parse(name, given if isinstance(given, str) else ":".join(map(str, given)))


@takes_decimals
def evaluate(
    log: TableLike,
    baseline: str | tuple[date | str, date | str],
    experiment: str | tuple[date | str, date | str],
    *,
    confidence: float = 0.95,
    resamples: int = 2000,
    seed: int = 0,
    date_order: Literal["dmy", "mdy"] | None = None,
    where: Where | None = None,
    column: Mapping[str, str] | None = None,
    encoding: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    engine: EngineChoice = None,
) -> Evaluation:
    """Analyse a rollout: its A/A, A/B and difference-in-differences effects, with intervals from a bootstrap over POIs.

    Each period is its first and its last day, as a pair or as "2026-01-01:2026-01-05".
    """
    check_number("confidence", confidence, 0.5, 0.999)
    check_number("resamples", resamples, 100, whole=True)
    check_number("seed", seed, 0, whole=True)
    check_choice("date_order", date_order, ("dmy", "mdy"))
    periods = _period("baseline", baseline), _period("experiment", experiment)
    inputs = Inputs.of(Session.of(engine, frame_of(log)), where, column, encoding, decimal)
    with collected_warnings() as warnings:
        rows = inputs.open(LOG, inputs.locate(LOG.name, log)).rows
        inputs.refuse_unused_selection()
        sums = poi_sums(rows, *periods, date_order)
        metrics = analyse(sums, confidence, resamples, seed)
    return Evaluation(metrics=metrics, treatment_pois=len(sums[0]), control_pois=len(sums[1]), warnings=warnings)
