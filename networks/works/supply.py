"""The way from each home to its source."""

import numpy as np
from scipy import sparse

from networks.arrays import Ints
from networks.model.feeder import Feeder, kept_with_feeder

SOURCE = "source"
"""Where the voltage is changed on a feeder whose model has no transformer of its own."""


def supplying_transformer(feeder: Feeder) -> Ints:
    """The nearest counted transformer above each home, or −1, shape (home,)."""
    transformers, parent = feeder.transformers, feeder.buses.parent
    at_bus = np.full(len(parent), -1)
    counted = np.flatnonzero(transformers.is_counted)[::-1]
    at_bus[transformers.buses[counted, 1]] = counted
    bus = feeder.loads.bus[feeder.homes]
    while (climbing := (at_bus[bus] < 0) & (parent[bus] >= 0)).any():
        bus = np.where(climbing, parent[bus], bus)
    return at_bus[bus]


def tap_places(feeder: Feeder) -> dict[str, Ints]:
    """Each place with an off-load tap, and the homes that it serves.

    A transformer whose taps move by themselves, or that shares its low-voltage bus, has none.
    """
    transformers, above = feeder.transformers, supplying_transformer(feeder)
    controlled, places = {changer.element for changer in feeder.tap_changers}, dict[str, Ints]()
    for at in np.unique(above).tolist():
        element = feeder.elements.names[len(feeder.lines) + at] if at >= 0 else ""
        if not element.startswith(("transformer.", "autotrans.")):
            if not controlled and len(np.unique(above)) == 1:
                places[SOURCE] = np.arange(len(above))
        elif element not in controlled and (
            np.sum(transformers.buses[:, 1] == transformers.buses[at, 1]) == 1
        ):
            places[transformers.names[at]] = np.flatnonzero(above == at)
    return places


@kept_with_feeder
def lines_to_homes(feeder: Feeder) -> sparse.csr_array:
    """One for each line between a home and its transformer, shape (home, line)."""
    parent, ends = feeder.buses.parent, feeder.lines.buses
    feeding = np.full(len(parent), -1)
    for below, above in (ends.T, ends.T[::-1]):
        is_in_tree = parent[below] == above
        feeding[below[is_in_tree]] = np.flatnonzero(is_in_tree)
    is_top = parent < 0
    is_top[feeder.transformers.buses[feeder.transformers.is_counted, 1]] = True
    home, bus = np.arange(len(feeder.homes)), feeder.loads.bus[feeder.homes]
    pairs = [np.empty((2, 0), np.intp)]
    while len(home := home[~is_top[bus]]):
        bus = bus[~is_top[bus]]
        pairs.append(np.array([home, feeding[bus]])[:, feeding[bus] >= 0])
        bus = parent[bus]
    rows, columns = np.hstack(pairs)
    shape = (len(feeder.homes), len(feeder.lines))
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)


def resistance_ohm(feeder: Feeder, lines: Ints) -> np.ndarray:
    """Of one conductor of each of these lines, without its return, shape (chosen,)."""
    elements = feeder.elements
    widths = np.diff(elements.start)
    first = np.cumsum([0, *widths**2])
    found = np.zeros(len(lines))
    for width in np.unique(widths[lines]).tolist():
        alike, half = widths[lines] == width, width // 2
        entries = first[lines[alike], None] + np.arange(width**2)
        transfer = -elements.admittance_s[entries].reshape(-1, width, width)[:, :half, half:]
        ohm = np.linalg.pinv(transfer).real
        # A lone conductor's resistance includes its return's, and others share theirs.
        found[alike] = ohm[:, 0, 0] - (ohm[:, 0, 1] if half > 1 else ohm[:, 0, 0] / 2)
    return found
