"""Which homes can change phase, and which should."""

from typing import NamedTuple

import numpy as np

from networks.assessment.limits import three_phase_wires
from networks.model.feeder import Feeder, kept_with_feeder
from networks.works.supply import lines_to_homes, resistance_ohm, supplying_transformer
from networks.works.work import Work

# The heaviest phase sets the limits, so it counts for more than its losses alone would make it.
_POWER = 4
_LEAST_GAIN = 0.003


class Tee(NamedTuple):
    """Where a single-phase home leaves the three phases.

    Attributes:
        node: The phase that it is on.
        phases: The three nodes that it could be on.
        line: Its own service line from there, or −1 if the home is at that bus.
    """

    node: int
    phases: tuple[int, ...]
    line: int


@kept_with_feeder
def tees(feeder: Feeder) -> dict[int, Tee]:
    """By home, for those that are one single-phase load of the model, and share no service line."""
    loads, elements, parent = feeder.loads, feeder.elements, feeder.buses.parent
    wires, ends, found = three_phase_wires(feeder), feeder.lines.buses, {}
    legs, ways = np.bincount(loads.legs.load), lines_to_homes(feeder)
    homes_fed, first = ways.sum(axis=0), loads.legs.first
    for home, load in enumerate(feeder.homes.tolist()):
        if legs[load] > 1 or load >= len(feeder.model_loads):
            continue
        bus, line = int(loads.bus[load]), -1
        nodes = {int(loads.legs.plus[first[load]]), int(loads.legs.minus[first[load]])}
        own = ways.indices[ways.indptr[home] : ways.indptr[home + 1]]
        own = own[homes_fed[own] == 1]
        while bus not in wires and len(
            up := own[(np.sort(ends[own], axis=1) == sorted([bus, parent[bus]])).all(axis=1)]
        ):
            bus, line = int(parent[bus]), int(up[0])
            nodes = set(elements.node[slice(*elements.start[line : line + 2])].tolist())
        phases = tuple(map(int, wires.get(bus, ())))[:3]
        if len(on := nodes & set(phases)) == 1:
            found[home] = Tee(on.pop(), phases, line)
    return found


def balancing_moves(feeder: Feeder, homes: np.ndarray | None = None) -> list[Work]:
    """The moves that even out the number of homes on each phase, the most useful first.

    Each transformer's own balance counts as much as that of all its lines together, and each line
    counts by its resistance. Who lives in a home plays no part, since that will change.

    Args:
        homes: Whether each home may be moved; by default, all may. Shape (home,).
    """
    movable, above, ways = tees(feeder), supplying_transformer(feeder), lines_to_homes(feeder)
    loads, voltage_v, moves = feeder.loads, feeder.nodes.no_load_v, []
    node = loads.legs.plus[loads.legs.first[feeder.homes]]
    is_single = np.bincount(loads.legs.load)[feeder.homes] == 1
    for transformer in np.unique(above):
        members = np.flatnonzero((above == transformer) & is_single)
        is_free = np.array([h in movable and (homes is None or homes[h]) for h in members], bool)
        if not is_free.any():
            continue

        def phase_of(nodes: np.ndarray, first: int = node[members[0]]) -> np.ndarray:
            turns = np.angle(voltage_v[nodes] / voltage_v[first]) / (2 * np.pi)
            return np.rint(3 * turns).astype(np.intp) % 3

        lines = np.flatnonzero(ways[members].sum(axis=0) > 1)
        # Lines that feed the same homes count as one.
        fed, alike = np.unique(ways[members][:, lines].toarray(), axis=1, return_inverse=True)
        ohm = np.bincount(alike.ravel(), np.maximum(resistance_ohm(feeder, lines), 0), fed.shape[1])
        weight = ohm * fed.sum(axis=0) ** 2
        weight = np.append(weight / max(weight.sum(), 1e-12), 1)
        fed = np.column_stack([fed, np.ones(len(members))])
        weight /= fed.sum(axis=0) ** _POWER
        for member, phase in _level(fed, weight, phase_of(node[members]), is_free):
            choices = np.array(movable[members[member]].phases)
            number = feeder.nodes.number[choices[(phase_of(choices) == phase).argmax()]]
            name = loads.names[feeder.homes[members[member]]]
            moves.append(Work("rebalance", name, int(number)))
    return moves


def _level(
    fed: np.ndarray, weight: np.ndarray, phase: np.ndarray, is_free: np.ndarray
) -> list[tuple[int, int]]:
    """Move one home at a time, each at most once, while that lowers Σ weight × homes⁴ enough."""
    count, is_free, moves = np.eye(3)[phase].T @ fed, is_free.copy(), []
    while is_free.any():
        now = count**_POWER
        leaving = fed @ (weight * ((count - 1) ** _POWER - now)).T
        joining = fed @ (weight * ((count + 1) ** _POWER - now)).T
        change = joining + leaving[np.arange(len(phase)), phase, None]
        change[~is_free] = change[np.arange(len(phase)), phase] = np.inf
        home, target = np.unravel_index(np.round(change, 12).argmin(), change.shape)
        if change[home, target] > -_LEAST_GAIN * (now @ weight).sum():
            break
        count[phase[home]] -= fed[home]
        count[target] += fed[home]
        is_free[home] = False
        moves.append((int(home), int(target)))
    return moves


def own_generators(feeder: Feeder, node: int) -> list[int]:
    """The PV and batteries that move with the one home at a node. Other generation stays."""
    legs, generators = feeder.loads.legs, feeder.generators
    if np.sum(legs.plus[legs.load < len(feeder.model_loads)] == node) != 1:
        return []
    legs = generators.legs
    there = legs.load[(legs.plus == node) & (np.bincount(legs.load)[legs.load] == 1)]
    return [at for at in there.tolist() if generators.full_sun_kva.get(at) == 0]
