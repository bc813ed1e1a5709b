"""The programs in each release's manual still run, as they were printed."""

import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

PROGRAMS = sorted(Path(__file__).parent.glob("*/programs/*.py"))
STUDY = """\
cluster.workers = 1
feeder.path = "Master.dss"
households = { pool_size = 24, weather_years = 2 }
battery.policy = "self-consumption"
training.effort = 0.01
power_flow.audit_steps = 4
valuation = { paths = 20, invest_years = 2, expand_years = 1 }
"""


@pytest.mark.slow
@pytest.mark.parametrize("program", PROGRAMS, ids=lambda path: path.stem)
def test_a_program_from_the_manual_runs(program, stored, street, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(street, tmp_path)
    shutil.copy(stored / "homes.parquet", tmp_path)
    Path("study.toml").write_text(STUDY)
    Path("exports").mkdir()
    times = pd.date_range("2024-01-01", periods=96, freq="30min")
    pd.DataFrame({"start": times, "demand_kwh": 0.3}).to_csv("exports/a.csv", index=False)
    if program.stem.startswith("cluster"):  # their workers need a real main module
        subprocess.run([sys.executable, program], check=True)
    else:
        runpy.run_path(str(program), run_name="__main__")
