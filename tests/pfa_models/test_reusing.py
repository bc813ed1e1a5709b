from dataclasses import replace

import numpy as np
import pytest

import hem
import pfa_models
from pfa_models.other_tariffs import random_tariff

NIGHT = hem.Tariff(
    import_price=0.32,
    export_price=0.05,
    periods=[{"from": "00:00", "to": "06:00", "import_price": 0.08}],
)


def reused(pfa, problem, tariff, batteries=None, **settings):
    given = (tariff, batteries or hem.BatteryRange(), pfa_models.TrainingSettings(**settings))
    return pfa_models.reuse(pfa, problem, *given, np.random.default_rng(0))


def test_with_its_own_tariff_a_pfa_is_scored_and_never_changed(pfa, homes):
    problem = homes(4, 30, seed=1)
    again = reused(pfa, problem, hem.Tariff(), least_saving_share=1)
    assert again.digest == pfa.digest
    assert again.trial.scores == pfa_models.evaluate(pfa, problem)
    assert "earned less than 100%" in again.trial.doubt


def test_prices_in_cents_give_the_schedules_of_prices_in_dollars(pfa, homes):
    periods = [
        one.model_copy(update={"import_price": 100 * one.import_price})
        for one in pfa.tariff.periods
    ]
    cents = hem.Tariff(import_price=15, export_price=8, periods=periods)
    dollars, problem = homes(12, 30, seed=1), homes(12, 30, seed=1, tariff=cents)
    carried = reused(pfa, problem, cents, least_saving_share=0.5)
    assert "no tuning" in carried.trial.account
    expected_kw = pfa.schedule(dollars).battery_kw
    np.testing.assert_allclose(carried.schedule(problem).battery_kw, expected_kw, atol=1e-3)


def test_a_pfa_that_falls_short_is_tuned_and_then_saves_more_on_other_homes(pfa, homes):
    problem, others = (homes(12, 365, seed, NIGHT) for seed in (1, 2))
    tuned = reused(pfa, problem, NIGHT, effort=0.15, least_saving_share=0.99)
    untuned = reused(pfa, problem.select(steps=slice(480)), NIGHT, least_saving_share=0.99)
    assert "tuned briefly" in tuned.trial.account
    assert "needs at least 28 days" in untuned.trial.doubt
    after, before = (pfa_models.evaluate(one, others).saving_share for one in (tuned, untuned))
    assert after > before + 0.005
    assert pfa_models.Pfa.from_bytes(tuned.to_bytes()).tariff == NIGHT


def test_other_batteries_and_a_ban_on_grid_charging_are_kept_to(pfa, homes):
    tariff = hem.Tariff(grid_charging=False)
    size = {"up_to_pv_kw": 20, "capacity_kwh": 20, "power_kw": 2}
    batteries = hem.BatteryRange(efficiency=0.9, min_charge=0, sizes=[size])
    problem = homes(3, 10, tariff=tariff)
    problem = replace(problem, batteries=batteries.for_pv(problem.pv_size_kw))
    schedule = reused(pfa, problem, tariff, batteries).schedule(problem)
    hem.check_schedule(problem, schedule)
    assert schedule.stored_kwh.max() > 10


def test_the_dp_can_solve_every_made_up_tariff(homes):
    rng, time = np.random.default_rng(0), homes(1, 7).prices.time
    for _ in range(60):
        assert hem.DynamicProgramme.check(random_tariff(rng, True).prices(time)) == ()


def test_imitation_follows_the_dp_s_charge_more_closely_than_training_on_the_bill(homes, rough_pfa):
    problem = homes(12, 365)
    best_kwh = hem.DynamicProgramme("flat").schedule(problem).stored_kwh
    errors = [
        np.std(
            rough_pfa(problem, effort=0.06, method=method).schedule(problem).stored_kwh - best_kwh
        )
        for method in ("imitation", "bill")
    ]
    assert errors[0] < 0.95 * errors[1]


def test_a_tie_break_that_it_was_not_taught_is_refused(pfa, homes):
    given = (
        hem.Tariff(),
        hem.BatteryRange(),
        pfa_models.TrainingSettings(),
        np.random.default_rng(0),
    )
    with pytest.raises(pfa_models.ModelError, match="tie_break"):
        pfa_models.reuse(pfa, homes(1, 3), *given, tie_break="greedy")
