"""Tell a scheduler how a command ended, in the JSON file that MGD_OUTCOME_FILE names."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import fields
from pathlib import Path
from typing import Any

from mgd_spark.base.locations import replace_file
from mgd_spark.base.results import StepResult, as_json

_outcome: ContextVar[dict[str, Any]] = ContextVar("outcome")


@contextmanager
def recording() -> Iterator[dict[str, Any]]:
    """Give the outcome of a command, and write it after the block. It has exit_code, and may have result and error."""
    outcome: dict[str, Any] = {"exit_code": 1}
    token = _outcome.set(outcome)
    try:
        yield outcome
    finally:
        _outcome.reset(token)
        if path := os.environ.get("MGD_OUTCOME_FILE"):
            replace_file(Path(path), json.dumps(as_json(outcome)).encode())


def note_error(error: Exception) -> None:
    """Keep the reason why a step that has a result has failed all the same."""
    _outcome.get({})["error"] = str(error)


def note_result(result: StepResult) -> None:
    """Keep a step's result, less its tables, which can be too large for a scheduler's database."""
    values = {one.name: getattr(result, one.name) for one in fields(result)}
    _outcome.get({})["result"] = {name: value for name, value in values.items() if not hasattr(value, "columns")}
