"""The chapter of the report on the thesis's option to subsidise."""

import numpy as np
import pandas as pd

from pipeline.outcome import Outcome
from pipeline.report import Bars, Block, Bullets, Chapter, Chart, Line, Table, fan, money
from pipeline.studies.incentive.settings import IncentiveStudy

_VALUES = {
    "option_value": "Option value: invest when best, and expand when best",
    "invest_now_value": "Invest now, keeping the option to expand",
    "waiting_value": "Their difference",
    "defer_only_value": "Option to defer alone",
    "expansion_only_value": "Option to expand alone",
}
_TITLE = "The thesis's option to subsidise"
_ABOUT = (
    "This is the valuation in Yiju Ma's PhD thesis (University of Sydney, 2021), and it plays no "
    "part in the advice. It offers a battery to every home with PV, credits each kW of relief with "
    "the price of wires, and treats a battery as lasting as long as they do."
)
_NOTABLE = 0.01  # of the transformers' rating


def option_chapter(study: IncentiveStudy, outcome: Outcome, is_brief: bool) -> Chapter:
    """The option's value, and the relief behind it. One that is never used can be `is_brief`."""
    summary, moves = outcome.summary, outcome.tables["years"]
    if is_brief:
        return Chapter(
            _TITLE, [f"{_ABOUT} Even so, it is used in no future, and is worth nothing."]
        )
    first = np.arange(1, study.valuation.invest_years + 1)

    def spread(title: str, column: str, unit: str) -> Chart:
        samples = by_path(outcome, column)[:, : len(first)]
        mean = Line("Mean", first, samples.mean(axis=0), dashed=True)
        return Chart(title, "Year of investing", unit, [*fan("Median", first, samples), mean])

    by_weather = _relief_by_weather(study, outcome)
    values = pd.DataFrame({"Present value": list(_VALUES.values())})
    for basis, found in summary["by_basis"].items():
        values[basis.replace("-", " ").capitalize()] = [found[key] for key in _VALUES]
    blocks: list[Block] = [
        _ABOUT,
        _precision(study, outcome),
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
    return Chapter(_TITLE, blocks)


def harm_cautions(study: IncentiveStudy, outcome: Outcome) -> list[str]:
    """A caution if batteries raise the peak in some weather."""
    relief_kw = _relief_by_weather(study, outcome)
    harmed = relief_kw[relief_kw < -_NOTABLE * outcome.tables["transformers"]["rating_kva"].sum()]
    if harmed.empty:
        return []
    return [
        f"In {len(harmed)} of the {len(relief_kw)} ranges of weather, batteries raise the peak, "
        f"by up to {-harmed.min():,.0f} kW. The usual cause is that they charge from the grid "
        "together, which tariff.grid_charging = false forbids."
    ]


def by_path(outcome: Outcome, column: str) -> np.ndarray:
    """A column of the paths table, shape (path, year)."""
    return outcome.tables["paths"].pivot(index="path", columns="year", values=column).to_numpy()


def _relief_by_weather(study: IncentiveStudy, outcome: Outcome) -> pd.Series:
    paths = outcome.tables["paths"]
    first_window = paths[paths["year"] <= study.valuation.invest_years]
    return first_window.groupby("weather_year")["transformer_relief_kw"].mean()


def _precision(study: IncentiveStudy, outcome: Outcome) -> str:
    def cash(amount: float) -> str:
        return money(amount, study.currency)

    summary = outcome.summary
    bracket, draws = summary["option_value_bracket"], summary.get("option_draws")
    if draws is None:
        return (
            f"The option value has a standard error of {cash(summary['option_value_error'])}. This "
            "run is from an earlier release, whose errors count the futures but not the homes or "
            "the weather, and so are too small. Run the study again."
        )
    gap = max(bracket["model_upper"] - bracket["model_lower"], 0)
    return (
        f"Its errors are taken between {draws:,} independent draws of homes and "
        "weather, and each policy is scored on draws that it was not fitted to. The option value "
        f"is {cash(bracket['lower'])}, with a standard error of "
        f"{cash(summary['option_value_error'])}. A regression model of the payoffs suggests that a "
        f"better policy could add about {cash(gap)}. None could earn more than "
        f"{cash(bracket['upper'])}, which takes knowing each future and its weather in advance."
    )
