"""The `diesel-deferral` study from end to end."""

from typing import Any

import numpy as np
import pandas as pd

from pipeline.kinds import Kind
from pipeline.outcome import Outcome, Plan
from pipeline.report import money
from pipeline.stages.timing import Wording, timing_table, trigger_table
from pipeline.studies.diesel.options import (
    EXPAND,
    INVEST,
    INVESTED,
    Payoffs,
    options,
    simulate_payoffs,
)
from pipeline.studies.diesel.report import describe
from pipeline.studies.diesel.settings import BASE, DieselStudy
from pipeline.workspace import Workspace
from rov import Valuation, solve


def plan(study: DieselStudy, _workspace: Workspace) -> Plan:
    """Size the work."""
    cases, paths = 1 + len(study.valuation.scenarios), study.valuation.paths
    work = f"{cases} scenarios, on {paths:,} futures."
    return Plan((work,), core_seconds=3 + cases * paths / 2e4)


def run(study: DieselStudy, workspace: Workspace) -> Outcome:
    """Value the options together and apart, and again under each scenario on the same shocks."""
    with workspace.stage("valuation"):
        payoffs, followed, values = _value(study)
        tables = {
            "futures": _futures(study, payoffs),
            "timing": timing_table(followed, 1),
            "triggers": trigger_table(followed, 1, _wording(study)),
        }
    with workspace.stage("scenarios"):
        scenarios = {each.name: _value(study.under(each))[2] for each in study.valuation.scenarios}
    rows = [{"scenario": name, **each} for name, each in {BASE: values, **scenarios}.items()]
    summary = {"paths": study.valuation.paths, **values, "scenarios": scenarios}
    flat = pd.DataFrame(rows).drop(columns=["invest_probability", "expand_probability"])
    return Outcome(summary, {**tables, "scenarios": flat})


def _value(study: DieselStudy) -> tuple[Payoffs, Valuation, dict[str, Any]]:
    """Equally likely futures, the best policy run on them, and the summary's figures."""
    weighted, plain = simulate_payoffs(study, weighted=True), simulate_payoffs(study)
    compound, first = solve(options(study, weighted)), study.valuation.invest_years
    followed = solve(options(study, plain), policy=compound.policy)
    invests = followed.timing[INVEST][:first]
    at_a_loss = (followed.moves[:, :first] >= 0) & (plain.invest < 0)
    values = {
        "option_value": compound.value,
        "option_value_error": compound.error,
        "standard_npv": compound.with_plan({0: INVESTED}).value,
        "invest_now_value": compound.with_first_move(INVESTED).value,
        "defer_only_value": solve(options(study, weighted, expand=False)).value,
        "expansion_only_value": solve(options(study, weighted, invest=False)).value,
        "invest_probability": invests,
        "expand_probability": followed.timing[EXPAND][first:],
        "last_year_share": invests[-1],
        "at_a_loss_share": at_a_loss.any(axis=1).mean(),
        "never_share": max(1 - invests.sum(), 0),
    }
    return plain, followed, values


def _wording(study: DieselStudy) -> Wording:
    return {
        "demand": ("the overload", lambda index: f"{index * study.demand.peak_kw:,.0f} kW"),
        "since": (
            "the overload",
            lambda ratio: f"{ratio:.0%} of year {study.valuation.invest_years}'s",
        ),
        "price": ("PV with battery", lambda price: f"{money(price, study.currency)}/kW"),
        "fuel": ("diesel", lambda price: f"{money(price, study.currency, 2)}/litre"),
    }


def _futures(study: DieselStudy, payoffs: Payoffs) -> pd.DataFrame:
    """Percentiles of each driver and payoff, by year."""
    paths = payoffs.paths
    quantities = {
        "overload_kw": (1, study.demand.peak_kw * paths["demand"]),
        "fuel_per_litre": (1, paths["fuel"]),
        "price_per_kw": (1, paths["price"]),
        "invest_payoff": (1, payoffs.invest),
        "expand_payoff": (1 + study.valuation.invest_years, payoffs.expand),
    }
    rows = [
        (name, year, *np.percentile(samples, [5, 50, 95]))
        for name, (first_year, values) in quantities.items()
        for year, samples in enumerate(values.T, first_year)
    ]
    return pd.DataFrame(rows, columns=["quantity", "year", "p5", "median", "p95"])


KIND = Kind(
    DieselStudy,
    run,
    describe,
    headline={
        "option_value": "Option value ({currency})",
        "defer_only_value": "Option to defer, alone ({currency})",
        "expansion_only_value": "Option to expand, alone ({currency})",
        "last_year_share": "Share of futures that invest in the last year",
    },
    plan=plan,
)
