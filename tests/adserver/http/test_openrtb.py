import gzip
import json
import shutil

import pytest

from tests.support.helpers import finished, wait_until
from tests.support.served import publish_now, serving
from tests.support.sites import read_events

pytestmark = pytest.mark.thorough

VAST = '<VAST version="4.0"><Ad id="1"><InLine><Impression>${SHOWN_URL}</Impression></InLine></Ad></VAST>'
CONTRACTS = {
    "contract_id": ["shoes", "capped", "sport", "film"],
    "demand": 1e6,
    "cap_per_day": [None, 1, None, None],
    "cpm": ["4.5", None, "dear", "9"],
    "creative": ['<a ping="${CLICKED_URL}">Shoes</a>', None, None, VAST],
    "advertiser_domain": ["https://www.Shop.Shoes.example/", None, None, None],
}
BANNER = {"banner": {"w": 300, "h": 250}}
VIDEO = {"video": {"mimes": ["video/mp4"], "w": 640, "h": 480, "protocols": [2, 3, 7]}}
ZEROS = "00000000-0000-0000-0000-000000000000"
# The GPP strings were made with the IAB's library @iabgpp/cmpapi. In this one, only California's section opts out.
FOUR_SECTIONS = "DBACzYM~1-N-~CAAgAAAAAABA.QA~BAQAAABA.QA~BAgAAAQA.QA"
PRIVACY = [
    ({"us_privacy": "1YNN"}, True),
    ({"us_privacy": "1YYN"}, False),
    ({"ext": {"gpc": "1"}}, False),
    ({"ext": {"gpc": 1}}, False),
    ({"ext": {"gpc": "0"}}, True),
    ({"ext": {"us_privacy": "1yyn"}}, False),
    ({"gdpr": "1"}, False),
    ({"gpp_sid": [2]}, False),
    ({"gpp": "DBABMA~CQvyPQAQvyPQAACAAAENAAFgAAAAAAAAAAAAAAAAAAAA"}, False),
    ({"gpp": FOUR_SECTIONS, "gpp_sid": [6, 7, 16]}, True),
    ({"gpp": FOUR_SECTIONS, "gpp_sid": [-1]}, True),
    ({"ext": {"gpp": FOUR_SECTIONS, "gpp_sid": "7,8"}}, False),
    ({"gpp": FOUR_SECTIONS}, False),
    ({"gpp": "DBABLA~CAAgAAAAAABA.QA", "gpp_sid": [7]}, True),
    ({"gpp": "DBABLA~CAAgAAAAAABA.YA", "gpp_sid": [7]}, False),
    ({"gpp": "DBABLA~CAABAAAAAABA.QA"}, False),
    ({"gpp": "DBABFg~BABAAAQA"}, False),
    ({"gpp": "DBABIYA~BAEAAAQA.QA"}, False),
    ({"gpp": "DBABSYA~BQAQ.AAA"}, False),
    ({"gpp": "?", "gpp_sid": [7]}, False),
]
SITE = {"site": {"id": "1", "domain": "example.com", "page": "https://example.com/"}}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    plans = publish_now(folder, CONTRACTS, rules=[("sport", "section", "in", "sport")], auction_price=1)
    with serving(plans, "--events", folder / "events", "--field=section=site.sectioncat") as found:
        found.events = folder / "events"
        yield found


def request_for(*imps, **more):
    return {"id": "r", "imp": [{"id": str(k), **imp} for k, imp in enumerate(imps or [BANNER] * 4)], **more}


def bids(server, *imps, **more):
    answer = server.ask("/openrtb2/auction", request_for(*imps, **more), **{"Content-Type": "text/plain"})
    assert answer.status in (200, 204), answer.text
    return {
        bid["cid"]: bid | {"seat": seat["seat"]}
        for seat in (answer.json or {}).get("seatbid", ())
        for bid in seat["bid"]
    }


def test_a_bid_has_the_contracts_own_terms_and_counts_on_its_burl(server):
    found = bids(
        server, *[{"banner": {"format": [{"w": 728, "h": 90}]}, "bidfloor": 2}] * 4, site={"sectioncat": ["sport"]}
    )
    shoes, before = found["shoes"], server.metrics()["impressions_total"]
    assert (sorted(found), found["sport"]["price"], len({bid["impid"] for bid in found.values()})) == (
        ["shoes", "sport"],
        2,
        2,
    )
    assert [shoes[name] for name in ("price", "adomain", "w", "h", "mtype", "seat")] == [
        4.5,
        ["shop.shoes.example"],
        728,
        90,
        1,
        "mgd",
    ]
    assert (shoes["burl"] in shoes["adm"], f"{server.url}/v1/clicked?token=" in shoes["adm"], "nurl" in shoes) == (
        True,
        True,
        False,
    )
    assert [server.ask(shoes["burl"]).status for _ in range(2)] == [204, 204]
    assert server.metrics()["impressions_total"] == before + 1


@pytest.mark.parametrize(
    ("more", "known"),
    [
        ({"user": {"id": "a"}}, True),
        ({"user": {"buyeruid": "b"}, "regs": {"coppa": 0, "gdpr": 0}, "device": {"lmt": False}}, True),
        ({}, False),
        *(({"user": {"id": "c"}, "regs": regs}, False) for regs in ({"coppa": 1}, {"gdpr": 1}, {"ext": {"gdpr": 1}})),
        *(({"user": {"id": "c"}, "device": {name: 1}}, False) for name in ("lmt", "dnt")),
        *(({"user": {"id": nobody}}, False) for nobody in ("0", 0, "NULL", " undefined", ZEROS, "${USER_ID}")),
        ({"user": {"id": "null", "buyeruid": 77}}, True),
        ({"device": {"ifa": "6D92078A-8246-4BA4-AE5B-76104861E7DC"}}, True),
        ({"device": {"ifa": ZEROS}}, False),
        ({"user": {"ext": {"eids": [{"source": "pubcid.org", "uids": [{"id": "h", "atype": 1}]}]}}}, True),
        ({"user": {"eids": [7, {"source": "example.com", "uids": [{"id": "none"}, {"id": "i"}]}]}, **SITE}, True),
        ({"user": {"eids": [{"source": "broker.example", "uids": [{"id": "j"}]}]}, **SITE}, False),
        *(({"user": {"id": f"k{k}"}, "regs": regs}, known) for k, (regs, known) in enumerate(PRIVACY)),
    ],
)
def test_a_user_who_must_not_be_tracked_is_nobody(server, more, known):
    assert ["capped" in bids(server, **more) for _ in range(2)] == [known, False]


def test_the_operator_may_vouch_for_consent(server):
    with serving(server.events.parent / "plans", "--consent-checked") as trusting:
        assert "capped" in bids(trusting, user={"id": "d"}, regs={"gdpr": 1})


def test_blocks_currencies_floors_and_private_auctions(server):
    assert [list(bids(server, badv=[domain])) for domain in ("SHOES.example", "oes.example")] == [[], ["shoes"]]
    assert [list(bids(server, **more)) for more in ({"cur": ["EUR"]}, {"bseat": ["mgd"]}, {"cur": ["EUR", "USD"]})] == [
        [],
        [],
        ["shoes"],
    ]
    dear, cheap = (BANNER | {"bidfloor": floor} for floor in (1000, 0.1))
    assert {bids(server, dear, cheap, dear)["shoes"]["impid"] for _ in range(5)} == {"1"}
    closed, invited = (
        BANNER | {"pmp": {"private_auction": 1, "deals": [{"id": name, "wseat": ["agency"]}]}}
        for name in ("other", "shoes")
    )
    found = bids(server, closed, invited, closed, user={"id": "e"})
    assert [(name, bid["impid"], bid["seat"]) for name, bid in found.items()] == [("shoes", "1", "agency")]


def deal(private=1, **terms):
    return BANNER | {"pmp": {"private_auction": private, "deals": [{"id": "shoes", **terms}]}}


@pytest.mark.parametrize(
    ("imp", "bid"),
    [
        (BANNER | {"bidfloor": "4.5"}, (4.5, None)),
        (BANNER | {"bidfloor": 4.6, "bidfloorcur": "usd"}, None),
        (BANNER | {"bidfloor": 900, "bidfloorcur": "JPY"}, (4.5, None)),
        (deal(bidfloor=4), (4.5, "shoes")),
        (deal(bidfloor=5), None),
        (deal(private=0, bidfloor=5), (4.5, None)),
        (deal(bidfloor=3, at=3), (3, "shoes")),
        (deal(bidfloor=300, at=3, bidfloorcur="JPY"), None),
        (deal(wadomain=["shoes.example"]), (4.5, "shoes")),
        (deal(wadomain=["hats.example"]), None),
        (BANNER | {"ext": {"prebid": {"bidder": {"mgd": {}}}}}, (4.5, "shoes")),
    ],
)
def test_a_bid_keeps_to_floors_and_deals(server, imp, bid):
    found = bids(server, imp).get("shoes")
    assert (found and (found["price"], found.get("dealid"))) == bid


def test_no_cap_is_held_for_a_bid_that_is_not_made(tmp_path):
    plans = publish_now(tmp_path, {"contract_id": ["once"], "demand": 1e6, "cap_per_day": 1, "cpm": 2})
    with serving(plans, "--always-dealid") as cheap:
        found = [bids(cheap, BANNER | {"bidfloor": floor}, user={"id": "a"}) for floor in (3, 1, 1)]
    assert [[bid["dealid"] for bid in one.values()] for one in found] == [[], ["once"], []]


def test_gzip_is_unpacked_up_to_the_limit(server):
    packed = gzip.compress(json.dumps(request_for()).encode())
    assert [server.ask("/openrtb2/auction?gzip=1", body).status for body in (packed, packed[:-12])] == [200, 400]
    assert server.ask("/v1/decide", gzip.compress(b"{}"), **{"Content-Encoding": "gzip"}).status == 200
    before = sum(one.memory_info().rss for one in (server.process, *server.workers()))
    assert server.ask("/openrtb2/auction", gzip.compress(bytes(2**24)) * 15).status == 413
    assert sum(one.memory_info().rss for one in (server.process, *server.workers())) < before + 2**24


def test_an_imp_that_cannot_be_filled_does_not_spoil_the_others(server):
    dropped = server.metrics()["slots_dropped_total"]
    found = bids(
        server, {"native": {"request": "{}"}}, {"banner": 7}, VIDEO, BANNER | {"future": {"x": 1}, "tagid": "x" * 3000}
    )
    assert {name: (bid["impid"], bid["mtype"]) for name, bid in found.items()} == {"film": ("2", 2), "shoes": ("3", 1)}
    assert found["film"]["adm"] == VAST.replace("${SHOWN_URL}", found["film"]["burl"])
    assert server.metrics()["slots_dropped_total"] == dropped + 2


@pytest.mark.parametrize(
    "body",
    [
        b"",
        [],
        {"id": "r"},
        {"imp": [{"id": "1"}]},
        {"id": "r", "imp": []},
        {"id": "r", "imp": [7]},
        request_for(*[BANNER] * 101),
    ],
    ids=range(7),
)
def test_a_malformed_request_is_refused(server, body):
    assert server.ask("/openrtb2/auction", body).status == 400


def test_a_test_counts_nothing(server):
    tried = [bids(server, test=1, user={"id": "f"}, site={"domain": "test.example"}) for _ in range(2)]
    assert [("capped" in found, "token" in json.dumps(found)) for found in tried] == [(True, False)] * 2
    assert "capped" in bids(server, user={"id": "f"}, site={"domain": "real.example"})
    wait_until(lambda: list(server.events.glob("date=*/*/*.parquet")))
    wait_until(lambda: "real.example" in str(read_events(server.events).attributes.tolist()))
    assert "test.example" not in str(read_events(server.events).attributes.tolist())


@pytest.mark.skipif(
    not shutil.which("rtblint"), reason="it needs `cargo install rtblint`, which scripts/matrix.sh runs"
)
@pytest.mark.parametrize(
    "given",
    [
        request_for(BANNER | {"bidfloor": 0.03}, at=1, cur=["USD"], user={"id": "g"}, **SITE),
        request_for(
            {"banner": {"w": 300, "h": 250, "battr": [13], "expdir": [2, 4]}, "iframebuster": ["a.example"]}, **SITE
        ),
        request_for(
            BANNER | {"instl": 0, "tagid": "t"},
            app={"id": "1", "bundle": "1"},
            device={"devicetype": 1},
            badv=["a.example"],
        ),
        request_for(VIDEO, tmax=120, **SITE),
        request_for(
            BANNER | {"pmp": {"private_auction": 1, "deals": [{"id": "shoes", "bidfloor": 2, "wseat": ["agency"]}]}},
            **SITE,
        ),
        request_for({"native": {"request": '{"ver":"1.2","assets":[{"id":1,"title":{"len":25}}]}'}}, BANNER, **SITE),
    ],
    ids=["simple banner", "expandable", "mobile", "video", "direct deal", "native"],
)
def test_rtblint_accepts_the_answer_to_each_kind_of_request_in_the_specification(server, tmp_path, given):
    (tmp_path / "request.json").write_text(json.dumps(given))
    (tmp_path / "response.json").write_text(server.ask("/openrtb2/auction", given).text)
    print(
        finished(
            [
                "rtblint",
                "validate",
                "--type",
                "response",
                "--request",
                tmp_path / "request.json",
                tmp_path / "response.json",
            ]
        ).stdout
    )
