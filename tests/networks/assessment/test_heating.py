"""IEC 60076-7, against Alliander's implementation and against values worked out elsewhere."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

from networks import ThermalSettings
from networks.assessment.heating import ageing_rate, highest_loading, temperatures

STANDARD = ThermalSettings()


def test_rated_load_in_air_at_20_degrees_ages_the_paper_at_its_normal_rate():
    oil, hot = temperatures(np.ones((3, 1, 48)), np.full((1, 48), 20), STANDARD)
    assert (oil[0, -1], hot[0, -1]) == pytest.approx((75, 98))
    assert ageing_rate(np.array([98, 104]), STANDARD) == pytest.approx([1, 2])
    assert ageing_rate(np.array(110), ThermalSettings(paper="upgraded")) == pytest.approx(1)


def test_unequal_phases_heat_the_oil_by_their_mean_square_and_the_winding_by_the_largest():
    loading = np.array([1.2, 0.6, 0])[:, None, None] * np.ones((1, 48))
    oil, hot = temperatures(loading, np.full((1, 48), 10), ThermalSettings(enclosure_rise_k=5))
    assert oil[0, -1] == pytest.approx(15 + 55 * ((1 + 5 * 0.6) / 6) ** 0.8)
    assert hot[0, -1] - oil[0, -1] == pytest.approx(23 * 1.2**1.6)


@pytest.mark.parametrize(
    ("air_c", "expected"),
    [(0, (1.50, 1.45, 1.37)), (20, (1.39, 1.28, 1.21)), (40, (1.19, 1.09, 1.03))],
)
def test_cyclic_ratings_for_peaks_of_two_four_and_eight_hours(air_c, expected):
    def room(peak, hours):
        day = np.where(np.arange(48) < 2 * hours, peak, peak / 2)
        oil, hot = temperatures(np.tile(day, 3)[None, None], np.full((1, 144), air_c), STANDARD)
        return min(120 - hot.max(), 105 - oil.max(), 1.5 - peak)

    found = [brentq(room, 0.5, 2, (hours,)) for hours in (2, 4, 8)]
    # A rating is rounded down, to two places.
    assert np.floor(100 * np.array(found) + 1e-6) / 100 == pytest.approx(expected)


def test_the_highest_loading_just_keeps_the_limits():
    day = np.array([[0.5], [1.1]]) * (1 + np.sin(np.arange(48) / 48 * 2 * np.pi) ** 8)
    air_c = np.full((2, 48), 30.0)
    light, heavy = highest_loading(day[None], air_c, STANDARD, 1.5)
    oil, hot = temperatures(np.minimum(day, heavy)[None], air_c, STANDARD)
    assert light == 1.5
    assert -0.3 < max(hot[1].max() - 120, oil[1].max() - 105) <= 0


@pytest.mark.parametrize("paper", ["ordinary", "upgraded"])
def test_hot_spot_and_ageing_match_transformer_thermal_model(paper):
    from transformer_thermal_model.aging import days_aged
    from transformer_thermal_model.model import Model
    from transformer_thermal_model.schemas import InputProfile, UserTransformerSpecifications
    from transformer_thermal_model.transformer import DistributionTransformer, PaperInsulationType

    rng, hour = np.random.default_rng(1), np.arange(60 * 48).reshape(60, 48) / 2
    evening = np.exp(-(((hour % 24 - 18.5) / 2.5) ** 2))
    loading = 0.35 + rng.uniform(0.4, 1, (60, 1)) * evening + rng.uniform(0, 0.1, hour.shape)
    air_c = 22 + 6 * np.sin(hour / 100) + 7 * np.sin((hour - 9) / 24 * 2 * np.pi)
    specifications = UserTransformerSpecifications(
        load_loss=5000,
        no_load_loss=1000,
        nom_load_sec_side=1,
        top_oil_temp_rise=55,
        hot_spot_fac=1,
        amb_temp_surcharge=0,
    )
    times = pd.date_range("2025", periods=hour.size, freq="30min")
    profile = InputProfile.create(times, loading.ravel(), air_c.ravel())
    theirs = Model(profile, DistributionTransformer(specifications)).run().hot_spot_temp_profile
    theirs = theirs[96:]  # It starts cold.
    kind = (
        PaperInsulationType.NORMAL if paper == "ordinary" else PaperInsulationType.THERMAL_UPGRADED
    )
    settings = ThermalSettings(paper=paper)

    whole = temperatures(loading.reshape(1, 1, -1), air_c.reshape(1, -1), settings)[1][0, 96:]
    by_day = temperatures(loading[None], air_c, settings)[1][2:]
    assert np.abs(whole - theirs).max() < 0.01
    # A day that follows itself starts a little off, and has forgotten that by its peak.
    assert np.abs(by_day.max(axis=1) - theirs.to_numpy().reshape(-1, 48).max(axis=1)).max() < 0.1
    for ours in (whole, by_day):
        aged_days = ageing_rate(ours, settings).sum() / 48
        assert aged_days == pytest.approx(days_aged(theirs, kind), rel=0.01)
