"""Classes of day: by month, by weekday or weekend, and by how hard the weather drives demand.

Meter files hold no temperatures, so "heat" is read from demand itself: a day ranks high when the
homes peak high together, in a heatwave or a cold snap.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d
from scipy.special import ndtri

from profiles.synthesiser.year import DAYS, MONTHS, STEPS

RARE_TIERS = 2
ORDINARY_TIERS = 3
CLASSES_A_MONTH = RARE_TIERS + 2 * ORDINARY_TIERS
CLASSES = MONTHS * CLASSES_A_MONTH

_FEWEST_RARE_HOME_DAYS = 12
_FEWEST_ORDINARY_HOME_DAYS = 24
_PEAK_STEPS = 5


@dataclass(frozen=True)
class DayClasses:
    """How the days of one calendar month, over all the years of a record, are divided.

    Attributes:
        years: The length of the record.
        extreme_days: The highest days form one class, whatever the day of the week.
        severe_days: So do the next highest.
        tiers: The other weekdays, and the other weekend days, form this many equal classes.
    """

    years: int
    extreme_days: int
    severe_days: int
    tiers: int

    @classmethod
    def suited_to(cls, homes: int, years: int) -> "DayClasses":
        """The finest classes that still pool enough readings. One home shows no shared weather."""
        if homes == 1:
            return cls(years, 0, 0, 1)
        days = years * DAYS / MONTHS
        rare = max(2, -(-_FEWEST_RARE_HOME_DAYS // homes))
        tiers = int(np.clip(homes * days * 2 / 7 / _FEWEST_ORDINARY_HOME_DAYS, 1, ORDINARY_TIERS))
        return cls(years, rare, 2 * rare if 3 * rare <= days / 4 else 0, tiers)

    def classify(self, heat: NDArray, month: NDArray, weekend: NDArray) -> NDArray[np.int64]:
        """The class of each day, from its rank in its month. All have shape (day,)."""
        classes = month * CLASSES_A_MONTH
        for number in range(MONTHS):
            days = np.flatnonzero(month == number)
            days = days[np.argsort(-heat[days], kind="stable")]
            rare = np.cumsum([self.extreme_days, self.severe_days])
            extreme, severe = np.rint(rare * len(days) * MONTHS / (self.years * DAYS)).astype(int)
            classes[days[extreme:severe]] += 1
            for day_type in (0, 1):
                ordinary = days[severe:][weekend[days[severe:]] == day_type]
                tier = np.arange(len(ordinary)) * self.tiers // max(len(ordinary), 1)
                classes[ordinary] += RARE_TIERS + day_type * ORDINARY_TIERS + tier
        return classes


def heat_indices(demand_kw: NDArray, month: NDArray) -> tuple[NDArray, NDArray]:
    """Each day's smoothed group peak, allowing for which homes were present.

    Args:
        demand_kw: Shape (home, day, step), NaN where unknown. Some home is known on every day.
        month: Shape (day,).

    Returns:
        The whole group's, shape (day,), and the other homes' for each home, shape (home, day).
        Classing a home's days by the others keeps its own whims from passing for weather.
    """
    whole, others = np.empty(len(month)), np.empty(demand_kw.shape[:2])
    for number in range(MONTHS):
        days = month == number
        known = ~np.isnan(demand_kw[:, days, :1])
        smooth = uniform_filter1d(np.nan_to_num(demand_kw[:, days]), _PEAK_STEPS, mode="nearest")
        usual = smooth.sum(axis=1, keepdims=True) / np.maximum(known.sum(axis=1, keepdims=True), 1)
        excess = (smooth - usual) * known
        profile = smooth.reshape(-1, STEPS).sum(axis=0) / known.sum()
        total, present = excess.sum(axis=0), known.sum(axis=0)
        whole[days] = (profile + total / present).max(axis=1)
        others[:, days] = (profile + (total - excess) / np.maximum(present - 1, 1)).max(axis=2)
    return whole, others


def ranks_by_month(values: NDArray, month: NDArray) -> NDArray[np.float64]:
    """Each day's rank in its calendar month, between 0 and 1."""
    ranks = np.empty(len(values))
    for number in range(MONTHS):
        days = np.flatnonzero(month == number)
        ranks[days[np.argsort(values[days], kind="stable")]] = np.arange(0.5, len(days)) / len(days)
    return ranks


def scores_by_month(values: NDArray, month: NDArray) -> NDArray[np.float64]:
    """Normal scores within each calendar month; NaN where the value is."""
    known = ~np.isnan(values)
    scores = np.full(len(values), np.nan)
    scores[known] = ndtri(ranks_by_month(values[known], month[known]))
    return scores
