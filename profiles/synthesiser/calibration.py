"""Set the last few parameters by the method of simulated moments.

Quantiles, habits and chains are each estimated in their own terms, and the statistics that a
planner cares about emerge from all three. So a pilot group is simulated, and each statistic moves
the one parameter that bears on it most, within bounds that keep the model close to its estimates.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from profiles.synthesiser.comparison import TARGETS, HouseholdComparison, summarise_synthetic
from profiles.synthesiser.day_classes import CLASSES, CLASSES_A_MONTH, ORDINARY_TIERS, RARE_TIERS
from profiles.synthesiser.demand import KNOT_SHARES
from profiles.synthesiser.model import HouseholdModel, typical_years
from profiles.synthesiser.statistics import HouseholdStatistics
from profiles.synthesiser.year import MONTHS, STEPS

_ROUNDS = 8
_PILOT_HOME_YEARS = 320
_MOST_PILOT_HOMES = 400
_PILOT_YEARS = (3, 24)
# Errors within this share of their tolerance are the pilot's own noise, and are left alone.
_DEAD_BAND = 0.15
_DIMMEST_SKY = 0.95

# Each adjustment's start, least and most.
_BOUNDS = {
    "demand_gain": (1.0, 0.8, 1.25),
    "heat_contrast": (0.0, -0.5, 0.5),
    "energy_contrast": (1.0, 0.4, 2.0),
    "tail_slope": (0.8, 0.1, 2.0),
    "stickiness": (0.1, -0.5, 0.7),
    "root_memory": (0.35, -0.25, 0.9),
    "pv_gain": (1.0, 0.8, 1.25),
    "brightest_sky": (1.0, 0.75, 1.2),
}


def calibrate(model: HouseholdModel, rng: np.random.Generator) -> HouseholdModel:
    """Bring the model's simulated statistics close to those of its metered homes.

    Any that stays outside its tolerance becomes a notice.
    """
    size = min(model.metered.homes, _MOST_PILOT_HOMES)
    years = typical_years(model, int(np.clip(_PILOT_HOME_YEARS // size, *_PILOT_YEARS)), rng)
    groups = [model.draw_homes(size, rng) for _ in years]
    days = np.bincount(np.concatenate([year.day_class for year in years]), minlength=CLASSES)
    setting, least, most = np.array(list(_BOUNDS.values())).T
    stride, last_move = np.ones(len(setting)), np.zeros(len(setting))
    for _ in range(_ROUNDS):
        trial = _adjusted(model, dict(zip(_BOUNDS, setting.tolist(), strict=True)), days)
        pilot = summarise_synthetic(trial, groups, years)
        moves = _moves(model, pilot)
        move = np.array([moves[name] for name in _BOUNDS])
        stride[move * last_move < 0] /= 2
        moved = np.clip(setting + stride * move, least, most)
        if (moved == setting).all():
            break
        setting, last_move = moved, move
    misses = tuple(
        f"{row.label}: the model is {row.error:+.0%} from the metered homes, beyond the "
        f"{row.tolerance:.0%} that a sound fit stays within. "
        "Check for meters that are faulty or not homes."
        for row in HouseholdComparison(model.metered, pilot).rows
        if not row.met
    )
    return replace(trial, notices=model.notices + misses)


def _moves(model: HouseholdModel, pilot: HouseholdStatistics) -> dict[str, float]:
    """Newton steps, on rough slopes that only need to be right within a factor of two."""
    real = model.metered

    def shortfall(name: str, scale: float | None = None) -> float:
        wanted, found = getattr(real, name), getattr(pilot, name)
        if not abs(wanted - found) > _DEAD_BAND * TARGETS[name].tolerance * abs(wanted) + 1e-6:
            return 0.0
        return float((wanted - found) / (scale or max(wanted, found)))

    has_heat = model.demand.classes.extreme_days > 0
    peak_pv_kw = model.solar.ceiling_per_kw.max() * model.solar.sizes_kw.mean()
    return {
        "demand_gain": shortfall("mean_demand_kw"),
        "heat_contrast": (1.3 * shortfall("peak_kw") + 0.5 * shortfall("high_kw")) * has_heat,
        "energy_contrast": shortfall("energy_spread_kwh") / 0.7,
        "tail_slope": shortfall("own_peak_kw") / 0.4,
        "stickiness": shortfall("autocorrelation_half_hour", 0.5),
        "root_memory": shortfall("autocorrelation_day", 0.2 + max(real.autocorrelation_day, 0)),
        "pv_gain": shortfall("pv_yield_kwh_per_kw"),
        "brightest_sky": shortfall("reverse_peak_kw", peak_pv_kw),
    }


def _adjusted(model: HouseholdModel, setting: dict[str, float], days: NDArray) -> HouseholdModel:
    """The model under these adjustments. `days`, shape (class,), weights the classes."""
    demand, solar = model.demand, model.solar
    quantiles_kw = demand.quantiles_kw.astype(np.float32)
    mean_kw = np.tensordot(demand.counts, quantiles_kw @ KNOT_SHARES, 1) + 1e-6
    factor = _contrast(mean_kw, days, setting["heat_contrast"])
    quantiles_kw *= setting["demand_gain"] * factor[:, :, None]
    habits = demand.habits.copy()
    habits[:, 0] *= setting["energy_contrast"]
    activities = demand.activities.copy()
    activities[1:] *= np.clip(1 + 2 * setting["heat_contrast"], 0.25, 1.25)
    demand = replace(
        demand,
        quantiles_kw=quantiles_kw.astype(np.float16),
        habits=habits,
        activities=activities,
        tail_slope=setting["tail_slope"],
        stickiness=setting["stickiness"],
        memory=setting["root_memory"] * abs(setting["root_memory"]),
    )
    # The gain moves ordinary skies, and gives way to `brightest_sky` above a clear day's output.
    brightest = max(setting["brightest_sky"], _DIMMEST_SKY)
    levels = solar.sky_levels * np.interp(
        solar.sky_levels, [0.85, 1.05], [setting["pv_gain"], brightest]
    )
    # A larger excess comes from a few roofs' own clouds, which do not cancel. Dimming the sky for
    # it would understate the export of a large group, so the roofs are capped instead.
    cap = 1 - 2 * (brightest - setting["brightest_sky"])
    solar = replace(
        solar,
        sky_levels=levels.astype(np.float32),
        ceiling_per_kw=solar.ceiling_per_kw * np.float32(brightest),
        limit_per_kw=solar.limit_per_kw * cap,
    )
    return replace(model, demand=demand, solar=solar)


def _contrast(mean_kw: NDArray, days: NDArray, exponent: float) -> NDArray[np.float64]:
    """Factors that spread or gather the tiers of heat, and keep each month's mean day.

    Args:
        mean_kw: Shape (class, step), as is the result.
        days: Shape (class,).
    """
    mean_kw = mean_kw.reshape(MONTHS, CLASSES_A_MONTH, STEPS)
    weights = days.reshape(MONTHS, CLASSES_A_MONTH, 1) + 1e-9

    def usual(values: NDArray, tiers: slice = slice(None)) -> NDArray:
        total = (weights * values)[:, tiers].sum(axis=1, keepdims=True)
        return total / weights[:, tiers].sum(axis=1, keepdims=True)

    ratio = mean_kw / usual(mean_kw)
    for first in (RARE_TIERS, RARE_TIERS + ORDINARY_TIERS):
        day_type = slice(first, first + ORDINARY_TIERS)
        ratio[:, day_type] = mean_kw[:, day_type] / usual(mean_kw, day_type)
    factor = ratio**exponent
    return (factor * usual(mean_kw) / usual(mean_kw * factor)).reshape(CLASSES, STEPS)
