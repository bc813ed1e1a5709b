"""A feeder's homes in any draw and any of its years of weather."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

import networks
from pipeline.stages.homes import Population

Year = tuple[networks.Pool, networks.Placement]


@dataclass(frozen=True, eq=False)
class Years:
    """All that a task needs to make its own years.

    Attributes:
        demand: Today's, as a multiple of what was metered.
    """

    population: Population
    pv_share: float
    demand: float

    def of_draw(self, number: int, weather: Sequence[int] | None = None) -> Iterator[Year]:
        """A draw's years at today's demand: those named, or all from mild to extreme."""
        draw, who = self.population.draw(number), self.population.residents(number)
        has_pv = who.has_pv(round(self.pv_share * self.population.homes))
        placement = networks.Placement(who.trace, self.demand, has_pv, np.zeros_like(has_pv)[None])
        for year in range(len(draw.weather)) if weather is None else weather:
            yield draw.year(year).pool(), placement

    def typical(self, number: int) -> Year:
        """A draw's middle year of weather."""
        return next(self.of_draw(number, [(self.population.weather_years - 1) // 2]))
