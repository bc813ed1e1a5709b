import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rov import Gbm, MeanReverting, Paths, SCurve, ValuationError, simulate


def draw(process, times, paths=100_000, seed=1):
    return simulate({"x": process}, times, paths, np.random.default_rng(seed))["x"]


def test_gbm_follows_each_years_drift_and_volatility_across_uneven_steps():
    process = Gbm(10, drift=[0.2, -0.1, 0.05], volatility=[0.1, 0.3])
    values = draw(process, [2030, 2030.5, 2031.5, 2035])[:, -1]
    mean = 10 * np.exp(0.2 - 0.1 + 3 * 0.05)
    assert process.expected(10, 0, 5) == pytest.approx(mean)
    assert values.mean() == pytest.approx(mean, rel=0.007)
    assert np.log(values).var() == pytest.approx(0.1**2 + 4 * 0.3**2, rel=0.015)


@pytest.mark.parametrize("noise", ["additive", "proportional"])
def test_one_long_mean_reverting_step_matches_a_fine_euler_scheme(noise):
    rng = np.random.default_rng(2)
    euler = np.full(40_000, 1.0)
    for _ in range(200):
        size = 0.3 * (euler if noise == "proportional" else 1)
        euler += 0.7 * (2.6 - euler) * 0.01 + size * 0.1 * rng.standard_normal(len(euler))
    values = draw(MeanReverting(1, 2.6, 0.7, 0.3, noise), [0, 2])[:, -1]
    assert values.mean() == pytest.approx(euler.mean(), rel=0.005)
    assert values.std() == pytest.approx(euler.std(), rel=0.02)


def test_fitting_recovers_the_process_that_made_a_history():
    rng = np.random.default_rng(3)
    history = 5 * np.exp(np.cumsum(rng.normal((0.03 - 0.02) / 4, 0.2 / 2, 40_000)))
    growth = Gbm.fit(history, step_years=0.25)
    assert growth.start == history[-1]
    assert (growth.drift, growth.volatility) == pytest.approx((0.03, 0.2), abs=0.005)

    history = draw(MeanReverting(3, 2, 0.8, 0.4), np.arange(10_000) / 2, paths=1)[0]
    fitted = MeanReverting.fit(history, step_years=0.5)
    assert (fitted.level, fitted.speed, fitted.volatility) == pytest.approx((2, 0.8, 0.4), rel=0.07)


@pytest.mark.parametrize("rho", [-1, 0.44, 1])
def test_shocks_have_the_correlation_asked_for(rho):
    processes = dict.fromkeys("ab", Gbm(1, 0, 0.2))
    rng = np.random.default_rng(4)
    paths = simulate(processes, [0, 1], 50_000, rng, correlation=[[1, rho], [rho, 1]])
    measured = np.corrcoef(np.log(paths["a"][:, 1]), np.log(paths["b"][:, 1]))[0, 1]
    assert measured == pytest.approx(rho, abs=0.01)


@pytest.mark.parametrize("antithetic", [False, True])
def test_more_paths_and_later_drivers_leave_earlier_ones_untouched(antithetic):
    def paths(count, last, rho):
        processes = {"a": Gbm(1, 0.1, 0.2), "b": Gbm(2, 0, 0.3), "c": last}
        matrix = [[1, 0.3, rho], [0.3, 1, rho], [rho, rho, 1]]
        rng = np.random.default_rng(5)
        return simulate(processes, range(6), count, rng, correlation=matrix, antithetic=antithetic)

    few, many = paths(14, Gbm(1, 0, 0.1), 0), paths(200, Gbm(9, 0.5, 0.4), 0.5)
    for name in "ab":
        assert_array_equal(few[name], many[name][:14])


def test_antithetic_paths_mirror_each_other():
    rng = np.random.default_rng(6)
    x = simulate({"x": MeanReverting(0, 0, 1, 1)}, range(4), 10, rng, antithetic=True)["x"]
    assert x.any()
    assert_allclose(x[::2], -x[1::2])


def correlated(matrix):
    processes = dict.fromkeys("abc", Gbm(1))
    return simulate(processes, [0, 1], 2, np.random.default_rng(0), correlation=matrix)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Gbm(1, volatility=-0.1), "volatility must be at least 0"),
        (lambda: Gbm(1, drift=[0.1, np.nan]), "drift must be finite"),
        (lambda: MeanReverting(0, 1, 1, noise="proportional"), "above 0"),
        (lambda: Gbm.fit([1, 2, 0, 3]), "Reading 2"),
        (lambda: MeanReverting.fit([1, 2, 4, 8, 16]), "no gradual return"),
        (lambda: MeanReverting.fit([1, 1, 1, 1]), "no gradual return"),
        (lambda: draw(Gbm(1), [0, 1, 1]), "must increase"),
        (lambda: correlated([[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]]), "together"),
        (lambda: correlated(np.eye(2)), "3 by 3"),
        (lambda: Paths([0, 1], {"x": np.ones((4, 3))}), "each of the 2 dates"),
        (lambda: Paths([0, 1], {"x": [[1, 1], [1, np.inf]]}), "path 1, date 1"),
        (lambda: Paths([0], {"x": np.ones((3, 1))}, antithetic=True), "pairs"),
    ],
)
def test_bad_input_is_refused_with_its_cause(make, message):
    with pytest.raises(ValuationError, match=message):
        make()


@pytest.mark.parametrize("start", [0, 0.1, 0.8])
def test_a_certain_s_curve_solves_bass_s_equation(start):
    from scipy.integrate import solve_ivp

    times, curve = np.array([0, 0.5, 3, 10, 40]), SCurve(start, 0.4, ceiling=0.8)
    found = simulate({"share": curve}, times, 1, np.random.default_rng(0))["share"][0]
    solved = solve_ivp(
        lambda _, x: 0.4 * (x + 0.02) * (1 - x),
        (0, 40),
        [start / 0.8],
        t_eval=times,
        rtol=1e-9,
        atol=1e-12,
    )
    assert found == pytest.approx(0.8 * solved.y[0], abs=1e-6)


def test_an_uncertain_s_curve_never_falls_or_passes_its_ceiling():
    curve = SCurve(0, 2.0, volatility=2.0, ceiling=0.7)
    share = simulate({"share": curve}, range(21), 2000, np.random.default_rng(0))["share"]
    assert (np.diff(share) >= -1e-15).all()
    assert share.max() <= 0.7 + 1e-15
    assert share[:, 2].std() > 0.1
