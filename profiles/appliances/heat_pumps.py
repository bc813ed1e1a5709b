"""Air-source heat pumps, for the house and its hot water.

A house needs heat in proportion to how far the last hours have been below a base temperature.
Electricity is that heat over an efficiency that falls in the cold, by the regression on makers'
data in Staffell and others (2012), "A review of domestic heat pumps".
"""

from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from pydantic import Field
from scipy.signal import lfilter

from profiles.appliances.appliance import Appliance, normal_scores
from profiles.errors import ProfileError
from profiles.synthesiser.compiling import kernel
from profiles.synthesiser.weather import Weather
from profiles.synthesiser.year import STEPS, summer_time_hours

Floats = NDArray[np.float64]

_FITTED_HOMES, _FITTED_FLOW_C, _FITTED_ZONE = 22, 45.0, "Europe/Berlin"
_LAG_HOURS, _SOFTNESS_C = 12.0, 1.5
_ROUTINE_SPREAD_STEPS = 2.0
_MOST_CYCLING = 0.9
_SIZES, _CYCLES = 11, 12


class HeatPumps(Appliance):
    """The `[heat_pump]` section: heat pumps that take the place of gas or oil. They do not cool."""

    label: ClassVar[str] = "heat pumps"
    needs_temperature: ClassVar[bool] = True

    heat_factor: float = Field(1.0, gt=0, le=5)
    """The mean house's need for heat, as a multiple of that of the fitted German family houses."""
    size_spread: float = Field(0.35, ge=0, le=1)
    """How much houses differ in their need for heat: the standard deviation of its logarithm."""
    flow_temperature_c: float = Field(_FITTED_FLOW_C, ge=30, le=65)
    """The temperature of the water that they heat, in °C. Hotter water takes more electricity."""

    def describe(self) -> str:
        """Its settings and the data behind it."""
        times = f"{self.heat_factor:g} times " * (self.heat_factor != 1)
        return (
            f"Heat pumps heat water to {self.flow_temperature_c:g} °C. A house needs {times}as "
            "much heat as the mean of 22 that were metered in Hamelin, Germany (Schlemminger and "
            "others, 2022). Heat pumps add to any electric heating in the metered homes."
        )

    def sample(
        self, seeds: NDArray[np.uint64], weather: Weather, timezone: str | None
    ) -> NDArray[np.float32]:
        """A year's kW, shape (home, step), in standard time."""
        if weather.temperature_c is None:
            raise ProfileError("Heat pumps need a year of weather that has air temperatures.")
        fitted, air_c = self.statistics(), weather.temperature_c.astype(float).ravel()
        efficiency = _efficiency(air_c, self.flow_temperature_c)
        house_kw = _cold_c(air_c, float(fitted["base_c"]), 24 / STEPS) / efficiency
        ahead = np.rint(summer_time_hours(timezone) * STEPS / 24).astype(np.intp)
        own = normal_scores(seeds, _SIZES, 2)
        size = self.heat_factor * np.exp(self.size_spread * own[:, 0] - self.size_spread**2 / 2)
        routines = [
            np.interp((np.arange(STEPS) + 0.5) / 2, np.arange(24) + 0.5, fitted[name], period=24)
            for name in ("house_kw_per_c", "water_kw")
        ]
        power_kw = np.empty((len(seeds), len(air_c)), np.float32)
        _run(
            np.array([house_kw, 1 / efficiency], np.float32),
            np.tile(np.array(routines, np.float32), 2),
            ahead,
            np.rint(_ROUTINE_SPREAD_STEPS * own[:, 1]).astype(np.intp),
            size.astype(np.float32),
            np.float32(fitted["cycling_kw"]),
            seeds ^ np.uint64(weather.seed) + np.uint64(_CYCLES),
            power_kw,
        )
        return power_kw

    @classmethod
    def fit(cls, folder: Path) -> dict[str, Any]:
        """From `hamelin-heat-pumps-2019-2020.csv`, which is the sum of 22 houses, by the hour."""
        import pandas as pd

        table = pd.read_csv(folder / "hamelin-heat-pumps-2019-2020.csv")
        hour = pd.to_datetime(table["time_utc"]).dt.tz_convert(_FITTED_ZONE).dt.hour.to_numpy()
        air_c = table["temperature_c"].to_numpy()
        power_kw = table["heat_pumps_total_w"].to_numpy() / 1000 / _FITTED_HOMES
        per_heat = 1 / _efficiency(air_c, _FITTED_FLOW_C)

        def solved(base_c: float) -> tuple[Floats, Floats]:
            terms = np.column_stack([_cold_c(air_c, base_c, 1) * per_heat, per_heat])
            weights = np.array(
                [np.linalg.lstsq(terms[hour == h], power_kw[hour == h])[0] for h in range(24)]
            ).clip(0)
            return weights, power_kw - (terms * weights[hour]).sum(axis=1)

        base_c = min(np.arange(10, 20, 0.25), key=lambda base_c: np.sum(solved(base_c)[1] ** 2))
        weights, left_kw = solved(base_c)
        # What changes from one hour to the next is taken to be each house's own cycling.
        cycling_kw = np.sqrt(_FITTED_HOMES * np.var(np.diff(left_kw)) / 2)
        return {
            "base_c": base_c,
            "house_kw_per_c": weights[:, 0],
            "water_kw": weights[:, 1],
            "cycling_kw": cycling_kw,
        }


def _efficiency(air_c: Floats, flow_c: float) -> Floats:
    """The coefficient of performance."""
    lift_c = np.clip(flow_c - air_c, 15, 80)
    return 6.81 - 0.121 * lift_c + 0.00063 * lift_c**2


def _cold_c(air_c: Floats, base_c: float, step_hours: float) -> Floats:
    kept = np.exp(-step_hours / _LAG_HOURS)
    lagged_c = lfilter([1 - kept], [1, -kept], air_c - air_c[0]) + air_c[0]
    return _SOFTNESS_C * np.logaddexp(0, (base_c - lagged_c) / _SOFTNESS_C)


@kernel
def _run(
    drives: NDArray[np.float32],
    routines: NDArray[np.float32],
    ahead: NDArray[np.intp],
    early: NDArray[np.intp],
    size: NDArray[np.float32],
    cycling_kw: np.float32,
    seeds: NDArray[np.uint64],
    power_kw: NDArray[np.float32],
) -> None:
    """Each house's mean need at its own hours, and hour by hour as much above that as below."""
    swings = np.empty(STEPS, np.float32)
    for home in range(len(size)):
        counter = seeds[home]
        for day in range(len(ahead)):
            counter += np.uint64(0x9E3779B97F4A7C15)
            bits = (counter ^ (counter >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
            bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
            for step in range(STEPS):
                swings[step] = (
                    np.float32((bits >> np.uint64(40 + step // 2)) & np.uint64(1)) * 2 - 1
                )
            first, today = (ahead[day] + early[home]) % STEPS, day * STEPS
            house, water = drives[0, today:], drives[1, today:]
            for_house, for_water, out = (
                routines[0, first:],
                routines[1, first:],
                power_kw[home, today:],
            )
            for step in range(STEPS):
                need_kw = house[step] * for_house[step] + water[step] * for_water[step]
                swing_kw = min(cycling_kw, np.float32(_MOST_CYCLING) * need_kw)
                out[step] = size[home] * (need_kw + swings[step] * swing_kw)
