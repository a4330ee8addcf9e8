"""The JSON of the routes, as types. /openapi.json is made from them. Fields that are not named here are ignored."""

from typing import Annotated, Any, TypedDict

from msgspec import Meta, Struct

from mgd_spark.adserver.ad_request import MAX_ATTRIBUTES, MAX_CANDIDATES, MAX_LENGTH, MAX_VALUES
from mgd_spark.tables.input_schemas import LARGEST, MAX_SLOTS_PER_PAGE

Text = Annotated[str, Meta(max_length=MAX_LENGTH)]
Value = Text | int | float | bool | None
Attributes = Annotated[
    dict[Text, Value | Annotated[list[Value], Meta(max_length=MAX_VALUES)]], Meta(max_length=MAX_ATTRIBUTES)
]
Price = Annotated[float, Meta(ge=0, le=LARGEST)]
Score = Annotated[float, Meta(ge=-LARGEST, le=LARGEST)]
Flag = int | bool | None  # OpenRTB has integers, and its protobuf form booleans.
Id = Annotated[Text, Meta(min_length=1)] | int
SLOTS = Meta(min_length=1, max_length=MAX_SLOTS_PER_PAGE)
Scores = Score | Annotated[list[Score], SLOTS]
Rate = Annotated[float, Meta(ge=0, le=1)]


class Rated(TypedDict, total=False):
    interest: Scores
    ctr: Rate | Annotated[list[Rate], SLOTS]
    cvr: Rate | Annotated[list[Rate], SLOTS]


class DecideRequest(Struct):
    attributes: Attributes = {}
    user: Text | int | None = None
    slots: Annotated[int, Meta(ge=1, le=MAX_SLOTS_PER_PAGE)] | Annotated[list[Attributes], SLOTS] = 1
    auction_price: Price | None = None
    candidates: Annotated[dict[Text, Scores | Rated], Meta(max_length=MAX_CANDIDATES)] | None = None
    user_agent: str | None = None
    markup: bool = False


class DecidedAd(Struct, omit_defaults=True):
    contract_id: str
    token: str
    shown_url: str
    creative_id: str | None = None
    markup: str | None = None


class DecideResponse(Struct):
    plan_id: str
    ads: list[DecidedAd | None]


class Refusal(Struct):
    error: str


class Size(Struct):
    w: int | None = None
    h: int | None = None


class Video(Size):
    mimes: list[str] | None = None
    minduration: float | None = None
    maxduration: float | None = None
    rqddurs: list[float] | None = None


class Banner(Size):
    format: list[Size] | None = None


class Deal(Struct):
    id: str | int
    bidfloor: Price | None = None
    bidfloorcur: str | None = None
    at: int | None = None
    wseat: list[str] | None = None
    wadomain: list[str] | None = None


class Pmp(Struct):
    private_auction: Flag = None
    deals: list[Deal] | None = None


class Imp(Struct):
    id: Id
    banner: Banner | None = None
    video: Video | None = None
    secure: Flag = None
    bidfloor: Price | None = None
    bidfloorcur: str | None = None
    pmp: Pmp | None = None


class User(Struct):
    id: Text | int | None = None
    buyeruid: Text | int | None = None
    eids: Any = None
    ext: Any = None


class Device(Struct):
    ua: Any = None
    ifa: Any = None
    lmt: Flag = None
    dnt: Flag = None


class Signals(Struct):
    coppa: Flag = None
    gdpr: Flag = None
    gpc: Any = None  # Global Privacy Control. Prebid.js sends it as the text "1".
    us_privacy: str | None = None
    gpp: str | None = None
    gpp_sid: Any = None


class Regs(Signals):
    ext: Signals | None = None  # OpenRTB 2.5 had them here.


class BidRequest(Struct):
    id: Id
    imp: Annotated[list[Any], SLOTS]  # Each is read by itself, so that a bad one does not spoil the others.
    site: Any = None
    user: User | None = None
    device: Device | None = None
    regs: Regs | None = None
    test: Flag = None
    cur: list[str] | str | None = None
    badv: list[str] | None = None
    wseat: list[str] | None = None
    bseat: list[str] | None = None


class Bid(Struct, omit_defaults=True):
    id: str
    impid: str
    price: float
    cid: str
    crid: str
    adm: str
    mtype: int
    exp: int
    dealid: str | None = None
    burl: str | None = None
    adomain: list[str] | None = None
    w: int | None = None
    h: int | None = None
    dur: int | None = None


class SeatBid(Struct):
    seat: str
    bid: list[Bid]


class BidResponse(Struct):
    id: str
    cur: str
    seatbid: list[SeatBid]
