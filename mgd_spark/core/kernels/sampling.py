"""Keep what a pass sends to the driver to a size that the number of edges does not affect.

Each block takes the same `part` of the room as it has of the edges. `expected` is the coupling of an earlier pass, or
zeros, and a block's own coupling is added to `coupling`.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mgd_spark.core.kernels import curvature_pairs
from mgd_spark.core.kernels.barrier import BarrierTerms
from mgd_spark.core.kernels.curvature_terms import Terms
from mgd_spark.core.kernels.kinks import Kinks, importance
from mgd_spark.core.model import Flags, Floats, Ints

# This many pairs are sampled for each contract. With fewer pairs, the noise costs passes.
PAIRS_PER_CONTRACT = 24
FEWEST_PAIRS = 500_000  # This many pairs cost the driver next to nothing.
MOST_PAIRS = 54_000_000  # At 16 bytes each, this many pairs stay under Spark's limit of 1 GB on results.
MOST_LINKS, MOST_KINKS = 27_000_000, 6_000_000  # At 20 and up to 48 bytes each, so do these together.
MOST_DRAWS = 4  # Under a barrier, a member's further links are too weak beside these to matter.
LEAST_COUPLING = 1e-200  # The rates of a smaller one might overflow.
HEADROOM = 1.25  # The room for pairs is this many times the number aimed at, since blocks draw unevenly.


class Pairs(NamedTuple):
    """Entries of W, each in one triangle or the other. An entry may be listed several times."""

    row: Ints
    column: Ints
    weight: Floats

    def only(self, kept: Flags) -> "Pairs":
        """Return the entries of some contracts."""
        return Pairs._make(column[kept[self.row]] for column in self)


class Links(NamedTuple):
    """Curvature as a sum of weight * (d[row] - ratio * d[column])^2.

    Where yields differ, a sample of Pairs may curve the wrong way. A sample of positive links cannot.
    """

    row: Ints
    column: Ints
    weight: Floats
    ratio: NDArray[np.floating[Any]]  # the column's relative yield over the row's


def joined(parts: list[Pairs]) -> Pairs:
    none = Pairs(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0))
    return Pairs(*(np.concatenate(column) for column in zip(none, *parts, strict=True)))


def pair_budget(contracts: int) -> float:
    return min(max(FEWEST_PAIRS, PAIRS_PER_CONTRACT * contracts), MOST_PAIRS / HEADROOM)


def some_pairs(terms: Terms, expected: Floats, part: float, coupling: Floats) -> Pairs:
    """Return a sample of a block's pairs, drawn by weight."""
    n, contract = len(coupling), terms.contract[: terms.start[-1]].view(np.int32)
    own = np.bincount(contract, curvature_pairs.member_couplings(terms), n)
    coupling += own
    rate = _rates(np.maximum(own, expected))[contract]
    one, other, weight = _drawn_members(terms, rate, min(2 * pair_budget(n), MOST_PAIRS) * part)
    return Pairs(contract[one], contract[other], weight)


def some_links(found: BarrierTerms, expected: Floats, part: float, coupling: Floats) -> Links:
    """Return a sample of a block's links under a barrier.

    Links far too weak to be drawn by weight are all that holds a cluster of contracts in place. So a member that is
    sure to be drawn adds no more to the coupling than it needs for that, and the next pass draws weaker ones too.
    Others are drawn evenly.
    """
    n, contract = len(coupling), found.terms.contract[: found.terms.start[-1]].view(np.int32)
    budget, weights = pair_budget(n), curvature_pairs.member_couplings(found.terms)
    own = np.bincount(contract, weights, n)
    draws = weights * _rates(np.where(expected > 0, expected, own / (part or 1)))[contract]
    coupling += np.bincount(contract, weights / np.maximum(draws, 1), n)
    draws = np.minimum(draws, MOST_DRAWS) + budget * part / max(len(weights), 1)
    rate = np.divide(draws, weights, out=np.zeros(len(weights)), where=weights > 0)
    one, other, weight = _drawn_members(found.terms, rate, min(3 * budget, MOST_LINKS) * part)
    ratio = (found.relative[other] / found.relative[one]).astype(np.float32)
    return Links(contract[one], contract[other], weight / ratio, ratio)


def some_kinks(kinks: Kinks, contracts: int, part: float) -> Kinks:
    """Return a block's kinks, or the most important of them."""
    room = int(min(2 * pair_budget(contracts), MOST_KINKS) * part) + 1
    if len(kinks.weight) <= room:
        return kinks
    kept = np.sort(np.argpartition(importance(kinks, contracts), -room)[-room:])
    return Kinks._make(column.take(kept, axis=0) for column in kinks)


def _rates(coupling: Floats) -> Floats:
    """Return the draws for each unit of weight that give every contract the same part of the budget."""
    each = pair_budget(len(coupling)) / max(int(np.count_nonzero(coupling)), 1)
    return np.asarray(np.divide(each, coupling, out=np.zeros(len(coupling)), where=coupling > LEAST_COUPLING))


def _drawn_members(terms: Terms, rate: Floats, most: float) -> tuple[Ints, Ints, Floats]:
    """Return the two members and the weight of each pair that is drawn."""
    room = int(most) + 64
    one, other, weight = np.empty(room, np.uint32), np.empty(room, np.uint32), np.empty(room)
    while (kept := curvature_pairs.sample_pairs(terms, rate, one, other, weight)) > room:
        rate = rate * (0.5 * room / kept)
    return one[:kept], other[:kept], weight[:kept].copy()
