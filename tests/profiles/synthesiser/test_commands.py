import pandas as pd
import pytest

from pipeline.cli import main
from profiles import load_households, read_traces, write_traces


def run(*arguments):
    with pytest.raises(SystemExit) as stopped:
        main([str(argument) for argument in arguments])
    return stopped.value.code


def test_with_no_file_the_builtin_model_is_used_and_credited(tmp_path, capsys):
    out = tmp_path / "homes.csv"
    assert run("synthesise", "--homes", 2, "--seed", 1, "--mean-pv-kw", 5, "--out", out) == 0
    table = pd.read_csv(out)
    assert list(table.columns[:5]) == ["home", "time", "demand_kw", "pv_kw", "pv_size_kw"]
    assert len(table) == 2 * 17_520 and table.pv_size_kw.mean() == pytest.approx(5)
    assert "Ausgrid" in capsys.readouterr().out


def test_a_meter_option_that_a_model_has_no_use_for_gets_a_note(tmp_path, capsys):
    for options, is_noted in ((), False), (("--step-minutes", 15), True):
        assert run("synthesise", "--homes", 1, *options, "--out", tmp_path / "a.parquet") == 0
        assert ("not used with a fitted model" in capsys.readouterr().err) == is_noted


def test_appliances_and_air_are_columns_that_reading_does_not_add_again(tmp_path):
    out, shares = tmp_path / "homes.parquet", ("--ev-share", 0.5, "--heat-pump-share", 1)
    assert run("synthesise", "builtin:london", "--homes", 2, *shares, "--out", out) == 0
    table = pd.read_parquet(out)
    assert (table.demand_kw - table.ev_kw - table.heat_pump_kw).min() > -1e-5
    assert table.heat_pump_kw.corr(table.temperature_c) < -0.5
    assert read_traces([out]).traces.demand_kw.ravel() == pytest.approx(table.demand_kw.to_numpy())


def test_a_saved_model_gives_the_same_homes_as_its_meter_files(make_homes, tmp_path):
    meters, saved = tmp_path / "meters.parquet", tmp_path / "homes.safetensors"
    write_traces(make_homes(2, 365), meters)
    assert run("fit", meters, "--out", saved, "--credit", "A utility") == 0
    assert load_households(saved).credit == "A utility"
    tables = []
    for source in (meters, saved):
        out = tmp_path / "out.parquet"
        assert run("synthesise", source, "--homes", 3, "--seed", 4, "--out", out) == 0
        tables.append(pd.read_parquet(out))
    pd.testing.assert_frame_equal(*tables)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["synthesise", "absent.csv", "--out", "x.csv"], "absent.csv: no such file"),
        (["synthesise", "absent.safetensors", "--out", "x.csv"], "no such file"),
        (["synthesise", "short.csv", "--out", "x.csv"], "short.csv: The synthesiser needs"),
        (["synthesise", "short.csv", "--out", "short.csv"], "one of the files to read"),
        (["synthesise", "builtin:sydney", "short.csv", "--out", "x.csv"], "Give it alone"),
        (["synthesise", "--timezone", "Europe/Paris", "--out", "x.csv"], "Australia/Sydney"),
        (["synthesise", "--mean-pv-kw", "-1", "--out", "x.csv"], "mean PV size"),
        (["synthesise", "--out", "x.txt"], ".parquet or .csv"),
        (["synthesise", "builtin:paris", "--out", "x.csv"], "builtin:sydney and builtin:london"),
        (["synthesise", "--ev-share", "30", "--out", "x.csv"], "Write 0.3"),
        (["synthesise", "--set", "ev.timer_share=3", "--out", "x.csv"], "ev.timer_share"),
        (["synthesise", "--set", "ev.colour=3", "--out", "x.csv"], "the keys here are"),
        (["synthesise", "--weather", "short.csv", "--out", "x.csv"], "with meter files"),
        (["fit", "short.csv", "--weather", "short.csv", "--out", "x.safetensors"], "temperature"),
        (["fit", "short.csv", "--out", "short.csv"], ".safetensors"),
    ],
)
def test_bad_input_is_refused(make_homes, tmp_path, monkeypatch, capsys, arguments, cause):
    monkeypatch.chdir(tmp_path)
    write_traces(make_homes(1, 3), "short.csv")
    assert run(*arguments) == 2
    assert cause in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["short.csv"]
