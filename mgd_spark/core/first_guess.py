"""The alpha from which a cold solve starts."""

import numpy as np
from scipy.special import ndtr

from mgd_spark.core.model import Contracts, Floats

DEVIATIONS = 6  # The table of the normal tail reaches so far below the mean, where the tail is a straight line.


def first_guess(c: Contracts) -> Floats:
    """Return the alpha that would fill each contract if it had no rivals and its gains were normal.

    With gains of mean m and spread s, that is w + V + m + t s, where E max(0, Z - t) = V / s for a standard normal Z.
    """
    t = np.linspace(-DEVIATIONS, 1, 71)  # Beyond one deviation, real gains are too unlike normal ones.
    tail = np.exp(-t * t / 2) / np.sqrt(2 * np.pi) - t * ndtr(-t)
    spread = np.maximum(c.gain_spread, c.smoothness / DEVIATIONS)
    cut = np.interp(np.log(spread / c.smoothness), -np.log(tail), t)
    guess = c.priority + np.minimum(c.smoothness + c.mean_gain + cut * spread, c.eligibility.best_gain)
    return np.where(c.live, np.maximum(guess, 0), 0.0)
