"""Carry out works in OpenDSS, which then gives the admittances of what changed."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from networks.model.elements import GROUND, Elements
from networks.model.feeder import Feeder
from networks.model.loads import Loads
from networks.opendss.branches import numbers
from networks.opendss.context import (
    WHOLE_MATRIX,
    Dss,
    complexes,
    enabled_names,
    private_context,
    query,
)
from networks.opendss.controls import read_tap_changers
from networks.opendss.network import SUPPLY, no_load_voltages, node_names, source_currents
from networks.opendss.syntax import quoted
from networks.works.phases import own_generators, tees
from networks.works.supply import SOURCE
from networks.works.work import Work

Edit = tuple[str, str]
"""An element, as "class.name", and a command that changes it."""


def changed_feeder(feeder: Feeder, works: Sequence[Work]) -> Feeder:
    """The feeder after the works. An export limit is for its engine, and changes nothing here.

    Args:
        works: `Work` gives the unit of each remedy's size.
    """
    if not any(work.remedy in _EDITS for work in works):
        return feeder
    with _circuit(feeder) as dss:
        edits = _edits(dss, feeder, works)
        for _, command in edits:
            dss.Text.Command(command)
        dss.Solution.BuildYMatrix(WHOLE_MATRIX, True)
        index = {name: at for at, name in enumerate(node_names(feeder.buses, feeder.nodes))}
        ours = np.array([GROUND, *(index.get(n.lower(), GROUND) for n in dss.Circuit.YNodeOrder())])
        elements = _read_again(dss, feeder.elements, {element for element, _ in edits}, ours)
        source_a = np.zeros(len(feeder.nodes) + 1, complex)
        source_a[ours[1:]] = source_currents(dss)
        tap_changers = read_tap_changers(dss, elements, feeder.name)
    no_load_v = no_load_voltages(elements, source_a[:-1], feeder.name)
    lines, transformers, loads = feeder.lines, feeder.transformers, feeder.loads
    rating_a, rating_kva = lines.rating_a.copy(), transformers.rating_kva.copy()
    generators = feeder.generators
    kva_per_a = transformers.windings.kva_per_a.copy()
    line_at = {name: at for at, name in enumerate(lines.names)}
    for work in works:
        if work.cable:
            rating_a[line_at[work.asset]] = work.size * work.cable.rating_a
        elif work.remedy == "transformer":
            rating_kva[transformers.names.index(work.asset)] = work.size
        elif work.remedy == "tap" and work.asset in transformers.names:
            kva_per_a *= (1 + work.size) ** _turns_power(feeder, work.asset)
        elif work.remedy == "rebalance":
            load, old, new, line = _move(feeder, work)
            if line < 0:
                loads = _moved(loads, [load], old, new)
                generators = _moved(generators, own_generators(feeder, old), old, new)
    return replace(
        feeder,
        nodes=replace(feeder.nodes, source_a=source_a[:-1], no_load_v=no_load_v),
        elements=elements,
        lines=replace(lines, rating_a=rating_a),
        transformers=replace(
            transformers,
            rating_kva=rating_kva,
            windings=replace(transformers.windings, kva_per_a=kva_per_a),
        ),
        loads=loads,
        generators=generators,
        script="\n".join([feeder.script, *(command for _, command in edits)]),
        refusals={**feeder.refusals, "pandapower": "it has been changed. Use batch or opendss."},
        tap_changers=tap_changers,
    )


def _moved(devices: Loads, which: list[int], old: int, new: int) -> Loads:
    legs, is_moved = devices.legs, np.isin(devices.legs.load, which)
    plus, minus = (np.where(is_moved & (one == old), new, one) for one in (legs.plus, legs.minus))
    return replace(devices, legs=replace(legs, plus=plus, minus=minus))


def opendss_script(feeder: Feeder, works: Sequence[Work], remarks: Iterable[str] = ()) -> str:
    """OpenDSS commands that carry out the works, to run after the model's own.

    Args:
        works: `Work` gives the unit of each remedy's size.
        remarks: Lines to put at the top, as comments.
    """
    with _circuit(feeder) as dss:
        commands = [command for _, command in _edits(dss, feeder, works)]
    return "\n".join([*(f"! {' '.join(remark.split())}" for remark in remarks), *commands, ""])


@contextmanager
def _circuit(feeder: Feeder) -> Iterator[Dss]:
    with private_context() as dss:
        for command in feeder.script.split("\n"):
            dss.Text.Command(command)
        yield dss


def _edits(dss: Dss, feeder: Feeder, works: Sequence[Work]) -> list[Edit]:
    edits = (edit for w in works if w.remedy in _EDITS for edit in _EDITS[w.remedy](dss, feeder, w))
    return list(dict.fromkeys(edits))


def _read_again(dss: Dss, elements: Elements, changed: set[str], ours: np.ndarray) -> Elements:
    node, admittance_s = elements.node.copy(), elements.admittance_s.copy()
    entry = np.cumsum([0, *np.diff(elements.start) ** 2])
    for at in (at for at, name in enumerate(elements.names) if name in changed):
        dss.Circuit.SetActiveElement(elements.names[at])
        nodes = ours[dss.CktElement.NodeRef()]
        node[elements.start[at] : elements.start[at + 1]] = nodes
        matrix = complexes(dss.CktElement.YPrim()).reshape(len(nodes), -1).T
        admittance_s[entry[at] : entry[at + 1]] = matrix.ravel()
    return replace(elements, node=node, admittance_s=admittance_s)


def _edit(element: str, **values: object) -> Edit:
    return element, f"edit {quoted(element)} " + " ".join(f"{k}={v}" for k, v in values.items())


def _list(values: Iterable[float]) -> str:
    return "[" + " ".join(f"{value:.10g}" for value in values) + "]"


def _transformer_element(feeder: Feeder, name: str) -> int:
    return len(feeder.lines) + feeder.transformers.names.index(name)


def _tap(dss: Dss, feeder: Feeder, work: Work) -> Iterator[Edit]:
    if work.asset == SOURCE and SOURCE not in feeder.transformers.names:
        for source in enabled_names(dss, "vsource"):
            yield _edit(source, pu=f"{float(query(dss, source, 'pu')) * (1 + work.size):.10g}")
        return
    elements, at = feeder.elements, _transformer_element(feeder, work.asset)
    taps = numbers(query(dss, elements.names[at], "taps"))
    supplied = elements.metered[slice(*elements.start[at : at + 2])].reshape(len(taps), -1)[:, 0]
    winding = int(supplied.argmax())
    yield _edit(elements.names[at], wdg=winding + 1, tap=f"{taps[winding] / (1 + work.size):.10g}")


def _turns_power(feeder: Feeder, name: str) -> np.ndarray:
    """The power of a tap's ratio that multiplies each of the windings' terms, shape (term,).

    What circulates in a delta is read from another side's currents, through the ratio of turns.
    """
    elements, windings = feeder.elements, feeder.transformers.windings
    at, element = feeder.transformers.names.index(name), _transformer_element(feeder, name)
    metered = elements.metered[slice(*elements.start[element : element + 2])]
    supplied = metered[:: metered.sum()]
    own = np.arange(*windings.start[at : at + 2])
    is_supplied = np.repeat(supplied, len(own) // len(supplied))
    power = np.zeros(len(windings.conductor))
    for winding, side in zip(own, is_supplied, strict=True):
        terms = slice(*windings.term_start[winding : winding + 2])
        power[terms] = float(side) - elements.metered[windings.conductor[terms]]
    return power


def _transformer(dss: Dss, feeder: Feeder, work: Work) -> Iterator[Edit]:
    """The new one has the old one's percentages, as they are on the rating that was studied."""
    elements, at = feeder.elements, _transformer_element(feeder, work.asset)
    name, old_kva = elements.names[at], feeder.transformers.rating_kva[at - len(feeder.lines)]
    if name == SUPPLY:
        return
    kvas = np.array(numbers(query(dss, name, "kvas")))
    rebased, kvas = old_kva / kvas.max(), kvas * work.size / kvas.max()
    series = {k: np.array(numbers(query(dss, name, k))) * rebased for k in ("%rs", "xscarray")}
    core = {k: f"{float(query(dss, name, k)) / rebased:.10g}" for k in ("%noloadloss", "%imag")}
    values = {key: _list(each) for key, each in series.items()} | core
    yield _edit(name, kvas=_list(kvas), **values, normhkva=f"{kvas[0]:.10g}")
    if feeder.pandapower_json is not None:  # whose zero sequence is written as a star reactor
        nodes = elements.node[slice(*elements.start[at : at + 2])]
        for star, element in enumerate(elements.names):
            if element.startswith("reactor.star") and elements.node[elements.start[star]] in nodes:
                ohm = np.array(numbers(query(dss, element, "z"))) * old_kva / work.size
                yield _edit(element, z=_list(ohm))


def _line(dss: Dss, feeder: Feeder, work: Work) -> Iterator[Edit]:
    assert work.cable
    elements, nodes, cable = feeder.elements, feeder.nodes, work.cable
    at = feeder.lines.names.index(work.asset)
    wires = np.split(elements.node[slice(*elements.start[at : at + 2])], 2)[0]
    is_live = (wires != GROUND) & nodes.is_live[wires]
    # Where the model has no neutral wire, every phase shares the impedance of the way back.
    zero = 4 if is_live.all() else 1
    positive = 2 if len(wires) == 1 else 1
    r, x = cable.resistance_ohm_per_km / work.size, cable.reactance_ohm_per_km / work.size
    values = {
        "r1": positive * r,
        "x1": positive * x,
        "r0": zero * r,
        "x0": zero * x,
        "c1": 0,
        "c0": 0,
    }
    given = {key: f"{value:.10g}" for key, value in values.items()}
    given |= {"normamps": f"{work.size * cable.rating_a:g}", "basefreq": f"{feeder.frequency_hz:g}"}
    # The code sets only the number of wires. OpenDSS drops the impedances of a code that is given
    # to a line which had its own, unless the circuit has been solved since.
    code, length_km = f"works_{len(wires)}_wires", f"{feeder.lines.length_m[at] / 1000:.10g}"
    yield "", f"new linecode.{code} nphases={len(wires)}"
    yield _edit(elements.names[at], linecode=code, **given, length=length_km, units="km")


def _move(feeder: Feeder, work: Work) -> tuple[int, int, int, int]:
    """The load, the nodes that it leaves and joins, and the service line that moves, or −1."""
    load = feeder.loads.names.index(work.asset)
    tee = tees(feeder)[int(np.searchsorted(feeder.homes, load))]
    new = next(node for node in tee.phases if feeder.nodes.number[node] == work.size)
    return load, tee.node, new, tee.line


def _rebalance(dss: Dss, feeder: Feeder, work: Work) -> Iterator[Edit]:
    load, old, new, line = _move(feeder, work)
    nodes, loads, generators = feeder.nodes, feeder.loads, feeder.generators

    def bus(ends: Iterable[int]) -> str:
        wires = (0 if end == GROUND else nodes.number[new if end == old else end] for end in ends)
        return quoted(".".join([feeder.buses.names[nodes.bus[old]], *map(str, wires)]))

    if line >= 0:
        terminals = np.split(
            feeder.elements.node[slice(*feeder.elements.start[line : line + 2])], 2
        )
        end = int(old in terminals[1])
        yield _edit(feeder.elements.names[line], **{f"bus{end + 1}": bus(terminals[end])})
        return
    leg = loads.legs.first[load]
    ends = (loads.legs.plus[leg], loads.legs.minus[leg])
    yield _edit(f"load.{work.asset}", bus1=bus(ends))
    for own in own_generators(feeder, old):
        yield _edit(generators.names[own], bus1=bus(ends))


_EDITS: dict[str, Callable[[Dss, Feeder, Work], Iterator[Edit]]] = {
    "tap": _tap,
    "rebalance": _rebalance,
    "transformer": _transformer,
    "line": _line,
}
