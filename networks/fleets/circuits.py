"""Cut a large model into its low-voltage circuits, each with a source that stands for the rest."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import splu

from networks.arrays import Bools, Complexes, Ints
from networks.assessment.limits import three_phase_wires
from networks.fleets.assembling import Part, assemble
from networks.model.elements import GROUND
from networks.model.feeder import Feeder
from networks.model.loads import Loads
from networks.model.topology import zones
from networks.opendss.syntax import quoted

_HOME_KVA = 1 + 0.3j
_LEAST_OHM = 1e-6j

_ASSUMPTION = (
    "Each low-voltage circuit of a large model is studied alone. Its supply rises and falls as it "
    "would if every home in the model did what this circuit's homes do, with the other loads at "
    "their own power, and with each regulator holding its voltage."
)


@dataclass(frozen=True, eq=False)
class Circuit:
    """The transformers that feed one low-voltage network, and all that lies beyond them.

    Attributes:
        name: Its transformers', joined by +.
        transformers: Their indices in the whole feeder.
        has_bus: Shape (bus,).
    """

    name: str
    transformers: Ints
    has_bus: Bools


def find_circuits(feeder: Feeder) -> list[Circuit]:
    """The circuits that have homes, or none if the feeder has to be studied whole."""
    transformers, elements, parent = feeder.transformers, feeder.elements, feeder.buses.parent
    steps_down = np.flatnonzero(~transformers.is_regulator)
    if len(steps_down) < 2 or "batch" in feeder.refusals:
        return []
    is_joining = (elements.node != GROUND) & ~np.isin(
        elements.owner, len(feeder.lines) + steps_down
    )
    bus, owner = feeder.nodes.bus[elements.node[is_joining]], elements.owner[is_joining]
    zone = zones(len(parent), np.column_stack([bus[:-1], bus[1:]])[owner[:-1] == owner[1:]])
    above, below = zone[transformers.buses[steps_down]].T
    is_low = np.isin(np.arange(zone.max() + 1), zone[feeder.loads.bus[feeder.homes]])
    while len(more := below[is_low[above] & ~is_low[below]]):
        is_low[more] = True
    if is_low[zone[parent < 0]].any():
        return []
    group = zones(len(is_low), np.column_stack([above, below])[is_low[above]])
    feeds = ~is_low[above] & is_low[below]
    found = []
    for label in dict.fromkeys(group[below[feeds]].tolist()):
        own = steps_down[feeds & (group[below] == label)]
        name = "+".join(transformers.names[at] for at in own)
        found.append(Circuit(name, own, group[zone] == label))
    return found if len(found) > 1 else []


class Cutter:
    """Makes a feeder of any of one large model's circuits."""

    def __init__(self, feeder: Feeder) -> None:
        self._feeder, self._wires = feeder, three_phase_wires(feeder)
        self._admittance = splu(feeder.elements.admittance_matrix())
        loads, generators = feeder.loads, feeder.generators
        self._by_homes = self._fall(loads, _HOME_KVA * loads.is_home)
        self._by_model = self._fall(loads, loads.kw + 1j * loads.kvar)
        self._by_model += self._fall(generators, generators.kw + 1j * generators.kvar)
        self._is_other = np.isin(np.arange(len(loads)), feeder.left_alone(feeder.homes, True)[0])

    def feeder(self, circuit: Circuit) -> Feeder:
        """The circuit, behind an equivalent of the rest of the model."""
        feeder = self._feeder
        buses = frozenset(feeder.buses.names[at] for at in np.flatnonzero(circuit.has_bus))
        supply = list(self._supply(circuit))
        return assemble(circuit.name, [Part(feeder, buses)], supply, [_ASSUMPTION])

    def _fall(self, loads: Loads, kva: Complexes) -> Complexes:
        """What some powers take off each node's voltage, to first order, shape (node,)."""
        legs, no_load_v = loads.legs, self._feeder.nodes.no_load_v
        current_a = np.conj(1000 * kva[legs.load] * legs.share / legs.across(no_load_v))
        drawn_a = np.zeros(len(no_load_v) + 1, complex)
        np.add.at(drawn_a, legs.plus, current_a)
        np.add.at(drawn_a, legs.minus, -current_a)
        return np.asarray(self._admittance.solve(drawn_a[:-1]))

    def _live(self, bus: int) -> Ints:
        nodes = self._feeder.nodes
        if bus in self._wires:
            return np.array(self._wires[bus][:3])
        return np.flatnonzero((nodes.bus == bus) & nodes.is_live)

    def _share(self, fall_v: Complexes, bus: int) -> complex:
        """Of the voltage at a bus. Nothing falls at bus −1."""
        live = self._live(bus)
        return (
            complex(np.mean(fall_v[live] / self._feeder.nodes.no_load_v[live])) if bus >= 0 else 0
        )

    def _regulated_above(self, bus: int) -> int:
        feeder, moved = self._feeder, [one.element for one in self._feeder.tap_changers]
        rows = [feeder.elements.names.index(name) - len(feeder.lines) for name in moved]
        held = set(feeder.transformers.buses[rows, 1].tolist())
        while bus >= 0 and bus not in held:
            bus = int(feeder.buses.parent[bus])
        return bus

    def _supply(self, circuit: Circuit) -> Iterator[str]:
        feeder, nodes, loads = self._feeder, self._feeder.nodes, self._feeder.loads
        is_inside = circuit.has_bus[loads.bus]
        by_others = self._fall(loads, (loads.kw + 1j * loads.kvar) * (self._is_other & ~is_inside))
        primaries = np.unique(feeder.transformers.buses[circuit.transformers, 0]).tolist()
        own_va = 1000 * _HOME_KVA * np.sum(loads.is_home & is_inside) / len(primaries)
        sources = []
        for bus in primaries:
            live, held = self._live(bus), self._regulated_above(bus)
            # The taps are where they hold their voltage under the model's own powers.
            fixed = self._share(by_others, bus) + self._share(self._by_model - by_others, held)
            volts = nodes.no_load_v[live] * (1 - fixed.real)
            fall = self._share(self._by_homes, bus) - self._share(self._by_homes, held)
            ohm = fall * np.sum(np.abs(volts) ** 2) / np.conj(own_va)
            name, numbers = feeder.buses.names[bus], nodes.number[live].tolist()
            if bus in self._wires:
                zero, _, negative = self._sequence_ohm(live)
                mean_v = volts @ np.exp(2j * np.pi / 3 * np.arange(3)) / 3
                sources.append(_source(name, numbers, 3**0.5 * mean_v, ohm, negative, zero))
            else:
                each = zip(numbers, volts, strict=True)
                sources += [_source(name, [number], one, ohm, ohm, ohm) for number, one in each]
        for at, source in enumerate(sources):
            yield f"new {f'vsource.supply{at}' if at else 'circuit.circuit'} {source}"
        for node in np.flatnonzero(np.isin(nodes.bus, primaries)).tolist():
            if node not in self._live(int(nodes.bus[node])):
                place = quoted(f"{feeder.buses.names[nodes.bus[node]]}.{nodes.number[node]}")
                yield f"new reactor.supply_neutral{node} phases=1 bus1={place} r=0.001 x=0"

    def _sequence_ohm(self, phases: Ints) -> Complexes:
        """The whole model's impedance at three nodes: zero, positive and negative sequence."""
        sequences = np.exp(-2j * np.pi / 3 * np.outer(range(3), range(3)))
        current_a = np.zeros((len(self._feeder.nodes), 3), complex)
        current_a[phases] = sequences
        return (sequences.conj() * self._admittance.solve(current_a)[phases]).mean(axis=0)


def _source(bus: str, numbers: list[int], volts: complex, *ohms: complex) -> str:
    z1, z2, z0 = (f"[{max(z.real, 0):.9g} {z.imag:.9g}]" for z in np.add(ohms, _LEAST_OHM))
    return (
        f"phases={len(numbers)} bus1={quoted('.'.join(map(str, [bus, *numbers])))} "
        f"basekv={abs(volts) / 1000:.9g} pu=1 angle={np.degrees(np.angle(volts)):.9g} "
        f"z1={z1} z0={z0} z2={z2}"
    )
