"""A pool and its placements as the scan reads them, a block of steps at a time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from networks.arrays import Bools, Floats, Ints
from networks.batch.lanes import (
    LANES,
    SLOT,
    Lanes,
    kernel,
    load,
    maximum,
    minimum,
    prefetch,
    repeat,
    store,
)
from networks.pool import Placement, Pool
from networks.screening.watchlist import Spread


class Households(NamedTuple):
    """Cases are numbered through all the placements.

    Attributes:
        demand_kw: The pool's.
        pv_kw: The pool's.
        battery_kw: The pool's.
        own_kva: kW and kvar of what is left to itself, shape (2, own, step or lane).
        kvar_per_kw: Of demand.
        export_limit_kw: Infinite if there is none.
        trace: Shape (placement, home).
        has_pv: Shape (placement, home).
        has_battery: In any case, shape (placement, home).
        demand_scale: Shape (placement,).
        levels: The levels of battery below and above it, shape (placement, 2).
        weight: Of the level above, shape (placement,).
        case_start: Each placement's first case, shape (placement + 1,).
        change_start: Each case's first change from the case before, shape (case + 1,).
        changed_home: Shape (change,).
        change: 1 if it gains a battery and −1 if it loses one, shape (change,).
    """

    demand_kw: Floats
    pv_kw: Floats
    battery_kw: Floats
    own_kva: Floats
    kvar_per_kw: float
    export_limit_kw: float
    trace: Ints
    has_pv: Bools
    has_battery: Bools
    demand_scale: Floats
    levels: Ints
    weight: Floats
    case_start: Ints
    change_start: Ints
    changed_home: Ints
    change: Floats


def to_households(
    pool: Pool, placements: Sequence[Placement], own_kva: Floats, export_limit_kw: float
) -> Households:
    """Pack the placements. The pool is not copied."""
    around = np.array([pool.levels_around(one.demand_scale) for one in placements])
    changes = np.concatenate(
        [np.diff(one.has_battery.astype(np.int8), axis=0, prepend=0) for one in placements]
    )
    case, home = np.nonzero(changes)
    return Households(
        pool.demand_kw,
        pool.pv_kw,
        pool.battery_kw,
        own_kva,
        pool.kvar_per_kw,
        export_limit_kw,
        trace=np.array([one.trace for one in placements]),
        has_pv=np.array([one.has_pv for one in placements]),
        has_battery=np.array([one.has_battery.any(axis=0) for one in placements]),
        demand_scale=np.array([one.demand_scale for one in placements], np.float32),
        levels=around[:, :2].astype(np.intp),
        weight=around[:, 2].astype(np.float32),
        case_start=np.cumsum([0, *(one.cases for one in placements)]),
        change_start=np.searchsorted(case, np.arange(len(changes) + 1)),
        changed_home=home.astype(np.uint32),
        change=changes[case, home].astype(np.float32),
    )


@kernel
def net_kw(kw: Lanes, pv_kw: Lanes, export_limit_kw: float) -> Lanes:
    """What a home draws once its PV is held to the export limit."""
    return kw - minimum(maximum(kw + export_limit_kw, 0), pv_kw)


@kernel
def place(homes: Households, placement: int, step: int, drawn: Floats, battery: Floats) -> None:
    """Fill one block's kW and kvar without batteries, and the kW that each battery would add.

    Args:
        drawn: Shape (column, 2, lane).
        battery: Shape (column, lane).
    """
    _, traces, steps = homes.battery_kw.shape
    scale, weight = homes.demand_scale[placement], homes.weight[placement]
    lower = homes.levels[placement, 0] * traces * steps
    upper = homes.levels[placement, 1] * traces * steps
    count = homes.trace.shape[1]
    for home in range(count):
        at = homes.trace[placement, home] * steps + step
        demand, pv_kw, added = scale * load(homes.demand_kw, at), repeat(0), repeat(0)
        prefetch(homes.demand_kw, at + LANES)
        if homes.has_pv[placement, home]:
            pv_kw = load(homes.pv_kw, at)
            prefetch(homes.pv_kw, at + LANES)
        kw = net_kw(demand, pv_kw, homes.export_limit_kw)
        if homes.has_battery[placement, home]:
            low, high = load(homes.battery_kw, lower + at), load(homes.battery_kw, upper + at)
            prefetch(homes.battery_kw, lower + at + LANES)
            prefetch(homes.battery_kw, upper + at + LANES)
            added = net_kw(demand + low + weight * (high - low), pv_kw, homes.export_limit_kw) - kw
        store(drawn, home * SLOT, kw)
        store(drawn, home * SLOT + LANES, homes.kvar_per_kw * demand)
        store(battery, home * LANES, added)
    place_own(homes.own_kva, step, count, drawn)


@kernel
def place_own(own_kva: Floats, step: int, first_column: int, drawn: Floats) -> None:
    """Fill one block's kW and kvar for the loads and generators that are left to themselves."""
    _, count, steps = own_kva.shape
    for row in range(count):
        for part in range(2):
            own = load(own_kva, (part * count + row) * steps + min(step, steps - LANES))
            store(drawn, (first_column + row) * SLOT + part * LANES, own)


@kernel
def set_inputs(spread: Spread, inputs: int, drawn: Floats, values: Floats) -> None:
    """Set a program's inputs from the columns' kW and kvar."""
    for variable in range(inputs):
        store(values, variable * SLOT, variable == 0)
        store(values, variable * SLOT + LANES, 0)
    start, target, coefficient = spread
    for column in range(len(start) - 1):
        kw, kvar = load(drawn, column * SLOT), load(drawn, column * SLOT + LANES)
        for term in range(start[column], start[column + 1]):
            at, factor = target[term] * SLOT, coefficient[term]
            store(values, at, load(values, at) + (factor.real * kw + factor.imag * kvar))
            at += LANES
            store(values, at, load(values, at) + (factor.imag * kw - factor.real * kvar))


@kernel
def add_batteries(
    homes: Households, case: int, spread: Spread, battery: Floats, values: Floats
) -> None:
    """Move a program's inputs on from the case before."""
    start, target, coefficient = spread
    for change in range(homes.change_start[case], homes.change_start[case + 1]):
        home = homes.changed_home[change]
        kw = homes.change[change] * load(battery, home * LANES)
        for term in range(start[home], start[home + 1]):
            at, factor = target[term] * SLOT, coefficient[term]
            store(values, at, load(values, at) + factor.real * kw)
            store(values, at + LANES, load(values, at + LANES) + factor.imag * kw)
