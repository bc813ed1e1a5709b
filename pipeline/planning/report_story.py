"""The first screen of a plan's report: the problem, the advice, what follows, and how sure."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from pipeline.outcome import Outcome
from pipeline.planning.explaining import joined
from pipeline.planning.measures import AT_RISK, OUTSIDE_BAND, is_notable
from pipeline.planning.outcomes import likely_problems
from pipeline.planning.settings import PlanningStudy
from pipeline.planning.signs import next_step
from pipeline.report import KeyFigure
from pipeline.report.content import DO_NOW, rough_money

# What is worth saying of the last year, the least of it, and the measures that add up to it.
_GROWING = (
    ("{:,.0f} kWh a year is at risk", 1.0, AT_RISK),
    ("{:,.0f} of the homes are outside the voltage band", 1.5, OUTSIDE_BAND),
)
_GROWING_PEAKS = (
    ("the peak is {:,.0f} kVA above the rating", 1.0, ["overload_kw"]),
    ("{:,.0f} m of line is overloaded", 1.0, ["overloaded_m"]),
)
_MUCH_WORSE, _RARE = 1.2, 0.05


def story(study: PlanningStudy, outcome: Outcome) -> dict[str, str]:
    """A few sentences under each heading. A run from an earlier release has too little for it."""
    if "works" not in outcome.tables:
        return {}
    decision, steps = outcome.summary["decision"], outcome.tables["triggers"]
    following = "No later step pays." if steps.empty else next_step(steps)["trigger"]
    return {
        "The problem": _problem(outcome.tables),
        DO_NOW: decision["recommendation"],
        **({"What that leaves": decision["remains"][0]} if decision["remains"] else {}),
        "What comes next": following,
        "How sure": _firmness(decision, study.currency) + _nearest_flip(decision, outcome.tables),
    }


def key_figures(study: PlanningStudy, outcome: Outcome) -> list[KeyFigure]:
    """The outlay, the cost, and what waiting or a contract is worth."""
    decision = outcome.summary["decision"]

    def cash(amount: float) -> str:
        return rough_money(amount, study.currency)

    flexible, never = (decision["strategies"][name] for name in ("flexible", "never"))
    note = f"± {cash(flexible['error'])}"
    if cash(never["expected_cost"]) != cash(flexible["expected_cost"]):
        note += f", against {cash(never['expected_cost'])} for never acting"
    years = study.valuation.horizon
    figures = [
        KeyFigure(f"Expected cost over {years} years", cash(flexible["expected_cost"]), note)
    ]
    if "outlay_today" not in decision:
        return figures
    outlay, credit = decision["outlay_today"], "the expected cost credits the works' remaining life"
    note = credit if outlay > max(flexible["expected_cost"], 0) else ""
    figures.insert(0, KeyFigure("Outlay today", cash(outlay), note))
    if any(rival["action"] == "wait" and rival["breaches"] for rival in decision["rivals"]):
        figures.append(KeyFigure("Waiting would", "pass a limit", "that is binding"))
    elif (worth := decision["waiting_value"]) is not None:
        is_waiting = decision["action"] == "wait"
        label = "Waiting is worth" if is_waiting else "Waiting would cost"
        against = "against the best thing to do now" if is_waiting else "more than acting now"
        if is_waiting and not decision["triggers"]:
            label, against = "Acting now would cost", "at the least, more than doing nothing"
        error = cash(decision["waiting_value_error"])
        figures.append(KeyFigure(label, cash(abs(worth)), f"± {error}, {against}"))
    if "contract" in decision["action"] and (ceiling := decision["ceiling_price_per_kw_year"]):
        figures.append(KeyFigure("Dispatch is worth up to", cash(ceiling), "for each kW, a year"))
    return figures


def _problem(tables: Mapping[str, pd.DataFrame]) -> str:
    measures, years = tables["measures"].set_index("measure"), tables["decision_years"]
    today, chance = measures["today"], years.iloc[0]
    sentences, ratings = [], tables["transformers"]["rating_kva"]
    if is_notable(today, "unsolved_hours"):
        hours = today["unsolved_hours"]
        sentences.append(f"For {hours:,.0f} hours a year, the feeder cannot carry today's load.")
    if places := _overloads(today, ratings):
        often = _how_often(chance["overloaded_without_batteries"])
        sentences.append(f"The feeder is already overloaded{often}. On average, {joined(places)}.")
    elif len(ratings) == 1 and AT_RISK[0] in today and today["peak_kva"] > ratings.iloc[0]:
        sentences.append(
            f"The transformer peaks at {today['peak_kva']:,.0f} kVA. That is above its rating of "
            f"{ratings.iloc[0]:,g}, but within its thermal limits."
        )
    sides = [side for side in ("high", "low") if is_notable(today, f"homes_{side}")]
    if homes := [f"too {side} at {today[f'homes_{side}']:,.0f}" for side in sides]:
        often = _how_often(chance["outside_band"])
        start = f"Voltage leaves its band{often}. On average, it" if often else "Voltage"
        sentences.append(f"{start} is {joined(homes)} of the {len(tables['homes']):,} homes.")
    if not sentences:
        judged = "limits" if "homes_high" in today else "ratings"
        sentences.append(f"The feeder is within its {judged} today.")
    return " ".join([*sentences, _worsening(measures, years)]).strip()


def _how_often(chance: float) -> str:
    """Nothing is said of a problem that most years have."""
    if chance > 0.5:
        return ""
    return f" in about one year in {1 / chance:.0f}" if chance > _RARE else " in rare years"


def _overloads(today: pd.Series, rating_kva: pd.Series) -> list[str]:
    """Energy at risk is the test of overload. The thesis's study has only the peaks."""
    found, is_one = [], len(rating_kva) == 1
    if "line_at_risk_kwh" not in today:
        if is_notable(today, "overload_kw"):
            whose = "the transformer's rating" if is_one else "the transformers' ratings"
            found.append(f"the yearly peak is {today['overload_kw']:,.0f} kVA above {whose}")
        if is_notable(today, "overloaded_m"):
            found.append(f"{today['overloaded_m']:,.0f} m of line passes its rating")
        return found
    if is_notable(today, "transformer_at_risk_kwh"):
        kwh, where = today["transformer_at_risk_kwh"], "transformers"
        if is_one:
            peak = f"{today['peak_kva']:,.0f} kVA on a rating of {rating_kva.iloc[0]:,g}"
            where = f"the transformer, which peaks at {peak}"
        found.append(f"{kwh:,.0f} kWh of demand a year is at risk in {where}")
    if is_notable(today, "line_at_risk_kwh"):
        kwh = today["line_at_risk_kwh"]
        found.append(f"{kwh:,.0f} kWh{' of demand a year' * (not found)} is at risk in lines")
    return found


def _worsening(measures: pd.DataFrame, years: pd.DataFrame) -> str:
    starts = likely_problems(years)
    clauses = [f"{words} is likely from year {year}" for year, words in starts if year > 1]
    growing = [
        words.format(sums["last_year"])
        for words, least, names in (_GROWING if AT_RISK[0] in measures.index else _GROWING_PEAKS)
        for sums in [measures.reindex(list(names)).sum()]
        if sums["last_year"] > max(least, _MUCH_WORSE * sums["today"])
    ]
    if clauses:
        last = f" By year {len(years)}, {joined(growing)}." if growing else ""
        return f"With nothing done, {joined(clauses)}.{last}"
    if growing:
        return f"By year {len(years)}, with nothing done, {joined(growing)}."
    return "" if starts else f"No problem is likely within {len(years)} years."


def _firmness(decision: Mapping[str, Any], currency: str) -> str:
    text = "The advice is firm: its lead is well beyond the luck of the homes and the weather."
    if not decision["firm"]:
        text = " ".join(decision["warnings"])
    for rival in [one for one in decision["rivals"] if not one["breaches"]][:1]:
        more, error = (rough_money(rival[key], currency) for key in ("extra_cost", "error"))
        if f" by {more}," not in text:  # A warning may have given this one already.
            other = _beside(rival["works"], decision)
            text += f" The next best is {other}, which costs {more} ± {error} more."
    return text


def _nearest_flip(decision: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]) -> str:
    if not len(tables.get("flips", ())):
        return ""
    flip = tables["flips"].iloc[0]
    now = f"{'the placeholder of ' * bool(flip['placeholder'])}{flip['value']:,g}"
    return (
        f" The input nearest to changing it is {flip['key']}: at about "
        f"{float(f'{flip.flips_at:.2g}'):,g} in place of {now}, the best is "
        f"{_beside(flip['works'] * (flip['action'] != 'wait'), decision)}."
    )


def _beside(works: str, decision: Mapping[str, Any]) -> str:
    """Another choice, without saying the advice's own works again."""
    if decision["works"] and works.startswith(f"{decision['works']}, and "):
        return f"the same with {works.removeprefix(decision['works']).removeprefix(', and ')}"
    return works or "to wait"
