"""mgd serve"""

import re
from dataclasses import fields
from typing import Any

import click

from mgd_spark.adserver.http.settings import DEFAULT_FIELDS, ServerSettings
from mgd_spark.base.errors import SetupError
from mgd_spark.base.log import log
from mgd_spark.cli import options
from mgd_spark.cli.options import Number

UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86_400}
POSITIVE = Number(0, min_open=True)


def _seconds(ctx: click.Context, param: click.Parameter, value: str | None) -> float | None:
    if value is None:
        return None
    if not (found := re.fullmatch(r"(\d+(?:\.\d+)?)([smhd])", value)) or not float(found[1]):
        raise click.BadParameter(f"{value!r} is not a span of time, such as 30s, 15m or 1h")
    return float(found[1]) * UNITS[found[2]]


def _fields(ctx: click.Context, param: click.Parameter, pairs: tuple[str, ...]) -> dict[str, str]:
    if bad := [pair for pair in pairs if not pair.partition("=")[2]]:
        raise click.BadParameter(f"{bad[0]!r} is not ATTRIBUTE=PATH")
    return DEFAULT_FIELDS | {name: path for name, _, path in (pair.partition("=") for pair in pairs)}


@click.command(context_settings={"show_default": True})
@click.option("--output", metavar="DIR", required=True, help="The plan store: a path or a URI.")
@click.option("--events", metavar="DIR", help="Where decisions, impressions and clicks are logged.")
@click.option(
    "--counters", metavar="URL", envvar="MGD_COUNTERS", help="A folder or a redis:// URL.  [default: beside the events]"
)
@click.option("--host", default="127.0.0.1", help="The address to listen on.")
@click.option("--port", type=click.IntRange(1, 65_535), default=8080)
@click.option("--workers", type=click.IntRange(1), default=1, help="Processes. They share counters and events.")
@click.option(
    "--public-url", metavar="URL", help="This server as browsers reach it.  [default: from --host and --port]"
)
@click.option(
    "--allow-origin", "allowed_origins", metavar="ORIGIN", multiple=True, help="A site whose pages may ask, or *."
)
@click.option("--allow-agent", "allowed_agents", metavar="TEXT", multiple=True, help="User agents with it are people.")
@click.option("--block-agent", "blocked_agents", metavar="TEXT", multiple=True, help="User agents with it are robots.")
@click.option("--key", envvar="MGD_KEY", help="A bearer key for /v1/decide and /metrics. Better set MGD_KEY.")
@click.option("--secret", envvar="MGD_SECRET", help="It signs tokens and hashes user ids. Better set MGD_SECRET.")
@click.option(
    "--refresh-every", "refresh_seconds", metavar="SPAN", default="10s", callback=_seconds, help="Look at the store."
)
@click.option(
    "--pace-every", metavar="SPAN", callback=_seconds, help="Also pace the plan from --events, such as every 1h."
)
@click.option(
    "--field", "fields", metavar="ATTRIBUTE=PATH", multiple=True, callback=_fields, help="OpenRTB: map a field."
)
@click.option(
    "--consent-checked", is_flag=True, help="OpenRTB: keep user ids under the GDPR; consent is checked upstream."
)
@click.option("--currency", default="USD", help="OpenRTB: that of the contracts' cpm.")
@click.option("--seat", default="mgd", help="OpenRTB: the seat of the bids.")
@click.option("--default-cpm", type=POSITIVE, default=1, help="OpenRTB: the bid of a contract without a cpm.")
@click.option(
    "--price-scale", type=POSITIVE, default=1, help="OpenRTB: a bidfloor of 1, in the unit of the plan's prices."
)
@click.option(
    "--always-dealid", is_flag=True, help="OpenRTB: give a dealid even where the request offers no such deal."
)
@options.config
def serve(**given: Any) -> None:
    """Decide ad requests over HTTP and OpenRTB, and count what is shown. It needs no JVM."""
    try:
        from mgd_spark.adserver.http import workers
    except ModuleNotFoundError as error:
        raise SetupError(
            f"the server needs {error.name}. Install the extra: pip install 'mgd_spark[server]'"
        ) from error
    host = given["host"]
    if given["pace_every"] and not given["events"]:
        raise click.UsageError("--pace-every needs --events")
    if given["counters"] == "memory" and given["workers"] > 1:
        raise click.UsageError("workers cannot share counters in memory")
    if not given["public_url"] and host in ("0.0.0.0", "::"):
        log.warning("without --public-url, only this machine can report that an ad was shown")
    own = {"0.0.0.0": "127.0.0.1", "::": "[::1]"}.get(host, f"[{host}]" if ":" in host else host)
    given["public_url"] = (given["public_url"] or f"http://{own}:{given['port']}").rstrip("/")
    settings = ServerSettings(**{field.name: given[field.name] for field in fields(ServerSettings)})
    workers.serve(settings, host, given["port"], given["workers"], given["pace_every"])
