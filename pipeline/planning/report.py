"""The chapters of the report that give the plan. A run from an earlier release has only some."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pipeline.outcome import Outcome
from pipeline.planning.measures import MEASURES
from pipeline.planning.settings import PlanningStudy
from pipeline.report import Bars, Block, Bullets, Chapter, Chart, Line, Table, money
from pipeline.report.content import rough_money

_STRATEGIES = {
    "never": "Never act",
    "subsidise_now": "Subsidise now",
    "reinforce_now": "Reinforce now",
    "both_now": "Both now",
    "best_batteries_only": "Best years, batteries only",
    "best_wires_only": "Best years, wires only",
    "best_fixed": "Best fixed plan",
    "flexible": "The advice",
}
_PARTIES = {"utility": "The utility", "homes": "The homes", "society": "Society"}
_MOVES = ("adjust", "contract", "reinforce", "subsidise", "expand")
_MOST_ROWS, _MOST_RIVALS, _MOST_NAMES = 12, 5, 6


def plan_chapters(study: PlanningStudy, outcome: Outcome, maps: list[Block]) -> list[Chapter]:
    """Today, where the feeder strains, what follows, what would change the advice, and costs."""
    strain = Chapter("Where the feeder strains", maps)
    later, costs = _later(study, outcome), _costs(study, outcome)
    if "works" not in outcome.tables:
        return [later, costs, strain]
    return [_today(study, outcome), strain, later, _doubts(study, outcome), costs]


def preset_chapter(study: PlanningStudy, outcome: Outcome) -> Chapter:
    """The preset's values that the study keeps, with their sources."""
    values, title = outcome.tables.get("preset", ()), f"Values from the {study.preset} preset"
    if not len(values):
        return Chapter(title, [])
    values = outcome.tables["preset"].assign(
        value=lambda rows: rows["value"].mask(rows["value"].str.len() > 40, "[…]"),
        table=lambda rows: rows["key"].str.rpartition(".")[0],
        setting=lambda rows: rows["key"].str.rpartition(".")[2] + " = " + rows["value"],
    )
    rows = values.groupby(["table", "source"], sort=False)["setting"].agg(", ".join).reset_index()
    rows = rows[["table", "setting", "source"]].set_axis(["Under", "Values", "Source"], axis=1)
    caption = "The study file, at the end, has the longer lists in full."
    return Chapter(title, [Table("Those that the study keeps", rows, caption=caption)])


def _today(study: PlanningStudy, outcome: Outcome) -> Chapter:
    works = outcome.tables["works"]
    decision = outcome.summary["decision"]
    years = study.valuation.horizon
    blocks: list[Block] = []
    if len(works):
        grouped = _grouped(works)
        late = [
            f"{name} {study.lead_years(name)}"
            for name in works["remedy"].unique()
            if study.lead_years(name)
        ]
        caption = f"Years from ordering until it serves: {', '.join(late)}. " * bool(late)
        caption += "The run's table “works” lists every asset." * (
            len(grouped) < len(works) and "flips" in outcome.tables
        )
        blocks.append(Table("The works", grouped, {"Cost": "money"}, caption))
    measures = outcome.tables["measures"]
    columns = (
        {"today": "Today", "after_works": "With today's works"}
        if len(works)
        else {"today": "Today"}
    )
    columns |= {
        "last_year": f"Year {years}, nothing done",
        "last_year_with_plan": f"Year {years}, with the plan",
    }
    measures = measures[measures[list(columns)].abs().max(axis=1) > 0.005]
    rows = (
        measures[list(columns)]
        .rename(columns=columns)
        .map(lambda value: round(value, 2 * (abs(value) < 100) - (10 <= abs(value) < 100)))
    )
    rows.insert(0, "In a year", [MEASURES[name].label for name in measures["measure"]])
    caption = _measures_caption(study, outcome, measures.set_index("measure"))
    blocks.append(
        Table(
            "What the feeder goes through", rows, dict.fromkeys(columns.values(), ",.10g"), caption
        )
    )
    if left := [text for text in decision["remains"] if text not in decision["cautions"]]:
        blocks.append(Bullets(left))
    return Chapter("Today", blocks)


def _measures_caption(study: PlanningStudy, outcome: Outcome, shown: pd.DataFrame) -> str:
    sentences = ["Means over the weather, and over who lives where."]
    if len(ratings := outcome.tables["transformers"]["rating_kva"]) and "peak_kva" in shown.index:
        low, high = shown.loc["peak_kva", ["today_lowest", "today_highest"]]
        sentences.append(
            f"Over those, today's peak runs from {low:,.0f} to {high:,.0f} kVA, on a rating of "
            f"{ratings.sum():,g}{' in all' * (len(ratings) > 1)}."
        )
    if "lowest_v" in shown.index:
        band = f"{study.limits.min_voltage_v:g} to {study.limits.max_voltage_v:g}"
        sentences.append(f"The voltage band is {band} V.")
    if len(outcome.tables["works"]):
        sentences.append("Today's works are shown as in service.")
    if "line_at_risk_kwh" in shown.index:
        sentences.append("Energy that overloads a line and its transformer counts under the line.")
    return " ".join(sentences)


def _grouped(works: pd.DataFrame) -> pd.DataFrame:
    """A long list of one remedy becomes one row."""
    rows = []
    for remedy, alike in works.groupby("remedy", sort=False):
        if len(alike) <= _MOST_ROWS:
            rows += alike.to_numpy().tolist()
        else:
            names = f"{', '.join(alike['asset'][:_MOST_NAMES])} and {len(alike) - _MOST_NAMES} more"
            kinds = alike["detail"].str.replace(r"^[\d.,e+-]+ m(,| of) ", "", regex=True).unique()
            rows.append([remedy, names, "; ".join(kinds[:_MOST_NAMES]), alike["cost"].sum()])
    return pd.DataFrame(rows, columns=["Remedy", "Asset", "What", "Cost"])


def _later(study: PlanningStudy, outcome: Outcome) -> Chapter:
    decision, years = outcome.summary["decision"], outcome.tables["decision_years"]
    blocks: list[Block] = [
        Bullets(decision["triggers"]) if decision["triggers"] else "No later step pays."
    ]
    if tender := decision.get("tender"):
        ceiling = rough_money(decision["ceiling_price_per_kw_year"], study.currency)
        price = study.remedies.battery_contract.price_per_kw_year or 0
        pays = price < decision["ceiling_price_per_kw_year"]
        when = "now" if tender["year"] == 1 else f"in about year {tender['year']}"
        blocks.append(
            f"Calling the homes' batteries is worth up to {ceiling} a kW-year. At the study's "
            f"price of {money(price, study.currency)}, a contract "
            f"{'pays' if pays else 'does not pay'}. The first need is {when}. Any tender then "
            f"should ask for {tender['kw']:,.0f} kW, for {tender['hours']:.1f} hours a day, on "
            f"{tender['days']:.0f} days a year. That is what one year in ten will need, of about "
            f"{tender['batteries']:,.0f} batteries."
        )
    made = [move for move in _MOVES if years.get(f"{move}_probability", pd.Series()).any()]
    if made:
        bars = [
            Bars(move.capitalize(), years["year"], 100 * years[f"{move}_probability"])
            for move in made
        ]
        blocks.append(Chart("When the plan first takes each step", "Year", "Futures (%)", bars))
    chances = {
        "overloaded_without_batteries": "Overload, nothing done",
        "overloaded_with_plan": "Overload, with the plan",
        "outside_band": "Voltage, nothing done",
        "outside_band_with_plan": "Voltage, with the plan",
    }
    lines = [
        Line(label, years["year"], 100 * years[column], dashed="plan" in column)
        for column, label in chances.items()
        if column in years and years[column].notna().all()
    ]
    if not any(np.any(line.y) for line in lines):
        return Chapter("What comes next", [*blocks, "No future passes a limit."])
    caption = "Of any transformer, line or home, at any time in the year."
    return Chapter(
        "What comes next",
        [*blocks, Chart("The chance of passing a limit", "Year", "%", lines, caption)],
    )


def _doubts(study: PlanningStudy, outcome: Outcome) -> Chapter:
    decision, flips = outcome.summary["decision"], outcome.tables.get("flips")
    blocks: list[Block] = [
        "The advice holds if any one price is a quarter or four times what it is, and if any one "
        "rate of growth is two thirds or one and a half times."
    ]
    if flips is None:
        blocks = ["A single study of this feeder also finds the inputs that would change it."]
    elif len(flips := flips[:_MOST_RIVALS]):
        rows = pd.DataFrame(
            {
                "Input": flips["key"]
                + flips["placeholder"].map({True: " (a placeholder)", False: ""}),
                "Now": flips["value"],
                "Changes at about": [float(f"{value:.2g}") for value in flips["flips_at"]],
                "To": flips["works"],
            }
        )
        caption = "Each input is changed alone. Replace a placeholder with your own figure."
        blocks = [
            Table(
                "The inputs that are nearest to changing it",
                rows,
                {"Now": ",.6g", "Changes at about": ",.6g"},
                caption,
            )
        ]
    allowed = [one for one in decision["rivals"] if not one["breaches"]]
    if rivals := [one for at, one in enumerate(allowed) if at < _MOST_RIVALS or not one["works"]]:
        columns = {"outlay": "Outlay", "extra_cost": "Costs more by", "error": "Standard error"}
        rows = pd.DataFrame(rivals)[list(columns)].rename(columns=columns)
        rows.insert(0, "Today", [one["works"] or "wait" for one in rivals])
        caption = "Each is followed by the best plan afterwards."
        if any("subsidise" in one["action"] for one in rivals):
            caption += " A subsidy is paid again when its batteries are renewed."
        blocks.append(
            Table(
                "The nearest other choices", rows, dict.fromkeys(columns.values(), "money"), caption
            )
        )
    if len(regrets := outcome.tables["scenarios"]):
        regrets = regrets.assign(
            scenario=regrets["scenario"] + regrets["weight"].map(" ({:.0%})".format)
        )
        table = regrets.pivot_table("regret", "choice", "scenario", sort=False)
        is_best = (table == 0).any(axis=1) | (table.index == decision["least_worst_regret"])
        table = table[is_best | (table.reset_index().index < _MOST_RIVALS)]
        caption = "What a choice costs over the best one for that scenario. The choice whose "
        caption += f"largest regret is least is “{decision['least_worst_regret']}”."
        formats = dict.fromkeys(table.columns, "money")
        blocks.append(
            Table(
                "Regret in each scenario",
                table.rename_axis("Today").reset_index(),
                formats,
                caption,
            )
        )
    return Chapter("What would change the advice", blocks)


def _costs(study: PlanningStudy, outcome: Outcome) -> Chapter:
    decision, blocks = outcome.summary["decision"], list[Block]()
    if "causes" in outcome.tables:
        rows = outcome.tables["causes"].set_axis(["For", "With the plan", "Never acting"], axis=1)
        rows = rows[rows.iloc[:, 1:].abs().max(axis=1) >= 0.5]
        formats = dict.fromkeys(rows.columns[1:], "money")
        rows = rows.assign(For=rows["For"].map(lambda words: words[0].upper() + words[1:]))
        caption = "Present values. Works count less the value that they still have at the end."
        if len(rows):
            blocks.append(Table("What the expected cost is made of", rows, formats, caption))
    if "parties" in outcome.tables:
        columns = {
            "cost": "With the plan",
            "cost_of_never": "Never acting",
            "gain": "Gain",
            "gain_error": "Its standard error",
        }
        rows = outcome.tables["parties"][list(columns)].rename(columns=columns)
        rows.insert(0, "Whose", outcome.tables["parties"]["party"].map(_PARTIES))
        caption = (
            "The utility answers for every outcome on its network. The homes suffer some of "
            "them too, and society counts those once, so the rows need not add up."
        )
        blocks.append(Table("Whose money", rows, dict.fromkeys(columns.values(), "money"), caption))
    columns = {
        "expected_cost": "Expected cost",
        "error": "Standard error",
        "spread": "Spread",
        "percentile_95": "95th percentile",
    }
    strategies = [
        {"Strategy": label, "Plan": strategy["plan"]}
        | {heading: strategy[key] for key, heading in columns.items()}
        for name, label in _STRATEGIES.items()
        if (strategy := decision["strategies"].get(name))
    ]
    title = f"{_PARTIES[study.decision.minimise]}: the cost of each strategy"
    caption = (
        "Present values of works, payments and each year's outcomes, less the value left at the "
        "end. All but the advice fix their years today. Spread is the standard deviation over "
        "futures."
    )
    blocks.append(
        Table(title, pd.DataFrame(strategies), dict.fromkeys(columns.values(), "money"), caption)
    )
    return Chapter(
        f"Costs over {study.valuation.horizon} years", [*blocks, *_break_even(study, decision)]
    )


def _break_even(study: PlanningStudy, decision: Mapping[str, Any]) -> list[str]:
    if (share := decision["break_even_share"]) is None:
        return []
    subsidising = "Beside the best works, subsidising batteries today"
    if share < 0.005:
        return [f"{subsidising} does not pay at any share of their price."]
    return [
        f"{subsidising} breaks even if the utility pays {share:.0%} of their price. "
        f"The study has it paying {study.costs.utility_share:.0%}."
    ]
