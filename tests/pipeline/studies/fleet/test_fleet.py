"""Whole fleets of small streets, against their single studies."""

import re
import shutil
import subprocess
import sys
import time
from itertools import product

import numpy as np
import pandas as pd
import pytest

from pipeline import open_run, read_study, run_study
from pipeline.report import Chart
from pipeline.stages import measured_peak
from pipeline.studies.fleet.report import _budget

SHARED = """
preset = "australia"
scenarios = []
[households]
weather_years = 1
[battery]
policy = "self-consumption"
[inverters]
volt_var = false
volt_watt = false
[uncertainty]
demand = { drift = 0.02, volatility = 0.02 }
ev_share = { start = 0, drift = 0 }
battery_share = { start = 0, drift = 0 }
[remedies]
battery_subsidy = { offered = false }
[valuation]
paths = 24
option_paths = 10
horizon_years = 3
invest_years = 1
expand_years = 0
[power_flow]
audit_steps = 2
"""
SOURCE = (
    "Set DefaultBaseFrequency=50\nNew Circuit.town basekv=11 mvasc3=200 mvasc1=200\n"
    "New Linecode.c nphases=3 r1=0.1 x1=0.07 r0=0.4 x0=0.28 c1=0 c0=0 units=km normamps=900\n"
)
HOSTILE = "=1+1 &amp; 'x'"


def circuit(kva, homes=9, phases="123", tag=""):
    """Each home peaks at about 5 kW."""
    text = f"New Transformer.tx{tag} buses=[sourcebus {tag}b0] conns=[delta wye] kvs=[11 0.41] "
    text += f"kvas=[{kva} {kva}] xhl=1 %loadloss=0.3\n"
    for at in range(homes):
        bus = f"{tag}b{at + 1}"
        text += f"New Line.{tag}l{at} bus1={tag}b{at} bus2={bus} linecode=c length=5 units=m\n"
        text += f"New Load.{tag}h{at} bus1={bus}.{phases[at % len(phases)]} phases=1 kv=0.23 kw=4\n"
    return text


STREETS = {
    "sound": SOURCE + circuit(200),
    "small": SOURCE + circuit(16, 12),
    HOSTILE: SOURCE + circuit(50, phases="1"),
    "broken": SOURCE + "Redirect lost.dss\n",
}


def write(folder, streets, top='kind = "fleet"', end='[fleet]\nfeeders = ["models/*.dss"]'):
    (folder / "models").mkdir(parents=True, exist_ok=True)
    for name, text in streets.items():
        (folder / f"models/{name}.dss").write_text(text)
    (folder / "study.toml").write_text(f"{top}\n{SHARED}\n{end}")
    return folder / "study.toml"


def rows(run):
    table = run.tables["feeders"]
    return table.set_index(table["name"].str.removesuffix(".dss"))


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return write(tmp_path_factory.mktemp("fleet"), STREETS)


@pytest.fixture(scope="module")
def fleet(study, client):
    return run_study(study, study.parent / "run", client=client)


@pytest.fixture(scope="module")
def singles(tmp_path_factory, client):
    found = {}
    for name in ("sound", "small", HOSTILE):
        folder = tmp_path_factory.mktemp("single")
        path = write(folder, {"one": STREETS[name]}, "", '[feeder]\npath = "models/one.dss"')
        found[name] = run_study(path, folder / "run", client=client)
    return found


def test_with_no_budget_each_feeder_gets_its_single_studys_advice(fleet, singles):
    table, works = rows(fleet), fleet.tables["works"]
    assert table["status"].tolist() == ["funded", "funded", "needs nothing", "not studied"]
    for name, single in singles.items():
        decision, row = single.summary["decision"], table.loc[name]
        assert (row.action, row.works) == (decision["action"], decision["works"])
        assert row.outlay_today == pytest.approx(decision["outlay_today"])
        assert works["asset"][works["feeder"] == row.feeder].tolist() == list(
            single.tables["works"]["asset"]
        )
        if row.funded:
            stated = (-decision["waiting_value"], decision["waiting_value_error"])
            assert (row.net_benefit, row.net_benefit_error) == pytest.approx(stated)
    assert singles["sound"].summary["decision"]["recommendation"].startswith("Do nothing")
    assert table["draws"].tolist() == [2, 2, 0, 0]
    outlay = fleet.summary["outlay_today"]
    assert fleet.tables["remedies"]["outlay_today"].sum() == pytest.approx(outlay)
    assert fleet.tables["spending"].iloc[0, 1:].tolist() == pytest.approx([outlay] * 6)


@pytest.mark.parametrize("share", [0, 0.3, 0.99])
def test_a_budget_buys_the_best_of_all_the_single_studies_choices(
    fleet, singles, study, client, tmp_path, share
):
    options = []
    for single in singles.values():
        decision = single.summary["decision"]
        options.append([(decision["outlay_today"], 0)])
        options[-1] += [(rival["outlay"], rival["extra_cost"]) for rival in decision["rivals"]]
    budget = share * fleet.summary["outlay_today"]
    every = np.array([np.sum(one, axis=0) for one in product(*options)])
    least_loss = every[every[:, 0] <= budget, 1].min()
    run = run_study(read_study(study, {"fleet.budget": budget}), tmp_path, client=client)
    funded = run.tables["feeders"].query("funded")
    assert funded["outlay_today"].sum() == pytest.approx(run.summary["outlay_today"])
    assert run.summary["outlay_today"] <= budget
    assert funded["net_benefit"].sum() == pytest.approx(
        fleet.summary["net_benefit"] - least_loss, abs=1e-3
    )
    assert run.record["computed_chunks"] == {}
    assert "The budget leaves works undone" in (tmp_path / "report.html").read_text("utf-8")
    (chart,) = [one for one in _budget(run.study, run).blocks if isinstance(one, Chart)]
    curve, own = chart.layers
    assert np.interp(own.x, curve.x, curve.y) == pytest.approx(own.y)


def test_mending_one_feeder_computes_only_that_one(fleet, tmp_path, client):
    path = write(tmp_path, STREETS)
    before = run_study(path, tmp_path / "run", client=client)
    assert "lost.dss" in rows(before)["problem"]["broken"]
    (tmp_path / "models/sound.dss").unlink()
    write(tmp_path, {"broken": SOURCE + circuit(10)})
    after = run_study(path, tmp_path / "run", client=client)
    computed = dict(after.record["computed_chunks"])
    assert computed.pop("Solving the works") == rows(after)["draws"]["broken"]
    assert set(computed.values()) == {1}
    assert rows(after)["funded"].all()
    assert rows(after)["net_benefit"]["small"] == rows(fleet)["net_benefit"]["small"]
    assert len(list(tmp_path.glob("run/feeder-pages/*.html"))) == 3


def test_a_broken_feeder_is_a_warning_unless_no_other_can_be_studied(
    fleet, study, tmp_path, feederworth
):
    status, _, errors = feederworth("run", study, "--out", tmp_path / "a")
    assert status == 0
    assert "warning: 1 of the 4 feeders could not be studied" in errors
    only = "fleet.feeders=['models/broken.dss', 'models/absent.dss']"
    status, _, errors = feederworth("run", study, "--out", tmp_path / "b", "--set", only)
    assert status == 2
    assert all(words in errors for words in ("No feeder could be", "lost.dss", "absent.dss"))


def test_a_feeders_page_is_drawn_on_request(fleet, tmp_path, feederworth):
    folder = shutil.copytree(
        fleet.folder, tmp_path / "run", ignore=shutil.ignore_patterns("*.html")
    )
    assert feederworth("report", folder, "--feeder", "small.dss")[0] == 0
    (page,) = folder.glob("feeder-pages/*.html")
    text = page.read_text("utf-8")
    assert "in place of 16 kVA" in text
    assert "Loading after today" in text
    assert "the maps are diagrams" in text
    assert (folder / "report.html").read_text("utf-8").count('href="feeder-pages/') == 1
    assert "Did you mean small.dss?" in feederworth("report", folder, "--feeder", "smal.dss")[2]


def test_a_fleet_says_of_its_models_what_their_single_studies_do(client, tmp_path):
    street = re.sub(r"\.\d phases=1 kv=0.23", " phases=3 kv=0.4", STREETS["sound"])
    run = run_study(write(tmp_path, {"one": street}), tmp_path / "run", client=client)
    doubt = "9 of the 9 homes are on three phases"
    text = (run.folder / "report.html").read_text("utf-8")
    assert text.index("Could change the answer") < text.index(doubt) < text.index("no coordinates")
    (page,) = run.folder.glob("feeder-pages/*.html")
    text = page.read_text("utf-8")
    assert text.index(doubt) < text.index("Line ratings are those")


def test_the_workbook_holds_the_same_table_with_names_as_text(fleet):
    sheet = pd.read_excel(fleet.folder / "fleet-results.xlsx", "feeders")
    assert sheet["name"].tolist() == fleet.tables["feeders"]["name"].tolist()
    np.testing.assert_allclose(sheet["net_benefit"], fleet.tables["feeders"]["net_benefit"])


def test_the_table_sorts_filters_and_links_in_a_browser(fleet, page):
    faults = []
    page.on("console", faults.append)
    page.on("pageerror", faults.append)
    page.goto((fleet.folder / "report.html").as_uri())
    table, feeders = page.locator(".sortable").first, fleet.tables["feeders"]

    def shown():
        return table.locator("tbody tr:visible td:nth-child(2)").all_inner_texts()

    assert shown() == feeders["name"].tolist()
    for is_rising in (True, False):
        table.get_by_role("button", name="Outlay").click()
        assert shown() == feeders.sort_values("outlay_today", ascending=is_rising)["name"].tolist()
    table.get_by_role("searchbox").fill("FUNDED phase &amp;")
    assert shown() == [f"{HOSTILE}.dss"]
    assert str(fleet.folder.parent) not in table.inner_text()
    table.get_by_role("link").click()
    assert page.inner_text("h1") == f"{HOSTILE}.dss"
    assert faults == []


def test_substations_circuits_and_a_tables_values_are_studied_as_given(
    tmp_path, client, monkeypatch
):
    monkeypatch.setattr(measured_peak, "_STANDARD_ERROR", 0.05)  # Its own tests ask for more.
    town = SOURCE + circuit(200, tag="a") + circuit(200, tag="b")
    half = SOURCE + circuit(50, 9)
    path = write(tmp_path, {"town": town, "left": half, "right": half})
    (tmp_path / "table.csv").write_text(
        "feeder,substation,transformer,transformer_kva,measured_peak_kva\n"
        "left,Hill,,,95\nright,Hill,,,\ntown,,TXB,12,\n"
    )
    study = read_study(path, {"fleet.table": str(tmp_path / "table.csv")})
    run = run_study(study, tmp_path / "run", client=client)
    table = rows(run).sort_index()
    assert table["homes"].to_dict() == {"Hill": 18, "town.dss#txa": 9, "town.dss#txb": 9}
    assert table["funded"].tolist() == [True, False, True]
    assert "in place of 12 kVA" in table["works"]["town.dss#txb"]
    hill = (run.folder / f"feeder-pages/{table['page']['Hill']}.html").read_text("utf-8")
    assert "measured 95 kVA" in hill
    checked = run.tables["whole_model"]
    assert len(checked) == 4
    for figure in ("lowest_v", "highest_v", "peak_kva"):
        np.testing.assert_allclose(checked[f"{figure}_alone"], checked[f"{figure}_together"], 2e-3)


def test_only_a_feeder_that_is_unsettled_gets_more_draws(tmp_path, client):
    path = write(tmp_path, {"close": SOURCE + circuit(6, 3, "1"), "plain": SOURCE + circuit(16, 3)})
    keys = {"valuation.paths": 300, "valuation.horizon_years": 2}
    table = rows(run_study(read_study(path, keys), tmp_path / "run", client=client))
    assert table["firmness"].to_dict() == {"plain": "firm", "close": "unsettled"}
    assert table["draws"].to_dict() == {"plain": 4, "close": 5}


def test_a_fleet_killed_halfway_resumes_to_the_same_table_on_workers_without_its_files(
    fleet, tmp_path, dask_processes
):
    path, cache = write(tmp_path / "inputs", STREETS), tmp_path / "cache"
    dask_processes.scheduler()
    dask_processes.worker()
    command = [sys.executable, "-c", "from pipeline.cli import main; main()", "run", path]
    command += ["--out", tmp_path / "run", "--set", f"cache={cache}"]
    command += ["--scheduler", dask_processes.address]
    with subprocess.Popen(command) as process:
        while len(list(cache.glob("chunks/*/*.chunk"))) < 10:
            assert process.poll() is None
            time.sleep(0.01)
        process.kill()
    assert not (tmp_path / "run/feeders.parquet").exists()

    def hide_the_files(stage, done, total):
        shutil.rmtree(tmp_path / "inputs", ignore_errors=True)

    keys = {"cache": str(cache), "cluster.scheduler": dask_processes.address}
    run_study(read_study(path, keys), tmp_path / "run", progress=hide_the_files)
    resumed, paths = open_run(tmp_path / "run"), ["feeder", "page"]
    assert "Reading the models" not in resumed.record["computed_chunks"]
    for name, table in fleet.tables.items():
        pd.testing.assert_frame_equal(
            *(one.drop(columns=paths, errors="ignore") for one in (table, resumed.tables[name]))
        )
