"""The driver's linear algebra: the Newton step within bounds."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from mgd_spark.core.jit import kernel
from mgd_spark.core.model import Flags, Floats, Ints
from mgd_spark.core.sweep import DENSE_LIMIT, Sums

DIRECT_LIMIT = 128  # up to this many contracts, factoring beats iterating
MAX_ROUNDS = 12


@dataclass(frozen=True)
class Curvature:
    """The negated Hessian of the dual: diag(diagonal) - links."""

    diagonal: Floats
    links: sparse.csr_array

    @classmethod
    def of(cls, sums: Sums) -> "Curvature":
        n = len(sums.ground)
        half = sparse.csr_array((sums.pairs.weight, (sums.pairs.row, sums.pairs.column)), shape=(n, n))
        links = half + half.T
        # A sample of links with mixed signs need not be positive semidefinite.
        least = abs(links) @ np.ones(n) if n > DENSE_LIMIT else 0
        return cls(np.maximum(sums.ground + links @ np.ones(n), least), links)

    def blend(self, weight: float, other: "Curvature", other_weight: float) -> "Curvature":
        diagonal = weight * self.diagonal + other_weight * other.diagonal
        return Curvature(diagonal, weight * self.links + other_weight * other.links)

    @property
    def small(self) -> bool:
        """Whether blending in more curvature is sure to fit the driver."""
        return bool(self.links.nnz <= 20_000_000)

    def __matmul__(self, v: Floats) -> Floats:
        return self.diagonal * v - self.links @ v

    def step(self, gradient: Floats, damping: Floats, lowest: Floats, highest: Floats, unit: Floats) -> Floats:
        """Maximise gradient'd - d'(H + diag(damping))d / 2 within bounds, by guessing which bounds hold.

        Each row is solved until its error is small in its own unit.
        """
        diagonal = self.diagonal + damping
        low, high = (lowest == 0) & (gradient <= 0), (highest == 0) & (gradient > 0)
        d = np.zeros(len(gradient))
        for _ in range(MAX_ROUNDS):
            d = np.where(low, lowest, np.where(high, highest, d))
            free = ~(low | high)
            d += self._solve(diagonal, np.where(free, gradient - diagonal * d + self.links @ d, 0), free, unit)
            pull = gradient - diagonal * d + self.links @ d
            now_low, now_high = np.where(low, pull <= 0, d < lowest), np.where(high, pull >= 0, d > highest)
            if np.array_equal(low, now_low) and np.array_equal(high, now_high):
                break
            low, high = now_low, now_high
        return np.clip(d, lowest, highest)

    def _solve(self, diagonal: Floats, right: Floats, free: Flags, unit: Floats) -> Floats:
        if np.count_nonzero(free) > 0 and len(free) <= DIRECT_LIMIT:
            _, solution, failed = lapack.dposv((np.diag(diagonal) - self.links.toarray())[free][:, free], right[free])
            if not failed:
                d = np.zeros(len(free))
                d[free] = solution
                return d
        links = self.links
        index = links.indptr.astype(np.int64), links.indices.astype(np.uint32)
        return _conjugate_gradients(*index, links.data, diagonal, right, free, unit)


@kernel
def _conjugate_gradients(
    start: Ints, column: Ints, link: Floats, diagonal: Floats, right: Floats, free: Flags, unit: Floats
) -> Floats:
    """Jacobi-preconditioned CG on the free rows. SciPy's cannot stop on a row-by-row test."""
    n = len(right)
    d, r, p, q = np.zeros(n), right.copy(), np.zeros(n), np.zeros(n)
    previous = 1.0
    for _ in range(1000):
        size, solved = 0.0, True
        for j in range(n):
            size += r[j] * (r[j] / diagonal[j])
            solved &= abs(r[j]) <= unit[j]
        if solved:
            break
        for j in range(n):
            p[j] = r[j] / diagonal[j] + size / previous * p[j]
        bend = 0.0
        for j in range(n):
            if free[j]:
                total = diagonal[j] * p[j]
                for k in range(np.uint64(start[j]), np.uint64(start[j + 1])):
                    total -= link[k] * p[column[k]]
                q[j] = total
                bend += total * p[j]
        if not bend > 0:
            break
        for j in range(n):
            d[j] += size / bend * p[j]
            r[j] -= size / bend * q[j]
        previous = size
    return d
