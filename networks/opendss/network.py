"""Turn a circuit's admittances into the feeder's nodes, buses, elements and branches."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.linalg import splu

from networks.arrays import Bools, Complexes, Floats, Ints
from networks.errors import FeederError
from networks.model.elements import GROUND, Elements, Nodes
from networks.model.feeder import Buses
from networks.model.loads import Loads
from networks.model.topology import tree, zones
from networks.opendss.circuit import Circuit, Primitive
from networks.opendss.context import Dss, complexes

SUPPLY = "reactor.supply"
_TRICKLE_VA = 20.0  # Nothing to an earthed circuit, and too much for stray capacitance.


@dataclass(frozen=True, eq=False)
class Network:
    """The linear part of a circuit.

    Attributes:
        line_buses: Shape (line, 2).
        transformer_buses: The supplying side first, shape (transformer, 2).
        is_regulator: Shape (transformer,).
        zone: A label shared by buses with no transformer but regulators between, shape (bus,).
    """

    buses: Buses
    nodes: Nodes
    elements: Elements
    line_buses: Ints
    transformer_buses: Ints
    is_regulator: Bools
    zone: Ints


def is_transformer(primitive: Primitive) -> bool:
    """Whether the feeder counts an element among its transformers."""
    return primitive.kind in ("transformer", "autotrans") or primitive.name == SUPPLY


def read_network(
    circuit: Circuit,
    length_m: Floats,
    regulators: set[str],
    coordinates: dict[str, tuple[float, float]],
) -> Network:
    """Read the circuit as it stands. `length_m` is each line's."""
    dss, lines = circuit.dss, len(length_m)
    primitives = circuit.primitives()
    primitives.sort(key=lambda item: (item.kind != "line", not is_transformer(item)))
    transformers = sum(map(is_transformer, primitives))
    bus_names = tuple(name.lower() for name in dss.Circuit.AllBusNames())
    bus_index = {name: index for index, name in enumerate(bus_names)}
    labels = [name.lower().rpartition(".") for name in dss.Circuit.YNodeOrder()]
    if lost := [bus for bus, _, _ in labels if bus not in bus_index]:
        raise FeederError(f"OpenDSS does not keep {lost[0]!r} as the name of a bus. Rename it.")
    node_bus = np.array([bus_index[bus] for bus, _, _ in labels])
    elements = _elements(primitives, len(labels))
    source_a = source_currents(dss)
    no_load_v = no_load_voltages(elements, source_a, circuit.origin)
    base_v = _base_v(dss, node_bus, no_load_v)

    # A terminal that is wholly earthed has no bus of its own.
    terminals = [
        node_bus[np.where((top := item.node.max(axis=1)) < 0, top.max(), top)]
        for item in primitives
    ]
    owner = np.array([index for index, at in enumerate(terminals) for _ in at[1:]], dtype=np.intp)
    ends = np.array([(at[0], bus) for at in terminals for bus in at[1:]]).reshape(-1, 2)
    is_regulator = np.array(
        [item.name in regulators for item in primitives[lines:][:transformers]], bool
    )
    transforms = np.isin(owner, lines + np.flatnonzero(~is_regulator))
    parent, distance_m, depth = tree(
        len(bus_names),
        ends,
        np.pad(length_m, (0, len(primitives) - lines))[owner],
        transforms,
        np.unique([terminals[index][0] for index in np.flatnonzero(elements.is_source)]),
    )

    metered = [np.zeros(item.node.shape, dtype=bool) for item in primitives]
    transformer_buses = np.zeros((transformers, 2), dtype=np.intp)
    for index in range(lines):
        metered[index][0] = True
    for index, at in enumerate(terminals[lines : lines + transformers]):
        transformer_buses[index] = at[depth[at].argmin()], at[depth[at].argmax()]
        metered[lines + index][depth[at].argmin()] = True
    number = np.array([int(number) for _, _, number in labels])
    xy = np.array([coordinates.get(name, (np.nan, np.nan)) for name in bus_names])
    return Network(
        Buses(bus_names, xy, parent, distance_m),
        Nodes(node_bus, number, base_v[node_bus], source_a, no_load_v),
        replace(elements, metered=np.concatenate([mask.ravel() for mask in metered])),
        ends[:lines],
        transformer_buses,
        is_regulator,
        zones(len(bus_names), ends[~transforms]),
    )


def unearthed(network: Network, tables: tuple[Loads, ...]) -> list[str]:
    """The loads and generators that return their current by an earth that their circuit lacks."""
    base_v = network.nodes.base_v
    legs = [
        (table.names[load], plus)
        for table in tables
        for load, plus, minus in zip(
            table.legs.load, table.legs.plus, table.legs.minus, strict=True
        )
        if minus == GROUND
    ]
    trickle_a = np.zeros(len(base_v), dtype=complex)
    for _, node in legs:
        trickle_a[node] = _TRICKLE_VA / base_v[node]
    floats = np.abs(splu(network.elements.admittance_matrix()).solve(trickle_a)) > base_v
    return list(dict.fromkeys(name for name, node in legs if floats[node]))


def node_names(buses: Buses, nodes: Nodes) -> list[str]:
    """Each node's name in OpenDSS, as "bus.number"."""
    return [
        f"{buses.names[bus]}.{number}" for bus, number in zip(nodes.bus, nodes.number, strict=True)
    ]


def _elements(primitives: list[Primitive], node_count: int) -> Elements:
    node = np.concatenate([item.node.ravel() for item in primitives]).astype(np.intp)
    return Elements(
        names=tuple(item.name for item in primitives),
        start=np.cumsum([0, *(item.node.size for item in primitives)]),
        node=node,
        metered=np.zeros(len(node), dtype=bool),
        admittance_s=np.concatenate([item.admittance_s.ravel() for item in primitives]),
        is_source=np.array([item.kind == "vsource" for item in primitives]),
        node_count=node_count,
    )


def _base_v(dss: Dss, node_bus: Ints, no_load_v: Complexes) -> Floats:
    """Each bus's nearest base. OpenDSS goes by its first node, which may be neutral or dead."""
    highest_v = np.ones(dss.Circuit.NumBuses())
    np.maximum.at(highest_v, node_bus, np.abs(no_load_v))
    bases_v = np.array(dss.Settings.VoltageBases()) * 1000 / 3**0.5
    bases_v = bases_v[bases_v > 0]
    return np.asarray(bases_v[np.abs(np.log(highest_v[:, None] / bases_v)).argmin(axis=1)])


def source_currents(dss: Dss) -> Complexes:
    """What the sources' Norton equivalents inject, in OpenDSS's order of nodes."""
    dss.YMatrix.ZeroInjCurr()
    dss.YMatrix.GetSourceInjCurrents()
    return complexes(dss.YMatrix.getI())[1:].copy()


def no_load_voltages(elements: Elements, source_a: Complexes, origin: str) -> Complexes:
    """Each node's voltage with every load off."""
    try:
        voltage = splu(elements.admittance_matrix()).solve(source_a)
    except RuntimeError:
        voltage = np.array([np.nan])
    if not np.isfinite(voltage).all():
        raise FeederError(
            f"{origin}: the network's equations have no unique solution, because part of it has "
            "no path to earth.\nEarth each transformer's neutral, or leave ppm_antifloat above 0."
        )
    return np.asarray(voltage)
