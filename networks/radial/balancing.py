"""Turn a radial feeder of any phasing into one balanced circuit."""

from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import splu

from networks.arrays import Bools, Complexes, Floats, Ints
from networks.errors import FeederError
from networks.model.elements import GROUND
from networks.model.feeder import Feeder
from networks.radial.feeder import RadialFeeder


def balanced_equivalent(feeder: Feeder) -> RadialFeeder:
    """The feeder as a tree of single impedances, at the model's own loads and taps.

    Each section's impedance and rating are those that its current meets when it is shared among the
    conductors as the model's loads share it. So losses and loading allow for unbalance, and a
    voltage is the load-weighted mean of the phases. The model's generators are left out.

    Raises:
        FeederError: If the feeder has a loop or several sources.
    """
    elements, loads, count = feeder.elements, feeder.loads, len(feeder.buses)
    bus = np.append(feeder.nodes.bus, -1)[elements.node]
    is_far_end = _far_ends(feeder, bus)
    no_load_v = np.append(feeder.nodes.no_load_v, 0)[elements.node]
    load_kva = _sum_by(loads.bus, loads.kw + 1j * loads.kvar, count)

    is_near_end = ~is_far_end & (bus >= 0) & ~elements.is_source[elements.owner]
    near_bus = np.zeros(len(elements), dtype=int)
    near_bus[elements.owner[is_near_end]] = bus[is_near_end]
    idle_kva = no_load_v * (elements.current_matrix() @ feeder.nodes.no_load_v).conj() / 1e3
    idle_kva[elements.is_source[elements.owner]] = 0
    standing_kva = _sum_by(near_bus[elements.owner], idle_kva, count)

    order = feeder.buses.outward()
    is_loaded = np.abs(load_kva) > 0
    for each in order[:0:-1]:
        is_loaded[feeder.buses.parent[each]] |= is_loaded[each]
    # Where there is no load to say how current is shared, it is shared equally.
    current_a = np.where(is_loaded[bus], _load_currents(feeder), no_load_v) * is_far_end
    carried_kva = np.abs(
        _sum_by(bus[is_far_end], (no_load_v * current_a.conj())[is_far_end], count)
    )
    carried_kva /= 1e3
    lost_kva = _series_losses(feeder, bus, is_far_end, current_a)
    loading = _loading(feeder, bus, is_far_end, no_load_v, current_a)

    sections: list[dict[str, None]] = [{} for _ in range(count)]
    names = (*feeder.lines.names, *feeder.transformers.names)
    for conductor in np.flatnonzero(is_far_end & (elements.owner < len(names))):
        sections[bus[conductor]][names[elements.owner[conductor]]] = None
    place = np.argsort(order)
    radial = RadialFeeder(
        feeder.name,
        tuple(feeder.buses.names[each] for each in order),
        tuple(tuple(sections[each]) for each in order),
        np.append(-1, place[feeder.buses.parent[order[1:]]]),
        (lost_kva / np.maximum(carried_kva, 1e-12) ** 2)[order],
        np.divide(carried_kva, loading, out=np.full(count, np.inf), where=loading > 0)[order],
        load_kva[order],
        np.where(np.abs(standing_kva) > 1e-6, standing_kva, 0)[order],
        _no_load_pu(feeder)[order],
    )
    # The feeder's no-load voltages hold the rise from its capacitors, which the circuit adds again.
    rise = np.sqrt(radial.squared_voltage(radial.standing_kva))
    return replace(radial, no_load_pu=radial.no_load_pu / rise)


def _far_ends(feeder: Feeder, bus: Ints) -> Bools:
    """Which conductors are at the end by which their element feeds a bus. Shape (conductor,)."""
    elements, parent = feeder.elements, feeder.buses.parent
    if (sources := int((parent < 0).sum())) > 1:
        raise FeederError(
            f"The feeder {feeder.name} has {sources} sources, and the optimal power flow needs a "
            "radial feeder with one. Study each source's feeder on its own."
        )
    is_far_end = np.zeros(len(bus), dtype=bool)
    for index, name in enumerate(elements.names):
        conductors = slice(elements.start[index], elements.start[index + 1])
        touched = set(bus[conductors].tolist()) - {-1}
        near = sorted(each for each in touched if parent[each] not in touched)
        if len(near) > 1:
            first, second = (feeder.buses.names[each] for each in near[:2])
            raise FeederError(
                f"The feeder {feeder.name} is meshed: {name} closes a loop between buses {first} "
                f"and {second}. The optimal power flow needs a radial feeder: open a switch in "
                "each loop."
            )
        far = touched if elements.is_source[index] else touched - set(near)
        is_far_end[conductors] = [each in far for each in bus[conductors]]
    return is_far_end


def _load_currents(feeder: Feeder) -> Complexes:
    """What the loads add to each conductor's current, to first order. Shape (conductor,)."""
    loads, legs, nodes = feeder.loads, feeder.loads.legs, len(feeder.nodes)
    leg_va = 1e3 * np.hypot(loads.kw, loads.kvar)[legs.load] * legs.share
    leg_a = (leg_va / legs.across(feeder.nodes.no_load_v)).conj()
    injected_a = np.zeros(nodes + 1, dtype=complex)
    np.add.at(injected_a, legs.plus, -leg_a)
    np.add.at(injected_a, legs.minus, leg_a)
    change_v = splu(feeder.elements.admittance_matrix()).solve(injected_a[:GROUND])
    return feeder.elements.current_matrix() @ change_v


def _series_losses(feeder: Feeder, bus: Ints, is_far_end: Bools, current_a: Complexes) -> Complexes:
    """The kVA that those currents lose on the way into each bus. Shape (bus,)."""
    elements, count = feeder.elements, len(feeder.buses)
    by_bus = np.argsort(feeder.nodes.bus, kind="stable")
    slot = np.empty(len(by_bus), dtype=int)
    sorted_bus = feeder.nodes.bus[by_bus]
    slot[by_bus] = np.arange(len(by_bus)) - np.searchsorted(sorted_bus, sorted_bus)
    width, slot = slot.max() + 1, slot[elements.node]
    row, column = elements.entries()
    kept = is_far_end[row] & (bus[row] == bus[column])
    admittance = np.zeros((count, width, width), dtype=complex)
    entries = (bus[row[kept]], slot[row[kept]], slot[column[kept]])
    np.add.at(admittance, entries, elements.admittance_s[kept])
    current = np.zeros((count, width), dtype=complex)
    np.add.at(current, (bus[is_far_end], slot[is_far_end]), current_a[is_far_end])
    # An unearthed winding has no admittance to a common voltage, and takes no common current.
    impedance = np.linalg.pinv(admittance, rcond=1e-5)
    return np.einsum("bi,bij,bj->b", current.conj(), impedance, current) / 1e3


def _loading(
    feeder: Feeder, bus: Ints, is_far_end: Bools, no_load_v: Complexes, current_a: Complexes
) -> Floats:
    """The highest share of a rating that those currents take on the way into each bus."""
    elements, lines, transformers = feeder.elements, feeder.lines, feeder.transformers
    starts = elements.start[:-1]
    used = np.zeros(len(elements))
    used[: len(lines)] = np.maximum.reduceat(np.abs(current_a), starts)[: len(lines)]
    used[: len(lines)] /= lines.rating_a
    block = slice(len(lines), len(lines) + len(transformers))
    kva = np.abs(np.add.reduceat(no_load_v * current_a.conj(), starts)) / 1e3
    used[block] = kva[block] / transformers.rating_kva
    loading = np.zeros(len(feeder.buses))
    np.maximum.at(loading, bus[is_far_end], used[elements.owner[is_far_end]])
    return loading


def _no_load_pu(feeder: Feeder) -> Floats:
    """The mean of each bus's live phases."""
    nodes, count = feeder.nodes, len(feeder.buses)
    per_unit = np.abs(nodes.no_load_v) / nodes.base_v
    is_live = per_unit > 0.5
    phases = np.bincount(nodes.bus[is_live], minlength=count)
    total = np.bincount(nodes.bus[is_live], per_unit[is_live], count)
    return np.divide(total, phases, out=np.ones(count), where=phases > 0)


def _sum_by(index: Ints, values: Complexes, count: int) -> Complexes:
    total = np.zeros(count, dtype=complex)
    np.add.at(total, index, values)
    return total
