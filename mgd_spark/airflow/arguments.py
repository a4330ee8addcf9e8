"""Turn an operator's options into the arguments of its command, for one run of a DAG."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any

Options = dict[str, Any]
COUNTS = ("delivered", "traffic", "scored_views")  # Servers' events stand in for these tables.
HAVE_NEGATIVES = ("backfill", "page_exclusivity")  # These flags have a form that begins with --no-.


@dataclass(frozen=True)
class RunTimes:
    """The times of a task's run, in its DAG's time zone."""

    date: datetime  # The time that the run is for.
    counted: datetime  # The time of the counts that it takes.
    is_backfill: bool

    @classmethod
    def of(cls, context: Mapping[str, Any], has_events: bool) -> "RunTimes":
        """Read the times from a task's context.

        A scheduled run can start long after its date, as the first one does. Its counts are those of its own start:
        the events up to that moment, or else the tables of that hour.
        """
        run, zone = context["dag_run"], context["dag"].timezone
        date = (run.logical_date or run.run_after).astimezone(zone)  # A run that is triggered may have no logical date.
        if run.run_type != "scheduled":
            return cls(date, date, run.run_type == "backfill")
        started = (context["ti"].start_date or run.start_date).astimezone(zone)
        return cls(date, started if has_events else started.replace(minute=0, second=0, microsecond=0), False)


def given(options: Mapping[str, Any]) -> Options:
    """Leave out the options that are empty, as a template is when its Variable is not set."""
    return {name: value for name, value in options.items() if value not in (None, "")}


def without(options: Options, *names: str) -> Options:
    return {name: value for name, value in options.items() if name not in names}


def _values(value: Any) -> Iterator[str]:
    """Give a value for each time that a flag is repeated."""
    if isinstance(value, Mapping):
        yield from (f"{name}={one}" for name, own in value.items() for one in _values(own))
    elif isinstance(value, list | tuple):
        yield from map(str, value)
    else:
        yield str(value)


def dated(text: str, time: datetime) -> str:
    return text.replace("{ds}", f"{time:%Y-%m-%d}").replace("{hour}", f"{time:%H}")


def arguments(options: Options, times: RunTimes) -> list[str]:
    """Return the flags, with `{ds}` and `{hour}` filled in. Contracts' ids are left as they are."""
    flags = []
    for name, value in options.items():
        flag = name.replace("_", "-")
        time = times.counted if name in COUNTS else times.date
        if not isinstance(value, bool):
            flags += [f"--{flag}={one if name == 'paused' else dated(one, time)}" for one in _values(value)]
        elif value:
            flags.append(f"--{flag}")
        elif name in HAVE_NEGATIVES:
            flags.append(f"--no-{flag}")
    return flags
