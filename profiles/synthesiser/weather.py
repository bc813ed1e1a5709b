"""The days that all homes share: spells of heat and of sun, and how the two go together."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from profiles.synthesiser.storage import check_shapes
from profiles.synthesiser.year import DAYS, MONTH, MONTHS

SPELL_DAYS = 45


@dataclass(frozen=True, eq=False)
class Weather:
    """One simulated year, as every home in it finds it.

    Attributes:
        day_class: Shape (day,). Month, day type and heat.
        activity: Shape (day, step). The rise and fall that homes share within a class of day.
        sky: Shape (day, step). The state of the sky's Markov chain.
        seed: With a home's own seed, fixes that home's readings in this year.
        temperature_c: Shape (day, step). Of the air; None from a model with no weather.
    """

    day_class: NDArray[np.int64]
    activity: NDArray[np.float32]
    sky: NDArray[np.uint8]
    seed: int
    temperature_c: NDArray[np.float32] | None = None


@dataclass(frozen=True, eq=False)
class Climate:
    """Daily heat and sun, as two Gaussian processes.

    Attributes:
        heat_spells: Shape (lag,). Autocorrelation from day to day.
        sun_spells: Shape (lag,).
        heat_with_sun: Shape (month,). Correlation: positive where air conditioning drives demand,
            negative where heating does.
    """

    heat_spells: NDArray[np.float64]
    sun_spells: NDArray[np.float64]
    heat_with_sun: NDArray[np.float64]

    def __post_init__(self) -> None:
        check_shapes(
            self, heat_spells=(SPELL_DAYS,), sun_spells=(SPELL_DAYS,), heat_with_sun=(MONTHS,)
        )

    def draw(self, years: int, rng: np.random.Generator) -> tuple[NDArray, NDArray]:
        """Standard normal heat and sun, each of shape (years × day,)."""
        heat = _draw_spells(self.heat_spells, years * DAYS, rng)
        own = _draw_spells(self.sun_spells, years * DAYS, rng)
        correlation = np.tile(self.heat_with_sun[MONTH], years)
        return heat, correlation * heat + np.sqrt(1 - correlation**2) * own


def fit_climate(heat: NDArray, sun: NDArray, month: NDArray) -> Climate:
    """Fit to normal scores of consecutive days, NaN where unknown. All have shape (day,)."""
    both = ~np.isnan(heat * sun)
    products = np.bincount(month[both], (heat * sun)[both], MONTHS)
    days = np.bincount(month[both], minlength=MONTHS)
    pooled = [2 * sums + np.roll(sums, 1) + np.roll(sums, -1) for sums in (products, days)]
    correlation = np.clip(pooled[0] / np.maximum(pooled[1], 1), -0.99, 0.99)
    return Climate(_fit_spells(heat), _fit_spells(sun), correlation)


def _fit_spells(scores: NDArray) -> NDArray[np.float64]:
    """The autocorrelation under Bartlett's taper, which keeps it a valid one."""
    scores = np.nan_to_num(scores)
    lags = np.arange(SPELL_DAYS)
    products = np.array([scores[lag:] @ scores[: len(scores) - lag] for lag in lags])
    return products / products[0] * (1 - lags / SPELL_DAYS) if products[0] else (lags == 0) * 1.0


def _draw_spells(autocorrelation: NDArray, days: int, rng: np.random.Generator) -> NDArray:
    """A stationary Gaussian series, by circulant embedding."""
    circle = np.zeros(days)
    circle[:SPELL_DAYS] = autocorrelation
    circle[1 - SPELL_DAYS :] = autocorrelation[:0:-1]
    spectrum = np.maximum(np.fft.rfft(circle).real, 0)
    return np.fft.irfft(np.sqrt(spectrum) * np.fft.rfft(rng.standard_normal(days)), days)
