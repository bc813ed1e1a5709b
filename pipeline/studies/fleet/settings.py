"""The keys of a `fleet` study."""

from pathlib import Path
from typing import Literal

from pydantic import Field

from networks import FeederSettings
from pipeline.planning.settings import PlanningStudy
from pipeline.study_file.sections import EUROPEAN_LV
from pipeline.study_file.study import Section


class FleetSection(Section):
    """The `[fleet]` section."""

    feeders: tuple[Path, ...] = Field(min_length=1, examples=[[EUROPEAN_LV]])
    """OpenDSS models and pandapower JSON files, as paths or patterns such as
    "models/*/Master.dss". A model with several low-voltage circuits counts as a feeder for each."""
    budget: float | None = Field(None, ge=0, examples=[100_000])
    """The most that may be spent today, on all the feeders together; by default there is no
    limit."""
    table: Path | None = Field(None, examples=["feeders.csv"])
    """A CSV or Excel table by `feeder`, with any of `substation`, `transformer`,
    `transformer_kva`, `measured_peak_kva`, `no_load_voltage_v`, `line_rating_a`, `customers`, and
    today's `pv_share`, `ev_share`, `heat_pump_share` and `battery_share`."""


class FleetStudy(PlanningStudy):
    """Which of many feeders should get this year's money?"""

    kind: Literal["fleet"] = "fleet"
    """The kind of study."""
    feeder: FeederSettings = FeederSettings()  # type: ignore[assignment]
    """What holds for every feeder, unless `fleet.table` says otherwise."""
    fleet: FleetSection
    """The feeders and the budget."""

    def without_files(self) -> "FleetStudy":
        """Only what a decision on one feeder's flows depends on, so that no other key voids it."""
        plain = {name: FleetStudy.model_fields[name].default for name in _OF_THE_RUN}
        homes = type(self.households)(weather_years=self.households.weather_years)
        battery = self.battery.model_copy(update={"pfa": None})
        fleet = FleetSection.model_construct(feeders=())
        return self.model_copy(
            update=plain | {"households": homes, "battery": battery, "fleet": fleet}
        )


_OF_THE_RUN = ("title", "cache", "cluster", "feeder")
