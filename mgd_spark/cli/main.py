"""The entry point: commands, logging, and exit codes."""

import io
import logging
import os
import sys
from collections.abc import Sequence
from importlib import import_module

import click

from mgd_spark.base.errors import InputError, SetupError, StoppedShortError
from mgd_spark.base.version import VERSION
from mgd_spark.cli import outcome_file
from mgd_spark.cli.glue import without_glue

# A command's module is imported only when it runs, so serving never imports Spark.
COMMANDS = {
    "solve": "solve",
    "pace": "pace",
    "quote": "quote",
    "show": "show",
    "verify": "verify",
    "explain": "explain",
    "diff": "diff",
    "delivery": "delivery",
    "rollback": "rollback_prune",
    "prune": "rollback_prune",
    "serve": "serve",
    "serve-pages": "serve_pages",
    "export": "export",
    "generate": "generate",
    "prepare": "prepare",
    "simulate": "simulate",
    "backtest": "backtest",
    "evaluate": "evaluate",
    "split": "evaluate",
    "report": "report",
    "doctor": "doctor",
}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        return getattr(import_module(f"mgd_spark.cli.{COMMANDS[cmd_name]}"), cmd_name.replace("-", "_"))


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(VERSION)
def mgd() -> None:
    """Plan guaranteed display contracts over multi-slot pages, and serve the plan.

    Exit codes: 0 done, 2 bad input or usage, 3 stopped short of the tolerance, 4 a gate failed, 1 anything else.
    """


class _Progress(logging.Handler):
    """Writes to standard error, and gives each warning once."""

    def __init__(self) -> None:
        super().__init__()
        self._warned: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        if record.levelno < logging.WARNING:
            click.echo(text, err=True)
        elif text not in self._warned:
            self._warned.add(text)
            click.echo(f"warning: {text}", err=True)


def _failure(error: Exception) -> tuple[int, str]:
    """Report an error, and return its exit code and its message."""
    if isinstance(error, click.ClickException):
        error.show()
        return error.exit_code, error.format_message()
    if isinstance(error, click.Abort):
        click.echo("interrupted", err=True)
        return 1, "interrupted"
    if os.environ.get("MGD_DEBUG"):
        raise error
    if isinstance(error, InputError | SetupError | StoppedShortError):
        click.echo(f"error: {error}", err=True)
        return 2 if isinstance(error, InputError) else 3 if isinstance(error, StoppedShortError) else 1, str(error)
    from mgd_spark.spark.session import headline

    click.echo(f"error: {headline(error)}\nSet MGD_DEBUG=1 for the traceback.", err=True)
    return 1, headline(error)


def run(arguments: Sequence[str]) -> int:
    """Run a command, and return its exit code."""
    log = logging.getLogger("mgd_spark")
    handler = _Progress()
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    with outcome_file.recording() as outcome:
        try:
            outcome["exit_code"] = int(mgd.main(list(arguments), "mgd", standalone_mode=False) or 0)
        except Exception as error:
            outcome["exit_code"], outcome["error"] = _failure(error)
        finally:
            log.removeHandler(handler)
            log.setLevel(level)
    return int(outcome["exit_code"])


def main(command: str | None = None) -> None:
    """Run `mgd`, or one command of it, on this process's arguments. A failure exits with its code."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # An id that the terminal cannot show must not fail a job.
    if code := run([command, *without_glue(sys.argv[1:])] if command else sys.argv[1:]):
        sys.exit(code)  # Success raises no SystemExit, because Databricks takes any for a failure.
