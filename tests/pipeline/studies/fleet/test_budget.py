from itertools import product

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.stats import ttest_1samp

from pipeline.planning.advice import FIRM_CONFIDENCE
from pipeline.studies.fleet.budget import Options, choose, shadow_price
from pipeline.studies.fleet.deciding import Verdict
from pipeline.studies.fleet.results import joint_error


def random_fleet(rng, feeders):
    """With equal prices, free works, and works that lose money."""
    fleet = []
    for _ in range(feeders):
        outlay = np.append(0, 100.0 * rng.integers(0, 30, rng.integers(0, 4)))
        gain = np.append(0, rng.normal(outlay[1:] / 2, 400))
        order = np.argsort(-gain, kind="stable")
        fleet.append(Options(outlay[order], gain[order]))
    return fleet


def totals(fleet, chosen):
    return np.sum(
        [(one.outlay[at], one.gain[at]) for one, at in zip(fleet, chosen, strict=True)], 0
    )


@pytest.mark.parametrize("seed", range(4))
def test_the_budgets_choice_is_an_exhaustive_searchs(seed):
    rng = np.random.default_rng(seed)
    for _ in range(25):
        fleet, budget = random_fleet(rng, 6), 100.0 * rng.integers(0, 70)
        every = [totals(fleet, one) for one in product(*(range(len(f.gain)) for f in fleet))]
        outlay, gain = totals(fleet, choose(fleet, budget))
        assert outlay <= budget
        assert gain == pytest.approx(max(gain for outlay, gain in every if outlay <= budget))


def test_a_large_fleets_choice_is_a_dynamic_programmes():
    fleet, hundreds = random_fleet(np.random.default_rng(0), 1500), 4000
    best = np.zeros(hundreds + 1)
    for one in fleet:
        shifted = [
            np.append(np.full(int(o) // 100, -np.inf), best)[: len(best)] for o in one.outlay
        ]
        best = np.max(shifted + one.gain[:, None], axis=0)
    assert totals(fleet, choose(fleet, 100.0 * hundreds))[1] == pytest.approx(best[-1], abs=1e-5)


def test_the_price_of_money_is_the_linear_programmes_dual():
    fleet = random_fleet(np.random.default_rng(1), 40)
    outlay, gain = (np.concatenate(part) for part in zip(*fleet, strict=True))
    one_each = np.repeat(np.eye(40), [len(one.gain) for one in fleet], axis=1)
    relaxed = linprog(-gain, [outlay], [9050], one_each, np.ones(40))
    assert shadow_price(fleet, 9050) == pytest.approx(-relaxed.ineqlin.marginals[0])
    assert shadow_price(fleet, 1e9) == shadow_price(fleet, None) == 0


def test_a_fleets_error_counts_the_luck_that_its_feeders_share():
    rng = np.random.default_rng(0)
    luck, own = rng.normal(size=(3000, 16)), rng.normal(size=(2, 3000, 16))
    first, second = (luck + own[0])[:, :8], luck + own[1]
    stated = [joint_error(pair) ** 2 for pair in zip(first, second, strict=True)]
    assert np.mean(stated) == pytest.approx(np.var(first.mean(1) + second.mean(1)), rel=0.06)


def verdict(gain, tolerance=0.0):
    gain = np.array([gain, np.zeros(len(gain))])
    return Verdict(np.array([100.0, 0]), gain, gain, tolerance, True, None, None)


def test_advice_is_firm_just_when_students_t_says_so():
    for gain in np.random.default_rng(0).normal(3, 1, (100, 4)):
        is_firm = ttest_1samp(gain, 0, alternative="greater").pvalue < 1 - FIRM_CONFIDENCE
        assert verdict(gain).firmness() == ("firm" if is_firm else "unsettled")


def test_firm_advice_is_unsettled_or_tied_at_the_budgets_edge():
    gain = [199, 201, 198, 202]
    assert [verdict(gain).firmness(price) for price in (0, 2, 4)] == ["firm", "unsettled", "firm"]
    assert verdict(gain, tolerance=10).firmness(2) == "tied"
