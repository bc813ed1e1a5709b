import numpy as np
import pandas as pd
import pytest

import hem
import networks
import profiles
from networks import LIMIT_NAMES
from pipeline import run_study
from pipeline.stages.homes import draw_residents
from pipeline.studies.impact.cases import place
from pipeline.studies.impact.hosting import failure_column, hosting_capacity
from pipeline.study_file.study import random_stream

IMPACT = """
[limits]
max_voltage_v = 243
max_reading_v = 244

[impact]
runs = 3
pv_shares = [1.0, 0.0, 0.5]
battery_shares = [0.0, 1.0]
policies = ["self-consumption", "dp-flat", "dp-greedy"]
"""


@pytest.fixture(scope="module")
def run(write_study, tmp_path_factory, client):
    folder = tmp_path_factory.mktemp("impact")
    return run_study(write_study(folder, IMPACT, 'kind = "impact"'), folder / "run", client=client)


def test_batteries_nest_within_pv_homes_and_those_within_larger_shares():
    who = draw_residents(40, 100, seed=1, draw=0)
    fewer, more = (place(who, share, (0, 0.5, 1), 1.0) for share in (0.3, 0.8))
    assert (fewer.has_pv.sum(), more.has_pv.sum()) == (12, 32)
    assert np.all(fewer.has_pv <= more.has_pv)
    assert list(more.has_battery.sum(axis=1)) == [0, 16, 32]
    assert np.all(np.diff(more.has_battery.astype(int), axis=0) >= 0)
    assert np.array_equal(more.has_battery[-1], more.has_pv)


def test_one_reading_above_the_limit_ends_the_pv_that_is_hosted(run):
    cases = run.tables["cases"]
    too_high = cases[cases["highest_voltage_v"] > 244]
    assert 0 < len(too_high) < len(cases)
    assert (too_high["high_voltage_at"] != "").all()
    assert (too_high["outside_share"] > 0).all()


def test_a_case_matches_the_year_worked_out_directly(run):
    cases = run.tables["cases"].set_index(["policy", "run", "pv_share", "battery_share"])
    row, study = cases.loc["dp-flat", 2, 0.5, 1.0], run.study
    model, who = profiles.builtin_households(), draw_residents(12, 12, study.seed, 1)
    homes = model.draw_homes(1024, random_stream(study.seed, "homes", 1), 5.5)[who.trace]
    weather = model.stratified_weather(2, random_stream(study.seed, "weather", 1))
    traces = model.sample(homes, weather[row["weather_year"] - 1])
    prices = study.tariff.prices(traces.time, "Australia/Sydney")
    batteries = study.battery.for_pv(traces.pv_size_kw)
    problem = hem.Problem(traces.demand_kw, traces.pv_kw, traces.pv_size_kw, batteries, prices)
    battery_kw = hem.DynamicProgramme("flat").schedule(problem).battery_kw
    kw = traces.demand_kw + (who.pv_rank < 6)[:, None] * (battery_kw - traces.pv_kw)
    engine = networks.make_engine("batch", networks.read_feeder(study.feeder.path))
    flow = engine.solve(networks.Power(kw, traces.demand_kw * np.tan(np.arccos(0.95))))
    cost = np.maximum(kw, 0) * prices.import_price + np.minimum(kw, 0) * prices.export_price
    assert row["mean_bill"] == pytest.approx(cost.sum() / 2 / 12, rel=1e-4)
    assert row["pv_kw"] == pytest.approx(traces.pv_size_kw[who.pv_rank < 6].sum())
    assert row["transformer_loading"] == pytest.approx(flow.worst_winding_kva.max() / 30, rel=1e-4)
    assert row["highest_voltage_v"] == pytest.approx(flow.voltage_v.max(), rel=1e-5)
    assert row["loss_kwh"] == pytest.approx(flow.loss_kw.sum() / 2, rel=1e-3)


def test_policies_differ_only_where_there_are_batteries(run):
    cases = run.tables["cases"]
    assert run.summary["feeder_years"] == len(cases) == 3 * 3 * 3 * 2
    bills = cases.pivot(index=["battery_share", "pv_share", "run"], columns="policy")["mean_bill"]
    assert np.ptp(bills.loc[0.0].to_numpy(), axis=1).max() == 0
    full = bills.loc[1.0, 1.0]
    assert np.all(full["dp-greedy"] <= full["dp-flat"])
    assert np.all(full["dp-flat"] < full["self-consumption"])


def test_hosting_capacity_of_a_case_counted_by_hand():
    first_failures = {
        "high voltage": [0.2, 0.4, 0.4, 0.6, None],
        "line": [None, None, 0, 0.6, None],
    }
    rows = [
        {"policy": "p", "battery_share": 0.0, "run": run, "pv_share": share, "pv_kw": 100 * share}
        | {failure_column(limit): "" for limit in LIMIT_NAMES}
        | {
            failure_column(limit): limit[0] * (at[run] == share)
            for limit, at in first_failures.items()
        }
        for run in range(5)
        for share in (0.0, 0.2, 0.4, 0.6)
    ]
    found = hosting_capacity(pd.DataFrame(rows), confidence=0.9).set_index("limit")
    # The runs host 0, 0.2, 0, 0.4 and 0.6. The median lies between the least and the most of five
    # with a chance of 1 − 2/32.
    assert list(found.loc["any", ["low", "median", "high", "median_kw"]]) == [0, 0.2, 0.6, 20]
    assert list(found.loc["any", ["median_low", "median_high"]]) == [0, 0.6]
    assert list(found.loc["any", ["fails_at_once", "never_fails"]]) == [0.2, 0.2]
    culprit = found.loc["any", ["binds_first", "binds_first_share", "where"]]
    assert list(culprit) == ["high voltage", 0.6, "h"]
    assert list(found.loc["transformer", ["median", "never_fails"]]) == [0.6, 1]


def test_dispatch_is_one_more_policy_and_homes_may_have_cars(write_study, tmp_path, client):
    more = """[limits]
        transformer_loading = 2.3
        line_loading = 10
        [dispatch]
        availability = 1
        forecast_error = 0
        [impact]
        runs = 1
        pv_shares = [1]
        battery_shares = [0, 1]
        ev_share = 0.5
        policies = ["dispatch", "self-consumption"]"""
    run = run_study(write_study(tmp_path, more, 'kind = "impact"'), tmp_path / "run", client=client)
    cases = run.tables["cases"].set_index(["battery_share", "policy"])
    called, owners = cases.loc[1, "dispatch"], cases.loc[1, "self-consumption"]
    assert called["transformer_loading"] <= 2.3 < owners["transformer_loading"]
    assert called["above_before_kwh"] > called["above_kwh"] == 0
    assert called["mean_bill"] - owners["mean_bill"] == pytest.approx(called["owners_loss"] / 12)
    assert cases.loc[0, "transformer_loading"].nunique() == 1
    page = (run.folder / "report.html").read_text(encoding="utf-8")
    assert "Days called" in page
    assert "Cars charge" in page
