"""The demand model, and sampling from it.

A reading is a quantile of its cluster's distribution for that class of day and half hour. Which
quantile is set by a standard normal *score*, the sum of the home's habits, the activity that all
homes share, and the home's own Markov chain with a fading memory of earlier days.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from profiles.synthesiser.compiling import kernel
from profiles.synthesiser.day_classes import CLASSES, DayClasses
from profiles.synthesiser.markov import STATES, accumulate, walk
from profiles.synthesiser.storage import check_shapes, stored_fields
from profiles.synthesiser.weather import Weather
from profiles.synthesiser.year import DAYS, STEPS

KNOTS = np.linspace(-3.5, 3.5, 29)
KNOT_SHARES = np.diff(ndtr(np.r_[-np.inf, (KNOTS[1:] + KNOTS[:-1]) / 2, np.inf]))
STATE_SCORES = np.linspace(-4, 4, STATES)
HABITS = 16
TRAITS = 5
ACTIVITIES = 8

_STATE_WIDTH = STATE_SCORES[1] - STATE_SCORES[0]
_LEAST_OWN_VARIANCE = 0.1
_MEMORY_KEPT_A_DAY = 0.9
_WARM_UP_DAYS = 14


@dataclass(frozen=True, eq=False)
class DemandModel:
    """Aggregate parameters of demand.

    Attributes:
        classes: How days are classed.
        counts: Shape (cluster,). Metered homes.
        mean_kw: Shape (cluster,).
        log_energy_spread: Shape (cluster,). Standard deviation between homes.
        quantiles_kw: Shape (cluster, class, step, knot). Demand at each score in `KNOTS`.
        traits: Shape (class, trait). One, two harmonics of the season, weekend and heat.
        habits: Shape (cluster, habit, trait, step). What one standard deviation of each habit adds
            to the score. The first habit is the home's energy.
        liveliness: Shape (cluster, habit). The same for the logarithm of its chain's amplitude.
        log_knee_kw: Shape (cluster, 1 + habit). The mean logarithm of the demand at which a home
            starts to run out of appliances, then what each habit adds to it.
        transitions: Shape (cluster, step, previous state, state).
        activities: Shape (activity, step). Components of the shared score; the first follows sun.
        tail_slope: The factor on demand above a home's knee.
        memory: The share of a home's own variance that comes from earlier days; negative where
            they count against today.
        stickiness: Mixes the chain with staying put (above 0) or with forgetting (below).
    """

    classes: DayClasses
    counts: NDArray[np.int64]
    mean_kw: NDArray[np.float64]
    log_energy_spread: NDArray[np.float64]
    quantiles_kw: NDArray[np.float16]
    traits: NDArray[np.float32]
    habits: NDArray[np.float32]
    liveliness: NDArray[np.float32]
    log_knee_kw: NDArray[np.float32]
    transitions: NDArray[np.float16]
    activities: NDArray[np.float32]
    tail_slope: float = 1.0
    memory: float = 0.0
    stickiness: float = 0.0

    def __post_init__(self) -> None:
        clusters = len(self.counts)
        check_shapes(
            self,
            mean_kw=(clusters,),
            log_energy_spread=(clusters,),
            quantiles_kw=(clusters, CLASSES, STEPS, len(KNOTS)),
            traits=(CLASSES, TRAITS),
            habits=(clusters, HABITS, TRAITS, STEPS),
            liveliness=(clusters, HABITS),
            log_knee_kw=(clusters, 1 + HABITS),
            transitions=(clusters, STEPS, STATES, STATES),
            activities=(ACTIVITIES, STEPS),
        )

    def draw_activity(self, sun: NDArray, rng: np.random.Generator) -> NDArray[np.float32]:
        """The shared score, shape (day, step), on days with these normal scores for sun."""
        amounts = np.column_stack([sun, rng.standard_normal((len(sun), ACTIVITIES - 1))])
        return (amounts @ self.activities).astype(np.float32)

    @cached_property
    def group_quantiles_kw(self) -> NDArray[np.float64]:
        """Averaged over the clusters. Shape (class, step, knot)."""
        return np.tensordot(self.counts / self.counts.sum(), self._quantiles_kw, 1)

    def expected_highs_kw(self, years: Sequence[Weather]) -> NDArray[np.float64]:
        """Peak and 99.9th percentile of demand per home in a very large group. Shape (year, 2)."""
        quantiles_kw = self.group_quantiles_kw
        # To first order in the shared score, by Stein's lemma.
        mean_kw, slope_kw = quantiles_kw @ KNOT_SHARES, quantiles_kw @ (KNOT_SHARES * KNOTS)
        groups_kw = (mean_kw[y.day_class] + slope_kw[y.day_class] * y.activity for y in years)
        return np.array([np.quantile(group_kw, [1, 0.999]) for group_kw in groups_kw])

    def sample(
        self, cluster: NDArray, habits: NDArray, seeds: NDArray, weather: Weather
    ) -> NDArray[np.float32]:
        """Demand in kW, shape (home, day × step), of homes with habits of shape (home, habit)."""
        demand_kw = np.empty((len(cluster), DAYS, STEPS), np.float32)
        _sample_homes(
            cluster,
            habits,
            seeds,
            weather.day_class,
            weather.activity,
            self._quantiles_kw,
            self.traits,
            self.habits,
            self.liveliness,
            self.log_knee_kw,
            np.float32(self.tail_slope),
            *self._chain_and_scales,
            self.memory,
            demand_kw,
        )
        return demand_kw.reshape(-1, DAYS * STEPS)

    def __getstate__(self) -> dict[str, object]:
        return stored_fields(self)

    @cached_property
    def _quantiles_kw(self) -> NDArray[np.float32]:
        return self.quantiles_kw.astype(np.float32)

    @cached_property
    def _chain_and_scales(self) -> tuple[NDArray, NDArray, NDArray]:
        """The cumulative transitions, and the factors on the chain's score and on the whole."""
        loadings = self.habits.transpose(0, 3, 2, 1)
        covariance = loadings @ loadings.transpose(0, 1, 3, 2)
        pairs = (self.traits[:, :, None] * self.traits[:, None, :]).reshape(CLASSES, -1)
        explained = pairs @ covariance.reshape(len(self.counts), STEPS, -1).transpose(0, 2, 1)
        explained += (self.activities**2).sum(axis=0)
        own = np.maximum(1 - explained, _LEAST_OWN_VARIANCE)
        return (
            accumulate(self._mixed_transitions()),
            np.sqrt(own).astype(np.float32),
            (1 / np.sqrt(own + explained)).astype(np.float32),
        )

    def _mixed_transitions(self) -> NDArray[np.float32]:
        transitions = self.transitions.astype(np.float32)
        if self.stickiness >= 0:
            other = np.eye(STATES, dtype=np.float32)
        else:
            other = np.empty_like(transitions[:, :, :1])
            shares = np.full_like(transitions[:, 0, :1], 1 / STATES)
            for step in [*range(STEPS)] * 2:
                other[:, step] = shares = shares @ transitions[:, step]
        return transitions + abs(self.stickiness) * (other - transitions)


@kernel
def _sample_homes(
    cluster: NDArray,
    habit_amounts: NDArray,
    seeds: NDArray,
    day_class: NDArray,
    activity: NDArray,
    quantiles_kw: NDArray,
    traits: NDArray,
    habits: NDArray,
    liveliness: NDArray,
    log_knee_kw: NDArray,
    tail_slope: np.float32,
    cumulative: NDArray,
    own_scale: NDArray,
    total_scale: NDArray,
    memory_share: float,
    demand_kw: NDArray,
) -> None:
    chain_of_day = np.empty(_WARM_UP_DAYS + DAYS, np.int64)
    routine = np.empty((TRAITS, STEPS), np.float32)
    memory = np.empty(STEPS, np.float32)
    score = np.empty(STEPS, np.float32)
    kept, added = np.float32(_MEMORY_KEPT_A_DAY), np.float32(np.sqrt(1 - _MEMORY_KEPT_A_DAY**2))
    lowest_state, state_width = np.float32(STATE_SCORES[0]), np.float32(_STATE_WIDTH)
    lowest_knot, knots_a_score = np.float32(KNOTS[0]), np.float32(1 / (KNOTS[1] - KNOTS[0]))
    last_position = np.float32(len(KNOTS) - 1.001)
    for home in range(len(cluster)):
        kind = cluster[home]
        routine[:] = 0
        memory[:] = 0
        log_amplitude, log_knee = 0.0, log_knee_kw[kind, 0]
        for habit in range(HABITS):
            amount, lively = habit_amounts[home, habit], liveliness[kind, habit]
            log_amplitude += (amount - lively) * lively  # so that its square averages 1
            log_knee += amount * log_knee_kw[kind, 1 + habit]
            for trait in range(TRAITS):
                for step in range(STEPS):
                    routine[trait, step] += amount * habits[kind, habit, trait, step]
        knee_kw = np.exp(log_knee)
        today = np.float32(np.exp(log_amplitude) * np.sqrt(1 - abs(memory_share)))
        earlier = np.float32(np.exp(log_amplitude) * np.sqrt(abs(memory_share)))
        earlier = np.copysign(earlier, np.float32(memory_share))
        chain_of_day[:] = kind
        path = walk(cumulative, chain_of_day, seeds[home])
        for day in range(-_WARM_UP_DAYS, DAYS):
            for step in range(STEPS):
                fresh = lowest_state + state_width * np.float32(path[day + _WARM_UP_DAYS, step])
                score[step] = today * fresh + earlier * memory[step]
                memory[step] = kept * memory[step] + added * fresh
            if day < 0:
                continue
            group = day_class[day]
            for step in range(STEPS):
                score[step] = score[step] * own_scale[kind, group, step] + activity[day, step]
            for trait in range(TRAITS):
                weight = traits[group, trait]
                for step in range(STEPS):
                    score[step] += weight * routine[trait, step]
            for step in range(STEPS):
                position = score[step] * total_scale[kind, group, step] - lowest_knot
                score[step] = min(max(position * knots_a_score, np.float32(0)), last_position)
            table = quantiles_kw[kind, group]
            for step in range(STEPS):
                knot = np.uint32(score[step])
                below, above = table[step, knot], table[step, knot + np.uint32(1)]
                power_kw = below + (score[step] - np.float32(knot)) * (above - below)
                excess_kw = max(power_kw - knee_kw, np.float32(0))
                demand_kw[home, day, step] = power_kw - excess_kw + tail_slope * excess_kw
