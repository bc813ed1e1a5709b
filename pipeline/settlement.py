"""Who lives where on a feeder, and the order in which they take up PV and batteries."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pipeline.study import random_stream


@dataclass(frozen=True, eq=False)
class Settlement:
    """One draw of a feeder's households. All shapes are (home,).

    Attributes:
        trace: The home's row of the pool.
        pv_rank: Its place in the order of adopting PV, from 0.
        reluctance: It takes a battery when the uptake is above this; uniform on [0, 1).
    """

    trace: NDArray[np.intp]
    pv_rank: NDArray[np.intp]
    reluctance: NDArray[np.float64]

    def has_pv(self, pv_homes: ArrayLike) -> NDArray[np.bool_]:
        """Who has PV when that many homes do, shape (..., home)."""
        return self.pv_rank < np.asarray(pv_homes)[..., None]


def settle(homes: int, pool_homes: int, seed: int, draw: int) -> Settlement:
    """Fill the feeder from the pool, with replacement only once the pool runs out.

    Args:
        draw: The path or the run. Each has its own stream, whatever the others are.
    """
    rng = random_stream(seed, "settlement", draw)
    repeats = rng.integers(pool_homes, size=max(homes - pool_homes, 0))
    trace = rng.permutation(np.append(rng.permutation(pool_homes)[:homes], repeats))
    return Settlement(trace, rng.permutation(homes), rng.random(homes))
