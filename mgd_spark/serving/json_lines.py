"""Page requests as JSON objects. docs/serving.md gives the format."""

import json
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from mgd_spark.base.errors import InputError
from mgd_spark.serving.bidwords import BidwordIndex
from mgd_spark.serving.page import Page, Request
from mgd_spark.serving.plan import Plan
from mgd_spark.serving.roulette import Roulette
from mgd_spark.tables.ids import as_id
from mgd_spark.tables.input_schemas import LARGEST

RATES = ("interest", "ctr", "cvr")


def _expect(value: Any, kind: Any, what: str) -> Any:
    if not isinstance(value, kind) or isinstance(value, bool):
        raise InputError(f"{what}, not {json.dumps(value)[:80]}")
    return value


def _object(value: Any, name: str, keys: tuple[str, ...]) -> dict[str, Any]:
    if unknown := sorted(set(_expect(value, dict, f"{name} must be an object")) - set(keys)):
        raise InputError(f"{name} has the unknown key {unknown[0]!r}; it may have {', '.join(keys)}")
    return {key: item for key, item in value.items() if item is not None}


def _id(value: Any) -> str:
    return as_id(_expect(value, str | int | float, "an id must be text"))


def page_of(requests: Any) -> Page:
    """Return the page of a line's `requests`."""
    keys = ("candidates", *(field.name for field in fields(Request)))
    rows = [_object(row, "a request", keys) for row in _expect(requests, list, "requests must be a list")]
    offers = []
    for row in rows:
        given = _expect(row.pop("candidates", None), dict | list, "candidates must be an object or a list of ids")
        named: Any = given.items() if isinstance(given, dict) else ((_id(contract), {}) for contract in given)
        offers.append(
            {c: _object(v if isinstance(v, dict) else {"interest": v}, "a candidate", RATES) for c, v in named}
        )
    contracts = list(dict.fromkeys(contract for offer in offers for contract in offer))

    def grid(rate: str, default: float) -> list[list[float]]:
        cells = ([offer[c].get(rate, default) if c in offer else np.nan for c in contracts] for offer in offers)
        return [[_expect(cell, int | float, f"{rate} must be a number") for cell in row] for row in cells]

    rates = {rate: grid(rate, np.nan) for rate in RATES[1:] if any(rate in v for o in offers for v in o.values())}
    return Page(contracts, grid("interest", 0.0), requests=[Request(**row) for row in rows], **rates)


def _not_json(constant: str) -> None:
    raise ValueError(f"{constant} is not a JSON number")


def _finite(text: str) -> float:
    if not np.isfinite(number := float(text)):
        _not_json(text)
    return number


@dataclass(frozen=True)
class LineServer:
    plan: Plan
    seed: int
    min_score: float = 0.0
    roulette: Roulette | None = None  # None fills exactly
    bidwords: BidwordIndex | None = None
    by_inventory: bool = False
    at: Any = None  # For lines that give no time.

    def answer(self, number: int, line: bytes) -> dict[str, Any]:
        """Answer one line. Its draw depends on the seed and its number alone, so a bad line disturbs no other."""
        answer: dict[str, Any] = {"line": number}
        try:
            given = json.loads(line.decode("utf-8-sig"), parse_constant=_not_json, parse_float=_finite)
        except (ValueError, RecursionError) as error:
            return answer | {"error": f"not JSON in UTF-8: {error}"}
        if isinstance(given, dict):
            answer |= {key: given[key] for key in ("id", "page_id") if key in given}
        try:
            return answer | {"contracts": self._fill(given, np.random.default_rng([self.seed, number]))}
        except (InputError, OverflowError) as error:
            return answer | {"error": str(error)}

    def _fill(self, given: Any, rng: np.random.Generator) -> list[str | None]:
        given = _object(given, "a line", ("id", "page_id", "requests", "exhausted", "query", "deficits", "at"))
        if "requests" not in given and "page_id" not in given:
            raise InputError("a line needs page_id or requests")
        page = page_of(given["requests"]) if "requests" in given else _id(given["page_id"])
        exhausted = set(map(_id, _expect(given.get("exhausted", []), list, "exhausted must be a list of ids")))
        at = _expect(given["at"], str, "at must be a time, as text") if "at" in given else self.at
        query = None
        if "query" in given:
            if not self.bidwords:
                raise InputError("a query needs --bidwords")
            deficits = given.get("deficits")
            for deficit in _expect({} if deficits is None else deficits, dict, "deficits must be an object").values():
                if abs(_expect(deficit, int | float, "a deficit must be a number")) > LARGEST:
                    raise InputError(f"the deficit {deficit} is too large")
            query = self.bidwords.query(_id(given["query"]), by_inventory=self.by_inventory, deficits=deficits)
        if self.roulette:
            return self.roulette.fill(self.plan.weights(page, at, exhausted=exhausted), rng, query=query)
        return self.plan.fill_page(page, rng, at, exhausted=exhausted, min_score=self.min_score, query=query)
