"""The paper's adaptive bidword control."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mgd_spark.core.model import Flags
from mgd_spark.serving.page import Weights
from mgd_spark.tables.ids import PLAIN, as_id
from mgd_spark.tables.input_schemas import BIDWORDS
from mgd_spark.tables.validate import checked


class BidwordIndex:
    """Which bidwords a query has, and which contracts a bidword retrieves. `rows` is a pandas or Arrow table."""

    def __init__(self, rows: Any) -> None:
        pools: dict[str, set[str]] = defaultdict(set)
        self.links: set[tuple[str, str, float | None]] = set()
        self.inventory: dict[str, float] = {}
        for row in checked(BIDWORDS, rows).to_pylist():
            word = row["bidword"]
            if row["query"] is not None:
                pools[row["query"]].add(word)
            if row["contract_id"] is not None:
                self.links.add((word, row["contract_id"], row.get("position")))
            if row.get("inventory") is not None:
                self.inventory[word] = max(self.inventory.get(word, 0.0), row["inventory"])
        self._pools = {query: sorted(words) for query, words in pools.items()}

    def query(
        self, text: str, *, by_inventory: bool = False, deficits: Mapping[str, float] | None = None
    ) -> "BidwordQuery":
        """Return the control for one query, to pass to Plan.fill_page or Roulette.fill.

        The fallback is uniform, unless it is weighted by the bidword's inventory, by the summed
        delivery deficits of the contracts that it retrieves, or by the product of the two.
        """
        if deficits is not None and not (isinstance(deficits, Mapping) and set(map(type, deficits)) <= PLAIN):
            deficits = {as_id(contract): float(deficit) for contract, deficit in deficits.items()}
        return BidwordQuery(self, self._pools.get(as_id(text), []), by_inventory, deficits)


@dataclass(frozen=True)
class BidwordQuery:
    _index: BidwordIndex
    _pool: list[str]
    _by_inventory: bool
    _deficits: Mapping[str, float] | None

    def bidwords(self, weights: Weights, rng: np.random.Generator) -> list[str | None]:
        """Draw a bidword for each request of a page, or None where none is left."""
        return self.retrieve(weights.contracts, weights.x > 0, weights.layout.positions, rng)[0]

    def retrieve(
        self, contracts: Sequence[str], eligible: Flags, positions: Sequence[int], rng: np.random.Generator
    ) -> tuple[list[str | None], Flags]:
        """Return each request's bidword, and the cells that those retrieve."""
        links = self._index.links

        def ads(word: str, i: int) -> list[int]:
            candidates = ((j, contracts[j]) for j in np.flatnonzero(eligible[i]).tolist())
            return [j for j, c in candidates if (word, c, None) in links or (word, c, positions[i]) in links]

        chosen: list[str | None] = [None] * len(eligible)
        retrieved = np.zeros_like(eligible)
        if not self._pool:
            return chosen, retrieved
        last = self._pool[rng.integers(len(self._pool))]
        for i in range(len(eligible)):
            found = ads(last, i)
            if i > 0 and not found:
                available = {word: js for word in self._pool if word not in chosen and (js := ads(word, i))}
                if not available:
                    continue
                odds = np.array([self._odds(word, [contracts[j] for j in js]) for word, js in available.items()])
                last = list(available)[rng.choice(len(odds), p=odds / odds.sum() if odds.any() else None)]
                found = available[last]
            chosen[i] = last
            retrieved[i, found] = True
        return chosen, retrieved

    def _odds(self, word: str, contracts: list[str]) -> float:
        deficit = 1.0 if self._deficits is None else sum(max(self._deficits.get(c, 0.0), 0.0) for c in contracts)
        return deficit * (self._index.inventory.get(word, 1.0) if self._by_inventory else 1.0)
