"""A feeder reduced to a short program from its legs' currents to everything that is reported."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from networks.arrays import Bools, Complexes, Floats, Ints
from networks.batch.equations import FIRST_LEG, TapTerms, full_equations, tap_terms
from networks.batch.program import (
    Program,
    needed_for,
    reordered,
    run,
    selection,
    simplify,
    to_program,
)
from networks.batch.simd import workspace
from networks.batch.taps import Regulation, to_regulation
from networks.errors import FeederError
from networks.model.elements import GROUND
from networks.model.feeder import Feeder, kept_with_feeder
from networks.model.inverters import reference_scale

_RESPONSES = ("tap_voltage", "tap_current")
_PROBES = ("probe_across", "probe_current", "probe_return")
_ITERATED = ("change", *_RESPONSES, *_PROBES)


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

    A section is the lines that carry one current. A port's power is a sum over pairs of a voltage
    and a current. There is a port for each transformer's supply side, or with none for the sources.
    The last port is the sources again, with only the changes from no load.

    Attributes:
        section_start: Each section's first conductor, shape (section + 1,).
        conductor: The variable that holds each conductor's current.
        amps: Turns a section's kVA into amperes, shape (section,).
        port_start: Each port's first pair, shape (port + 1,).
        port_voltage: A variable for each pair.
        port_current: A variable for each pair.
        node: The variable that holds the volts of each node that was asked for.
        winding: The variable that holds each winding's kVA.
        winding_start: Each transformer's first winding, shape (transformer + 1,).
        no_load_loss_kw: The losses with every load off.
        loss_slope: What each leg's injected current adds to them, to first order, shape (leg,).
    """

    section_start: Ints
    conductor: Ints
    amps: Floats
    port_start: Ints
    port_voltage: Ints
    port_current: Ints
    node: Ints
    winding: Ints
    winding_start: Ints
    no_load_loss_kw: float
    loss_slope: Complexes


@dataclass(frozen=True, eq=False)
class Network:
    """What the kernels need of a feeder.

    Attributes:
        equations: In float64, shape (variable, variable).
        program: The same in float32.
        iterated: The variables before this one are needed in every sweep; the rest only report.
        is_voltage: Each variable is a voltage or a current, shape (variable,).
        line_section: Each line's section, shape (line,).
    """

    equations: sparse.csr_array
    program: Program
    iterated: int
    legs: Legs
    gauges: Gauges
    regulation: Regulation
    is_voltage: Bools
    line_section: Ints

    @property
    def variables(self) -> int:
        """The number of variables."""
        return int(self.equations.shape[0])


@kept_with_feeder
def reduce_network(feeder: Feeder, nodes: tuple[int, ...] = ()) -> Network:
    """Reduce a feeder, keeping the voltages of `nodes`."""
    across, legs = _legs(feeder)
    conductors = np.flatnonzero(feeder.elements.metered & (feeder.elements.node != GROUND))
    conductors = conductors[feeder.elements.owner[conductors] < len(feeder.lines)]
    taps = tap_terms(feeder)
    full = full_equations(feeder, across, taps, conductors, np.array(nodes, np.intp))
    inputs, kinds = full.inputs, np.repeat(list(full.results), [*map(len, full.results.values())])

    wanted = np.concatenate(list(full.results.values()))
    equations, wanted, kept = simplify(full.matrix, inputs, wanted)
    wanted[: len(conductors)] = _first_alike(equations, wanted[: len(conductors)], inputs)
    equations, wanted, still_kept = simplify(equations, inputs, wanted)
    iterated = needed_for(equations, wanted[np.isin(kinds, _ITERATED)])
    iterated[:inputs] = True
    order = np.argsort(~iterated, kind="stable")
    equations, wanted = reordered(equations, order, wanted)

    def variables(*names: str) -> Ints:
        return wanted[np.isin(kinds, names)].astype(np.uint32)

    *sections, line_section = _sections(feeder, conductors, variables("conductor"))
    admittance = splu(feeder.elements.admittance_matrix())
    *losses, tap_slope = _no_load_losses(feeder, admittance, across, legs, taps)
    read = map(variables, ("port_voltage", "port_current", "node", "winding"))
    winding_start = feeder.transformers.windings.start.astype(np.uint32)
    network = Network(
        equations,
        to_program(equations, inputs),
        int(iterated.sum()),
        legs._replace(change=variables("change")),
        Gauges._make([*sections, full.port_start, *read, winding_start, *losses]),
        to_regulation(
            feeder.tap_changers,
            equations,
            FIRST_LEG + len(legs.share),
            variables(*_RESPONSES),
            variables(*_PROBES),
            tap_slope,
        ),
        full.is_voltage[kept[still_kept[order]]],
        line_section,
    )
    _check_precision(feeder, network, admittance, across)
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
    across = selection(plus, len(nodes)) - selection(minus, len(nodes))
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


def _no_load_losses(
    feeder: Feeder, admittance: SuperLU, across: sparse.csr_array, legs: Legs, taps: TapTerms
) -> tuple[float, Complexes, Complexes]:
    """The losses' constant term, and their linear terms in the legs' and the taps' inputs.

    Taking them from the lossy elements themselves, in float64, leaves the kernel nothing large to
    cancel. A stiff source's own current would be a small difference of huge ones.
    """
    elements, no_load_v = feeder.elements, feeder.nodes.no_load_v
    lossy = np.flatnonzero(~elements.is_source[elements.owner])
    to_voltage = selection(elements.node[lossy], len(no_load_v))
    to_current = elements.current_matrix()[lossy]
    voltage_v, current_a = to_voltage @ no_load_v, to_current @ no_load_v
    gradient_a = to_voltage.T @ current_a + to_current.conj().T @ voltage_v
    per_ampere = admittance.solve(gradient_a, trans="H")
    tap_slope = taps.volts[lossy].T @ current_a + taps.through_a[lossy].conj().T @ voltage_v
    tap_slope -= taps.terminal_a[lossy].conj().T @ (to_voltage @ per_ampere)
    return (
        float(np.vdot(voltage_v, current_a).real / 1000),
        (across @ per_ampere / legs.base_v).astype(np.complex64),
        tap_slope / 1000,
    )


def _check_precision(
    feeder: Feeder, network: Network, admittance: SuperLU, across: sparse.csr_array
) -> None:
    """Refuse a feeder on which the float32 program strays from a pivoted float64 solution."""
    legs = network.legs
    if not len(legs.share):
        return
    injected = (np.linspace(0.5, 1.5, len(legs.share)) / legs.no_load).conj()
    change_v = admittance.solve(across.T @ (injected * 1000 / legs.base_v))
    expected = across @ change_v / legs.base_v
    values = workspace(network.variables, 2)
    inputs = network.program.inputs
    values[FIRST_LEG:, :, 0][: len(injected)] = np.column_stack([injected.real, injected.imag])
    run(network.program, values, inputs, network.iterated)
    error = np.abs(values[legs.change, :, 0] @ [1, 1j] - expected)
    if not error.max() <= 1e-4 * np.abs(expected).max() + 1e-9:
        names = feeder.loads.names + feeder.generators.names
        worst = names[np.searchsorted(legs.start, error.argmax(), side="right") - 1]
        raise FeederError(
            f"The batch engine cannot solve the feeder {feeder.name} precisely at {worst}, which "
            "may have no path to earth. Earth that circuit, or use the opendss engine."
        )
