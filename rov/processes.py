"""Stochastic processes for the drivers. Time is in years from the first date."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rov.errors import ValuationError

Floats = NDArray[np.float64]


class Process(Protocol):
    """One Markov driver."""

    @property
    def start(self) -> float:
        """The value at the first date."""

    def step(self, value: Floats, time: float, later: float, shock: Floats) -> Floats:
        """The value at `later`, from the value at `time` and a standard normal shock."""


@dataclass(frozen=True)
class Gbm:
    """Geometric Brownian motion, dX = drift·X·dt + volatility·X·dW, stepped exactly.

    Drift and volatility are each a number, or a number for each year. The last one continues.
    """

    start: float
    drift: float | Sequence[float] = 0.0
    volatility: float | Sequence[float] = 0.0

    def __post_init__(self) -> None:
        _require("start", self.start, least=0)
        _require("drift", self.drift)
        _require("volatility", self.volatility, least=0)

    def step(self, value: Floats, time: float, later: float, shock: Floats) -> Floats:
        """The value at `later`, from the value at `time` and a standard normal shock."""
        variance = _integral(np.square(self.volatility), time, later)
        growth = _integral(self.drift, time, later) - variance / 2
        return value * np.exp(growth + math.sqrt(variance) * shock)

    def expected(self, value: ArrayLike, time: float, later: float) -> Floats:
        """The mean at `later`, given the value at `time`."""
        return np.asarray(value, dtype=float) * math.exp(_integral(self.drift, time, later))

    @classmethod
    def fit(cls, history: ArrayLike, step_years: float = 1.0) -> Self:
        """The process that matches evenly spaced readings, starting from the last of them."""
        values = _readings(history, step_years, least=3, positive=True)
        changes = np.diff(np.log(values))
        variance = float(changes.var(ddof=1)) / step_years
        drift = float(changes.mean()) / step_years + variance / 2
        return cls(float(values[-1]), drift, math.sqrt(variance))


@dataclass(frozen=True)
class MeanReverting:
    """dX = speed·(level − X)·dt + noise.

    Additive noise is volatility·dW (Ornstein-Uhlenbeck), stepped exactly. Proportional noise is
    volatility·X·dW, which keeps X positive; a step is lognormal with the exact mean and variance.
    """

    start: float
    level: float
    speed: float
    volatility: float = 0.0
    noise: Literal["additive", "proportional"] = "additive"

    def __post_init__(self) -> None:
        if self.noise not in ("additive", "proportional"):
            raise ValuationError(f'noise is "additive" or "proportional", not {self.noise!r}.')
        _require("start", self.start)
        _require("level", self.level)
        _require("speed", self.speed, least=0)
        _require("volatility", self.volatility, least=0)
        if self.noise == "proportional" and min(self.start, self.level) <= 0:
            raise ValuationError("Proportional noise needs a start and a level above 0.")

    def step(self, value: Floats, time: float, later: float, shock: Floats) -> Floats:
        """The value at `later`, from the value at `time` and a standard normal shock."""
        mean, years = self.expected(value, time, later), later - time
        if self.noise == "additive" or self.volatility == 0:
            return mean + self.volatility * math.sqrt(_decayed(2 * self.speed, years)) * shock
        rate = 2 * self.speed - self.volatility**2
        settled = self.level * _decayed(rate, years)
        pull = settled + (mean - self.level) * _decayed(rate - self.speed, years)
        mean_square = value**2 * math.exp(-rate * years) + 2 * self.speed * self.level * pull
        variance = np.maximum(np.log(mean_square / mean**2), 0)
        return mean * np.exp(np.sqrt(variance) * shock - variance / 2)

    def expected(self, value: ArrayLike, time: float, later: float) -> Floats:
        """The mean at `later`, given the value at `time`."""
        gap = np.asarray(value, dtype=float) - self.level
        return self.level + gap * math.exp(-self.speed * (later - time))

    @classmethod
    def fit(cls, history: ArrayLike, step_years: float = 1.0) -> Self:
        """The additive process that matches evenly spaced readings, starting from the last."""
        values = _readings(history, step_years, least=4, positive=False)
        before, after = values[:-1], values[1:]
        slope = np.cov(before, after)[0, 1] / before.var(ddof=1) if np.ptp(before) else math.nan
        if not 0 < slope < 1:
            raise ValuationError(
                f"This history shows no gradual return to a level: each reading keeps {slope:.3g}"
                " of the last one's departure, where between 0 and 1 is needed. Try Gbm.fit."
            )
        intercept = after.mean() - slope * before.mean()
        speed = -math.log(slope) / step_years
        variance = (after - slope * before).var(ddof=2) / _decayed(2 * speed, step_years)
        return cls(float(values[-1]), float(intercept / (1 - slope)), speed, math.sqrt(variance))


@dataclass(frozen=True)
class SCurve:
    """A share that spreads as in Bass (1969), at an uncertain pace, and never falls.

    With x the share over its ceiling, dx/dt = rate·(x + pioneers)·(1 − x). So it can start from
    zero. Each step's rate is multiplied by a lognormal number of mean 1.

    Attributes:
        rate: About the growth a year while the share is small, continuously compounded.
        volatility: The standard deviation of the logarithm of a year's multiplier.
        pioneers: Those who need no example to follow, as a share of the ceiling.
    """

    start: float
    rate: float = 0.0
    volatility: float = 0.0
    ceiling: float = 1.0
    pioneers: float = 0.02

    def __post_init__(self) -> None:
        for name in ("start", "rate", "volatility", "pioneers"):
            _require(name, getattr(self, name), least=0)
        _require("ceiling", self.ceiling, least=max(self.start, 1e-9))

    def step(self, value: Floats, time: float, later: float, shock: Floats) -> Floats:
        """The value at `later`, from the value at `time` and a standard normal shock."""
        years, spread = later - time, self.volatility / math.sqrt(later - time)
        pace = self.rate * (1 + self.pioneers) * years * np.exp(spread * shock - spread**2 / 2)
        left = self.ceiling - value
        owners = (value + self.pioneers * self.ceiling) * -np.expm1(-pace)
        return value + left * owners / np.maximum(
            owners + (1 + self.pioneers) * self.ceiling * np.exp(-pace), 1e-300
        )


def _integral(by_year: ArrayLike, time: float, later: float) -> float:
    rates = np.atleast_1d(np.asarray(by_year, dtype=float))
    edges = np.append(np.arange(len(rates)), np.inf)
    return float(rates @ np.diff(np.clip(edges, time, later)))


def _decayed(rate: float, years: float) -> float:
    """The integral of exp(−rate·t) from 0 to `years`."""
    return -math.expm1(-rate * years) / rate if rate else years


def _require(name: str, value: ArrayLike, least: float = -math.inf) -> None:
    numbers = np.asarray(value, dtype=float)
    if numbers.ndim > 1 or not numbers.size or not np.isfinite(numbers).all():
        raise ValuationError(f"A process's {name} must be finite, not {value!r}.")
    if numbers.min() < least:
        raise ValuationError(f"A process's {name} must be at least {least:g}, not {value!r}.")


def _readings(history: ArrayLike, step_years: float, least: int, positive: bool) -> Floats:
    values = np.asarray(history, dtype=float)
    if values.ndim != 1 or len(values) < least:
        raise ValuationError(f"A history is one series of at least {least} readings.")
    if not 0 < step_years < math.inf:
        raise ValuationError(f"step_years must be above 0, not {step_years}.")
    bad = ~np.isfinite(values) | (positive & (values <= 0))
    if bad.any():
        raise ValuationError(
            f"Reading {bad.argmax()} of the history is {values[bad.argmax()]}: every reading must"
            f" be a number{' above 0' if positive else ''}. Fill the gap or shorten the history."
        )
    return values
