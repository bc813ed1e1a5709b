"""The base of this package's settings."""

from pydantic import BaseModel, ConfigDict


class Settings(BaseModel):
    """Frozen and strict. The docstring under each field is its entry in the key reference."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        use_attribute_docstrings=True,
        populate_by_name=True,
    )
