"""Learn how a step ended, and fail its task with or without retries."""

import json
import os
import shlex
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mgd_spark.airflow.versions import AirflowFailException

Found = dict[str, Any]
BAD_INPUT, STOPPED_SHORT, GATE_FAILED = 2, 3, 4  # These are exit codes of `mgd`.
WAITING = (None, "backfill", "held until it is verified")  # A plan that is held back for these reasons has not failed.


@contextmanager
def outcome_file() -> Iterator[Found]:
    """Give a mapping that has, after the block, what a command on this machine wrote to MGD_OUTCOME_FILE."""
    outcome: Found = {}
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "outcome.json")
        os.environ["MGD_OUTCOME_FILE"] = str(file)
        try:
            yield outcome
        finally:
            del os.environ["MGD_OUTCOME_FILE"]
            if file.exists():
                outcome.update(json.loads(file.read_text(encoding="utf-8")))


def run_mgd(*arguments: str) -> "subprocess.CompletedProcess[str]":
    """Run a command on the worker."""
    command = [*shlex.split(os.environ.get("MGD_COMMAND", "mgd")), *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=False)


def ask_store(command: str, output: str, *arguments: str) -> Found:
    """Return what a command prints of a store in JSON, or nothing if the store has no plan."""
    engine = "spark" if output.startswith("catalog:") else os.environ.get("MGD_STORE_ENGINE", "process")
    done = run_mgd(command, f"--output={output}", f"--engine={engine}", "--json", *arguments)
    if done.returncode and "there is no plan" not in done.stderr:
        raise RuntimeError(f"mgd {command} failed: {done.stderr}")
    return dict(json.loads(done.stdout or "{}"))


def result_of(step: str, outcome: Found) -> Found:
    """Return a step's result, or raise its failure. A task is retried only where that can end otherwise.

    A solve that stopped short is retried, since it resumes from its checkpoint.
    """
    code, result = outcome.get("exit_code"), outcome.get("result", {})
    if result.get("held_back") not in WAITING:
        raise AirflowFailException(f"Run {result['run_id']} is held back: {result['held_back']}")
    if result.get("failed"):
        raise AirflowFailException(f"Run {result['run_id']} is not optimal. It misses: {', '.join(result['failed'])}")
    if code == 0:
        return dict(result)
    reason = outcome.get("error") or f"it stopped short of the tolerance, with {result.get('status')}"
    raise (AirflowFailException if code in (BAD_INPUT, GATE_FAILED) else RuntimeError)(f"mgd {step} failed: {reason}")
