"""What is worth watching through a year, and the shortest linear program that estimates it.

The estimate draws every load's current at its no-load voltage. A column is a home, or after those a
load or generator that is left to itself. A watch is a transformer, the sources together, or the
lines that share a current and a rating. A gauge is one of a watch's conductors.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from networks.arrays import Complexes, Floats, Ints
from networks.batch.equations import FIRST_LEG
from networks.batch.network import Network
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
from networks.feeder import Feeder

# Ratios of currents below this, and shunts that add less than this share, are left out.
_FAINT = 1e-3
_LARGE_CHANGE_PU = 0.1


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
class Watchlist:
    """The transformers, then the sources, then the lines that could be overloaded.

    Attributes:
        estimator: For all of them.
        line: One line of each watch of lines.
        unit: Turns an estimate into the kVA or amperes of a `Flow`, shape (watch,).
        rating: Of lines, in amperes; zero for the rest, whose every peak counts, shape (watch,).
        to_legs: The columns as inputs of the whole network's program.
    """

    estimator: Estimator
    line: Ints
    unit: Floats
    rating: Floats
    to_legs: Spread


def make_watchlist(
    feeder: Feeder, network: Network, columns: Ints, largest_kva: Floats, reach: float
) -> Watchlist:
    """Watch the lines that would pass `reach` of their rating with every column at its largest.

    Args:
        columns: Each column's load or generator.
        largest_kva: Shape (column,).
    """
    legs, gauges, inputs = network.legs, network.gauges, network.program.inputs
    owner = np.repeat(np.arange(len(legs.start) - 1), np.diff(legs.start))
    to_legs = sparse.diags_array(-legs.share / legs.no_load.conj()) @ selection(
        np.argsort(columns)[owner], len(columns)
    )
    to_inputs = sparse.vstack([sparse.csr_array((FIRST_LEG, len(columns))), to_legs], format="csr")
    equations = _with_port_powers(network)
    bound = evaluate(abs(equations), np.append(1, abs(to_legs) @ largest_kva)).real

    section_of = np.repeat(np.arange(len(gauges.amps)), np.diff(gauges.section_start))
    bound_a = np.zeros(len(gauges.amps))
    np.maximum.at(bound_a, section_of, bound[gauges.conductor] * gauges.amps[section_of])
    rating_a, section = feeder.lines.rating_a, network.line_section
    line = np.flatnonzero((bound_a[section] > reach * rating_a) & (feeder.lines.length_m > 0))
    line = line[np.unique(section[line] + 1j * rating_a[line], return_index=True)[1]]

    ports = len(gauges.port_start) - 1
    members = sparse.csr_array(
        (np.ones(len(section_of)), gauges.conductor, gauges.section_start),
        shape=(len(gauges.amps), network.variables),
    )[section[line]]
    watch, variable = entry_rows(members), members.indices
    at_risk = bound[variable] * gauges.amps[section[line]][watch] > reach * rating_a[line][watch]
    variable = np.append(network.variables + np.arange(ports), variable[at_risk])
    watch = np.append(np.arange(ports), ports + watch[at_risk])

    is_voltage = np.append(network.is_voltage, np.zeros(ports, dtype=np.bool_))
    row, column, size = entry_rows(equations), equations.indices, np.abs(equations.data)
    faint = np.where(is_voltage[column], _FAINT * bound[row] / _LARGE_CHANGE_PU, _FAINT)
    equations = entries(equations, is_voltage[row] | (size > faint))
    equations, variable, _ = simplify(equations, inputs, variable)
    return Watchlist(
        _estimator(equations, to_inputs, variable, watch),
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


def _estimator(
    equations: sparse.csr_array, to_inputs: sparse.csr_array, variable: Ints, watch: Ints
) -> Estimator:
    """Give each equation one input in place of its legs: their sum, which a battery then joins."""
    inputs = to_inputs.shape[0]
    rows = sparse.vstack([equations[inputs:], selection(variable, equations.shape[0])], "csr")
    of_columns = rows[:, :inputs] @ to_inputs
    summed = np.flatnonzero(np.diff(of_columns.indptr))
    terms = [rows[:, :FIRST_LEG], selection(summed, rows.shape[0]).T, rows[:, inputs:]]
    inputs = FIRST_LEG + len(summed)
    equations = square(sparse.hstack(terms, format="csr"), inputs)
    gauges = np.arange(equations.shape[0])[-len(variable) :]
    equations, variable, _ = simplify(equations, inputs, gauges)

    to_sums = sparse.vstack([to_inputs[:FIRST_LEG], of_columns[summed]], format="csr")
    inward = evaluate(equations, to_sums.sum(axis=1))[variable]
    return Estimator(
        _spread(to_sums),
        to_program(equations, inputs),
        variable.astype(np.uint32),
        watch.astype(np.uint32),
        np.exp(1j * np.angle(inward)).astype(np.complex64),
    )


def _spread(matrix: sparse.csr_array) -> Spread:
    by_column = sparse.csc_array(matrix)
    return Spread(
        by_column.indptr.astype(np.uint32),
        by_column.indices.astype(np.uint32),
        by_column.data.astype(np.complex64),
    )
