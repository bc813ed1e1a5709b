import numpy as np
import pandas as pd
import pytest

from profiles.errors import ProfileError
from profiles.meters import MeterOptions, read_meters


@pytest.fixture
def write(tmp_path):
    """Save lines, text or bytes, and give the path."""

    def write(content, name="meter.csv"):
        if not isinstance(content, str | bytes):
            content = "\n".join(content) + "\n"
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def read(write):
    """Read lines, text or bytes as a meter file."""
    return lambda content, **options: read_meters([write(content)], MeterOptions(**options))


@pytest.fixture
def refusal(read):
    """The message with which a file is refused."""

    def refusal(content, **options):
        with pytest.raises(ProfileError) as caught:
            read(content, **options)
        assert "meter" in str(caught.value)  # it names the file
        return str(caught.value)

    return refusal


@pytest.fixture(scope="session")
def days():
    """Three days of half hours, with energy in kWh: `used` by a home and `made` by its PV."""
    rng = np.random.default_rng(0)
    start = pd.date_range("2024-01-13", periods=144, freq="30min")
    is_day = (start.hour >= 8) & (start.hour < 17)
    return pd.DataFrame(
        {
            "start": start,
            "end": start + pd.Timedelta("30min"),
            "used": rng.integers(50, 1500, 144) / 1000,
            "made": rng.integers(50, 1500, 144) / 1000 * is_day,
        }
    )


@pytest.fixture(scope="session")
def check(days):
    """Assert that a reading holds `days`, at the right times."""

    def check(reading, home=0, pv=False):
        traces = reading.traces
        np.testing.assert_array_equal(traces.time, days.start.to_numpy("datetime64[s]"))
        np.testing.assert_allclose(traces.demand_kw[home], 2 * days.used, atol=1e-5)
        np.testing.assert_allclose(traces.pv_kw[home], 2 * days.made if pv else np.nan, atol=1e-5)

    return check


@pytest.fixture
def lines(days):
    """`days` as the plainest of exports."""
    return ["time,demand_kwh", *(f"{r.start},{r.used}" for r in days.itertuples())]
