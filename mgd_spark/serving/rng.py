"""Random numbers for compiled code. Handing it a NumPy Generator would cost more than a whole page does."""

import numpy as np

from mgd_spark.core.jit import kernel, leaf
from mgd_spark.core.model import Ints


@kernel
def stream(seed: float) -> Ints:
    """Start a stream from one draw of Generator.random."""
    return np.full(1, np.uint64(seed * 2.0**53), np.uint64)


@leaf
def uniform(state: Ints) -> float:
    """Draw from [0, 1) by SplitMix64 (Steele, Lea and Flood, 2014)."""
    state[0] += np.uint64(0x9E3779B97F4A7C15)
    z = state[0]
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return ((z ^ (z >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53
