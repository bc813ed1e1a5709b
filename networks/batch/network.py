"""A feeder reduced to a short program from its legs' currents to everything that is reported."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from networks.arrays import Complexes, Floats, Ints
from networks.batch.factors import factorise
from networks.batch.lanes import workspace
from networks.batch.program import (
    Program,
    entries,
    entry_rows,
    needed_for,
    reordered,
    run,
    simplify,
    snapped,
    to_program,
)
from networks.elements import GROUND
from networks.errors import FeederError
from networks.feeder import Feeder
from networks.inverters import reference_scale

# Variable 0 holds the number one, for constant terms. Each leg's injected current follows it.
FIRST_LEG = 1


class Legs(NamedTuple):
    """The legs of the loads and then of the generators. Shapes are (leg,) unless given.

    Attributes:
        start: The first leg of each load or generator, shape (load + 1,).
        share: Of its load's power.
        change: The variable that holds the change in its voltage from no load.
        no_load: Its voltage with no load, per unit.
        base_v: One per unit.
        per_nominal: Turns per unit into multiples of its load's nominal voltage.
        sensed_v: Turns per unit into its part of what an inverter reads.
    """

    start: Ints
    share: Floats
    change: Ints
    no_load: Complexes
    base_v: Floats
    per_nominal: Floats
    sensed_v: Floats


class Gauges(NamedTuple):
    """The variables that results are read from.

    A section is the lines that carry one current. A port is a transformer's supply side or, last,
    all the sources; its power is a sum over pairs of a voltage and a current.

    Attributes:
        section_start: Each section's first conductor, shape (section + 1,).
        conductor: The variable that holds each conductor's current.
        amps: Turns a section's kVA into amperes, shape (section,).
        port_start: Each port's first pair, shape (port + 1,).
        port_voltage: A variable for each pair.
        port_current: A variable for each pair.
        node: The variable that holds the volts of each node that was asked for.
    """

    section_start: Ints
    conductor: Ints
    amps: Floats
    port_start: Ints
    port_voltage: Ints
    port_current: Ints
    node: Ints


@dataclass(frozen=True, eq=False)
class Network:
    """What the kernels need of a feeder.

    Attributes:
        equations: In float64, shape (variable, variable).
        program: The same in float32.
        iterated: The variables before this one give the legs' voltages; the rest only report.
        line_section: Each line's section, shape (line,).
    """

    equations: sparse.csr_array
    program: Program
    iterated: int
    legs: Legs
    gauges: Gauges
    line_section: Ints

    @property
    def variables(self) -> int:
        """The number of variables."""
        return int(self.equations.shape[0])


@lru_cache(maxsize=4)
def reduce_network(feeder: Feeder, nodes: tuple[int, ...] = ()) -> Network:
    """Reduce a feeder, keeping the voltages of `nodes`."""
    across, legs = _legs(feeder)
    inputs = FIRST_LEG + len(legs.share)
    conductors = np.flatnonzero(feeder.elements.metered & (feeder.elements.node != GROUND))
    conductors = conductors[feeder.elements.owner[conductors] < len(feeder.lines)]
    equations, counts, port_start = _equations(feeder, across, conductors, np.array(nodes, np.intp))

    wanted = np.arange(equations.shape[0] - sum(counts), equations.shape[0])
    equations, wanted = simplify(equations, inputs, wanted)
    wanted[: len(conductors)] = _first_alike(equations, wanted[: len(conductors)], inputs)
    equations, wanted = simplify(equations, inputs, wanted)
    iterated = needed_for(equations, wanted[counts[0] : counts[0] + counts[1]])
    iterated[:inputs] = True
    equations, wanted = reordered(equations, np.argsort(~iterated, kind="stable"), wanted)
    current, change, *read = np.split(wanted.astype(np.uint32), np.cumsum(counts)[:-1])

    *sections, line_section = _sections(feeder, conductors, current)
    network = Network(
        equations,
        to_program(equations, inputs),
        int(iterated.sum()),
        legs._replace(change=change),
        Gauges(*sections, port_start, *read),
        line_section,
    )
    _check_precision(feeder, network, across)
    return network


def _legs(feeder: Feeder) -> tuple[sparse.csr_array, Legs]:
    """What gives each leg's voltage from the nodes', shape (leg, node), and the legs."""
    both = (feeder.loads, feeder.generators)
    plus, minus, share = (
        np.concatenate([getattr(loads.legs, name) for loads in both])
        for name in ("plus", "minus", "share")
    )
    owner = np.append(both[0].legs.load, both[1].legs.load + len(both[0])).astype(np.intp)
    plus, minus, nodes = plus.astype(np.intp), minus.astype(np.intp), feeder.nodes
    across = _selection(plus, len(nodes)) - _selection(minus, len(nodes))
    base_v = nodes.base_v[np.where(plus == GROUND, minus, plus)]
    count = np.bincount(owner)
    nominal_v = np.concatenate([loads.nominal_v for loads in both])[owner]
    scale = np.concatenate([reference_scale(loads) for loads in both])[owner]
    return across, Legs(
        start=np.append(0, np.cumsum(count)).astype(np.uint32),
        share=share.astype(np.float32),
        change=np.empty(0, np.uint32),
        no_load=(across @ nodes.no_load_v / base_v).astype(np.complex64),
        base_v=base_v.astype(np.float32),
        per_nominal=(base_v / nominal_v).astype(np.float32),
        sensed_v=(base_v * scale / count[owner]).astype(np.float32),
    )


def _selection(nodes: Ints, count: int) -> sparse.csr_array:
    """Picks some nodes, with an empty row for ground, shape (chosen, node)."""
    rows = np.flatnonzero(nodes != GROUND)
    ones = np.ones(len(rows), dtype=complex)
    return sparse.csr_array((ones, (rows, nodes[rows])), shape=(len(nodes), count))


def _ports(feeder: Feeder) -> tuple[Ints, sparse.csr_array, Complexes, Ints]:
    """Each pair's node, admittances to the nodes and constant current, and each port's start."""
    elements, nodes = feeder.elements, feeder.nodes
    matrix, live = elements.current_matrix(), elements.node != GROUND
    transformer = elements.owner - len(feeder.lines)
    count = len(feeder.transformers)
    windings = np.flatnonzero(elements.metered & live & (transformer >= 0) & (transformer < count))
    sources = np.flatnonzero(live & elements.is_source[elements.owner])
    fed = np.union1d(elements.node[sources], np.flatnonzero(nodes.source_a))
    into_sources = sparse.csr_array(_selection(elements.node[sources], len(nodes)).T)[fed]
    start = np.searchsorted(transformer[windings], np.arange(count + 1))
    return (
        np.append(elements.node[windings], fed),
        sparse.csr_array(sparse.vstack([matrix[windings], -into_sources @ matrix[sources]])),
        np.append(np.zeros(len(windings)), nodes.source_a[fed]),
        np.append(start, len(windings) + len(fed)).astype(np.uint32),
    )


def _equations(
    feeder: Feeder, across: sparse.csr_array, conductors: Ints, asked: Ints
) -> tuple[sparse.csr_array, list[int], Ints]:
    """Equations for every node, how many of each kind of result end them, and the ports' starts.

    The results are the conductors' currents, the legs' changes of voltage, the ports' voltages,
    the ports' currents and the volts of the nodes asked for.
    """
    nodes, factors = feeder.nodes, factorise(feeder)
    count, base_v = len(nodes), nodes.base_v
    volts = sparse.diags_array(base_v) @ _selection(factors.position, count)
    backwards = np.arange(count)[::-1]

    def voltages(picked: sparse.csr_array, unit_v: Floats, whole: bool) -> list[object]:
        picked = sparse.diags_array(1 / unit_v) @ picked
        constant = (picked @ nodes.no_load_v)[:, None] * whole
        return [constant, None, None, sparse.csr_array(picked @ volts)[:, backwards]]

    def currents(
        admittance: sparse.csr_array, at: Ints, constant_a: Complexes | float, any_phase: bool
    ) -> list[object]:
        kva = base_v[at] / 1000
        constant = kva * (admittance @ nodes.no_load_v + constant_a)
        constant[np.abs(constant) < 1e-5] = 0
        of_gathered, of_voltage = factors.currents(
            sparse.csr_array(sparse.diags_array(kva) @ admittance @ volts)
        )
        # Only a line current's magnitude is read, so one drawn either way round is the same.
        sign = np.where(any_phase & (of_gathered.sum(axis=1).real < 0), -1.0, 1.0)
        turn = sparse.diags_array(sign)
        of_gathered, of_voltage = (sparse.csr_array(turn @ m) for m in (of_gathered, of_voltage))
        return [(sign * constant)[:, None], None, snapped(of_gathered), of_voltage[:, backwards]]

    leg_base_v = (abs(across) @ base_v) / np.diff(across.indptr)
    to_legs = snapped(sparse.csr_array(sparse.diags_array(1 / leg_base_v) @ across @ volts))
    port_node, port_admittance, port_constant_a, port_start = _ports(feeder)
    elements = feeder.elements
    results = [
        currents(elements.current_matrix()[conductors], elements.node[conductors], 0.0, True),
        voltages(across, leg_base_v, whole=False),
        voltages(_selection(port_node, count), base_v[port_node], whole=True),
        currents(port_admittance, port_node, port_constant_a, False),
        voltages(_selection(asked, count), np.ones(len(asked)), whole=True),
    ]
    impedance = factors.impedance
    scale = np.abs(impedance.diagonal())[entry_rows(impedance)]
    impedance = entries(impedance, np.abs(impedance.data) > 1e-8 * scale)
    sweeps = [
        [None, to_legs.T, snapped(factors.gather), None],
        [None, None, impedance[backwards], snapped(factors.follow)[backwards][:, backwards]],
    ]
    terms = sparse.block_array(sweeps + results, format="csr")
    inputs = FIRST_LEG + across.shape[0]
    size = inputs + terms.shape[0]
    indptr = np.append(np.zeros(inputs, np.intp), terms.indptr)
    equations = sparse.csr_array((terms.data, terms.indices, indptr), shape=(size, size))
    counts = [len(conductors), across.shape[0], len(port_node), len(port_node), len(asked)]
    return equations, counts, port_start


def _first_alike(equations: sparse.csr_array, variables: Ints, inputs: int) -> Ints:
    """For each variable, the first with the same equation to within a few parts in a million."""
    equations.sort_indices()
    step = np.where(equations.indices < FIRST_LEG, 1e-4, 2e-6)
    rounded = np.round(equations.data / step) + 0.0
    first: dict[bytes, int] = {}
    alike = np.arange(equations.shape[0])
    for variable in np.unique(variables[variables >= inputs]).tolist():
        terms = slice(*equations.indptr[variable : variable + 2])
        key = equations.indices[terms].tobytes() + rounded[terms].tobytes()
        alike[variable] = first.setdefault(key, variable)
    return alike[variables]


def _sections(feeder: Feeder, conductors: Ints, current: Ints) -> tuple[Ints, Ints, Floats, Ints]:
    """The sections' starts, conductors and amperes per kVA, and each line's section."""
    elements, lines = feeder.elements, len(feeder.lines)
    amps = (1000 / feeder.nodes.base_v[elements.node[conductors]]).tolist()
    variables = current.tolist()
    sections: dict[tuple[float, tuple[int, ...]], int] = {}
    line_section = []
    for first, last in pairwise(np.searchsorted(elements.owner[conductors], range(lines + 1))):
        key = (max(amps[first:last], default=0), tuple(sorted(set(variables[first:last]))))
        line_section.append(sections.setdefault(key, len(sections)))
    return (
        np.cumsum([0, *(len(members) for _, members in sections)]).astype(np.uint32),
        np.array([member for _, members in sections for member in members], np.uint32),
        np.array([scale for scale, _ in sections], np.float32),
        np.array(line_section, np.intp),
    )


def _check_precision(feeder: Feeder, network: Network, across: sparse.csr_array) -> None:
    """Refuse a feeder on which the float32 program strays from a pivoted float64 solution."""
    legs = network.legs
    if not len(legs.share):
        return
    injected = (np.linspace(0.5, 1.5, len(legs.share)) / legs.no_load).conj()
    change_v = splu(feeder.elements.admittance_matrix()).solve(
        across.T @ (injected * 1000 / legs.base_v)
    )
    expected = across @ change_v / legs.base_v
    values = workspace(network.variables, 2)
    inputs = network.program.inputs
    values[FIRST_LEG:inputs, :, 0] = np.column_stack([injected.real, injected.imag])
    run(network.program, values, inputs, network.iterated)
    error = np.abs(values[legs.change, :, 0] @ [1, 1j] - expected)
    if not error.max() <= 1e-4 * np.abs(expected).max() + 1e-9:
        names = feeder.loads.names + feeder.generators.names
        worst = names[np.searchsorted(legs.start, error.argmax(), side="right") - 1]
        raise FeederError(
            f"The batch engine cannot solve the feeder {feeder.name} precisely at {worst}, which "
            "may have no path to earth. Earth that circuit, or use the opendss engine."
        )
