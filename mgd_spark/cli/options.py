"""Options that several commands share, and the config file that can set any option."""

import difflib
import math
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields
from typing import Any

import click
from click.core import ParameterSource

from mgd_spark.base.settings import Settings
from mgd_spark.spark.session import Session
from mgd_spark.storage.inputs.csv_parsing import CsvHints

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
METAVARS = {"exclusive_by": "COLUMN", "at": "TIME", "time_zone": "ZONE"}


def together(*decorators: Decorator) -> Decorator:
    def apply(command: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


class Number(click.FloatRange):
    """A range that NaN and infinity are not in."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        return number if math.isfinite(number) else self.fail(f"{value} is not a finite number.", param, ctx)


def _split(pair: str, param: click.Parameter, may_be_empty: bool = False) -> tuple[str, str]:
    name, equals, value = pair.partition("=")
    if not (name and (value or (equals and may_be_empty))):
        raise click.BadParameter(f"{pair!r} is not {param.metavar}")
    return name, value


def pairs(ctx: click.Context, param: click.Parameter, given: tuple[str, ...]) -> dict[str, str]:
    """Read a repeated NAME=VALUE."""
    return dict(_split(pair, param) for pair in given)


def values_by_name(ctx: click.Context, param: click.Parameter, given: tuple[str, ...]) -> dict[str, list[str]]:
    values: dict[str, list[str]] = {}
    for name, value in (_split(pair, param, may_be_empty=True) for pair in given):
        values.setdefault(name, []).append(value)
    return values


def _flat(table: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, str]]:
    for key, value in table.items():
        name = key if key.startswith("spark.") or (key == "spark" and prefix == "spark.") else prefix + key
        if isinstance(value, dict):
            yield from _flat(value, name + ".")
        else:
            yield name, str(value).lower() if isinstance(value, bool) else str(value)


def _load_config(ctx: click.Context, param: click.Parameter, path: str | None) -> None:
    """Make a TOML file's keys the defaults of the options. Its [spark] table holds Spark's settings."""
    if path is None:
        return
    try:
        with open(path, "rb") as file:
            config = tomllib.loads(file.read().decode("utf-8-sig"))
    except (OSError, ValueError) as error:
        raise click.BadParameter(f"cannot read {path} as TOML: {error}") from error
    spark = config.pop("spark", {})
    if not isinstance(spark, dict):
        raise click.BadParameter("spark must be a table: [spark]")
    ctx.meta["spark"] = dict(_flat(spark, "spark."))
    options = {p.opts[0].lstrip("-").replace("-", "_"): p for p in ctx.command.params if p.expose_value}
    ctx.default_map = {}
    for key, value in config.items():
        if not (option := options.get(key.replace("-", "_"))):
            near = difflib.get_close_matches(key, options, n=1)
            raise click.BadParameter(f"{path} has the unknown key {key!r}" + (f"; is {near[0]} meant?" if near else ""))
        # As text, each value is checked just as the flag's would be.
        listed = [str(item) for item in (value if isinstance(value, list) else [value])]
        if isinstance(value, dict):  # A table stands for a repeated NAME=VALUE.
            listed = [
                f"{name}={one}" for name, own in value.items() for one in (own if isinstance(own, list) else [own])
            ]
        ctx.default_map[option.name or key] = listed if option.multiple else str(value)


config = click.option(
    "--config",
    metavar="FILE",
    is_eager=True,
    expose_value=False,
    callback=_load_config,
    help="TOML file of defaults for these options; see conf/solve.toml.",
)
spark = together(
    click.option("--master", metavar="URL", help="Spark master, or sc://... for Spark Connect.  [default: local[*]]"),
    click.option("--conf", metavar="KEY=VALUE", multiple=True, help="A Spark setting. May be repeated."),
    config,
)


def engine(default: str) -> Decorator:
    choices = ["spark", "process", *(["auto"] if default == "auto" else [])]
    meaning = "process needs no JVM." + " auto picks it for small, local tables." * (default == "auto")
    return together(
        click.option("--engine", type=click.Choice(choices), default=default, show_default=True, help=meaning), spark
    )


hints = together(
    click.option("--encoding", metavar="NAME", help="Encoding of those CSV files that are not Unicode."),
    click.option("--decimal", type=click.Choice(["point", "comma"]), help="Decimal mark, where a file leaves it open."),
)
reading = together(
    click.option(
        "--where",
        metavar="COLUMN=VALUE",
        multiple=True,
        callback=values_by_name,
        help="Keep these rows of each input table that has the column. Repeat it for more columns, or more values.",
    ),
    click.option(
        "--column",
        metavar="NAME=COLUMN",
        multiple=True,
        callback=pairs,
        help="Read this column of each input table that has it under our name. May be repeated.",
    ),
    hints,
)
problem = together(
    click.option("--input", metavar="DIR", help="Folder that holds supply, contracts and edges."),
    *(
        click.option(f"--{name}", metavar="TABLE", help=f"The {name} table: a path, a URI or a catalog table.")
        for name in ("supply", "contracts", "edges")
    ),
    reading,
)
delivered = together(
    click.option(
        "--delivered", metavar="TABLE", help="Impressions so far, to take off the demands; `current` for the store's."
    ),
    click.option("--events", metavar="DIR", help="Or the events of AdServers, in which they are counted."),
)
output = click.option("--output", metavar="DIR", required=True, help="The plan store: a path, a URI or catalog:SCHEMA.")
which_plan = click.option("--run-id", metavar="ID", help="A run id or a plan id.  [default: the current plan]")
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
limit = click.option("--limit", type=click.IntRange(0), help="Rows to print; 0 for all.  [default: 20; all in JSON]")
seed = click.option("--seed", type=click.IntRange(0), default=0, show_default=True, help="Seed of the random draws.")
date_order = click.option(
    "--date-order", type=click.Choice(["dmy", "mdy"]), help="How to read dates such as 03/04/2026."
)


def written_tables(*forms: str) -> Decorator:
    return together(
        click.option(
            "--output", metavar="DIR", required=True, help="Where the tables go: a path, a URI or catalog:SCHEMA."
        ),
        click.option("--format", type=click.Choice(forms), default=forms[0], show_default=True),
        click.option("--overwrite", is_flag=True, help="Replace tables that are there."),
    )


def _setting(field: Any) -> Decorator:
    flag = field.name.replace("_", "-")
    kind = field.metadata["kind"]
    shared = {"default": field.default, "help": field.metadata["meaning"], "show_default": True}
    if kind is bool:
        return click.option(f"--{flag}/--no-{flag}", **shared)
    if kind in (str, object):
        return click.option(f"--{flag}", metavar=METAVARS[field.name], **shared)
    return click.option(f"--{flag}", type=click.Choice(kind) if isinstance(kind, tuple) else kind, **shared)


def settings(*names: str) -> Decorator:
    """Return the options of these settings, or of all."""
    return together(*(_setting(field) for field in fields(Settings) if field.name in names or not names))


def session_of(given: Mapping[str, Any], archive: bool = False) -> Session:
    ctx = click.get_current_context()
    conf = dict(ctx.meta.get("spark", {}))
    for pair in given["conf"]:
        key, equals, value = pair.partition("=")
        if not equals:
            raise click.BadParameter(f"{pair!r} is not KEY=VALUE", param_hint="--conf")
        conf[key] = value
    return Session(given["master"], conf, f"mgd {ctx.info_name}", archive, given.get("engine", "spark"))


def hints_of(given: Mapping[str, Any]) -> CsvHints:
    return CsvHints.of(given["encoding"], given["decimal"])


def keywords(given: Mapping[str, Any], *without: str) -> dict[str, Any]:
    """Return the options that the user set, as the keywords of the step's function. The rest keep its defaults."""
    ctx = click.get_current_context()
    own = {"master", "conf", "engine", "as_json", *without}

    def is_set(option: click.Parameter, value: Any) -> bool:
        # A scheduler's template may leave an optional table's flag empty.
        is_blank = value == () or (value == "" and option.metavar in ("TABLE", "DIR") and not option.required)
        return ctx.get_parameter_source(str(option.name)) != ParameterSource.DEFAULT and not is_blank

    options = {option.name: option for option in ctx.command.params}
    return {name: value for name, value in given.items() if name not in own and is_set(options[name], value)}
