"""Home batteries, and which one goes with which PV system."""

from dataclasses import dataclass, fields
from itertools import pairwise
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import Field, model_validator

from hem.errors import HemError
from hem.settings import Settings


@dataclass(frozen=True, eq=False)
class Batteries:
    """A battery for each home. Every array has shape (home,); a single number serves all.

    Attributes:
        capacity_kwh: The most that can be stored.
        power_kw: The limit on charging and on discharging, on the AC side.
        efficiency: Each way.
        min_kwh: The least that may be stored, and the charge at the start.
    """

    capacity_kwh: NDArray[np.float64]
    power_kw: NDArray[np.float64]
    efficiency: NDArray[np.float64]
    min_kwh: NDArray[np.float64]

    def __post_init__(self) -> None:
        names = [field.name for field in fields(self)]
        try:
            table = np.array(np.broadcast_arrays(*(np.ravel(getattr(self, n)) for n in names)))
        except ValueError:
            raise HemError(f"{', '.join(names)} each need one number, or one a home.") from None
        for name, values in zip(names, table.astype(np.float64), strict=True):
            object.__setattr__(self, name, values)
        for valid, rule in (
            (np.isfinite(table).all(axis=0), "a number for every limit"),
            (self.power_kw > 0, "power_kw above 0"),
            ((self.efficiency > 0) & (self.efficiency <= 1), "efficiency above 0 and up to 1"),
            ((self.min_kwh >= 0) & (self.usable_kwh > 0), "min_kwh from 0 to under capacity_kwh"),
        ):
            if not valid.all():
                raise HemError(f"Battery {valid.argmin()} needs {rule}.")

    def __len__(self) -> int:
        return len(self.capacity_kwh)

    def __getitem__(self, homes: Any) -> "Batteries":
        return Batteries(*(getattr(self, field.name)[homes] for field in fields(self)))

    @property
    def usable_kwh(self) -> NDArray[np.float64]:
        """From the minimum charge to full."""
        return self.capacity_kwh - self.min_kwh


class BatterySize(Settings):
    """The battery for PV systems up to some size."""

    up_to_pv_kw: float = Field(gt=0)
    """The largest PV system that takes this battery, in kW."""
    capacity_kwh: float = Field(gt=0)
    """The most that it stores, in kWh."""
    power_kw: float = Field(gt=0)
    """The limit on charging and on discharging, in kW on the AC side."""


class BatteryRange(Settings):
    """The batteries on offer."""

    efficiency: float = Field(0.95, gt=0, le=1)
    """The share of energy kept each way, in charging and again in discharging."""
    min_charge: float = Field(0.2, ge=0, lt=1)
    """The share of capacity that is never used. Batteries start at this charge."""
    sizes: tuple[BatterySize, ...] = Field(
        (
            BatterySize(up_to_pv_kw=4, capacity_kwh=6.5, power_kw=4.2),
            BatterySize(up_to_pv_kw=6, capacity_kwh=9.8, power_kw=5.0),
            BatterySize(up_to_pv_kw=10, capacity_kwh=14.0, power_kw=5.0),
        ),
        min_length=1,
    )
    """A home takes the first size that fits its PV; larger PV takes the last."""

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        for earlier, later in pairwise(size.up_to_pv_kw for size in self.sizes):
            if later <= earlier:
                raise ValueError(
                    f"sizes must rise in up_to_pv_kw, but {later:g} follows {earlier:g}; "
                    "list the smallest first"
                )
        return self

    def for_pv(self, pv_size_kw: ArrayLike) -> Batteries:
        """The battery of each home, from its PV size. Shape (home,)."""
        pv_size_kw = np.ravel(pv_size_kw)
        if not (known := pv_size_kw >= 0).all():
            raise HemError(
                f"Home {known.argmin()} has a PV size of {pv_size_kw[known.argmin()]}, so it "
                "cannot be given a battery. Give its size in kW, or 0 for none."
            )
        limit_kw, capacity_kwh, power_kw = np.array(
            [(size.up_to_pv_kw, size.capacity_kwh, size.power_kw) for size in self.sizes]
        ).T
        # A size that has been through float32 must still fit the limit that it equals.
        size = np.searchsorted(limit_kw[:-1] * (1 + 1e-6), pv_size_kw)
        return Batteries(
            capacity_kwh[size],
            power_kw[size],
            np.full(len(size), self.efficiency),
            self.min_charge * capacity_kwh[size],
        )
