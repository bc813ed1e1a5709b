"""The valuation and the decision, on loadings whose answers can be worked by hand."""

import json
from dataclasses import replace
from math import exp, hypot

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pydantic import ValidationError

from pipeline.errors import StudyError
from pipeline.planning.accounts import PARTIES, Account, account
from pipeline.planning.decision import decide
from pipeline.planning.flips import find_flips
from pipeline.planning.futures import Futures, simulate_futures
from pipeline.planning.ledger import Ledger
from pipeline.planning.policy import Planner
from pipeline.planning.settings import Costs, Decision, Uncertainty, Valuation
from pipeline.studies.incentive.knowledge import known_paths
from pipeline.studies.incentive.loading import Loading
from pipeline.studies.incentive.peaks import peak_evidence
from pipeline.studies.incentive.settings import IncentiveStudy
from pipeline.studies.incentive.valuation import value_incentive
from pipeline.study_file.sections import Driver

NAN = np.nan


def certain(peak_kva, rating_kva, battery_kwh, price, length_m=None, paths=10):
    """The same future on every path. Peaks are by (year, cohort, transformer)."""
    peak_kva = np.array(peak_kva, dtype=float)
    years = len(peak_kva)
    length_m = np.zeros(peak_kva.shape[:2]) if length_m is None else length_m

    def each(values):
        return np.stack([np.array(values, dtype=float)] * paths)

    futures = Futures(each(np.ones(years)), each(np.linspace(0.5, 0.9, years)), each(price))
    loading = Loading(
        each(peak_kva),
        each(length_m),
        each(battery_kwh),
        np.array(rating_kva, dtype=float),
        np.zeros((paths, years), int),
        *np.zeros((2, paths, years, years + 1), int),
        each(battery_kwh) // 10,
        np.zeros((paths, years, years + 1)),
    )
    return futures, loading


def uncertain(paths, transformers=1, load=1.0, years=10, uncertainty=None):
    """Peaks rise with demand and weather, and batteries cut them."""
    futures = simulate_futures(uncertainty or Uncertainty(), paths, years, seed=1)
    rng = np.random.default_rng(1)
    weather = rng.integers(6, size=(paths, years))
    covered = np.c_[np.zeros(paths), futures.pv_share]
    level = (futures.demand * (0.88 + 0.05 * weather))[..., None] * (1 - 0.28 * covered[:, None])
    level[:, ~np.tri(years, years + 1, 1, dtype=bool)] = NAN
    rating = np.full(transformers, 800 / max(transformers, 1))
    peak = level[..., None] * rating * load * np.linspace(1, 0.7, transformers)
    length = np.maximum(level - 1.15, 0) * 900
    unsolved = np.zeros(level.shape, int)
    added = (covered * 223, 0 * level + 600 * 223 * covered[:, None])
    return futures, Loading(
        peak.astype("f4"), length, covered * 2230, rating, weather, unsolved, unsolved, *added
    )


@pytest.fixture(scope="module")
def three_years():
    peak = [[120, 90, NAN, NAN], [140, 110, 105, NAN], [170, 150, 130, 95]]
    length = [[10, 0, NAN, NAN], [30, 10, 0, NAN], [50, 40, 20, 0]]
    return certain(np.array(peak)[..., None], [100], [0, 100, 120, 150], [600, 500, 400], length)


def value(case, costs=None, **valuation):
    valuation = Valuation(**{"invest_years": 2, "expand_years": 1} | valuation)
    return value_incentive(*case, costs or Costs(), valuation, Decision(), seed=1)


def test_the_valuation_matches_a_case_worked_by_hand(three_years):
    d = exp(-0.06)
    first = 2000 * 20 + 1500 * 10 - 0.5 * 600 * 100
    second = d * (2000 * 35 + 1500 * 30 - 0.5 * 500 * 120)
    after_first = d**2 * (2000 * 50 + 1500 * 40 - 0.5 * 400 * 50)
    after_second = d**2 * (2000 * 30 + 1500 * 20 - 0.5 * 400 * 30)
    result = value(three_years)
    summary = result.summary()
    assert first + after_first > second + after_second
    assert summary["option_value"] == pytest.approx(first + after_first)
    assert summary["invest_now_value"] == pytest.approx(first + after_first)
    assert summary["defer_only_value"] == pytest.approx(second)
    assert summary["expansion_only_value"] == pytest.approx(after_first)
    assert summary["option_value_error"] == summary["waiting_value"] == 0
    assert (summary["invest_probability"], summary["expand_probability"]) == ([1, 0], [1])
    assert (summary["transformer_relief_kw"], summary["line_relief_m"]) == ([20, 35], [10, 30])
    # The whole fall in the peak counts: 30 kW, not 20, and then 55, not 50.
    thesis = summary["by_basis"]["equivalent-capacity"]["option_value"]
    assert thesis == pytest.approx(first + after_first + 2000 * (10 + 5 * d**2))

    rows = result.path_years.query("path == 1")
    assert rows["action"].tolist() == ["invest", "none", "expand"]
    assert_allclose(rows["payoff"], [first, second / d, after_first / d**2])
    assert_allclose(rows["waiting_cost_avoided"], [180 * (20 + 30 * d), 180 * 35, 180 * 50])
    assert_allclose(rows["present_value"], [first, 0, after_first])
    assert result.years["zero_payoff_share"][0] == pytest.approx((first + 30_000) / 60_000)


def test_a_build_delay_pays_now_for_relief_later(three_years):
    d = exp(-0.06)
    first = d * (2000 * 30 + 1500 * 20) - 0.5 * 600 * 100
    second = d**2 * (2000 * 40 + 1500 * 30) - d * 0.5 * 500 * 120
    summary = value(three_years, build_delay_years=1).summary()
    assert summary["invest_now_value"] == pytest.approx(first)
    assert summary["option_value"] == pytest.approx(second)
    assert summary["expand_probability"] == [0]
    assert value(three_years, build_delay_years=2).summary()["line_relief_m"] == [10, None]
    with pytest.raises(ValidationError, match="nothing would be in service"):
        value(three_years, build_delay_years=3)


def test_relief_is_counted_for_each_transformer_and_may_be_negative():
    case = certain([[[110, 40], [135, 10]]], [100, 100], [0, 10], [600])
    for basis, relief in (("avoided-overload", -25), ("equivalent-capacity", 5)):
        summary = value(case, Costs(basis=basis), invest_years=1, expand_years=0).summary()
        assert summary["transformer_relief_kw"] == [relief]
        assert summary["invest_now_value"] == pytest.approx(2000 * relief - 3000)
        assert summary["option_value"] == max(summary["invest_now_value"], 0)


@pytest.mark.parametrize(
    ("fee", "per_kw"),
    [(180, 2000), (1e6, 2000), (50, 50 * (1 - exp(-2.4)) / (1 - exp(-0.06))), (0, 0)],
)
def test_a_kw_earns_the_cheaper_of_buying_it_and_bearing_it_for_the_life_of_wires(fee, per_kw):
    peak = np.full((5, 6, 1), 100)
    peak[:, 0] = 101
    case = certain(peak, [100], [0] + [10] * 5, [600] * 5)
    costs = Costs(utility_share=0, overload_per_kw_year=fee)
    found = value(case, costs, invest_years=5, expand_years=0).summary()
    assert found["option_value"] == pytest.approx(per_kw)


@pytest.mark.parametrize("seed", range(6))
def test_the_option_is_worth_at_least_any_fixed_plan_and_at_most_foresight(seed):
    futures, loading = uncertain(120, load=1.2, years=3)
    noise = np.random.default_rng(seed).normal(1, 0.1, loading.transformer_kva.shape)
    case = futures, replace(loading, transformer_kva=loading.transformer_kva * noise)
    result = value(case, Costs(utility_share=0.3), invest_years=3, expand_years=0)
    payoff = result.path_years.pivot(index="path", columns="year", values="payoff").to_numpy()
    present, summary = payoff * np.exp(-0.06 * np.arange(3)), result.summary()
    assert summary["option_value"] >= present.mean(axis=0).max() - 1e-6
    assert summary["waiting_value"] >= 0
    upper = summary["option_value_bracket"]["upper"]
    assert upper == pytest.approx(np.maximum(present.max(axis=1), 0).mean())


def test_an_unknown_peak_is_refused_rather_than_valued():
    case = certain([[[110], [NAN]]], [100], [0, 10], [600])
    with pytest.raises(StudyError, match="year 1 of future 1"):
        value(case, invest_years=1, expand_years=0)


@pytest.fixture(scope="module")
def study():
    return uncertain(1000)


@pytest.fixture(scope="module")
def valued():
    """Only a sixth of these futures invest, so the rule for investing needs many."""
    return value_incentive(*uncertain(4000), Costs(), Valuation(), Decision(), seed=1)


def test_the_compound_option_lies_between_deferring_and_the_two_options_apart(valued):
    for summary in valued.summary()["by_basis"].values():
        defer, expand = summary["defer_only_value"], summary["expansion_only_value"]
        assert 0 < defer < summary["option_value"] < defer + expand
        assert summary["invest_now_value"] < summary["option_value"]
    json.dumps(valued.summary(), allow_nan=False)


def test_the_bracket_on_the_fitted_model_agrees_with_the_scored_value(valued):
    summary = valued.summary()
    bounds, option = summary["option_value_bracket"], summary["option_value"]
    assert summary["defer_only_value"] < bounds["lower"] < bounds["upper"]
    assert abs(bounds["model_lower"] - option) < 3 * hypot(
        summary["option_value_error"], valued.bracket.lower_error
    )
    assert 0 < bounds["model_upper"] - bounds["model_lower"] < 0.1 * option


def test_the_brackets_new_paths_follow_the_studys_own_process():
    futures = simulate_futures(
        Uncertainty(pv_share=Driver(start=0.9, drift=0, volatility=0.2)), 50, 6, 1
    )
    paths = known_paths(futures, invest_years=3)
    for date in range(5):
        shocks = np.zeros((3, 50))
        growth = np.log(paths["pv_trend"][:, date + 1] / paths["pv_trend"][:, date])
        shocks[1] = (growth + 0.2**2 / 2) / 0.2
        stepped = paths.dynamics.step(date, paths.at(date).drivers, shocks)
        for name in (name for name in paths.drivers if name.startswith("pv")):
            assert_allclose(stepped[name], paths[name][:, date + 1])


def test_the_value_by_weather_is_that_of_a_world_with_only_that_weather():
    futures, loading = certain(np.full((2, 3, 1), 100), [100], [0, 10, 10], [600, 600], paths=3000)
    weather = np.random.default_rng(1).integers(2, size=(3000, 2))
    peak = loading.transformer_kva.copy()
    peak[:, :, 0, 0] += 50 * weather
    case = futures, replace(loading, transformer_kva=peak, weather_year=weather)
    summary = value(case, expand_years=0, discount_rate=0).summary()
    assert summary["invest_probability"] == [1, 0]
    assert_allclose(summary["option_value_by_weather"], [-3000, 50 * 2000 - 3000], atol=3000)


@pytest.mark.parametrize("delay", [0, 2])
def test_a_year_of_ownership_costs_the_annuity_whatever_the_life(delay):
    ledger, d = Ledger(years=10, discount_rate=0.06, delay_years=delay), exp(-0.06)
    for life in (1, 3, 10, 40):
        # Due in each year of service, so it carries interest for the years of building.
        annuity = (1 - d) / (1 - d**life) / d**delay
        served = np.arange(2 + delay, 10)
        assert ledger.net_cost(1.0, 3, life) == pytest.approx(annuity * sum(d**served))


def test_under_falling_prices_a_year_of_ownership_costs_the_same_wherever_the_horizon_falls():
    """A battery that is sold at the horizon for its value left must cost what renting one would."""
    prices, d = 600 * np.exp(-0.1 * np.arange(12))[None], exp(-0.06)
    rent = prices[0] * (1 - exp(-0.16)) / (1 - exp(-0.16 * 4))
    for years in (3, 6, 9, 12):
        cost = Ledger(years, 0.06, 0).net_cost(prices[:, :years], 3, 4, price_drift=-0.1)
        assert cost == pytest.approx(sum(rent[2:years] * d ** np.arange(2, years)))


def test_the_decision_values_what_is_left_of_a_battery_at_its_falling_price():
    futures, loading = certain(np.full((1, 2, 1), 90), [100], [0, 10], [600])
    falling = replace(futures, price_drift=np.log(0.5)), loading
    choice = choose(
        falling, Costs(), Decision(battery_life_years=2), invest_years=1, expand_years=0
    )
    # Its second year is worth half its first, so a third of the price is left.
    assert choice.strategies["subsidise_now"].batteries == pytest.approx(0.5 * 6000 * 2 / 3)


def test_renewal_is_at_the_price_of_its_own_year():
    prices = np.array([[900, 800, 700, 600, 500, 400.0]])
    # Ordered in years 1 and 4, the second serves in years 5 and 6 and has one year of three left.
    assert Ledger(6, 0, delay_years=1).net_cost(prices, 1, 3) == pytest.approx(900 + 600 * 2 / 3)


def planner_of(case, costs=None, decision=None, currency="$", **valuation):
    futures, loading = case
    sections = {"costs": costs or Costs(), "decision": decision or Decision()}
    study = IncentiveStudy(
        feeder={"path": "none"}, valuation=Valuation(**valuation), currency=currency, **sections
    )
    names = tuple(f"tx{number}" for number in range(len(loading.rating_kva)))
    return Planner(study, peak_evidence(study, futures, loading, names, 223), futures)


def choose(case, costs, decision=None, **valuation):
    settings = {"invest_years": 2, "expand_years": 1, "discount_rate": 0} | valuation
    return decide(planner_of(case, costs, decision, **settings))


def test_each_strategys_cost_matches_a_case_worked_by_hand(three_years):
    choice = choose(three_years, Costs())
    cost = {name: strategy.expected_cost for name, strategy in choice.strategies.items()}
    # A year's use: 50 a kVA, 37.5 a metre, and a twentieth of a battery's price.
    assert cost["never"] == pytest.approx(180 * (20 + 40 + 70) + 135 * (10 + 30 + 50))
    assert cost["subsidise_now"] == pytest.approx(3 * 30 * 100 + 180 * 60 + 135 * 50)
    assert cost["reinforce_now"] == pytest.approx(3 * 50 * 60 + 180 * 10 + 37.5 * 90)
    assert cost["flexible"] == cost["best_fixed"] == min(cost.values())
    assert choice.summary()["fitted_policy_cost"] == pytest.approx(cost["flexible"])
    assert choice.summary()["first_overload_year"] == 1
    assert choice.summary()["batteries_not_enough_year"] == 2


def test_an_expansion_pays_only_for_the_batteries_that_it_adds(three_years):
    lives = Decision(battery_life_years=1)
    planner = planner_of(three_years, None, lives, invest_years=2, expand_years=1, discount_rate=0)
    states = np.array([[[1, 1, 3]]]) * planner.moves.packages
    (whole_price,) = planner.score(states, Account(subsidy=1))
    assert_allclose(whole_price.scored, 100 * (600 + 500 + 400) + 50 * 400)


def test_a_delayed_transformer_leaves_the_first_years_overload_to_be_paid():
    case = certain(np.full((3, 4, 1), 155), [100], [0, 1, 1, 1], [600] * 3)
    choice = choose(case, Costs(), Decision(transformer_fixed_cost=4000), build_delay_years=1)
    flexible = choice.strategies["flexible"]
    assert (flexible.overload, flexible.wires) == pytest.approx((180 * 55, 124_000 * 2 / 40))
    assert choice.recommendation.startswith(
        "Reinforce now, for $124,000: a 160 kVA transformer in place of 100 kVA."
    )


def test_discounting_a_delay_and_a_renewal_together_match_a_case_worked_by_hand():
    peak = np.full((4, 5, 1), 104)
    peak[:, 0] = 155
    case = certain(peak, [100], [0, 100, 100, 100, 100], [600, 500, 400, 300])
    settings = {"expand_years": 2, "discount_rate": 0.06, "build_delay_years": 1}
    choice = choose(case, Costs(), Decision(battery_life_years=2), **settings)
    cost = {name: strategy.expected_cost for name, strategy in choice.strategies.items()}
    d = exp(-0.06)
    assert cost["never"] == pytest.approx(180 * 55 * (1 + d + d**2 + d**3))
    # Ordered in years 1 and 3. The second batteries serve for one of their two years.
    batteries = 0.5 * 100 * (600 + 400 * d**2 / (1 + d))
    assert cost["subsidise_now"] == pytest.approx(batteries + 180 * (55 + 4 * (d + d**2 + d**3)))
    assert cost["reinforce_now"] == pytest.approx(2000 * 60 * (1 - d**3) / (1 - d**40) + 180 * 55)
    assert choice.today.action == "reinforce"


def test_wires_that_cost_nothing_are_ordered_at_once(three_years):
    choice = choose(three_years, Costs(transformer_per_kw=0, line_per_m=0))
    assert choice.today.action == "reinforce"
    assert choice.summary()["reinforce_probability"] == [1, 0, 0]
    assert choice.strategies["flexible"].expected_cost == 0


def test_only_the_transformers_that_need_it_are_replaced_each_in_its_own_year():
    peak = np.full((3, 4, 80), 20.0)
    peak[:, :, 3], peak[2:, :, 70], peak[:, :, 79] = 48, 95, 7400
    choice = choose(certain(peak, [25] * 79 + [2500], [0, 1, 1, 1], [600] * 3), Costs())
    assert choice.works[["asset", "cost"]].values.tolist() == [["tx3", 50_000], ["tx79", 1e7]]
    assert choice.strategies["flexible"].expected_cost == pytest.approx(50 * (3 * 5025 + 75))


def test_without_a_transformer_only_line_is_replaced():
    length = np.array([0, 95, 95])[:, None] * np.ones(4)
    choice = choose(certain(np.zeros((3, 4, 0)), [], [0, 1, 1, 1], [600] * 3, length), Costs())
    assert choice.today.action == "wait"
    assert choice.summary()["reinforce_probability"] == [0, 1, 0]
    assert choice.strategies["flexible"].expected_cost == pytest.approx(2 * 37.5 * 100)


def test_a_feeder_with_room_to_spare_is_left_alone():
    futures, loading = uncertain(200, load=0.3)
    loading = replace(loading, overloaded_length_m=0 * loading.overloaded_length_m)
    summary = decide(planner_of((futures, loading))).summary()
    assert summary["recommendation"].startswith("Do nothing")
    assert summary["strategies"]["flexible"]["expected_cost"] == 0
    assert summary["firm"]
    assert summary["batteries_not_enough_year"] is None


def test_subsidising_pays_up_to_the_break_even_share_and_no_further():
    case = certain([[[155], [100]]], [100], [0, 100], [600])

    def at(share):
        return choose(case, Costs(utility_share=share), invest_years=1, expand_years=0)

    assert at(0.1).summary()["break_even_share"] == pytest.approx(50 * 60 / (60 * 100))
    assert (at(0.49).today.action, at(0.51).today.action) == ("subsidise", "reinforce")


def test_no_move_on_a_path_depends_on_that_paths_weather():
    futures, loading = uncertain(300, load=1.2, years=4)
    settings = Costs(utility_share=0.15), Valuation(invest_years=2, expand_years=2)
    peak = loading.transformer_kva.copy()
    peak[:3, 1:, 0] *= np.array([0.8, 1.2, 1.3])[:, None, None]
    cases = [(futures, loading), (futures, replace(loading, transformer_kva=peak))]

    before, after = (
        value_incentive(replace(futures, simulated=None), x, *settings, Decision(), 1).path_years[
            :12
        ]
        for _, x in cases
    )
    assert before["action"].tolist() == after["action"].tolist()
    assert (before["present_value"] != after["present_value"]).any()

    planner = planner_of(cases[0], settings[0], invest_years=2, expand_years=2)
    harder = {
        name: one._replace(values=one.values * np.where(planner.evidence.path < 3, 3, 1))
        for name, one in planner.evidence.measures.items()
    }
    other = replace(planner, evidence=replace(planner.evidence, measures=harder))
    (before,), (after,) = (one.policies([(one.aim(), None)]) for one in (planner, other))
    assert_array_equal(before[:, :3], after[:, :3])
    costs = [one.score(before[:1], one.aim())[0].scored[0, :3] for one in (planner, other)]
    assert (costs[0] < costs[1]).all()


@pytest.mark.parametrize(
    ("transformers", "load", "share"), [(0, 1, 0.5), (1, 0.95, 0.5), (1, 1.1, 0.15), (8, 1.3, 0.2)]
)
def test_the_fitted_policy_is_never_clearly_worse_than_a_fixed_plan(transformers, load, share):
    case = uncertain(600, transformers, load, years=6)
    choice = choose(case, Costs(utility_share=share), invest_years=3, expand_years=3)
    for name, strategy in choice.strategies.items():
        extra = choice.path_costs[name] - choice.path_costs["flexible"]
        assert strategy.extra_cost == pytest.approx(extra.mean())
        shortfall = choice.path_costs["fitted_policy"] - choice.path_costs[name]
        assert shortfall.mean() <= 3 * shortfall.sem() + 1e-6
        parts = strategy.batteries + strategy.wires + strategy.overload
        assert parts == pytest.approx(choice.path_costs[name].mean())
    json.dumps(choice.summary(), allow_nan=False)


def test_following_a_triggers_words_reproduces_the_policy(study):
    planner = planner_of(study, Costs(line_overload_per_m_year=0), currency="£")
    choice = decide(planner)
    (row,) = choice.steps.query("remedy == 'transformer'").itertuples()
    threshold = float(row.trigger.split("passes ")[1].split(" kVA")[0].replace(",", ""))
    # The mean peak is 800 kVA times the demand, times the weather's mean of 1.005.
    is_over = 804 * study[0].demand > threshold
    signalled = np.where(is_over.any(axis=1), is_over.argmax(axis=1) + 1, 11)
    made = choice.path_costs["reinforce_year"].replace(0, 11)
    assert (abs(signalled - made) <= 1).mean() > 0.9
    assert "£" in choice.recommendation
    assert "£" in row.trigger


def test_few_paths_or_a_close_call_bring_a_warning():
    few = choose(uncertain(30, years=3), Costs())
    assert "30 futures are too few" in few.warnings[0]
    case = uncertain(400, load=1.1, years=1)
    share = choose(case, Costs(), invest_years=1, expand_years=0).summary()["break_even_share"]
    close = choose(case, Costs(utility_share=share * 0.999), invest_years=1, expand_years=0)
    assert not close.summary()["firm"]
    assert close.today.action == "subsidise"
    assert "is not firm: it beats" in close.warnings[0]


def test_many_paths_in_few_draws_are_never_firm():
    futures, loading = uncertain(400, load=2, years=3)
    assert choose((futures, loading), Costs()).summary()["firm"]
    few = choose((replace(futures, paths_a_draw=40), loading), Costs())
    assert "only 10 draws" in few.warnings[0]


def test_a_study_with_no_pv_never_subsidises():
    none = Uncertainty(pv_share=Driver(start=0, drift=0.05, volatility=0.05))
    case = uncertain(100, load=1.2, years=3, uncertainty=none)
    assert value(case).summary()["invest_probability"] == [0, 0]
    summary = choose(case, Costs()).summary()
    assert (summary["break_even_share"], sum(summary["subsidise_probability"])) == (None, 0)


def test_the_battery_price_and_more_paths_leave_the_power_flows_drivers_untouched():
    other = Uncertainty(
        battery_price=Driver(start=0, drift=0.1, volatility=0.3),
        correlation={"demand_battery_price": 0.5, "pv_share_battery_price": -0.5},
    )
    few, many = simulate_futures(Uncertainty(), 11, 20, 3), simulate_futures(other, 500, 20, 3)
    assert_array_equal(few.demand, many.demand[:11])
    assert_array_equal(few.pv_share, many.pv_share[:11])
    assert (np.diff(many.pv_share) >= 0).all()
    assert many.pv_share.max() == 1


def test_the_value_of_waiting_is_positive_just_when_the_advice_is_to_wait():
    for peak_kva, action in ((110, "wait"), (155, "reinforce")):
        case = certain([[[peak_kva], [peak_kva]]], [100], [0, 100], [600])
        summary = choose(case, Costs(), invest_years=1, expand_years=0).summary()
        # A year of 60 kVA more costs 3,000, and so do the batteries, which relieve nothing.
        assert summary["action"] == action
        assert summary["waiting_value"] == pytest.approx(min(3000 - 180 * (peak_kva - 100), 3000))
        assert summary["outlay_today"] == 120_000 * (action == "reinforce")


def test_the_advice_flips_where_a_case_worked_by_hand_does():
    case = certain([[[130], [130]]], [100], [0, 100], [600])
    planner = planner_of(case, invest_years=1, expand_years=0, discount_rate=0)
    flips = find_flips(planner, decide(planner)).set_index("key")
    # 30 kW cost 5,400 a year to bear, and 60 kVA cost 3,000 a year to own.
    assert flips["flips_at"].to_dict() == pytest.approx(
        {"costs.overload_per_kw_year": 100, "costs.transformer_per_kw": 3600}, rel=0.03
    )
    assert set(flips["action"]) == {"wait"}


def test_the_thesiss_cost_of_delay_is_a_substation_battery_of_twice_the_overload():
    case = certain([[[130], [130]]], [100], [0, 100], [600])
    costs = Costs(overload_cost="substation-battery", substation_battery_hours=3)
    never = choose(case, costs, invest_years=1, expand_years=0).strategies["never"]
    # 60 kW for three hours, of which the first of ten years is worth most as prices fall.
    assert never.expected_cost == pytest.approx(180 * 600 / sum(np.exp(-0.082 * np.arange(10))))


def test_a_subsidy_moves_money_from_the_utility_to_the_homes_and_costs_society_nothing():
    case = uncertain(200, load=1.2, years=3)

    def parties(share):
        planner = planner_of(case, Costs(utility_share=share), invest_years=3, expand_years=0)
        subsidised = np.full((1, 1, 3), planner.moves.packages)
        scores = planner.score(subsidised, *(account(planner.study, one) for one in PARTIES))
        return np.array([one.scored.mean() for one in scores])

    utility, homes, society = parties(0.5) - parties(0.2)
    assert (homes, society) == pytest.approx((-utility, 0))
    assert utility > 0


def test_batteries_that_pay_for_their_owners_are_chosen_for_society_but_not_for_the_utility():
    case = uncertain(200, load=0.3, years=3)
    case = case[0], replace(case[1], overloaded_length_m=0 * case[1].overloaded_length_m)
    case = case[0], replace(case[1], bill_saving=3 * case[1].bill_saving)
    actions = [choose(case, Costs(), Decision(minimise=one)).today.action for one in PARTIES]
    assert actions == ["wait", "subsidise", "subsidise"]
