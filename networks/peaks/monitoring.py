"""What is worth watching through a year, and the shortest linear program that estimates it.

The estimate draws every load's current at its no-load voltage. A column is a home, or after those a
load or generator that is left to itself. A watch is a transformer (with none, the sources), or the
lines that share a current and a rating. A gauge is one of a watch's windings or conductors.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from networks.arrays import Bools, Complexes, Floats, Ints
from networks.batch.compiling import kernel
from networks.batch.equations import FIRST_LEG
from networks.batch.network import Network, reduce_network
from networks.batch.program import (
    Program,
    entries,
    entry_rows,
    evaluate,
    selection,
    simplify,
    square,
    to_program,
)
from networks.model.feeder import Feeder, kept_with_feeder

# Ratios of currents below this, and shunts that add less than this share, are left out.
_FAINT = 1e-3
_LARGE_CHANGE_PU, _ORDINARY_KVA = 0.1, 3.0
_UNUSED = -1


class Spread(NamedTuple):
    """How each column's kW − j kvar adds to a program's inputs.

    Attributes:
        start: Each column's first term, shape (column + 1,).
        target: Each term's variable, shape (term,).
        coefficient: Shape (term,).
    """

    start: Ints
    target: Ints
    coefficient: Complexes


class Estimator(NamedTuple):
    """A program from the columns' powers to the gauges, in kVA.

    Attributes:
        spread: Sums the columns that the gauges do not tell apart.
        program: From those sums.
        variable: Each gauge's, shape (gauge,).
        watch: Each gauge's, shape (gauge,).
        inward: Each gauge's phasor when homes import, shape (gauge,).
    """

    spread: Spread
    program: Program
    variable: Ints
    watch: Ints
    inward: Complexes


@dataclass(frozen=True, eq=False)
class Gauging:
    """The equations behind an `Estimator`.

    Attributes:
        to_inputs: Shape (input, column).
        variable: Each gauge's, shape (gauge,).
        watch: Each gauge's, shape (gauge,).
    """

    equations: sparse.csr_array
    to_inputs: sparse.csr_array
    variable: Ints
    watch: Ints

    def only(self, kept: Bools) -> "Gauging":
        """Shorter equations for some gauges, each with one input: the sum of those that it had."""
        equations, inputs = self.equations, self.to_inputs.shape[0]
        count, wanted = equations.shape[0], self.variable[kept]
        owner, weight = np.full(count, _UNUSED), np.zeros(count, dtype=complex)
        owner[wanted] = wanted
        start, source = equations.indptr.astype(np.intp), equations.indices.astype(np.intp)
        _find_owners(start, source, equations.data.astype(complex), owner, weight)
        stays, used = np.flatnonzero(owner == np.arange(count)), np.flatnonzero(owner != _UNUSED)
        into_owners = sparse.csr_array(
            (weight[used], (np.searchsorted(stays, owner[used]), used)), shape=(len(stays), count)
        )
        of_columns = into_owners[:, :inputs] @ self.to_inputs
        terms = sparse.coo_array(into_owners @ equations)
        is_link = owner[terms.col] == terms.col
        row, link = terms.row[is_link], np.searchsorted(stays, terms.col[is_link])
        constant = into_owners[:, :FIRST_LEG].tocoo()

        # A variable with nothing but its sum is that sum. The rest follow the inputs.
        has_terms = np.isin(np.arange(len(stays)), np.append(row, constant.row))
        summed = np.flatnonzero((np.diff(of_columns.indptr) > 0) | ~has_terms)
        inputs = FIRST_LEG + len(summed)
        number = np.empty(len(stays), np.intp)
        number[summed] = sums = np.arange(FIRST_LEG, inputs)
        number[has_terms] = np.arange(inputs, size := inputs + has_terms.sum())
        adds = has_terms[summed]
        rows = number[np.concatenate([row, constant.row, summed[adds]])]
        columns = np.concatenate([number[link], constant.col, sums[adds]])
        values = np.concatenate([terms.data[is_link], constant.data, np.ones(adds.sum())])
        return Gauging(
            sparse.csr_array((values, (rows, columns)), shape=(size, size)),
            sparse.vstack([self.to_inputs[:FIRST_LEG], of_columns[summed]], format="csr"),
            number[np.searchsorted(stays, wanted)],
            self.watch[kept],
        )

    def bound(self, largest_kva: Floats) -> Floats:
        """Each gauge's kVA if every column's largest came at once and in phase, shape (gauge,)."""
        given = abs(self.to_inputs) @ largest_kva
        given[:FIRST_LEG] = 1
        return evaluate(abs(self.equations), given).real[self.variable]

    @cached_property
    def estimator(self) -> Estimator:
        """The same, laid out for the kernels."""
        inward = evaluate(self.equations, self.to_inputs.sum(axis=1))[self.variable]
        return Estimator(
            _spread(self.to_inputs),
            to_program(self.equations, self.to_inputs.shape[0]),
            self.variable.astype(np.uint32),
            self.watch.astype(np.uint32),
            np.exp(1j * np.angle(inward)).astype(np.complex64),
        )


@kernel
def _find_owners(
    start: Ints, source: Ints, coefficient: Complexes, owner: Ints, weight: Complexes
) -> None:
    """Fold each variable into the one that stays and uses it, with its weight there.

    One stays, as its own owner, if it is wanted or if several that stay use it.
    """
    for variable in range(len(owner) - 1, -1, -1):
        if owner[variable] == variable:
            weight[variable] = 1
        if owner[variable] == _UNUSED:
            continue
        for term in range(start[variable], start[variable + 1]):
            used = source[term]
            is_shared = owner[used] != _UNUSED and owner[used] != owner[variable]
            owner[used] = used if is_shared else owner[variable]
            weight[used] += weight[variable] * coefficient[term]


@dataclass(frozen=True, eq=False)
class Monitored:
    """The transformers, or with none the sources, and then lines.

    Attributes:
        gauging: For all of them.
        line: One line of each watch of lines.
        unit: Turns an estimate into the kVA or amperes of a `Flow`, shape (watch,).
        rating: Of lines, in amperes; zero for the rest, whose every peak counts, shape (watch,).
        to_legs: The columns as inputs of the whole network's program.
    """

    gauging: Gauging
    line: Ints
    unit: Floats
    rating: Floats
    to_legs: Spread

    def at_risk(self, bound_kva: Floats, reach: float) -> Bools:
        """The gauges whose bound is at least `reach` of their rating."""
        return bound_kva >= reach * (self.rating / self.unit)[self.gauging.watch]

    def only(self, kept: Bools) -> "Monitored":
        """The watches of some gauges, which must include all but those of lines."""
        gauging = self.gauging.only(kept)
        watches, watch = np.unique(gauging.watch, return_inverse=True)
        ports = len(self.unit) - len(self.line)
        return replace(
            self,
            gauging=replace(gauging, watch=watch),
            line=self.line[watches[ports:] - ports],
            unit=self.unit[watches],
            rating=self.rating[watches],
        )


@kept_with_feeder
def monitor_all(feeder: Feeder) -> Monitored:
    """Watch every transformer, and every line that has a length and a rating."""
    network = reduce_network(feeder, ())
    legs, gauges = network.legs, network.gauges
    loads, generators = feeder.left_alone(feeder.homes, has_sun=True)
    everyone = np.concatenate([feeder.homes, loads, len(feeder.loads) + generators])
    devices = len(legs.start) - 1
    owner = np.repeat(np.arange(devices), np.diff(legs.start))
    to_legs = sparse.csr_array(
        sparse.diags_array(-legs.share / legs.no_load.conj())
        @ selection(owner, devices)
        @ selection(everyone, devices).T
    )
    to_inputs = sparse.vstack([sparse.csr_array((FIRST_LEG, len(everyone))), to_legs], format="csr")

    rating_a, section = feeder.lines.rating_a, network.line_section
    line = np.flatnonzero(np.isfinite(rating_a) & (feeder.lines.length_m > 0))
    line = line[np.diff(gauges.section_start)[section[line]] > 0]
    line = line[np.unique(section[line] + 1j * rating_a[line], return_index=True)[1]]
    members = sparse.csr_array(
        (np.ones(len(gauges.conductor)), gauges.conductor, gauges.section_start),
        shape=(len(gauges.amps), network.variables),
    )[section[line]]
    ports = max(len(feeder.transformers), 1)
    if len(feeder.transformers):
        windings = feeder.transformers.windings
        variable = gauges.winding[~windings.is_mirror]
        watch = np.repeat(np.arange(ports), np.diff(windings.start))[~windings.is_mirror]
    else:
        variable, watch = np.array([network.variables]), np.array([0])
    variable = np.append(variable, members.indices)
    watch = np.append(watch, ports + entry_rows(members))

    equations = _with_port_powers(network)
    ordinary = np.append(1, abs(to_legs) @ np.full(len(everyone), _ORDINARY_KVA))
    ordinary = np.maximum(evaluate(abs(equations), ordinary).real, _ORDINARY_KVA)
    is_voltage = np.zeros(equations.shape[0], dtype=np.bool_)
    is_voltage[: network.variables] = network.is_voltage
    row, source, size = entry_rows(equations), equations.indices, np.abs(equations.data)
    faint = np.where(is_voltage[source], _FAINT * ordinary[row] / _LARGE_CHANGE_PU, _FAINT)
    equations = entries(equations, is_voltage[row] | (size > faint))
    equations, variable, _ = simplify(equations, to_inputs.shape[0], variable)
    return Monitored(
        Gauging(equations, to_inputs, variable, watch).only(np.ones(len(watch), dtype=np.bool_)),
        line,
        unit=np.append(np.ones(ports), gauges.amps[section[line]]),
        rating=np.append(np.zeros(ports), rating_a[line]),
        to_legs=_spread(to_inputs),
    )


def _with_port_powers(network: Network) -> sparse.csr_array:
    """The network's equations, and then the conjugate of each port's power at no-load voltage."""
    gauges = network.gauges
    no_load = evaluate(network.equations, np.ones(1, dtype=complex))[gauges.port_voltage]
    powers = sparse.csr_array(
        (no_load.conj(), gauges.port_current, gauges.port_start),
        shape=(len(gauges.port_start) - 1, network.variables),
    )
    return square(sparse.vstack([network.equations, powers], format="csr"), 0)


def _spread(matrix: sparse.csr_array) -> Spread:
    by_column = sparse.csc_array(matrix)
    return Spread(
        by_column.indptr.astype(np.uint32),
        by_column.indices.astype(np.uint32),
        by_column.data.astype(np.complex64),
    )
