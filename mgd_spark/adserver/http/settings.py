"""What `mgd serve` is told, and the limits that it puts on requests."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from mgd_spark.base.errors import InputError

MAX_BODY_BYTES = 256 * 1024  # A bid request of 100 imps fits.
MAX_HEADER_BYTES = 32 * 1024
MAX_DEPTH = 32  # The deepest object of OpenRTB 2.6 is at 7, and extensions add a few.
CLIENT_SECONDS = 5  # A client has this long to send a request.
LOST_EVENTS = 74  # A worker exits with this, which is EX_IOERR, if it could not write all its events.
DEFAULT_FIELDS = {
    "tagid": "imp.tagid",
    "pos": "imp.banner.pos",
    "domain": "site.domain",
    "devicetype": "device.devicetype",
    "country": "device.geo.country",
}
ORIGIN = r"https?://[\w.\-:\[\]]+"


@dataclass(frozen=True, kw_only=True)
class ServerSettings:
    output: str
    events: str | None = None
    counters: str | None = None
    secret: str | None = field(default=None, repr=False)
    key: str | None = field(default=None, repr=False)
    public_url: str = "http://127.0.0.1:8080"
    allowed_origins: tuple[str, ...] = ()
    allowed_agents: tuple[str, ...] = ()
    blocked_agents: tuple[str, ...] = ()
    refresh_seconds: float = 10.0
    fields: Mapping[str, str] = field(default_factory=DEFAULT_FIELDS.copy)  # by attribute: its path in a bid request
    consent_checked: bool = False
    currency: str = "USD"
    seat: str = "mgd"
    price_scale: float = 1.0
    default_cpm: float = 1.0
    always_dealid: bool = False

    def __post_init__(self) -> None:
        """The address goes into markup, and origins into headers, so only plain ones will do."""
        if not re.fullmatch(rf"{ORIGIN}(/[\w.\-~%]+)*", self.public_url, re.ASCII):
            raise InputError(f"--public-url must be like https://ads.example.com/path, not {self.public_url!r}")
        for origin in self.allowed_origins:
            if origin != "*" and not re.fullmatch(ORIGIN, origin, re.ASCII):
                raise InputError(f"--allow-origin must be * or like https://www.example.com, not {origin!r}")
        if "" in self.blocked_agents:
            raise InputError("--block-agent needs a text, or it would block everybody")
        for name, path in self.fields.items():
            if not (isinstance(path, str) and re.fullmatch(r"[\w-]+(\.[\w-]+)*", path)):
                raise InputError(f"the attribute {name!r} needs a path such as site.domain, not {path!r}")

    def allows(self, origin: str) -> bool:
        own = f"{self.public_url}/".startswith(f"{origin}/")
        listed = origin in self.allowed_origins or "*" in self.allowed_origins
        return (own or listed) and bool(re.fullmatch(ORIGIN, origin, re.ASCII))

    def is_currency(self, code: str) -> bool:
        return code == self.currency or code.strip().upper() == self.currency.upper()

    def notice_url(self, event: str, token: str) -> str:
        return f"{self.public_url}/v1/{event}?token={token}"
