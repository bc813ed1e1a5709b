import subprocess
import sys

import openpyxl
import pandas as pd
import pytest

from networks import read_feeder
from pipeline import export_tables, open_run, plan_study
from pipeline.cli.studies import DEMO_STUDY


def test_help_imports_no_heavy_library():
    code = "import sys, pipeline.cli; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, check=True, text=True
    )
    heavy = {"numpy", "pandas", "torch", "dask", "pandapower", "numba", "pydantic"}
    assert not heavy & set(loaded.stdout.split())


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("valuation.path=5", "Did you mean valuation.paths?"),
        ("feeder.path=absent.dss", "absent.dss"),
        ("households.meters=absent/*.csv", "households.meters"),
        ("battery.pfa=absent.safetensors", "battery.pfa"),
        ("tariff.import_price=-0.1", "tariff.import_price"),
        ("uncertainty.battery_price.start=-5", "uncertainty.battery_price.start"),
        ("uncertainty.demand.volatility=1", "too wide"),
        ("feeder.path=broken.dss", "broken.dss"),
        ("feeder.homes=['shop*']", "shop*"),
        ("power_flow.engine=pandapower", "pandapower"),
        ("paths", "KEY=VALUE"),
    ],
)
def test_bad_input_is_refused_before_any_work(feederworth, small_study, change, cause):
    (small_study.parent / "broken.dss").write_text("New Circuit.a\nNew Lime.b bus1=c")
    out = small_study.parent / "out"
    status, output, errors = feederworth("run", small_study, "--out", out, "--set", change)
    assert (status, output) == (2, "")
    assert errors.count("error:") == 1
    assert cause in errors
    assert not out.exists()


def test_a_dry_run_sizes_the_work_and_writes_nothing(feederworth, small_study):
    out = small_study.parent / "out"
    status, output, _ = feederworth("run", small_study, "--out", out, "--dry-run")
    assert status == 0
    assert "12 homes" in output
    assert "400 feeder-years" in output  # 20 paths × (2 + 3 + 4 + 5 + 6) cases
    assert not out.exists()


def test_the_demo_needs_no_file_of_the_users():
    assert "55 homes" in plan_study(DEMO_STUDY).describe()


@pytest.mark.slow
def test_the_demo_runs_at_a_reduced_size(feederworth, tmp_path):
    years = ("valuation.horizon_years=3", "valuation.invest_years=1", "valuation.expand_years=0")
    smaller = ("households.weather_years=2", "valuation.paths=20", *years)
    changes = [word for change in (*smaller, "training.effort=0.02") for word in ("--set", change)]
    status, output, _ = feederworth("demo", "--out", tmp_path, "--workers", 1, *changes)
    summary = open_run(tmp_path).summary
    assert (status, summary["homes"], summary["policy"]) == (0, 55, "pfa")
    assert output.splitlines()[1] == f"What to do now: {summary['decision']['recommendation']}"
    assert summary["audit_voltage_error_pu"] < 1e-4
    assert summary["decision"]["strategies"]["never"]["expected_cost"] > 0
    # The published feeder's source is high, and pandapower's copy of it can be given back changed.
    assert "tap" in set(open_run(tmp_path).tables["works"]["remedy"])
    after = read_feeder(tmp_path / "network.json")
    assert 235 < abs(after.nodes.no_load_v[after.loads.legs.plus]).max() < 248


def test_exported_names_stay_text(tmp_path):
    names = ["=1+1", "-2+3", "@home", "Süd", "007"]
    tables = {"homes": pd.DataFrame({"=name": names, "kw": [-1.5, 0, 1, 2, float("nan")]})}
    export_tables(tables, tmp_path / "tables.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "tables.xlsx")["homes"]
    assert [(c.value, c.data_type) for c in sheet["A"]] == [(n, "s") for n in ["=name", *names]]
    assert [cell.value for cell in sheet["B"]] == ["kw", -1.5, 0, 1, 2, None]
    (path,) = export_tables(tables, tmp_path / "csv")
    assert path.read_text("utf-8-sig").split()[:4] == [
        "'=name,kw",
        "'=1+1,-1.5",
        "'-2+3,0.0",
        "'@home,1.0",
    ]
