"""Kernels that run the linear estimate through a year.

A direction is 0 for import and 1 for export. Estimates are kept squared, in kVA². Block b starts at
step b × `LANES`, but the last is moved back to end with the year.
"""

from typing import NamedTuple

from networks.arrays import Bools, Floats, Ints
from networks.batch.lanes import (
    LANES,
    SLOT,
    Lanes,
    copysign,
    first_lane,
    kernel,
    largest,
    load,
    maximum,
    repeat,
    sqrt,
    store,
    where,
)
from networks.batch.network import Legs
from networks.batch.program import Program, run
from networks.screening.households import (
    Households,
    add_batteries,
    net_kw,
    place,
    place_own,
    set_inputs,
)
from networks.screening.watchlist import Estimator, Spread

# Blocks that all placements read in turn, while that part of the pool is in the cache.
GROUP = 6
# A block counts as far from every peak if nothing in it reaches this share of one.
NEAR = 0.85
# A load behind an impedance has a solution until its linear voltage drop reaches a quarter.
# Unbalance between phases can bring that down to about a fifth.
_STRESS_PU = 0.15


class Scratch(NamedTuple):
    """Workspaces: the estimator's variables, the network's, and three for the columns."""

    values: Floats
    network_values: Floats
    drawn: Floats
    envelope: Floats
    battery: Floats


class Voltages(NamedTuple):
    """The network's program as far as the legs' voltages, and the columns as its inputs."""

    program: Program
    iterated: int
    legs: Legs
    spread: Spread


class Records(NamedTuple):
    """What a first pass finds.

    Attributes:
        peak: Shape (case, watch, direction). Zero for a line that stays below `least`.
        step: Where the peak is, shape (case, watch, direction).
        trigger: Anything smaller changes no record, shape (case, watch, direction).
        least: Shape (watch,).
        rating: Shape (watch,).
        nearness: At least each block's largest share of a watch's peak or rating, whichever is
            more, or `NEAR`² if that is more, shape (placement, block).
        stressed: Steps whose voltage drop may leave no solution, shape (placement, step).
    """

    peak: Floats
    step: Ints
    trigger: Floats
    least: Floats
    rating: Floats
    nearness: Floats
    stressed: Bools


@kernel
def find_peaks(
    homes: Households,
    estimator: Estimator,
    voltages: Voltages,
    groups: Ints,
    scratch: Scratch,
    records: Records,
) -> None:
    """Fill the records, visiting each group of blocks in the order given."""
    steps, program = homes.demand_kw.shape[1], estimator.program
    values, _, drawn, envelope, battery = scratch
    trigger = records.trigger
    for group in groups:
        blocks = range(group * GROUP, min((group + 1) * GROUP, records.nearness.shape[1]))
        for placement in range(len(homes.trace)):
            for block in blocks:
                step = min(block * LANES, steps - LANES)
                place(homes, placement, step, drawn, battery)
                _raise_envelope(drawn, battery, block == blocks.start, envelope)
                set_inputs(estimator.spread, program.inputs, drawn, values)
                for case in range(homes.case_start[placement], homes.case_start[placement + 1]):
                    add_batteries(homes, case, estimator.spread, battery, values)
                    run(program, values, program.inputs, len(values))
                    _record(estimator, values, placement, case, block, step, trigger, records)

            # One sweep of each home's highest import clears the whole group on a sound feeder.
            if _stressed(voltages, envelope, scratch.network_values):
                for block in blocks:
                    step = min(block * LANES, steps - LANES)
                    place(homes, placement, step, drawn, battery)
                    _raise_envelope(drawn, battery, True, envelope)
                    lanes = _stressed(voltages, envelope, scratch.network_values)
                    _mark(lanes, records.stressed, placement, step)


@kernel
def _signed_square(values: Floats, variable: int, inward: complex) -> Lanes:
    real, imag = load(values, variable * SLOT), load(values, variable * SLOT + LANES)
    return copysign(real * real + imag * imag, real * inward.real + imag * inward.imag)


@kernel
def _record(
    estimator: Estimator,
    values: Floats,
    placement: int,
    case: int,
    block: int,
    step: int,
    trigger: Floats,
    records: Records,
) -> None:
    peak, nearness = records.peak, records.nearness
    for gauge, watch in enumerate(estimator.watch):
        signed = _signed_square(values, estimator.variable[gauge], estimator.inward[gauge])
        if not (signed > trigger[case, watch, 0]) | (signed < -trigger[case, watch, 1]):
            continue
        for direction in range(2):
            size = (1 - 2 * direction) * signed
            if not size > trigger[case, watch, direction]:
                continue
            most = largest(size)
            if most > peak[case, watch, direction]:
                peak[case, watch, direction] = most
                records.step[case, watch, direction] = step + first_lane(size == most)
            level = max(peak[case, watch, 0], peak[case, watch, 1], records.rating[watch])
            nearness[placement, block] = max(nearness[placement, block], most / level)
            wanted = min(peak[case, watch, direction], NEAR**2 * level)
            trigger[case, watch, direction] = max(wanted, records.least[watch])


@kernel
def _raise_envelope(drawn: Floats, battery: Floats, afresh: bool, envelope: Floats) -> None:
    """Keep each column's highest kW, with or without its battery, and its highest kvar."""
    for column in range(len(drawn)):
        at = column * SLOT
        kw = load(drawn, at) + maximum(load(battery, column * LANES), 0)
        kvar = load(drawn, at + LANES)
        if not afresh:
            kw, kvar = maximum(kw, load(envelope, at)), maximum(kvar, load(envelope, at + LANES))
        store(envelope, at, kw)
        store(envelope, at + LANES, kvar)


@kernel
def _stressed(voltages: Voltages, drawn: Floats, values: Floats) -> int:
    """The lanes in which some leg is on the way to having no solution."""
    program, iterated, legs, spread = voltages
    set_inputs(spread, program.inputs, drawn, values)
    run(program, values, program.inputs, iterated)
    worst = repeat(0)
    for leg, variable in enumerate(legs.change):
        no_load = legs.no_load[leg]
        real, imag = load(values, variable * SLOT), load(values, variable * SLOT + LANES)
        scale = 1 / (no_load.real**2 + no_load.imag**2)
        along = (real * no_load.real + imag * no_load.imag) * scale
        across = (imag * no_load.real - real * no_load.imag) * scale
        worst = maximum(across * across - along, worst)
    return worst > _STRESS_PU


@kernel
def _mark(lanes: int, marks: Bools, row: int, step: int) -> None:
    while lanes:
        marks[row, step + first_lane(lanes)] = True
        lanes &= lanes - 1


@kernel
def find_above(
    homes: Households,
    estimator: Estimator,
    threshold: Floats,
    visit: Bools,
    scratch: Scratch,
    marks: Bools,
) -> None:
    """Mark the steps at which any estimate passes its threshold.

    Args:
        threshold: Shape (case, watch, direction).
        visit: Where to look, shape (placement, block).
        marks: Shape (case, step).
    """
    steps, program = homes.demand_kw.shape[1], estimator.program
    values, _, drawn, _, battery = scratch
    for block in range(visit.shape[1]):
        step = min(block * LANES, steps - LANES)
        for placement in range(len(visit)):
            if not visit[placement, block]:
                continue
            place(homes, placement, step, drawn, battery)
            set_inputs(estimator.spread, program.inputs, drawn, values)
            for case in range(homes.case_start[placement], homes.case_start[placement + 1]):
                add_batteries(homes, case, estimator.spread, battery, values)
                run(program, values, program.inputs, len(values))
                lanes = 0
                for gauge, watch in enumerate(estimator.watch):
                    signed = _signed_square(
                        values, estimator.variable[gauge], estimator.inward[gauge]
                    )
                    lanes |= signed > threshold[case, watch, 0]
                    lanes |= signed < -threshold[case, watch, 1]
                _mark(lanes, marks, case, step)


@kernel
def estimate(
    estimator: Estimator,
    power: tuple[Floats, Floats, Floats],
    own_kva: Floats,
    export_limit_kw: float,
    scratch: Scratch,
    signed_kva: Floats,
) -> None:
    """Estimate each watch's largest gauge, negative in export, for `LANES` or more steps.

    Args:
        power: The homes' kW, kvar and PV, each of shape (home, step).
        signed_kva: Zeros to fill, shape (watch, step).
    """
    kw, kvar, pv_kw = power
    count, steps = kw.shape
    program, values, drawn = estimator.program, scratch.values, scratch.drawn
    for block in range(0, steps, LANES):
        step = min(block, steps - LANES)
        for home in range(count):
            at = home * steps + step
            store(drawn, home * SLOT, net_kw(load(kw, at), load(pv_kw, at), export_limit_kw))
            store(drawn, home * SLOT + LANES, load(kvar, at))
        place_own(own_kva, step, count, drawn)
        set_inputs(estimator.spread, program.inputs, drawn, values)
        run(program, values, program.inputs, len(values))
        for gauge, watch in enumerate(estimator.watch):
            signed = _signed_square(values, estimator.variable[gauge], estimator.inward[gauge])
            size, old = sqrt(copysign(signed, 1)), load(signed_kva, watch * steps + step)
            larger = size > copysign(old, 1)
            store(signed_kva, watch * steps + step, where(larger, copysign(size, signed), old))
