"""Draw a group of synthetic homes that is representative even when it is small."""

from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from profiles.synthesiser.demand import HABITS, DemandModel
from profiles.synthesiser.solar import ROOF_TERMS, SolarModel, scale_sizes

_DIRICHLET_DRAWS = 64


@dataclass(frozen=True, eq=False)
class Homes:
    """What stays the same about each home from year to year. Slice it to work in batches.

    Attributes:
        number: Shape (home,). From 1; the home's name in traces.
        cluster: Shape (home,).
        habits: Shape (home, habit). Standard scores.
        roofs: Shape (home, term). Yield, tilt, orientation and shade.
        pv_size_kw: Shape (home,).
        seed: Shape (home,).
    """

    number: NDArray[np.int64]
    cluster: NDArray[np.int64]
    habits: NDArray[np.float32]
    roofs: NDArray[np.float32]
    pv_size_kw: NDArray[np.float64]
    seed: NDArray[np.uint64]

    def __len__(self) -> int:
        return len(self.number)

    def __getitem__(self, which: int | slice | NDArray) -> "Homes":
        rows = np.atleast_1d(np.arange(len(self))[which])
        return Homes(*(getattr(self, field.name)[rows] for field in fields(self)))


def draw_homes(
    demand: DemandModel,
    solar: SolarModel,
    count: int,
    rng: np.random.Generator,
    mean_pv_kw: float | None,
) -> Homes:
    """Homes in random order, so that any slice is a random sample of them."""
    cluster = rng.permutation(_draw_clusters(demand, count, rng))
    habits = np.empty((count, HABITS), np.float32)
    for kind in np.unique(cluster):
        habits[cluster == kind] = _balanced_normals((cluster == kind).sum(), HABITS, rng)

    log_energy = np.log(demand.mean_kw[cluster]) + demand.log_energy_spread[cluster] * habits[:, 0]
    energy_score = ndtri((_ranks(log_energy) + 0.5) / count)
    correlation = solar.size_with_energy
    size_score = correlation * energy_score + np.sqrt(1 - correlation**2) * rng.normal(size=count)
    # Home i of n takes the mean of the i-th n-th of the distribution.
    knots = len(solar.sizes_kw)
    integral = np.interp(
        np.linspace(0, knots, count + 1), np.arange(knots + 1), np.r_[0, solar.sizes_kw.cumsum()]
    )
    size_kw = (np.diff(integral) * count / knots)[_ranks(size_score)]
    if mean_pv_kw is not None:
        size_kw = scale_sizes(size_kw, mean_pv_kw, solar.sizes_kw[-1])
    size_kw = np.maximum(size_kw.round(6), 1e-6)

    roofs = _balanced_normals(count, ROOF_TERMS, rng) @ solar.roofs
    # The shared sky is the size-weighted mean of the roofs, so together they add nothing to it.
    roofs -= size_kw @ roofs / size_kw.sum()
    seeds = rng.integers(2**64, size=count, dtype=np.uint64)
    return Homes(np.arange(1, count + 1), cluster, habits, roofs.astype(np.float32), size_kw, seeds)


def _draw_clusters(demand: DemandModel, count: int, rng: np.random.Generator) -> NDArray[np.int64]:
    """Cluster shares from a Dirichlet on the counts, conditioned on the metered mean demand.

    One pool serves a whole study, so the error of one free draw would never average out.
    """
    shares = rng.dirichlet(demand.counts, _DIRICHLET_DRAWS)
    metered_kw = demand.counts @ demand.mean_kw / demand.counts.sum()
    chosen = shares[np.abs(shares @ demand.mean_kw - metered_kw).argmin()]
    return np.searchsorted(chosen.cumsum()[:-1], (np.arange(count) + rng.random()) / count)


def _balanced_normals(count: int, columns: int, rng: np.random.Generator) -> NDArray[np.float64]:
    """A Latin hypercube of standard normals, made exactly uncorrelated where the rows allow."""
    if count == 1:
        return rng.standard_normal((1, columns))
    strata = rng.permuted(np.tile(np.arange(count), (columns, 1)), axis=1).T
    scores = ndtri((strata + 0.5) / count)
    leading = min(columns, count - 1)
    basis, triangle = np.linalg.qr(np.column_stack([np.ones(count), scores[:, :leading]]))
    scores[:, :leading] = (basis * np.copysign(1, np.diag(triangle)))[:, 1:]
    return scores / scores.std(axis=0)


def _ranks(values: NDArray) -> NDArray[np.int64]:
    return np.argsort(np.argsort(values, kind="stable"))
