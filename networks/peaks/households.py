"""A pool and its placements as the scan reads them, a block of steps at a time.

The pool is held in 16-bit integers, block after block, which a scan reads several times as fast.
Block b starts at step b × `LANES`, but the last is moved back to end with the year.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from networks.arrays import Floats, Ints
from networks.batch.compiling import inlined, kernel
from networks.batch.injections import left_alone
from networks.batch.network import reduce_network
from networks.batch.simd import (
    LANES,
    SLOT,
    Lanes,
    load,
    maximum,
    minimum,
    prefetch,
    repeat,
    store,
    where,
    workspace,
)
from networks.model.feeder import Feeder
from networks.model.inverters import InverterSettings, inverter_output, sensed_voltage_v
from networks.peaks.monitoring import Estimator, Spread
from networks.peaks.pool import Placement, Pool, largest_size

DEMAND, PV, FIRST_LEVEL = 0, 1, 2
_FULL_SCALE = 16_000  # so that a difference of two fits
# Every third block holds the same half-hours of the day. Forty-eight of them are about a month.
_CYCLE, _MONTH = 3, 48


class PackedPool(NamedTuple):
    """The parts are demand, PV, the battery at each level, and any added demand.

    Attributes:
        counts: Shape (block, trace, part, lane).
        kw_per_count: Shape (trace,).
        steps: The pool's.
        highest: Blocks like those of `counts` that each import at least as much as several of
            them, provided that homes with batteries have PV.
        covered_by: Each block's row of `highest`, shape (block,).
        added: The part that holds the added demand, or 0 if there is none.
    """

    counts: Ints
    kw_per_count: Floats
    steps: int
    highest: Ints
    covered_by: Ints
    added: int


_PACKED: WeakKeyDictionary[Pool, PackedPool] = WeakKeyDictionary()


def packed(pool: Pool) -> PackedPool:
    """The packed copy of a pool of `LANES` or more steps, which is kept for as long as the pool."""
    if pool not in _PACKED:
        _PACKED[pool] = _pack(pool)
    return _PACKED[pool]


def _pack(pool: Pool) -> PackedPool:
    traces, parts = len(pool.demand_kw), FIRST_LEVEL + len(pool.demand_levels)
    added, parts = (0, parts) if pool.added_kw is None else (parts, parts + 1)
    block = np.arange(-(-pool.steps // LANES))
    covered_by = block // _MONTH * _CYCLE + block % _CYCLE
    counts = workspace(len(block), traces, parts, dtype=np.int16)
    highest = workspace(covered_by.max() + 1, traces, parts, dtype=np.int16)
    found = PackedPool(counts, np.empty(traces, np.float32), pool.steps, highest, covered_by, added)
    _fill(pool.demand_kw, pool.pv_kw, pool.battery_kw, pool.added_rows, found)
    return found


@kernel
def _fill(
    demand_kw: Floats, pv_kw: Floats, battery_kw: Floats, added_kw: Floats, pool: PackedPool
) -> None:
    for trace in range(len(demand_kw)):
        most = max(largest_size(demand_kw[trace]), largest_size(pv_kw[trace]), 1e-6)
        for level in range(len(battery_kw)):
            most = max(most, largest_size(battery_kw[level, trace]))
        if pool.added:
            most = max(most, largest_size(added_kw[trace]))
        pool.kw_per_count[trace] = most / _FULL_SCALE
        per_kw = np.float32(_FULL_SCALE / most)
        for block, row in enumerate(pool.covered_by):
            step = min(block * LANES, pool.steps - LANES)
            counts, highest = pool.counts[block, trace], pool.highest[row, trace]
            demand, sun = demand_kw[trace, step:], pv_kw[trace, step:]
            for lane in range(LANES):
                counts[DEMAND, lane] = np.rint(per_kw * demand[lane])
                # The faintest sun still wakes an inverter.
                counts[PV, lane] = np.ceil(per_kw * sun[lane])
            for lane in range(LANES):
                highest[DEMAND, lane] = max(highest[DEMAND, lane], counts[DEMAND, lane])
                highest[PV, lane] |= counts[PV, lane] > 0
            for lane in range(LANES if pool.added else 0):
                counts[pool.added, lane] = np.rint(per_kw * added_kw[trace, step + lane])
                highest[pool.added, lane] = max(highest[pool.added, lane], counts[pool.added, lane])
            for level in range(len(battery_kw)):
                part, stored = FIRST_LEVEL + level, battery_kw[level, trace, step:]
                for lane in range(LANES):
                    counts[part, lane] = np.rint(per_kw * stored[lane])
                for lane in range(LANES):
                    imported = np.int16(counts[part, lane] - counts[PV, lane])
                    highest[part, lane] = max(highest[part, lane], imported)


class Households(NamedTuple):
    """Cases are numbered through all the placements.

    Attributes:
        pool: The traces.
        own_kva: kW and kvar of what is left to itself, shape (2, own, step or lane).
        kvar_per_kw: Of demand.
        export_limit_kw: Infinite if there is none.
        offset: Where each home's trace starts in a block of the pool, shape (placement, home).
        factors: The kW of a count of each home's demand, its PV, its battery at the levels below
            and above, and its added demand; zero for what it never has, shape (placement, home, 5).
        idle_kvar: What Volt/Var absorbs at no-load voltage in the sun, shape (placement, home).
        levels: Where those two levels start in a trace, shape (placement, 2).
        case_start: Each placement's first case, shape (placement + 1,).
        change_start: Each case's first change from the case before, shape (case + 1,).
        changed_home: Shape (change,).
        change: 1 if it gains a battery and −1 if it loses one, shape (change,).
    """

    pool: PackedPool
    own_kva: Floats
    kvar_per_kw: float
    export_limit_kw: float
    offset: Ints
    factors: Floats
    idle_kvar: Floats
    levels: Ints
    case_start: Ints
    change_start: Ints
    changed_home: Ints
    change: Floats


def to_households(
    feeder: Feeder, inverters: InverterSettings, pool: Pool, placements: Sequence[Placement]
) -> Households:
    """Pack the placements."""
    trace = np.array([one.trace for one in placements])
    has_pv = np.array([one.has_pv for one in placements])
    kva = pool.pv_size_kw[trace] * has_pv
    no_load_v = np.abs(feeder.loads.legs.across(feeder.nodes.no_load_v))
    sensed_v = sensed_voltage_v(feeder.loads, no_load_v)[feeder.homes]
    _, idle_kvar = inverter_output(inverters, sensed_v, kva, kva, kva)
    around = np.array([pool.levels_around(one.demand_scale) for one in placements])
    has_battery = np.array([one.has_battery.any(axis=0) for one in placements])
    scale, weight = np.array([[one.demand_scale] for one in placements]), around[:, 2:]
    factors = np.broadcast_arrays(
        scale, has_pv, has_battery * (1 - weight), has_battery * weight, 1
    )
    counts = packed(pool)
    changes = np.concatenate(
        [np.diff(one.has_battery.astype(np.int8), axis=0, prepend=0) for one in placements]
    )
    case, home = np.nonzero(changes)
    return Households(
        counts,
        _own_all_year(feeder, pool.sun.tobytes(), pool.step_hours),
        pool.kvar_per_kw,
        np.inf if inverters.export_limit_kw is None else inverters.export_limit_kw,
        offset=trace * counts.counts[0, 0].size,
        factors=(np.stack(factors, -1) * counts.kw_per_count[trace, None]).astype(np.float32),
        idle_kvar=idle_kvar.astype(np.float32),
        levels=(FIRST_LEVEL + around[:, :2].astype(np.intp)) * LANES,
        case_start=np.cumsum([0, *(one.cases for one in placements)]),
        change_start=np.searchsorted(case, np.arange(len(changes) + 1)),
        changed_home=home.astype(np.uint32),
        change=changes[case, home].astype(np.float32),
    )


@lru_cache(maxsize=2)
def _own_all_year(feeder: Feeder, sun_bytes: bytes, step_hours: float) -> Floats:
    sun = np.frombuffer(sun_bytes, np.float32)
    return own_at_no_load(feeder, np.arange(len(sun)) * step_hours, step_hours, sun)


def own_at_no_load(
    feeder: Feeder, hours: Floats | None, step_hours: float, sun: Floats | None
) -> Floats:
    """The powers at no-load voltage of the loads and generators that are not homes.

    Returns:
        kW and kvar, shape (2, own, step). If none varies, the last axis only repeats one value.
    """
    legs = reduce_network(feeder, ()).legs
    own, own_kva, model = left_alone(feeder, feeder.homes, hours, step_hours, sun)
    first = legs.start[own]
    ratio = np.abs(legs.no_load[first]) * legs.per_nominal[first]
    z, i, p, exponent = model.T
    own_kva *= (z * ratio**2 + i * ratio + p * ratio**exponent)[..., None]
    return own_kva


@inlined
def net_kw(kw: Lanes, pv_kw: Lanes, export_limit_kw: float) -> Lanes:
    """What a home draws once its PV is held to the export limit."""
    return kw - minimum(maximum(kw + export_limit_kw, 0), pv_kw)


@inlined
def own_power(own_kva: Floats, row: int, step: int) -> tuple[Lanes, Lanes]:
    """One block's kW and kvar of a load or generator that is left to itself."""
    _, count, steps = own_kva.shape
    at = row * steps + min(step, steps - LANES)
    return load(own_kva, at), load(own_kva, count * steps + at)


@inlined
def column_power(
    homes: Households, placement: int, column: int, step: int
) -> tuple[Lanes, Lanes, Lanes]:
    """One block's kW and kvar without a battery, and the kW that a battery would add."""
    if column >= homes.offset.shape[1]:
        kw, kvar = own_power(homes.own_kva, column - homes.offset.shape[1], step)
        return kw, kvar, repeat(0)
    # Multiplying by zero is quicker than a branch that cannot be foreseen.
    counts, factors, levels = homes.pool.counts, homes.factors, homes.levels
    ahead = counts.strides[0] // counts.itemsize
    at = (step + LANES - 1) // LANES * ahead + homes.offset[placement, column]
    demand = factors[placement, column, 0] * _read(counts, at + DEMAND * LANES, ahead)
    pv_kw = factors[placement, column, 1] * _read(counts, at + PV * LANES, ahead)
    stored = factors[placement, column, 2] * _read(counts, at + levels[placement, 0], ahead)
    stored += factors[placement, column, 3] * _read(counts, at + levels[placement, 1], ahead)
    kvar = homes.kvar_per_kw * demand
    if homes.pool.added:
        demand += factors[placement, column, 4] * _read(
            counts, at + homes.pool.added * LANES, ahead
        )
    if homes.idle_kvar[placement, column]:
        kvar += where(pv_kw > 0, homes.idle_kvar[placement, column], 0)
    if homes.export_limit_kw == np.inf:
        return demand - pv_kw, kvar, stored
    kw = net_kw(demand, pv_kw, homes.export_limit_kw)
    return kw, kvar, net_kw(demand + stored, pv_kw, homes.export_limit_kw) - kw


@inlined
def _read(counts: Ints, at: int, ahead: int) -> Lanes:
    prefetch(counts, at + ahead)
    return load(counts, at)


@inlined
def clear_inputs(inputs: int, values: Floats) -> None:
    """Set a program's inputs to those of no load."""
    for variable in range(inputs):
        store(values, variable * SLOT, variable == 0)
        store(values, variable * SLOT + LANES, 0)


@inlined
def add_column(spread: Spread, column: int, kw: Lanes, kvar: Lanes, values: Floats) -> None:
    """Add a column's power to a program's inputs."""
    for term in range(spread.start[column], spread.start[column + 1]):
        at, factor = spread.target[term] * SLOT, spread.coefficient[term]
        store(values, at, load(values, at) + (factor.real * kw + factor.imag * kvar))
        at += LANES
        store(values, at, load(values, at) + (factor.imag * kw - factor.real * kvar))


@kernel
def place(
    homes: Households,
    placement: int,
    step: int,
    estimator: Estimator,
    values: Floats,
    battery: Floats,
) -> None:
    """Set one block's inputs without batteries, and what each would add, shape (column, lane)."""
    spread = estimator.spread
    clear_inputs(estimator.program.inputs, values)
    for column in range(len(spread.start) - 1):
        if spread.start[column] < spread.start[column + 1]:
            kw, kvar, added = column_power(homes, placement, column, step)
            add_column(spread, column, kw, kvar, values)
            store(battery, column * LANES, added)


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
