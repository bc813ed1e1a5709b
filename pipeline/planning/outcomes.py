"""What the feeder goes through with and without the plan, and what no remedy clears."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pipeline.arrays import Floats, Ints
from pipeline.planning.measures import AT_RISK, MEASURES, OUTSIDE_BAND, is_notable
from pipeline.planning.policy import Planner

# For each problem: how to say an amount of it, and its measures.
_PROBLEMS = (
    ("{:,.0f} kWh a year at risk", AT_RISK),
    ("{:,.0f} of the homes outside the voltage band", OUTSIDE_BAND),
    ("{:,.0f} hours a year with no power-flow solution", ("unsolved_hours",)),
)
_NEEDS = {
    "unsolved_hours": "{:,.0f} hours a year with no solution",
    "transformer_at_risk_kwh": "{:,.0f} kWh a year at risk in the transformer",
    "line_at_risk_kwh": "{:,.0f} kWh a year at risk in lines",
    "homes_low": "low voltage at {:,.0f} of the homes",
    "homes_high": "high voltage at {:,.0f} of the homes",
}
_LATER = {"overloaded_without_batteries": "overload", "outside_band": "a voltage problem"}
# A remedy clears a problem if it leaves less than this share of it.
_CLEARED = 0.02


class Remainder(NamedTuple):
    """A problem that the plan leaves.

    Attributes:
        is_beyond_remedy: No works on offer would clear it.
    """

    text: str
    is_beyond_remedy: bool


def measure_table(planner: Planner, today: int, ordered: Ints) -> pd.DataFrame:
    """A row for each measure: its mean over weather and homes, today and in the last year.

    Today's are from today's power flows alone. The last year's are fitted.
    """
    evidence, outlook, moves = planner.evidence, planner.outlook, planner.moves
    is_today, draw = evidence.year == 0, evidence.path // planner.futures.paths_a_draw
    last = outlook.expected.on(planner.futures.only(slice(240)))
    serving, rows = moves.serving(ordered[:240]), []

    chance = evidence.weight * is_today

    def estimate(values: Floats) -> tuple[float, float]:
        means = np.bincount(draw, np.where(is_today, chance * values, 0)) / np.bincount(
            draw, chance
        )
        return float(means.mean()), float(means.std(ddof=1) / np.sqrt(len(means)))

    # The state that leaves least of a problem, which may take several measures.
    together = {name: names for _, names in _PROBLEMS for name in names}
    for name in (name for name in evidence.measures if MEASURES[name].label):
        fitted = last.total(dict.fromkeys(together.get(name, (name,)), 1)).mean(axis=1)
        best_today, best_last = moves.first[fitted[moves.first, 0].argmin()], fitted[:, -1].argmin()
        least = (
            estimate(evidence.at(name, best_today))[0],
            last.at(name, best_last)[:, -1].mean(),
        )
        rows.append(
            (
                name,
                *estimate(evidence.at(name, 0)),
                *estimate(evidence.at(name, today)),
                *(last.at(name, states)[:, -1].mean() for states in (0, serving)),
                *(least if name in together else (np.nan, np.nan)),
                *np.quantile(evidence.at(name, 0)[is_today], [0, 1]),
            )
        )
    columns = ["today", "today_error", "after_works", "after_works_error", "last_year"]
    columns += ["last_year_with_plan", "least_today", "least_last_year"]
    columns += ["today_lowest", "today_highest"]
    return pd.DataFrame(rows, columns=["measure", *columns])


def remains(measures: pd.DataFrame, years: int) -> tuple[Remainder, ...]:
    """What today's works leave, and what nothing on offer would clear now or by the last year."""
    found, table = [], measures.set_index("measure")
    for words, names in _PROBLEMS:
        if not set(names) <= set(table.index):
            continue
        sums, least = table.loc[list(names)].sum(), MEASURES[names[0]].notable
        left, best, at_last = (
            words.format(sums[k]) for k in ("after_works", "least_today", "least_last_year")
        )
        if sums["least_today"] > max(least, _CLEARED * sums["today"]):
            text = "No remedy on offer clears today's problem. "
            text += f"The plan leaves {left}, and the best works would leave {best}."
            found.append(Remainder(text, True))
        elif sums["after_works"] > least:
            found.append(
                Remainder(
                    f"For now the plan leaves {left}, as that costs less than clearing it.",
                    False,
                )
            )
        if sums["least_last_year"] > max(least, _CLEARED * sums["last_year"]):
            found.append(
                Remainder(f"By year {years}, even the best works on offer leave {at_last}.", False)
            )
    return tuple(found)


def likely_from(years: pd.DataFrame, column: str) -> int | None:
    """The first year in which a chance in `year_table` is above a half, if there is one."""
    likely = years["year"][years[column] > 0.5]
    return int(likely.iloc[0]) if len(likely) else None


def likely_problems(years: pd.DataFrame) -> list[tuple[int, str]]:
    """With nothing done, the year from which each kind of problem is likely, the earliest first."""
    found = [(likely_from(years, column), words) for column, words in _LATER.items()]
    return sorted((year, words) for year, words in found if year)


def need(measures: pd.DataFrame, years: pd.DataFrame) -> str:
    """In a few words, what is wrong today, or else when something is likely to be."""
    today = measures.set_index("measure")["today"]
    found = [words.format(today[name]) for name, words in _NEEDS.items() if is_notable(today, name)]
    later = [f"{words} likely from year {year}" for year, words in likely_problems(years)]
    text = "; ".join(found or later[:1]) or f"none likely within {len(years)} years"
    return text[0].upper() + text[1:]


def year_table(planner: Planner, made: dict[str, Ints], ordered: Ints) -> pd.DataFrame:
    """By year: how often each move is first made, and how often some asset passes its limit."""
    evidence, moves, outlook = planner.evidence, planner.moves, planner.outlook
    years = np.arange(moves.years)

    def chance(measure: str, states: Ints) -> Floats:
        if measure not in evidence.measures:
            return np.full(moves.years, np.nan)
        if evidence.is_complete:
            held = np.broadcast_to(states, ordered.shape)[evidence.path, evidence.year]
            return np.bincount(evidence.year, evidence.at(measure, held)) / len(ordered)
        return outlook.at(measure, states).clip(0, 1).mean(axis=0)

    offered = np.minimum(years + 1, moves.subsidy.max())
    subsidised = np.array([np.flatnonzero(moves.subsidy == cohort)[0] for cohort in offered])
    nothing, serving = np.zeros(moves.years, np.intp), moves.serving(ordered)
    return pd.DataFrame(
        {
            "year": years + 1,
            **{
                f"{move}_probability": (at[:, None] == years + 1).mean(axis=0)
                for move, at in made.items()
            },
            "overloaded_without_batteries": chance("overloaded", nothing),
            "overloaded_with_batteries": chance("overloaded", subsidised),
            "overloaded_with_plan": chance("overloaded", serving),
            "outside_band": chance("voltage_breach", nothing),
            "outside_band_with_plan": chance("voltage_breach", serving),
        }
    )
