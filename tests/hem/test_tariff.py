import numpy as np
import pandas as pd
import pytest

import hem

SEASONAL = hem.Tariff(
    import_price=0.1,
    export_price=0.05,
    periods=[
        {"from": "07:00", "to": "22:00", "import_price": 0.2},
        {
            "from": "14:00",
            "to": "20:00",
            "days": "Weekdays",
            "months": [12, 1],
            "import_price": 0.6,
        },
        {"from": "10:00", "to": "15:00", "days": ["sat", "Sunday"], "export_price": -0.02},
        {"from": "23:00", "to": "02:30", "import_price": 0.07},
    ],
)


def half_hours(start, days):
    return np.datetime64(start, "m") + 30 * np.arange(48 * days)


@pytest.mark.parametrize(
    ("zone", "standard"),
    [
        (None, "UTC"),
        ("Australia/Sydney", "Etc/GMT-10"),
        ("Europe/Dublin", "UTC"),
        ("America/Los_Angeles", "Etc/GMT+8"),
    ],
)
def test_periods_follow_days_seasons_and_the_wall_clock_through_a_year(zone, standard):
    time = half_hours("2024-01-01", 366)
    wall = pd.DatetimeIndex(time).tz_localize(standard).tz_convert(zone or "UTC")
    hour, weekend = wall.hour + wall.minute / 60, wall.dayofweek >= 5
    peak = (hour >= 14) & (hour < 20) & ~weekend & wall.month.isin([12, 1])
    bought = np.select(
        [peak, (hour >= 7) & (hour < 22), (hour >= 23) | (hour < 2.5)], [0.6, 0.2, 0.07], 0.1
    )
    sold = np.where(weekend & (hour >= 10) & (hour < 15), -0.02, 0.05)
    prices = SEASONAL.prices(time, zone)
    np.testing.assert_array_equal(prices.import_price, bought)
    np.testing.assert_array_equal(prices.export_price, sold)


def test_a_step_across_a_boundary_takes_the_mean_price():
    prices = SEASONAL.prices(np.datetime64("2024-06-03T01") + np.arange(3))
    assert prices.import_price == pytest.approx([0.07, 0.085, 0.1])


def test_a_bill_charges_imports_and_pays_or_charges_exports():
    prices = hem.Prices(half_hours("2024-01-01", 1)[:3], [0.2, 0.2, 0.5], [0.1, -0.04, 0.1])
    assert hem.bill([[-2, -1, 4]], prices) == pytest.approx([-0.1 + 0.02 + 1])


@pytest.mark.parametrize("tie_break", ["flat", "greedy"])
@pytest.mark.parametrize("grid_charging", [True, False])
def test_a_home_with_no_pv_shifts_demand_only_if_it_may_charge_from_the_grid(
    grid_charging, tie_break
):
    prices = hem.Tariff(grid_charging=grid_charging).prices(half_hours("2024-01-01", 1))
    demand_kw = np.ones((1, 48))
    problem = hem.Problem(demand_kw, 0 * demand_kw, [0], hem.Batteries(3, 5, 1, 0), prices)
    battery_kw = hem.DynamicProgramme(tie_break).schedule(problem).battery_kw
    saving = hem.bill(demand_kw, prices) - hem.bill(demand_kw + battery_kw, prices)
    assert saving == pytest.approx([3 * (0.55 - 0.15) * grid_charging], abs=1e-4)


@pytest.mark.parametrize(
    ("period", "cause"),
    [
        ({"from": "7pm", "import_price": 1}, "not a time of day"),
        ({"to": "24:30", "import_price": 1}, "not a time of day"),
        ({"from": "07:00", "to": "07:00", "import_price": 1}, "no time"),
        ({"from": "07:00"}, "needs an import_price"),
        ({"months": [0], "import_price": 1}, "months"),
        ({"days": ["holidays"], "import_price": 1}, "days"),
        ({"import_price": -1}, "import_price"),
    ],
)
def test_a_meaningless_period_is_refused(period, cause):
    with pytest.raises(ValueError, match=cause):
        hem.Tariff(periods=[period])


def test_an_unknown_zone_or_uneven_times_are_refused():
    time = half_hours("2024-01-01", 1)
    with pytest.raises(hem.HemError, match="IANA"):
        SEASONAL.prices(time, "Sydney")
    with pytest.raises(hem.HemError, match="equal steps"):
        SEASONAL.prices(np.delete(time, 5))
