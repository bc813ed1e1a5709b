"""What every kind of appliance has in common."""

import json
from abc import ABC, abstractmethod
from functools import cache
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict

from profiles.synthesiser.weather import Weather

STATISTICS = Path(__file__).with_name("statistics.json")


class Settings(BaseModel):
    """A table of a study file. The docstring under each field is its entry in the reference."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True
    )


class Appliance(Settings, ABC):
    """A load that some homes add to their metered demand. It runs at unity power factor.

    Attributes:
        label: What several of them are called.
        needs_temperature: It follows `Weather.temperature_c`.
    """

    label: ClassVar[str]
    needs_temperature: ClassVar[bool] = False

    @abstractmethod
    def sample(
        self, seeds: NDArray[np.uint64], weather: Weather, timezone: str | None
    ) -> NDArray[np.float32]:
        """A year's kW, shape (home, step), in standard time.

        Args:
            seeds: `Homes.seed`. Each fixes one owner's habits, which last from year to year.
            timezone: The zone whose wall clock owners live by.
        """

    @abstractmethod
    def describe(self) -> str:
        """Its settings and the data behind it, in a sentence or two for a report."""

    @classmethod
    @abstractmethod
    def fit(cls, folder: Path) -> dict[str, Any]:
        """Its entry in `STATISTICS`, from the public files in a folder."""

    @classmethod
    @cache
    def statistics(cls) -> dict[str, NDArray[np.float64]]:
        """What `fit` gave."""
        stored = json.loads(STATISTICS.read_text(encoding="utf-8"))[cls.label]
        return {name: np.array(values, np.float64) for name, values in stored.items()}


def normal_scores(seeds: NDArray[np.uint64], purpose: int, count: int) -> NDArray[np.float64]:
    """Standard normal numbers that depend only on each seed and the purpose, (seed, count)."""
    from scipy.special import ndtri

    # SplitMix64 (Steele, Lea and Flood, 2014), which costs nothing to seed.
    counter = np.arange(1, count + 1, dtype=np.uint64) + np.uint64(purpose << 32)
    bits = seeds[:, None] + counter * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.asarray(ndtri(((bits >> np.uint64(12)) + 0.5) / 2**52))
