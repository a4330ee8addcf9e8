"""Operators and DAGs for Airflow 2.10 and 3. docs/airflow.md is the guide.

This package imports nothing but Airflow and the standard library, so Airflow's environment needs none of our libraries.
"""

from mgd_spark.airflow.dags import planning_dags
from mgd_spark.airflow.operators import (
    MgdExportOperator,
    MgdPaceOperator,
    MgdPrepareOperator,
    MgdPruneOperator,
    MgdSolveOperator,
    MgdVerifyOperator,
)

__all__ = [
    "MgdExportOperator",
    "MgdPaceOperator",
    "MgdPrepareOperator",
    "MgdPruneOperator",
    "MgdSolveOperator",
    "MgdVerifyOperator",
    "planning_dags",
]
