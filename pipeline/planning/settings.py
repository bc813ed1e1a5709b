"""The keys of a study that plans a feeder's works."""

from typing import TYPE_CHECKING, Annotated, Literal, Self

import numpy as np
from pydantic import Field, PositiveFloat, field_validator, model_validator

from hem import DispatchSettings
from networks import Limits, ThermalSettings
from pipeline.planning.catalogue import Remedies
from pipeline.study_file.presets import PRESETS
from pipeline.study_file.sections import (
    Basis,
    BatterySection,
    BatteryStudy,
    Driver,
    PowerFlowSection,
    Uptake,
    one_of,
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
    battery_share: Uptake = Uptake()
    """The share of homes that buy a battery unaided. Those with PV buy first."""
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


class Scenario(Section):
    """A named kind of future."""

    name: str = Field(min_length=1)
    """What the report calls it."""
    weight: float = Field(gt=0, le=1)
    """Its chance. The weights add up to 1."""
    pace: dict[str, Annotated[float, Field(ge=-10, le=10)]] = Field(default_factory=dict)
    """What multiplies each driver's drift, as in `{ ev_share = 1.3 }`; by default, 1."""

    @field_validator("pace")
    @classmethod
    def _check_drivers(cls, pace: dict[str, float]) -> dict[str, float]:
        for name, factor in pace.items():
            field = Uncertainty.model_fields.get(name)
            if field is None or name == "correlation":
                drivers = ", ".join(key for key in Uncertainty.model_fields if key != "correlation")
                raise ValueError(f"{name!r} is no driver. The drivers are {drivers}")
            if factor < 0 and field.annotation is Uptake:
                raise ValueError(f"{name} never falls, so its pace cannot be negative")
        return pace


class Costs(Section):
    """The `[costs]` section."""

    transformer_per_kw: float = Field(2000, ge=0)
    """The price of each kVA that a new transformer adds. See `decision.transformer_fixed_cost`."""
    line_per_m: float = Field(1500, ge=0)
    """The price of replacing a metre of line, on top of its cable's own in the catalogue."""
    overload_per_kw_year: float = Field(180, ge=0)
    """The cost of each kW above a transformer's rating, for each year that it lasts."""
    line_overload_per_m_year: float = Field(135, ge=0)
    """The cost of each metre of overloaded line, for each year that it lasts."""
    overload_cost: Literal["fee", "substation-battery"] = "fee"
    """What a kW above a transformer's rating costs: "fee" is `overload_per_kw_year`, and
    "substation-battery" is a year's use of a battery of twice that power, as in Ma's thesis."""
    substation_battery_hours: float = Field(2, gt=0, le=24)
    """How long that battery lasts at full power. It costs what home batteries do, by the kWh."""
    energy_at_risk_per_kwh: float = Field(0, ge=0)
    """The cost of each kWh of demand beyond what transformers and lines can carry: the value of
    customer reliability, or of lost load."""
    ageing_per_year: float = Field(0, ge=0)
    """The cost of each year of a transformer's normal life that heat uses up."""
    voltage_per_home_year: float = Field(0, ge=0)
    """The cost of each home whose voltage leaves the band, for each year in which it does."""
    curtailment_per_kwh: float = Field(0, ge=0)
    """The cost of each kWh of PV that is lost to inverter control, or that would overload."""
    losses_per_kwh: float = Field(0, ge=0)
    """The cost of each kWh lost in lines and transformers."""
    social_share_of_bills: float = Field(1, ge=0, le=1)
    """The share of what batteries save on bills that society saves too. The rest is network
    charges and levies, which other customers then pay."""
    utility_share: float = Field(0.5, ge=0, le=1)
    """The share of each battery's price that the utility pays."""
    basis: Basis = "avoided-overload"
    """What the option counts as relief: "avoided-overload", the fall in the peak above the rating,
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
    horizon_years: int | None = Field(None, ge=1, le=50, examples=[20])
    """The years that the plan covers; by default, `invest_years` and `expand_years` together."""
    option_paths: int | None = Field(None, ge=10, le=100_000, examples=[200])
    """Futures for the thesis's option value, where the plan has its own; by default, `paths`."""
    invest_years: int = Field(5, ge=1, le=20)
    """Years in which batteries may first be offered to the homes with PV. Year 1 is today."""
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

    @property
    def horizon(self) -> int:
        """The years that the plan covers."""
        return self.horizon_years or self.years

    @model_validator(mode="after")
    def _check_delay(self) -> Self:
        if self.build_delay_years >= (years := min(self.years, self.horizon)):
            raise ValueError(
                f"nothing would be in service within the {years} years studied: shorten"
                " build_delay_years, or lengthen invest_years, expand_years or horizon_years"
            )
        return self


class Decision(Section):
    """The `[decision]` section."""

    minimise: Literal["utility", "homes", "society"] = "utility"
    """Whose cost the plan keeps lowest: "utility", "homes" or "society"."""
    binding: tuple[Literal["transformer", "line", "voltage"], ...] = ()
    """The limits to keep wherever some remedy can, whatever that costs: any of "transformer",
    "line" and "voltage". The others are only priced."""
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
    """Where lines are not named, they are replaced in multiples of this many metres."""


class IncentiveBattery(BatterySection):
    """The `[battery]` section."""

    uptake: float = Field(1.0, gt=0, le=1)
    """The share of homes that take a battery when it is offered."""


class IncentivePowerFlow(PowerFlowSection):
    """The `[power_flow]` section."""

    whole_years: bool = False
    """Schedule and solve every step of every year, not only a sample and the peaks."""


class PlanningStudy(BatteryStudy):
    """The sections of a study that plans a feeder's works."""

    preset: Annotated[str, one_of(PRESETS)] = "thesis"
    """The defaults under this file's own keys: "thesis", "australia" or "britain"."""
    scenarios: tuple[Scenario, ...] = ()
    """Named futures, each with a `name`, a `weight` and the `pace` of any drivers."""
    battery: IncentiveBattery = IncentiveBattery()
    """The batteries and their policy."""
    uncertainty: Uncertainty = Uncertainty()
    """What is not known about the years ahead."""
    costs: Costs = Costs()
    """What works cost, and what each outcome on the feeder does."""
    valuation: Valuation = Valuation()
    """The years that are studied, and how futures are valued."""
    decision: Decision = Decision()
    """What the plan aims at, and the sizes and lives of assets."""
    remedies: Remedies = Remedies()
    """What can be done: for each remedy, whether it is `offered`, its price, life and lead time."""
    limits: Limits = Limits()
    """The voltage band, and the most that assets may carry. Beyond it, energy is at risk."""
    thermal: ThermalSettings = ThermalSettings()
    """How transformers heat up and age."""
    dispatch: DispatchSettings = DispatchSettings()
    """The terms of a contract for batteries."""
    power_flow: IncentivePowerFlow = IncentivePowerFlow()
    """How the network is solved."""

    @field_validator("scenarios")
    @classmethod
    def _check_scenarios(cls, scenarios: tuple[Scenario, ...]) -> tuple[Scenario, ...]:
        names, total = [one.name for one in scenarios], sum(one.weight for one in scenarios)
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"two are called {twice[0]!r}")
        if scenarios and abs(total - 1) > 1e-3:
            weights = ", ".join(f"{one.name} {one.weight:g}" for one in scenarios)
            raise ValueError(f"the weights add up to {total:g}, not 1: {weights}")
        return scenarios

    @property
    def needs_only_peaks(self) -> bool:
        """Whether it asks no more than the thesis does, so that yearly peaks can answer it."""
        costs, decision, unaided = self.costs, self.decision, self.uncertainty.battery_share
        prices = (costs.energy_at_risk_per_kwh, costs.ageing_per_year, costs.losses_per_kwh)
        return not (
            any((*prices, costs.voltage_per_home_year, costs.curtailment_per_kwh))
            or self.scenarios
            or unaided.start
            or unaided.drift
            or decision.binding
            or self.remedies != Remedies()
            or (self.limits, self.thermal) != (Limits(), ThermalSettings())
            or self.valuation.horizon != self.valuation.years
            or self.valuation.option_paths is not None
        )

    @property
    def works_engine(self) -> str:
        """The engine for the feeder after works. pandapower cannot solve one that was changed."""
        return self.power_flow.engine.replace("pandapower", "batch")

    def lead_years(self, remedy: str) -> int:
        """From ordering a remedy until it serves."""
        lead = self.remedies.of(remedy).lead_years
        return self.valuation.build_delay_years if lead is None else lead

    def life_years(self, remedy: str) -> int:
        """How long a remedy lasts."""
        is_battery, lives = remedy.startswith("battery"), self.decision
        own = getattr(self.remedies.of(remedy), "life_years", 1)
        return own or (lives.battery_life_years if is_battery else lives.wire_life_years)

    @property
    def transformer_sizes_kva(self) -> tuple[float, ...]:
        """The ratings on offer, rising."""
        listed = [size.kva for size in self.remedies.transformer.catalogue]
        return tuple(sorted(set(listed or self.decision.transformer_sizes_kva)))
