"""Add a block's terms up into W: exactly where contracts are few, or else as a sample of pairs of a bounded size.

The curvature's diagonal follows the pairs that were kept, so a uniform rise in prices, which is the flattest direction,
keeps its exact curvature.
"""

import numpy as np

from mgd_spark.core.compiler.jit import entry, inlined, kernel
from mgd_spark.core.compiler.lanes import prefetch
from mgd_spark.core.kernels.curvature_terms import Terms
from mgd_spark.core.kernels.water_filling import ONE
from mgd_spark.core.model import Floats, Ints

# A term with more members than this is thinned, so that its cost stays linear in its members.
WIDEST_EXACT = 512
TWO, THREE = np.uint64(2), np.uint64(3)
AHEAD = np.uint64(48)  # Memory answers in about the time of this many members.


@inlined
def _add_all(contract: Ints, v: Floats, k: np.uint64, end: np.uint64, dense: Floats) -> None:
    """Add the pairs within [k, end), to three rows at a time, so that their waits for memory overlap."""
    while k + THREE <= end:
        a, b, c = contract[k], contract[k + ONE], contract[k + TWO]
        va, vb, vc = v[k], v[k + ONE], v[k + TWO]
        dense[a, b] += va * vb
        dense[a, c] += va * vc
        dense[b, c] += vb * vc
        k += THREE
        for m in range(k, end):
            j, vj = contract[m], v[m]
            dense[a, j] += va * vj
            dense[b, j] += vb * vj
            dense[c, j] += vc * vj
    if k + TWO == end:
        dense[contract[k], contract[k + ONE]] += v[k] * v[k + ONE]


@entry
def add_pairs(terms: Terms, dense: Floats) -> None:
    """Add each pair of each term to one of its two places in a dense matrix."""
    for t in range(len(terms.start) - 1):
        lo, hi = terms.start[t], terms.start[t + 1]
        if hi - lo < WIDEST_EXACT:
            _add_all(terms.contract, terms.v, np.uint64(lo), np.uint64(hi), dense)
            continue
        stride = 1 + (hi - lo) // WIDEST_EXACT
        for head in range(lo, hi - 1):
            j, v = terms.contract[head], terms.v[head] * stride
            for other in range(head + 1 + (head * 40503 >> 4) % stride, hi, stride):
                dense[j, terms.contract[other]] += v * terms.v[other]


@kernel
def member_couplings(terms: Terms) -> Floats:
    """Return what each member adds to its contract's row sum of |W|."""
    coupling = np.empty(terms.start[-1])
    for t in range(len(terms.start) - 1):
        total = 0.0
        for k in range(terms.start[t], terms.start[t + 1]):
            total += abs(terms.v[k])
        for k in range(terms.start[t], terms.start[t + 1]):
            coupling[k] = abs(terms.v[k]) * (total - abs(terms.v[k]))
    return coupling


@entry
def sample_pairs(terms: Terms, rate: Floats, one: Ints, other: Ints, weight: Floats) -> int:
    """Draw pairs of members, and reweight them to be unbiased.

    A pair of weight w has the chance |w| (rate_j + rate_k), where the rates go by member.
    Returns how many were kept; those beyond the room in the output arrays are only counted.
    """
    kept, state = 0, np.uint64(len(terms.start))
    for t in range(len(terms.start) - 1):
        lo, hi = terms.start[t], terms.start[t + 1]
        stride = 1 + (hi - lo) // WIDEST_EXACT
        for k in range(lo, hi - 1):
            v = terms.v[k] * stride
            for m in range(k + 1 + (k * 40503 >> 4) % stride if stride > 1 else k + 1, hi, stride):
                w = v * terms.v[m]
                chance = abs(w) * (rate[k] + rate[m])
                state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
                if (state >> np.uint64(11)) * 2.0**-53 < chance:
                    if kept < len(weight):
                        one[kept], other[kept], weight[kept] = k, m, w / min(chance, 1.0)
                    kept += 1
    return kept


@entry
def add_yield_gaps(terms: Terms, relative: Floats, ground: Floats) -> None:
    """Add to ground what the diagonal lacks when each pair acts on r_j d_j - r_k d_k, and not on d_j - d_k."""
    for t in range(len(terms.start) - 1):
        total = plain = 0.0
        for k in range(terms.start[t], terms.start[t + 1]):
            total += terms.v[k]
            plain += terms.v[k] / relative[k] if relative[k] > 0 else 0.0
        for k in range(terms.start[t], terms.start[t + 1]):
            ground[terms.contract[k]] += terms.v[k] * (total - relative[k] * plain)


@entry
def multiply_pairs(row: Ints, column: Ints, weight: Floats, x: Floats, product: Floats) -> None:
    """Add W x to the product, where each pair stands for both of its places in W."""
    for k in range(len(weight)):
        one, other = np.uint64(row[k]), np.uint64(column[k])
        product[one] += weight[k] * x[other]
        product[other] += weight[k] * x[one]


@entry
def multiply_terms(terms: Terms, both: Floats) -> None:
    """Add W x to a product. This takes time in the terms' members, and not in their pairs.

    `both` has each contract's x and then its product, so that one wait for memory brings the two.
    """
    last = np.uint64(max(terms.start[-1] - 1, 0))
    for t in range(len(terms.start) - 1):
        lo, hi, dot = np.uint64(terms.start[t]), np.uint64(terms.start[t + 1]), 0.0
        for k in range(lo, hi):
            prefetch(both, TWO * terms.contract[min(k + AHEAD, last)])
            dot += terms.v[k] * both[TWO * terms.contract[k]]
        for k in range(lo, hi):
            j, v = TWO * terms.contract[k], terms.v[k]
            both[j + ONE] += v * (dot - v * both[j])


@kernel
def symmetric(half: Floats) -> Floats:
    """Return half + half', by tiles that stay in the processor's cache."""
    size, whole = len(half), np.empty_like(half)
    for top in range(0, size, 32):
        for left in range(0, size, 32):
            for j in range(top, min(top + 32, size)):
                for k in range(left, min(left + 32, size)):
                    whole[j, k] = half[j, k] + half[k, j]
    return whole
