"""How a PFA is trained."""

from pydantic import BaseModel, ConfigDict, Field


class TrainingSettings(BaseModel):
    """The `[training]` section of a study."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        use_attribute_docstrings=True,
        populate_by_name=True,
    )

    effort: float = Field(1.0, gt=0, le=100)
    """Training time, as a multiple of the default; 0.02 gives a rough model in a second or two."""
    outlook_error: float | None = Field(None, ge=0, le=1, examples=[0.2])
    """Give the PFA an outlook of today's and tomorrow's total demand and PV, each off by this share
    (one standard deviation); by default it has none."""
