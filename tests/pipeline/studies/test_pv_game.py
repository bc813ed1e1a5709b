from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

import hem
import networks
import profiles
from pipeline import StudyError, plan_study, read_study, run_study
from pipeline.stages.homes import Today, draw_residents
from pipeline.studies.pv_game.learning import learn
from pipeline.studies.pv_game.measures import gini
from pipeline.studies.pv_game.optimum import best_response, maximise_total
from pipeline.studies.pv_game.payoffs import Game, Payoffs
from pipeline.studies.pv_game.rules import make_rule
from pipeline.studies.pv_game.year import Year, draw_year
from pipeline.study_file.study import random_stream

LANE = """\
New Circuit.lane basekv=0.416 mvasc3=1000 mvasc1=1000
New Linecode.cable nphases=3 r1=0.6 x1=0.08 r0=1.8 x0=0.2 c1=0 c0=0 units=km
New Line.a bus1=sourcebus bus2=near linecode=cable length=0.1
New Line.b bus1=near bus2=middle linecode=cable length=0.2
New Line.c bus1=middle bus2=far linecode=cable length=0.2
New Load.near bus1=near.1 phases=1 kv=0.23 kw=1
New Load.middle bus1=middle.1 phases=1 kv=0.23 kw=1
New Load.far bus1=far.1 phases=1 kv=0.23 kw=1
"""


def write(folder, more="", connection=""):
    (folder / "lane.dss").write_text(LANE)
    (folder / "study.toml").write_text(
        'kind = "pv-game"\nfeeder.path = "lane.dss"\nhouseholds.pool_size = 3\n'
        f"power_flow.audit_steps = 4\ngame.sample_steps = 256\n{more}\n"
        f"[connection]\nmin_voltage_v = 180\n{connection}"
    )
    return folder / "study.toml"


def game_of(study, rule):
    feeder = networks.read_feeder(study.feeder.path)
    year = draw_year(study, profiles.builtin_households(), Today.unknown(3))
    return Game(year, study.pv, make_rule(rule, study, feeder, year))


def solution(run, rule, name):
    customers = run.tables["customers"]
    return customers[(customers["rule"] == rule) & (customers["solution"] == name)]


@pytest.fixture(scope="module")
def run(tmp_path_factory, client):
    folder = tmp_path_factory.mktemp("game")
    return run_study(write(folder), folder / "run", client=client)


def test_a_payoff_is_the_discounted_fall_in_the_bill_less_the_price(run):
    study, model = run.study, profiles.builtin_households()
    homes = model.draw_homes(3, random_stream(1, "homes"), None)[draw_residents(3, 3, 1, 0).trace]
    traces = model.sample(homes, model.spanning_weather(1, random_stream(1, "weather"))[0])
    rows = solution(run, "volt-watt", "equilibrium")
    kva = rows["size_kw"].to_numpy()
    pv_kw = traces.pv_kw * (kva / traces.pv_size_kw)[:, None]
    inverters = networks.InverterSettings(
        volt_var=True,
        volt_var_curve=((234, 0.25), (237, 0), (243, 0), (246, -0.25)),
        volt_watt=True,
        volt_watt_curve=((243, 1), (246, 0)),
    )
    flow = networks.make_engine("batch", networks.read_feeder(study.feeder.path), inverters).solve(
        networks.Power(traces.demand_kw, traces.demand_kw * np.tan(np.arccos(0.95)), pv_kw, kva)
    )
    prices = study.tariff.prices(traces.time)
    saving = hem.bill(traces.demand_kw, prices) - hem.bill(
        traces.demand_kw - pv_kw + flow.curtailed_kw, prices
    )
    assert flow.curtailed_kw.sum() > 0.02 * pv_kw.sum()
    assert rows["curtailed_kwh"].to_numpy() == pytest.approx(flow.curtailed_kw.sum(1) / 2, abs=0.1)
    payoff = saving * (1 - 1.06**-20) / 0.06 - 1000 * kva
    assert rows["payoff"].to_numpy() == pytest.approx(payoff, abs=0.1)


@pytest.mark.parametrize("rule", ["equal-curtailment", "volt-watt"])
def test_no_size_on_a_grid_gains_more_than_the_certificate_says(run, rule):
    payoffs, rows = Payoffs(game_of(run.study, rule)), solution(run, rule, "equilibrium")
    sizes_kw = rows["size_kw"].to_numpy()
    for home, most in enumerate(rows["payoff"] + rows["regret"]):
        grid = [payoffs.if_changed(sizes_kw, home, size)[home] for size in np.linspace(0, 10, 14)]
        assert max(grid) < most + 2
    regret = run.summary["rules"][rule]["max_regret"]
    assert regret == pytest.approx(rows["regret"].max() / rows["payoff"].mean())
    assert regret < 0.01


def test_best_responses_find_the_gain_away_from_equilibrium(run):
    game = game_of(run.study, "equal-curtailment")
    game = replace(game, year=game.year.at(np.arange(0, game.year.steps, 11), 11))
    payoffs, estimate = Payoffs(game), Payoffs(game, game.sample(64, np.random.default_rng(0)))
    sizes_kw = np.array([1.0, 10.0, 0.5])
    for home, payoff in enumerate(payoffs(sizes_kw)):
        best = best_response(payoffs, estimate, sizes_kw, home, payoff)[1]
        grid = [payoffs.if_changed(sizes_kw, home, size)[home] for size in np.linspace(0, 10, 34)]
        assert best == pytest.approx(max(grid), abs=5)


def test_a_search_without_slopes_does_not_better_the_optimum(run):
    payoffs = Payoffs(game_of(run.study, "equal-curtailment"))
    other = minimize(
        lambda sizes_kw: -payoffs(sizes_kw).sum(),
        np.full(3, 5.0),
        method="COBYQA",
        bounds=[(0, 10)] * 3,
        options={"final_tr_radius": 0.05},
    )
    assert run.summary["optimum"]["payoff"] == pytest.approx(-other.fun, rel=1e-3)
    assert run.summary["inefficiency"] > 1.01


def test_learning_and_the_optimum_match_the_closed_form_of_a_commons(tmp_path):
    """Two homes at one bus share C kW pro rata, under sun s that is uniform on [0, 1].

    With X kW in all, the feeder yields C − C²/2X. For a value v of a kW of output and a price p,
    the optimum has v C²/2X² = p, and the equilibrium has v C/2X = p: the sum of the marginal and
    the average yield, halved.
    """
    path = write(tmp_path, connection='equal = "share"\nvolt_var = false')
    (tmp_path / "lane.dss").write_text(
        LANE[: LANE.index("New Load")]
        + "".join(f"New Load.{name} bus1=far.1 phases=1 kv=0.23 kw=1\n" for name in "ab")
    )
    study, ones = read_study(path), np.ones(200)
    sun = np.tile((np.arange(200) + 0.5) / 200, (2, 1))
    value = 6000 / study.pv.annuity
    year = Year(0 * sun, sun, ones, ones, 0 * ones, ones * value / 200, 1.0)
    rule = make_rule("equal-curtailment", study, networks.read_feeder(study.feeder.path), year)
    capacity_kw = rule.apply(year.power(np.full(2, 10.0))).delivered_kw[:, -1].sum()
    payoffs = Payoffs(Game(year, study.pv, rule))
    learning = learn(payoffs, np.array([0.0, 10.0]), 100, 0.002)
    assert learning.settled
    assert learning.sizes_kw[-1] == pytest.approx(3 * capacity_kw / 2, rel=0.01)
    best_kw = maximise_total(payoffs, learning.sizes_kw[-1])
    assert best_kw.sum() == pytest.approx(3**0.5 * capacity_kw, rel=0.01)


def test_a_sample_estimates_the_years_payoffs(run):
    game, sizes_kw = game_of(run.study, "equal-curtailment"), np.array([9.0, 6.0, 7.0])
    estimate = Payoffs(game, game.sample(384, np.random.default_rng(0)))(sizes_kw)
    assert estimate.sum() == pytest.approx(Payoffs(game)(sizes_kw).sum(), rel=0.01)


def test_built_in_homes_on_a_feeder_at_60_hz_are_doubted(run):
    assert "its model is at 60 Hz" in " ".join(run.summary["notices"])


def test_every_rule_keeps_the_voltage_and_agrees_with_opendss(run):
    for rule in run.summary["rules"].values():
        assert rule["equilibrium"]["highest_voltage_v"] < 246.05
        assert rule["inefficiency"] >= 1
    assert run.summary["rules"]["export-limit"]["equilibrium"]["highest_voltage_v"] > 245.9
    assert run.summary["audit_voltage_error_pu"] < 1e-4


def test_with_no_binding_limit_the_equilibrium_is_the_optimum(tmp_path, client):
    connection = 'max_voltage_v = 300\nvolt_var = false\nrules = ["equal-curtailment"]'
    free = run_study(
        write(tmp_path, "pv.price_per_kw = 1700", connection), tmp_path / "run", client=client
    )
    alone_kw = free.tables["homes"]["unconstrained_size_kw"].to_numpy()
    assert np.any((alone_kw > 1) & (alone_kw < 9))
    for name in ("equilibrium", "optimum"):
        sizes_kw = solution(free, "equal-curtailment", name)["size_kw"].to_numpy()
        assert sizes_kw == pytest.approx(alone_kw, abs=0.02)
    assert free.summary["inefficiency"] == pytest.approx(1, abs=1e-6)
    assert free.summary["max_regret"] < 1e-5


def test_pv_that_never_pays_is_not_bought(tmp_path, client):
    path = write(tmp_path, "pv.price_per_kw = 50000", 'rules = ["equal-curtailment"]')
    summary = run_study(path, tmp_path / "run", client=client).summary
    assert summary["equilibrium"]["pv_kw"] == summary["max_regret"] == 0
    assert summary["inefficiency"] == 1


def test_learning_that_does_not_converge_is_no_result(tmp_path, client):
    path = write(tmp_path, "game.max_rounds = 1", 'rules = ["volt-watt"]')
    with pytest.raises(StudyError, match="did not converge under volt-watt"):
        run_study(path, tmp_path / "run", client=client)
    assert not (tmp_path / "run" / "summary.json").exists()


def test_a_compared_rule_that_does_not_converge_has_no_figures(tmp_path, client):
    connection = 'rules = ["export-limit", "volt-watt"]\nexport_limit_kw = 10'
    path = write(tmp_path, "game.max_rounds = 1", connection)
    run = run_study(path, tmp_path / "run", client=client)
    assert set(run.summary["rules"]["volt-watt"]) == {"converged", "rounds", "failure"}
    assert set(run.tables["customers"]["rule"]) == {"export-limit"}
    assert "did not converge" in (tmp_path / "run" / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("more", "connection", "words"),
    [
        ("feeder.no_load_voltage_v = 250", "", "infeasible.*above connection.max_voltage_v"),
        ("feeder.no_load_voltage_v = 182", "", "infeasible.*below connection.min_voltage_v"),
        ("", "max_voltage_v = 170", "band is infeasible"),
        ("", "volt_watt_curve = [[253, 100], [260, 20]]", "volt_watt_curve.*not percentages"),
    ],
)
def test_what_cannot_be_played_is_refused_at_once(tmp_path, more, connection, words):
    with pytest.raises(StudyError, match=words):
        plan_study(write(tmp_path, more, connection))


def test_gini_is_nothing_among_equals_and_nearly_one_if_one_has_all():
    assert gini(np.ones(5)) == 0
    assert gini(np.array([0, 0, 0, 7.0])) == pytest.approx(3 / 4)
