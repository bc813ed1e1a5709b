"""The keys of `[remedies]`: what can be done, with its price, life and lead time."""

from typing import ClassVar, Self

from pydantic import Field, PositiveFloat, model_validator

from networks.works import Cable
from pipeline.study_file.study import Section


class Remedy(Section):
    """What every remedy has. Those in `prices` have no default, and are needed if it is offered."""

    prices: ClassVar[tuple[str, ...]] = ()

    offered: bool = False
    """Whether the plan may use it."""
    lead_years: int | None = Field(None, ge=0, le=10, examples=[1])
    """Years from ordering it until it serves; by default, `valuation.build_delay_years`."""

    @model_validator(mode="after")
    def _check_prices(self) -> Self:
        missing = [key for key in self.prices if getattr(self, key) is None]
        if self.offered and missing:
            raise ValueError(f"it is offered, but has no {' and no '.join(missing)}")
        return self


class LastingRemedy(Remedy):
    """One that is paid for once in its life."""

    life_years: int | None = Field(None, ge=1, le=100, examples=[40])
    """By default, `decision.wire_life_years`, or for batteries `decision.battery_life_years`."""


class Tap(LastingRemedy):
    """Moving a transformer's off-load tap."""

    prices = ("cost",)

    cost: float | None = Field(None, ge=0, examples=[1500])
    """Of moving one transformer's tap."""
    step: float = Field(0.025, gt=0, le=0.1)
    """The share of the high-voltage turns that one position adds: 0.025 is 2.5%."""
    most_steps: int = Field(2, ge=1, le=8)
    """The positions that are free on each side of today's."""


class Rebalance(LastingRemedy):
    """Moving homes to another phase."""

    prices = ("cost", "cost_per_home")

    cost: float | None = Field(None, ge=0, examples=[1500])
    """Of the visit."""
    cost_per_home: float | None = Field(None, ge=0, examples=[400])
    """Of each home that is moved."""


class ExportLimit(LastingRemedy):
    """Limiting every home's export."""

    prices = ("cost",)

    cost: float | None = Field(None, ge=0, examples=[5000])
    """Of setting or lifting the limit. The energy that it curtails is priced in `[costs]`."""
    limits_kw: tuple[float, ...] = Field((5, 3, 1.5), min_length=1)
    """The limits to choose from, in kW a home."""

    @model_validator(mode="after")
    def _check_limits(self) -> Self:
        if min(self.limits_kw) < 0:
            raise ValueError("limits_kw cannot be negative")
        return self


class TransformerSize(Section):
    """A transformer on offer."""

    kva: PositiveFloat
    """Its rating."""
    cost: float = Field(ge=0)
    """Its price, installed in place of the old one."""


class Transformer(LastingRemedy):
    """A larger transformer."""

    offered: bool = True
    """Whether the plan may use it."""
    catalogue: tuple[TransformerSize, ...] = ()
    """Sizes, each with its `kva` and installed `cost`. They take the place of
    `decision.transformer_sizes_kva`, `decision.transformer_fixed_cost` and
    `costs.transformer_per_kw`."""


class CableType(Section):
    """A low-voltage cable on offer, with a neutral as thick as its phases."""

    name: str = Field(min_length=1)
    """What the works call it."""
    rating_a: float = Field(ge=10, le=5000)
    """Of each conductor, in A."""
    resistance_ohm_per_km: float = Field(gt=0, le=10)
    """Of one conductor."""
    reactance_ohm_per_km: float = Field(0.075, gt=0, le=1)
    """In the positive sequence."""
    cost_per_m: float = Field(ge=0)
    """Of the cable itself, on top of laying it."""

    @property
    def cable(self) -> Cable:
        """All but its price."""
        return Cable(
            self.name, self.rating_a, self.resistance_ohm_per_km, self.reactance_ohm_per_km
        )


class Line(LastingRemedy):
    """Replacing lines."""

    offered: bool = True
    """Whether the plan may use it."""
    cost: float = Field(0, ge=0)
    """Of each order, however short, on top of `costs.line_per_m` and the cable."""
    overhead_per_m: float | None = Field(None, ge=0, examples=[200])
    """Takes the place of `costs.line_per_m` where the old line is bare wire on poles."""
    catalogue: tuple[CableType, ...] = Field(
        (
            CableType(name="95 mm² Al", rating_a=235, resistance_ohm_per_km=0.32, cost_per_m=0),
            CableType(name="185 mm² Al", rating_a=335, resistance_ohm_per_km=0.164, cost_per_m=0),
            CableType(name="300 mm² Al", rating_a=435, resistance_ohm_per_km=0.1, cost_per_m=0),
        ),
        min_length=1,
    )
    """Cables, each with `name`, `rating_a`, `resistance_ohm_per_km` and `cost_per_m`. Where none
    is enough, several are laid side by side."""

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        names = [cable.name for cable in self.catalogue]
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"the catalogue has two cables called {twice[0]!r}")
        return self


class BatterySubsidy(LastingRemedy):
    """Paying `costs.utility_share` of the price of home batteries."""

    offered: bool = True
    """Whether the plan may use it."""
    share_of_homes: float = Field(0.15, gt=0, le=1)
    """The share of the homes behind the strained assets that it adds a battery to."""


class BatteryContract(Remedy):
    """Paying, a year at a time, to call the homes' batteries on the terms of `[dispatch]`."""

    prices = ("price_per_kw_year", "cost_per_year")

    price_per_kw_year: float | None = Field(None, ge=0, examples=[200])
    """Paid to the owners, for each kW that would be needed in one year in ten."""
    cost_per_year: float | None = Field(None, ge=0, examples=[1000])
    """Of running the scheme on this feeder."""


class Remedies(Section):
    """The `[remedies]` section."""

    tap: Tap = Tap()
    """Moving a transformer's off-load tap, or the source's voltage if the model has none."""
    rebalance: Rebalance = Rebalance()
    """Moving single-phase homes to another phase."""
    export_limit: ExportLimit = ExportLimit()
    """Limiting the export of every home with PV."""
    transformer: Transformer = Transformer()
    """A larger transformer."""
    line: Line = Line()
    """Replacing low-voltage lines."""
    battery_subsidy: BatterySubsidy = BatterySubsidy()
    """Paying towards home batteries."""
    battery_contract: BatteryContract = BatteryContract()
    """Paying to call the homes' batteries."""

    def of(self, remedy: str) -> Remedy:
        """A remedy's keys, by its name in a table of works."""
        return getattr(self, remedy.replace("-", "_"))
