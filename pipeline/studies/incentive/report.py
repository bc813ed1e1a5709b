"""The main study's report."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pipeline.outcome import Outcome
from pipeline.report import (
    Bars,
    Block,
    Bullets,
    Chapter,
    Chart,
    KeyFigure,
    Level,
    Line,
    Report,
    Table,
    fan,
    money,
)
from pipeline.report.checks import check_blocks, check_cautions
from pipeline.report.peak_day import CASES, peak_day_blocks
from pipeline.studies.incentive.settings import IncentiveStudy
from profiles import APPLIANCES

_STRATEGIES = {
    "never": "Never act",
    "subsidise_now": "Subsidise now",
    "reinforce_now": "Reinforce now",
    "both_now": "Both now",
    "best_batteries_only": "Best year, batteries only",
    "best_wires_only": "Best year, wires only",
    "best_fixed": "Best fixed plan",
    "flexible": "Flexible policy",
}
_VALUES = {
    "option_value": "Option value: invest when best, and expand when best",
    "invest_now_value": "Invest now, keeping the option to expand",
    "waiting_value": "Value of waiting, their difference",
    "defer_only_value": "Option to defer alone",
    "expansion_only_value": "Option to expand alone",
}
_MOST_ROWS = 10
_NOTABLE = 0.01  # of the transformers' rating
_FAN = "The line is the median future; the bands hold half and nine tenths of them."


def describe(study: IncentiveStudy, outcome: Outcome) -> Report:
    """The recommendation first, then the feeder, the futures, the option and the checks."""
    decision = outcome.summary["decision"]
    return Report(
        title="Home batteries or wires?",
        finding=decision["recommendation"] + _precision_reached(outcome.summary),
        figures=_key_figures(study, outcome.summary),
        chapters=[
            _decision(study, outcome),
            _feeder(study, outcome),
            _futures(study, outcome),
            _option(study, outcome),
            Chapter("Checks", [_precision(study, outcome.summary), *check_blocks(outcome)]),
        ],
        cautions=[*decision["warnings"], *_harm(study, outcome), *check_cautions(outcome)],
    )


def _key_figures(study: IncentiveStudy, summary: Mapping[str, Any]) -> list[KeyFigure]:
    def cash(amount: float) -> str:
        return money(amount, study.currency)

    strategies = summary["decision"]["strategies"]
    relief_kw = summary["transformer_relief_kw"][0]
    return [
        KeyFigure(
            "Expected cost",
            cash(strategies["flexible"]["expected_cost"]),
            f"against {cash(strategies['never']['expected_cost'])} for never acting",
        ),
        KeyFigure(
            "The option to subsidise",
            cash(summary["option_value"]),
            f"± {cash(summary['option_value_error'])}; batteries counted as lasting like wires",
        ),
        KeyFigure(
            "Waiting is worth",
            cash(summary["waiting_value"]),
            "against subsidising now",
        ),
        KeyFigure(
            "Relief from batteries now",
            "–" if relief_kw is None else f"{relief_kw:,.0f} kW".replace("-", "−"),
            f"as {study.costs.basis.replace('-', ' ')}, for {summary['homes']:,} homes",
        ),
    ]


def _decision(study: IncentiveStudy, outcome: Outcome) -> Chapter:
    decision, years = outcome.summary["decision"], outcome.tables["decision_years"]
    columns = {
        "expected_cost": "Expected cost",
        "error": "Standard error",
        "spread": "Spread",
        "percentile_95": "95th percentile",
    }
    rows = [
        {"Strategy": label, "Plan": strategy["plan"]}
        | {heading: strategy[key] for key, heading in columns.items()}
        for name, label in _STRATEGIES.items()
        if (strategy := decision["strategies"].get(name))
    ]
    blocks: list[Block] = [
        Table(
            f"The utility's cost over {study.valuation.years} years, as present values",
            pd.DataFrame(rows),
            dict.fromkeys(columns.values(), "money"),
            "Subsidies, reinforcement and each year's overload, less the value left at the end. "
            f"Batteries last {study.decision.battery_life_years} years and wires "
            f"{study.decision.wire_life_years}. Spread is the standard deviation over futures.",
        ),
        Bullets([*decision["triggers"], *_turning_points(study, decision)]),
        Chart(
            "When the flexible policy acts",
            "Year",
            "Futures (%)",
            [
                Bars(action.capitalize(), years["year"], 100 * years[f"{action}_probability"])
                for action in ("subsidise", "expand", "reinforce")
            ],
        ),
        Chart(
            "The chance of overload with no new wires",
            "Year",
            "Futures (%)",
            [
                Line("No batteries", years["year"], 100 * years["overloaded_without_batteries"]),
                Line("With batteries", years["year"], 100 * years["overloaded_with_batteries"]),
            ],
            "Of any transformer or line. Batteries are offered to every home with PV that year.",
        ),
    ]
    return Chapter("The decision", blocks)


def _turning_points(study: IncentiveStudy, decision: Mapping[str, Any]) -> list[str]:
    share, last_year = decision["break_even_share"], decision["batteries_not_enough_year"]
    points = []
    if share is not None:
        points.append(
            "Subsidising today does not pay at any share of the battery price."
            if share <= 0
            else f"Subsidising today breaks even with using no batteries if the utility pays "
            f"{share:.0%} of the battery "
            f"price; the study has it paying {study.costs.utility_share:.0%}."
        )
    points.append(
        f"Batteries alone keep most futures within ratings for all {study.valuation.years} years."
        if last_year is None
        else f"From year {last_year}, batteries alone are not enough in most futures."
    )
    return points


def _feeder(study: IncentiveStudy, outcome: Outcome) -> Chapter:
    blocks = peak_day_blocks(
        outcome,
        f"year {study.valuation.invest_years} in the median future, with batteries offered to the "
        "homes that have PV by then",
    )
    sources = outcome.tables["lines"]["rating_source"]
    if (sources == "estimate").any():
        blocks.append(
            f"The ratings of {np.mean(sources == 'estimate'):.0%} of the lines are estimated from "
            "their resistance, and line relief depends on them."
        )
    if study.inverters.active:
        blocks.append(_curtailment(outcome))
    if len(outcome.tables["transformers"]) > 1:
        blocks.append(_busiest(outcome.tables["transformers"], study.valuation.years))
    return Chapter("Where the feeder strains", blocks)


def _curtailment(outcome: Outcome) -> Chart:
    kwh = outcome.summary["curtailed_kwh"]
    return Chart(
        "PV energy curtailed by inverters",
        "Year",
        "kWh a year, mean over futures",
        [
            Line(label.capitalize(), range(1, len(kwh[case]) + 1), kwh[case])
            for case, label in CASES.items()
        ],
    )


def _busiest(transformers: pd.DataFrame, years: int) -> Table:
    rating = transformers["rating_kva"]
    rows = pd.DataFrame(
        {
            "Transformer": transformers["transformer"],
            "Rating, kVA": rating,
            "Year 1": transformers["mean_peak_kva_year_1"] / rating,
            "Last year": transformers["mean_peak_kva_last_year"] / rating,
        }
    )
    return Table(
        "The most loaded transformers",
        rows.nlargest(_MOST_ROWS, "Last year"),
        {"Rating, kVA": ",.0f", "Year 1": ".0%", "Last year": ".0%"},
        f"The yearly peak with no batteries as a share of the rating, over {years} years; the "
        "mean over futures.",
    )


def _by_path(outcome: Outcome, column: str) -> np.ndarray:
    """A column of the paths table, shape (path, year)."""
    return outcome.tables["paths"].pivot(index="path", columns="year", values=column).to_numpy()


def _futures(study: IncentiveStudy, outcome: Outcome) -> Chapter:
    years = np.arange(1, study.valuation.years + 1)
    drivers = (
        ("Demand", "demand", "% of today's", 100),
        ("Homes with PV", "pv_share", "% of homes", 100),
        ("Battery price", "battery_price", f"{study.currency} per kWh", 1),
        *(
            (f"Homes with {APPLIANCES[name].label}", f"{name}_share", "% of homes", 100)
            for name in study.uncertainty.uptakes
        ),
    )
    charts = [
        Chart(title, "Year", unit, fan("", years, scale * _by_path(outcome, column)))
        for title, column, unit, scale in drivers
    ]
    ratings = outcome.tables["transformers"]["rating_kva"]
    if len(ratings):
        peaks = fan("Yearly peak", years, _by_path(outcome, "peak_kw"))
        total = "" if len(ratings) == 1 else f", summed over {len(ratings)} transformers"
        title = f"Transformer loading with no batteries{total}"
        charts.append(Chart(title, "Year", "kVA", [*peaks, Level("Rating", ratings.sum())]))
    return Chapter(f"{outcome.summary['paths']:,} futures", [_FAN, *charts])


def _relief_by_weather(study: IncentiveStudy, outcome: Outcome) -> pd.Series:
    paths = outcome.tables["paths"]
    first_window = paths[paths["year"] <= study.valuation.invest_years]
    return first_window.groupby("weather_year")["transformer_relief_kw"].mean()


def _harm(study: IncentiveStudy, outcome: Outcome) -> list[str]:
    relief_kw = _relief_by_weather(study, outcome)
    harmed = relief_kw[relief_kw < -_NOTABLE * outcome.tables["transformers"]["rating_kva"].sum()]
    if harmed.empty:
        return []
    return [
        f"In {len(harmed)} of the {len(relief_kw)} ranges of weather, batteries raise the peak, "
        f"by up to {-harmed.min():,.0f} kW. The usual cause is that they charge from the grid "
        "together, which tariff.grid_charging = false forbids."
    ]


def _option(study: IncentiveStudy, outcome: Outcome) -> Chapter:
    summary, moves = outcome.summary, outcome.tables["years"]
    first = np.arange(1, study.valuation.invest_years + 1)

    def spread(title: str, column: str, unit: str) -> Chart:
        samples = _by_path(outcome, column)[:, : len(first)]
        mean = Line("Mean", first, samples.mean(axis=0), dashed=True)
        return Chart(title, "Year of investing", unit, [*fan("Median", first, samples), mean])

    by_weather = _relief_by_weather(study, outcome)
    values = pd.DataFrame({"Present value": list(_VALUES.values())})
    for basis, found in summary["by_basis"].items():
        values[basis.replace("-", " ").capitalize()] = [found[key] for key in _VALUES]
    blocks: list[Block] = [
        "This values the subsidy alone, against never offering it: the reinforcement that it "
        "avoids, or the overload if that is cheaper to bear, less the utility's share of the "
        "batteries. It "
        "treats a battery as lasting as long as wires. The decision above does not, and it can "
        "reinforce instead, so the two may disagree.",
        Table(
            "The option, on both ways of counting relief",
            values,
            dict.fromkeys(values.columns[1:], "money"),
            "Avoided overload counts only the fall in the peak above a transformer's rating; "
            "equivalent capacity counts the whole fall. This study uses "
            f"{study.costs.basis.replace('-', ' ')}.",
        ),
        spread("Transformer relief", "transformer_relief_kw", "kW"),
        Chart(
            "Transformer relief depends on the weather",
            "Range of weather, from mild to extreme",
            "kW, mean over futures",
            [Bars("", by_weather.index, by_weather)],
        ),
        spread("Line relief", "line_relief_m", "Metres no longer overloaded"),
        spread("Payoff of investing", "payoff", f"{study.currency}, in that year"),
        Chart(
            "When the option is used",
            "Year",
            "Futures (%)",
            [
                Bars(str(move).capitalize(), rows["year"], 100 * rows["probability"])
                for move, rows in moves.groupby("move", sort=False)
            ],
        ),
    ]
    if triggers := list(outcome.tables["option_triggers"]["trigger"]):
        blocks.append(Bullets(triggers))
    return Chapter("The option to subsidise", blocks)


def _precision(study: IncentiveStudy, summary: Mapping[str, Any]) -> str:
    def cash(amount: float) -> str:
        return money(amount, study.currency)

    bracket, draws = summary["option_value_bracket"], summary.get("draws")
    if draws is None:
        return (
            f"The option value has a standard error of {cash(summary['option_value_error'])}. This "
            "run is from an earlier release, whose errors count the futures but not the homes or "
            "the weather, and so are too small. Run the study again."
        )
    gap = max(bracket["model_upper"] - bracket["model_lower"], 0)
    return (
        f"Valuation: the errors are taken between {draws:,} independent draws of homes and "
        "weather, and each policy is scored on draws that it was not fitted to. The option value "
        f"is {cash(bracket['lower'])}, with a standard error of "
        f"{cash(summary['option_value_error'])}. A regression model of the payoffs suggests that a "
        f"better policy could add about {cash(gap)}. None could earn more than "
        f"{cash(bracket['upper'])}, which takes knowing each future and its weather in advance."
    )


def _precision_reached(summary: Mapping[str, Any]) -> str:
    """What came of `valuation.precision`, if it was set."""
    precision = summary.get("precision") or {}
    if not precision.get("outcome"):
        return ""
    ending = {
        "settled": "the advice is settled",
        "tied": f"the best actions cost the same to within {precision['asked']:.1%}",
        "limit": "valuation.most_paths was reached before the advice was settled to "
        f"{precision['asked']:.1%}",
    }[precision["outcome"]]
    return (
        f" After {summary['paths']:,} futures the cost's standard error is "
        f"{precision['reached']:.1%}, and {ending}."
    )
