"""Read meter and weather files; fit and sample homes and what they plug in."""

from profiles.appliances import APPLIANCES, Appliance, Cars, HeatPumps
from profiles.errors import ProfileError
from profiles.meters import MeterOptions, MeterReading, read_meters, read_traces, write_traces
from profiles.meters.sources import check_not_input
from profiles.meters.traces_file import check_traces_path
from profiles.synthesis import sample_homes, synthesise, synthesise_in_parts
from profiles.synthesiser.comparison import HouseholdComparison, compare_households
from profiles.synthesiser.fitting import fit_households
from profiles.synthesiser.homes import Homes
from profiles.synthesiser.model import (
    HouseholdModel,
    builtin_households,
    load_households,
)
from profiles.synthesiser.weather import Weather
from profiles.synthesiser.year import SYNTHETIC_TIME
from profiles.traces import Traces
from profiles.weather import WeatherRecord, read_weather

__all__ = [
    "APPLIANCES",
    "SYNTHETIC_TIME",
    "Appliance",
    "Cars",
    "HeatPumps",
    "Homes",
    "HouseholdComparison",
    "HouseholdModel",
    "MeterOptions",
    "MeterReading",
    "ProfileError",
    "Traces",
    "Weather",
    "WeatherRecord",
    "builtin_households",
    "check_not_input",
    "check_traces_path",
    "compare_households",
    "fit_households",
    "load_households",
    "read_meters",
    "read_traces",
    "read_weather",
    "sample_homes",
    "synthesise",
    "synthesise_in_parts",
    "write_traces",
]
