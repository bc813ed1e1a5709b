"""Sampled days, sampled years and fitted measures, against what they stand for."""

import numpy as np
import pytest

from networks.works import Cable, Work
from pipeline.planning import jobs
from pipeline.planning.days import choose_days
from pipeline.planning.decision import decide
from pipeline.planning.expected import Expected
from pipeline.planning.measures import Arrangement, Evidence, Sampled, Sizes
from pipeline.planning.policy import Planner
from pipeline.planning.sampling import plan_cases, plan_futures, weather_strata
from pipeline.studies.incentive.settings import IncentiveStudy

TAP, BIGGER = Work("tap", "tx", -0.025), Work("transformer", "tx", 200)


def study_with(**keys):
    sections = {
        "costs": {"energy_at_risk_per_kwh": 30, "transformer_per_kw": 500},
        "valuation": {"horizon_years": 12, "paths": 960},
        "remedies": {"tap": {"offered": True, "cost": 1000}, "transformer": {"lead_years": 2}},
    }
    return IncentiveStudy(feeder={"path": "none"}, **sections | keys)


def at_risk_kwh(demand, weather, rating_kva):
    return np.maximum(90 * demand * np.exp(0.15 * weather) - rating_kva, 0) ** 2 / 4


def made_up(study):
    """A planner whose energy at risk is a known function of demand and of normal weather."""
    from scipy.special import ndtri

    futures = plan_futures(study, study.valuation.paths)
    draws, rng = plan_cases(study, futures), np.random.default_rng(study.seed)
    path, year, weight = (
        np.ravel([getattr(d, n) for d in draws]) for n in ("path", "year", "weight")
    )
    edges = np.cumsum([0, *weather_strata(6)])[:, None] / 48
    weather = ndtri(rng.uniform(edges[:-1], edges[1:], (len(draws), *draws[0].year.shape))).ravel()
    demand, packages = futures.demand[path, year], ((), (TAP,), (BIGGER,), (TAP, BIGGER))
    peak = Sampled(90 * demand[None] * np.exp(0.15 * weather), np.zeros((1, 4), int))
    risk = Sampled(at_risk_kwh(demand, weather, np.array([[100], [200]])), np.array([[0, 0, 1, 1]]))
    measures = {"peak_kva": peak, "import_kw": peak, "transformer_at_risk_kwh": risk}
    sizes = Sizes({"tx": 100}, {})
    evidence = Evidence(packages, (Arrangement(),), path, year, weight, measures, sizes, 50, "tx")
    return Planner(study, evidence, futures)


def test_the_hardest_days_stand_for_themselves_and_any_sum_is_right_on_average():
    rng = np.random.default_rng(1)
    phase_kw = rng.normal(size=(3, 365, 1)) * rng.uniform(0, 1, (3, 365, 48))
    daily = phase_kw.sum(axis=(0, 2)) ** 2
    samples = [choose_days(phase_kw.reshape(3, -1), rng) for _ in range(400)]
    assert np.mean([daily[days] @ weight for days, weight in samples]) == pytest.approx(
        daily.sum(), rel=0.03
    )
    days, weight = samples[0]
    hardest = (phase_kw.max(axis=(0, 2)) + phase_kw.mean(axis=0).max(axis=1)).argmax()
    assert (weight.sum(), weight[days == hardest].tolist()) == (365, [1])


@pytest.mark.parametrize(("years", "weathers"), [(20, 6), (1, 6), (3, 1), (7, 20)])
def test_a_draws_cases_stand_for_every_year_of_its_paths(years, weathers):
    study = study_with(
        valuation={"horizon_years": years, "paths": 6000}, households={"weather_years": weathers}
    )
    draws = plan_cases(study, plan_futures(study, 6000))
    assert draws[0].weight.sum() == pytest.approx(60 * years)
    by_year = sum(np.bincount(d.year.ravel(), d.weight.ravel(), years) for d in draws)
    assert by_year == pytest.approx([6000] * years, rel=0.35)
    assert min(weather_strata(weathers)) > 0


def test_the_fitted_measure_follows_the_true_one_over_orders_of_magnitude():
    planner = made_up(study_with(valuation={"horizon_years": 20, "paths": 9600}))
    futures = planner.futures.only(slice(500))
    fitted = (
        Expected.fit(planner.evidence, planner.futures).on(futures).at("transformer_at_risk_kwh", 0)
    )
    points, weights = np.polynomial.hermite_e.hermegauss(60)
    true = at_risk_kwh(futures.demand[..., None], points, 100) @ weights / weights.sum()
    assert true.max() > 100 * true.min()
    assert np.median(np.abs(np.log(fitted / true))) < 0.15


def test_the_fit_does_not_overweight_the_rare_weather_that_is_sampled_most():
    fitted = real = 0
    for seed in range(20):
        planner = made_up(study_with(seed=seed, valuation={"horizon_years": 20, "paths": 480}))
        cases = planner.evidence
        outlook = planner.outlook.at("transformer_at_risk_kwh", 0)
        fitted += cases.weight @ outlook[cases.path, cases.year]
        real += cases.weight @ cases.at("transformer_at_risk_kwh", 0)
    assert fitted == pytest.approx(real, rel=0.02)


def test_the_scored_cost_is_unbiased_and_its_error_is_the_spread_between_seeds():
    points, weights = np.polynomial.hermite_e.hermegauss(60)
    many = plan_futures(study_with(), 12_000).demand
    true = 30 * (at_risk_kwh(many[..., None], points, 100) @ weights / weights.sum()).mean(axis=0)
    true = true @ np.exp(-0.06 * np.arange(12))
    costs, errors = [], []
    for seed in range(30):
        planner = made_up(
            study_with(seed=seed, costs={"energy_at_risk_per_kwh": 30, "overload_per_kw_year": 0})
        )
        (never,) = planner.score(np.zeros((1, 1, 12), int), planner.aim())
        costs.append(never.scored.mean())
        errors.append(planner.futures.standard_error(never.scored[0]))
    stated = np.sqrt(np.mean(np.square(errors)))
    assert abs(np.mean(costs) - true) < 3 * stated / np.sqrt(30)
    # With 30 seeds, 99 in 100 such ratios lie between 0.67 and 1.34.
    assert 0.67 < np.std(costs, ddof=1) / stated < 1.34


def test_a_quick_remedy_serves_at_once_and_a_slow_one_after_its_lead_time():
    moves = made_up(study_with(valuation={"horizon_years": 5, "paths": 120})).moves
    ordered = np.array([[3, 3, 3, 3, 3], [2, 3, 3, 3, 3], [0, 1, 3, 3, 3]])
    assert moves.serving(ordered).tolist() == [[1, 1, 3, 3, 3], [0, 0, 3, 3, 3], [0, 1, 1, 1, 3]]
    assert 2 not in moves.by_year[3][1][moves.by_year[3][0] == 0]  # It would never serve.


def test_each_scenario_has_a_choice_with_no_regret_and_the_weights_give_back_the_cost():
    paces = [("Falling", 0.6, -3), ("Soaring", 0.4, 6)]
    scenarios = [
        {"name": name, "weight": weight, "pace": {"demand": pace}} for name, weight, pace in paces
    ]
    choice = decide(made_up(study_with(scenarios=scenarios)))
    table = choice.scenarios
    best = table[table["regret"] == 0].set_index("scenario")["choice"]
    assert best.to_dict() == {
        "Falling": "wait",
        "Soaring": "a 200 kVA transformer in place of 100 kVA",
    }
    own = table[table["choice"] == choice.today.words]
    assert own["cost"] @ own["weight"] == pytest.approx(
        choice.strategies["flexible"].expected_cost, rel=0.01
    )


def test_jobs_are_priced_from_the_catalogues_and_only_taps_and_limits_can_be_undone():
    cable = {"name": "big", "rating_a": 400, "resistance_ohm_per_km": 0.1, "cost_per_m": 20}
    remedies = {
        "tap": {"offered": True, "cost": 1000},
        "transformer": {"catalogue": [{"kva": 200, "cost": 7000}]},
        "line": {"catalogue": [cable], "overhead_per_m": 100},
    }
    study = study_with(remedies=remedies)
    sizes = Sizes({"tx": 100}, {"a": 10, "b": 30}, frozenset("b"))
    lines = tuple(Work("line", name, 2, Cable("big", 400, 0.1, 0.075)) for name in "ab")
    rows = jobs.rows(jobs.jobs_between((TAP,), (BIGGER, *lines), sizes), study)
    assert [(asset, cost) for _, asset, _, cost in rows] == [
        ("tx", 1000),
        ("tx", 7000),
        ("a", 15_400),
        ("b", 4200),
    ]
    assert rows[0][2] == "raise the voltage by 2.6%"
    assert jobs.can_follow((TAP,), ())
    assert not jobs.can_follow(lines, (BIGGER, lines[0]))
