"""How a large group's demand follows the weather, half hour by half hour.

Homes cool above one *felt* temperature and heat below another. Each is a weighted mean of the
day's highest and lowest temperature, the next night's lowest, and the mean of the days before.
Demand is linear in the cooling and the heating, the sun, the season and the kind of day.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter

from profiles.synthesiser.metered_days import known_days
from profiles.synthesiser.storage import check_shapes
from profiles.synthesiser.year import DAYS, STEPS

Floats = NDArray[np.float64]

_TERMS, _SHAPES = 14, 6
_SOFTNESS_C = 1.5
_LEAST_SHARE = 0.25
# For cooling and then heating: the weights of the day's highest, its lowest and the next lowest;
# the threshold; and the logarithm of the degrees in which it saturates, as every machine comes on.
_PRIOR = np.array([[0.4, 0.2, 0.2, 24.0, np.log(6)], [0.4, 0.2, 0.1, 16.0, np.log(30)]])
_PRIOR_SPREAD = np.array([0.1, 0.1, 0.1, 2.0, 0.3])
_PRIOR_WEIGHT = 0.5  # in days of readings


class Days(NamedTuple):
    """All that demand depends on. Shapes are (day,) unless given.

    Attributes:
        around_c: Shape (day, 4). From `temperatures_around`.
        sun: Normal scores within the month.
        season: The day of the year, from 0.
        weekday: From 0 for Monday.
        summer_time: The hours by which the clocks are ahead.
    """

    around_c: Floats
    sun: Floats
    season: NDArray[np.int64]
    weekday: NDArray[np.int64]
    summer_time: Floats

    @property
    def weekend(self) -> NDArray[np.bool_]:
        """Saturday or Sunday."""
        return self.weekday >= 5


def temperatures_around(days_c: Floats) -> Floats:
    """What makes up a felt temperature, shape (day, 4), from highs and lows of shape (day, 2).

    The days are consecutive. Those that are NaN stay so, and their neighbours do without them.
    """
    day, known = np.arange(len(days_c)), ~np.isnan(days_c.sum(axis=1))
    high, low = (np.interp(day, day[known], values[known]) for values in days_c.T)
    mean = (high + low) / 2
    before = lfilter([0, 0.5], [1, -0.5], mean - mean[0]) + mean[0]
    around_c = np.column_stack([high, low, np.append(low[1:], low[-1]), before])
    return np.where(known[:, None], around_c, np.nan)


@dataclass(frozen=True, eq=False)
class Response:
    """Aggregate parameters of the group's demand.

    Attributes:
        felt: Shape (2, 5). For cooling and heating, laid out as `_PRIOR` is.
        weights_kw: Shape (term, step).
        least_kw: Shape (step,). Demand is never put lower.
        shapes: Shape (shape, step). The shared rise and fall that the weather leaves unexplained,
            as shares of demand, for one standard deviation of each.
        spells: Shape (shape,). Each one's correlation from one day to the next.
        metered_c: Shape (2,). The hottest and the coldest felt temperature of the metered days.
    """

    felt: Floats
    weights_kw: Floats
    least_kw: Floats
    shapes: Floats
    spells: Floats
    metered_c: Floats

    def __post_init__(self) -> None:
        check_shapes(
            self,
            felt=_PRIOR.shape,
            weights_kw=(_TERMS, STEPS),
            least_kw=(STEPS,),
            shapes=(_SHAPES, STEPS),
            spells=(_SHAPES,),
            metered_c=(2,),
        )

    def expected_kw(self, days: Days) -> Floats:
        """The mean home's demand, shape (day, step)."""
        return np.maximum(_terms(self.felt, days) @ self.weights_kw, self.least_kw)

    def draw_kw(self, days: Days, rng: np.random.Generator) -> Floats:
        """The same on consecutive days, with a shared rise and fall of their own."""
        amounts = rng.standard_normal((_SHAPES, len(days.sun)))
        amounts[:, 1:] *= np.sqrt(1 - self.spells[:, None] ** 2)
        for row, spell in zip(amounts, self.spells, strict=True):
            row[:] = lfilter([1], [1, -spell], row)
        return self.expected_kw(days) * np.maximum(1 + amounts.T @ self.shapes, _LEAST_SHARE)

    def is_extrapolated(self, around_c: Floats) -> NDArray[np.bool_]:
        """Whether each day is hotter, and colder, than any that was metered. Shape (2, day)."""
        hot_c, cold_c = _felt_c(self.felt, around_c)
        return np.array([hot_c > self.metered_c[0], cold_c < self.metered_c[1]])


def _felt_c(felt: Floats, around_c: Floats) -> Floats:
    return np.column_stack([felt[:, :3], 1 - felt[:, :3].sum(axis=1)]) @ around_c.T


def _terms(felt: Floats, days: Days) -> Floats:
    past_c = np.array([[1], [-1]]) * (_felt_c(felt, days.around_c) - felt[:, 3:4])
    most_c = np.exp(felt[:, 4:])
    drive = most_c * np.tanh(_SOFTNESS_C * np.logaddexp(0, past_c / _SOFTNESS_C) / most_c)
    angle = 2 * np.pi * days.season / DAYS
    waves = [wave(n * angle) for n in (1, 2) for wave in (np.cos, np.sin)]
    calendar = [np.ones(len(angle)), days.weekend, days.weekday == 6, days.summer_time, *waves]
    return np.column_stack(
        [*calendar, days.sun, days.sun * waves[0], *drive, *(drive * days.weekend)]
    )


def fit_response(demand_kw: NDArray[np.float32], days: Days) -> tuple[Response, float]:
    """Fit to metered days, shape (home, day, step). Some home is known on every day.

    Returns:
        The response, and the share of the variance about the season that temperature explains.
    """
    from scipy.optimize import minimize

    group_kw = _group_kw(demand_kw)
    ridge = np.diag([1e-6] + [1.0] * (_TERMS - 1))

    def solved(terms: Floats, kw: Floats) -> tuple[NDArray, NDArray]:
        count = terms.shape[1]
        weights = np.linalg.solve(terms.T @ terms + ridge[:count, :count], terms.T @ kw)
        return weights, kw - terms @ weights

    def felt_at(moves: Floats) -> Floats:
        return _PRIOR + _PRIOR_SPREAD * moves.reshape(_PRIOR.shape)

    def misfit(moves: Floats) -> float:
        left_kw = solved(_terms(felt_at(moves), days), group_kw)[1]
        return len(left_kw) * np.log(np.mean(left_kw**2) + 1e-9) + _PRIOR_WEIGHT * moves @ moves

    felt = felt_at(minimize(misfit, np.zeros(_PRIOR.size), method="L-BFGS-B").x)
    terms, (hot_c, cold_c) = _terms(felt, days), _felt_c(felt, days.around_c)
    weights_kw, left_kw = solved(terms, group_kw)
    response = Response(
        felt,
        weights_kw,
        least_kw=np.maximum(np.quantile(group_kw, 0.01, axis=0), 1e-3),
        shapes=np.zeros((_SHAPES, STEPS)),
        spells=np.zeros(_SHAPES),
        metered_c=np.array([hot_c.max(), cold_c.min()]),
    )
    unexplained_kw = solved(terms[:, :-4], group_kw)[1]
    explained = 1 - np.sum(left_kw**2) / max(np.sum(unexplained_kw**2), 1e-9)
    if len(demand_kw) > 1:
        # What two halves of the homes both show is shared, and the rest is their own whims.
        order = np.argsort(np.nanmean(demand_kw, axis=(1, 2)))
        halves = [_group_kw(demand_kw[order[first::2]]) for first in (0, 1)]
        both = ~np.isnan(halves[0] + halves[1])[:, 0]
        if both.sum() > 4 * _TERMS:
            expected_kw = response.expected_kw(days)[both]
            one, other = (solved(terms[both], kw[both])[1] / expected_kw for kw in halves)
            response = _with_shared_noise(response, one, other)
    return response, float(explained)


def _group_kw(demand_kw: NDArray[np.float32]) -> Floats:
    """The mean home's demand, allowing for which homes were present. NaN if none was."""
    known = known_days(demand_kw)
    daily_kw = np.nan_to_num(demand_kw.mean(axis=2, dtype=np.float64))
    usual_kw = daily_kw.sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    size = daily_kw.sum(axis=1) / np.maximum(known @ usual_kw, 1e-9)
    present = size @ known / np.average(size, weights=known.sum(axis=1))
    return (
        np.nansum(demand_kw, axis=0, dtype=float) / np.where(present > 0, present, np.nan)[:, None]
    )


def _with_shared_noise(response: Response, one: Floats, other: Floats) -> Response:
    """From what is left of two halves' demand, as shares of it. Each has shape (day, step)."""
    cross = one.T @ other / len(one)
    variances, shapes = np.linalg.eigh((cross + cross.T) / 2)
    variances, shapes = variances[::-1][:_SHAPES].clip(1e-12), shapes.T[::-1][:_SHAPES]
    shapes *= np.copysign(1, shapes.sum(axis=1, keepdims=True))
    first, second = one @ shapes.T, other @ shapes.T
    lagged = np.mean(first[1:] * second[:-1] + first[:-1] * second[1:], axis=0) / 2
    spells = np.clip(lagged / variances, 0, 0.9)
    return replace(response, shapes=np.sqrt(variances)[:, None] * shapes, spells=spells)
