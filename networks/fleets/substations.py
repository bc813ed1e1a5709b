"""Join feeders whose models each hold a copy of the one transformer that supplies them all."""

import re
from collections.abc import Mapping

import numpy as np

from networks.arrays import Complexes
from networks.errors import FeederError
from networks.fleets.assembling import Part, admittance_s, assemble
from networks.model.feeder import Feeder

_SAME = 1e-3


def join_feeders(name: str, feeders: Mapping[str, Feeder]) -> Feeder:
    """All the feeders on the first one's transformer.

    Args:
        feeders: By a label, which goes before the names of its lines and loads.
    """
    (first_label, first), parts = next(iter(feeders.items())), list[Part]()
    labels = [re.sub(r"[^a-z0-9_-]+", "_", label.lower()) for label in feeders]
    if len(set(labels)) < len(labels):
        labels = [f"{label}_{at}" for at, label in enumerate(labels, 1)]
    for prefix, (label, feeder) in zip(labels, feeders.items(), strict=True):
        if "batch" in feeder.refusals:
            raise FeederError(f"{label} cannot be joined to others: {feeder.refusals['batch']}")
        if (count := len(feeder.transformers)) != 1:
            raise FeederError(
                f"{label} has {count} transformers, but each feeder of a substation needs just "
                "one: its copy of the transformer that they share."
            )
        if difference := _difference(first, feeder):
            raise FeederError(
                f"{label} and {first_label} are not copies of one transformer: they differ in its "
                f"{difference}."
            )
        busbar, buses = int(feeder.transformers.buses[0, 1]), feeder.buses
        beyond = frozenset(buses.names[at] for at in np.flatnonzero(buses.below(busbar)))
        if not parts:
            shared = {bus: bus for bus in {*buses.names} - beyond | {buses.names[busbar]}}
            parts.append(Part(feeder, frozenset(buses.names), f"{prefix}:", shared))
            continue
        shared = {buses.names[busbar]: first.buses.names[first.transformers.buses[0, 1]]}
        parts.append(Part(feeder, beyond, f"{prefix}:", shared, _at_the_supply(feeder)))
    joining = f"The {len(parts)} feeders of a substation are joined at their transformer."
    return assemble(name, parts, assumptions=[joining])


def _at_the_supply(feeder: Feeder) -> frozenset[str]:
    """The transformer, its controls, and what else has no end beyond its low-voltage bus."""
    elements, busbar = feeder.elements, feeder.transformers.buses[0, 1]
    is_away = (elements.node >= 0) & (feeder.nodes.bus[elements.node] != busbar)
    at_busbar = np.setdiff1d(np.arange(len(elements)), elements.owner[is_away])
    names = [elements.names[at] for at in (len(feeder.lines), *at_busbar)]
    return frozenset([*names, *(r.name for one in feeder.tap_changers for r in one.relays)])


def _difference(one: Feeder, other: Feeder) -> str:
    """What tells two transformers apart, if anything does."""

    def facts(feeder: Feeder) -> dict[str, Complexes]:
        elements, at = feeder.elements, len(feeder.lines)
        conductors = slice(*elements.start[at : at + 2])
        nodes = elements.node[conductors][~elements.metered[conductors]]
        return {
            "rating": feeder.transformers.rating_kva + 0j,
            "frequency": np.array([feeder.frequency_hz + 0j]),
            "voltage": np.append(feeder.nodes.no_load_v, 0)[nodes],
            "wiring": np.append(feeder.nodes.number, 0)[nodes] + 0j,
            "impedance": admittance_s(elements, at),
        }

    others = facts(other)
    for name, own in facts(one).items():
        if (
            own.shape != others[name].shape
            or abs(own - others[name]).max() > _SAME * abs(own).max()
        ):
            return name
    return ""
