"""Fill gaps: short ones in a straight line, and long ones, on request, from other days."""

import numpy as np
from numpy.typing import NDArray


def fill_short_gaps(kw: NDArray[np.float64], longest: int) -> int:
    """Interpolate in place across inner gaps of at most `longest` steps; count the steps."""
    is_known = ~np.isnan(kw)
    if is_known.all() or not is_known.any():
        return 0
    known, missing = np.flatnonzero(is_known), np.flatnonzero(~is_known)
    missing = missing[(missing > known[0]) & (missing < known[-1])]
    following = np.searchsorted(known, missing)
    short = missing[known[following] - known[following - 1] - 1 <= longest]
    kw[short] = np.interp(short, known, kw[known])
    return len(short)


def fill_from_nearest_days(kw: NDArray[np.float32], steps_per_day: int) -> bool:
    """Copy into each gap, in place, the same time of the nearest day that has it.

    Returns:
        False if some time of day was never recorded, and so could not be filled.
    """
    for step in np.unique(np.flatnonzero(np.isnan(kw)) % steps_per_day):
        days = kw[step::steps_per_day]
        known, missing = np.flatnonzero(~np.isnan(days)), np.flatnonzero(np.isnan(days))
        if not len(known):
            return False
        nearest = np.searchsorted((known[1:] + known[:-1]) / 2, missing)
        days[missing] = days[known[nearest]]
    return True
