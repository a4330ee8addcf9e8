import json
import shutil

import pytest

from tests.helpers import finished, wait_until
from tests.served import publish_now, serving
from tests.sites import read_events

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
        bid["dealid"]: bid | {"seat": seat["seat"]}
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


def test_an_imp_that_cannot_be_filled_does_not_spoil_the_others(server):
    found = bids(
        server, {"native": {"request": "{}"}}, {"banner": 7}, VIDEO, BANNER | {"future": {"x": 1}, "tagid": "x" * 3000}
    )
    assert {name: (bid["impid"], bid["mtype"]) for name, bid in found.items()} == {"film": ("2", 2), "shoes": ("3", 1)}
    assert found["film"]["adm"] == VAST.replace("${SHOWN_URL}", found["film"]["burl"])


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
