"""Cut a circuit down to the part that a source reaches."""

import numpy as np

from networks.arrays import Bools, Ints
from networks.errors import FeederError, counted, listed
from networks.model.elements import GROUND
from networks.model.topology import zones
from networks.opendss.circuit import Circuit, Primitive
from networks.opendss.context import each, enabled_names, query
from networks.opendss.controls import regulated_element
from networks.opendss.syntax import is_delta, quoted

DEVICE_KINDS = ("load", "generator", "pvsystem", "storage")
_OPEN_S = 1e-11  # OpenDSS leaves 1e-12 on an open conductor.
_CHARGING_S = 1e-6
_ANCHOR_OHM = 1e4


def prune(circuit: Circuit) -> tuple[list[str], set[str]]:
    """Disable open lines, and all that lies beyond them.

    Returns:
        The dead loads and generators, as "class.name", and the nodes that remain although no
        source reaches them, as "bus.number".
    """
    dss = circuit.dss
    _settle_switches(circuit)
    circuit.disarm()
    primitives = circuit.primitives()
    if _remove_open_lines(circuit, primitives):
        primitives = circuit.primitives()
    node_names = [name.lower() for name in dss.Circuit.YNodeOrder()]
    devices = {}
    for name in enabled_names(dss, *DEVICE_KINDS):
        dss.Circuit.SetActiveElement(name)
        devices[name] = np.array(dss.CktElement.NodeRef()) - 1
    group, live, earthed = _conducting_groups(primitives, len(node_names))
    is_live = np.append(live[group], False)
    # A neutral that is joined to the source only through the earth carries current all the same.
    every = [*(item.node.ravel() for item in primitives), *devices.values()]
    beside_live = np.concatenate([node[node != GROUND] for node in every if is_live[node].any()])
    returns = earthed & np.isin(np.arange(len(live)), group[beside_live])
    conducts = np.append((live | returns)[group], True)

    dead, dead_devices, kept = [], [], []
    for item in primitives:
        node = item.node[item.node != GROUND]
        if conducts[node].any():
            kept.append(node)
        else:
            dead.append(item.name)
    for name, node in devices.items():
        if is_live[node].any() and conducts[node].sum() >= 2:
            _require_star_point(circuit, name, node, conducts, node_names)
            kept.append(node)
        else:
            dead_devices.append(name)
    circuit.disable([*dead, *dead_devices, *_controls_of(circuit, {*dead, *dead_devices})])
    if not enabled_names(dss, "pvsystem", "storage"):
        circuit.disable(enabled_names(dss, "invcontrol", "expcontrol"))
    dead_lines = [name.partition(".")[2] for name in dead if name.startswith("line.")]
    if dead_lines:
        circuit.problems.append(
            f"No source reaches {counted(len(dead_lines), 'line')}, left out: {listed(dead_lines)}."
        )

    # A spare conductor of a live line, joined to nothing, would make the equations singular.
    spare = np.setdiff1d(np.concatenate(kept), np.append(np.flatnonzero(conducts), GROUND))
    for node in spare[np.unique(group[spare], return_index=True)[1]]:
        circuit.apply(
            f"new reactor.spare_conductor_{node} phases=1 bus1={quoted(node_names[node])} "
            f"r={_ANCHOR_OHM} x=0"
        )
    return dead_devices, {node_names[node] for node in spare}


def _require_star_point(
    circuit: Circuit, name: str, node: Ints, conducts: Bools, node_names: list[str]
) -> None:
    """Constant powers leave the voltage of a floating star point undetermined."""
    if not conducts[node[-1]] and not is_delta(query(circuit.dss, name, "conn")):
        raise FeederError(
            f"{circuit.origin}: the star point of {name}, {node_names[node[-1]]}, is joined to no "
            "neutral and no earth.\nConnect it to node 0 or to a neutral, or give it conn=delta."
        )


def _settle_switches(circuit: Circuit) -> None:
    dss = circuit.dss
    controls = enabled_names(dss, "swtcontrol")
    if not controls:
        return
    circuit.solve()
    for control in controls:
        switch, terminal = query(dss, control, "switchedobj"), query(dss, control, "switchedterm")
        dss.Circuit.SetActiveElement(switch)
        verb = "open" if dss.CktElement.IsOpen(int(terminal), 0) else "close"
        circuit.apply(f"{verb} {quoted(switch)} {terminal}")
    circuit.disable(controls)


def _remove_open_lines(circuit: Circuit, primitives: list[Primitive]) -> bool:
    removed, changed = [], False
    for line in primitives:
        width = line.node.shape[1]
        if line.kind != "line" or np.abs(line.admittance_s[:width, width:]).max() > _OPEN_S:
            continue
        changed = True
        charging = np.abs(line.admittance_s.diagonal()).reshape(2, width).max(axis=1)
        if charging.max() < _CHARGING_S:
            removed.append(line.name)
        else:  # Open at one end only, it still draws charging current from the other.
            end = int(charging.argmin()) + 1
            circuit.apply(f"close {quoted(line.name)} {end}")
            bus = quoted(line.name.replace(".", "_") + "_open_end")
            circuit.edit(line.name, **{f"bus{end}": bus})
    circuit.disable([*removed, *_controls_of(circuit, set(removed))])
    return changed


def _conducting_groups(primitives: list[Primitive], nodes: int) -> tuple[Ints, Bools, Bools]:
    """Each node's group of joined nodes, and whether each has a source, and a wire to earth."""
    pairs, is_wire = [], []
    for item in primitives:
        node, width = item.node.ravel(), item.node.shape[1]
        if item.kind in ("line", "reactor", "capacitor", "fault") and len(item.node) == 2:
            # Mutual coupling between the conductors of a line energises nothing.
            first = np.flatnonzero(np.abs(item.admittance_s.diagonal(width)) > _OPEN_S)
            second = first + width
        else:
            first, second = np.nonzero(np.abs(item.admittance_s) > _OPEN_S)
        pairs.append((node[first], node[second]))
        is_wire.append(np.full(len(first), item.kind in ("line", "reactor", "fault")))
    first, second = np.concatenate(pairs, axis=1)
    joined = (first != GROUND) & (second != GROUND)
    group = zones(nodes, np.column_stack([first, second])[joined])

    def groups_of(node: Ints) -> Bools:
        return np.isin(np.arange(group.max() + 1), group[node[node != GROUND]])

    sources = np.concatenate([item.node.ravel() for item in primitives if item.kind == "vsource"])
    to_earth = ~joined & np.concatenate(is_wire)
    return group, groups_of(sources), groups_of(np.maximum(first, second)[to_earth])


def _controls_of(circuit: Circuit, elements: set[str]) -> list[str]:
    dss = circuit.dss
    regulators, capacitors = dss.RegControls, dss.CapControls
    regulated = {name: regulators.Transformer() for name in each(regulators)}
    return [
        f"regcontrol.{name}"
        for name, transformer in regulated.items()
        if regulated_element(dss, transformer) in elements
    ] + [
        f"capcontrol.{name}"
        for name in each(capacitors)
        if {f"capacitor.{capacitors.Capacitor()}".lower(), capacitors.MonitoredObj().lower()}
        & elements
    ]
