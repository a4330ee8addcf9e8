"""The unit that a header names, as in `CTR (%)`, `Demand (000s)` or `cpm_eur`."""

import re
from functools import lru_cache
from typing import Any, Literal, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

Measure = Literal["rate", "amount", "money"]
# These two patterns mean the same to Python, RE2 and Java.
PLAIN_NUMBER = r"^[+-]?((\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|(?i:inf|infinity))$"
CURRENCY = r"(?:[A-Z]{1,3})?\$|[€£¥￥₹₩₽₺₪฿₫₱円元]|USD|EUR|GBP|JPY|CNY|CHF|CAD|AUD|INR|BRL|MXN|SEK|NOK|DKK|PLN|kr\.?|zł"
POWERS: dict[str, tuple[Measure, int]] = {
    r"[%％]|pct|per ?cent(?:age)?": ("rate", -2),
    r"‰|per ?mille": ("rate", -3),
    r"bps|basis points": ("rate", -4),
    r"k|(?:x ?)?1?[,.'’]?000s?|thousands?": ("amount", 3),
    r"mn|mio\.?|millions?": ("amount", 6),
    r"cents?": ("money", -2),
    r"micros": ("money", -6),
}
_ANY = "|".join([*POWERS, CURRENCY])
# A word must be set apart from the name, and a sign need not be.
_AFTER = re.compile(rf"(.+?)(?:[\W_]+?(?:in[ _])?|(?=\W))({_ANY})[\s)\]]*", re.IGNORECASE)
_BEFORE = re.compile(r"\W*?([%％‰$€£¥])(.+)")
AMOUNT_DECIMALS = 6  # Rounding to these keeps 1.1 thousands from being a hair over 1,100.


class Unit(NamedTuple):
    name: str  # The header without it.
    text: str
    measure: Measure
    power: int = 0  # A cell stands for its number times ten to this power.

    @property
    def currency(self) -> str | None:
        return self.text if self.measure == "money" and not self.power else None


@lru_cache(maxsize=4096)
def unit_of(header: str) -> Unit | None:
    """Return the unit that stands before or after the name in a header, if there is one."""
    if found := _AFTER.fullmatch(header.strip()):
        name, text = found.groups()
    elif found := _BEFORE.fullmatch(header):
        text, name = found.groups()
    else:
        return None
    known = (meaning for pattern, meaning in POWERS.items() if re.fullmatch(pattern, text, re.IGNORECASE))
    return Unit(name, text, *next(known, ("money", 0)))


def scaled(values: Any, power: int) -> Any:
    """Return a column of numbers, or of text, times ten to a power. Text that is no number stays as it is."""
    if not power:
        return values
    text = pc.utf8_trim_whitespace(values.cast(pa.string()))
    is_number = pc.match_substring_regex(text, PLAIN_NUMBER)
    numbers = pc.if_else(is_number, text, None).cast(pa.float64())
    if power < 0:
        numbers = pc.divide(numbers, 10.0**-power)
    else:
        numbers = pc.round(pc.multiply(numbers, 10.0**power), AMOUNT_DECIMALS)
    return numbers if pc.all(is_number).as_py() else pc.if_else(is_number, numbers.cast(pa.string()), text)
