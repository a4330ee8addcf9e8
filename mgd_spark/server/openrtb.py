"""Answer an OpenRTB 2.6 bid request. Its imps are the slots of one page, and a bid is a contract's ad."""

import html
import re
import secrets
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache, partial
from typing import Any
from urllib.parse import urlsplit

import msgspec

from mgd_spark.base.errors import InputError
from mgd_spark.counters.limits import HOLD_SECONDS
from mgd_spark.server.json_schemas import Bid, BidRequest, BidResponse, Imp, SeatBid, Size
from mgd_spark.server.settings import ServerSettings
from mgd_spark.serving.ad_request import MAX_LENGTH
from mgd_spark.serving.ad_server import Ad, Decider, View
from mgd_spark.serving.inventory import Creative, SlotTerms

# These are values of Bid.mtype.
BANNER = 1
VIDEO = 2
VAST = re.compile(r"\s*(<\?xml[^>]*>\s*)?<VAST\b")
PIXEL = '<img src="{}" width="1" height="1" alt="" style="position:absolute">'
PLACEHOLDER = '<div style="font:16px sans-serif;padding:1em">{}</div>'


def _field(value: Any, path: str) -> Any:
    """Follow a path, taking the first of any list. What is not a plain value, or is too long for one, is missing."""
    for key in path.split("."):
        value = value.get(key) if isinstance(value, dict) else None
        value = value[0] if isinstance(value, list) and value else value
    return None if isinstance(value, dict | list) or (isinstance(value, str) and len(value) > MAX_LENGTH) else value


def _attributes(source: Any, settings: ServerSettings, of_imp: bool) -> dict[str, Any]:
    paths = ((name, path) for name, path in settings.fields.items() if path.startswith("imp.") == of_imp)
    found = ((name, _field(source, path.removeprefix("imp."))) for name, path in paths)
    return {name: value for name, value in found if value is not None}


def _user(request: BidRequest, settings: ServerSettings) -> str | None:
    regs = request.regs
    device = request.device
    gdpr = regs and (regs.gdpr or (regs.ext and regs.ext.gdpr)) and not settings.consent_checked
    if gdpr or (regs and regs.coppa) or (device and (device.lmt or device.dnt)) or not request.user:
        return None
    return request.user.id or request.user.buyeruid


def _imps(request: BidRequest) -> Iterator[tuple[Imp, Any]]:
    """Give each imp that can be read, beside its JSON. Raise if none can."""
    seen = set()
    problem = ""
    for given in request.imp:
        try:
            imp = msgspec.convert(given, Imp)
        except msgspec.ValidationError as error:
            problem = str(error)
            continue
        if imp.id not in seen:
            seen.add(imp.id)
            yield imp, given
    if not seen:
        raise InputError(f"no imp can be read: {problem}")


@lru_cache(maxsize=4096)
def _domain(text: str) -> str:
    with suppress(ValueError):
        text = urlsplit(text if "//" in text else f"//{text.strip()}").hostname or ""
    return text.lower().removeprefix("www.")


def _kind(creative: Creative) -> int:
    return VIDEO if creative.markup and VAST.match(creative.markup) else BANNER


def _accepts(imp: Imp, deals: set[str] | None, blocked: set[str], creative: Creative) -> bool:
    """A blocked domain blocks those under it too."""
    labels = _domain(creative.advertiser_domain or "").split(".")
    is_blocked = any(".".join(labels[k:]) in blocked for k in range(len(labels)))
    fits = (imp.video if _kind(creative) == VIDEO else imp.banner) is not None
    return fits and not is_blocked and (deals is None or creative.contract_id in deals)


def _terms(imp: Imp, blocked: set[str], settings: ServerSettings) -> SlotTerms:
    """A floor in another currency says nothing of the price."""
    deals = {deal.id for deal in imp.pmp.deals or ()} if imp.pmp and imp.pmp.private_auction else None
    priced = imp.bidfloor is not None and (imp.bidfloorcur or "USD") == settings.currency
    price = (imp.bidfloor or 0.0) * settings.price_scale if priced else None
    return SlotTerms(price, partial(_accepts, imp, deals, blocked))


def _seat(imp: Imp, given: Any, contract_id: str, settings: ServerSettings) -> str:
    """A deal may name the seats that it is for, and Prebid.js takes bids only from the bidders that it asked."""
    named = next((deal.wseat for deal in (imp.pmp and imp.pmp.deals) or () if deal.id == contract_id), None)
    for key in ("ext", "prebid", "bidder"):
        given = given.get(key) if isinstance(given, dict) else None
    seats = named or (list(given) if isinstance(given, dict) else [])
    return seats[0] if seats and settings.seat not in seats else settings.seat


def _bid(imp: Imp, ad: Ad, creative: Creative, settings: ServerSettings) -> Bid:
    """Only the operator's own text goes into the markup. An ad of a test has no token, and so counts nothing."""
    kind = _kind(creative)
    markup = creative.markup or PLACEHOLDER.format(html.escape(ad.contract_id))
    shown, clicked = (settings.notice_url(event, ad.token) if ad.token else "" for event in ("shown", "clicked"))
    markup = markup.replace("${SHOWN_URL}", shown).replace("${CLICKED_URL}", clicked).replace("${TOKEN}", ad.token)
    banner = imp.banner if kind == BANNER else None
    size = next((one for one in (banner, *(banner.format or ())) if one.w and one.h), Size()) if banner else Size()
    return Bid(
        id=secrets.token_hex(8),
        impid=imp.id,
        price=max(settings.default_cpm, imp.bidfloor or 0) if creative.cpm is None else creative.cpm,
        dealid=ad.contract_id,
        crid=ad.contract_id,
        adm=markup + PIXEL.format(shown) * bool(banner and shown),
        mtype=kind,
        exp=HOLD_SECONDS,
        burl=shown or None,
        adomain=[_domain(creative.advertiser_domain)] if creative.advertiser_domain else None,
        w=size.w,
        h=size.h,
    )


def auction(
    body: Any, request: BidRequest, server: Decider, settings: ServerSettings
) -> tuple[BidResponse | None, int]:
    """Return the bids, if there are any, and the number of slots that count as traffic."""
    imps = [(imp, given) for imp, given in _imps(request) if imp.banner is not None or imp.video is not None]
    seated = settings.seat in (request.wseat or [settings.seat]) and settings.seat not in (request.bseat or ())
    if not (imps and seated and settings.currency in (request.cur or [settings.currency])):
        return None, 0
    blocked = {_domain(one[:MAX_LENGTH]) for one in request.badv or ()} - {""}
    slots = [_attributes(given, settings, True) for _, given in imps]
    terms = [_terms(imp, blocked, settings) for imp, _ in imps]
    user = _user(request, settings)
    attributes = _attributes(body, settings, False)
    plan, ads = server.decide_view(View(attributes, user, slots, terms=terms, is_rehearsal=bool(request.test)))
    seats = defaultdict(list)
    for (imp, given), ad in zip(imps, ads, strict=True):
        if ad:
            creative = plan.inventory.creatives[plan.snapshot.number[ad.contract_id]]
            seats[_seat(imp, given, ad.contract_id, settings)].append(_bid(imp, ad, creative, settings))
    response = BidResponse(request.id, settings.currency, [SeatBid(*pair) for pair in seats.items()])
    return response if seats else None, 0 if request.test else len(imps)
