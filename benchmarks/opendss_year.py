"""Time one feeder-year in OpenDSS's yearly mode: the unit that other benchmarks count in."""

import time
from typing import Any

import numpy as np
import opendssdirect

from networks import Feeder, Power

STEPS_A_YEAR = 17_520
SAMPLE_DAYS = 12
_STEPS_A_DAY = 48


def household_year(feeder: Feeder) -> Power:
    """A year of the built-in households, every second one with PV, as net kW and kvar."""
    import profiles

    rng = np.random.default_rng(0)
    model, count = profiles.builtin_households(), len(feeder.homes)
    (weather,) = model.spanning_weather(1, rng)
    traces = model.sample(model.draw_homes(min(count, 500), rng, 5.5), weather)
    rows = np.arange(count) % len(traces.demand_kw)
    kw = traces.demand_kw[rows].astype(np.float32)
    kvar = kw * np.float32(np.tan(np.arccos(0.95)))
    kw[::2] -= traces.pv_kw[rows[::2]]
    return Power(kw, kvar)


def sample_steps(days: int) -> np.ndarray:
    """The steps of that many whole days, spread evenly through the year."""
    first = np.arange(days) * 365 // days * _STEPS_A_DAY
    return (first[:, None] + np.arange(_STEPS_A_DAY)).ravel()


def yearly_mode(feeder: Feeder, power: Power) -> Any:
    """An OpenDSS context in which each home follows its row of `power` as a yearly load shape."""
    assert power.kvar is not None
    dss = opendssdirect.NewContext()
    dss(feeder.script)
    for row, home in enumerate(feeder.homes):
        dss(f"new loadshape.year{row} npts={power.steps} interval={power.step_hours} useactual=yes")
        dss.LoadShape.PMult(power.kw[row].astype(float))
        dss.LoadShape.QMult(power.kvar[row].astype(float))
        dss(f'edit "load.{feeder.loads.names[home]}" model=1 status=variable yearly=year{row}')
    dss(f"set mode=yearly stepsize={power.step_hours}h controlmode=off number=1")
    dss("solve")  # builds and factors the matrix
    dss("set hour=0 sec=0 tolerance=1e-4")  # OpenDSS's own default
    return dss


def opendss_year_seconds(
    feeder: Feeder, power: Power | None = None, days: int = SAMPLE_DAYS
) -> float:
    """CPU seconds for 17,520 steps on one core, reading nothing back and leaving out the set-up.

    Args:
        power: A year of net kW and kvar; by default `household_year`.
        days: The days that are solved, and scaled up to a year. 365 solves them all.
    """
    sample = (power or household_year(feeder)).at(sample_steps(days))
    dss = yearly_mode(feeder, sample)
    start = time.process_time()
    dss(f"solve number={sample.steps}")
    seconds = time.process_time() - start
    if not dss.Solution.Converged():
        raise RuntimeError(f"OpenDSS did not converge on the feeder {feeder.name}.")
    return seconds * STEPS_A_YEAR / sample.steps
