"""Weights and a tariff as a policy."""

from dataclasses import dataclass

import numpy as np

from hem import Problem, Schedule, Tariff
from pfa_models.block import blocks
from pfa_models.compiling import f32
from pfa_models.features import first_memory
from pfa_models.inference import Weights, run_block, timetable_bias
from pfa_models.outlook import daily_outlook
from pfa_models.timetable import read_timetable


@dataclass(frozen=True, eq=False)
class Controller:
    """Runs batteries that all have one efficiency. `Pfa` checks that they suit it.

    Attributes:
        import_ceiling: Charging never lifts a home's import above this many kW for each usable kWh.
    """

    weights: Weights
    tariff: Tariff
    outlook_error: float | None
    import_ceiling: float

    def schedule(self, problem: Problem) -> Schedule:
        """Schedule each home's battery, starting from its minimum charge."""
        prices, batteries = problem.prices, problem.batteries
        timetable = read_timetable(self.tariff, prices)
        shared_bias = timetable_bias(self.weights, timetable.inputs)
        schedule = Schedule(np.empty_like(problem.demand_kw), np.empty_like(problem.demand_kw))
        for homes, block in blocks(problem, daily_outlook(problem, timetable, self.outlook_error)):
            efficiency = batteries.efficiency[homes.start]
            power, charge = run_block(
                self.weights,
                shared_bias,
                block,
                first_memory(block, self.weights.usual_day),
                timetable.dearness,
                timetable.first_slot,
                (f32(prices.step_hours * efficiency), f32(prices.step_hours / efficiency)),
                f32(self.import_ceiling),
            )
            usable_kwh = batteries.usable_kwh[homes, None].astype(f32)
            np.multiply(power.T[: len(usable_kwh)], usable_kwh, out=schedule.battery_kw[homes])
            np.multiply(charge.T[: len(usable_kwh)], usable_kwh, out=schedule.stored_kwh[homes])
            schedule.stored_kwh[homes] += batteries.min_kwh[homes, None].astype(f32)
        return schedule
