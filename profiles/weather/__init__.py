"""Read weather files into one daily record."""

from profiles.weather.reading import read_weather
from profiles.weather.record import WeatherRecord

__all__ = ["WeatherRecord", "read_weather"]
