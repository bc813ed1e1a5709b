import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize

import hem
import profiles

both_tie_breaks = pytest.mark.parametrize("tie_break", ["flat", "greedy"])


def bill_under(policy, problem):
    schedule = policy.schedule(problem)
    hem.check_schedule(problem, schedule)
    return hem.bill(problem.net_kw + schedule.battery_kw, problem.prices)[0]


def hourly(demand_kw, pv_kw, import_price, export_price, capacity_kwh=4, efficiency=1):
    time = np.datetime64("2024-01-01T00") + np.arange(len(demand_kw))
    prices = (np.broadcast_to(price, time.shape) for price in (import_price, export_price))
    batteries = hem.Batteries(capacity_kwh, 5, efficiency, 0)
    return hem.Problem([demand_kw], [pv_kw], [5], batteries, hem.Prices(time, *prices))


@pytest.mark.parametrize("seed", range(60))
def test_the_bill_is_the_linear_programmes(random_problem, lowest_bill, seed):
    problem = random_problem(seed)
    lowest, _ = lowest_bill(problem)
    saving = hem.bill(problem.net_kw, problem.prices)[0] - lowest
    for tie_break in ("flat", "greedy"):
        found = bill_under(hem.DynamicProgramme(tie_break), problem)
        # 1e-5 is the rounding of float32 schedules; the share is the flat tie-break's allowance.
        assert found == pytest.approx(lowest, abs=1e-4 * saving + 1e-5)
    assert bill_under(hem.SelfConsumption(), problem) >= lowest - 1e-5


@pytest.mark.parametrize("seed", range(40))
def test_negative_prices_forgo_only_the_gain_from_losses(random_problem, lowest_bill, seed):
    problem = random_problem(seed, negative=True)
    prices, efficiency = problem.prices, problem.batteries.efficiency[0]
    lowest, discharge_kw = lowest_bill(problem, either_or=True)
    penalty = np.maximum(-prices.export_price, 0) * (problem.net_kw[0] < 0)
    forgone = (efficiency**-2 - 1) * prices.step_hours * penalty @ discharge_kw
    for tie_break in ("flat", "greedy"):
        found = bill_under(hem.DynamicProgramme(tie_break), problem)
        assert lowest - 1e-4 <= found <= lowest + forgone + 1e-4


def test_a_month_of_a_home_matches_the_linear_programme(lowest_bill):
    homes = profiles.synthesise(profiles.builtin_households(), 1, np.random.default_rng(0), 5.5)
    problem = hem.Problem(
        homes.demand_kw,
        homes.pv_kw,
        homes.pv_size_kw,
        hem.BatteryRange().for_pv(homes.pv_size_kw),
        hem.Tariff().prices(homes.time, "Australia/Sydney"),
    ).select(steps=slice(30 * 48))
    lowest, _ = lowest_bill(problem)
    saving = hem.bill(problem.net_kw, problem.prices)[0] - lowest
    for tie_break in ("flat", "greedy"):
        found = bill_under(hem.DynamicProgramme(tie_break), problem)
        assert found == pytest.approx(lowest, abs=1e-4 * saving)


def test_flat_levels_the_exchange_and_greedy_acts_at_once():
    problem = hourly([0, 0, 0, 0, 4], [2, 4, 3, 1, 0], 0.5, 0.1, capacity_kwh=4)
    flat, greedy = (hem.DynamicProgramme(t).schedule(problem) for t in ("flat", "greedy"))
    assert flat.stored_kwh[0, 3] == greedy.stored_kwh[0, 3] == pytest.approx(4, abs=1e-3)
    assert greedy.battery_kw[0] == pytest.approx([2, 2, 0, 0, -4])
    assert (problem.net_kw + flat.battery_kw)[0] == pytest.approx([-5 / 3] * 3 + [-1, 0], abs=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_flat_has_the_least_squared_exchange_when_every_schedule_costs_the_same(seed):
    demand_kw, pv_kw = np.random.default_rng(seed).uniform(0, 4, (2, 16))
    problem = hourly(demand_kw, pv_kw, 0, 0)
    net_kw = problem.net_kw[0].astype(float)
    best = minimize(
        lambda kw: ((net_kw + kw) ** 2).sum(),
        np.zeros(16),
        bounds=[(-5, 5)] * 16,
        constraints=LinearConstraint(np.tri(16), 0, 4),
        tol=1e-10,
    )
    found = hem.DynamicProgramme().schedule(problem).battery_kw[0]
    assert found == pytest.approx(best.x, abs=2e-3)


@both_tie_breaks
def test_it_makes_room_at_a_small_export_charge_to_avoid_a_large_one(tie_break):
    problem = hourly([0] * 3, [5] * 3, 0.3, [-0.5, -0.01, -0.5], capacity_kwh=2, efficiency=0.9)
    stored_kwh = hem.DynamicProgramme(tie_break).schedule(problem).stored_kwh[0]
    assert stored_kwh == pytest.approx([2, 0, 2], abs=1e-3)
    assert "waste energy" in hem.DynamicProgramme.check(problem.prices)[0]


@both_tie_breaks
def test_export_above_import_is_refused_with_the_time_and_the_reason(tie_break):
    problem = hourly([1] * 3, [0] * 3, [0.3, 0.07, 0.3], 0.15)
    with pytest.raises(hem.HemError, match=r"T01:00.*0\.15 is above .* 0\.07.*not convex"):
        hem.DynamicProgramme(tie_break).schedule(problem)


def test_an_unknown_tie_break_is_refused():
    with pytest.raises(hem.HemError, match="flattest"):
        hem.DynamicProgramme("flattest")
