"""The linear part of a feeder: its nodes, and the admittances and sources that join them."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from networks.arrays import Bools, Complexes, Floats, Ints

# The last index, so that a vector of voltages with a zero appended can be indexed by any node.
GROUND = -1
LIVE_PU = 0.3
"""A wire with less of its bus's voltage at no load is a neutral, or is dead."""


@dataclass(frozen=True, eq=False)
class Nodes:
    """Every point whose voltage is unknown. All arrays have shape (node,).

    Attributes:
        bus: Index into the feeder's buses.
        number: The model's number for it at that bus: 1 to 3 are phases, 4 is usually a neutral.
        base_v: The bus's nominal voltage, phase to ground.
        source_a: Current that the sources' Norton equivalents inject.
        no_load_v: Voltage to ground with every load and generator off.
    """

    bus: Ints
    number: Ints
    base_v: Floats
    source_a: Complexes
    no_load_v: Complexes

    def __len__(self) -> int:
        return len(self.bus)

    @property
    def is_live(self) -> Bools:
        """Whether each is a phase that some source reaches."""
        return np.abs(self.no_load_v) > LIVE_PU * self.base_v


@dataclass(frozen=True, eq=False)
class Elements:
    """Primitive admittances: the lines, then the transformers, then the rest, sources last.

    A conductor is one wire at one terminal of one element. Admittances need not be symmetric.

    Attributes:
        names: Class and name, such as "line.l1".
        start: Each element's first conductor, shape (element + 1,).
        node: Each conductor's node, or `GROUND`, shape (conductor,).
        metered: Whether a conductor is at the terminal whose flow is reported: a line's first, or
            the one by which a transformer is supplied, shape (conductor,).
        admittance_s: Each element's square matrix by rows, one after another.
        is_source: Shape (element,). A source's own impedance does not count towards losses.
        node_count: The feeder's nodes.
    """

    names: tuple[str, ...]
    start: Ints
    node: Ints
    metered: Bools
    admittance_s: Complexes
    is_source: Bools
    node_count: int

    def __len__(self) -> int:
        return len(self.names)

    @property
    def owner(self) -> Ints:
        """Each conductor's element, shape (conductor,)."""
        return np.repeat(np.arange(len(self)), np.diff(self.start))

    def entries(self) -> tuple[Ints, Ints]:
        """The conductors that are the row and the column of each entry of `admittance_s`."""
        owner = self.owner
        width = np.diff(self.start)[owner]
        row = np.repeat(np.arange(len(self.node)), width)
        within_row = np.arange(len(row)) - (np.cumsum(width) - width)[row]
        return row, self.start[owner[row]] + within_row

    def primitive_matrix(self) -> sparse.csr_array:
        """Maps the conductors' voltages to their currents, shape (conductor, conductor)."""
        return sparse.csr_array((self.admittance_s, self.entries()), shape=(len(self.node),) * 2)

    def current_matrix(self) -> sparse.csr_array:
        """Maps node voltages to the currents that flow into elements, shape (conductor, node)."""
        row, column = self.entries()
        kept = self.node[column] != GROUND
        return sparse.csr_array(
            (self.admittance_s[kept], (row[kept], self.node[column[kept]])),
            shape=(len(self.node), self.node_count),
        )

    def admittance_matrix(self) -> sparse.csc_array:
        """The nodal admittance matrix, with sources and without loads, shape (node, node)."""
        row, column = (self.node[conductor] for conductor in self.entries())
        kept = (row != GROUND) & (column != GROUND)
        return sparse.csc_array(
            (self.admittance_s[kept], (row[kept], column[kept])),
            shape=(self.node_count, self.node_count),
        )
