"""What a plan's words and tables mean, for a reader who has only its report or its workbook."""

import pandas as pd

from pipeline.report import Chapter, Table

_WORDS = {
    "Future": "One simulated course of demand, PV, cars, heat pumps and prices over the years.",
    "Draw": "One set of synthetic homes, with its own years of weather and its own futures.",
    "Expected cost": "All works and all harm, in today's money, as a mean over the futures.",
    "Energy at risk": "Demand that would have to be cut off to keep assets within their limits.",
    "Worst winding": "A transformer's most loaded phase. Its kVA is given as if all were so.",
    "Plan, or policy": "What to do today, and the rules for what to do in each later year.",
    "Adjust": "Change taps, phases or export limits.",
    "Reinforce": "Order a larger transformer, or new line.",
    "Contract": "Pay owners each year for the right to call on their batteries at a peak.",
    "Regret": "What a choice costs in one scenario, over the best choice for that scenario.",
    "Standard error, ±": "How much a figure would change by chance, with other homes and weather.",
    "Fitted measures": "Curves through the power flows, from which the plan's rules are found.",
    "PFA": "Policy function approximation: the trained rule that runs each home's battery.",
    "DP": "Dynamic programme: the cheapest schedule for a battery, with perfect foresight.",
    "Placeholder": "A value that has no source. Replace it with your own.",
}
SHEETS = {
    "works": "What to order today, asset by asset.",
    "triggers": "The later steps, and the sign for each.",
    "measures": "What the feeder goes through in a mean year, today and in the plan's last year.",
    "causes": "What the expected cost is made of.",
    "flips": "The inputs that would change today's advice.",
    "scenarios": "What each of today's choices costs in each scenario.",
    "parties": "The cost to the utility, the homes and society.",
    "strategies": "The cost of each strategy. `overload` is that of every outcome, losses too.",
    "decision_years": "By year, the chance of each step and of passing a limit.",
    "futures": "By year, percentiles of what is uncertain.",
    "transformers": (
        "Each transformer. `loading_last_year` is for fast growth and hard weather. The columns of "
        "`mean_peak_kva` are from the thesis's option, whose last year may be sooner."
    ),
    "lines": "Each line, with its loading as on the maps.",
    "homes": "Each home, with its voltage as on the maps.",
    "order": "Today's transformers and line, summed up.",
    "path_costs": "Each future: the year of each step, and its cost under each strategy.",
    "preset": "The preset's values that the study keeps, with their sources.",
    "household_statistics": "Synthetic homes against the metered ones.",
    "household_day": "The same, over a mean day.",
    "household_duration": "The same, by hours above each power.",
    "peak_day": "For the thesis's option: one year's hardest day.",
    "years": "For the thesis's option: each year's relief and payoff.",
    "weather": "For the thesis's option: its value in each range of weather.",
    "option_triggers": "For the thesis's option: when to use it.",
    "paths": "For the thesis's option: each year of its own futures.",
}
"""A workbook's, in the order of their use to a planner."""


def words_chapter() -> Chapter:
    """A short glossary."""
    rows = pd.DataFrame(_WORDS.items(), columns=["Word", "Meaning"])
    return Chapter("Words used here", [Table("", rows)])
