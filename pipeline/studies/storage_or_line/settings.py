"""The keys of a `storage-or-line` study. examples/storage-or-line.toml sources the defaults."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from networks import FeederSettings
from pipeline.study_file.study import Section, Study

IEEE_33 = "builtin:ieee-33"
HOURS = 24

Amount = Annotated[float, Field(ge=0)]
Hourly = Annotated[tuple[Amount, ...], Field(min_length=HOURS, max_length=HOURS)]
Name = Annotated[str, Field(coerce_numbers_to_str=True)]


def _percent(text: str) -> tuple[float, ...]:
    return tuple(int(word) / 100 for word in text.split())


class RadialFeederSection(FeederSettings):
    """The `[feeder]` section."""

    path: Path = Path(IEEE_33)
    """A radial OpenDSS model or pandapower JSON file, or "builtin:ieee-33" for the IEEE 33-bus
    feeder, with 5 MVA lines."""
    load_kw: float | None = Field(None, gt=0, examples=[3715])
    """The model's loads are scaled to this total, in kW; by default, left as they are."""
    most_buses: int = Field(50, ge=2, le=2000)
    """A larger feeder is reduced to this many buses, keeping its losses and its first overloads."""

    @model_validator(mode="after")
    def _check_peak(self) -> Self:
        if self.measured_peak_kva:
            raise ValueError("this study has no homes for measured_peak_kva to scale: set load_kw")
        return self


class Unit(Section):
    """A generator."""

    kind: Literal["wind", "pv", "gas", "diesel"]
    """Wind and PV follow their profiles, and may be curtailed; gas and diesel are dispatched."""
    bus: Name
    """The name of its bus."""
    max_kw: float = Field(gt=0)
    """Its rating, in kW."""
    min_kw: Amount = 0
    """The least that a gas or diesel unit makes, in kW. It never stops."""
    cost_per_mwh: Amount = 0
    """Its running cost."""

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        if self.min_kw > self.max_kw:
            raise ValueError("min_kw must not be above max_kw")
        if self.min_kw and self.kind in ("wind", "pv"):
            raise ValueError("min_kw is only for gas and diesel units")
        return self


class Operation(Section):
    """The `[operation]` section."""

    generators: tuple[Unit, ...] | None = Field(
        None, examples=[[{"kind": "gas", "bus": "18", "max_kw": 300, "cost_per_mwh": 90}]]
    )
    """The wind, PV, gas and diesel units on the feeder; by default, none."""
    shedding_per_mwh: float = Field(6000, gt=0)
    """The value of lost load."""
    congestion_per_mvah: Amount = 200
    """The cost of each MVA above a line's or transformer's rating, for each hour."""
    min_voltage_pu: float = Field(0.9, ge=0.7, le=1)
    """Load is shed to keep voltages above this."""
    max_voltage_pu: float = Field(1.1, ge=1, le=1.3)
    """Generation is curtailed to keep voltages below this."""


class Day(Section):
    """A representative day. Each factor is one number, or one for each hour."""

    name: str = Field(min_length=1)
    """What the table `audit` calls it."""
    days: float = Field(gt=0)
    """The days of a year that it stands for."""
    load: Amount | Hourly = 1
    """Multiplies `profiles.load`."""
    price: Amount | Hourly = 1
    """Multiplies `profiles.price_per_mwh`."""
    pv: Amount | Hourly = 1
    """Multiplies `profiles.pv`."""
    wind: Amount | Hourly = 1
    """Multiplies `profiles.wind`."""


class Profiles(Section):
    """The `[profiles]` section."""

    load: Hourly = _percent(
        "58 54 52 51 52 57 68 80 85 85 84 84 83 82 82 85 93 100 99 95 89 81 72 64"
    )
    """Load in each hour from midnight, as a share of the model's."""
    price_per_mwh: Hourly = (
        *(50, 46, 44, 43, 44, 50, 65, 80, 85, 80, 75, 72),
        *(70, 68, 70, 80, 105, 130, 125, 105, 85, 72, 62, 55),
    )
    """The price at the source in each hour, paid for imports and earned by exports."""
    pv: Hourly = _percent("0 0 0 0 0 2 10 25 42 58 70 75 75 70 58 42 25 10 2 0 0 0 0 0")
    """PV output in each hour, as a share of its rating."""
    wind: Hourly = _percent(
        "28 28 27 27 27 27 28 29 30 31 33 34 35 35 35 34 33 31 30 29 29 28 28 28"
    )
    """Wind output in each hour, as a share of its rating."""
    days: tuple[Day, ...] = Field(
        (
            Day(name="Cold and still", days=10, load=1.0, price=1.5, pv=0.2, wind=0.3),
            Day(name="Winter", days=110, load=0.92, price=1.15, pv=0.3, wind=1.3),
            Day(name="Spring and autumn", days=125, load=0.8, price=1.0, pv=0.7, wind=1.0),
            Day(name="Summer", days=120, load=0.7, price=0.85, pv=1.0, wind=0.7),
        ),
        min_length=1,
    )
    """The representative days that make up a year."""

    @model_validator(mode="after")
    def _check_year(self) -> Self:
        total = sum(day.days for day in self.days)
        if not 364 <= total <= 366:
            raise ValueError(f"the representative days stand for {total:g} days, not a year's 365")
        for day in self.days:
            for key in ("pv", "wind"):
                factor = getattr(day, key)
                factors = factor if isinstance(factor, tuple) else (factor,) * HOURS
                if max(a * b for a, b in zip(factors, getattr(self, key), strict=True)) > 1 + 1e-9:
                    raise ValueError(f"on the day {day.name!r}, {key} is above 1, its rating")
        return self


class Storage(Section):
    """The `[storage]` section."""

    bus: Name | None = Field(None, examples=["18"])
    """The name of its bus; by default, the loaded bus whose voltage is lowest."""
    kwh: float = Field(200, gt=0)
    """Its usable capacity, in kWh."""
    charge_kw: float = Field(200, gt=0)
    """The limit on charging, in kW."""
    discharge_kw: float = Field(250, gt=0)
    """The limit on discharging, in kW."""
    efficiency: float = Field(0.9, gt=0, le=1)
    """The share of energy that survives a round trip."""
    price_per_kwh: Amount = 500
    """Its installed price in year 1."""
    price_decay: float = Field(0.15, gt=-0.5, le=1)
    """Each year the price is divided by 1 plus this."""


class Reinforcement(Section):
    """The `[line]` section."""

    names: tuple[Name, ...] | None = Field(None, min_length=1, examples=[["1"]])
    """The lines or transformers that are reinforced together; by default, the most loaded."""
    added_mva: float = Field(5, gt=0)
    """What is added to each one's rating, in MVA. Impedance does not change."""
    price_per_mva: Amount = 100_000
    """The price of the whole work, for each MVA of `added_mva`."""


class Growth(Section):
    """The `[growth]` section."""

    start: float = Field(0.01, ge=0, le=0.2)
    """The growth of every load from year 1 to year 2: 0.01 is 1%."""
    drift: float = Field(0.03, ge=-1, le=1)
    """The expected growth of that rate a year, continuously compounded."""
    volatility: float = Field(0.51, ge=0, le=2)
    """The standard deviation of a year's log change in the rate."""
    cap: float = Field(0.05, ge=0, le=0.2)
    """Load never grows by more than this in a year. Without a cap, it explodes."""

    @model_validator(mode="after")
    def _check_cap(self) -> Self:
        if self.start > self.cap:
            raise ValueError("start must not be above cap")
        return self


class Valuation(Section):
    """The `[valuation]` section."""

    paths: int = Field(2000, ge=10, le=100_000)
    """Simulated futures."""
    years: int = Field(25, ge=1, le=60)
    """The horizon. Either asset may be built in any year, and serves from then to the end."""
    discount_rate: float = Field(0.069, ge=0, le=0.5)
    """A year, compounded yearly: 0.069 is 6.9%."""
    load_step: float = Field(0.03, ge=0.005, le=0.5)
    """Operating cost is tabulated at load levels this share apart, and interpolated between."""


class StorageOrLineStudy(Study):
    """On a feeder whose load may grow quickly or hardly at all: build a battery, reinforce a line,
    do both, or wait?"""

    kind: Literal["storage-or-line"] = "storage-or-line"
    """The kind of study."""
    currency: str = "£"
    """The symbol or code shown beside money. Nothing is converted."""
    feeder: RadialFeederSection = RadialFeederSection()
    """The network."""
    operation: Operation = Operation()
    """Its generators, its limits, and the cost of breaking them."""
    profiles: Profiles = Profiles()
    """Load, price and weather through the year."""
    storage: Storage = Storage()
    """The battery that could be built."""
    line: Reinforcement = Reinforcement()
    """The reinforcement that could be built."""
    growth: Growth = Growth()
    """The rate at which load grows, itself a geometric Brownian motion."""
    valuation: Valuation = Valuation()
    """How futures are valued."""

    @model_validator(mode="after")
    def _check_reach(self) -> Self:
        if (reach := (1 + self.growth.cap) ** (self.valuation.years - 1)) > 100:
            raise ValueError(
                f"load could grow {reach:,.0f} times over, which no feeder model describes: lower "
                "growth.cap or valuation.years"
            )
        return self
