"""The keys of a `battery-incentive` study."""

from typing import TYPE_CHECKING, Literal, Self

import numpy as np
from pydantic import Field, PositiveFloat, model_validator

from pipeline.study_file.sections import (
    Basis,
    BatterySection,
    BatteryStudy,
    Driver,
    PowerFlowSection,
    Uptake,
    share_keys,
)
from pipeline.study_file.study import Section
from profiles import APPLIANCES


class Correlation(Section):
    """Correlations between the drivers' yearly shocks."""

    demand_pv_share: float = Field(0.0, ge=-1, le=1)
    """Of demand with PV share."""
    demand_battery_price: float = Field(0.0, ge=-1, le=1)
    """Of demand with the battery price."""
    pv_share_battery_price: float = Field(0.0, ge=-1, le=1)
    """Of PV share with the battery price."""

    def matrix(self) -> np.ndarray:
        """In the order demand, PV share, battery price."""
        a, b, c = self.demand_pv_share, self.demand_battery_price, self.pv_share_battery_price
        return np.array([[1, a, b], [a, 1, c], [b, c, 1]])

    @model_validator(mode="after")
    def _check_possible(self) -> Self:
        if np.linalg.eigvalsh(self.matrix())[0] < -1e-12:
            raise ValueError("no three drivers can have these correlations together")
        return self


class _Drivers(Section):
    demand: Driver = Driver(start=1.0, drift=0.022, volatility=0.034)
    """Every home's demand, as a multiple of what was metered. Appliances are not multiplied."""
    pv_share: Driver = Driver(start=0.5, drift=0.052, volatility=0.049)
    """The share of homes with PV. The installed share is its running maximum, capped at 1."""
    battery_price: Driver = Driver(start=650, drift=-0.082, volatility=0.040)
    """The installed price of a home battery, per kWh."""
    correlation: Correlation = Correlation()
    """How the drivers move together."""

    @model_validator(mode="after")
    def _check_starts(self) -> Self:
        if not 0 < self.demand.start <= 10:
            raise ValueError("demand.start is a multiple of today's demand, above 0 and up to 10")
        if self.pv_share.start > 1:
            raise ValueError("pv_share.start is a share, at most 1: write 0.5 for 50%")
        return self


if TYPE_CHECKING:

    class _Uptakes(Section): ...

else:
    _Uptakes = share_keys(Uptake, Uptake(), "The share of homes with {}.")


class Uncertainty(_Uptakes, _Drivers):
    """The `[uncertainty]` section."""

    @property
    def uptakes(self) -> dict[str, Uptake]:
        """Of the appliances that some home has or may buy, by name."""
        uptakes = {name: getattr(self, f"{name}_share") for name in APPLIANCES}
        return {name: one for name, one in uptakes.items() if one.start or one.drift}


class Costs(Section):
    """The `[costs]` section."""

    transformer_per_kw: float = Field(2000, ge=0)
    """The price of transformer capacity, per kW."""
    line_per_m: float = Field(1500, ge=0)
    """The price of replacing overloaded line, per metre."""
    overload_per_kw_year: float = Field(180, ge=0)
    """The cost of each kW above a transformer's rating, for each year that it lasts."""
    line_overload_per_m_year: float = Field(135, ge=0)
    """The cost of each metre of overloaded line, for each year that it lasts."""
    utility_share: float = Field(0.5, ge=0, le=1)
    """The share of each battery's price that the utility pays."""
    basis: Basis = "avoided-overload"
    """What counts as transformer relief: "avoided-overload", the fall in the peak above the rating,
    or "equivalent-capacity", the whole fall in the peak."""


class Valuation(Section):
    """The `[valuation]` section."""

    paths: int = Field(1000, ge=10, le=100_000)
    """Simulated futures. With `precision`, the number to start from."""
    precision: float | None = Field(None, gt=0, lt=1, examples=[0.01])
    """Add futures until the advice is settled, and the standard error of its expected cost is at
    most this share of that cost: 0.01 is 1%."""
    most_paths: int = Field(16_000, ge=10, le=100_000)
    """With `precision`, the number of futures at which to stop, settled or not."""
    invest_years: int = Field(5, ge=1, le=20)
    """Years in which the first batteries may be subsidised. Year 1 is today."""
    expand_years: int = Field(5, ge=0, le=20)
    """Years after those, in which the subsidy may be extended to homes that have gained PV."""
    discount_rate: float = Field(0.06, ge=0, le=0.5)
    """A year, continuously compounded: 0.06 is 6%."""
    build_delay_years: int = Field(0, ge=0, le=10)
    """Years from a decision until its batteries or wires are in service."""

    @property
    def years(self) -> int:
        """Both windows together."""
        return self.invest_years + self.expand_years

    @model_validator(mode="after")
    def _check_delay(self) -> Self:
        if self.build_delay_years >= self.years:
            raise ValueError(
                f"nothing would be in service within the {self.years} years studied: shorten"
                " build_delay_years, or lengthen invest_years or expand_years"
            )
        return self


class Decision(Section):
    """The `[decision]` section."""

    battery_life_years: int = Field(10, ge=1, le=100)
    """Batteries are renewed after this many years."""
    wire_life_years: int = Field(40, ge=1, le=100)
    """The life of a transformer or a line."""
    transformer_sizes_kva: tuple[PositiveFloat, ...] = Field(
        (10, 16, 25, 50, 100, 160, 200, 315, 400, 500, 630, 800, 1000, 1250, 1600, 2000, 2500),
        min_length=1,
    )
    """The standard ratings. Beyond the largest, several of it stand in parallel."""
    transformer_fixed_cost: float = Field(0, ge=0)
    """The cost of replacing a transformer, on top of the price of the capacity that is added."""
    line_step_m: float = Field(10, ge=1)
    """Line is replaced in multiples of this many metres."""


class IncentiveBattery(BatterySection):
    """The `[battery]` section."""

    uptake: float = Field(1.0, gt=0, le=1)
    """The share of homes with PV that take a battery when it is offered."""


class IncentivePowerFlow(PowerFlowSection):
    """The `[power_flow]` section."""

    whole_years: bool = False
    """Schedule and solve every step of every year, not only those that could set a peak."""


class IncentiveStudy(BatteryStudy):
    """Should the utility pay towards home batteries instead of upgrading this feeder, and when?"""

    kind: Literal["battery-incentive"] = "battery-incentive"
    """The kind of study."""
    battery: IncentiveBattery = IncentiveBattery()
    """The batteries and their policy."""
    uncertainty: Uncertainty = Uncertainty()
    """What is not known about the years ahead."""
    costs: Costs = Costs()
    """What the utility pays."""
    valuation: Valuation = Valuation()
    """The windows in which it may act, and how futures are valued."""
    decision: Decision = Decision()
    """Batteries against wires."""
    power_flow: IncentivePowerFlow = IncentivePowerFlow()
    """How the network is solved."""
