"""The keys of a `battery-incentive` study."""

from typing import Literal

from pipeline.planning.settings import PlanningStudy


class IncentiveStudy(PlanningStudy):
    """Should the utility pay towards home batteries instead of upgrading this feeder, and when?"""

    kind: Literal["battery-incentive"] = "battery-incentive"
    """The kind of study."""
