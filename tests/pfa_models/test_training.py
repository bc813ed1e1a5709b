from dataclasses import replace

import numpy as np
import pytest

import hem
import pfa_models


def test_the_seed_alone_decides_the_model(homes, rough_pfa):
    problem = homes(2, 10)
    first, again, other = (rough_pfa(problem, seed=seed).digest for seed in (1, 1, 2))
    assert first == again != other


def test_held_out_days_never_reach_the_weights(homes, rough_pfa):
    problem = homes(2, 10)
    factor = np.where(np.arange(480) < 8 * 48, 1, 2)
    first, second = map(rough_pfa, (problem, replace(problem, pv_kw=problem.pv_kw * factor)))
    assert first.scores.days == 2
    assert first.scores != second.scores
    np.testing.assert_array_equal(*(pfa.schedule(problem).battery_kw for pfa in (first, second)))


def test_two_days_of_one_home_with_no_pv_train_with_notices(homes, rough_pfa):
    problem = homes(1, 2)
    bare = hem.Problem(
        problem.demand_kw, 0 * problem.pv_kw, [0], hem.BatteryRange().for_pv(0), problem.prices
    )
    pfa = rough_pfa(bare)
    assert "other seasons" in pfa.notices[0]
    assert "no PV" in pfa.notices[1]
    hem.check_schedule(problem, pfa.schedule(problem))


@pytest.mark.parametrize("tie_break", ["flat", "greedy"])
def test_a_seasonal_tariff_with_export_charges_and_no_grid_charging(homes, rough_pfa, tie_break):
    tariff = hem.Tariff(
        periods=[
            {"from": "16:00", "to": "21:00", "days": "weekdays", "import_price": 0.5},
            {"from": "10:00", "to": "15:00", "months": [1, 7], "export_price": -0.03},
        ],
        grid_charging=False,
    )
    pfa = rough_pfa(homes(10, 40, tariff=tariff), tariff, effort=0.02, tie_break=tie_break)
    scores = pfa_models.evaluate(pfa, homes(10, 40, seed=1, tariff=tariff), tie_break)
    assert scores.policy.saving > scores.self_consumption.saving
    assert "negative price" in pfa.notices[0]


def test_what_cannot_be_learnt_from_is_refused(homes, rough_pfa):
    problem = homes(2, 3)
    with pytest.raises(pfa_models.ModelError, match="two days"):
        rough_pfa(problem.select(steps=slice(60)))
    with pytest.raises(pfa_models.ModelError, match="capacity_kwh"):
        rough_pfa(replace(problem, batteries=hem.Batteries([3, 3], 1, 0.95, 0)))
    with pytest.raises(pfa_models.ModelError, match="export_price"):
        rough_pfa(problem, hem.Tariff(export_price=0.01))
    generous = hem.Tariff(export_price=0.2)
    with pytest.raises(hem.HemError, match="not convex"):
        rough_pfa(homes(2, 3, tariff=generous), generous)
