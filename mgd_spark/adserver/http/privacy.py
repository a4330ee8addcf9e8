"""Who a bid request's user is, and whether its signals of privacy allow us to know."""

import re
import string
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

from mgd_spark.adserver.ad_request import MAX_LENGTH
from mgd_spark.adserver.http.json_schemas import BidRequest, Signals, User
from mgd_spark.tables.targeting.spellings import domain_of
from mgd_spark.tables.targeting.users import real_id

FIRST_PARTY_SOURCES = ("pubcid.org", "sharedid.org")  # Prebid.js's shared id lives in the site's own storage.
SEXTETS = {mark: f"{k:06b}" for k, mark in enumerate(string.ascii_uppercase + string.ascii_lowercase + "0123456789-_")}
# These are sections of the IAB's Global Privacy Platform (GPP).
GDPR_SECTIONS = frozenset({1, 2})
US_PRIVACY_SECTION = 6
# A section for the US has six bits of version, and then fields of two bits. These fields are its opt-outs of sale,
# sharing and targeted advertising, as the IAB's library @iabgpp/cmpapi writes them.
OPT_OUT_FIELDS = (
    dict.fromkeys(range(8, 24), (3, 4)) | {7: (6, 7, 8), 11: (4, 5), 18: (4, 5)} | dict.fromkeys(range(24, 28), (5, 6))
)
OPTED_OUT = "01"
GLOBAL_PRIVACY_CONTROL = "011"  # A further segment begins with these bits if the browser sent that signal.
MOST_SECTIONS = 64


def _bits(segment: str) -> str:
    return "".join(SEXTETS[mark] for mark in segment[:MOST_SECTIONS].rstrip("="))


def _section_ids(header: str) -> list[int]:
    """Read a GPP header: its type, its version, a count, and this many ids or ranges, as steps in Fibonacci's code."""
    bits = _bits(header)
    place = 24
    ids = [0]
    for _ in range(min(int(bits[12:place], 2), MOST_SECTIONS)):
        is_range = bits[place] == "1"
        place += 1
        for is_end in (False, True)[: 1 + is_range]:
            last = bits.index("11", place)
            step, worth, next_worth = 0, 1, 2
            for bit in bits[place : last + 1]:
                step += worth * (bit == "1")
                worth, next_worth = next_worth, worth + next_worth
            place = last + 2
            ids += range(ids[-1] + 1, ids[-1] + min(step, MOST_SECTIONS) + 1) if is_end else [ids[-1] + step]
    return ids[1:]


def _opts_out_of_sale(us_privacy: str) -> bool:
    return us_privacy.strip().upper()[2:3] == "Y"


def _opts_out(section_id: int, section: str) -> bool:
    if section_id == US_PRIVACY_SECTION:
        return _opts_out_of_sale(section)
    if section_id not in OPT_OUT_FIELDS:
        return False
    core, *others = map(_bits, section.split("."))
    fields = (core[6 + 2 * k] + core[7 + 2 * k] for k in OPT_OUT_FIELDS[section_id])
    return OPTED_OUT in fields or any(one.startswith(GLOBAL_PRIVACY_CONTROL) for one in others)


@lru_cache(maxsize=1024)
def _read_gpp(gpp: str, applicable: frozenset[int]) -> tuple[bool, bool]:
    """Say whether the GDPR applies, and whether the user opted out. A string that cannot be read counts as that."""
    header, *sections = gpp.split("~")
    try:
        found = dict(zip(_section_ids(header), sections, strict=True)) if gpp else {}
        applicable = applicable or frozenset(found)
        return bool(applicable & GDPR_SECTIONS), any(_opts_out(k, found[k]) for k in applicable & found.keys())
    except (LookupError, ValueError):
        return bool(applicable & GDPR_SECTIONS), applicable != {-1}


def _forbids(signals: Signals, consent_checked: bool) -> bool:
    is_gdpr = has_opted_out = False
    if signals.gpp or signals.gpp_sid:
        applicable = frozenset(map(int, re.findall(r"-?\d{1,4}", str(signals.gpp_sid)))) - {0}
        is_gdpr, has_opted_out = _read_gpp((signals.gpp or "").strip()[: 4 * MAX_LENGTH], applicable)
    has_opted_out |= _opts_out_of_sale(signals.us_privacy or "")
    has_opted_out |= str(signals.gpc).strip().lower() in ("1", "true")
    return bool(signals.coppa or has_opted_out or ((signals.gdpr or is_gdpr) and not consent_checked))


def _listed(given: Any, key: str) -> list[dict[str, Any]]:
    found = given.get(key) if isinstance(given, dict) else None
    return [one for one in found if isinstance(one, dict)] if isinstance(found, list) else []


def _first_party_ids(user: User, site: Any) -> Iterator[Any]:
    """Give the extended ids that come from the site itself. OpenRTB 2.5 had them in `ext`."""
    own = domain_of(str(site.get("domain", ""))[:MAX_LENGTH]) if isinstance(site, dict) else ""
    for entry in _listed({"eids": user.eids}, "eids") + _listed(user.ext, "eids"):
        source = domain_of(str(entry.get("source", ""))[:MAX_LENGTH])
        if source in FIRST_PARTY_SOURCES or (source and f".{own}".endswith(f".{source}")):
            yield from (uid.get("id") for uid in _listed(entry, "uids"))


def _ids(request: BidRequest) -> Iterator[Any]:
    if request.user:
        yield from (request.user.id, request.user.buyeruid)
    if request.device and isinstance(request.device.ifa, str):
        yield request.device.ifa.lower()
    if request.user:
        yield from _first_party_ids(request.user, request.site)


def user_of(request: BidRequest, consent_checked: bool) -> str | None:
    """Return the first real id of a request, unless it must not be used. To an exchange, 0 is no id either."""
    regs = request.regs
    if regs and (_forbids(regs, consent_checked) or (regs.ext and _forbids(regs.ext, consent_checked))):
        return None
    if request.device and (request.device.lmt or request.device.dnt):
        return None
    texts = (str(one) for one in _ids(request) if type(one) in (str, int))
    return next((text for text in texts if text != "0" and len(text) <= MAX_LENGTH and real_id(text)), None)
