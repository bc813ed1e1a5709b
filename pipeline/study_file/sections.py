"""The sections that studies of a feeder and its homes share."""

from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, create_model, model_validator

from hem import BatteryRange, Tariff, TieBreak
from networks import ENGINE_NAMES, FeederSettings, InverterSettings
from pfa_models import TrainingSettings
from pipeline.policies import POLICIES
from pipeline.study_file.study import Section, Study
from profiles import APPLIANCES, Appliance, MeterOptions

EUROPEAN_LV = "builtin:european-lv"

Basis = Literal["avoided-overload", "equivalent-capacity"]


def one_of(names: Collection[str]) -> AfterValidator:
    """A check that a key holds one of the names in a table."""

    def check(name: str) -> str:
        if name not in names:
            raise ValueError(f"Input should be {' or '.join(map(repr, names))}")
        return name

    return AfterValidator(check)


def describe_policies(names: Collection[str]) -> str:
    """The reference's entry for a key that chooses among these policies."""
    choices = "; ".join(f'"{name}" {POLICIES[name].about}' for name in names)
    return f"What runs the batteries: {choices}."


class Driver(Section):
    """A geometric Brownian motion."""

    start: float = Field(ge=0)
    """The value in year 1."""
    drift: float = Field(ge=-1, le=1)
    """The expected growth a year, continuously compounded: 0.02 is 2%."""
    volatility: float = Field(ge=0, le=1)
    """The standard deviation of a year's log change."""


class Uptake(Section):
    """The share of homes with an appliance. It follows an S-curve, and never falls."""

    start: float = Field(0.0, ge=0, le=1)
    """The share in year 1, on top of any that the metered homes had. It may be zero."""
    drift: float = Field(0.0, ge=0, le=2)
    """About the growth a year while the share is small, continuously compounded. From zero, 0.2
    reaches half of the ceiling in about 20 years, and 0.4 in 10."""
    volatility: float = Field(0.5, ge=0, le=2)
    """How much each year's pace varies: the standard deviation of its logarithm."""
    ceiling: float = Field(1.0, gt=0, le=1)
    """The share at which it levels off."""

    @model_validator(mode="after")
    def _check_ceiling(self) -> Self:
        if self.start > self.ceiling:
            raise ValueError("start is above the ceiling")
        return self


def share_keys(kind: Any, default: Any, meaning: str) -> type[Section]:
    """Keys such as `ev_share`, one for each appliance. Its name replaces {} in `meaning`."""
    keys: dict[str, Any] = {
        f"{name}_share": (kind, Field(default, description=meaning.format(appliance.label)))
        for name, appliance in APPLIANCES.items()
    }
    return create_model("ShareKeys", __base__=Section, **keys)


if TYPE_CHECKING:
    _EachAppliance = Section
else:
    _EachAppliance = create_model(
        "_EachAppliance",
        __base__=Section,
        **{
            name: (kind, Field(kind(), description=f"The {kind.label}, in homes that have one."))
            for name, kind in APPLIANCES.items()
        },
    )


class ApplianceSections(_EachAppliance):
    """A section for each appliance, such as `[ev]`."""

    @property
    def appliances(self) -> dict[str, Appliance]:
        """Their settings, by name."""
        return {name: getattr(self, name) for name in APPLIANCES}


class FeederSection(FeederSettings):
    """The `[feeder]` section."""

    path: Path = Field(examples=[EUROPEAN_LV])
    """An OpenDSS model or a pandapower JSON file, or "builtin:european-lv" for the IEEE European
    LV feeder."""


class WeatherKeys(Section):
    """The keys of `[households]` that change the weather of a fitted model."""

    warming_c: float = Field(0.0, ge=-6, le=6)
    """Degrees added to every temperature, in every year of the study. It needs a model with
    weather, which is otherwise at today's climate."""
    shared_weather: bool = True
    """Whether homes share their days. False gives each home its own weather, as Ma's thesis does,
    which averages heatwaves away and understates peaks."""


class HouseholdsSection(WeatherKeys, MeterOptions):
    """The `[households]` section."""

    meters: tuple[Path, ...] = ()
    """Meter files or patterns to fit the synthesiser to; with none, the built-in Sydney model."""
    model: Path | None = Field(None, examples=["households.safetensors"])
    """A model from `feederworth fit`, "builtin:sydney" or "builtin:london", in place of meter
    files."""
    weather: tuple[Path, ...] = ()
    """Weather files or patterns for the meters' place: daily, hourly or EPW. They must cover the
    metered years, and 30 years serve best."""
    site: tuple[Annotated[float, Field(ge=-180, le=180)], ...] | None = Field(
        None, min_length=2, max_length=2, examples=[[51.5, -0.1]]
    )
    """The homes' latitude and longitude, for modelling PV from the weather where none was metered;
    by default, the weather file's, or else that of the city that names the time zone."""
    pool_size: int | None = Field(None, ge=1, examples=[3000])
    """Has no effect, as every draw has fresh homes. Older studies may still set it."""
    weather_years: int = Field(6, ge=1, le=100)
    """The years of weather in each draw: one from each of this many equally likely ranges, from
    mild to extreme."""
    mean_pv_kw: Annotated[float, Field(gt=0, le=100)] | Literal["as-metered"] = 5.5
    """PV systems are scaled to this mean size, in kW; "as-metered" leaves them as they are."""
    power_factor: float = Field(0.95, gt=0, le=1)
    """The lagging power factor of demand. PV and batteries run at unity."""

    @property
    def scaled_pv_kw(self) -> float | None:
        """The mean PV size, or None to keep the metered one."""
        return None if self.mean_pv_kw == "as-metered" else self.mean_pv_kw

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        if self.meters and self.model:
            raise ValueError("give meters or model, not both")
        if self.weather and not self.meters:
            raise ValueError("weather is for fitting to meters; a fitted model has its own")
        if self.site and not self.weather:
            raise ValueError("site is for modelling PV from the weather, so give weather too")
        if self.step_minutes != 30:
            raise ValueError("studies run at half-hourly steps, so step_minutes must be 30")
        return self


class BatterySection(BatteryRange):
    """The `[battery]` section."""

    policy: Annotated[str, one_of(POLICIES)] = Field("pfa", description=describe_policies(POLICIES))
    tie_break: TieBreak = "flat"
    """Which of the equally cheap schedules the DP picks, and so teaches the PFA: "flat", the
    flattest exchange with the grid, or "greedy", at full power."""
    pfa: Path | None = Field(None, examples=["pfa.safetensors"])
    """A trained PFA to reuse in place of training one. Under another tariff or other batteries it
    is scored first, and tuned briefly if it needs that."""

    @property
    def range(self) -> BatteryRange:
        """The batteries alone, without their policy."""
        return BatteryRange(**{key: getattr(self, key) for key in BatteryRange.model_fields})


class PowerFlowSection(Section):
    """The `[power_flow]` section."""

    engine: Literal[ENGINE_NAMES] = "batch"  # type: ignore[valid-type]
    """The solver: "batch", "opendss" or "pandapower"."""
    audit_steps: int = Field(48, ge=1, le=17_520)
    """Steps that are solved again in OpenDSS, to check the engine."""


class HomesStudy(Study):
    """The sections of every study of synthetic homes on a feeder."""

    fitting_seed: int = Field(1, ge=0, lt=2**63)
    """Seeds the fitting of the household model and the training of any PFA, which `seed` leaves
    alone."""
    feeder: FeederSection
    """The network."""
    households: HouseholdsSection = HouseholdsSection()
    """The homes' demand and PV."""


class BatteryStudy(ApplianceSections, HomesStudy):
    """The sections of every study of homes with batteries on a feeder."""

    tariff: Tariff = Tariff()
    """What homes pay and earn, which decides how their batteries behave."""
    battery: BatterySection = BatterySection()
    """The batteries and their policy."""
    training: TrainingSettings = TrainingSettings()
    """How the PFA is trained."""
    inverters: InverterSettings = InverterSettings()
    """How PV inverters respond to voltage."""
    power_flow: PowerFlowSection = PowerFlowSection()
    """How the network is solved."""
