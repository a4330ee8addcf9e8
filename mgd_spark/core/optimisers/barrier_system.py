"""Solve with a curvature whose links span many orders of magnitude, as they do under a barrier.

Contracts then form clusters that are tight within and loosely tied to each other. Factoring does not mind that, but
conjugate gradients must be told of the clusters.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components

from mgd_spark.core.compiler.jit import kernel
from mgd_spark.core.kernels.sweep import DualEvaluation, Pairs
from mgd_spark.core.model import Floats, Ints
from mgd_spark.core.optimisers.conjugate_gradients import Operator, conjugate_gradients

# These parts of the diagonal are added in turn, until rounding allows a Cholesky factor.
RIDGES = (1e-15, 1e-13, 1e-10, 1e-6, 1e-2, 1.0)
ACCURACY = 1e-6  # Conjugate gradients stop at this part of the first squared error.


class BarrierSystem:
    """The links of a pass under a barrier, each pair of contracts once."""

    def __init__(self, sums: DualEvaluation) -> None:
        self._size, self._few = len(sums.ground), not isinstance(sums.links, Pairs)
        if isinstance(half := sums.links, Pairs):
            ends = np.minimum(half.row, half.column), np.maximum(half.row, half.column)
            once = sparse.csr_array((half.weight, ends), (self._size, self._size)).tocoo()
            self.row, self.column, self.weight = once.row, once.col, once.data
        else:
            self.row, self.column, self.weight = _listed(half)

    def solver(self, weight: Floats, ground: Floats) -> Operator:
        """Return a function that solves (diag(ground + row sums of W) - W) d = right, where W has these weights."""
        if not self._few:
            half = sparse.csr_array((weight, (self.row, self.column)), (self._size, self._size))
            return partial(_iterated, half + half.T, ground)
        for ridge in RIDGES:
            matrix = _matrix(self.row, self.column, weight, ground, ridge)
            factor, failed = lapack.dpotrf(matrix.T, lower=1, clean=0, overwrite_a=1)
            if not failed:
                return partial(_substituted, factor)
        diagonal = np.abs(ground) + np.bincount(np.r_[self.row, self.column], np.tile(np.abs(weight), 2), self._size)
        return lambda right: right / diagonal


def _substituted(factor: Floats, right: Floats) -> Floats:
    return np.asarray(lapack.dpotrs(factor, right, lower=1)[0])


@kernel
def _listed(links: Floats) -> tuple[Ints, Ints, Floats]:
    size, count = len(links), 0
    ends, weight = np.empty((2, size * size // 2 + 1), np.int64), np.empty(size * size // 2 + 1)
    for j in range(size):
        for k in range(j + 1, size):
            ends[0, count], ends[1, count], weight[count] = j, k, links[j, k] + links[k, j]
            count += weight[count] != 0
    return ends[0, :count], ends[1, :count], weight[:count]


@kernel
def _matrix(row: Ints, column: Ints, weight: Floats, ground: Floats, ridge: float) -> Floats:
    """Return the upper triangle."""
    matrix, diagonal = np.zeros((len(ground), len(ground))), ground.copy()
    for k in range(len(weight)):
        matrix[row[k], column[k]] = -weight[k]
        diagonal[row[k]] += weight[k]
        diagonal[column[k]] += weight[k]
    for j in range(len(ground)):
        matrix[j, j] = diagonal[j] * (1 + ridge)
    return matrix


def _by_clusters(links: Any, ground: Floats) -> Callable[[Floats], Floats]:
    """Return a preconditioner: Jacobi's, summed over ever larger clusters. Each joins its strongest neighbour."""
    size, diagonal = len(ground), ground + links.sum(axis=1)
    if not links.nnz:
        return lambda r: r / diagonal
    row, tied = np.repeat(np.arange(size), np.diff(links.indptr)), np.diff(links.indptr) > 0
    most = np.zeros(size)
    most[tied] = np.maximum.reduceat(links.data, links.indptr[:-1][tied])
    best = links.data == most[row]
    joined = sparse.coo_array((np.ones(best.sum()), (row[best], links.indices[best])), shape=links.shape)
    count, cluster = connected_components(joined, directed=False)
    far_end = cluster[links.indices]
    outward = sparse.csr_array((links.data * (cluster[row] != far_end), far_end, links.indptr), (size, count))
    members = sparse.csr_array((np.ones(size), (cluster, np.arange(size))), (count, size))
    # A product adds up the links between two clusters, and unlike a list of them it needs no sorting.
    coarse = _by_clusters(members @ outward, np.bincount(cluster, ground).astype(float))
    return lambda r: r / diagonal + coarse(np.bincount(cluster, r * tied).astype(float))[cluster] * tied


def _iterated(links: Any, ground: Floats, right: Floats, dominant: bool = False) -> Floats:
    """A sample of links with mixed signs need not be positive definite. Then the diagonal is made dominant."""
    strength = abs(links)
    safe = np.abs(ground) + strength.sum(axis=1)
    diagonal = (safe if dominant else ground + links.sum(axis=1)) + RIDGES[0] * safe
    precondition = _by_clusters(strength, np.abs(ground) + RIDGES[0] * safe)
    step, is_definite = conjugate_gradients(
        lambda x: diagonal * x - links @ x, precondition, right, lambda _, square: square <= ACCURACY
    )
    return step if is_definite or dominant else _iterated(links, ground, right, True)
