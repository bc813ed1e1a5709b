"""The keys of an `impact` study."""

import json
from typing import TYPE_CHECKING, Annotated, Literal, get_args

from pydantic import Field, field_validator

from hem import DispatchSettings, TieBreak
from networks import Limits
from pipeline.policies import POLICIES
from pipeline.study_file.sections import BatteryStudy, one_of, share_keys
from pipeline.study_file.study import Section

Share = Annotated[float, Field(ge=0, le=1)]

COMPARED: dict[str, tuple[str, TieBreak | None]] = {
    f"{name}-{tie_break}" if tie_break else name: (name, tie_break)
    for name, kind in POLICIES.items()
    for tie_break in (get_args(TieBreak) if kind.maker and kind.optimises else [None])
}
"""The policies that can be compared. Where it costs no training, each tie-break is one."""
DISPATCH = "dispatch"
"""One more: the policy of `[battery]`, with the network calling the batteries on top of it."""


class _Cases(Section):
    runs: int = Field(100, ge=1, le=10_000)
    """Independent draws, each of fresh homes, a year of weather, and who has PV."""
    pv_shares: tuple[Share, ...] = Field(
        tuple(tenth / 10 for tenth in range(11)), min_length=1, max_length=101
    )
    """Shares of homes with PV."""
    battery_shares: tuple[Share, ...] = Field((0.0, 0.5, 1.0), min_length=1, max_length=21)
    """Shares of the homes with PV that also have a battery."""
    policies: tuple[Annotated[str, one_of([*COMPARED, DISPATCH])], ...] = Field(
        (),
        description=f"Battery policies to compare, from {', '.join(map(json.dumps, COMPARED))} and "
        f'"{DISPATCH}", which calls the batteries on top of the policy of [battery]; with none, '
        "just that of [battery].",
    )
    demand: float = Field(1.0, gt=0, le=10)
    """Every home's demand, as a multiple of what was metered. Appliances are not multiplied."""
    confidence: float = Field(0.9, gt=0, lt=1)
    """The share of runs that a range of hosting capacity holds."""

    @field_validator("pv_shares", "battery_shares")
    @classmethod
    def _put_in_order(cls, shares: tuple[float, ...]) -> tuple[float, ...]:
        return tuple(sorted(set(shares)))


if TYPE_CHECKING:

    class _Shares(Section): ...

else:
    _Shares = share_keys(Share, 0.0, "The share of homes with {}, in every case.")


class Impact(_Shares, _Cases):
    """The `[impact]` section."""


class ImpactStudy(BatteryStudy):
    """Where does the feeder fail as homes add PV, and how much do their batteries help?"""

    kind: Literal["impact"] = "impact"
    """The kind of study."""
    limits: Limits = Limits()
    """What counts as a failure."""
    impact: Impact = Impact()
    """The cases to solve, each for a whole year."""
    dispatch: DispatchSettings = DispatchSettings()
    """The terms of the "dispatch" policy, which holds the loadings in `[limits]`."""
