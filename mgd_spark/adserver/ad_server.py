"""Decide ad requests from a published plan, and count what was shown."""

import math
import os
import random
import secrets
import threading
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from typing import Any, NamedTuple

from typing_extensions import Self

from mgd_spark.adserver.ad_request import (
    Attributes,
    Candidates,
    checked_candidates,
    checked_price,
    checked_text,
    slot_count,
)
from mgd_spark.adserver.charges import NOT_BOOKED
from mgd_spark.adserver.counters.backends import IN_MEMORY, folder_for, open_counters
from mgd_spark.adserver.counters.failover import Failover
from mgd_spark.adserver.counters.limits import (
    BEACON_SECONDS,
    COUNTERS_FOLDER,
    DOUBTFUL,
    GENERATION_BYTES,
    NEVER,
    REPEAT,
    SECRET_FILE,
    Draw,
    Receipt,
)
from mgd_spark.adserver.creatives import Creative
from mgd_spark.adserver.inventory import Audience, Scores, SlotTerms
from mgd_spark.adserver.live_plan import LivePlan
from mgd_spark.adserver.shared_ids import SharedIdWatch
from mgd_spark.adserver.tokens import NAME_BYTES, Signer, from_fields
from mgd_spark.base.errors import InputError
from mgd_spark.base.forks import follow_forks
from mgd_spark.base.locations import Location
from mgd_spark.core.layout.cap_windows import PER_FLIGHT
from mgd_spark.core.model import Flags
from mgd_spark.serving.page import SLOTS
from mgd_spark.serving.plans_in_force import PlansInForce
from mgd_spark.storage.events.event_records import Slots
from mgd_spark.storage.events.schema import BEACONS, CLICK, CONVERSION, IMPRESSION
from mgd_spark.storage.events.view_log import SCORE_BYTES, ScoredView
from mgd_spark.storage.events.writer import EventWriter
from mgd_spark.storage.store.runs import Run
from mgd_spark.storage.store.store_reader import StoreReader
from mgd_spark.tables.goals import GOALS
from mgd_spark.tables.targeting.users import real_id
from mgd_spark.tables.timestamp_parsing import SECOND

PathOrUri = str | os.PathLike[str]


class _Pair(NamedTuple):
    contract_id: str
    token: str


class Ad(_Pair):
    """Hand `token` to AdServer.shown when the ad has loaded, and to `clicked` and `converted` if it comes to that.

    It unpacks as the pair of `contract_id` and `token`.
    """

    creative: Creative | None = None

    @property
    def creative_id(self) -> str | None:
        """The creative whose turn it is, if the contract has rows in the table `creatives`."""
        return self.creative.creative_id if self.creative else None


class View(NamedTuple):
    """A page view to decide. The first six are the arguments of AdServer.decide."""

    attributes: Attributes
    user: Any
    slots: int | Sequence[Attributes]
    auction_price: float | None = None
    at: datetime | None = None
    candidates: Mapping[Any, Any] | None = None
    terms: Sequence[SlotTerms] = ()  # By slot, where an exchange sets them.
    wants_markup: bool = False
    is_rehearsal: bool = False  # A rehearsal holds nothing, logs nothing, and has ads with no token.


@dataclass(frozen=True)
class Health:
    """This process's troubles since it started."""

    counter_faults: int  # Calls that had to do without the counters.
    events_waiting: int
    events_dropped: int
    unknown_candidates: int = 0  # Those that were passed over, since the plan does not have them.


def _logged(
    view_id: str,
    instant: float,
    user: str | None,
    price: float | None,
    audience: Audience,
    described: Slots,
    candidates: Candidates,
) -> ScoredView:
    """Return what the sample of scored views keeps of one."""
    return ScoredView(
        view_id=view_id,
        time=instant,
        user=user,
        auction_price=price,
        slots=audience.terms[0][SLOTS],
        order=audience.order,
        attributes=described.attributes,
        ids=candidates.ids,
        scores=candidates.given_scores,
        rates=candidates.given_rates,
        known=candidates.known,
        interest=audience.interest,
        size=described.size + SCORE_BYTES * len(audience.interest) * len(candidates.ids),
    )


def _with_creatives(ads: list[Ad | None], plan: LivePlan, audience: Audience, view: View) -> list[Ad | None]:
    """Give each ad one of the creatives that fit its slot."""
    creatives = plan.inventory.creatives
    if creatives.have_ids or view.terms or view.wants_markup:
        for k, ad in enumerate(ads):
            if ad:
                fitting = creatives.of_sizes(plan.snapshot.number[ad.contract_id], audience.sizes[k])
                if view.terms and len(fitting) > 1:
                    fitting = list(filter(view.terms[k].accepts, fitting))
                ad.creative = creatives.in_turn(fitting)
    return ads


def _aside(draw: Draw, drawn: list[int], closed: Flags) -> list[int]:
    """Draw, and give the counters nothing to hold."""
    drawn[:] = draw(closed)
    return []


class AdServer:
    """Any number of threads may share one AdServer, and it goes on working in the child of a fork.

    `events` is the folder or bucket for its log. `counters` is "memory", a local folder or a redis:// URL. By default
    they are kept beside the events, or in memory if there are none. docs/ad-server.md is the guide.
    """

    def __init__(
        self,
        output: PathOrUri,
        *,
        events: PathOrUri | None = None,
        counters: PathOrUri | None = None,
        secret: str | bytes | None = None,
        seed: int | None = None,
        storage_options: Mapping[str, str] | None = None,
    ) -> None:
        if secret is not None and not (secret and isinstance(secret, str | bytes)):
            raise InputError("secret must be text or bytes, and not empty")
        self._place = (Location.parse(output), storage_options)
        self._closed = False
        self.after_fork()
        self._random = random.Random(None if seed is None else int(seed))
        reader = StoreReader(*self._place)
        self._plans = PlansInForce(reader.runs(), None, partial(LivePlan.load, reader), None)
        self._plans.newest.compile()
        root = None if events is None else Location.parse(events)
        self._events = root and EventWriter(root, storage_options)
        if counters is None:
            counters = folder_for(root, COUNTERS_FOLDER) if root else IN_MEMORY
        self._signer = Signer(secret.encode() if isinstance(secret, str) else secret or b"")
        self._shares_secret = not secret
        secret_file = folder_for(root, SECRET_FILE) if root and counters != IN_MEMORY else None
        self._counters = Failover(open_counters(counters), None if secret else self._signer.adopt, secret_file)
        self._extended: set[str] = set()  # The plans whose flights the counters have been told of.
        self._extend_flights()
        follow_forks(self)

    def after_fork(self) -> None:
        """Give this process a name and a stream of draws of its own."""
        self._name = secrets.token_bytes(NAME_BYTES - GENERATION_BYTES)
        self._random = random.Random()
        self._reader: StoreReader | None = None
        self._loading = threading.Lock()
        self._numbering = threading.Lock()
        self._serial = 0
        self._unknown_candidates = 0
        self._shared_ids = SharedIdWatch()

    @property
    def plan_id(self) -> str:
        return self._plans.now(self._load_earlier).snapshot.run.plan_id

    @property
    def paced_at(self) -> datetime | None:
        return self._plans.now(self._load_earlier).snapshot.paced_at

    @property
    def health(self) -> Health:
        events = self._events
        waiting = events.waiting if events else 0
        return Health(self._counters.faults, waiting, events.dropped if events else 0, self._unknown_candidates)

    def _extend_flights(self) -> None:
        """Tell the counters when each new plan's capped flights end, since those may have been extended."""
        for plan_id, plan in self._plans.loaded.items():
            if plan_id not in self._extended:
                capped = [limit for limit in plan.limits.listed if limit.capped >> PER_FLIGHT & 1]
                if self._counters.extend_flights(capped):
                    self._extended.add(plan_id)
        self._extended &= self._plans.loaded.keys()

    def _load_earlier(self, run: Run) -> LivePlan:
        return LivePlan.load(StoreReader(*self._place), run, None)

    def _in_force(self, at: Any) -> tuple[LivePlan, float]:
        if self._closed:
            raise InputError("this AdServer is closed")
        plans = self._plans
        instant = time.time() * SECOND if at is None else plans.newest.clock.at(at)
        return plans.at(instant, self._load_earlier), instant

    def decide(
        self,
        attributes: Attributes,
        *,
        candidates: Mapping[Any, Any] | None = None,
        user: Any = None,
        slots: int | Sequence[Attributes] = 1,
        auction_price: float | None = None,
        at: datetime | None = None,
    ) -> list[Ad | None]:
        """Return an ad or None for each slot, and hold each ad's place under its demand and its caps.

        `attributes` maps the log's column names to values. `slots` is a number, or each slot's own attributes.
        `auction_price` is what a slot of this view would earn otherwise, in the unit of the plan's prices.
        `candidates` maps the only contracts that may be shown to their scores: a number, or a list with each slot's.
        In place of its score, a candidate may have a mapping with those as `interest`, `ctr` and `cvr`.
        """
        view = from_fields(View, (attributes, user, slots, auction_price, at, candidates, (), False, False))
        return self._decide(view)[1]

    def _decide(self, view: View) -> tuple[LivePlan, list[Ad | None]]:
        """Decide a view, and return the plan that did so and the ads."""
        plan, instant = self._in_force(view.at)
        candidates = None
        if view.candidates is None:
            audience, described = plan.inventory.view(view.attributes, view.slots)
        else:
            candidates = checked_candidates(view.candidates, slot_count(view.slots), plan.snapshot.number)
            scores = Scores.BY_VIEW if len(candidates.scores) == 1 else Scores.BY_SLOT
            audience, described = plan.inventory.view(view.attributes, view.slots, scores)
            audience = plan.inventory.scored(audience, candidates)
        price = None if view.auction_price is None else checked_price(view.auction_price)
        user = None if view.user is None else real_id(checked_text(view.user, "user"))
        if user:
            self._shared_ids.see(user)
        signer = self._signer
        hashed = signer.user_hash(user) if user else b""
        now = instant / SECOND
        ids = plan.snapshot.ids
        if view.terms:
            audience = audience.slot_by_slot(view.terms, plan.inventory.creatives, instant)
        seed = self._random.random()
        draw = partial(audience.fill, plan.snapshot, instant, seed, math.nan if price is None else price)
        if view.is_rehearsal:
            drawn: list[int] = []
            aside = partial(_aside, draw, drawn)
            self._counters.hold(hashed, now, plan.windows(now), plan.limits, audience.contract, aside)
            return plan, _with_creatives([None if j < 0 else Ad(ids[j], "") for j in drawn], plan, audience, view)
        chosen = self._counters.hold(hashed, now, plan.windows(now), plan.limits, audience.contract, draw)
        with self._numbering:
            first = self._serial
            self._serial += len(chosen)
            if candidates:
                self._unknown_candidates += len(candidates.ids) - len(candidates.contract)
        name = self._counters.generation + self._name
        parts = plan.token_parts
        ads = [
            None if j < 0 else from_fields(Ad, (ids[j], signer.token(now, name, serial, hashed, parts[j])))
            for serial, j in enumerate(chosen, first)
        ]
        if self._events:
            prices = [slot.auction_price for slot in view.terms] or [price] * len(chosen)
            contracts = [None if j < 0 else ids[j] for j in chosen]
            self._events.add_decision(
                (instant, name.hex(), first, hashed.hex() or None, described, contracts, prices), described.size
            )
            if candidates and (place := self._events.views.offer(instant)):
                view_id = f"{name.hex()}-{first}"
                place(_logged(view_id, instant, hashed.hex() or None, price, audience, described, candidates))
        return plan, _with_creatives(ads, plan, audience, view)

    def _read(self, token: str) -> tuple[Receipt, str]:
        """Read a token. Before it is refused, ask whether another server has brought a new secret."""
        try:
            return self._signer.read(token)
        except InputError:
            if not self._shares_secret or self._closed:
                raise
        self._counters.greet()
        return self._signer.read(token)

    def _count(self, event: str, token: str, at: datetime | None) -> bool:
        receipt, contract_id = self._read(token)
        plan, instant = self._in_force(at)
        now = instant / SECOND
        counters = self._counters
        kind = BEACONS.index(event)
        if now > receipt.decided_at + BEACON_SECONDS[kind]:
            return False
        verdict = counters.outcome(receipt, kind, now) if kind else counters.show(receipt, now, plan.windows(now))
        if verdict != REPEAT and self._events:
            user = receipt.user.hex() or None
            charge = plan.inventory.charges.get(contract_id, NOT_BOOKED)[kind]
            server = receipt.server.hex()
            ends = receipt.ends * SECOND if receipt.ends < NEVER else None
            booking = GOALS[receipt.goal], ends, receipt.decided_at * SECOND
            self._events.add_beacon(
                (event, instant, server, receipt.serial, user, contract_id, verdict == DOUBTFUL, charge, *booking)
            )
        return verdict != REPEAT

    def shown(self, token: str, at: datetime | None = None) -> bool:
        """Count an impression. Return False for a repeat, or a token over a day old. A forged one raises InputError."""
        return self._count(IMPRESSION, token, at)

    def clicked(self, token: str, at: datetime | None = None) -> bool:
        """Count a click, in the same way."""
        return self._count(CLICK, token, at)

    def converted(self, token: str, at: datetime | None = None) -> bool:
        """Count a conversion, in the same way, for a week after the ad was chosen."""
        return self._count(CONVERSION, token, at)

    def refresh(self) -> bool:
        """Switch to the current plan and its latest pacing, and return whether those are new.

        Decisions go on meanwhile, from the old ones. They go on from the old ones, too, if this raises.
        """
        with self._loading:
            reader = self._reader = self._reader or StoreReader(*self._place)
            before = self._plans
            self._plans = PlansInForce(reader.runs(), None, partial(LivePlan.load, reader), self._plans)
            self._counters.greet()
            self._extend_flights()
            return before.newest is not self._plans.newest or not self._plans.loaded.items() <= before.loaded.items()

    def flush(self) -> None:
        """Write the events so far. Raise OSError if that fails, or if any were dropped since the last call."""
        if self._events:
            self._events.flush()

    def close(self) -> None:
        """Flush the events, and let go of the counters. If the flush fails, calling this again tries again."""
        if not self._closed:
            self._closed = True
            self._counters.close()
        if self._events:
            self._events.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class Decider(AdServer):
    """An AdServer with what `mgd serve` needs beyond the public methods."""

    def decide_view(self, view: View) -> tuple[LivePlan, list[Ad | None]]:
        """Decide a view, and return the plan that did so and the ads."""
        return self._decide(view)

    @property
    def plan_now(self) -> LivePlan:
        return self._in_force(None)[0]
