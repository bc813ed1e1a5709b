"""Compile the power flow's kernels on a worker that would otherwise wait for the PFA's training."""

from dataclasses import replace

import numpy as np

import hem
import networks
from dask_config import Shared, Task, share
from pipeline.planning.days import Point, Street, sample_cases
from pipeline.planning.solving import Judging, measure_case
from pipeline.stages.batteries import Equipment
from pipeline.stages.homes import Population

# On more homes than this, compiling is a small part of a run.
_MOST_HOMES = 300


def warm_up_tasks(engine: Shared, population: Population, engine_name: str) -> list[Task]:
    """Numba keeps what it compiles on disk, so other workers then load it. It saves a minute."""
    if engine_name != "batch" or population.homes > _MOST_HOMES:
        return []
    return [Task(_warm_up, engine, share(replace(population, weather_years=1, seed=0)))]


def _warm_up(engine: networks.Engine, population: Population) -> dict[str, np.ndarray]:
    draw, who, rng = population.draw(0), population.residents(0), np.random.default_rng(0)
    placement = networks.Placement(who.trace, 1, who.has_pv(population.homes), who.has_pv([0, 1]))
    networks.yearly_peaks(engine, draw.year(0).pool(), [placement])

    equipment = Equipment(hem.SelfConsumption(), hem.Tariff(), hem.BatteryRange(), None)
    point = Point(1, 1, 0.5, tuple(one.today for one in population.owned))
    street = Street(engine.feeder, draw, who, [point], None, rng)
    (((case,),),) = sample_cases([street], 0, equipment, 20)
    # With limits this low, batteries are called.
    limits, terms = networks.Limits(transformer_loading=0.05), hem.DispatchSettings(most_events=366)
    measure_case(engine, case, Judging(limits, networks.ThermalSettings(), terms, False), rng)
    return {}
