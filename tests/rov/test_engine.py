import itertools
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rov
from rov import Gbm, Move, Paths, Project, Realised, ValuationError, simulate, solve

PUT = 4.478  # Longstaff and Schwartz (2001), table 1, by finite differences


def put(paths, seed=1, dates=50, spot=36, antithetic=True):
    rng = np.random.default_rng(seed)
    times = np.linspace(0, 1, dates + 1)
    drawn = simulate({"spot": Gbm(spot, 0.06, 0.2)}, times, paths, rng, antithetic=antithetic)
    exercise = Move("held", "exercised", lambda now: 40 - now["spot"])
    return Project(drawn, [exercise], discount_rate=0.06)


def compound(paths, seed=1):
    """Build in years 0 to 4, and then expand in years 5 to 9."""
    drawn = simulate({"x": Gbm(40, 0.01, 0.25)}, range(10), paths, np.random.default_rng(seed))
    moves = [
        Move("site", "built", lambda now: now["x"] - 48, range(5)),
        Move("built", "expanded", lambda now: now["x"] - 42, range(5, 10)),
    ]
    return Project(drawn, moves, discount_rate=0.06)


def compound_by_lattice(steps_a_year=400):
    up = np.exp(0.25 / steps_a_year**0.5)
    chance = (np.exp(0.01 / steps_a_year) - 1 / up) / (up - 1 / up)
    site, built = np.zeros((2, 9 * steps_a_year + 2))
    for step in range(9 * steps_a_year, -1, -1):
        site, built = (
            (chance * v[1:] + (1 - chance) * v[:-1]) * np.exp(-0.06 / steps_a_year)
            for v in (site, built)
        )
        if step % steps_a_year == 0:
            x = 40 * up ** np.arange(-step, step + 1, 2)
            if step < 5 * steps_a_year:
                site = np.maximum(site, x - 48 + built)
            else:
                built = np.maximum(built, x - 42)
    return site[0]


@pytest.fixture(scope="module")
def solved_put():
    return solve(put(100_000))


def test_the_american_put_has_its_published_value(solved_put):
    assert solved_put.error < 0.007
    assert abs(solved_put.value - PUT) < 3 * solved_put.error


def test_the_laguerre_basis_gives_the_published_value_too():
    valuation = solve(put(40_000), basis=rov.Laguerre(3))
    assert abs(valuation.value - PUT) < 3 * valuation.error


def test_the_bracket_holds_the_put_and_is_narrow(solved_put):
    bounds = rov.bracket(solved_put, np.random.default_rng(2), paths=2000)
    assert bounds.lower - 3 * bounds.lower_error < PUT < bounds.upper
    assert bounds.upper + 3 * bounds.upper_error < 1.05 * (bounds.lower - 3 * bounds.lower_error)


def test_value_and_bracket_agree_with_a_lattice_on_a_compound_option():
    exact, valuation = compound_by_lattice(), solve(compound(200_000))
    assert abs(valuation.value - exact) < 3 * valuation.error
    bounds = rov.bracket(valuation, np.random.default_rng(2), paths=4000)
    assert bounds.lower - 3 * bounds.lower_error < exact < bounds.upper + 3 * bounds.upper_error
    assert 0 < bounds.upper - bounds.lower < 0.05 * exact


def test_the_upper_bound_holds_however_poor_the_policy_and_the_fines():
    poor = solve(compound(2000)).with_plan({0: "built"})
    rng = np.random.default_rng(3)
    bounds = rov.bracket(poor, rng, paths=4000, branches=2, basis=rov.Polynomial(1))
    assert abs(bounds.lower - -8) < 3 * bounds.lower_error + 1e-9
    assert bounds.upper > compound_by_lattice()


def test_noisy_cash_is_bracketed_on_its_fitted_model():
    project = compound(200_000)
    x = project.paths["x"] + np.random.default_rng(4).normal(0, 10, (200_000, 10))
    moves = [replace(m, cash=x - cost) for m, cost in zip(project.moves, (48, 42), strict=True)]
    valuation, exact = solve(replace(project, moves=moves)), compound_by_lattice()
    # A policy that saw the noise would gain far more than this.
    assert abs(valuation.value - exact) < 3 * valuation.error
    bounds = rov.bracket(valuation, np.random.default_rng(5), paths=4000)
    assert (bounds.lower, bounds.upper) == pytest.approx((exact, exact), rel=0.04)


def test_changing_the_future_does_not_change_a_fitted_policys_decision_today():
    policy, project = solve(compound(4000)).policy, compound(1000, seed=2)
    x = project.paths["x"].copy()
    x[:, 4:] = x[::-1, 4:]
    before = solve(project, policy=policy)
    after = solve(replace(project, paths=Paths(range(10), {"x": x})), policy=policy)
    assert (before.moves[:, :4] >= 0).any()
    assert_array_equal(before.moves[:, :4], after.moves[:, :4])
    assert (before.moves[:, 4:] != after.moves[:, 4:]).any()


def test_a_paths_own_future_never_enters_the_rules_that_score_it():
    project = compound(500)
    x = project.paths["x"].copy()
    x[:100, 4:] *= 50
    before, after = solve(project), solve(replace(project, paths=Paths(range(10), {"x": x})))
    assert (before.moves[:100, :4] >= 0).any()
    assert_array_equal(before.moves[:100, :4], after.moves[:100, :4])


def test_decisions_use_expected_cash_and_paths_receive_realised_cash():
    project = compound(2000)
    noise = np.random.default_rng(6).normal(0, 30, (2000, 10))
    build, expand = project.moves
    noisy = replace(build, cash=Realised(project.paths["x"] - 48 + noise, expected=build.cash))
    plain, scored = solve(project), solve(replace(project, moves=[noisy, expand]))
    assert_array_equal(plain.moves, scored.moves)
    received = ((plain.moves == 0) * noise) @ np.exp(-0.06 * np.arange(10))
    assert_allclose(scored.cash, plain.cash + received, atol=1e-9)


@pytest.mark.parametrize("antithetic", [False, True])
def test_the_standard_error_is_the_spread_between_seeds(antithetic):
    runs = [solve(put(2000, seed, 4, antithetic=antithetic), folds=2) for seed in range(150)]
    spread = np.std([run.value for run in runs], ddof=1)
    # 150 runs know a standard deviation to 6%. Ignoring the pairing would be 40% out.
    assert np.mean([run.error for run in runs]) == pytest.approx(spread, rel=0.18)


@pytest.mark.parametrize("seed", range(8))
def test_zero_volatility_gives_the_best_of_all_deterministic_plans(seed):
    rng = np.random.default_rng(seed)
    paths = simulate({"x": Gbm(1, 0.1), "y": Gbm(0)}, range(5), 10, rng)
    cash = {edge: rng.normal(0, 3, 5) for edge in itertools.permutations(range(3), 2)}
    running, terminal = rng.normal(size=(3, 5)), rng.normal(size=3)

    def worth(route):
        moves = enumerate(itertools.pairwise((0, *route)))
        flows = [running[b, t] + (cash[a, b][t] if a != b else 0) for t, (a, b) in moves]
        flows[-1] += terminal[route[-1]]
        return flows @ np.exp(-0.07 * np.arange(5))

    best = max(itertools.product(range(3), repeat=5), key=worth)
    project = Project(
        paths,
        [Move(a, b, np.tile(values, (10, 1))) for (a, b), values in cash.items()],
        running=dict(enumerate(running)),
        terminal=dict(enumerate(terminal)),
        discount_rate=0.07,
    )
    valuation = solve(project)
    assert valuation.value == pytest.approx(worth(best), abs=1e-12)
    assert valuation.error == 0
    assert [project.states[index] for index in valuation.states[0]] == list(best)
    assert valuation.with_plan(dict(enumerate(best))).value == pytest.approx(worth(best))


@pytest.mark.parametrize("paths", [200, 5000])
def test_the_flexible_policy_is_never_clearly_worse_than_a_fixed_plan(paths):
    flexible = solve(compound(paths))
    plans = [{}, *({year: "built"} for year in range(5))]
    plans += [{a: "built", b: "expanded"} for a in range(5) for b in range(5, 10)]
    for plan in plans:
        gain, error = flexible.advantage_over(flexible.with_plan(plan))
        assert gain > -3 * error


def test_fixed_plans_and_forced_first_moves_have_their_closed_form_values():
    flexible = solve(compound(20_000))
    fixed = flexible.with_plan({2: "built"})
    assert abs(fixed.value - (40 * np.exp(0.02) - 48) * np.exp(-0.12)) < 3 * fixed.error
    assert_array_equal(fixed.timing["built"], np.arange(10) == 2)
    assert fixed.final_states == {"site": 0, "built": 1, "expanded": 0}

    now = flexible.with_first_move("built")
    assert now.timing["built"][0] == 1
    assert 0.2 < now.final_states["expanded"] < 0.8
    assert -8 < now.value < flexible.value
    assert flexible.advantage_over(flexible.with_first_move("site")) == (0, 0)


def test_an_option_far_out_of_the_money_is_worth_nothing():
    valuation = solve(put(1000, spot=400, dates=10))
    assert (valuation.value, valuation.error, valuation.triggers()) == (0, 0, [])


def test_an_option_deep_in_the_money_is_exercised_today_on_every_path():
    valuation = solve(put(1000, spot=10, dates=4))
    assert valuation.value == 30
    assert valuation.policy.decide(0, "held", {"spot": 10}) == ["exercised"]


def test_repeated_and_constant_regressors_change_nothing():
    project = compound(4000)
    x = project.paths["x"]
    singular = Paths(range(10), {"x": x, "twice": 2 * x, "constant": np.full_like(x, 0.1)})
    assert_allclose(solve(replace(project, paths=singular)).cash, solve(project).cash)
    named = replace(project, paths=singular, regressors="twice")
    assert_allclose(solve(named).cash, solve(project).cash)


@pytest.mark.parametrize("paths", [2, 3, 11])
def test_a_handful_of_paths_still_gives_a_value(paths):
    assert 0 <= solve(compound(paths)).value < np.inf


def test_a_move_is_made_only_where_it_is_open():
    paths = compound(1000).paths
    gift = Move("a", "b", 1.0, dates=[3], when=lambda now: now["x"] > 45)
    valuation = solve(Project(paths, [gift], discount_rate=0))
    assert_array_equal(valuation.cash, paths["x"][:, 3] > 45)
    assert_array_equal(valuation.with_plan({3: "b"}).cash, valuation.cash)


def test_the_puts_last_trigger_is_its_strike(solved_put):
    *_, last = solved_put.triggers()
    (condition,) = last.conditions
    assert (last.date, last.agreement, condition.above) == (50, 1, False)
    assert condition.threshold == pytest.approx(40, abs=0.01)
    assert solved_put.policy.decide(25, "held", {"spot": [30, 39]}) == ["exercised", "held"]


def test_a_trigger_recovers_two_thresholds_and_ignores_a_third_driver():
    drivers = dict(zip("abc", np.random.default_rng(7).random((3, 3000)), strict=True))
    trigger = rov.find_trigger("go", 2, drivers, (drivers["a"] > 0.6) & (drivers["c"] < 0.3))
    found = {(c.driver, c.above): c.threshold for c in trigger.conditions}
    assert found == pytest.approx({("a", True): 0.6, ("c", False): 0.3}, abs=0.01)
    assert trigger.agreement == 1


@pytest.mark.parametrize("half", [100, 6000])
def test_a_forecast_is_the_least_squares_fit_on_the_other_folds(half):
    rng = np.random.default_rng(8)
    x, y = 1e6 + rng.random(2 * half), rng.random((2 * half, 2))
    expected = rov.forecast([x], y, basis=rov.Polynomial(2), folds=2)
    twin = np.polynomial.Polynomial.fit(x[half:], y[half:, 1], 2)
    assert_allclose(expected[:half, 1], twin(x[:half]), rtol=1e-6)


@pytest.mark.parametrize("degree", [1, 2, 4])
def test_the_laguerre_basis_spans_the_weighted_polynomials(degree):
    x = np.tile(np.random.default_rng(9).random(200), 2)
    height = (x - x.min()) / x.std()
    y = 3 + np.exp(-height / 2) * np.polynomial.laguerre.lagval(height, np.ones(degree))
    assert_allclose(rov.forecast([x], y, basis=rov.Laguerre(degree), folds=2), y, rtol=1e-7)


def test_the_manuals_examples_run(capsys):
    manual = (Path(__file__).parents[2] / "docs" / "real-options.md").read_text(encoding="utf-8")
    exec("".join(re.findall(r"```python\n(.*?)```", manual, re.DOTALL)), {})
    assert re.search(r"```text\n(.*?)```", manual, re.DOTALL)[1] in capsys.readouterr().out


def project_of(*moves, **keywords):
    return solve(Project(compound(20).paths, moves, discount_rate=0.05, **keywords))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: project_of(Move("a", "b"), Move("c", "d")), "State 'c' is neither"),
        (lambda: project_of(Move("a", "b"), running={"B": 1}), "State 'B' is neither"),
        (lambda: project_of(Move("a", "b", dates=[2030])), "from 0 to 9"),
        (lambda: project_of(Move("a", "b", np.ones(20))), r"has shape \(20,\)"),
        (lambda: project_of(Move("a", "b", lambda now: np.ones(3))), "a function must return"),
        (lambda: project_of(Move("a", "b", np.full((20, 10), np.nan))), "not finite at date"),
        (lambda: project_of(Move("a", "b", lambda now: now["y"])), "No driver is called 'y'"),
        (lambda: solve(compound(20)).with_plan({7: "built"}), "is open at date 7"),
        (lambda: solve(compound(20), policy=solve(put(20)).policy), "fitted for other"),
        (lambda: solve(compound(20), folds=1), "at least two folds"),
        (lambda: solve(compound(20)).policy.decide(0, "built", {"x": 1}), "No path can be"),
    ],
)
def test_bad_input_is_refused_with_its_cause(make, message):
    with pytest.raises(ValuationError, match=message):
        make()
