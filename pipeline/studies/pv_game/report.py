"""The PV game's report."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from pipeline.outcome import Outcome
from pipeline.report import (
    Block,
    Chapter,
    Chart,
    FeederMap,
    KeyFigure,
    Points,
    Report,
    Table,
    fan,
    money,
)
from pipeline.report.checks import check_blocks, check_cautions
from pipeline.report.strain import landmarks
from pipeline.studies.pv_game.settings import PvGameStudy

_RULES = {
    "equal-curtailment": "Equal curtailment",
    "volt-watt": "Volt/Watt",
    "export-limit": "Export limit",
}
_IN_A_SENTENCE = {
    "equal-curtailment": "equal curtailment",
    "volt-watt": "Volt/Watt",
    "export-limit": "an export limit",
}
_SOLUTIONS = {"equilibrium": "Each for themselves", "optimum": "Best for the total"}
_DISTANCE = "Distance from the transformer, m"
# An inefficiency nearer to 1 than this is within the accuracy of the search.
_NO_WASTE = 1e-3


def describe(study: PvGameStudy, outcome: Outcome) -> Report:
    """What going it alone wastes, who bears that, and how the rules compare."""
    summary, customers = outcome.summary, outcome.tables["customers"]
    customers = customers.assign(
        curtailed=100 * customers["curtailed_kwh"] / customers["available_kwh"],
        kept=100 * customers["payoff"] / customers["unconstrained_payoff"].where(lambda x: x > 0),
    )
    played, best = summary["equilibrium"], summary["optimum"]
    own = customers[customers["rule"] == summary["rule"]]
    chapters = [Chapter("Along the feeder", _along_the_feeder(study, outcome, own))]
    if len(summary["rules"]) > 1:
        chapters.append(Chapter("Connection rules compared", _comparison(summary, customers)))
    return Report(
        title="How much PV customers buy, and how much would be best",
        finding=_finding(study, summary),
        figures=[
            KeyFigure(
                "Inefficiency",
                "–" if summary["inefficiency"] is None else f"{summary['inefficiency']:.3f}",
                "the best total payoff over the equilibrium's",
            ),
            KeyFigure(
                "PV bought", f"{played['pv_kw']:,.0f} kW", f"{best['pv_kw']:,.0f} kW is best"
            ),
            KeyFigure(
                "Output curtailed",
                f"{played['curtailed_share']:.1%}",
                f"{best['curtailed_share']:.1%} at the best sizes",
            ),
            KeyFigure("Most to gain alone", f"{summary['max_regret']:.2%}", "of the mean payoff"),
        ],
        chapters=[
            *chapters,
            Chapter("The feeder's limits", [_limits_table(summary)]),
            Chapter("Checks", [*_learning(outcome), *check_blocks(outcome)]),
        ],
        cautions=[*_cautions(study, summary, own), *check_cautions(outcome)],
    )


def _converged(summary: Mapping[str, Any]) -> dict[str, Any]:
    return {_RULES[name]: rule for name, rule in summary["rules"].items() if rule["converged"]}


def _finding(study: PvGameStudy, summary: Mapping[str, Any]) -> str:
    played, best = summary["equilibrium"], summary["optimum"]
    if not best["pv_kw"]:
        price = money(study.pv.price_per_kw, study.currency)
        return f"At {price} a kW, PV pays for none of these customers. Nobody buys any."
    gain = best["payoff"] - played["payoff"]
    rule = _IN_A_SENTENCE[summary["rule"]]
    first = (
        f"Under {rule}, customers who choose for themselves buy {played['pv_kw']:,.0f} kW of PV "
        f"and gain {money(played['payoff'], study.currency)} in all"
    )
    if gain <= _NO_WASTE * played["payoff"]:
        first += ", which coordination would not better."
    else:
        first += (
            f"; {best['pv_kw']:,.0f} kW, sized for the common good, would gain "
            f"{money(gain, study.currency)} more."
        )
    rules = {
        _IN_A_SENTENCE[name]: rule["equilibrium"]
        for name, rule in summary["rules"].items()
        if rule["converged"]
    }
    payoffs = [rule["payoff"] for rule in rules.values()]
    if max(payoffs) - min(payoffs) <= _NO_WASTE * max(payoffs):
        return f"{first} They lose {played['curtailed_share']:.1%} of its output to curtailment."
    richest = max(rules, key=lambda name: rules[name]["payoff"])
    fairest = min(rules, key=lambda name: rules[name]["gini"])
    even = "" if fairest == richest else f" under {fairest}"
    return f"{first} They gain most under {richest}, and share the loss most evenly{even}."


def _rests_on(study: PvGameStudy, summary: Mapping[str, Any]) -> str:
    count = study.households.weather_years
    weather = "one middling year" if count == 1 else f"{count} years"
    return (
        f"These figures are for one draw of {summary['homes']:,} synthetic customers and their "
        f"roofs, in {weather} of weather, so they have no stated error. Another seed gives other "
        "totals, and can change which of two close rules is ahead. Run a few before relying on one."
    )


def _cautions(study: PvGameStudy, summary: Mapping[str, Any], own: pd.DataFrame) -> list[str]:
    cautions = [_rests_on(study, summary)]
    cautions += [
        f"{_RULES[name]}: learning did not converge, so this rule has no result: {rule['failure']}."
        for name, rule in summary["rules"].items()
        if not rule["converged"]
    ]
    sizes_kw = own.loc[own["solution"] == "equilibrium", "size_kw"]
    if (capped := int((sizes_kw >= study.pv.max_kw).sum())) > len(sizes_kw) / 2:
        cautions.append(
            f"{capped} of {len(sizes_kw)} customers buy the largest system allowed, so these "
            f"figures depend on pv.max_kw = {study.pv.max_kw:g}."
        )
    rules = {name: rule["equilibrium"] for name, rule in _converged(summary).items()}
    cautions += [
        f"{name}: some home is above {study.connection.max_voltage_v:g} V for "
        f"{rule['hours_over_limit']:,.1f} hours a year, and reaches "
        f"{rule['highest_voltage_v']:.1f} V."
        for name, rule in rules.items()
        if rule["hours_over_limit"]
    ]
    loading = max(max(rule["transformer_loading"], rule["line_loading"]) for rule in rules.values())
    if loading > 1:
        cautions.append(
            f"A line or transformer reaches {loading:.0%} of its rating in daylight. The rules "
            "answer only to voltage, and no payoff counts the cost of an overload."
        )
    return cautions


def _by_distance(
    title: str, unit: str, rows: pd.DataFrame, column: str, by: str, caption: str = ""
) -> Chart:
    labels = _RULES | _SOLUTIONS
    layers = [
        Points(labels[str(name)], part["distance_m"], part[column])
        for name, part in rows.groupby(by, sort=False)
    ]
    return Chart(title, _DISTANCE, unit, layers, caption)


def _along_the_feeder(study: PvGameStudy, outcome: Outcome, own: pd.DataFrame) -> list[Block]:
    tables = outcome.tables
    played, best = (own[own["solution"] == solution] for solution in _SOLUTIONS)
    gain = Points("Customers", best["distance_m"], best["payoff"] - played["payoff"].to_numpy())
    marks = landmarks(tables["transformers"])
    maps = [
        FeederMap(
            f"Sizes: {_SOLUTIONS[str(solution)].lower()}",
            tables["lines"][["x0", "y0", "x1", "y1"]],
            pd.concat(
                [tables["homes"][["x", "y"]].assign(value=rows["size_kw"].to_numpy()), marks]
            ),
            "PV, kW",
            scale=(0, study.pv.max_kw),
        )
        for solution, rows in own.groupby("solution", sort=False)
    ]
    return [
        f"Each point is a customer, under {_IN_A_SENTENCE[outcome.summary['rule']]}. A payoff is "
        f"the net present value of {study.pv.life_years} years of lower bills. Customers also "
        "differ in their demand and their roofs, which scatters the points.",
        _by_distance("Size", "kW", own, "size_kw", "solution"),
        _by_distance("Payoff", f"Net present value, {study.currency}", own, "payoff", "solution"),
        _by_distance("Curtailment", "% of yearly output", own, "curtailed", "solution"),
        Chart(
            "Who would gain from the best sizes",
            _DISTANCE,
            f"Change in payoff, {study.currency}",
            [gain],
            "Those below zero would have to be paid to agree.",
        ),
        *maps,
    ]


def _comparison(summary: Mapping[str, Any], customers: pd.DataFrame) -> list[Block]:
    rules = _converged(summary)

    def table(title: str, columns: dict[str, tuple[str, str]], caption: str) -> Table:
        rows = [
            {"Rule": name}
            | {label: (rule | rule["equilibrium"])[key] for label, (key, _) in columns.items()}
            for name, rule in rules.items()
        ]
        formats = {label: form for label, (_, form) in columns.items()}
        return Table(title, pd.DataFrame(rows), formats, caption)

    limit_kw = rules.get(_RULES["export-limit"], {}).get("export_limit_kw")
    played = customers[customers["solution"] == "equilibrium"]
    return [
        table(
            "Efficiency, when each chooses for themselves",
            {
                "Total payoff": ("payoff", "money"),
                "PV, kW": ("pv_kw", ",.0f"),
                "Delivered, kWh a year": ("delivered_kwh", ",.0f"),
                "Curtailed": ("curtailed_share", ".1%"),
                "Inefficiency": ("inefficiency", ".3f"),
                "Most to gain alone": ("max_regret", ".2%"),
            },
            "Inefficiency sets a rule against the best sizes under that same rule, so compare "
            "rules by their total payoff."
            + ("" if limit_kw is None else f" The export limit is {limit_kw:.2f} kW."),
        ),
        table(
            "Fairness",
            {
                "Kept by the nearest third": ("kept_near", ".0%"),
                "Kept by the farthest third": ("kept_far", ".0%"),
                "Gini coefficient": ("gini", ".3f"),
            },
            "Of the payoff that each customer would have on a network with no limits. A Gini "
            "coefficient of 0 means that all keep the same share.",
        ),
        _by_distance("Payoff kept", "% of the payoff with no limits", played, "kept", "rule"),
        _by_distance("Size under each rule", "kW", played, "size_kw", "rule"),
    ]


def _limits_table(summary: Mapping[str, Any]) -> Table:
    columns = {
        "Highest voltage, V": ("highest_voltage_v", ".1f"),
        "Hours over the limit": ("hours_over_limit", ",.1f"),
        "Transformer loading": ("transformer_loading", ".0%"),
        "Line loading": ("line_loading", ".0%"),
    }
    rows = [
        {"Rule": name, "Sizes": label}
        | {heading: rule[solution][key] for heading, (key, _) in columns.items()}
        for name, rule in _converged(summary).items()
        for solution, label in _SOLUTIONS.items()
    ]
    formats = {heading: form for heading, (_, form) in columns.items()}
    return Table("The worst of the year's daylight", pd.DataFrame(rows), formats)


def _learning(outcome: Outcome) -> list[Block]:
    summary, history = outcome.summary, outcome.tables["learning"]
    own = history[history["rule"] == summary["rule"]]
    sizes_kw = own.pivot(index="home", columns="round", values="size_kw")
    return [
        f"Learning settled in round {summary['rounds']}. Each customer's best response was then "
        "sought over every size, and valued on the whole year's AC power flow: none could gain "
        f"more than {summary['max_regret']:.2%} of the mean payoff. The best sizes are a local "
        "optimum, so the true inefficiency is no lower than that shown.",
        Chart(
            "Sizes as customers learn",
            "Round",
            "kW",
            fan("Customers", sizes_kw.columns, sizes_kw),
            "The median, the middle half and the middle 90%. Each starts from the size that "
            "would be best if the voltage never curtailed it.",
        ),
    ]
