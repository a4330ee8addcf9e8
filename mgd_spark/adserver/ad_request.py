"""Check what a caller says of a page view, and put it in the words that `prepare` uses."""

import math
from array import array
from collections.abc import Mapping, Sequence
from itertools import chain, repeat
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from mgd_spark.base.arguments import is_number
from mgd_spark.base.errors import InputError
from mgd_spark.core.compiler.jit import entry
from mgd_spark.core.model import Flags, Floats, Ints
from mgd_spark.serving.page import NO_RATES
from mgd_spark.tables.ids import as_id, is_missing
from mgd_spark.tables.input_schemas import LARGEST, MAX_SLOTS_PER_PAGE, canonical
from mgd_spark.tables.targeting.lists import SEPARATOR
from mgd_spark.tables.targeting.log_columns import LogColumns
from mgd_spark.tables.targeting.rules import as_value

MAX_ATTRIBUTES = 100  # A view may have this many attributes, and so may each of its slots.
MAX_LENGTH = 2000  # A name, a value or a user's id may have this many characters. The URL of a page fits.
MAX_VALUES = 1000  # An attribute's list may have this many.
MAX_CANDIDATES = 1000
MAX_SCORES = 10_000  # A view may have this many, over all its candidates and slots.
RATED = ("interest", "ctr", "cvr")  # A candidate may have an object with these in place of its score.

Attributes = Mapping[str, Any]


class Candidates(NamedTuple):
    """A view's own candidates."""

    ids: list[str]  # This and the next have them all, as they were given.
    given_scores: Floats  # It has a row for each slot, or one for all.
    known: Flags | None  # This marks those that the plan has, unless it has them all.
    contract: Ints  # This and the next have only those.
    scores: Floats
    given_rates: Floats = NO_RATES  # The ctr and the cvr, each in the shape of `given_scores`, if any were given.

    @property
    def rates(self) -> Floats:
        """The rates of the contracts that the plan has."""
        if self.known is None or not len(self.given_rates):
            return self.given_rates
        return np.ascontiguousarray(self.given_rates[:, :, self.known])


def checked_text(value: Any, what: str) -> str:
    try:
        text = as_value(value)
        text.encode()
    except (InputError, UnicodeError):
        raise InputError(f"{what} must be text, a number, a flag or a date, not {value!a:.80}") from None
    if len(text) > MAX_LENGTH:
        raise InputError(f"{what} is longer than the limit of {MAX_LENGTH:,} characters: {text[:40]!r}...")
    return text


def _checked_values(given: Any, what: str) -> str:
    """Return an attribute's value as text, or its list of them as one."""
    if not isinstance(given, list | tuple | set | frozenset | np.ndarray):
        return checked_text(given, what)
    if len(given) > MAX_VALUES:
        raise InputError(f"{what} has {len(given):,} values, which is more than the limit of {MAX_VALUES:,}")
    return SEPARATOR.join(dict.fromkeys(filter(None, (checked_text(value, what) for value in given))))


def checked_price(price: Any) -> float | None:
    if (type(price) is float or is_number(price)) and 0 <= float(price) <= LARGEST:
        return float(price)
    if isinstance(price, Sequence) or not is_missing(price):
        raise InputError(f"auction_price must be a number from 0 to {LARGEST:g}, not {price!r:.80}")
    return None


@entry
def _are_finite(scores: Floats) -> bool:
    are_finite = True
    for score in scores.flat:
        are_finite &= bool(abs(score) <= LARGEST)
    return are_finite


def _score_rows(candidates: Mapping[Any, Any], slots: int) -> Floats:
    """Return a row of scores for each slot, where some candidate has a list of them. Refuse what is no score."""
    if len(candidates) * slots > MAX_SCORES:
        raise InputError(f"candidates has more than the limit of {MAX_SCORES:,} scores over all the view's slots")
    cells = array("d")
    for name, given in candidates.items():
        try:
            own = array("d", given if isinstance(given, list | tuple | np.ndarray) else [given] * slots)
        except (TypeError, ValueError, OverflowError):
            own = array("d")
        if len(own) != slots or not all(abs(score) <= LARGEST for score in own):
            wanted = f"a finite number, or a list of {slots} with one for each slot"
            raise InputError(f"the score of candidate {name!r:.80} must be {wanted}, not {given!r:.80}")
        cells += own
    return np.frombuffer(cells).reshape(-1, slots).T.copy()


def _with_rates(candidates: Mapping[Any, Any], slots: int) -> tuple[Floats, Floats]:
    """Return the scores and the rates of candidates of which some have an object of them."""
    if not any(isinstance(given, Mapping) for given in candidates.values()):
        return _score_rows(candidates, slots), NO_RATES
    objects = {name: given if isinstance(given, Mapping) else {"interest": given} for name, given in candidates.items()}
    for name, own in objects.items():
        if not own or own.keys() - set(RATED):
            raise InputError(f"candidate {name!r:.80} must have some of {', '.join(RATED)}, and not {own!r:.80}")
    grids = []
    for key in RATED:
        given = {name: own.get(key) for name, own in objects.items()}
        is_missing = np.array([value is None for value in given.values()])
        grid = _score_rows({name: 0.0 if value is None else value for name, value in given.items()}, slots)
        if key != "interest" and (is_wrong := ((grid < 0) | (grid > 1)).any(axis=0)).any():
            name = list(given)[int(is_wrong.argmax())]
            raise InputError(f"the {key} of candidate {name!r:.80} must be from 0 to 1, not {given[name]!r:.80}")
        grids.append(np.where(is_missing, np.nan, grid))
    interest, ctr, cvr = grids
    cells = np.array([np.where(np.isnan(interest), np.nan_to_num(ctr), interest), ctr, cvr])
    if np.array_equal(cells, cells[:, :1].repeat(slots, axis=1), equal_nan=True):
        cells = cells[:, :1].copy()
    return cells[0], cells[1:]


def _scores(candidates: Mapping[Any, Any], slots: int) -> tuple[Floats, Floats]:
    """Return one row of scores, or one for each slot, and any rates. What is not quickly read is read one by one."""
    given = list(candidates.values())
    try:
        if given and type(given[0]) is list and set(map(len, given)) == {slots} and len(given) * slots <= MAX_SCORES:
            scores = np.frombuffer(array("d", list(chain.from_iterable(given)))).reshape(-1, slots).T.copy()
        else:
            scores = np.frombuffer(array("d", given))[None]
    except (TypeError, ValueError, OverflowError):
        return _with_rates(candidates, slots)
    return scores if _are_finite(scores) else _score_rows(candidates, slots), NO_RATES


def checked_candidates(candidates: Any, slots: int, number: Mapping[str, int]) -> Candidates:
    """Check a view's candidates and their scores. `number` has the plan's contracts."""
    if not isinstance(candidates, dict | Mapping):
        raise InputError(f"candidates must map contracts' ids to scores, and not be a {type(candidates).__name__}")
    if len(candidates) > MAX_CANDIDATES:
        raise InputError(
            f"candidates has {len(candidates):,} entries, which is more than the limit of {MAX_CANDIDATES:,}"
        )
    scores, rates = _scores(candidates, slots)
    ids = list(candidates)
    try:
        contract = np.fromiter(map(number.__getitem__, ids), np.int64, len(ids))
        return Candidates(ids, scores, None, contract, scores, rates)
    except KeyError:
        ids = [
            name if type(name) is str and name in number else checked_text(as_id(name), "a candidate's id")
            for name in ids
        ]
    if len(set(ids)) < len(ids):
        raise InputError("candidates names a contract twice, once as text and once as a number")
    contract = np.fromiter(map(number.get, ids, repeat(-1)), np.int64, len(ids))
    known = contract >= 0
    return Candidates(ids, scores, known, contract[known], np.ascontiguousarray(scores[:, known]), rates)


def slot_count(slots: Any) -> int:
    """Check the argument `slots`, and return how many it stands for."""
    counted = type(slots) is int or (isinstance(slots, Integral) and not isinstance(slots, bool))
    if not counted and (isinstance(slots, str | bytes) or not isinstance(slots, Sequence)):
        raise InputError(f"slots must be a whole number, or a list with each slot's attributes, not {slots!r:.80}")
    if not 1 <= (count := int(slots) if counted else len(slots)) <= MAX_SLOTS_PER_PAGE:
        raise InputError(f"a view must have from 1 to the limit of {MAX_SLOTS_PER_PAGE} slots, not {count:,}")
    return count


def _texts(attributes: Any, what: str) -> dict[str, tuple[str, str]]:
    """Return each name and value as text, by the name's canonical form."""
    if not isinstance(attributes, Mapping):
        raise InputError(f"{what} must map names to values, and not be a {type(attributes).__name__}")
    if len(attributes) > MAX_ATTRIBUTES:
        raise InputError(f"{what} has {len(attributes):,} entries, which is more than the limit of {MAX_ATTRIBUTES}")
    texts = {}
    for given, value in attributes.items():
        name = checked_text(given, "an attribute's name")
        texts[canonical(name)] = name, _checked_values(value, f"the attribute {name[:80]!r}")
    return texts


def _position(text: str, default: int) -> str:
    """Return a slot's position as `prepare` writes it."""
    try:
        number = float(text or default)
    except ValueError:
        return text
    return str(int(number)) if math.isfinite(number) and number.is_integer() else text


def slot_attributes(
    attributes: Any, slots: Any, columns: LogColumns, positions: tuple[int, int]
) -> list[dict[str, tuple[str, str]]]:
    """Return each slot's attributes: the view's, with its own over them, and without the user's id.

    Slots that name no position count from the first of the log's `positions`, which are its first and its last.
    """
    count = slot_count(slots)
    first, last = positions
    if count >= last:  # These slots include any at the top of the page that the log leaves out.
        first = min(first, 1)
    shared = _texts(attributes, "attributes")
    merged = []
    for k in range(count):
        own = shared | ({} if isinstance(slots, Integral) else _texts(slots[k], f"slots[{k}]"))
        if columns.user:
            own.pop(canonical(columns.user), None)
        if columns.position:
            key = canonical(columns.position)
            own[key] = columns.position, _position(own.get(key, ("", ""))[1], first + k)
        merged.append(own)
    return merged
