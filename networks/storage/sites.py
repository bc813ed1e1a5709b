"""Where on a radial feeder a shared battery may stand, and connecting it there as a load."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import splu

from networks.arrays import Bools, Floats, Ints
from networks.errors import FeederError, listed
from networks.model.elements import GROUND
from networks.model.feeder import Feeder
from networks.model.flow import Power
from networks.model.loads import CONSTANT_POWER, NO_SHAPE, Legs

# A phase whose voltage one kW would move by more than this has no path to earth.
_FLOATING_PU_PER_KW = 0.2


def connect_batteries(feeder: Feeder, buses: Sequence[int] | Ints) -> Feeder:
    """The feeder with a battery at each of these buses, after its own loads, and idle.

    A battery draws equal power from each phase of its bus, to the neutral or else to earth.
    The batch and OpenDSS engines solve the result.
    """
    loads, count = feeder.loads, len(buses)
    if not count:
        return feeder
    stem = "battery"
    while any(name.startswith(stem) for name in loads.names):
        stem += "_"
    names = [f"{stem}{unit + 1}" for unit in range(count)]
    phases, neutrals = zip(*(wires(feeder, bus) for bus in buses), strict=True)
    widths = np.array([len(each) for each in phases])
    if not widths.all():
        dead = feeder.buses.names[buses[int(widths.argmin())]]
        raise FeederError(f"Bus {dead} has no live phase, so a battery cannot connect there.")
    legs = Legs(
        np.append(loads.legs.load, len(loads) + np.repeat(np.arange(count), widths)),
        np.concatenate([loads.legs.plus, *phases]),
        np.append(loads.legs.minus, np.repeat(neutrals, widths)),
        np.append(loads.legs.share, np.repeat(1 / widths, widths)),
    )
    more = replace(
        loads,
        names=(*loads.names, *names),
        bus=np.append(loads.bus, buses),
        kw=np.pad(loads.kw, (0, count)),
        kvar=np.pad(loads.kvar, (0, count)),
        nominal_v=np.append(loads.nominal_v, [feeder.nodes.base_v[each[0]] for each in phases]),
        is_home=np.pad(loads.is_home, (0, count)),
        legs=legs,
        voltage_model=np.vstack([loads.voltage_model, np.tile(CONSTANT_POWER, (count, 2, 1))]),
        shape=np.append(loads.shape, [NO_SHAPE] * count),
        shape_scale=np.pad(loads.shape_scale, ((0, count), (0, 0))),
    )
    commands = [_command(feeder, *unit) for unit in zip(names, phases, neutrals, strict=True)]
    return replace(
        feeder,
        loads=more,
        script="\n".join([feeder.script, *commands]),
        pandapower_json=None,
        refusals={**feeder.refusals, "pandapower": "it has added batteries. Use batch or opendss."},
    )


def battery_power(connected: Feeder, power: Power, battery_kw: Floats) -> Power:
    """The same powers, and those of the batteries that were last connected to this feeder.

    Args:
        battery_kw: Positive when charging, shape (battery, step).
    """
    count, loads = len(battery_kw), len(connected.loads)
    below = ((0, count), (0, 0))
    return replace(
        power,
        kw=np.vstack([power.kw, battery_kw], dtype=power.kw.dtype),
        kvar=None if power.kvar is None else np.pad(power.kvar, below),
        pv_kw=None if power.pv_kw is None else np.pad(power.pv_kw, below),
        inverter_kva=None if power.inverter_kva is None else np.pad(power.inverter_kva, below[0]),
        loads=np.append(power.driven_loads(connected), np.arange(loads - count, loads)),
    )


def wires(feeder: Feeder, bus: int) -> tuple[Ints, int]:
    """The nodes of a bus's live phases, and its neutral's or `GROUND`."""
    nodes = feeder.nodes
    at_bus = np.flatnonzero(nodes.bus == bus)
    at_bus = at_bus[np.argsort(nodes.number[at_bus])]
    is_live = nodes.is_live[at_bus]
    # A wire that is dead but numbered as a phase may be one that nothing supplies.
    neutrals = at_bus[~is_live & (nodes.number[at_bus] > 3)]
    return at_bus[is_live][:3], int([*neutrals, GROUND][0])


def _command(feeder: Feeder, name: str, phases: Ints, neutral: int) -> str:
    from networks.opendss.syntax import quoted

    nodes = feeder.nodes
    numbers = [*nodes.number[phases], 0 if neutral == GROUND else nodes.number[neutral]]
    bus = ".".join([feeder.buses.names[nodes.bus[phases[0]]], *map(str, numbers)])
    kv = nodes.base_v[phases[0]] / 1000 * (1 if len(phases) == 1 else 3**0.5)
    return (
        f"new load.{name} phases={len(phases)} bus1={quoted(bus)} kv={kv:.9g} kw=0 kvar=0 "
        "status=fixed vminpu=0.05 vlowpu=0.01 vmaxpu=100"
    )


def require_radial(feeder: Feeder) -> None:
    """Raise `FeederError`, and name the branches that close loops, if the feeder is meshed."""
    first, second = np.concatenate([feeder.lines.buses, feeder.transformers.buses]).T
    parent = feeder.buses.parent
    closes = (first != second) & (parent[first] != second) & (parent[second] != first)
    if closes.any():
        names = np.array([*feeder.lines.names, *feeder.transformers.names])[closes].tolist()
        raise FeederError(
            f"The feeder {feeder.name} is meshed, and the branch-flow model needs a radial one. "
            f"Loops are closed by {listed(names)}.\nOpen each loop in the model where it is open "
            "in service."
        )


def candidate_sites(feeder: Feeder, most: int | None = None) -> Ints:
    """The buses at which load joins the feeder, or a transformer does, those serving most first.

    Between two of these a given schedule's losses are linear in the battery's position, so one
    end is at least as good as any bus between. Buses with no path to earth are left out.

    Args:
        most: How many to keep; by default, all.

    Returns:
        Indices into `feeder.buses`.
    """
    parent = feeder.buses.parent
    attached = np.bincount(
        np.append(feeder.loads.bus, feeder.generators.bus).astype(np.intp), minlength=len(parent)
    )
    served = attached.copy()
    for bus in feeder.buses.outward()[::-1]:
        if parent[bus] >= 0:
            served[parent[bus]] += served[bus]
    branches = np.bincount(parent[(served > 0) & (parent >= 0)], minlength=len(parent))
    is_site = (attached > 0) | (branches > 1)
    is_site[feeder.transformers.buses[:, 1]] = True
    buses = np.flatnonzero(is_site & (served > 0) & (parent >= 0))
    buses = buses[np.lexsort((feeder.buses.distance_m[buses], -served[buses]))][:most]
    return buses[is_earthed(feeder, buses)]


def is_earthed(feeder: Feeder, buses: Ints) -> Bools:
    """Whether a battery at each bus would have a live phase, and a return for its current."""
    solve = splu(feeder.elements.admittance_matrix()).solve
    earthed = np.zeros(len(buses), np.bool_)
    for index, bus in enumerate(buses):
        phases, neutral = wires(feeder, bus)
        if len(phases):
            current_a = np.zeros(len(feeder.nodes) + 1, complex)
            current_a[[phases[0], neutral]] = 1, -1
            ohms = abs(solve(current_a[:-1]) @ current_a[:-1])
            earthed[index] = 1000 * ohms < _FLOATING_PU_PER_KW * feeder.nodes.base_v[phases[0]] ** 2
    return earthed


def supplying_transformer(feeder: Feeder, bus: int) -> int | None:
    """The nearest transformer on the way from a bus to the source, regulators aside."""
    transformers = feeder.transformers
    while bus >= 0:
        found = np.flatnonzero((transformers.buses[:, 1] == bus) & transformers.is_counted)
        if len(found):
            return int(found[0])
        bus = int(feeder.buses.parent[bus])
    return None
