"""The futures of a feeder: its homes' demand, what they buy, and the price of batteries."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

import rov
from pipeline.arrays import Floats, Ints
from pipeline.errors import StudyError
from pipeline.planning.settings import Scenario, Uncertainty
from pipeline.study_file.study import random_stream

_WIDEST_DEMAND = 75
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Futures:
    """The drivers, each of shape (path, year). Year y is at index y − 1.

    Attributes:
        demand: A multiple of what was metered.
        pv_share: The share of homes with PV installed. It never falls, nor passes 1.
        battery_price: Per kWh.
        simulated: The paths of demand, `pv_trend` and price that these came from, if any. The
            installed share is the trend's running maximum.
        paths_a_draw: Each run of this many paths shares its homes and its weather.
        price_drift: The expected growth of the battery price a year, continuously compounded.
        appliances: The share of homes with each that is in the study, by names such as `ev_share`.
        battery_share: Of homes that have bought a battery unaided, if any do.
        scenario: Each path's, if there are any, shape (path,).
    """

    demand: Floats
    pv_share: Floats
    battery_price: Floats
    simulated: rov.Paths | None = None
    paths_a_draw: int = 1
    price_drift: float = 0.0
    appliances: Mapping[str, Floats] = field(default_factory=dict)
    battery_share: Floats | None = None
    scenario: Ints | None = None

    def __len__(self) -> int:
        return len(self.demand)

    @property
    def years(self) -> int:
        """The number of years."""
        return int(self.demand.shape[1])

    @property
    def drivers(self) -> dict[str, Floats]:
        """What a decision may know, by name."""
        return {
            "demand": self.demand,
            "pv_share": self.pv_share,
            "battery_price": self.battery_price,
            **self.appliances,
            **({} if self.battery_share is None else {"battery_share": self.battery_share}),
        }

    @property
    def physical(self) -> dict[str, Floats]:
        """The drivers that the flows depend on."""
        return {name: values for name, values in self.drivers.items() if name != "battery_price"}

    def only(self, paths: slice | Ints) -> "Futures":
        """Some of the paths."""
        arrays: dict[str, Any] = {
            n: a[paths] for n, a in vars(self).items() if isinstance(a, np.ndarray)
        }
        appliances = {name: values[paths] for name, values in self.appliances.items()}
        return replace(self, simulated=None, appliances=appliances, **arrays)

    def standard_error(self, values: Floats) -> float:
        """Of the mean of one value for each path, taken between draws."""
        paths = rov.Paths(np.zeros(1), {"": values[:, None]}, group_size=self.paths_a_draw)
        return paths.standard_error(values)

    def require_schedulable(self) -> None:
        """Raise `StudyError` if demand spreads absurdly."""
        low, high = self.demand.min(), self.demand.max()
        if high > _WIDEST_DEMAND * low:
            raise StudyError(
                f"uncertainty.demand spreads from {low:.2g} to {high:.3g} times today's, which is "
                "too wide to schedule batteries for. Drift and volatility are fractions: 0.03 is "
                "3%."
            )


def simulate_futures(
    uncertainty: Uncertainty,
    paths: int,
    years: int,
    seed: int,
    paths_a_draw: int = 2,
    scenarios: Sequence[Scenario] = (),
) -> Futures:
    """Draw the drivers, in pairs of paths that mirror each other.

    More paths leave the first ones as they were, and the battery price's settings never disturb
    the other drivers, so power flows can be reused in both cases. Pairs are dealt out among the
    scenarios evenly, by their weights.
    """
    count = paths + paths % 2
    each = [_simulate(uncertainty, one.pace, count, years, seed) for one in scenarios]
    drawn, scenario = each[0] if each else _simulate(uncertainty, {}, count, years, seed), None
    values = {name: rows[:paths] for name, rows in drawn.drivers.items()}
    if scenarios:
        turn = (random_stream(seed, "scenarios").random() + np.arange(paths) // 2 * _GOLDEN) % 1
        edges = np.cumsum([one.weight for one in scenarios])
        scenario = np.searchsorted(edges[:-1] / edges[-1], turn)
        for name in values:
            values[name] = np.array([one[name] for one in each])[scenario, np.arange(paths)]
    simulated = rov.Paths(drawn.times, values, dynamics=None if scenarios else drawn.dynamics)
    values = {name: np.ascontiguousarray(rows) for name, rows in values.items()}
    return Futures(
        values["demand"],
        np.minimum(np.maximum.accumulate(values["pv_trend"], axis=1), 1),
        values["battery_price"],
        simulated,
        paths_a_draw,
        uncertainty.battery_price.drift,
        {f"{name}_share": values[f"{name}_share"] for name in uncertainty.uptakes},
        values.get("battery_share"),
        scenario,
    )


def _simulate(
    uncertainty: Uncertainty, pace: Mapping[str, float], paths: int, years: int, seed: int
) -> rov.Paths:
    processes: dict[str, rov.Process] = {}
    for name in ("demand", "pv_share", "battery_price"):
        one = getattr(uncertainty, name)
        known_as = "pv_trend" if name == "pv_share" else name
        processes[known_as] = rov.Gbm(one.start, one.drift * pace.get(name, 1), one.volatility)
    for name, one in (uncertainty.uptakes | {"battery": uncertainty.battery_share}).items():
        if one.start or one.drift:
            rate = one.drift * pace.get(f"{name}_share", 1)
            processes[f"{name}_share"] = rov.SCurve(one.start, rate, one.volatility, one.ceiling)
    return rov.simulate(
        processes,
        np.arange(years),
        paths,
        random_stream(seed, "futures"),
        correlation=block_diag(uncertainty.correlation.matrix(), np.eye(len(processes) - 3)),
        antithetic=True,
    )
