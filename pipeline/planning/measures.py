"""The yearly outcomes that a plan is judged by, and the evidence of them in each state."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from networks import Feeder
from networks.works import Work
from pipeline.arrays import Floats, Ints

Package = tuple[Work, ...]
"""All the works that have been done to a network."""


class Measure(NamedTuple):
    """One outcome of a year.

    Attributes:
        label: With its unit. Empty for one that the report does not list.
        rises_with: The measure that tells how hard a year is for this one; by default, itself.
        price: Its key in `[costs]`, if it is an outcome on the network that has one.
        harms_homes: Homes suffer it, though the utility answers for it.
        notable: Less than this in a mean year is not spoken of as a problem.
        one_in_ten: What counts is its level in one year in ten, and not its mean.
    """

    label: str = ""
    rises_with: str = ""
    price: str = ""
    harms_homes: bool = False
    notable: float = 0.5
    one_in_ten: bool = False


_AT_RISK, _VOLTAGE = "energy_at_risk_per_kwh", "voltage_per_home_year"

MEASURES = {
    "peak_kva": Measure("Peak on the transformers' worst windings, kVA"),
    "hot_spot_c": Measure("Hottest spot in a transformer, °C", "peak_kva"),
    "line_loading": Measure("Highest loading of a line, % of its rating", "peak_kva"),
    "lowest_v": Measure("Lowest voltage at a home, V"),
    "highest_v": Measure("Highest voltage at a home, V"),
    "transformer_at_risk_kwh": Measure(
        "Energy at risk in transformers, kWh", "import_kw", _AT_RISK, True, 1
    ),
    "line_at_risk_kwh": Measure("Energy at risk in lines, kWh", "import_kw", _AT_RISK, True, 1),
    "aged_years": Measure("Transformer life used, years", "peak_kva", "ageing_per_year"),
    "homes_low": Measure("Homes below the voltage band", "import_kw", _VOLTAGE, True),
    "homes_high": Measure("Homes above the voltage band", "export_kw", _VOLTAGE, True),
    "curtailed_kwh": Measure("PV curtailed, kWh", "export_kw", "curtailment_per_kwh", True),
    "loss_kwh": Measure("Losses, kWh", "", "losses_per_kwh"),
    "overload_kw": Measure(
        "Peak above transformers' ratings, kVA", "peak_kva", "overload_per_kw_year"
    ),
    "overloaded_m": Measure("Line above its rating, m", "peak_kva", "line_overload_per_m_year"),
    "unsolved_hours": Measure("Hours with no power-flow solution", "import_kw"),
    "import_kw": Measure(),
    "export_kw": Measure(),
    # Each is 1 in a year that passes such a limit.
    "overloaded": Measure("", "peak_kva"),
    "transformer_breach": Measure("", "peak_kva"),
    "line_breach": Measure("", "peak_kva"),
    "voltage_breach": Measure(),
    # What a subsidy adds to the batteries that homes would have had anyway.
    "added_kwh": Measure(),
    "added_batteries": Measure("", "added_kwh"),
    "bill_saving": Measure(),
    # Each is 0 without a contract.
    "contracted": Measure("", "peak_kva"),
    "called_batteries": Measure("", "peak_kva", one_in_ten=True),
    "owners_loss": Measure("", "peak_kva"),
    "needed_kw": Measure("", "peak_kva", one_in_ten=True),
    "needed_hours": Measure("", "peak_kva", one_in_ten=True),
    "days_called": Measure("", "peak_kva", one_in_ten=True),
}


AT_RISK = ("transformer_at_risk_kwh", "line_at_risk_kwh")
OUTSIDE_BAND = ("homes_low", "homes_high")


def is_notable(year: pd.Series, measure: str) -> bool:
    """Whether a mean year, by measure, has enough of one to call it a problem."""
    return bool(year.get(measure, 0) > MEASURES[measure].notable)


class Arrangement(NamedTuple):
    """What the utility has to do with the homes' batteries.

    Attributes:
        subsidy: 0 for none. Where batteries go to every home with PV, the year of the last offer.
    """

    subsidy: int = 0
    contract: bool = False


class Sampled(NamedTuple):
    """One measure in every state and case. States that are alike in it share a row.

    Attributes:
        values: NaN where the state cannot yet be, shape (row, case).
        row: Shape (arrangement, package).
    """

    values: NDArray[np.floating]
    row: Ints


@dataclass(frozen=True)
class Sizes:
    """The assets that works may replace, by name."""

    rating_kva: Mapping[str, float]
    length_m: Mapping[str, float]
    overhead: frozenset[str] = frozenset()

    @classmethod
    def of(cls, feeder: Feeder) -> "Sizes":
        """A feeder's counted transformers, and its lines."""
        transformers, lines = feeder.transformers, feeder.lines
        counted = np.flatnonzero(transformers.is_counted)
        return cls(
            {transformers.names[at]: float(transformers.rating_kva[at]) for at in counted},
            dict(zip(lines.names, lines.length_m.tolist(), strict=True)),
            frozenset(lines.names[at] for at in np.flatnonzero(lines.is_overhead)),
        )


@dataclass(frozen=True, eq=False)
class Evidence:
    """Power flows of some years of some paths, each a *case*, in every state.

    A state is an arrangement and a package, numbered in that order. The first of each is nothing.

    Attributes:
        path: Shape (case,), like `year`, which counts from 0.
        weight: The years of its draw's paths that each case stands for, shape (case,).
        homes: On the feeder.
        helped: What the batteries relieve, by name.
        by_cohort: A subsidy goes to the homes that have PV in its year, and can be extended once.
        not_today: The packages that cannot be ordered in the first year.
    """

    packages: tuple[Package, ...]
    arrangements: tuple[Arrangement, ...]
    path: Ints
    year: Ints
    weight: Floats
    measures: Mapping[str, Sampled]
    sizes: Sizes
    homes: int
    helped: str
    by_cohort: bool = False
    not_today: frozenset[int] = frozenset()

    @cached_property
    def is_complete(self) -> bool:
        """Whether every year of every path is a case."""
        return bool(np.all(self.weight == 1))

    def at(self, measure: str, states: Ints | int) -> Floats:
        """A measure in a state for each case. `states` and the result have shape (..., case)."""
        values, row = self.measures[measure]
        return values[row.ravel()[states], np.arange(len(self.path))].astype(float)
