"""Solve with a curvature whose links span many orders of magnitude, as they do under a barrier.

Contracts then form clusters that are tight within and loosely tied to each other. Factoring does not mind that, but
conjugate gradients must be told of the clusters.
"""

from functools import partial

import numpy as np
from scipy.linalg import lapack

from mgd_spark.core.compiler.jit import entry, kernel, leaf, signed
from mgd_spark.core.kernels.curvature_pairs import symmetric
from mgd_spark.core.kernels.sampling import Links, Pairs
from mgd_spark.core.kernels.sweep import DualEvaluation
from mgd_spark.core.model import Flags, Floats, Ints
from mgd_spark.core.optimisers.conjugate_gradients import Operator, conjugate_gradients

# These parts of the diagonal are added in turn, until rounding allows a Cholesky factor.
RIDGES = (1e-15, 1e-13, 1e-10, 1e-6, 1e-2, 1.0)
ACCURACY = 1e-6  # Conjugate gradients stop at this part of the first squared error.
NO_LINKS = Links(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0), np.empty(0))


class BarrierSystem:
    """The curvature that a pass measured under a barrier."""

    def __init__(self, sums: DualEvaluation) -> None:
        self._ground, self._sample = sums.ground, sums.barrier_links
        self._dense = None if isinstance(sums.links, Pairs) else symmetric(sums.links)
        if self._dense is not None:
            self._ground = self._ground + self._dense.sum(axis=1)

    def solver(self, diagonal: Floats, added: list[Links]) -> Operator:
        """Return a function that solves with the curvature, once a diagonal and more links are added to it."""
        diagonal = diagonal + self._ground
        links = Links._make(map(np.concatenate, zip(NO_LINKS, *self._sample, *added, strict=True)))
        if self._dense is None:
            return _iterative_solver(links, diagonal)
        for ridge in RIDGES:
            matrix = np.negative(self._dense)
            np.fill_diagonal(matrix, diagonal)
            _add_links(links, ridge, matrix)
            factor, failed = lapack.dpotrf(matrix.T, lower=1, clean=0, overwrite_a=1)
            if not failed:
                return partial(_substituted, factor)
        safe = np.abs(diagonal) + np.abs(self._dense).sum(axis=1) + _link_diagonal(links, len(diagonal))
        return lambda right: right / safe


def _substituted(factor: Floats, right: Floats) -> Floats:
    return np.asarray(lapack.dpotrs(factor, right, lower=1)[0])


@entry
def _add_links(links: Links, ridge: float, matrix: Floats) -> None:
    """Add links to a matrix's upper triangle, and raise its diagonal by a part."""
    for k in range(len(links.weight)):
        one, other, pull = links.row[k], links.column[k], links.weight[k] * links.ratio[k]
        matrix[one, one] += links.weight[k]
        matrix[other, other] += pull * links.ratio[k]
        matrix[min(one, other), max(one, other)] -= pull
    for j in range(len(matrix)):
        matrix[j, j] *= 1 + ridge


@kernel
def _link_diagonal(links: Links, size: int) -> Floats:
    """Return the diagonal that the links would make if none of them were negative."""
    diagonal = np.zeros(size)
    for k in range(len(links.weight)):
        diagonal[np.uint32(links.row[k])] += abs(links.weight[k])
        diagonal[np.uint32(links.column[k])] += abs(links.weight[k]) * links.ratio[k] * links.ratio[k]
    return diagonal


@kernel
def _multiply(links: Links, ground: Floats, x: Floats) -> Floats:
    product = ground * x
    for k in range(len(links.weight)):
        one, other = np.uint32(links.row[k]), np.uint32(links.column[k])
        force = links.weight[k] * (x[one] - links.ratio[k] * x[other])
        product[one] += force
        product[other] -= force * links.ratio[k]
    return product


@leaf
def _root(parent: Ints, scale: Floats, j: int) -> tuple[int, float]:
    """Return the root of a contract's cluster, and how far the contract moves for each unit that the root does."""
    moves = 1.0
    while parent[j] != j:
        scale[j] *= scale[parent[j]]
        parent[j] = parent[parent[j]]
        moves *= scale[j]
        j = parent[j]
    return j, moves


@kernel
def _clusters(links: Links, is_loose: Flags) -> tuple[Ints, Floats]:
    """Join each loose contract to its strongest neighbour. Return each one's cluster, and how far it moves with that.

    A contract that joins none and is joined by none does not move.
    """
    size = len(is_loose)
    strongest, most = np.full(size, -1), np.zeros(size)
    for k in range(len(links.weight)):
        strength = abs(links.weight[k] * links.ratio[k])
        for end in (np.uint32(links.row[k]), np.uint32(links.column[k])):
            if strength > most[end]:
                strongest[end], most[end] = k, strength
    parent, scale, number = np.arange(size), np.ones(size), np.full(size, -1)
    for j in range(size):
        k = strongest[j]
        if is_loose[j] and k >= 0:
            one, one_moves = _root(parent, scale, signed(links.row[k]))
            other, other_moves = _root(parent, scale, signed(links.column[k]))
            if one != other:
                parent[one], scale[one] = other, links.ratio[k] * other_moves / one_moves
                number[other] = 0
    count = 0
    for j in range(size):
        if parent[j] == j and number[j] == 0:
            number[j], count = count, count + 1
    cluster, moves = np.zeros(size, np.int32), np.zeros(size)
    for j in range(size):
        root, own = _root(parent, scale, j)
        if number[root] >= 0:
            cluster[j], moves[j] = number[root], own
    return cluster, moves


@kernel
def _between(links: Links, cluster: Ints, moves: Floats, ground: Floats) -> Links:
    """Return the links between clusters, and add the others to the clusters' ground."""
    size, kept = len(links.weight), 0
    out = Links(np.empty(size, np.int32), np.empty(size, np.int32), np.empty(size), np.empty(size))
    for k in range(size):
        one, other, weight = np.uint32(links.row[k]), np.uint32(links.column[k]), abs(links.weight[k])
        own, theirs = moves[one], links.ratio[k] * moves[other]
        if cluster[one] == cluster[other] or own == 0 or theirs == 0:
            ground[cluster[other] if own == 0 else cluster[one]] += weight * (own - theirs) ** 2
        else:
            out.row[kept], out.column[kept] = cluster[one], cluster[other]
            out.weight[kept], out.ratio[kept] = weight * own * own, theirs / own
            kept += 1
    return Links(out.row[:kept], out.column[:kept], out.weight[:kept], out.ratio[:kept])


def _by_clusters(links: Links, linked: Floats, ground: Floats) -> Operator:
    """Return a preconditioner: Jacobi's, summed over ever larger clusters. `linked` is the links' own diagonal."""
    diagonal = ground + linked
    cluster, moves = _clusters(links, linked > ground)
    if not moves.any():
        return lambda r: r / diagonal
    coarse_ground = np.bincount(cluster, ground * moves**2).astype(float)
    coarse_links = _between(links, cluster, moves, coarse_ground)
    coarse = _by_clusters(coarse_links, _link_diagonal(coarse_links, len(coarse_ground)), coarse_ground)
    return lambda r: r / diagonal + coarse(np.bincount(cluster, r * moves).astype(float))[cluster] * moves


def _iterative_solver(links: Links, ground: Floats) -> Operator:
    """Solve by conjugate gradients. A sample of mixed signs need not be definite, and then its signs are dropped."""
    linked = _link_diagonal(links, len(ground))
    ridge = RIDGES[0] * linked
    precondition = _by_clusters(links, linked, np.abs(ground) + ridge)

    def iterate(own_links: Links, own_ground: Floats, right: Floats) -> tuple[Floats, bool]:
        multiply = partial(_multiply, own_links, own_ground + ridge)
        return conjugate_gradients(multiply, precondition, right, lambda _, square: square <= ACCURACY)

    def solve(right: Floats) -> Floats:
        step, is_definite = iterate(links, ground, right)
        return step if is_definite else iterate(links._replace(weight=np.abs(links.weight)), np.abs(ground), right)[0]

    return solve
