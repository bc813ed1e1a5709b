"""Which low-voltage lines to replace, and with what."""

from collections.abc import Sequence

import numpy as np

from networks.arrays import Bools, Floats, Ints
from networks.model.feeder import Feeder
from networks.works.supply import lines_to_homes, resistance_ohm
from networks.works.work import Cable, Work

_LOW_VOLTAGE_V = 1000 / 3**0.5
_MOST_CABLES = 8
# A new cable is worth laying for voltage only if it has at most this share of the old resistance.
_THINNER = 0.7
# A phase's drop over its own conductor's, with some of its current returning by the neutral.
_WITH_NEUTRAL = 1.3


def cables_for_current(
    feeder: Feeder, chosen: Bools, current_a: Floats, catalogue: Sequence[Cable]
) -> list[Work]:
    """For each chosen line, the fewest and smallest cables that carry a current.

    Args:
        chosen: Whether each line is to be replaced, shape (line,).
        current_a: What each line must carry, shape (line,).
        catalogue: The cables on offer.
    """
    lines = _replaceable(feeder, np.flatnonzero(chosen))[: None if catalogue else 0]
    offers = [
        (cable, count)
        for count in range(1, _MOST_CABLES + 1)
        for cable in sorted(catalogue, key=lambda cable: cable.rating_a)
    ]
    rating_a = np.array([cable.rating_a * count for cable, count in offers])
    ohm_per_km = np.array([cable.resistance_ohm_per_km / count for cable, count in offers])
    works = []
    for line, old in zip(lines.tolist(), _ohm_per_km(feeder, lines), strict=True):
        is_larger = rating_a > feeder.lines.rating_a[line]
        if is_larger.any():
            suits = is_larger & (rating_a >= current_a[line])
            # Where it can, it also leaves the voltages no worse.
            ranks = suits * (2 + (ohm_per_km <= 1.01 * old))
            cable, count = offers[ranks.argmax() if suits.any() else -1]
            works.append(Work("line", feeder.lines.names[line], count, cable))
    return works


def cables_for_voltage(
    feeder: Feeder, shortfall_v: Floats, current_a: Floats, catalogue: Sequence[Cable]
) -> list[Work]:
    """The thickest cable, on the lines where a metre of it gains most, for homes that need volts.

    Args:
        shortfall_v: How far each home is outside the band, or zero, shape (home,).
        current_a: Each line's peak, shape (line,).
    """
    if not catalogue:
        return []
    cable = min(catalogue, key=lambda cable: cable.resistance_ohm_per_km)
    ways = lines_to_homes(feeder)[np.flatnonzero(shortfall_v > 0)]
    lines = _replaceable(feeder, np.unique(ways.indices))
    old = _ohm_per_km(feeder, lines)
    least_a = np.maximum(current_a[lines], feeder.lines.rating_a[lines])
    count = np.maximum(
        np.ceil(least_a / cable.rating_a), np.ceil(cable.resistance_ohm_per_km / (_THINNER * old))
    )
    volts_per_m = (
        _WITH_NEUTRAL * current_a[lines] * (old - cable.resistance_ohm_per_km / count) / 1e3
    )
    volts_per_m[count > _MOST_CABLES] = 0
    order = np.argsort(-np.round(volts_per_m, 6), kind="stable")[: np.sum(volts_per_m > 0)]
    gain_v = ways[:, lines[order]].toarray() * (volts_per_m * feeder.lines.length_m[lines])[order]
    earlier_v = gain_v.cumsum(axis=1) - gain_v
    is_needed = ((gain_v > 0) & (earlier_v < shortfall_v[shortfall_v > 0, None])).any(axis=0)
    return [
        Work("line", feeder.lines.names[lines[at]], int(count[at]), cable)
        for at in np.sort(order[is_needed])
    ]


def _replaceable(feeder: Feeder, lines: Ints) -> Ints:
    base_v = feeder.nodes.base_v[feeder.elements.node[feeder.elements.start[lines]]]
    has_rating = np.isfinite(feeder.lines.rating_a[lines])
    return lines[(base_v <= _LOW_VOLTAGE_V) & (feeder.lines.length_m[lines] > 0) & has_rating]


def _ohm_per_km(feeder: Feeder, lines: Ints) -> Floats:
    return np.maximum(1000 * resistance_ohm(feeder, lines) / feeder.lines.length_m[lines], 1e-6)
