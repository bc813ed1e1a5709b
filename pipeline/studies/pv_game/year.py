"""The customers' daylight hours, and what PV is worth to each if the network never curtails it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize_scalar

import networks
import profiles
from pipeline.arrays import Floats, Ints
from pipeline.errors import StudyError
from pipeline.stages.homes import STEP_HOURS, Today, draw_residents
from pipeline.studies.pv_game.settings import Pv, PvGameStudy
from pipeline.study_file.study import random_stream


@dataclass(frozen=True, eq=False)
class Year:
    """The steps at which some roof has sun. At the others, PV changes no bill.

    Attributes:
        demand_kw: Less what the PV that a home has today gives, shape (home, step).
        kw_per_kw: The output of a kW of PV on each roof, shape (home, step).
        import_price: Shape (step,).
        export_price: Shape (step,).
        hours: Each step's start, from the start of its year, shape (step,).
        weight_hours: The hours of a year that each step stands for, shape (step,).
        pv_today_kw: The size of that PV, shape (home, 1).
    """

    demand_kw: Floats
    kw_per_kw: Floats
    import_price: Floats
    export_price: Floats
    hours: Floats
    weight_hours: Floats
    power_factor: float
    pv_today_kw: Floats | float = 0.0

    @property
    def homes(self) -> int:
        """The number of homes."""
        return len(self.demand_kw)

    @property
    def steps(self) -> int:
        """The number of steps."""
        return len(self.hours)

    def at(self, steps: Ints, weight: Floats | float = 1.0) -> "Year":
        """Some of the steps, each standing for `weight` times as many hours."""
        return replace(
            self,
            demand_kw=self.demand_kw.take(steps, axis=1),
            kw_per_kw=self.kw_per_kw.take(steps, axis=1),
            import_price=self.import_price[steps],
            export_price=self.export_price[steps],
            hours=self.hours[steps],
            weight_hours=self.weight_hours[steps] * weight,
        )

    def power(self, sizes_kw: Floats) -> networks.Power:
        """The homes' powers, with all the PV that systems of these sizes could give."""
        gross_kw = self.demand_kw + self.pv_today_kw * self.kw_per_kw
        kvar = gross_kw * np.float32(np.tan(np.arccos(self.power_factor)))
        pv_kw = self.kw_per_kw * sizes_kw[:, None].astype(np.float32)
        timing = (self.hours, STEP_HOURS, self.kw_per_kw.mean(axis=0))
        return networks.Power(self.demand_kw, kvar, pv_kw, sizes_kw, None, *timing)

    def room_kw(self, export_limit_kw: float, homes: int | slice = slice(None)) -> Floats:
        """The most that new PV can give at each of `homes` within an export limit."""
        return np.maximum(self.demand_kw[homes] + export_limit_kw, 0)

    def saving(self, pv_kw: Floats, homes: int | slice = slice(None)) -> Floats:
        """The fall in the yearly bill of each of `homes` that this output brings."""
        used_kw = np.minimum(pv_kw, self.room_kw(0, homes))
        premium = self.import_price - self.export_price
        return used_kw @ (premium * self.weight_hours) + pv_kw @ (
            self.export_price * self.weight_hours
        )


def payoff_alone(year: Year, pv: Pv, export_limit_kw: float, home: int, size_kw: float) -> float:
    """A home's net present value if only its own export limit, which may be infinite, curtails."""
    pv_kw = np.minimum(
        year.kw_per_kw[home] * np.float64(size_kw), year.room_kw(export_limit_kw, home)
    )
    return float(pv.annuity * year.saving(pv_kw, home) - pv.price_per_kw * size_kw)


def sizes_alone(year: Year, pv: Pv, export_limit_kw: float = np.inf) -> Floats:
    """The size that maximises each home's `payoff_alone`, shape (home,)."""

    def best(home: int) -> float:
        def cost(size_kw: float) -> float:
            return -payoff_alone(year, pv, export_limit_kw, home, size_kw)

        inside = minimize_scalar(cost, bounds=(0, pv.max_kw), options={"xatol": 1e-4 * pv.max_kw})
        return min(0.0, pv.max_kw, inside.x, key=cost)

    return np.array([best(home) for home in range(year.homes)])


def draw_year(study: PvGameStudy, model: profiles.HouseholdModel, today: Today) -> Year:
    """Settle the feeder from the pool, and sample its homes through each year of weather."""
    section, seed, homes = study.households, study.seed, len(today.demand)
    pool = model.draw_homes(section.homes, random_stream(seed, "homes"), None)
    customers = pool[draw_residents(homes, section.homes, seed, 0).trace]
    weather = model.spanning_weather(section.weather_years, random_stream(seed, "weather"))
    years = [
        profiles.sample_homes(model, customers, each, (), section.shared_weather)[0]
        for each in weather
    ]
    prices = [study.tariff.prices(traces.time, section.timezone) for traces in years]
    pv_kw = np.hstack([traces.pv_kw for traces in years])
    has_pv = (customers.pv_size_kw > 0) & pv_kw.any(axis=1)
    if not has_pv.any():
        raise StudyError(
            "households: none of these homes has PV, so what a roof yields is unknown. Add meter "
            "files with generation, or name none to use the built-in model."
        )
    pv_kw[has_pv] /= customers.pv_size_kw[has_pv, None]
    pv_kw[~has_pv] = pv_kw[has_pv].mean(axis=0)
    demand_kw = today.demand[:, None] * np.hstack([traces.demand_kw for traces in years])
    return Year(
        (demand_kw - today.pv_kw[:, None] * pv_kw).astype(np.float32),
        pv_kw.astype(np.float32),
        np.hstack([each.import_price for each in prices]),
        np.hstack([each.export_price for each in prices]),
        np.hstack([np.arange(len(traces.time)) * STEP_HOURS for traces in years]),
        np.full(pv_kw.shape[1], STEP_HOURS / len(years)),
        section.power_factor,
        today.pv_kw[:, None].astype(np.float32),
    ).at(np.flatnonzero(pv_kw.any(axis=0)))
