"""The errors that a user can put right."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

EXAMPLES = 3
TASK_ERROR_MARK = "<<mgd input>>"  # A Spark task puts this around a message about bad input.


class InputError(ValueError):
    """Bad input or bad usage. The command line prints the message and exits with 2."""


class MissingTableError(InputError):
    """A table that was named does not exist."""

    def __init__(self, table: str, place: object) -> None:
        super().__init__(table, str(place))

    def __str__(self) -> str:
        return "table {}: {} does not exist".format(*self.args)


class SetupError(RuntimeError):
    """Something that the job needs is missing. The message says how to provide it."""


class StoppedShortError(RuntimeError):
    """A solve that an answer rests on did not reach the tolerance. The command line exits with 3."""


class CommitConflictError(OSError):
    """Another writer changed a table first, so the commit must be worked out again."""


@dataclass(frozen=True)
class Fault:
    """Rows of a table that break one rule."""

    table: str
    column: str
    problem: str
    count: int
    examples: tuple[str, ...]

    def __str__(self) -> str:
        rows = f"{self.count:,} row{'s' * (self.count != 1)}"
        head = f"table {self.table}, column {self.column}: {self.problem} ({rows}), for example"
        return "\n    ".join([head, *self.examples])


def merge_faults(faults: Iterable[Fault]) -> list[Fault]:
    """Add up the findings of several partitions."""
    merged: dict[tuple[str, str, str], Fault] = {}
    for fault in faults:
        key = fault.table, fault.column, fault.problem
        seen = merged.get(key, replace(fault, count=0, examples=()))
        examples = tuple(sorted({*seen.examples, *fault.examples})[:EXAMPLES])
        merged[key] = replace(fault, count=seen.count + fault.count, examples=examples)
    return [merged[key] for key in sorted(merged)]


def refuse(faults: Iterable[Fault]) -> None:
    """Raise InputError if there are any faults."""
    if merged := merge_faults(faults):
        raise InputError("\n".join(map(str, merged)))
