"""What each system takes off the yearly bill: as given, or from the home's meter readings."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hem import (
    Batteries,
    Policy,
    Problem,
    bill,
    check_schedule,
)
from pipeline.arrays import Bools, Floats
from pipeline.errors import StudyError
from pipeline.policies import POLICIES
from pipeline.studies.household.settings import HouseholdStudy, Meter
from profiles import Traces, builtin_households, read_meters

SYDNEY = "builtin:sydney"

_DAYS_IN_MONTH = np.array([31, 28.25, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
_LEAST_DAYS_A_MONTH = 7
_SYDNEY_ROOFS = 25
_MOST_KWH_PER_KW = 3000


@dataclass(frozen=True)
class MeteredHome:
    """One home's readings. Arrays have shape (step,), and are zero on days with a gap.

    Attributes:
        weight: Turns a sum over the steps into an average year, month by month.
    """

    time: NDArray[np.datetime64]
    timezone: str | None
    demand_kw: Floats
    pv_per_kw: Floats
    weight: Floats
    notices: tuple[str, ...]


def given_savings(study: HouseholdStudy) -> tuple[float, dict[str, float]]:
    """The yearly bill today, and each system's saving from its stated share."""
    total = study.electricity.kwh_per_year * study.electricity.price_per_kwh
    return total, {system.name: total * (system.saving or 0) for system in study.choices.systems}


def metered_savings(
    study: HouseholdStudy, home: MeteredHome, policy: Policy | None
) -> tuple[float, dict[str, float]]:
    """The yearly bill with no PV or battery, and each system's saving, under today's tariff."""
    prices, offer = study.tariff.prices(home.time, home.timezone), study.battery
    policy = policy or POLICIES[offer.policy].make("flat")
    assert policy is not None, "the settings admit no policy that needs training"
    total = float(bill([home.demand_kw * home.weight], prices)[0])
    savings = {}
    for system in study.choices.systems:
        pv_size_kw = study.pv.sizes[study.pv.rank(system.pv)].kw if system.pv else 0.0
        pv_kw = pv_size_kw * home.pv_per_kw
        grid_kw = home.demand_kw - pv_kw
        if system.battery:
            size = offer.sizes[offer.rank(system.battery)]
            limits = (size.kwh, size.kw, offer.efficiency, offer.min_charge * size.kwh)
            problem = Problem(
                home.demand_kw[None].astype(np.float32),
                pv_kw[None].astype(np.float32),
                np.array([pv_size_kw]),
                Batteries(*np.array(limits)[:, None]),
                prices,
            )
            schedule = policy.schedule(problem)
            check_schedule(problem, schedule)
            grid_kw = grid_kw + schedule.battery_kw[0]
        savings[system.name] = total - float(bill([grid_kw * home.weight], prices)[0])
    return total, savings


def read_home(meter: Meter, seed: int) -> MeteredHome:
    """Read the files, and pick out the home's demand and the output of 1 kW of PV."""
    reading = read_meters(meter.files, meter)
    traces = reading.traces
    # The reader says what a fit does for a home with no PV, and this study makes no fit.
    notices = [notice for notice in reading.notices if "no PV data" not in notice]
    home = _find(traces, meter.demand_from, "demand_from")
    _require_gross(traces, home)
    if meter.pv_from == SYDNEY:
        pv_per_kw = _sydney_pv(traces, seed)
        notices.append(
            "PV output is simulated for Sydney, so its cloudy days are not those of the readings."
        )
    else:
        roof = home if meter.pv_from is None else _find(traces, meter.pv_from, "pv_from")
        _require_gross(traces, roof)
        size_kw = meter.pv_size_kw or float(traces.pv_size_kw[roof])
        if not (traces.has_pv[roof] and size_kw > 0):
            raise StudyError(
                f"meter.files: home {traces.homes[roof]} has no PV readings to scale to each size. "
                "Add a file from a nearby home with PV and name it in meter.pv_from, or, in a "
                f'climate like Sydney\'s, set meter.pv_from = "{SYDNEY}".'
            )
        pv_per_kw = traces.pv_kw[roof] / size_kw
        notices.append(f"PV output is scaled from home {traces.homes[roof]}'s {size_kw:.3g} kW.")
    demand_kw = traces.demand_kw[home]
    weight = _year_weights(traces, np.isfinite(demand_kw + pv_per_kw))
    demand_kw, pv_per_kw = (np.where(weight > 0, kw, 0) for kw in (demand_kw, pv_per_kw))
    demand_kwh, pv_kwh = (kw @ weight * traces.step_hours for kw in (demand_kw, pv_per_kw))
    if pv_kwh > _MOST_KWH_PER_KW:
        raise StudyError(
            f"meter.files: each kW of PV would make {pv_kwh:,.0f} kWh a year, which no roof does. "
            "Check meter.pv_size_kw and meter.unit."
        )
    notices.append(
        f"Savings come from {(weight > 0).sum() * traces.step_hours / 24:,.0f} whole days of home "
        f"{traces.homes[home]}'s readings, weighted by month to make an average year: "
        f"{demand_kwh:,.0f} kWh of demand, and {pv_kwh:,.0f} kWh from each kW of PV. The shares in "
        "choices.systems are not used."
    )
    return MeteredHome(traces.time, traces.timezone, demand_kw, pv_per_kw, weight, tuple(notices))


def _find(traces: Traces, name: str | None, key: str) -> int:
    if name is None and len(traces.homes) == 1:
        return 0
    if name not in traces.homes:
        listed = ", ".join(traces.homes[:8]) + (", …" if len(traces.homes) > 8 else "")
        raise StudyError(f"meter.{key} must name one of the homes in meter.files: {listed}.")
    return traces.homes.index(name)


def _require_gross(traces: Traces, home: int) -> None:
    """A net meter shows no demand while it exports, which would misprice every size of PV."""
    if not traces.has_pv[home]:
        return
    pv_kw = traces.pv_kw[home]
    is_sunny = pv_kw >= np.quantile(pv_kw[pv_kw > 0], 0.5)
    demand_kw = traces.demand_kw[home, is_sunny]
    if (demand_kw <= 0.01).sum() > 0.5 * np.isfinite(demand_kw).sum():
        raise StudyError(
            f"meter.files: home {traces.homes[home]} has no demand whenever its PV is strong, so "
            "these are a net meter's imports and exports. Sizing needs the whole demand and the "
            "whole PV output: add the inverter's readings, or use a year from before the PV."
        )


def _year_weights(traces: Traces, is_known: Bools) -> Floats:
    time = pd.DatetimeIndex(traces.time)
    steps_a_day = round(24 / traces.step_hours)
    known_steps = pd.Series(is_known).groupby(time.normalize()).transform("sum").to_numpy()
    is_whole, month = known_steps == steps_a_day, time.month.to_numpy() - 1
    days = np.bincount(month[is_whole], minlength=12) // steps_a_day
    if days.min() < _LEAST_DAYS_A_MONTH:
        short = pd.Timestamp(2000, int(days.argmin()) + 1, 1).month_name()
        raise StudyError(
            f"meter.files: the home has {days.min()} whole days of demand and PV in {short}. "
            f"Savings change with the season, so every month needs at least {_LEAST_DAYS_A_MONTH}: "
            "give a year of readings."
        )
    return is_whole * (_DAYS_IN_MONTH / days)[month]


def _sydney_pv(traces: Traces, seed: int) -> Floats:
    """A simulated roof of median yield, at the same dates and times of day as the readings."""
    model, rng = builtin_households(), np.random.default_rng(seed)
    year = model.sample(model.draw_homes(_SYDNEY_ROOFS, rng), model.spanning_weather(1, rng)[0])
    per_kw = year.pv_kw / year.pv_size_kw[:, None]
    roof = per_kw[np.argsort(per_kw.sum(axis=1))[_SYDNEY_ROOFS // 2]]

    def middle_hours(of: Traces) -> Floats:
        time = pd.DatetimeIndex(of.time)
        day = time.dayofyear - 1 - (time.is_leap_year & (time.month > 2))
        return np.asarray(24 * day + time.hour + time.minute / 60 + of.step_hours / 2)

    return np.interp(middle_hours(traces), middle_hours(year), roof, period=365 * 24)
