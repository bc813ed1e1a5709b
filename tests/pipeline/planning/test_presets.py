"""Presets, catalogues and scenarios, as a study file gives them."""

import re

import numpy as np
import pytest

from pipeline import StudyError, read_battery_settings, read_study, study_template
from pipeline.planning.futures import simulate_futures
from pipeline.study_file.presets import preset_entries, preset_source
from pipeline.study_file.reading import study_text
from pipeline.study_file.units import unit_warnings

PLANNING = ("australia", "britain")


@pytest.fixture
def study(tmp_path):
    def read(text="", preset="australia", overrides=None):
        path = tmp_path / "study.toml"
        path.write_text(f'preset = "{preset}"\nfeeder.path = "a.dss"\n{text}', "utf-8")
        return read_study(path, overrides)

    return read


@pytest.mark.parametrize("preset", PLANNING)
def test_every_value_has_a_dated_source_or_is_a_placeholder(preset, study):
    for key in preset_entries(preset):
        assert re.search(r"^Placeholder|\b(19|20)\d\d\b", preset_source(preset, key) or ""), key
    assert unit_warnings(study(preset=preset)) == []
    assert not study(preset=preset).needs_only_peaks


def test_the_default_preset_is_the_thesis_and_any_new_question_leaves_its_short_cut(study):
    assert study(preset="thesis").needs_only_peaks
    assert not study("costs.losses_per_kwh = 0.1", "thesis").needs_only_peaks
    assert not study("remedies.tap = { offered = true, cost = 1 }", "thesis").needs_only_peaks


def test_a_studys_own_keys_lie_over_the_presets(study):
    found = study("uncertainty.ev_share.start = 0.2", "britain", {"remedies.tap.cost": 5})
    assert (found.uncertainty.ev_share.start, found.uncertainty.ev_share.ceiling) == (0.2, 0.7)
    assert (found.remedies.tap.cost, found.remedies.tap.offered, found.currency) == (5, True, "£")
    assert study(overrides={"preset": "britain"}).currency == "£"
    assert study(overrides={"scenarios.0.name": "Calm"}).scenarios[0].weight == 0.3


def test_a_studys_own_meters_take_the_place_of_the_presets_homes(study, tmp_path):
    for found in (
        study('households.meters = ["m.csv"]'),
        study(overrides={"households.meters": "m.csv"}),
    ):
        assert found.households.model is None
    (tmp_path / "stored.toml").write_text(study_text(found), "utf-8")
    assert read_study(tmp_path / "stored.toml") == found


def test_commands_that_read_a_studys_tariff_get_the_presets(study, tmp_path):
    tariff = study(preset="britain").tariff
    assert read_battery_settings(tmp_path / "study.toml").tariff == tariff


@pytest.mark.parametrize("preset", PLANNING)
def test_init_gives_the_preset_whether_or_not_its_comments_are_taken_away(
    preset, tmp_path, feederworth
):
    status, text, _ = feederworth("init", "--preset", preset)
    (tmp_path / "a.toml").write_text(text, "utf-8")
    keys = "|".join(re.escape(key.partition(".")[2] or key) for key in preset_entries(preset))
    bare = re.sub(rf"(?m)^# ((?:{keys}) = |  |\])", r"\1", text)
    (tmp_path / "b.toml").write_text(bare.replace(f'preset = "{preset}"', ""), "utf-8")
    first, second = read_study(tmp_path / "a.toml"), read_study(tmp_path / "b.toml")
    assert (status, first.preset, first.valuation.horizon) == (0, preset, 20)
    assert second.model_copy(update={"preset": preset}) == first
    assert text == study_template(preset=preset)


@pytest.mark.parametrize(
    ("text", "preset", "cause"),
    [
        ("", "austria", "preset.*'australia'"),
        ("remedies.tap.offered = true", "thesis", r"remedies\.tap.*has no cost"),
        (
            "remedies.transformer.catalogue = [{ kva = 500 }]",
            "britain",
            r"catalogue\.0\.cost is missing",
        ),
        (
            "remedies.line.catalogue = [{name = 'a', rating_a = 200, resistance_ohm_per_km = 1}]",
            "britain",
            r"remedies\.line\.catalogue\.0\.cost_per_m is missing",
        ),
        (
            "scenarios = [{ name = 'Low', weight = 0.5 }, { name = 'High', weight = 0.4 }]",
            "britain",
            "scenarios.*add up to 0.9, not 1: Low 0.5, High 0.4",
        ),
        (
            "scenarios = [{ name = 'A', weight = 1, pace = { cars = 2 } }]",
            "britain",
            "'cars' is no driver",
        ),
        ("decision.binding = ['volts']", "britain", r"decision\.binding"),
    ],
)
def test_faults_are_refused_by_name(study, text, preset, cause):
    with pytest.raises(StudyError, match=cause):
        study(text, preset)


def test_scenarios_get_their_share_of_the_futures_and_their_own_pace(study):
    found = study()
    futures = simulate_futures(found.uncertainty, 1000, 11, 1, 2, found.scenarios)
    assert np.bincount(futures.scenario) / 1000 == pytest.approx([0.3, 0.45, 0.25], abs=0.005)
    slower, central, faster = (
        futures.appliances["ev_share"][futures.scenario == at, 9].mean() for at in range(3)
    )
    # AEMO has 5.1, 6.3 and 8.8 million cars in 2035-36, for about 11 million homes.
    assert slower < central < faster
    assert central == pytest.approx(6.3 / 11, abs=0.05)
    more = simulate_futures(found.uncertainty, 2000, 11, 1, 2, found.scenarios)
    assert np.array_equal(more.battery_share[:1000], futures.battery_share)
