"""Train a PFA, and score it on what it has not seen."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from hem import BatteryRange, DynamicProgramme, Problem, Tariff, TieBreak
from pfa_models.controller import Controller, Weights
from pfa_models.errors import ModelError
from pfa_models.features import usual_day
from pfa_models.forecasts import slots_a_day, tariff_calendar
from pfa_models.model import Pfa
from pfa_models.model_file import Header
from pfa_models.other_tariffs import random_tariff, resized
from pfa_models.scores import score_steps
from pfa_models.training_set import prepare_training_set, varied_homes

Progress = Callable[[str, int, int], None]

_HOMES_TO_HOLD_OUT_HOMES = 8
_MOST_HELD_OUT = 64
# With the altered copies. The steps bound the features' memory, at about 370 MB.
_MOST_HOMES, _MOST_STEPS = 128, 2_800_000
_FULL_YEAR_DAYS = 270
_GROUP_HOMES = 12
_AMPLE_HOME_DAYS = 4000
_LEARNT = "The PFA learnt from"
_IMITATING = 0.08
_OTHER_TARIFFS, _OTHERS_SHARE = 24, 0.4
# As shares of training's updates and of its homes.
_TUNING_EFFORT, _TUNING_HOMES = 0.25, 0.4
_TUNING_RATE, _TUNING_SOFTNESS = 4e-3, 0.03
# A home cannot see the feeder, and on a day unlike any in training a penalty does not hold it back.
_FLAT_CEILING, _NO_CEILING = 0.5, 1000.0


class TrainingSettings(BaseModel):
    """The `[training]` section of a study."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        use_attribute_docstrings=True,
        populate_by_name=True,
    )

    effort: float = Field(1.0, gt=0, le=100)
    """Training time, as a multiple of the default; 0.02 gives a rough model in a second or two."""
    outlook_error: float | None = Field(None, ge=0, le=1, examples=[0.2])
    """Give the PFA an outlook of today's and tomorrow's total demand and PV, each off by this share
    (one standard deviation); by default it has none."""
    method: Literal["bill", "imitation"] = "bill"
    """With "bill", the PFA imitates the DP and then learns to lower the bill, under a range of
    tariffs. With "imitation" it only imitates, under the study's tariff, as in Ma's thesis."""
    least_saving_share: float = Field(0.92, ge=0, le=1)
    """A PFA that is reused under another tariff or other batteries is tuned briefly if it earns
    less than this share of the DP's saving."""


def train(
    problem: Problem,
    tariff: Tariff,
    battery_range: BatteryRange,
    settings: TrainingSettings,
    rng: np.random.Generator,
    progress: Progress | None = None,
    *,
    tie_break: TieBreak = "flat",
) -> Pfa:
    """Train a battery policy that cannot see the future. The same seed gives the same model.

    A recurrent network first imitates the dynamic programme (DP), as in section 3.3.2 of Ma's
    thesis (2021). It then runs the batteries itself, and learns to lower the bill.

    A fifth of the homes is held out for the scores, or with under eight homes the last fifth of the
    days. Altered copies of the rest are added, so that the model serves the whole battery range.
    Some have other tariffs and batteries, so that it carries over to others.

    Args:
        problem: Homes to learn from, with the prices of `tariff` and batteries of `battery_range`.
        tariff: Prices for a kWh. It is kept in the model, as `battery_range` is.
        progress: Called with a label, the updates done and the updates in all.
        tie_break: The DP's. "flat" also makes training weigh a flat exchange with the grid.
    """
    _check_length(problem)
    return Job.of(problem, tariff, battery_range, settings, tie_break, rng).trained(rng, progress)


@dataclass(frozen=True, eq=False)
class Job:
    """What a PFA is wanted for, with the homes split into those to learn from and to score on.

    Attributes:
        seen: To learn from.
        unseen: To score on, at `unseen_steps`.
    """

    tariff: Tariff
    battery_range: BatteryRange
    settings: TrainingSettings
    tie_break: TieBreak
    seen: Problem
    unseen: Problem
    unseen_steps: slice

    @classmethod
    def of(
        cls,
        problem: Problem,
        tariff: Tariff,
        battery_range: BatteryRange,
        settings: TrainingSettings,
        tie_break: TieBreak,
        rng: np.random.Generator,
    ) -> "Job":
        """Check the problem, and split it."""
        battery_range = BatteryRange(
            **{k: getattr(battery_range, k) for k in BatteryRange.model_fields}
        )
        slots = tariff_calendar(tariff, problem.prices).slots
        _check_batteries(problem, battery_range)
        DynamicProgramme.check(problem.prices)
        homes, steps = problem.demand_kw.shape
        order, wanted = rng.permutation(homes), (tariff, battery_range, settings, tie_break)
        if homes >= _HOMES_TO_HOLD_OUT_HOMES:
            unseen, seen = np.split(order, [min(round(homes / 5), _MOST_HELD_OUT)])
            parts = problem.select(seen[:_MOST_HOMES]), problem.select(unseen)
            return cls(*wanted, *parts, slice(None))
        split = max(steps - max(steps // slots // 5, 1) * slots, 2)
        parts = problem.select(order, slice(split)), problem.select(order)
        return cls(*wanted, *parts, slice(split, steps))

    @property
    def import_ceiling(self) -> float:
        """That of `Controller`."""
        if not self.tariff.grid_charging:
            return 0.0
        is_held = self.tie_break == "flat" and self.settings.method == "bill"
        return _FLAT_CEILING if is_held else _NO_CEILING

    def trained(self, rng: np.random.Generator, progress: Progress | None) -> Pfa:
        """A new PFA."""
        return self._scored(self._fit(rng, progress), _limits(self.seen))

    def carried_over(self, pfa: Pfa) -> Pfa:
        """Another's weights, as they are."""
        limits = tuple(notice for notice in pfa.notices if notice.startswith(_LEARNT))
        return self._scored(pfa._weights, limits)

    def tuned(self, pfa: Pfa, rng: np.random.Generator, progress: Progress | None) -> Pfa:
        """Another's weights, after brief training under this tariff alone."""
        return self._scored(self._fit(rng, progress, pfa._weights), _limits(self.seen))

    def _fit(
        self, rng: np.random.Generator, progress: Progress | None, start: Weights | None = None
    ) -> Weights:
        """Train from random weights, or tune briefly from `start`."""
        settings, steps = self.settings, len(self.seen.prices.time)
        share = min(10 * settings.effort, 1) * (_TUNING_HOMES if start else 1)
        room = max(int(share * min(_MOST_STEPS // steps, _MOST_HOMES)), 6)
        own = self.seen.select(slice(room))
        homes = varied_homes(own, self.battery_range, room, rng)
        usual = (
            start.usual_day if start else usual_day(own, tariff_calendar(self.tariff, own.prices))
        )
        # The mean of a few homes is too spiky to stand for a group's, so copies make up the rest.
        real = min(len(own.batteries) / _GROUP_HOMES, 1)
        group_kw = real * own.demand_kw.mean(axis=0) + (1 - real) * homes.demand_kw.mean(axis=0)
        # Long training on little data learns it by heart.
        home_days = self.seen.demand_kw.size * own.prices.step_hours / 24
        effort = settings.effort * float(np.clip(home_days / _AMPLE_HOME_DAYS, 0.1, 1))
        imitates = settings.method == "imitation"
        others = 0 if start or imitates else int(_OTHER_TARIFFS * min(effort, 1))
        examples = _share_among_tariffs(homes, self.tariff, others, rng)
        data = prepare_training_set(
            examples, self.tie_break, group_kw, usual, settings.outlook_error
        )

        from pfa_models.fitting import Course, fit_weights  # imports PyTorch

        imitating = 1 if imitates else 0 if start else _IMITATING
        course = Course(effort, imitating, self.tie_break == "flat", self.import_ceiling)
        if start:
            course = course._replace(
                effort=effort * _TUNING_EFFORT,
                learning_rate=_TUNING_RATE,
                softness=_TUNING_SOFTNESS,
            )
        label = f"{'Tuning' if start else 'Training'} the PFA"
        return fit_weights(
            data, start or usual, course, rng, partial(progress or (lambda *_: None), label)
        )

    def _scored(self, weights: Weights, limits: tuple[str, ...]) -> Pfa:
        """The PFA with these weights, scored on what it has not seen."""
        outlook_error, prices = self.settings.outlook_error, self.unseen.prices
        controller = Controller(weights, self.tariff, outlook_error, self.import_ceiling)
        scores = score_steps(controller, self.unseen, self.tie_break, self.unseen_steps)
        faults = [f"In its held-out test the PFA {f}." for f in scores.shortfalls(self.tie_break)]
        header = Header(
            tariff=self.tariff,
            battery_range=self.battery_range,
            step_minutes=1440 // slots_a_day(prices.step_hours),
            tie_break=self.tie_break,
            outlook_error=outlook_error,
            import_ceiling=self.import_ceiling,
            held_out="homes" if self.unseen_steps == slice(None) else "days",
            scores=scores,
            notices=(*DynamicProgramme.check(prices), *limits, *faults),
        )
        return Pfa(weights, header)


def _share_among_tariffs(
    homes: Problem, tariff: Tariff, others: int, rng: np.random.Generator
) -> list[tuple[Tariff, Problem]]:
    """Move some of the homes to up to so many other tariffs, and give those other batteries."""
    count = len(homes.batteries)
    moved = int(count * _OTHERS_SHARE * others / _OTHER_TARIFFS)
    if not moved:
        return [(tariff, homes)]
    order = rng.permutation(count)
    examples = [(tariff, homes.select(order[moved:]))]
    for rows in np.array_split(order[:moved], min(others, moved)):
        other, some = random_tariff(rng, tariff.grid_charging), homes.select(rows)
        prices = other.prices(homes.prices.time, homes.prices.timezone)
        examples.append(
            (other, replace(some, prices=prices, batteries=resized(some.batteries, rng)))
        )
    return examples


def _check_length(problem: Problem) -> None:
    homes, steps = problem.demand_kw.shape
    days = steps * problem.prices.step_hours / 24
    if not homes or days < 2:
        raise ModelError(
            f"Training needs at least two days of one home, and was given {24 * days:g} hours of "
            f"{homes}. Give longer traces; a year serves best."
        )


def _check_batteries(problem: Problem, battery_range: BatteryRange) -> None:
    expected = battery_range.for_pv(problem.pv_size_kw)
    for name, values in vars(expected).items():
        if not np.allclose(values, getattr(problem.batteries, name)):
            raise ModelError(
                f"The problem's batteries differ in {name} from those of the battery range. "
                "Make them with battery_range.for_pv(pv_size_kw)."
            )


def _limits(examples: Problem) -> tuple[str, ...]:
    notices = []
    days = len(examples.prices.time) * examples.prices.step_hours / 24
    if days < _FULL_YEAR_DAYS:
        notices.append(f"{_LEARNT} only {days:.0f} days, and may do worse in other seasons.")
    if not examples.pv_kw.any():
        notices.append(f"{_LEARNT} homes with no PV, and may do badly in homes with PV.")
    return tuple(notices)
