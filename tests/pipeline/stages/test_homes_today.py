"""Studies start from who lives on the feeder, what they have, and the peak that was measured."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import hem
import networks
import pfa_models
import profiles
from pipeline import StudyError, read_study, run_study
from pipeline.stages import measured_peak
from pipeline.stages.batteries import Equipment
from pipeline.stages.homes import MOST_TRACES, Owned, Population, Today, Year

CASES = Path(__file__).parents[2] / "networks" / "cases"
SHORT = "[valuation]\npaths = 12\ninvest_years = 1\nexpand_years = 1\n"


@pytest.fixture
def run(write_study, client, tmp_path):
    study = write_study(tmp_path, SHORT)

    def run(case=None, table=None, **keys):
        if case:
            shutil.copy(CASES / f"{case}.dss", tmp_path / "street.dss")
        if table:
            (tmp_path / "customers.csv").write_text(table)
            keys["feeder.customers"] = str(tmp_path / "customers.csv")
        return run_study(read_study(study, keys), tmp_path / (case or "run"), client=client)

    return run


def first_peak_kva(result):
    return result.tables["transformers"]["mean_peak_kva_year_1"][0]


def test_split_houses_give_the_answer_of_whole_ones(run):
    split = run("houses-split")
    homes, peak_kva, value = (
        split.summary["homes"],
        first_peak_kva(split),
        split.summary["decision"],
    )
    whole = run("houses-whole")
    assert homes == whole.summary["homes"] == 8
    assert peak_kva == pytest.approx(first_peak_kva(whole), rel=1e-4)
    assert value["action"] == whole.summary["decision"]["action"]


def test_no_study_exports_at_night(run):
    day = run("pv-at-midnight").tables["peak_day"]
    assert day["kw_without_batteries"].iloc[0] > 0 > day["kw_without_batteries"].min()


def test_a_study_starts_from_the_table_s_pv_and_batteries(run):
    result = run(table="load,pv_kw,battery_kwh\nh1,4,7\nh2,6,\nh3,3,\nh4,,10\n")
    paths = result.tables["paths"]
    assert (paths.loc[paths["year"] == 1, "pv_share"] == 3 / 12).all()
    assert result.summary["audit_voltage_error_pu"] < 1e-4


@pytest.mark.parametrize("homes", [12, 2 * MOST_TRACES])
def test_each_home_keeps_what_it_has_wherever_the_others_live(homes):
    today = Today.unknown(homes)
    today.pv_kw[[1, 2]], today.battery_kwh[[1, 4]], today.demand[-5:] = (4, 6), (7, 10), 2
    population = Population(profiles.builtin_households(), today, 5.5, 0.95, 1, 1)
    draw, who = population.draw(0), population.residents(3)
    assert np.flatnonzero(who.has_pv(0)).tolist() == [1, 2]
    assert draw.homes.pv_size_kw[who.trace[[1, 2]]].tolist() == [4, 6]
    np.testing.assert_array_equal(draw.battery_kwh[who.trace], today.battery_kwh)
    np.testing.assert_array_equal(draw.demand[who.trace], today.demand)
    assert len(set(who.trace[-5:])) == 5
    assert population.traces < MOST_TRACES + 10


def test_a_battery_of_another_size_is_scheduled_at_that_size():
    traces = profiles.synthesise(profiles.builtin_households(), 2, np.random.default_rng(0), 5)
    policy, tariff, usual = hem.SelfConsumption(), hem.Tariff(), hem.BatteryRange()
    plain, owned = (Year(traces, None, np.array(kwh), None, 0.95) for kwh in ([0, 0], [3.0, 0]))
    problem, found = Equipment(policy, tariff, usual, None).schedule(owned, 1.2)
    hem.check_schedule(problem, found)
    least = usual.sizes[0]
    size = {"capacity_kwh": 3, "power_kw": 3 * least.power_kw / least.capacity_kwh}
    small = hem.BatteryRange(sizes=[{"up_to_pv_kw": 100, **size}])
    for home, batteries in enumerate((small, usual)):
        expected_kw = Equipment(policy, tariff, batteries, None).whole_year(plain, 1.2)[home]
        np.testing.assert_allclose(found.battery_kw[home], expected_kw, atol=1e-3)


def test_homes_far_from_the_model_s_loads_get_a_warning(run):
    (warning,) = (n for n in run().summary["warnings"] if "measured_peak_kva" in n)
    assert "the same customers 12 kW" in warning and "transformer tx" in warning


@pytest.mark.parametrize(
    ("measured", "message"),
    [({"tx1": 20}, "Did you mean tx"), (20_000, "Check that it is in kVA")],
)
def test_a_measured_peak_that_cannot_be_matched_is_refused(run, measured, message):
    with pytest.raises(StudyError, match=message):
        run(**{"feeder.measured_peak_kva": measured})


@pytest.mark.slow
def test_each_transformer_s_peak_is_matched_whatever_the_seed(client, tmp_path, monkeypatch):
    from dask_config import Runner
    from pipeline.workspace import Workspace

    monkeypatch.setattr(measured_peak, "_MOST_DRAWS", 0)
    lumps = (CASES / "lumped-loads.dss").read_text().replace("street2 bus1=b", "street2 bus1=c")
    second = "New Transformer.tx2 buses=[sourcebus c] conns=[delta wye] kvs=[11 0.4] kvas=[99 99]"
    (tmp_path / "two.dss").write_text(lumps + second)
    settings = networks.FeederSettings(measured_peak_kva={"TX": 70, "tx2": 120})
    feeder = networks.read_feeder(tmp_path / "two.dss", settings)
    model, scaling = profiles.builtin_households(), measured_peak.Scaling(settings, feeder, 0.0)
    with Runner(client=client) as runner:
        one, other = (
            scaling.match(
                Population(model, Today.of(feeder), 5.5, 0.95, 6, seed), Workspace(runner)
            )
            for seed in (1, 2)
        )
    np.testing.assert_array_equal(one.today.demand, other.today.demand)
    engine, peaks = networks.make_engine("batch", feeder), []
    for number in range(6):
        draw, trace = one.draw(number), one.residents(number).trace
        placed = [networks.Placement(trace, 1, np.zeros(60), np.zeros((1, 60)))]
        pools = (draw.year(year).pool() for year in range(6))
        peaks += [networks.yearly_peaks(engine, pool, placed).transformer_kva[0] for pool in pools]
    # So few years leave an error of about 4%. benchmarks/measured_peak.py takes enough for 1%.
    np.testing.assert_allclose(np.median(peaks, axis=0), [70, 120], rtol=0.1)


@pytest.fixture(scope="module")
def plugged():
    owned = tuple(Owned(name, kind(), 0.25, 0.5) for name, kind in profiles.APPLIANCES.items())
    today, model = Today.unknown(12), profiles.builtin_households("london")
    return Population(model, today, 4.0, 0.95, 1, 1, owned=owned).draw(0)


def test_a_home_keeps_its_appliances_as_their_shares_grow(plugged):
    shares = [(0, 0), (0.25, 0), (0.5, 0.25), (1, 1)]
    year = plugged.year(0, shares)
    added_kw = year.added_kw[year.rows]
    assert (np.diff(added_kw, axis=0) >= 0).all()
    assert [kw.any(axis=1).sum() for kw in added_kw[[0, 1, 3]]] == [0, 3, 12]
    for rows, one in zip(year.rows, shares, strict=True):
        np.testing.assert_array_equal(
            year.demand_kw(1.3)[rows], plugged.year(0, [one]).demand_kw(1.3)
        )
        np.testing.assert_array_equal(year.traces.demand_kw[rows], plugged.year(0).traces.demand_kw)


def test_the_pfa_s_short_cut_scales_the_homes_and_not_their_appliances(plugged):
    year, tariff, sizes = plugged.year(0), hem.Tariff(), hem.BatteryRange()
    problem = Equipment(hem.SelfConsumption(), tariff, sizes, None).schedule(year, 1)[0]
    settings, rng = pfa_models.TrainingSettings(effort=0.002), np.random.default_rng(0)
    pfa = pfa_models.train(problem.select(steps=slice(480)), tariff, sizes, settings, rng)
    equipment = Equipment(pfa, tariff, sizes, None)
    quick, whole = (equipment.at_levels(year, np.array([1, 2.0]), 1, one) for one in (False, True))
    redone = (quick[0] != quick[1]).any(axis=0)
    assert (
        np.abs(quick[0] - whole[0])[:, redone].mean()
        < 0.1 * np.abs(quick[1] - whole[0])[:, redone].mean()
    )


@pytest.mark.parametrize(
    ("model", "zone", "hertz", "kv", "doubt"),
    [
        ("london", "Europe/London", 50, 0.416, None),
        ("sydney", "Europe/London", 50, 0.416, "metered in Australia/Sydney"),
        ("london", "Europe/London", 60, 0.208, "at 60 Hz"),
    ],
)
def test_a_study_says_whose_homes_it_has_and_if_they_are_strangers(
    small_study, model, zone, hertz, kv, doubt
):
    from pipeline.stages.homes import study_population
    from pipeline.workspace import Workspace

    path = small_study.with_name("street.dss")
    text = path.read_text().replace("Frequency=50", f"Frequency={hertz}").replace("0.416", str(kv))
    path.write_text(text.replace("kv=0.23", f"kv={kv / 1.8:.3f}"))
    keys = {"households.model": f"builtin:{model}", "households.timezone": zone}
    workspace = Workspace(None)
    study_population(read_study(small_study, keys), networks.read_feeder(path), workspace)
    assert f"{model.title()} homes" in " ".join(workspace.notices)
    assert [doubt in warning for warning in workspace.warnings] == [True] * bool(doubt)
