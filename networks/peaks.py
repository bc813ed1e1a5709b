"""Yearly peaks of many placements."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from networks.arrays import Floats, Ints
from networks.flow import Engine
from networks.pool import Placement, Pool, placement_power


@dataclass(frozen=True, eq=False)
class Peaks:
    """A row for each case of each placement, in order."""

    transformer_kva: Floats
    overloaded_length_m: Floats
    unsolved_steps: Ints
    peak_step: Ints
    curtailed_kwh: Floats
    solved_steps: Ints


def yearly_peaks(
    engine: Engine, pool: Pool, placements: Sequence[Placement], whole_years: bool = False
) -> Peaks:
    """The yearly peaks of every case."""
    feeder, rows = engine.feeder, []
    for placement in placements:
        for case in range(placement.cases):
            power = placement_power(feeder, pool, placement, case)
            order = np.argsort((power.kw - power.pv_kw).sum(axis=0))
            steps = order if whole_years else np.union1d(order[:16], order[-16:])
            flow = engine.solve(power.at(steps))
            kva = np.nan_to_num(flow.transformer_kva)
            over = np.nan_to_num(flow.line_current_a).max(axis=1) > feeder.lines.rating_a
            loading = (kva / feeder.transformers.rating_kva[:, None]).max(axis=0, initial=0)
            curtailed = np.nansum(flow.curtailed_kw) * pool.step_hours
            length, unsolved = over @ feeder.lines.length_m, np.sum(~flow.solved)
            step = steps[loading.argmax()]
            rows.append((kva.max(axis=1), length, unsolved, step, curtailed, len(steps)))
    return Peaks(*map(np.array, zip(*rows, strict=True)))
