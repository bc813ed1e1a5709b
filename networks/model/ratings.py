"""Choose each line's and transformer's rating, and say where it came from."""

import difflib
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from networks.arrays import Bools, Floats
from networks.errors import FeederError, counted, listed
from networks.model.settings import FeederSettings, SharedSettings

_SOURCES = {
    "model": "the model",
    "table": "the table line_ratings",
    "line_rating_a": "line_rating_a",
    "estimate": "an estimate from resistance",
}


@dataclass(frozen=True, eq=False)
class LineFacts:
    """Lines as the model has them, before strengthening. Shapes are (line,).

    Attributes:
        stated_a: Of all its circuits together, or NaN where the model gives none.
        resistance_ohm_per_km: Of one conductor of one circuit.
        is_overhead: It is bare wire on poles, and not insulated cable.
        circuits: How many it stands for, in parallel.
        derating: What the model multiplies the rating of its type by.
    """

    codes: tuple[str, ...]
    length_m: Floats
    stated_a: Floats
    resistance_ohm_per_km: Floats
    is_switch: Bools
    is_overhead: Bools
    circuits: Floats
    derating: Floats


def estimated_rating_a(resistance_ohm_per_km: Floats, is_overhead: Bools) -> Floats:
    """A conductor's continuous rating, by power laws through common cables and bare ACSR wires.

    Heat balance alone gives an exponent of 0.5; a thicker conductor also sheds heat more easily.
    """
    ohm_per_km = np.maximum(resistance_ohm_per_km, 1e-6)
    return np.where(is_overhead, 190.0 * ohm_per_km**-0.65, 115.0 * ohm_per_km**-0.56)


def line_ratings(lines: LineFacts, settings: FeederSettings) -> tuple[Floats, tuple[str, ...]]:
    """Each line's rating after strengthening, and its source."""
    codes, multiple = lines.codes, lines.circuits * lines.derating
    table = {code.lower(): rating for code, rating in settings.line_ratings.items()}
    if not isinstance(settings, SharedSettings):
        _require_known("line_ratings", "line code", table, set(codes) - {""})
    from_table = np.array([table.get(code, np.nan) for code in codes])
    candidates = {
        "table": from_table * multiple,
        "model": lines.stated_a,
        "switch": np.where(lines.is_switch, np.inf, np.nan),
        "line_rating_a": (settings.line_rating_a or np.nan) * multiple,
        "estimate": estimated_rating_a(lines.resistance_ohm_per_km, lines.is_overhead) * multiple,
    }
    ratings, sources = np.array(list(candidates.values())), list(candidates)
    chosen = np.argmax(~np.isnan(ratings), axis=0)
    rating_a = ratings[chosen, np.arange(len(codes))] * settings.strengthen
    return rating_a, tuple(sources[index] for index in chosen)


def describe_line_ratings(sources: Sequence[str], is_overhead: Bools) -> list[str]:
    """A sentence on where the ratings came from, unless the model states them all."""
    counts = Counter(source for source in sources if source in _SOURCES)
    if set(counts) <= {"model"}:
        return []
    parts = [f"{_SOURCES[name]} for {counted(count, 'line')}" for name, count in counts.items()]
    advice = (
        " Overloads depend on them: if you know better, set line_ratings or line_rating_a in the "
        "study's [feeder]."
    )
    if overhead := int(np.sum(is_overhead & (np.array(sources) == "estimate"))):
        advice = (
            f" The estimate takes {counted(overhead, 'line')} to be bare overhead conductor, from "
            f"the reactance, and any others to be cable.{advice}"
        )
    return [f"Line ratings come from {', and '.join(parts)}." + advice * ("estimate" in counts)]


def transformer_ratings(
    names: Sequence[str], stated_kva: Floats, serves_homes: Bools, settings: FeederSettings
) -> Floats:
    """Each transformer's rating after strengthening."""
    rating_kva = stated_kva * settings.strengthen
    if isinstance(settings.transformer_kva, dict):
        table = {name.lower(): rating for name, rating in settings.transformer_kva.items()}
        if not isinstance(settings, SharedSettings):
            _require_known("transformer_kva", "transformer", table, names)
        return np.array([table.get(*pair) for pair in zip(names, rating_kva, strict=True)])
    if settings.transformer_kva is not None:
        rating_kva[serves_homes] = settings.transformer_kva
    return rating_kva


def _require_known(key: str, noun: str, given: Iterable[str], known: Collection[str]) -> None:
    for name in given:
        if name not in known:
            nearest = difflib.get_close_matches(name, sorted(known), n=1)
            raise FeederError(
                f"{key} names {name!r}, which is not a {noun} in use on this feeder. "
                + (
                    f"Did you mean {nearest[0]}?"
                    if nearest
                    else f"It has: {listed(sorted(known)) or 'none'}."
                )
            )
