"""Say from the curvature at the optimum what the other contracts lose for each further impression that one gets."""

import numpy as np

from mgd_spark.core.model import Contracts, Flags, Floats
from mgd_spark.core.optimisers.conjugate_gradients import conjugate_gradients
from mgd_spark.core.optimisers.hessian import Hessian

RIDGE = 1e-9  # This part of a contract's curvature without rivals keeps a book that is exactly sold out solvable.
ACCURACY = 1e-8  # Conjugate gradients stop at this part of the first squared error.


def _of_full(curvature: Hessian, spring: Floats, is_pinned: Flags) -> Floats:
    """Return the loss for each contract whose demand rises. The matrix is symmetric, so one solve gives them all.

    A pinned contract is short at an alpha of 0, and one with a spring gives way as its fairness allows.
    """
    free = ~is_pinned
    system = Hessian(curvature.diagonal + spring, curvature.links)
    right = (spring - curvature @ is_pinned.astype(np.float64)) * free
    return conjugate_gradients(
        lambda x: (system @ x) * free,
        lambda error: error / system.diagonal,
        right,
        lambda _, square: square <= ACCURACY,
    )[0]


def _of_short(matrix: Floats, is_short: Flags, give: Floats, noise: float) -> Floats:
    """Return the loss for each short contract whose priority rises, while the full ones stay full.

    One that then gains no more than `noise` is hemmed in by full ones, so whatever it got would be theirs.
    """
    across = matrix[~is_short][:, is_short]
    among = matrix[is_short][:, is_short] - across.T @ np.linalg.solve(matrix[~is_short][:, ~is_short], across)
    response = np.linalg.solve(np.eye(len(among)) + among * give, among)
    return np.where(among.diagonal() > noise, 1 - response.sum(axis=0) / response.diagonal(), 1.0)


def displacement(c: Contracts, curvature: Hessian, is_short: Flags) -> Floats:
    """Return each contract's figure, or NaN where it has none.

    That is so where a little more priority would bring it nothing, and for short ones among very many.
    """
    ridge = np.where(c.live, RIDGE * c.size / c.smoothness, 1.0)
    can_move = c.live & (curvature.diagonal > ridge)
    curvature = Hessian(curvature.diagonal + ridge, curvature.links)
    spring = c.stiffness * is_short
    found = np.where(is_short, np.nan, _of_full(curvature, spring, is_short & (spring == 0)))
    if isinstance(curvature.links, np.ndarray) and is_short.any():
        give = np.divide(1, spring, out=np.zeros(len(spring)), where=spring > 0)
        matrix = np.diag(curvature.diagonal) - curvature.links
        found[is_short] = _of_short(matrix, is_short, give[is_short], noise=2 * ridge[c.live].sum())
    return np.where(can_move, found.round(6) + 0.0, np.nan)
