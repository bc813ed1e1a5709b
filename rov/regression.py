"""Conditional expectations by least squares."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement, pairwise

import numpy as np
from numpy.typing import ArrayLike

from rov.errors import ValuationError
from rov.paths import Rows, sample_size
from rov.processes import Floats

PATHS_PER_TERM = 10
"""The degree is lowered until each coefficient has this many paths behind it."""


@dataclass(frozen=True)
class Polynomial:
    """Every product of powers of the regressors, up to a total degree."""

    degree: int = 3

    def __post_init__(self) -> None:
        if not 0 <= self.degree <= 12:
            raise ValuationError(f"A basis has a degree from 0 to 12, not {self.degree}.")

    def _origin(self, values: Floats, mean: float) -> float:
        return mean

    def _expand(self, rows: Floats) -> None:
        """Fill rows of shape (degree, path) with the functions of x, which the first one holds."""
        for lower, higher in pairwise(rows):
            np.multiply(lower, rows[0], out=higher)


@dataclass(frozen=True)
class Laguerre(Polynomial):
    """Products of exp(−x/2)·Lₙ(x) for n below the degree (Longstaff and Schwartz, 2001).

    x is a regressor's height above its least value, in standard deviations.
    """

    def _origin(self, values: Floats, mean: float) -> float:
        return float(values.min())

    def _expand(self, rows: Floats) -> None:
        x = rows[0].copy()
        # The weight explodes below zero, where only paths outside the fit can fall.
        rows[0] = np.exp(-np.maximum(x, -1) / 2)
        rows[1:2] = rows[0] * (1 - x)
        for n in range(1, len(rows) - 1):
            rows[n + 1] = ((2 * n + 1 - x) * rows[n] - n * rows[n - 1]) / (n + 1)


CUBIC = Polynomial(3)


@dataclass(frozen=True, eq=False)
class _Terms:
    basis: Polynomial
    degree: int
    scaling: tuple[tuple[int, float, float], ...]  # regressor, origin, standard deviation

    def __call__(self, regressors: Sequence[Floats], count: int) -> Floats:
        """Shape (term, path), without the constant."""
        products = _products(len(self.scaling), self.degree)
        terms = np.empty((len(products), count))
        if len(self.scaling) == 1:
            self._fill(terms, regressors, *self.scaling[0])
            return terms
        functions = np.empty((len(self.scaling), self.degree, count))
        for rows, scaling in zip(functions, self.scaling, strict=True):
            self._fill(rows, regressors, *scaling)
        for term, ((regressor, order), *others) in zip(terms, products, strict=True):
            term[:] = functions[regressor][order]
            for regressor, order in others:
                term *= functions[regressor][order]
        return terms

    def _fill(
        self, rows: Floats, regressors: Sequence[Floats], index: int, origin: float, scale: float
    ) -> None:
        np.subtract(regressors[index], origin, out=rows[0])
        rows[0] *= 1 / scale
        self.basis._expand(rows)


@dataclass(frozen=True, eq=False)
class Fit:
    """Several targets as functions of the same regressors."""

    terms: _Terms
    intercept: Floats
    coefficients: Floats

    def __call__(self, regressors: Sequence[Floats], count: int) -> Floats:
        """Shape (target, path), from regressors each of shape (path,)."""
        fitted = self.coefficients @ self.terms(regressors, count)
        fitted += self.intercept[:, None]
        return fitted


def fit(regressors: Sequence[Floats], targets: Floats, basis: Polynomial) -> Fit:
    """Least squares for targets of shape (target, path), whatever the regressors' rank."""
    return _fit(regressors, targets, basis)[0]


def fit_and_predict(
    regressors: Sequence[Floats], targets: Floats, basis: Polynomial
) -> tuple[Fit, Floats]:
    """`fit`, and its values on the same paths, without building the terms twice."""
    fitted, average, centred_terms = _fit(regressors, targets, basis)
    values = fitted.coefficients @ centred_terms
    values += average[:, None]
    return fitted, values


def _fit(
    regressors: Sequence[Floats], targets: Floats, basis: Polynomial
) -> tuple[Fit, Floats, Floats]:
    count = targets.shape[1]
    scaling = []
    for index, values in enumerate(regressors if targets.any() else ()):
        mean = float(values.sum()) / count
        centred = values - mean
        deviation = math.sqrt(centred @ centred / count)
        if deviation > 1e-10 * abs(mean):
            scaling.append((index, basis._origin(values, mean), deviation))
    degree = basis.degree
    while degree and math.comb(len(scaling) + degree, degree) * PATHS_PER_TERM > count:
        degree -= 1
    terms = _Terms(basis, degree, tuple(scaling) if degree else ())
    average = targets.sum(axis=1) / count
    if not terms.scaling:
        return Fit(terms, average, np.zeros((len(targets), 0))), average, np.zeros((0, count))
    design = terms(regressors, count)
    centre = design.sum(axis=1) / count
    design -= centre[:, None]
    gram = _inner(design, design)
    norm = np.sqrt(np.maximum(gram.diagonal(), 1e-12 * count))
    strengths, directions = np.linalg.eigh(gram / np.outer(norm, norm))
    kept = strengths > 1e-11 * max(strengths[-1], 1)
    directions = directions[:, kept] / norm[:, None]
    moments = _inner(targets, design) - np.outer(average, design.sum(axis=1))
    coefficients = (moments @ directions / strengths[kept]) @ directions.T
    return Fit(terms, average - coefficients @ centre, coefficients), average, design


def _inner(left: Floats, right: Floats) -> Floats:
    """left @ right.T. With a few long rows, dot products beat the matrix routine."""
    if len(left) * len(right) > 16 or left.shape[1] < 5000:
        return left @ right.T
    return np.array([[row @ other for other in right] for row in left])


def split(count: int, folds: int, size: int) -> Iterator[tuple[Rows, slice]]:
    """The paths to fit on and the paths to score, for each fold. Runs of `size` stay together."""
    samples = -(-count // size)
    if folds < 2 or samples < 2:
        raise ValuationError("Cross-fitting needs at least two folds and two independent paths.")
    folds = min(folds, samples)
    edges = (min(samples * fold // folds * size, count) for fold in range(folds + 1))
    for first, last in pairwise(edges):
        if first == 0:
            yield slice(last, count), slice(first, last)
        elif last == count:
            yield slice(0, first), slice(first, last)
        else:
            yield np.r_[:first, last:count], slice(first, last)


def forecast(
    regressors: Sequence[ArrayLike],
    outcomes: ArrayLike,
    *,
    basis: Polynomial = CUBIC,
    folds: int = 5,
    antithetic: bool = False,
    group_size: int = 1,
) -> Floats:
    """Each path's expected outcomes, given its regressors, as fitted on other paths.

    This is the regression step of Longstaff and Schwartz (2001). It keeps the outcomes' unit.

    Args:
        regressors: Each of shape (path,).
        outcomes: Shape (path, ...), which the result shares.
        group_size: As in `Paths`. No path is fitted on others of its group.
    """
    known = [np.asarray(values, dtype=float) for values in regressors]
    realised = np.asarray(outcomes, dtype=float)
    count = len(realised)
    if any(values.shape != (count,) for values in known):
        raise ValuationError(f"Each regressor needs one value for each of the {count} paths.")
    if not all(np.isfinite(values).all() for values in (realised, *known)):
        raise ValuationError("A forecast needs finite regressors and outcomes.")
    targets = realised.reshape(count, realised.size // count)
    expected = np.empty_like(targets)
    for train, test in split(count, folds, sample_size(group_size, antithetic)):
        fitted = fit([values[train] for values in known], targets[train].T, basis)
        expected[test] = fitted([values[test] for values in known], test.stop - test.start).T
    return expected.reshape(realised.shape)


@cache
def _products(regressors: int, degree: int) -> list[list[tuple[int, int]]]:
    """For each term, its factors as (regressor, which of its functions)."""
    return [
        [(regressor, chosen.count(regressor) - 1) for regressor in sorted(set(chosen))]
        for total in range(1, degree + 1)
        for chosen in combinations_with_replacement(range(regressors), total)
    ]
