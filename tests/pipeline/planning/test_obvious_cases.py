"""Whole plans for streets whose answers a planner could give at a glance."""

import json
from itertools import product

import numpy as np
import pytest

import networks
from pipeline import read_study, run_study
from pipeline.planning.policy import Planner
from pipeline.studies.incentive import run as main_study

STUDY = """
preset = "australia"
scenarios = []
[feeder]
path = "street.dss"
[households]
weather_years = 3
[battery]
policy = "self-consumption"
[inverters]
volt_var = false
volt_watt = false
[uncertainty]
demand = { drift = 0, volatility = 0 }
pv_share = { start = 0.5, drift = 0, volatility = 0 }
battery_price = { volatility = 0 }
ev_share = { start = 0, drift = 0 }
battery_share = { start = 0, drift = 0 }
[valuation]
paths = 24
option_paths = 10
horizon_years = 3
invest_years = 1
expand_years = 0
[power_flow]
audit_steps = 2
"""


def street(kva=200, source_pu=1.0, phases="123", line_a=400, ohm_per_km=0.1):
    """Eighteen homes, which peak at about 70 kW."""
    lines = [
        "Set DefaultBaseFrequency=50",
        f"New Circuit.street basekv=11 pu={source_pu} mvasc3=200 mvasc1=200",
        "New Transformer.tx buses=[sourcebus b0] conns=[delta wye] kvs=[11 0.41] "
        f"kvas=[{kva} {kva}] xhl=2 %loadloss=0.6",
        f"New Linecode.c nphases=3 r1={ohm_per_km} x1=0.07 r0={4 * ohm_per_km} x0=0.28 c1=0 c0=0 "
        f"units=km normamps={line_a}",
    ]
    for home in range(18):
        lines += [
            f"New Line.l{home} bus1=b{home} bus2=b{home + 1} linecode=c length=5 units=m",
            f"New Load.h{home} bus1=b{home + 1}.{phases[home % len(phases)]} phases=1 kv=0.23 kw=3",
        ]
    return "\n".join(lines)


@pytest.fixture
def plan(tmp_path, client):
    def plan(model, out="run", **keys):
        (tmp_path / "street.dss").write_text(model)
        (tmp_path / "study.toml").write_text(STUDY)
        overrides = {key.replace("__", "."): value for key, value in keys.items()}
        run = run_study(
            read_study(tmp_path / "study.toml", overrides), tmp_path / out, client=client
        )
        decision, works = run.summary["decision"], run.tables["works"]
        assert decision["outlay_today"] == pytest.approx(works["cost"].sum())
        assert (decision["waiting_value"] > 0) == (decision["action"] == "wait") == works.empty
        assert run.summary["audit_voltage_error_pu"] < 1e-4
        return run

    return plan


def remedies(run):
    return set(run.tables["works"]["remedy"])


def measures(run):
    return run.tables["measures"].set_index("measure")


def test_a_healthy_feeder_needs_nothing(plan):
    run = plan(street())
    decision = run.summary["decision"]
    assert decision["recommendation"].startswith("Do nothing")
    assert (decision["ceiling_price_per_kw_year"], decision["remains"]) == (None, [])
    assert not (run.folder / "works.dss").exists()
    assert "option_value" in run.summary


def test_a_high_source_needs_a_tap_change_whose_script_lowers_the_users_own_model(plan):
    run = plan(model := street(source_pu=1.07))
    assert run.tables["works"][["remedy", "asset", "cost"]].values.tolist() == [["tap", "tx", 1250]]
    assert measures(run).loc["homes_high", ["today", "after_works"]].tolist() == [18, 0]
    (run.folder / "after.dss").write_text(f"{model}\nredirect works.dss")
    engine = networks.make_engine("opendss", networks.read_feeder(run.folder / "after.dss"))
    assert 235 < engine.solve(networks.Power(np.zeros((18, 1)))).voltage_v.max() < 248


def test_one_heavy_phase_needs_rebalancing(plan):
    run = plan(street(kva=100, phases="1"))
    assert remedies(run) == {"rebalance"}
    assert run.tables["works"]["detail"].value_counts().tolist() == [6, 6]
    assert run.summary["decision"]["outlay_today"] == pytest.approx(1000 + 12 * 150)


def test_a_small_brief_overload_and_a_dear_transformer_need_a_contract(plan):
    keys = {
        "seed": 1,
        "uncertainty__battery_share": {"start": 0.9, "drift": 0, "ceiling": 0.9},
        "uncertainty__pv_share__start": 0.9,
        "households__weather_years": 6,
        "valuation__paths": 48,
        "decision__transformer_fixed_cost": 1e6,
        "costs__energy_at_risk_per_kwh": 1000,
    }
    run = plan(street(kva=63), **keys)
    assert remedies(run) == {"battery-contract"}
    at_risk, decision = measures(run).loc["transformer_at_risk_kwh"], run.summary["decision"]
    assert 1000 * (at_risk["today"] - at_risk["after_works"]) > decision["outlay_today"]
    assert decision["tender"]["year"] == 1
    assert decision["tender"]["hours"] < 8

    # A change of price solves nothing, and no contract is made above the ceiling.
    for share, expected in ((0.9, {"battery-contract"}), (1.1, set())):
        price = {
            "remedies__battery_contract__price_per_kw_year": share
            * decision["ceiling_price_per_kw_year"]
        }
        again = plan(street(kva=63), f"at {share}", **keys, **price)
        assert (remedies(again), again.record["computed_chunks"]) == (expected, {})


def test_a_large_overload_needs_a_transformer(plan):
    run = plan(street(kva=25))
    assert run.tables["works"][["remedy", "asset"]].values.tolist() == [["transformer", "tx"]]
    at_risk = measures(run).loc["transformer_at_risk_kwh"]
    assert at_risk["after_works"] < 0.01 * at_risk["today"]
    assert (
        json.loads((run.folder / "summary.json").read_text())["decision"]["action"] == "reinforce"
    )


def test_thin_cable_is_replaced_by_name_from_the_substation_outwards(plan):
    run = plan(street(line_a=40, ohm_per_km=0.5))
    works = run.tables["works"]
    assert works["asset"].tolist() == [f"l{number}" for number in range(len(works))]
    assert 3 < len(works) < 18
    assert works["cost"].tolist() == pytest.approx(
        [5 * (900 + 30) + 5000 / len(works)] * len(works)
    )


def test_a_binding_limit_is_kept_although_it_has_no_price(plan):
    free = {"costs__voltage_per_home_year": 0}
    assert remedies(plan(street(source_pu=1.07), **free)) == set()
    run = plan(street(source_pu=1.07), "binding", **free, decision__binding=["voltage"])
    assert remedies(run) == {"tap"}
    assert "waiting would pass a binding limit" in run.summary["decision"]["recommendation"]


def test_a_feeder_that_collapses_is_dear_and_what_no_remedy_clears_is_said(plan):
    off = {f"remedies__{name}__offered": False for name in ("line", "rebalance")}
    run = plan(street(phases="1", ohm_per_km=4, line_a=2000, kva=1000), **off)
    decision = run.summary["decision"]
    assert measures(run).loc["unsolved_hours", "today"] > 1
    assert decision["strategies"]["flexible"]["expected_cost"] > 31.43 * 30
    assert any(
        "No remedy on offer" in one and "no power-flow" in one for one in decision["cautions"]
    )
    assert "No remedy on offer" in (run.folder / "report.html").read_text("utf-8")


def test_with_no_volatility_the_plan_is_the_best_of_all_fixed_plans(plan, monkeypatch):
    planners = []
    monkeypatch.setattr(
        main_study, "Planner", lambda *given: planners.append(Planner(*given)) or planners[-1]
    )
    keys = {
        "uncertainty__demand__drift": 0.3,
        "uncertainty__battery_share": {"start": 0.3, "drift": 0},
    }
    run = plan(street(kva=63, source_pu=1.07, phases="11232"), valuation__horizon_years=4, **keys)
    (planner,) = planners
    moves, plans = planner.moves, [(0,)]
    for source, target in moves.by_year:
        plans = [(*one, after) for one in plans for after in target[source == one[-1]]]
    (costs,) = planner.score(np.array(plans)[:, None, 1:], planner.aim())
    assert len(plans) > 1000
    assert len(set(product(plans[costs.scored.mean(axis=1).argmin()]))) > 2
    best = run.summary["decision"]["strategies"]["flexible"]["expected_cost"]
    assert best == pytest.approx(costs.scored.mean(axis=1).min(), rel=1e-6)
