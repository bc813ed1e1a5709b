"""What a study may say about its feeder."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

Positive = Annotated[float, Field(gt=0)]


class FeederSettings(BaseModel):
    """Changes to a feeder model, and what the model leaves unsaid. The defaults change nothing."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        use_attribute_docstrings=True,
        populate_by_name=True,
    )

    no_load_voltage_v: Positive | None = Field(default=None, examples=[230])
    """The source is scaled so that the median home has this phase voltage at no load, in V; by
    default it is left as the model has it."""
    strengthen: float = Field(default=1.0, ge=0.01, le=100)
    """Line resistance and transformer impedance are divided by this, and ratings multiplied."""
    line_ratings: dict[str, Positive] = Field(default={}, examples=[{"4c_70": 185}])
    """Ratings by line code, in A before strengthening. They override the model's."""
    line_rating_a: Positive | None = Field(default=None, examples=[400])
    """The rating of lines that have no other, in A before strengthening; by default it is
    estimated from each line's resistance."""
    transformer_kva: Positive | dict[str, Positive] | None = Field(default=None, examples=[800])
    """The thermal limit, in kVA after strengthening, of each transformer that serves homes, or a
    table of limits by name; by default, the model's."""
    homes: Literal["low-voltage", "all"] | tuple[str, ...] = "low-voltage"
    """Which loads are homes: "low-voltage" (those up to 1 kV that look like homes), "all", or a
    list of names in which * and ? are wildcards. Other loads keep their own power and shapes."""
    not_homes: tuple[str, ...] = ()
    """Names or patterns of loads that are not homes, whatever `homes` and `customers` say."""
    customers: Path | None = Field(default=None, examples=["customers.csv"])
    """A CSV or Excel table by `load`, with any of `customer`, `count`, `is_home`, `pv_kw` and
    `battery_kwh`. It overrides what is worked out from the model."""
    measured_peak_kva: Positive | dict[str, Positive] | None = Field(default=None, examples=[180])
    """The yearly peak that you have measured, in kVA on the worst winding, or a table of peaks by
    transformer. A study scales its homes' demand until today's median yearly peak matches."""
    dead_loads: Literal["exclude", "refuse"] = "exclude"
    """What to do with loads that no source reaches: "exclude" them by name, or "refuse" the
    feeder."""


class SharedSettings(FeederSettings):
    """Settings for many feeders, so that a name in them need not be on this one."""
