import json

import numpy as np
import pytest

import hem
import networks
import pfa_models
import profiles
from pipeline import StudyError, open_run, read_study, run_study, sweep_study
from pipeline.stages.batteries import demand_levels
from pipeline.stages.homes import MOST_TRACES, Population, Today, draw_residents
from pipeline.studies.incentive.loading import plan_draws
from pipeline.study_file.study import random_stream


@pytest.fixture(scope="module")
def study_file(write_study, tmp_path_factory):
    return write_study(tmp_path_factory.mktemp("main"))


@pytest.fixture(scope="module")
def run(study_file, client):
    return run_study(study_file, study_file.parent / "run", client=client)


@pytest.fixture
def rerun(study_file, client, tmp_path):
    def rerun(overrides, **options):
        return run_study(read_study(study_file, overrides), tmp_path, client=client, **options)

    return rerun


def test_the_run_folder_holds_what_was_promised(run):
    summary = json.loads((run.folder / "summary.json").read_text("utf-8"))
    assert (summary["kind"], summary["format"]) == ("battery-incentive", 1)
    assert (summary["homes"], summary["paths"], summary["unsolved_steps"]) == (12, 20, 0)
    assert summary["audit_voltage_error_pu"] < 1e-4
    assert summary["by_basis"]["avoided-overload"]["option_value"] == summary["option_value"]
    lists = ("invest_probability", "transformer_relief_kw", "line_relief_m", "expand_probability")
    assert [len(summary[key]) for key in lists] == [3, 3, 3, 2]
    assert len(run.tables["paths"]) == 20 * 5
    assert run.record["inputs"].keys() == {"feeder.path", "feeder"}
    assert summary["decision"]["recommendation"][:20] in (run.folder / "report.html").read_text()


@pytest.mark.parametrize(("path", "year"), [(0, 0), (7, 0), (13, 2)])
def test_relief_matches_a_whole_year_worked_out_directly(run, path, year):
    """No screening, no cache and no cluster."""
    study, paths = run.study, run.tables["paths"]
    row = paths.set_index(["path", "year"]).loc[path + 1, year + 1]
    model, draw = profiles.builtin_households(), row["draw"] - 1
    homes = model.draw_homes(1024, random_stream(study.seed, "homes", draw), 5.5)[:12]
    weather = model.stratified_weather(2, random_stream(study.seed, "weather", draw))
    who = draw_residents(12, 12, study.seed, path)
    traces = model.sample(homes[who.trace], weather[row["weather_year"] - 1])
    has_pv = who.pv_rank < round(12 * row["pv_share"])
    demand_kw, pv_kw = row["demand"] * traces.demand_kw, traces.pv_kw * has_pv[:, None]
    batteries = study.battery.for_pv(traces.pv_size_kw)
    prices = study.tariff.prices(traces.time, "Australia/Sydney")
    # Schedules are interpolated between the two nearest levels of demand.
    alike = paths[(paths["draw"] == row["draw"]) & (paths["weather_year"] == row["weather_year"])]
    levels = demand_levels(alike["demand"].to_numpy(), 1.0)
    shares = [np.interp(row["demand"], levels, one) for one in np.eye(len(levels))]
    battery_kw = 0
    for level, share in zip(levels, shares, strict=True):
        problem = hem.Problem(level * traces.demand_kw, pv_kw, traces.pv_size_kw, batteries, prices)
        battery_kw += share * hem.SelfConsumption().schedule(problem).battery_kw * has_pv[:, None]
    engine = networks.make_engine("batch", networks.read_feeder(study.feeder.path))
    kvar = demand_kw * np.tan(np.arccos(0.95))
    before, after = (
        engine.solve(networks.Power(demand_kw - pv_kw + kw, kvar)).worst_winding_kva.max()
        for kw in (0, battery_kw)
    )
    assert row["peak_kw"] == pytest.approx(before, rel=1e-4)
    assert row["battery_kwh"] == pytest.approx(batteries.capacity_kwh @ has_pv)
    relief_kw = max(before - 30, 0) - max(after - 30, 0)
    assert row["transformer_relief_kw"] == pytest.approx(relief_kw, abs=0.01)


def test_a_path_keeps_its_homes_and_only_gains_pv_and_batteries(run):
    study = read_study(run.folder / "study.toml", {"battery.uptake": 0.6})
    population = Population(
        profiles.builtin_households(), Today.unknown(700), 5.5, 0.95, 2, study.seed
    )
    placements = plan_draws(study, 700, 20)[1].placements(population, 2)
    for earlier, later in zip(placements, placements[1:], strict=False):  # noqa: RUF007
        assert np.array_equal(earlier.trace, later.trace)
        assert np.all(later.has_pv >= earlier.has_pv)
        assert np.array_equal(later.has_battery[:-1], earlier.has_battery)
    last = placements[-1]
    assert len(set(last.trace)) == MOST_TRACES
    assert np.all(last.has_battery <= last.has_pv)
    assert last.has_battery[-1].sum() / last.has_pv.sum() == pytest.approx(0.6, abs=0.12)


def test_in_every_year_a_draws_mirrored_pairs_share_out_its_weather(run):
    paths = run.tables["paths"]
    for _, rows in paths.groupby(["draw", "year"]):
        assert sorted(rows["weather_year"][::2]) == sorted(rows["weather_year"][1::2]) == [1, 2]
    assert paths["draw"].nunique() == run.summary["draws"] == 5


def test_the_pool_size_of_an_old_study_changes_nothing(run, rerun):
    again = rerun({"households.pool_size": 2})
    assert again.summary["decision"] == run.summary["decision"]
    assert any("pool_size has no effect" in notice for notice in again.summary["notices"])


def test_a_precision_adds_draws_to_those_already_solved_and_says_why_it_stopped(run, rerun):
    more = rerun({"valuation.precision": 1e-4, "valuation.most_paths": 30})
    assert (more.summary["paths"], more.summary["precision"]["outcome"]) == (30, "limit")
    assert more.record["computed_chunks"]["Power flow"] == 3
    assert more.tables["paths"]["peak_kw"][:100].equals(run.tables["paths"]["peak_kw"])
    assert "most_paths was reached" in (more.folder / "report.html").read_text()


def test_a_different_study_never_overwrites_a_run(run, study_file, client):
    before = {path.name: path.read_bytes() for path in run.folder.iterdir()}
    with pytest.raises(StudyError, match=r"different study .*costs\.utility_share"):
        run_study(read_study(study_file, {"costs.utility_share": 0.4}), run.folder, client=client)
    assert {path.name: path.read_bytes() for path in run.folder.iterdir()} == before
    again = run_study(read_study(study_file, {"cluster.workers": 1}), run.folder, client=client)
    assert again.summary["option_value"] == run.summary["option_value"]
    assert again.record["computed_chunks"] == {}


def test_a_folder_of_other_files_is_not_overwritten(study_file, client):
    with pytest.raises(StudyError, match=r"study\.toml"):
        run_study(study_file, study_file.parent, client=client)


def test_a_run_opens_and_redraws_after_its_inputs_are_gone(run, feederworth, tmp_path):
    for path in run.folder.iterdir():
        text = path.read_bytes().replace(b"street.dss", b"gone.dss")
        (tmp_path / path.name).write_bytes(text if path.suffix == ".toml" else path.read_bytes())
    (tmp_path / "report.html").unlink()
    assert feederworth("report", tmp_path)[0] == 0
    assert (tmp_path / "report.html").read_text().count("<figure>") > 10
    assert open_run(tmp_path).tables.keys() == run.tables.keys()


def test_a_trained_pfa_is_kept_reused_and_carried_over_to_another_tariff(
    study_file, client, tmp_path
):
    def with_pfa(name, more):
        study = read_study(study_file, {"battery.policy": "pfa", **more})
        return run_study(study, tmp_path / name, client=client)

    trained = with_pfa("trained", {"training.effort": 0.02})
    path = trained.folder / "pfa.safetensors"
    assert trained.summary["pfa"]["saving_share"] == pfa_models.load_pfa(path).scores.saving_share
    reused = with_pfa("reused", {"battery.pfa": path})
    assert reused.summary["by_basis"] == trained.summary["by_basis"]
    assert reused.record["computed_chunks"] == {"Scoring the reused PFA": 1}
    keys = {"tariff.export_price": 0.01, "training.least_saving_share": 0.5, "valuation.paths": 10}
    other = with_pfa("other", {"battery.pfa": path, **keys})
    share = other.summary["pfa"]["saving_share"]
    assert 0.5 < share != trained.summary["pfa"]["saving_share"]
    assert f"it earns {share:.1%}" in (other.folder / "report.html").read_text(encoding="utf-8")
    assert pfa_models.load_pfa(other.folder / "pfa.safetensors").tariff.export_price == 0.01
    with pytest.raises(pfa_models.ModelError, match="tie_break"):
        with_pfa("refused", {"battery.pfa": path, "battery.tie_break": "greedy"})
    assert not (tmp_path / "refused").exists()


def test_cars_that_spread_from_none_leave_today_alone_and_raise_later_peaks(run, rerun):
    cars = rerun({"uncertainty.ev_share": {"drift": 1.5}})
    before, after = (one.tables["paths"].groupby("year").mean(True) for one in (run, cars))
    assert after["ev_share"].iloc[0] == 0 < 0.5 < after["ev_share"].iloc[-1]
    assert after["peak_kw"].iloc[0] == pytest.approx(before["peak_kw"].iloc[0], rel=1e-4)
    assert after["peak_kw"].iloc[-1] > before["peak_kw"].iloc[-1] + 3
    assert "ev_share" not in before
    assert "Homes with electric cars" in (cars.folder / "report.html").read_text(encoding="utf-8")


class Idle:
    def schedule(self, problem):
        return hem.follow(problem, np.zeros_like(problem.demand_kw))


class Boundless:
    def schedule(self, problem):
        return hem.Schedule(-problem.net_kw, np.zeros_like(problem.demand_kw))


def test_a_users_idle_policy_gives_no_relief(rerun):
    summary = rerun({}, policy=Idle()).summary
    assert summary["transformer_relief_kw"] == pytest.approx([0, 0, 0], abs=1e-3)
    assert summary["option_value"] == 0


def test_a_users_policy_that_breaks_the_limits_is_refused_and_frees_the_folder(rerun):
    with pytest.raises(hem.HemError, match="battery of home"):
        rerun({}, policy=Boundless())
    assert rerun({"costs.utility_share": 0.1}).summary["paths"] == 20


def test_a_sweep_of_costs_runs_no_power_flow(run, study_file, client, tmp_path):
    shares = [0.05, 0.5]
    table = sweep_study(study_file, {"costs.utility_share": shares}, tmp_path, client=client)
    assert table["option_value"][1] == run.summary["option_value"]
    assert table["option_value"][0] > table["option_value"][1]
    assert all(open_run(tmp_path / name).record["computed_chunks"] == {} for name in table.folder)
    assert (tmp_path / "sweep.html").read_text().count("<figure>") == 5
