"""How hard the feeder works on every path and in every year, with and without batteries."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Loading:
    """Yearly peaks for each cohort of batteries.

    Cohort 0 has no batteries. Cohort c has them in the homes that had PV in year c, so it exists
    from year c on, and is NaN before. Year y is at index y − 1.

    Attributes:
        transformer_kva: Peak in either direction, shape (path, year, cohort, transformer).
        overloaded_length_m: Shape (path, year, cohort).
        battery_kwh: Installed capacity, shape (path, cohort).
        rating_kva: Shape (transformer,). There may be no transformer.
        weather_year: The pool's weather year that was drawn, from 0, shape (path, year).
        unsolved_steps: Steps with no power-flow solution, shape (path, year, cohort).
    """

    transformer_kva: NDArray[np.floating]
    overloaded_length_m: NDArray[np.floating]
    battery_kwh: NDArray[np.floating]
    rating_kva: NDArray[np.floating]
    weather_year: NDArray[np.integer]
    unsolved_steps: NDArray[np.integer]
