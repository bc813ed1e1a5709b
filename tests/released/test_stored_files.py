"""What the release wrote still opens, and its studies still give every key and column."""

import json
import tomllib

import numpy as np
import pandas as pd
import pytest

import pfa_models
import pipeline
import profiles

# What makes each stored study cheap to run again. Those with homes also get a smaller feeder.
SMALLER = {
    "battery-incentive": {
        "training.effort": 0.01,
        "power_flow.audit_steps": 4,
        "valuation.invest_years": 2,
        "valuation.expand_years": 1,
    },
    "community-storage": {"checks.audit_steps": 4, "checks.programmes": 1, "valuation.draws": 2},
    "diesel-deferral": {},
    "household": {"valuation.paths": 40},
    "impact": {"power_flow.audit_steps": 4},
    "microgrid": {},
    "pv-game": {"game.max_rounds": 5, "power_flow.audit_steps": 4},
    "storage-or-line": {"valuation.years": 3, "valuation.load_step": 0.1},
}


def keys(value, path=""):
    if isinstance(value, dict):
        for key, inner in value.items():
            yield f"{path}{key}"
            if key != "seconds":
                yield from keys(inner, f"{path}{key}.")


def columns(tables):
    return {f"{name}.{column}" for name, table in tables.items() for column in table}


def as_written(folder):
    """A run's summary and tables, read without Feederworth."""
    summary = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
    return summary, {path.stem: pd.read_parquet(path) for path in folder.glob("*.parquet")}


def holds(now, then):
    if isinstance(then, dict):
        return all(key in now and holds(now[key], value) for key, value in then.items())
    if isinstance(then, list):
        return len(now) == len(then) and all(map(holds, now, then))
    return now == then


@pytest.mark.parametrize("kind", SMALLER)
def test_a_study_file_keeps_every_setting(stored, kind):
    path = stored / kind / "study.toml"
    now = pipeline.read_study(path).model_dump(mode="json", by_alias=True)
    for key, then in tomllib.loads(path.read_text(encoding="utf-8")).items():
        assert holds(now[key], then), key


@pytest.mark.parametrize("kind", SMALLER)
def test_a_run_folder_opens_whole_and_exports(stored, kind, tmp_path):
    summary, tables = as_written(stored / kind)
    run = pipeline.open_run(stored / kind)
    assert holds(run.summary, summary)
    for name, table in tables.items():
        pd.testing.assert_frame_equal(run.tables[name][table.columns], table)
    assert {path.stem for path in pipeline.export_tables(run.tables, tmp_path)} >= set(tables)


@pytest.mark.slow
@pytest.mark.parametrize("kind", SMALLER)
def test_a_run_folder_gives_a_report(stored, kind):
    report = pipeline.write_report(pipeline.open_run(stored / kind))
    assert "<svg" in report.read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("kind", SMALLER)
def test_a_study_gives_every_key_and_column_that_it_gave(stored, street, client, kind, tmp_path):
    path, overrides = stored / kind / "study.toml", SMALLER[kind]
    if "[households]" in path.read_text(encoding="utf-8"):
        small = {"feeder.path": str(street), "feeder.transformer_kva": 16}
        overrides = overrides | small | {"households.pool_size": 24}
    pipeline.run_study(pipeline.read_study(path, overrides), tmp_path / "run", client=client)
    (old_summary, old_tables), (summary, tables) = map(as_written, (path.parent, tmp_path / "run"))
    assert set(keys(old_summary)) - set(keys(summary)) == set()
    assert columns(old_tables) - columns(tables) == set()


def test_traces_keep_their_readings(stored):
    traces = profiles.read_traces([stored / "homes.parquet"]).traces
    table = pd.read_parquet(stored / "homes.parquet")
    assert (traces.homes, traces.timezone) == (("1", "2"), "Australia/Sydney")
    np.testing.assert_array_equal(np.tile(traces.time, 2), table["time"])
    np.testing.assert_array_equal(traces.demand_kw.ravel(), table["demand_kw"])
    np.testing.assert_array_equal(traces.pv_kw.ravel(), table["pv_kw"])
    np.testing.assert_allclose(traces.pv_size_kw, [3.33, 1.452])


@pytest.mark.slow
def test_a_household_model_gives_homes_like_those_that_it_was_fitted_to(stored):
    model = profiles.load_households(stored / "households.safetensors")
    assert (model.credit, model.timezone) == ("Two synthetic homes", "Australia/Sydney")
    rng = np.random.default_rng(1)
    (weather,) = model.spanning_weather(1, rng)
    traces = model.sample(model.draw_homes(40, rng), weather)
    # The two homes' own means. The tolerance allows for another stream of random numbers.
    assert traces.demand_kw.mean() == pytest.approx(0.516, rel=0.1)
    assert traces.pv_kw.mean() == pytest.approx(0.367, rel=0.2)


@pytest.mark.slow
def test_a_pfa_moves_the_energy_that_it_moved(stored, tmp_path):
    (tmp_path / "study.toml").write_text("")
    traces = profiles.read_traces([stored / "homes.parquet"]).traces
    settings = pipeline.read_battery_settings(tmp_path / "study.toml")
    pfa = pfa_models.load_pfa(stored / "pfa.safetensors")
    battery_kw = pipeline.schedule_traces(traces, settings, pfa).schedule.battery_kw
    assert np.abs(battery_kw).sum() / 2 == pytest.approx(466.95, rel=1e-3)
