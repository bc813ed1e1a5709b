"""One run of the impact study: a whole year for each share of PV and of batteries."""

from itertools import accumulate
from typing import Any

import numpy as np

import hem
import networks
from networks import LIMIT_NAMES, step_blocks
from pipeline.stages.batteries import Equipment
from pipeline.stages.dispatch import dispatch_year
from pipeline.stages.homes import Population, Residents
from pipeline.study_file.study import random_stream

_MEASURES = (
    "outside_share",
    "lowest_voltage_v",
    "highest_voltage_v",
    "transformer_loading",
    "line_loading",
    "overloaded_length_m",
    "unbalance_deviation",
    "unbalance_sequence",
    "loss_kwh",
    "curtailed_kwh",
    "unsolved_steps",
)
_DISPATCH_MEASURES = ("days_called", "moved_kwh", "above_before_kwh", "above_kwh")


def place(
    who: Residents, pv_share: float, battery_shares: tuple[float, ...], demand: float
) -> networks.Placement:
    """PV in that share of the homes, and batteries in each share of those, the keenest first.

    Those that have either today come first, and have it at any share.
    """
    has_pv = who.has_pv(round(pv_share * len(who.trace)))
    reluctance = np.where(who.has_battery_today, -1, who.reluctance)
    keenness_rank = np.where(has_pv, reluctance, np.inf).argsort().argsort()
    batteries = np.rint(np.multiply(battery_shares, has_pv.sum()))
    has_battery = (keenness_rank < batteries[:, None]) | who.has_battery_today
    return networks.Placement(who.trace, demand, has_pv, has_battery)


def weather_year(seed: int, weather_years: int, run: int) -> int:
    """Which of its draw's years a run takes. It is random, so that runs are independent."""
    return int(random_stream(seed, "weather year", run).integers(weather_years))


def measure_run(
    engine: networks.Engine,
    population: Population,
    equipment: Equipment,
    run: int,
    pv_shares: tuple[float, ...],
    battery_shares: tuple[float, ...],
    demand: float,
    limits: networks.Limits,
) -> dict[str, np.ndarray]:
    """Draw the run's homes and weather, and give each measure, shape (PV share, battery share).

    A limit's entry, under its own name, is where it is broken, or empty if it holds.
    """
    draw, who = population.draw(run), population.residents(run)
    year = draw.year(weather_year(population.seed, population.weather_years, run))
    traces, owners = year.traces, equipment.schedule(year, demand)
    battery_kw = owners[1].battery_kw
    pool = year.pool(battery_kw[None], [demand])
    placements = [place(who, share, battery_shares, demand) for share in pv_shares]
    # Each home's bill with no PV, with PV, and with PV and a battery.
    exchanges = accumulate([owners[0].demand_kw, -traces.pv_kw, battery_kw])
    bills = np.array([hem.bill(grid_kw, equipment.prices) for grid_kw in exchanges])

    def solve(placement: networks.Placement, case: int) -> dict[str, Any]:
        called, found = None, dict[str, Any]()
        if equipment.dispatch:
            rng = random_stream(population.seed, "dispatch", run)
            called = dispatch_year(engine, pool, placement, case, owners, equipment.dispatch, rng)
            found = {name: getattr(called, name) for name in _DISPATCH_MEASURES}
            found["owners_loss"] = called.owners_loss.sum()

        def power(steps: slice) -> networks.Power:
            own = networks.placement_power(engine.feeder, pool, placement, case, steps)
            return called.changed(own, steps) if called else own

        metrics = networks.year_metrics(
            engine, map(power, step_blocks(engine.feeder, pool.steps)), limits
        )
        bill = bills[np.where(placement.has_battery[case], 2, placement.has_pv), placement.trace]
        return {
            "pv_kw": placement.has_pv @ traces.pv_size_kw[placement.trace],
            **{name: getattr(metrics, name) for name in _MEASURES},
            "mean_bill": bill.mean() + found.get("owners_loss", 0) / len(bill),
            **{limit: metrics.failures.get(limit, "") for limit in LIMIT_NAMES},
            **found,
        }

    rows = []
    for placement in placements:
        # With little PV, several battery shares round to the same homes.
        batteries = placement.has_battery.sum(axis=1)
        _, first, same = np.unique(batteries, return_index=True, return_inverse=True)
        distinct = [solve(placement, case) for case in first]
        rows.append([distinct[index] for index in same])
    return {name: np.array([[case[name] for case in row] for row in rows]) for name in rows[0][0]}
