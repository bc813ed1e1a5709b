"""Build a feeder from parts of others. OpenDSS joins them, and each keeps what was read of it."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from opendssdirect import DSSException

from networks.arrays import Complexes, Ints
from networks.errors import FeederError
from networks.model.customers import Customers
from networks.model.elements import GROUND, Elements
from networks.model.feeder import Feeder, Lines, Transformers, kept_with_feeder
from networks.model.loads import NO_SHAPE, Legs, Loads
from networks.model.windings import Windings
from networks.opendss.circuit import Circuit, reason
from networks.opendss.context import enabled_names, private_context
from networks.opendss.controls import read_tap_changers
from networks.opendss.network import Network, node_names, read_network
from networks.opendss.operating_point import set_voltage_bases
from networks.opendss.script import Command, Script
from networks.opendss.syntax import Parameter, bare, quoted, split

_BUSES = {"bus", "bus1", "bus2", "buses", "vbus"}
_LIBRARY = {
    *("linecode", "geometry", "spacing", "xfmrcode", "spectrum", "growth"),
    *("wire", "wires", "cncable", "cncables", "tscable", "tscables"),
    *("daily", "yearly", "duty", "tdaily", "tyearly", "tduty"),
}
_ELEMENTS = {"element", "monitoredobj", "switchedobj"}
_MAKERS = ("generator", "pvsystem", "storage")
_CONTROLS = ("control", "controller", "dispatcher", "fuse", "relay", "recloser")
_SWITCHING = ("open", "close", "enable", "disable")
_OF_THE_WHOLE = ("set", "calcvoltagebases", "setloadandgenkv", "makeposseq")


@dataclass(frozen=True, eq=False)
class _Model:
    """A feeder's script, taken apart.

    Attributes:
        commands: Each changes one element at most, which `subjects` gives as "class.name".
        buses: Of each element that has any. The others, such as line codes, are its library.
    """

    commands: list[Command]
    subjects: list[str]
    buses: dict[str, set[str]]

    @cached_property
    def library(self) -> set[str]:
        return {name.partition(".")[2] for name in {*self.subjects} - {*self.buses}}

    @cached_property
    def uses(self) -> dict[str, set[str]]:
        """The elements that each needs to be there."""
        by_name, found = defaultdict(set), defaultdict(set)
        for name in {*self.subjects} - {*self.buses}:
            by_name[name.partition(".")[2]].add(name)
        for subject, command in zip(self.subjects, self.commands, strict=True):
            for key, value in command.parameters:
                if key == "like":
                    found[subject].add(f"{command.kind}.{bare(value).lower()}")
                elif _is_library_key(key):
                    found[subject].update(*(by_name[word] for word in _words(key, value)))
        return found


@dataclass(frozen=True, eq=False)
class Part:
    """The elements of a feeder that touch some of its buses.

    Attributes:
        buses: Their names.
        prefix: Goes before every name, except those of the `shared` buses and their elements.
        shared: The new name of each bus that other parts have too.
        without: Elements, as "class.name", to leave out all the same.
    """

    feeder: Feeder
    buses: frozenset[str]
    prefix: str = ""
    shared: Mapping[str, str] = field(default_factory=dict)
    without: frozenset[str] = frozenset()

    @cached_property
    def elements(self) -> set[str]:
        """As "class.name"."""
        touching = _model(self.feeder).buses.items()
        return {name for name, at in touching if not self.buses.isdisjoint(at)} - self.without

    def bus(self, name: str) -> str:
        """The new name of a bus, or of a node."""
        bus, dot, nodes = name.partition(".")
        return self.shared.get(bus, self.prefix + bus) + dot + nodes

    def element(self, name: str) -> str:
        """The new name of an element, given as "class.name"."""
        kind, _, own = name.partition(".")
        at = _model(self.feeder).buses.get(name)
        if kind not in ("load", "line", *_MAKERS) and at and at <= self.shared.keys():
            return name
        if kind == "load" and "#" in own and own.partition("#")[0] in _MAKERS:
            return name.replace("#", f"#{self.prefix}", 1)  # It stands in for a generator.
        return f"{kind}.{self.prefix}{own}"

    def commands(self) -> Iterator[Command]:
        """Those that build it, under the new names."""
        model, needed, waiting = _model(self.feeder), {""}, list(self.elements)
        while waiting:
            needed.add(name := waiting.pop())
            waiting += model.uses.get(name, set()) - needed
        for subject, command in zip(model.subjects, model.commands, strict=True):
            if subject in needed:
                yield self._renamed(command, subject) if self.prefix else command
        for original in sorted((needed - self.elements) & model.buses.keys()):
            yield Command("disable", parameters=(Parameter("", quoted(self.element(original))),))

    def _renamed(self, command: Command, subject: str) -> Command:
        library = _model(self.feeder).library

        def of_kind(kind: str) -> Callable[[str], str]:
            return lambda name: self.element(f"{kind}.{name}").partition(".")[2]

        def renamed(key: str, value: str) -> Parameter:
            rename: Callable[[str], str]
            if key in _BUSES:
                rename = self.bus
            elif key in _ELEMENTS or (not key and bare(value).lower() == subject):
                rename = self.element
            elif key in ("like", "transformer", "capacitor"):
                rename = of_kind(command.kind if key == "like" else key)
            elif _is_library_key(key):
                rename = lambda name: self.prefix * (name in library) + name  # noqa: E731
            else:
                return Parameter(key, value)
            words = [quoted(rename(word)) for word in _words(key, value)]
            return Parameter(key, f"[{' '.join(words)}]" if _is_list(key) else "".join(words))

        parameters = tuple(renamed(*one) for one in command.parameters)
        is_own = command.kind not in ("", "circuit")
        name = of_kind(command.kind)(command.name) if is_own else command.name
        return replace(command, name=name, parameters=parameters)


def assemble(
    name: str, parts: Sequence[Part], supply: Sequence[str] = (), assumptions: Sequence[str] = ()
) -> Feeder:
    """One feeder of all the parts.

    Args:
        supply: OpenDSS commands that begin the circuit, if the first part has no source.
    """
    commands = [*map(_parsed, supply), *(one for part in parts for one in part.commands())]
    script = Script(name, commands, parts[0].feeder.frequency_hz)
    origin: dict[str, tuple[Part, int]] = {}
    for part in parts:
        for at, old in enumerate(part.feeder.elements.names):
            if old in part.elements:
                origin[part.element(old)] = (part, at)
        places = zip(part.feeder.buses.names, part.feeder.buses.xy.tolist(), strict=True)
        script.coordinates |= {part.bus(bus): (x, y) for bus, (x, y) in places}
    with private_context() as dss:
        try:
            circuit = Circuit(dss, script)
            primitives = circuit.primitives()
            set_voltage_bases(circuit, primitives)
            lines = [origin[one.name] for one in primitives if one.kind == "line"]
            length_m = np.array([part.feeder.lines.length_m[at] for part, at in lines], float)
            network = read_network(circuit, length_m, _regulators(parts), script.coordinates)
            tap_changers = read_tap_changers(dss, network.elements, name)
            controls = tuple(enabled_names(dss, "regcontrol", "capcontrol"))
        except DSSException as error:
            raise FeederError(f"{name} cannot be put together: {reason(error)}") from None
    _require_unchanged(name, network.elements, origin)
    places_of = _Places(network)
    loads, customers = _loads(parts, places_of)
    return Feeder(
        name=name,
        frequency_hz=parts[0].feeder.frequency_hz,
        buses=network.buses,
        nodes=network.nodes,
        elements=network.elements,
        lines=_lines(network, lines),
        transformers=_transformers(network, origin),
        loads=loads,
        generators=_devices(_chosen(parts, "generators"), "generators", places_of),
        dead_loads=(),
        controls=controls,
        script="\n".join(circuit.commands),
        pandapower_json=None,
        refusals={"pandapower": "it is made of parts of models. Use batch or opendss."},
        assumptions=(*_each_once(parts, "assumptions"), *assumptions),
        problems=_each_once(parts, "problems"),
        tap_changers=tap_changers,
        customers=customers,
    )


@kept_with_feeder
def _model(feeder: Feeder) -> _Model:
    commands, subjects, known = [], [], defaultdict[str, list[str]](list)
    for command in map(_parsed, feeder.script.split("\n")):
        if command.verb in _SWITCHING:
            (_, target), *rest = command.parameters
            kind, _, own = bare(target).lower().partition(".")
            for name in known[kind] if own == "*" else [own]:
                whole = Parameter("", quoted(f"{kind}.{name}"))
                commands.append(replace(command, parameters=(whole, *rest)))
                subjects.append(f"{kind}.{name}")
        elif command.kind:
            is_source, is_batch = command.kind == "circuit", command.verb == "batchedit"
            kind = "vsource" if is_source else command.kind
            for name in command.targets(known[kind]):
                commands.append(replace(command, verb="edit", name=name) if is_batch else command)
                subjects.append(f"{kind}.{'source' if is_source else name}")
            known[kind] += [subjects[-1].partition(".")[2]] if command.verb == "new" else []
        elif command.verb in _OF_THE_WHOLE:
            commands.append(command)
            subjects.append("")
    buses = {}
    with private_context() as dss:
        for line in feeder.script.split("\n"):
            dss.Text.Command(line)
        for name in dss.Circuit.AllElementNames():
            dss.Circuit.SetActiveElement(name)
            at = {bus.partition(".")[0].lower() for bus in dss.CktElement.BusNames()}
            is_control = name.partition(".")[0].lower().endswith(_CONTROLS)
            buses[name.lower()] = set() if is_control and not dss.CktElement.Enabled() else at
    return _Model(commands, subjects, buses)


def _parsed(line: str) -> Command:
    (_, verb), *parameters = split(line)
    if verb not in ("new", "edit", "batchedit"):
        return Command(verb, parameters=tuple(parameters))
    kind, _, name = bare(parameters[0].value).lower().partition(".")
    return Command(verb, kind, name, tuple(parameters[1:]))


def _is_library_key(key: str) -> bool:
    return key in _LIBRARY or "curve" in key


def _is_list(key: str) -> bool:
    return key in ("buses", "wires", "cncables", "tscables")


def _words(key: str, value: str) -> list[str]:
    values = [one.value for one in split(bare(value))] if _is_list(key) else [value]
    return [bare(one).lower() for one in values if bare(one)]


def _each_once(parts: Sequence[Part], notes: str) -> tuple[str, ...]:
    return tuple(dict.fromkeys(one for part in parts for one in getattr(part.feeder, notes)))


def _regulators(parts: Sequence[Part]) -> set[str]:
    return {
        part.element(part.feeder.elements.names[len(part.feeder.lines) + at])
        for part in parts
        for at in np.flatnonzero(part.feeder.transformers.is_regulator)
    }


def admittance_s(elements: Elements, at: int) -> Complexes:
    """One element's matrix, by rows."""
    sizes = np.diff(elements.start[: at + 2]) ** 2
    return elements.admittance_s[sizes[:-1].sum() : sizes.sum()]


def _require_unchanged(name: str, elements: Elements, origin: dict[str, tuple[Part, int]]) -> None:
    """OpenDSS's commands depend on their order in ways that cutting a script could upset."""
    index = {element: at for at, element in enumerate(elements.names)}
    for element, (part, at) in origin.items():
        old = admittance_s(part.feeder.elements, at)
        new = admittance_s(elements, index[element]) if element in index else old[:0]
        if new.shape != old.shape or np.abs(new - old).max() > 1e-6 * np.abs(old).max():
            raise FeederError(f"{name} cannot be put together: {element} would not be as it was.")


def _lines(network: Network, origin: list[tuple[Part, int]]) -> Lines:
    def each(name: str) -> list[Any]:
        return [getattr(part.feeder.lines, name)[at] for part, at in origin]

    return Lines(
        tuple(name.partition(".")[2] for name in network.elements.names[: len(origin)]),
        network.line_buses,
        np.array(each("length_m"), float),
        np.array(each("rating_a"), float),
        tuple(each("rating_source")),
        tuple(each("codes")),
        np.array(each("is_overhead"), np.bool_),
    )


def _transformers(network: Network, origin: dict[str, tuple[Part, int]]) -> Transformers:
    first, elements = len(network.line_buses), network.elements
    names = elements.names[first : first + len(network.transformer_buses)]
    rating_kva, serves_homes, counts, is_mirror, terms, conductor, kva_per_a = (
        list[Any]() for _ in range(7)
    )
    for new, (part, element) in enumerate(map(origin.__getitem__, names), first):
        old, at = part.feeder.transformers, element - len(part.feeder.lines)
        rating_kva.append(old.rating_kva[at])
        serves_homes.append(old.serves_homes[at])
        windings, (start, end) = old.windings, old.windings.start[at : at + 2]
        own = slice(windings.term_start[start], windings.term_start[end])
        counts.append(end - start)
        is_mirror += windings.is_mirror[start:end].tolist()
        terms += np.diff(windings.term_start[start : end + 1]).tolist()
        moved = elements.start[new] - part.feeder.elements.start[element]
        conductor += (windings.conductor[own] + moved).tolist()
        kva_per_a += windings.kva_per_a[own].tolist()
    return Transformers(
        tuple(name.partition(".")[2] for name in names),
        network.transformer_buses,
        np.array(rating_kva, float),
        network.is_regulator,
        np.array(serves_homes, np.bool_),
        Windings(
            np.cumsum([0, *counts]),
            np.array(is_mirror, np.bool_),
            np.cumsum([0, *terms]),
            np.array(conductor, np.intp),
            np.array(kva_per_a, float),
        ),
    )


class _Places:
    """Where a part's nodes are in the new network."""

    def __init__(self, network: Network) -> None:
        self.nodes = network.nodes
        names = node_names(network.buses, network.nodes)
        self._index = {name: at for at, name in enumerate(names)}

    def node(self, part: Part, old: int) -> int:
        if old == GROUND:
            return GROUND
        nodes = part.feeder.nodes
        return self._index[
            part.bus(f"{part.feeder.buses.names[nodes.bus[old]]}.{nodes.number[old]}")
        ]


def _chosen(parts: Sequence[Part], table: str) -> list[tuple[Part, int]]:
    return [
        (part, at)
        for part in parts
        for at, bus in enumerate(getattr(part.feeder, table).bus.tolist())
        if part.feeder.buses.names[bus] in part.buses
    ]


def _devices(chosen: list[tuple[Part, int]], table: str, places: _Places) -> Loads:
    new = {one: at for at, one in enumerate(chosen)}
    names, legs, shapes, shape, replaced_by, sun = [], [], dict[Any, int](), [], {}, {}
    for at, (part, old) in enumerate(chosen):
        own: Loads = getattr(part.feeder, table)
        name = own.names[old]
        names.append(part.prefix + name if table == "loads" else part.element(name))
        for leg in range(*np.searchsorted(own.legs.load, [old, old + 1])):
            ends = (places.node(part, end[leg]) for end in (own.legs.plus, own.legs.minus))
            legs.append((at, *ends, own.legs.share[leg]))
        has_shape = own.shape[old] != NO_SHAPE
        shape.append(
            shapes.setdefault(own.shapes[own.shape[old]], len(shapes)) if has_shape else NO_SHAPE
        )
        if old in own.replaced_by:
            replaced_by[at] = new[part, own.replaced_by[old]]
        if old in own.full_sun_kva:
            sun[at] = own.full_sun_kva[old]

    def each(name: str, *tail: int, dtype: type = float) -> Any:
        values = [getattr(getattr(part.feeder, table), name)[old] for part, old in chosen]
        return np.array(values, dtype).reshape(len(chosen), *tail)

    *ends_of, share = np.array(legs, float).reshape(-1, 4).T
    load, plus, minus = np.array(ends_of, np.intp)
    first: Ints = np.flatnonzero(np.diff(load, prepend=-1))
    return Loads(
        tuple(names),
        places.nodes.bus[np.maximum(plus, minus)[first]],
        *(each("kw"), each("kvar"), each("nominal_v"), each("is_home", dtype=np.bool_)),
        Legs(load, plus, minus, share.copy()),
        each("voltage_model", 2, 4),
        np.array(shape, np.intp),
        each("shape_scale", 2),
        tuple(shapes),
        replaced_by,
        sun,
    )


def _loads(parts: Sequence[Part], places: _Places) -> tuple[Loads, Customers]:
    def is_added(one: tuple[Part, int]) -> bool:
        return one[1] >= len(one[0].feeder.customers.rows)

    chosen = sorted(_chosen(parts, "loads"), key=is_added)
    rows = [
        (part, part.feeder.customers.rows[at]) for part, at in chosen if not is_added((part, at))
    ]
    number = {part: np.cumsum(part.feeder.loads.is_home) - 1 for part in parts}
    homes = [(part, number[part][at]) for part, at in chosen if part.feeder.loads.is_home[at]]
    pv_kw, battery_kwh = (
        {
            home: sizes[old]
            for home, (part, old) in enumerate(homes)
            if old in (sizes := getattr(part.feeder.customers, name))
        }
        for name in ("pv_kw", "battery_kwh")
    )
    return _devices(chosen, "loads", places), Customers(
        tuple(row._replace(load=part.prefix + row.load) for part, row in rows),
        (f"{len(homes):,} homes, as counted in the whole of each model",),
        pv_kw,
        battery_kwh,
        all(part.feeder.customers.knows_all_pv for part in parts),
    )
