"""A day-ahead outlook of known error, made from the days as they turn out."""

import numpy as np
from numpy.typing import NDArray

from hem import Problem
from pfa_models.timetable import Timetable


def daily_outlook(
    problem: Problem, timetable: Timetable, error: float | None
) -> NDArray[np.float32]:
    """Each day's total demand and PV, times a lognormal error of mean 1.

    The errors are seeded by the date and by that day's PV, and so are independent between homes,
    the same at every level of demand, and the same however homes are batched.

    Args:
        error: The errors' standard deviation, or None for no outlook.

    Returns:
        kWh, of shape (home, day, 2): demand, then PV. It has a day beyond the last, and is NaN for
        days that the problem does not wholly cover.
    """
    homes, steps = problem.demand_kw.shape
    slots, first = timetable.slots, timetable.first_slot
    outlook_kwh = np.full((homes, (first + steps - 1) // slots + 2, 2), np.nan, np.float32)
    start = -first % slots
    days = (steps - start) // slots
    if error is None or days < 1:
        return outlook_kwh
    whole = slice(start, start + days * slots)
    demand_kwh, pv_kwh = (
        kw[:, whole].reshape(homes, days, slots).sum(axis=2, dtype=float) * (24 / slots)
        for kw in (problem.demand_kw, problem.pv_kw)
    )
    dates = problem.prices.time[whole][::slots].astype("datetime64[D]").view(np.uint64)
    seeds = _scramble(_scramble(dates) + pv_kwh.astype(np.float32).view(np.uint32))
    radius = np.sqrt(-2 * np.log1p(-(seeds >> 11).astype(float) / 2**53))
    angle = 2 * np.pi * _scramble(seeds).astype(float) / 2**64
    spread = np.sqrt(np.log1p(error**2))
    for side, (kwh, wave) in enumerate(((demand_kwh, np.cos), (pv_kwh, np.sin))):
        factor = np.exp(spread * radius * wave(angle) - spread**2 / 2)
        outlook_kwh[:, bool(first) : bool(first) + days, side] = kwh * factor
    return outlook_kwh


def _scramble(seeds: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """One step of the SplitMix64 generator from each seed."""
    mixed = seeds + np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return mixed ^ (mixed >> np.uint64(31))
