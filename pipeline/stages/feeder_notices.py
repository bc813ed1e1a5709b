"""What a report says of a feeder's model, whether it is studied alone or in a fleet."""

import numpy as np

from networks import Feeder
from pipeline.stages.feeder_map import has_coordinates
from pipeline.workspace import Topic


def feeder_notices(feeder: Feeder) -> dict[str, Topic]:
    """The model's problems and what was assumed in reading it, each with its heading."""
    notices = dict.fromkeys(feeder.problems, Topic.DECISIVE)
    for assumption in feeder.assumptions:
        is_guess = "estimate" in feeder.lines.rating_source and "ratings" in assumption
        notices.setdefault(assumption, Topic.DECISIVE if is_guess else Topic.FEEDER)
    legs = np.bincount(feeder.loads.legs.load, minlength=len(feeder.loads))[feeder.homes]
    if (balanced := np.sum(legs == 3)) > len(legs) / 2:
        notices[
            f"{balanced:,} of the {len(legs):,} homes are on three phases in the model, so their "
            "demand, PV and chargers are spread over all three. If they are really on one phase "
            "each, model them so: uneven phases raise peaks and widen voltages."
        ] = Topic.DECISIVE
    if set(feeder.lines.rating_source) - {"switch"} == {"model"}:
        notices["Line ratings are those that the model states."] = Topic.FEEDER
    if not has_coordinates(feeder):
        notices[
            "Most buses have no coordinates, so the maps are diagrams: lengths are to scale, but "
            "directions are not real."
        ] = Topic.FEEDER
    return notices
