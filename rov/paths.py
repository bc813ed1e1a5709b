"""Simulated futures, and what is known of them at one date."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rov.errors import ValuationError
from rov.processes import Floats, Process

Rows = slice | NDArray[np.intp]


class Dynamics(Protocol):
    """How all the drivers move from one date to the next."""

    @property
    def shocks(self) -> int:
        """How many independent standard normal shocks a step takes."""

    def step(self, date: int, drivers: Mapping[str, Floats], shocks: Floats) -> dict[str, Floats]:
        """The drivers at `date + 1`, each of shape (path,), from shocks of shape (shock, path)."""


@dataclass(frozen=True)
class Now:
    """What is known at one date. `now["price"]` is a driver, of shape (path,).

    Attributes:
        date: The index of the date.
        time: Its time in years.
        rows: Which of the project's paths these are; None for drivers from elsewhere.
    """

    date: int
    time: float
    drivers: Mapping[str, Floats]
    rows: Rows | None = None

    def __getitem__(self, name: str) -> Floats:
        if name not in self.drivers:
            raise ValuationError(f"No driver is called {name!r}: there are {list(self.drivers)}.")
        return self.drivers[name]

    @property
    def count(self) -> int:
        """The number of paths."""
        return len(next(iter(self.drivers.values())))

    def pick(self, values: Floats) -> Floats:
        """This date's entries, for these paths, of an array of shape (path, date)."""
        if self.rows is None:
            raise ValuationError(
                "An array of expected cash or of regressors holds only for the project's own"
                " paths. To use other drivers, give it as a function of the drivers."
            )
        return values[:, self.date][self.rows]


@dataclass(frozen=True, eq=False)
class Paths:
    """Equally likely futures. `paths["price"]` is a driver, of shape (path, date).

    Attributes:
        times: Years, increasing, shape (date,). Cash is discounted to the first.
        drivers: Each entry must be known at its date.
        antithetic: Paths 2k and 2k + 1 mirror each other, and count as one sample.
        dynamics: What made the paths, if known. Only `bracket` needs it.
        group_size: Each run of this many paths shares some of its luck, and counts as one sample
            in errors and in cross-fitting. The last run may be shorter.
    """

    times: Floats
    drivers: Mapping[str, Floats]
    antithetic: bool = False
    dynamics: Dynamics | None = None
    group_size: int = 1

    def __post_init__(self) -> None:
        times = _checked_times(self.times)
        drivers = {name: np.asarray(self.drivers[name], dtype=float) for name in self.drivers}
        object.__setattr__(self, "times", times)
        object.__setattr__(self, "drivers", drivers)
        if not drivers:
            raise ValuationError("Paths need at least one driver.")
        shape = (*next(iter(drivers.values())).shape[:1], len(times))
        for name, values in drivers.items():
            if values.ndim != 2 or values.shape != shape or not values.size:
                raise ValuationError(
                    f"Driver {name!r} has shape {values.shape}: every driver needs a row for each"
                    f" path and a column for each of the {len(times)} dates."
                )
            if not np.isfinite(values).all():
                path, date = np.argwhere(~np.isfinite(values))[0]
                raise ValuationError(f"Driver {name!r} is not finite on path {path}, date {date}.")
        if self.antithetic and self.count % 2:
            raise ValuationError(f"Antithetic paths come in pairs, but there are {self.count}.")
        if self.group_size < 1:
            raise ValuationError(f"A group holds at least one path, not {self.group_size}.")

    def __getitem__(self, name: str) -> Floats:
        return self.drivers[name]

    @property
    def count(self) -> int:
        """The number of paths."""
        return len(next(iter(self.drivers.values())))

    def at(self, date: int, rows: Rows = slice(None)) -> Now:
        """What is known at a date."""
        drivers = {name: values[:, date][rows] for name, values in self.drivers.items()}
        return Now(date, float(self.times[date]), drivers, rows)

    def standard_error(self, values: Floats) -> float:
        """Of the mean of one value for each path."""
        starts = np.arange(0, len(values), sample_size(self.group_size, self.antithetic))
        if len(starts) < 2:
            return math.nan
        shifted = values - values[0]  # so that equal values give exactly zero
        sums = np.add.reduceat(shifted - shifted.mean(), starts)
        return math.sqrt(sums @ sums * len(starts) / (len(starts) - 1)) / len(values)


def sample_size(group_size: int, antithetic: bool) -> int:
    """How many consecutive paths make one independent sample."""
    return math.lcm(group_size, 1 + antithetic)


@dataclass(frozen=True, eq=False)
class _Correlated:
    processes: Mapping[str, Process]
    elapsed: Floats
    factor: Floats

    @property
    def shocks(self) -> int:
        return len(self.processes)

    def step(self, date: int, drivers: Mapping[str, Floats], shocks: Floats) -> dict[str, Floats]:
        time, later = self.elapsed[date : date + 2]
        stepped = {}
        for (name, process), weights in zip(self.processes.items(), self.factor, strict=True):
            # Not a matrix product, whose rounding would depend on the number of paths.
            first, *rest = (weights[k] * shocks[k] for k in np.flatnonzero(weights))
            stepped[name] = process.step(drivers[name], time, later, sum(rest, first))
        return stepped


def simulate(
    processes: Mapping[str, Process],
    times: ArrayLike,
    paths: int,
    rng: np.random.Generator,
    *,
    correlation: ArrayLike | None = None,
    antithetic: bool = False,
) -> Paths:
    """Draw futures of named processes.

    Asking for more paths leaves the first ones as they were, and no driver depends on the settings
    or correlations of those listed after it.

    Args:
        times: Years, increasing. Every process is at its start at the first.
        paths: How many futures to draw.
        correlation: Of the shocks, shape (driver, driver), in the order of `processes`.
        antithetic: Draw them in pairs that mirror each other, which lowers the error of a mean.

    Examples:
        >>> import numpy as np
        >>> import rov
        >>> price = rov.Gbm(100, drift=0.05, volatility=0.2)
        >>> futures = rov.simulate({"price": price}, range(11), 10_000, np.random.default_rng(1))
        >>> futures["price"].shape
        (10000, 11)
        >>> bool(abs(futures["price"][:, 10].mean() - 100 * np.exp(0.05 * 10)) < 4)
        True
    """
    times = _checked_times(times)
    if paths < 1 or not processes:
        raise ValuationError("A simulation needs at least one path and one process.")
    if antithetic and paths % 2:
        raise ValuationError(f"Antithetic paths come in pairs: ask for {paths + 1}, not {paths}.")
    dynamics = _Correlated(dict(processes), times - times[0], _factor(correlation, len(processes)))
    draws = _normals(rng, paths // (1 + antithetic), len(times) - 1, len(processes))
    # Stored date by date, as the valuation reads them.
    values = {name: np.empty((len(times), paths)) for name in processes}
    drivers = {name: np.full(paths, float(process.start)) for name, process in processes.items()}
    shocks = np.empty((len(processes), paths))
    for date in range(len(times)):
        if date:
            shocks[:, :: 1 + antithetic] = draws[date - 1]
            if antithetic:
                np.negative(draws[date - 1], out=shocks[:, 1::2])
            drivers = dynamics.step(date - 1, drivers, shocks)
        for name in processes:
            values[name][date] = drivers[name]
    return Paths(times, {name: rows.T for name, rows in values.items()}, antithetic, dynamics)


def _normals(rng: np.random.Generator, paths: int, steps: int, drivers: int) -> Floats:
    """Shape (step, driver, path), drawn path by path in blocks that fit the processor's cache."""
    draws = np.empty((steps, drivers, paths))
    for first in range(0, paths, 256):
        block = draws[..., first : first + 256]
        block[:] = np.moveaxis(rng.standard_normal((block.shape[-1], steps, drivers)), 0, -1)
    return draws


def _checked_times(times: ArrayLike) -> Floats:
    years = np.asarray(times, dtype=float)
    if years.ndim != 1 or not years.size or not np.isfinite(years).all():
        raise ValuationError("times lists the dates in years, such as range(11).")
    if (np.diff(years) <= 0).any():
        raise ValuationError("times must increase from each date to the next.")
    return years


def _factor(correlation: ArrayLike | None, size: int) -> Floats:
    """A Cholesky factor that, unlike NumPy's, allows perfect correlation."""
    matrix = np.eye(size) if correlation is None else np.asarray(correlation, dtype=float)
    if matrix.shape != (size, size) or not np.allclose(matrix, matrix.T):
        raise ValuationError(f"correlation must be a symmetric {size} by {size} matrix.")
    if not np.allclose(matrix.diagonal(), 1) or np.linalg.eigvalsh(matrix)[0] < -1e-10:
        raise ValuationError(
            "No drivers can have these correlations together: the matrix needs ones on its"
            " diagonal and no negative eigenvalue."
        )
    factor = np.zeros((size, size))
    for row, column in zip(*np.tril_indices(size), strict=True):
        rest = matrix[row, column] - factor[row, :column] @ factor[column, :column]
        if row == column:
            factor[row, row] = math.sqrt(rest) if rest > 1e-12 else 0.0
        elif factor[column, column]:
            factor[row, column] = rest / factor[column, column]
    return factor
