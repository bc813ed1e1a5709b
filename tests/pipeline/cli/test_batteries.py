from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import hem
import pfa_models
import pipeline
import profiles

STUDY = """\
[households]
timezone = "Australia/Sydney"

[training]
effort = 0.002

[valuation]
paths = "not read by these commands"
"""


@pytest.fixture(scope="module")
def traces():
    """Three homes for ten days of January, when Sydney's clocks are an hour ahead."""
    year = profiles.synthesise(profiles.builtin_households(), 3, np.random.default_rng(0), 5.5)
    steps = np.flatnonzero(pd.DatetimeIndex(year.time).month == 1)[:480]
    return replace(
        year, time=year.time[steps], demand_kw=year.demand_kw[:, steps], pv_kw=year.pv_kw[:, steps]
    )


@pytest.fixture
def command(traces, tmp_path, monkeypatch, feederworth):
    """Run a command line in a folder that holds homes.parquet and a study with no feeder."""
    monkeypatch.chdir(tmp_path)
    profiles.write_traces(traces, "homes.parquet")
    (tmp_path / "study.toml").write_text(STUDY)
    return lambda line: feederworth(*line.split(), "--study", "study.toml")


def column(table, name):
    return table[name].to_numpy().reshape(3, -1)


def test_a_trained_model_is_reused_and_both_commands_print_its_scores(command):
    status, trained, notes = command("train homes.parquet --out pfa.safetensors")
    assert status == 0
    assert "only 8 days" in notes
    scores = pfa_models.load_pfa("pfa.safetensors").describe()
    assert "of the DP's saving" in scores
    assert scores in trained

    line = "schedule homes.parquet --policy pfa --pfa pfa.safetensors --out run.csv"
    status, scheduled, _ = command(line)
    assert status == 0
    assert scores in scheduled
    assert "3 homes, 10 days" in scheduled
    assert pd.read_csv("run.csv").battery_kw.abs().max() > 1

    for more in ("--set tariff.export_price=0.03", "--set battery.efficiency=0.9"):
        status, _, notes = command(f"{line} {more}")
        assert status == 0
        assert "under another tariff or other batteries" in notes
    for more, named in (
        ("--step-minutes 60", "pfa.safetensors was trained for a step of 30 minutes, not 60"),
        ("--set tariff.export_price=0.2", "cannot be scored under this tariff"),
    ):
        status, _, error = command(f"{line} {more}")
        assert status == 2
        assert named in error


@pytest.mark.parametrize("policy", ["dp", "self-consumption"])
def test_the_written_schedule_balances_and_saves_what_is_printed(command, traces, policy):
    status, printed, _ = command(f"schedule homes.parquet --policy {policy} --out run.parquet")
    assert status == 0
    table = pd.read_parquet("run.parquet")
    np.testing.assert_array_equal(column(table, "demand_kw"), traces.demand_kw)
    kw, kwh = column(table, "battery_kw"), column(table, "stored_kwh")
    start_kwh = hem.BatteryRange().for_pv(traces.pv_size_kw).min_kwh[:, None]
    assert kwh == pytest.approx(start_kwh + np.cumsum(kw * 0.95 ** np.sign(kw), 1) / 2, abs=1e-3)

    hour = (table.time.dt.hour + 1) % 24
    price = np.select([hour.between(14, 19), hour.between(7, 21)], [0.55, 0.25], 0.15)
    net_kw = table.demand_kw - table.pv_kw
    before, after = (
        (grid_kw * np.where(grid_kw > 0, price, 0.08)).sum() / 2 / 3
        for grid_kw in (net_kw, net_kw + table.battery_kw)
    )
    (row,) = (row for row in printed.lower().splitlines() if row.startswith(f"{policy}  "))
    assert float(row.split()[1]) == pytest.approx(before - after, abs=0.006)


def test_the_dp_is_listed_once_and_not_compared_with_itself(command):
    status, printed, _ = command("schedule homes.parquet --policy dp --out run.parquet")
    assert (status, printed.count("DP")) == (0, 1)


def test_a_utilitys_export_with_a_gap_and_no_pv_is_scheduled_with_notes(command):
    time = pd.date_range("2024-05-13", periods=4 * 96, freq="15min")
    table = pd.DataFrame({"Start time": time, "Import (kWh)": 0.25}).drop(range(100, 140))
    table.to_csv("export.csv", index=False)
    status, _, notes = command("schedule export.csv --clock wall --policy dp --out run.csv")
    assert status == 0
    assert "nearest recorded day" in notes
    assert "no PV output have a battery too: 1" in notes
    assert pd.read_csv("run.csv").stored_kwh.max() == pytest.approx(6.5, abs=1e-3)


def test_self_consumption_runs_under_a_tariff_that_the_dp_refuses(command):
    line = "schedule homes.parquet --set tariff.export_price=0.2 --out run.csv --policy"
    assert command(f"{line} dp")[0] == 2
    status, _, notes = command(f"{line} self-consumption")
    assert status == 0
    assert "no scores" in notes


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("schedule homes.parquet --out a.csv", "needs a trained model"),
        ("schedule homes.parquet --pfa lost.safetensors --out a.csv", "No such file"),
        ("schedule homes.parquet --pfa homes.parquet --out a.csv", "not a safetensors file"),
        ("schedule homes.parquet --policy dp --pfa x --out a.csv", "--pfa is for --policy pfa"),
        ("schedule homes.parquet --policy dp --out homes.parquet", "one of the files to read"),
        ("schedule homes.parquet --policy dp --out a.txt", ".parquet or .csv"),
        ("train homes.parquet --out study.toml", "one of the files to read"),
        ("train homes.parquet --out .", "is a folder"),
        ("train homes.parquet --out study.toml/pfa.safetensors", "another place"),
        ("train lost.csv --out m", "no such file"),
        ("train homes.parquet --out m --set tarif.import_price=1", "Did you mean tariff"),
        ("train homes.parquet --out m --timezone Europe/Dublin", "make them agree"),
        ("train homes.parquet --out m --set households.timezone=Europe/Dublin", "Sydney"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(command, tmp_path, line, cause):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    status, _, error = command(line)
    assert status == 2
    assert cause in error
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_planners_own_policy_is_scheduled_and_scored(command, traces):
    class Timer:
        def schedule(self, problem):
            return hem.follow(problem, np.where(problem.prices.import_price > 0.5, -1, 1))

    settings = pipeline.read_battery_settings("study.toml")
    result = pipeline.schedule_traces(traces, settings, Timer())
    assert np.abs(result.schedule.battery_kw).max() == pytest.approx(1)
    assert result.scores.saving_share < 1
    assert "less than self-consumption's" in result.notices[0]


def test_the_named_homes_batteries_hold_the_whole_groups_limit(command, traces):
    line = "schedule homes.parquet --policy self-consumption --out run.parquet"
    line += f" --batteries {traces.homes[0]} --batteries *{traces.homes[2][-1]}"

    def group_kw(more):
        status, printed, _ = command(f"{line} {more}")
        table = pd.read_parquet("run.parquet")
        assert status == 0
        assert column(table, "battery_kw").any(axis=1).tolist() == [True, False, True]
        return (traces.demand_kw - traces.pv_kw + column(table, "battery_kw")).sum(axis=0), printed

    free_kw, _ = group_kw("")
    most, least = round(free_kw.max() - 1), round(free_kw.min() + 1)
    terms = "--set dispatch.availability=1 --set dispatch.forecast_error=0"
    held_kw, printed = group_kw(f"--limit-kw {most} --export-limit-kw {-least} {terms}")
    held_kw = held_kw[1:]  # The batteries start empty.
    assert (held_kw.min(), held_kw.max()) == pytest.approx((least, most), abs=1e-3)
    assert "Days called" in printed
    status, _, error = command(f"{line} --batteries nobody")
    assert (status, "No home's name matches 'nobody'" in error) == (2, True)
