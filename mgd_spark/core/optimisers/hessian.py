"""The dual's curvature on the driver, and the Newton step within bounds."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from mgd_spark.core.kernels import curvature_pairs
from mgd_spark.core.kernels.curvature_terms import Terms
from mgd_spark.core.kernels.sampling import Pairs
from mgd_spark.core.kernels.sweep import DualEvaluation, terms_of
from mgd_spark.core.model import Flags, Floats, Ints
from mgd_spark.core.optimisers.conjugate_gradients import MAX_ITERATIONS, conjugate_gradients
from mgd_spark.core.process_tuning import cores

FACTORED_CONTRACTS = 128  # Up to this many, a Cholesky factor costs no more than a few iterations.
ACTIVE_SET_ROUNDS = 12  # A step need not be exact, and guesses at the bounds can cycle.
CALIBRATIONS = 3  # Each about halves the error in a contract's total.


def _calibrated(sample: Pairs, coupling: Floats) -> Pairs:
    """Scale the sampled weights toward each contract's exact total, by Sinkhorn's iteration.

    Among many contracts, some draw half their due. Their steps would be twice too long, and swing for ever.
    """
    sizes, scale = sample._replace(weight=np.abs(sample.weight)), np.ones(len(coupling))
    for _ in range(CALIBRATIONS if len(sample.weight) else 0):
        drawn = scale * (SparseLinks(sizes, ()) @ scale)
        scale *= np.sqrt(np.divide(coupling, drawn, out=np.ones(len(scale)), where=(drawn > 0) & (coupling > 0)))
    return sample._replace(weight=sample.weight * scale[sample.row] * scale[sample.column])


@dataclass(frozen=True)
class SparseLinks:
    """The matrix W as the pass gave it. Building a sparse matrix would cost more than all its products do."""

    sample: Pairs
    terms: Sequence[Terms]

    def __matmul__(self, x: Floats) -> Floats:
        threads = max(min(cores(), len(self.terms)), 1)

        def part(k: int) -> Floats:
            both = np.zeros(2 * len(x))
            both[::2] = x
            for terms in self.terms[k::threads]:
                curvature_pairs.multiply_terms(terms, both)
            return both[1::2]

        with ThreadPoolExecutor(threads) as pool:
            others = pool.map(part, range(1, threads))
            product = np.ascontiguousarray(sum(others, part(0)))
        curvature_pairs.multiply_pairs(*self.sample, x, product)
        return product


class Bounds(NamedTuple):
    """The steps that bring each alpha to 0 and to its ceiling. With fairness, the first is a spring and no wall."""

    lowest: Floats
    highest: Floats
    stiffness: Floats  # That of the spring, or 0 for a wall.


@dataclass(frozen=True)
class Hessian:
    """The negated Hessian of the dual, H = diag(diagonal) - links."""

    diagonal: Floats
    links: Floats | SparseLinks

    @classmethod
    def of(cls, sums: DualEvaluation) -> "Hessian":
        ones = np.ones(len(sums.ground))
        if not isinstance(sums.links, Pairs):
            dense = curvature_pairs.symmetric(sums.links)
            return cls(np.maximum(sums.ground + dense @ ones, 0), dense)
        # A sample need not be positive semidefinite. Conjugate gradients then stop early, with a step that still
        # ascends. To make the diagonal dominant instead would stiffen every step, and the last passes would crawl.
        links = SparseLinks(_calibrated(sums.links, sums.coupling), sums.terms)
        return cls(np.maximum(sums.ground + links @ ones, 0), links)

    def __matmul__(self, x: Floats) -> Floats:
        return self.diagonal * x - self.links @ x

    def take(self, rows: Ints) -> "Hessian":
        """Return the curvature of the contracts of some whole markets."""
        if isinstance(self.links, np.ndarray):
            return Hessian(self.diagonal[rows], self.links[np.ix_(rows, rows)])
        number = np.full(len(self.diagonal), -1, np.int32)
        number[rows] = np.arange(len(rows))
        row, column, weight = self.links.sample.only(number >= 0)
        kept = (terms_of(part, number >= 0) for part in self.links.terms)
        terms = [part._replace(contract=number[part.contract].astype(np.uint32)) for part in kept if len(part.v)]
        return Hessian(self.diagonal[rows], SparseLinks(Pairs(number[row], number[column], weight), terms))

    def step(self, gradient: Floats, damping: Floats, bounds: Bounds, accuracy: Floats, iterations: int) -> Floats:
        """Maximise gradient'd - d'(H + diag(damping))d / 2 for d between two bounds, to each row's own accuracy.

        This is a primal-dual active set method. Among many contracts, each of its rounds
        takes at most this many iterations.
        """
        lowest, highest, stiffness = bounds
        is_wall = stiffness == 0
        low = (lowest > 0) | ((lowest == 0) & (gradient <= 0))
        high = (highest == 0) & (gradient > 0)
        d = np.zeros(len(gradient))
        for turn in range(ACTIVE_SET_ROUNDS):
            spring = stiffness * low
            damped = Hessian(self.diagonal + damping + spring, self.links)
            right = gradient + spring * lowest
            free = ~(low & is_wall | high)
            d = d + damped.solve((right - damped @ d if turn else right) * free, free, accuracy, iterations)
            pull = right - damped @ d
            now_low = np.where(low & is_wall, pull <= accuracy, d < lowest)
            now_high = np.where(high, pull >= -accuracy, d > highest)
            if np.array_equal(low, now_low) and np.array_equal(high, now_high):
                break
            low, high = now_low, now_high
            d = np.where(low & is_wall, lowest, np.where(high, highest, d))
        return d

    def solve(self, right: Floats, free: Flags, accuracy: Floats, iterations: int) -> Floats:
        """Solve H x = right on the free rows, and leave x at 0 on the others."""
        if isinstance(self.links, np.ndarray) and 0 < free.sum() <= FACTORED_CONTRACTS:
            matrix, x = -self.links[free][:, free], np.zeros(len(right))
            np.fill_diagonal(matrix, self.diagonal[free])
            _, x[free], failed = lapack.dposv(matrix, right[free])
            if not failed:
                return x
        return conjugate_gradients(
            lambda x: (self @ x) * free,
            lambda error: error / self.diagonal,
            right,
            lambda error, _: bool((np.abs(error) <= accuracy).all()),
            MAX_ITERATIONS if isinstance(self.links, np.ndarray) else iterations,
        )[0]
