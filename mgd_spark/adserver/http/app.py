"""The routes, as an ASGI application. A decision takes less time than handing it to a thread would."""

import hmac
import os
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import parse_qs

import msgspec

from mgd_spark.adserver.ad_request import slot_count
from mgd_spark.adserver.ad_server import Ad, Decider, View
from mgd_spark.adserver.http.asgi import Answer, Headers, Receive, RefusedError, Send, read_json, respond
from mgd_spark.adserver.http.json_schemas import BidRequest, DecidedAd, DecideRequest, DecideResponse
from mgd_spark.adserver.http.metrics import Metrics
from mgd_spark.adserver.http.openapi import openapi
from mgd_spark.adserver.http.openrtb import Auction, filled_markup
from mgd_spark.adserver.http.plan_follower import PlanFollower
from mgd_spark.adserver.http.robots import Robots
from mgd_spark.adserver.http.settings import LOST_EVENTS, ServerSettings
from mgd_spark.base.errors import InputError
from mgd_spark.base.log import log

GET = ("GET", "HEAD")
POST = ("POST",)
OK = Answer(200, b"ok\n", b"text/plain")
PREFLIGHT = (
    (b"access-control-allow-methods", b"GET, POST"),
    (b"access-control-allow-headers", b"authorization, content-encoding, content-type, x-openrtb-version"),
    (b"access-control-max-age", b"7200"),
)
COUNTED = {"shown": "impressions", "clicked": "clicks", "converted": "conversions"}  # Each beacon has its metric.
DECIDE_REQUEST = msgspec.json.Decoder(DecideRequest)


class Route(NamedTuple):
    # It is given the body of a route that has one, and else the query; and whether a robot or a prefetch is asking.
    handler: Callable[[bytes, bool], Answer]
    methods: tuple[str, ...]
    has_body: bool = False
    needs_key: bool = False


class App:
    def __init__(self, settings: ServerSettings, metrics_folder: Path) -> None:
        self._settings = settings
        self._metrics = Metrics(metrics_folder)
        self._robots = Robots(settings.allowed_agents, settings.blocked_agents)
        self._bidder = Auction(settings, self._metrics.count)
        self._key = settings.key and f"Bearer {settings.key}".encode()
        schema = Answer(200, msgspec.json.encode(openapi(bool(settings.key))))
        self._routes = {
            "/v1/decide": Route(self._decide, POST, has_body=True, needs_key=True),
            **{f"/v1/{event}": Route(partial(self._count, event), ("GET", "POST")) for event in COUNTED},
            "/openrtb2/auction": Route(self._auction, POST, has_body=True),
            "/healthz": Route(lambda *_: OK, GET),
            "/readyz": Route(lambda *_: Answer(200, self._server.plan_id.encode(), b"text/plain"), GET),
            "/metrics": Route(
                lambda *_: Answer(200, self._metrics.scraped(), b"text/plain; version=0.0.4"), GET, needs_key=True
            ),
            "/openapi.json": Route(lambda *_: schema, GET),
        }
        self._follower = PlanFollower(settings, self._metrics)

    @property
    def _server(self) -> Decider:
        if not self._follower.server:
            raise RefusedError(503, "there is no plan to serve yet")
        return self._follower.server

    def _decided(self, ad: Ad, with_markup: bool) -> DecidedAd:
        decided = DecidedAd(ad.contract_id, ad.token, self._settings.notice_url("shown", ad.token))
        if ad.creative:
            decided.creative_id = ad.creative.creative_id
            decided.markup = filled_markup(ad.creative, ad.token, self._settings) if with_markup else None
        return decided

    def _decide(self, body: bytes, unseen: bool) -> Answer:
        started = time.perf_counter()
        view = DECIDE_REQUEST.decode(body)
        if unseen or self._robots.is_robot(view.user_agent):
            self._metrics.count("requests_unseen")
            return Answer(
                200, msgspec.json.encode(DecideResponse(self._server.plan_id, [None] * slot_count(view.slots)))
            )
        plan, ads = self._server.decide_view(
            View(view.attributes, view.user, view.slots, view.auction_price, None, view.candidates, (), view.markup)
        )
        decided = [self._decided(ad, view.markup) if ad else None for ad in ads]
        answer = Answer(200, msgspec.json.encode(DecideResponse(plan.snapshot.run.plan_id, decided)))
        self._metrics.decided(len(ads), len(ads) - ads.count(None), time.perf_counter() - started)
        return answer

    def _auction(self, body: bytes, unseen: bool) -> Answer:
        started = time.perf_counter()
        version = ((b"x-openrtb-version", b"2.6"),)
        given = msgspec.json.decode(body)
        request = msgspec.convert(given, BidRequest, strict=False)
        agent = request.device.ua if request.device else None
        if unseen or (isinstance(agent, str) and self._robots.is_robot(agent)):
            self._metrics.count("requests_unseen")
            return Answer(204, headers=version)
        response, slots = self._bidder.answer(given, request, self._server)
        if slots:
            bids = sum(len(seat.bid) for seat in response.seatbid) if response else 0
            self._metrics.decided(slots, bids, time.perf_counter() - started)
        return Answer(200, msgspec.json.encode(response), headers=version) if response else Answer(204, headers=version)

    def _count(self, event: str, query: bytes, unseen: bool) -> Answer:
        if unseen:
            self._metrics.count("requests_unseen")
            return Answer(204)
        token = parse_qs(query.decode("latin-1")).get("token", [""])[0]
        if getattr(self._server, event)(token):
            self._metrics.count(COUNTED[event])
        return Answer(204)

    def _route(self, scope: dict[str, Any], headers: dict[bytes, bytes], foreign: bool) -> Route:
        """A page on any site can post text without asking first, so a route with a body checks the origin itself."""
        if not (route := self._routes.get(scope["path"])):
            raise RefusedError(404, "there is no such route; /openapi.json lists them")
        if foreign and route.has_body:
            raise RefusedError(403, "this origin is not allowed; see --allow-origin")
        if scope["method"] == "OPTIONS":
            return Route(lambda *_: Answer(204, headers=PREFLIGHT), ("OPTIONS",))
        if scope["method"] not in route.methods:
            raise RefusedError(
                405, "the route does not take this method", (b"allow", ", ".join(route.methods).encode())
            )
        if route.needs_key and self._key and not hmac.compare_digest(headers.get(b"authorization", b""), self._key):
            raise RefusedError(401, "the key is missing or wrong", (b"www-authenticate", b"Bearer"))
        return route

    async def __call__(self, scope: dict[str, Any], receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self._lifespan(receive, send)
        headers = dict(scope["headers"])
        origin = headers.get(b"origin")
        cors: Headers = []
        if origin and self._settings.allows(origin.decode("latin-1")):
            cors = [
                (b"access-control-allow-origin", origin),
                (b"access-control-allow-credentials", b"true"),
                (b"vary", b"origin"),
            ]
        try:
            route = self._route(scope, headers, foreign=bool(origin and not cors))
            given = await read_json(receive, headers) if route.has_body else scope["query_string"]
            answer = route.handler(given, self._robots.is_unseen(headers))
        except RefusedError as refused:
            answer = refused.answer
        except (InputError, msgspec.DecodeError, UnicodeError) as error:
            answer = RefusedError(400, str(error)).answer
        except Exception as error:
            log.error("a request failed: %a", error)  # The error may quote the request, so it is escaped.
            answer = RefusedError(500, "the request failed; the server's log says why").answer
        if answer.status >= 400:
            self._metrics.count("requests_refused")
        return await respond(send, answer, cors)

    async def _lifespan(self, receive: Receive, send: Send) -> None:
        """Shutdown comes once the requests under way are answered."""
        await receive()
        await send({"type": "lifespan.startup.complete"})
        await receive()
        try:
            self._follower.close()
        except OSError as error:
            log.error("%s", error)
            os._exit(LOST_EVENTS)  # Uvicorn would end the worker by its signal, as if all were well.
        await send({"type": "lifespan.shutdown.complete"})
