"""The limits that a feeder must keep."""

from typing import Self

from pydantic import BaseModel, ConfigDict, Field, model_validator


class Limits(BaseModel):
    """Voltage and unbalance are judged week by week, as in EN 50160, and loading by its peak.

    Volts are those of a 230 V supply, and scale with any other, such as 120 V.
    """

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True
    )

    min_voltage_v: float = Field(216.2, ge=150, le=300)
    """The bottom of the voltage band at each home, for a 230 V supply; the default is −6%."""
    max_voltage_v: float = Field(253.0, ge=150, le=300)
    """The top of the band; the default is +10%."""
    weekly_share: float = Field(0.95, gt=0, le=1)
    """The share of each week's steps that must be within the band, and within `unbalance`."""
    unbalance: float = Field(0.02, gt=0, lt=1)
    """The most negative-sequence voltage, as a share of the positive sequence."""
    transformer_loading: float = Field(1.0, gt=0, le=10)
    """The most that a transformer may carry at any step, as a multiple of its rating."""
    line_loading: float = Field(1.0, gt=0, le=10)
    """The most that a line's conductor may carry at any step, as a multiple of its rating."""

    @model_validator(mode="after")
    def _check_band(self) -> Self:
        if self.min_voltage_v >= self.max_voltage_v:
            raise ValueError("min_voltage_v must be below max_voltage_v")
        return self
