"""The PV model, and sampling from it.

One Markov chain moves the sky that all homes share, as a fraction of the clear-day output. Each
roof has its own yield, tilt and orientation, and its own chain for the clouds that only it sees.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from profiles.synthesiser.compiling import kernel
from profiles.synthesiser.markov import STATES, accumulate, walk
from profiles.synthesiser.storage import check_shapes, stored_fields
from profiles.synthesiser.weather import Weather
from profiles.synthesiser.year import DAYS, MONTH, MONTHS, STEPS

SUN_CLASSES = 6
ROOF_TERMS = 4
SIZE_KNOTS = 16
USUAL_LIMIT_KW = 10.0


@dataclass(frozen=True, eq=False)
class SolarModel:
    """Aggregate parameters of PV output.

    Attributes:
        clear_per_kw: Shape (day, step). The group's output on a clear day, smoothed over weeks.
        ceiling_per_kw: Shape (day,). The most that the group gives at that time of year.
        sun_shares: Shape (month, sun class). Cumulative shares of days, from dull to clear.
        sky_transitions: Shape (sun class, step, previous state, state).
        sky_levels: Shape (sky state,). Fractions of the clear-day output.
        local_transitions: Shape (step, previous state, state). A roof's rank among roofs.
        local_ratios: Shape (sky state, rank). Its output over what the sky would give it.
        roofs: Shape (component, term). A square root of the covariance of `roof_terms`' weights.
        limit_per_kw: The most that any one system gives.
        sizes_kw: Shape (knot,). Means of equally likely slices of the distribution of sizes.
        size_with_energy: The correlation of a home's PV size with its demand, in normal scores.
    """

    clear_per_kw: NDArray[np.float32]
    ceiling_per_kw: NDArray[np.float32]
    sun_shares: NDArray[np.float64]
    sky_transitions: NDArray[np.float16]
    sky_levels: NDArray[np.float32]
    local_transitions: NDArray[np.float16]
    local_ratios: NDArray[np.float32]
    roofs: NDArray[np.float64]
    limit_per_kw: float
    sizes_kw: NDArray[np.float64]
    size_with_energy: float

    def __post_init__(self) -> None:
        check_shapes(
            self,
            clear_per_kw=(DAYS, STEPS),
            ceiling_per_kw=(DAYS,),
            sun_shares=(MONTHS, SUN_CLASSES),
            sky_transitions=(SUN_CLASSES, STEPS, STATES, STATES),
            sky_levels=(STATES,),
            local_transitions=(STEPS, STATES, STATES),
            local_ratios=(STATES, STATES),
            roofs=(ROOF_TERMS, ROOF_TERMS),
            sizes_kw=(SIZE_KNOTS,),
        )

    def half_a_year_on(self) -> "SolarModel":
        """The same sun in the other hemisphere."""
        return replace(
            self,
            clear_per_kw=np.roll(self.clear_per_kw, DAYS // 2, axis=0),
            ceiling_per_kw=np.roll(self.ceiling_per_kw, DAYS // 2),
            sun_shares=np.roll(self.sun_shares, MONTHS // 2, axis=0),
        )

    def draw_skies(self, sun_rank: NDArray, rng: np.random.Generator) -> NDArray[np.uint8]:
        """Sky states, shape (year, day, step), from days' ranks in their month, (year, day)."""
        sun_class = (sun_rank[:, :, None] > self.sun_shares[MONTH, :-1]).sum(axis=2)
        seed = rng.integers(2**64, dtype=np.uint64)
        sky = walk(self._sky_chain, sun_class.ravel(), seed)
        return sky.reshape(-1, DAYS, STEPS)

    def group_per_kw(self, weather: Weather) -> NDArray[np.float32]:
        """A large group's output for each kW of panels. Shape (day, step)."""
        per_kw = self.clear_per_kw * self.sky_levels[weather.sky]
        return np.minimum(per_kw, self.ceiling_per_kw[:, None])

    def sample(
        self, size_kw: NDArray, roofs: NDArray, seeds: NDArray, weather: Weather
    ) -> NDArray[np.float32]:
        """Output in kW, shape (home, day × step), of roofs with weights of shape (home, term)."""
        pv_kw = np.empty((len(size_kw), DAYS, STEPS), np.float32)
        _sample_roofs(
            size_kw.astype(np.float32),
            roofs,
            seeds,
            self.group_per_kw(weather),
            weather.sky,
            *self._roof_tables,
            self.local_ratios,
            np.float32(self.limit_per_kw),
            pv_kw,
        )
        return pv_kw.reshape(-1, DAYS * STEPS)

    @cached_property
    def sunrise_hour(self) -> NDArray[np.float64]:
        """When a clear day's output starts, but from 3:00 to 10:00. Shape (day,)."""
        return (self.clear_per_kw > 0).argmax(axis=1).clip(6, 20) * 24 / STEPS

    def __getstate__(self) -> dict[str, object]:
        return stored_fields(self)

    @cached_property
    def _sky_chain(self) -> NDArray[np.uint16]:
        return accumulate(self.sky_transitions)

    @cached_property
    def _roof_tables(self) -> tuple[NDArray, NDArray]:
        return roof_terms(self.clear_per_kw), accumulate(self.local_transitions[None])


def roof_terms(clear_per_kw: NDArray) -> NDArray[np.float32]:
    """Ways for a roof to differ: yield, season (tilt), east or west, and width of day (shade).

    Returns:
        Shape (term, day, step). All but the first leave the year's energy unchanged.
    """
    weights = clear_per_kw / clear_per_kw.sum()
    daily = np.broadcast_to(clear_per_kw.sum(axis=1, keepdims=True), weights.shape)
    hour = np.arange(STEPS) - weights.sum(axis=0) @ np.arange(STEPS)
    terms = [np.ones(weights.shape)]
    for term in (daily, hour, np.abs(hour)):
        centred = np.broadcast_to(term, weights.shape) - (weights * term).sum()
        terms.append(centred / max(np.sqrt((weights * centred**2).sum()), 1e-6))
    return np.array(terms, np.float32)


def scale_sizes(sizes_kw: NDArray, mean_kw: float, largest_kw: float) -> NDArray[np.float64]:
    """Scale PV sizes to a mean, holding each to what a home could connect.

    Plain scaling from a mean of 2.4 kW to 5.5 kW would turn a 10 kW system into one of 23 kW. The
    limit is the largest of 10 kW, `largest_kw` and 1.5 times the mean.
    """
    limit_kw = max(USUAL_LIMIT_KW, largest_kw, 1.5 * mean_kw)
    falling = np.sort(sizes_kw)[::-1]
    left_kw = len(falling) * mean_kw - np.arange(len(falling)) * limit_kw
    # The factor that reaches the mean with none, one, two... of the largest held at the limit.
    factors = left_kw / np.cumsum(falling[::-1])[::-1]
    return np.minimum(sizes_kw * factors.max(), limit_kw)


@kernel
def _sample_roofs(
    size_kw: NDArray,
    roofs: NDArray,
    seeds: NDArray,
    pv_per_kw: NDArray,
    sky: NDArray,
    terms: NDArray,
    cumulative: NDArray,
    local_ratios: NDArray,
    limit_per_kw: np.float32,
    pv_kw: NDArray,
) -> None:
    chain_of_day = np.zeros(DAYS, np.int64)
    for home in range(len(size_kw)):
        rank = walk(cumulative, chain_of_day, seeds[home])
        for day in range(DAYS):
            for step in range(STEPS):
                roof = np.float32(1)
                for term in range(ROOF_TERMS):
                    roof += roofs[home, term] * terms[term, day, step]
                per_kw = pv_per_kw[day, step] * local_ratios[sky[day, step], rank[day, step]]
                per_kw = min(per_kw * max(roof, np.float32(0)), limit_per_kw)
                pv_kw[home, day, step] = size_kw[home] * per_kw
