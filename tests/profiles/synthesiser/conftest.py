import numpy as np
import pytest
from scipy.signal import lfilter

from profiles import Traces, builtin_households, fit_households


def northern_homes(homes, days, seed=0):
    """Homes at 52°N made from physics and appliances, with nothing of the synthesiser's method."""
    rng = np.random.default_rng(seed)
    time = np.datetime64("2021-03-10T00:00") + np.arange(days * 48) * np.timedelta64(30, "m")
    day = (time - np.datetime64("2021-01-01")) / np.timedelta64(1, "D")
    hour = day % 1 * 24

    def wander(kept, *shape):
        return lfilter([np.sqrt(1 - kept**2)], [1, -kept], rng.normal(size=(*shape, len(time))))

    def each(low, high):
        return rng.uniform(low, high, (homes, 1))

    temperature = 10 - 7 * np.cos(2 * np.pi * (day - 20) / 365) + 3.5 * wander(0.995)
    at_home = np.exp(-(((hour - each(17, 20)) / 2) ** 2))
    at_home += 0.5 * np.exp(-((hour - each(6, 8)) ** 2))
    at_home += 0.3 * ~np.is_busday(time.astype("datetime64[D]")) * ((hour > 9) & (hour < 17))
    heating = each(0, 1) ** 2 * 0.15 * np.maximum(14 - temperature, 0) * (0.4 + at_home)
    appliances = (wander(0.6, homes) > 2.1 - at_home) * rng.gamma(5, 0.25, at_home.shape)
    demand_kw = each(0.08, 0.3) + heating + each(0.5, 1.5) * appliances

    latitude, declination = np.radians(52), np.radians(23.4) * np.sin(2 * np.pi * (day - 80) / 365)
    height = np.sin(latitude) * np.sin(declination) + np.cos(latitude) * np.cos(
        declination
    ) * np.cos(np.pi * (hour - each(11, 12.5)) / 12)
    sky = np.clip(0.55 + 0.35 * wander(0.97) + 0.1 * wander(0.5, homes), 0.08, 1)
    size_kw = each(2, 5).round(1)
    pv_kw = size_kw * each(0.8, 1) * np.maximum(height, 0) * sky
    names = tuple(f"h{number}" for number in range(homes))
    return Traces(names, time, demand_kw, pv_kw, size_kw[:, 0], "Europe/London")


@pytest.fixture(scope="session")
def make_homes():
    return northern_homes


@pytest.fixture(scope="session")
def metered():
    return northern_homes(24, 730)


@pytest.fixture(scope="session")
def model(metered):
    return fit_households(metered, np.random.default_rng(0))


@pytest.fixture(scope="session")
def sydney():
    return builtin_households()
