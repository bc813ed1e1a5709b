"""Rough passes over a year, which cover all of a placement's cases at once.

One finds the lines that are never near their rating. The other finds the stressed steps: those
whose voltage drop may leave no solution.
"""

from typing import NamedTuple

import numpy as np

from networks.arrays import Bools, Floats
from networks.batch.compiling import kernel
from networks.batch.network import Legs, Network
from networks.batch.program import Program, run
from networks.batch.simd import LANES, SLOT, load, maximum, repeat, sqrt, store, workspace
from networks.peaks.households import Households, add_column, clear_inputs, column_power
from networks.peaks.monitoring import Gauging, Spread
from networks.peaks.scan import mark

# A load behind an impedance has a solution until its linear voltage drop reaches a quarter.
# Unbalance between phases can bring that down to about a fifth.
STRESS_PU = 0.15
# Blocks that one sweep of each column's highest import can clear.
_GROUP = 4


class _Voltages(NamedTuple):
    """The network's program as far as the legs' voltages, its inputs, and a workspace."""

    program: Program
    legs: Legs
    spread: Spread
    values: Floats


def yearly_bound(homes: Households, gauging: Gauging) -> Floats:
    """Each gauge's largest kVA if at each step the columns' currents were in phase, (gauge,)."""
    spread, program, variable, _, _ = gauging.estimator
    values, most = workspace(2, gauging.equations.shape[0])
    sizes = tuple(np.abs(terms.coefficient) for terms in (spread, program))
    _raise_bounds(homes, spread, program, sizes, values, most)
    return most.max(axis=1)[variable]


@kernel
def _raise_bounds(
    homes: Households,
    spread: Spread,
    program: Program,
    sizes: tuple[Floats, Floats],
    values: Floats,
    most: Floats,
) -> None:
    steps, inputs = homes.pool.steps, program.inputs
    spread_size, program_size = sizes
    for block in range(0, steps, LANES):
        step = min(block, steps - LANES)
        for placement in range(len(homes.offset)):
            for variable in range(inputs):
                store(values, variable * LANES, variable == 0)
            for column in range(len(spread.start) - 1):
                kw, kvar, added = column_power(homes, placement, column, step)
                kva = sqrt(maximum(kw * kw, (kw + added) * (kw + added)) + kvar * kvar)
                for term in range(spread.start[column], spread.start[column + 1]):
                    at = spread.target[term] * LANES
                    store(values, at, load(values, at) + spread_size[term] * kva)
            for variable in range(len(values)):
                at = variable * LANES
                if variable >= inputs:
                    kva, row = repeat(0), variable - inputs
                    for term in range(program.start[row], program.start[row + 1]):
                        kva += program_size[term] * load(values, program.source[term] // 2)
                    store(values, at, kva)
                store(most, at, maximum(load(values, at), load(most, at)))


def stressed_steps(homes: Households, network: Network, to_legs: Spread) -> Bools:
    """The steps that may have no solution in some case, shape (placement, step)."""
    voltages = _Voltages(network.program, network.legs, to_legs, workspace(network.iterated, 2))
    pool, envelope = homes.pool, workspace(len(to_legs.start) - 1, 2)

    def search(among: Households, doubtful: Bools) -> Bools:
        marks = np.zeros((len(doubtful), among.pool.steps), dtype=np.bool_)
        _find_stressed(among, np.ascontiguousarray(doubtful), voltages, envelope, marks)
        return marks

    # On a sound feeder, a few blocks of each month's highest imports clear the whole year.
    shape = (len(homes.offset), len(pool.highest))
    monthly = homes._replace(
        pool=pool._replace(counts=pool.highest, steps=shape[1] * LANES),
        own_kva=homes.own_kva.max(axis=2, keepdims=True).repeat(LANES, axis=2),
    )
    doubtful = search(monthly, np.ones(shape, dtype=np.bool_)).reshape(*shape, -1).max(axis=2)
    has_pv, has_battery = homes.factors[..., 1] > 0, homes.factors[..., 2:4].any(axis=2)
    doubtful[(has_battery & ~has_pv).any(axis=1)] = True
    return search(homes, doubtful[:, pool.covered_by])


@kernel
def _find_stressed(
    homes: Households, doubtful: Bools, voltages: _Voltages, envelope: Floats, marks: Bools
) -> None:
    """Mark the stressed steps in and around the `doubtful` blocks, shape (placement, block)."""
    steps = marks.shape[1]
    for first in range(0, steps, _GROUP * LANES):
        last = min(first + _GROUP * LANES, steps)
        for placement in range(len(marks)):
            in_doubt = False
            for block in range(first, last, LANES):
                in_doubt |= doubtful[placement, block // LANES]
            if not in_doubt:
                continue
            _fill_envelope(homes, placement, first, last, envelope)
            if _stressed(voltages, envelope):
                for block in range(first, last, LANES):
                    _fill_envelope(homes, placement, block, block + LANES, envelope)
                    lanes = _stressed(voltages, envelope)
                    mark(lanes, marks, placement, min(block, steps - LANES))


@kernel
def _fill_envelope(
    homes: Households, placement: int, first: int, last: int, envelope: Floats
) -> None:
    """Each column's highest kW, with or without its battery, and kvar, lane by lane."""
    steps = homes.pool.steps
    for column in range(len(envelope)):
        most_kw = most_kvar = repeat(-np.inf)
        for block in range(first, last, LANES):
            kw, kvar, added = column_power(homes, placement, column, min(block, steps - LANES))
            most_kw, most_kvar = maximum(kw + maximum(added, 0), most_kw), maximum(kvar, most_kvar)
        store(envelope, column * SLOT, most_kw)
        store(envelope, column * SLOT + LANES, most_kvar)


@kernel
def _stressed(voltages: _Voltages, drawn: Floats) -> int:
    """The lanes in which some leg is on the way to having no solution."""
    program, legs, spread, values = voltages
    clear_inputs(program.inputs, values)
    for column in range(len(drawn)):
        at = column * SLOT
        add_column(spread, column, load(drawn, at), load(drawn, at + LANES), values)
    run(program, values, program.inputs, len(values))
    worst = repeat(0)
    for leg, variable in enumerate(legs.change):
        no_load = legs.no_load[leg]
        real, imag = load(values, variable * SLOT), load(values, variable * SLOT + LANES)
        scale = 1 / (no_load.real**2 + no_load.imag**2)
        along = (real * no_load.real + imag * no_load.imag) * scale
        across = (imag * no_load.real - real * no_load.imag) * scale
        worst = maximum(across * across - along, worst)
    return worst > STRESS_PU
