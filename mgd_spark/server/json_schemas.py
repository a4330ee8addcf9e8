"""The JSON of the routes, as types. /openapi.json is made from them. Fields that are not named here are ignored."""

from typing import Annotated, Any, TypedDict

from msgspec import Meta, Struct

from mgd_spark.serving.ad_request import MAX_ATTRIBUTES, MAX_CANDIDATES, MAX_LENGTH, MAX_VALUES
from mgd_spark.tables.input_schemas import LARGEST, MAX_SLOTS_PER_PAGE

Text = Annotated[str, Meta(max_length=MAX_LENGTH)]
Value = Text | int | float | bool | None
Attributes = Annotated[
    dict[Text, Value | Annotated[list[Value], Meta(max_length=MAX_VALUES)]], Meta(max_length=MAX_ATTRIBUTES)
]
Price = Annotated[float, Meta(ge=0, le=LARGEST)]
Score = Annotated[float, Meta(ge=-LARGEST, le=LARGEST)]
Flag = int | bool | None  # OpenRTB has integers, and its protobuf form booleans.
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


class DecidedAd(Struct):
    contract_id: str
    token: str
    shown_url: str


class DecideResponse(Struct):
    plan_id: str
    ads: list[DecidedAd | None]


class Refusal(Struct):
    error: str


class Size(Struct):
    w: int | None = None
    h: int | None = None


class Banner(Size):
    format: list[Size] | None = None


class Deal(Struct):
    id: str
    wseat: list[str] | None = None


class Pmp(Struct):
    private_auction: Flag = None
    deals: list[Deal] | None = None


class Imp(Struct):
    id: Annotated[Text, Meta(min_length=1)]
    banner: Banner | None = None
    video: dict[str, Any] | None = None
    bidfloor: Price | None = None
    bidfloorcur: str | None = None
    pmp: Pmp | None = None


class User(Struct):
    id: Text | None = None
    buyeruid: Text | None = None


class Device(Struct):
    ua: Any = None
    lmt: Flag = None
    dnt: Flag = None


class EarlierRegs(Struct):
    gdpr: Flag = None  # OpenRTB 2.5 had it in `ext`.


class Regs(Struct):
    coppa: Flag = None
    gdpr: Flag = None
    ext: EarlierRegs | None = None


class BidRequest(Struct):
    id: Annotated[Text, Meta(min_length=1)]
    imp: Annotated[list[Any], SLOTS]  # Each is read by itself, so that a bad one does not spoil the others.
    user: User | None = None
    device: Device | None = None
    regs: Regs | None = None
    test: Flag = None
    cur: list[str] | None = None
    badv: list[str] | None = None
    wseat: list[str] | None = None
    bseat: list[str] | None = None


class Bid(Struct, omit_defaults=True):
    id: str
    impid: str
    price: float
    dealid: str
    crid: str
    adm: str
    mtype: int
    exp: int
    burl: str | None = None
    adomain: list[str] | None = None
    w: int | None = None
    h: int | None = None


class SeatBid(Struct):
    seat: str
    bid: list[Bid]


class BidResponse(Struct):
    id: str
    cur: str
    seatbid: list[SeatBid]
