"""Tell robots and prefetches from people.

The list of the package crawler-user-agents is quick, but some of its patterns match people too. So device-detector,
which knows browsers and apps, has the last word on what the list finds.
"""

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache

from crawleruseragents import CRAWLER_USER_AGENTS_DATA
from device_detector import DeviceDetector

LONGEST_AGENT = 500  # Only this much of a user agent is looked at, which bounds the time that one takes.
PREFETCH_HEADERS = (b"sec-purpose", b"purpose", b"x-purpose", b"x-moz")
PREFETCH = re.compile(rb"prefetch|preview", re.IGNORECASE)


class _Patterns:
    """Nearly all patterns are plain text, which is found many times faster than one large expression finds it."""

    def __init__(self, left_out: set[str]) -> None:
        listed = [one["pattern"] for one in CRAWLER_USER_AGENTS_DATA if left_out.isdisjoint(one.get("tags", ()))]
        plain = [pattern for pattern in listed if re.fullmatch(r"(\\\W|[^\\\[\](){}|*+?^$.])*", pattern)]
        self._texts = [re.sub(r"\\(.)", r"\1", pattern) for pattern in plain]
        self._expressions = [re.compile(pattern) for pattern in set(listed) - set(plain)]

    def match(self, agent: str) -> bool:
        return any(map(agent.__contains__, self._texts)) or any(one.search(agent) for one in self._expressions)


# Publishers test their pages in headless browsers, and apps, exchanges and ad servers call through HTTP libraries.
LISTED = _Patterns(left_out={"browser-automation", "http-library"})


def _is_person(agent: str) -> bool:
    found = DeviceDetector(agent, skip_device_detection=True).parse()
    return not found.is_bot() and found.client_type() in ("browser", "mobile app")


class Robots:
    """A user agent that has one of the `allowed` texts, in any case, is a person. One with a `blocked` text is not."""

    def __init__(self, allowed: Sequence[str] = (), blocked: Sequence[str] = ()) -> None:
        self._overruled = [(text.casefold(), False) for text in allowed] + [(text.casefold(), True) for text in blocked]
        self._judged = lru_cache(maxsize=20_000)(self._judge)
        _is_person("Mozilla/5.0 (Linux; Android 15) Chrome/130.0")  # It loads its rules now, and not during a request.

    def _judge(self, agent: str) -> bool:
        for text, is_robot in self._overruled:
            if text in agent.casefold():
                return is_robot
        return LISTED.match(agent) and not _is_person(agent)

    def is_robot(self, agent: str | None) -> bool:
        return bool(agent and self._judged(agent[:LONGEST_AGENT]))

    def is_unseen(self, headers: Mapping[bytes, bytes]) -> bool:
        """Say whether an HTTP request comes from a robot, or is a prefetch."""
        if self.is_robot(headers.get(b"user-agent", b"").decode("latin-1")):
            return True
        return any(name in headers and PREFETCH.search(headers[name]) for name in PREFETCH_HEADERS)
