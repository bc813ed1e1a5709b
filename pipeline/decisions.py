"""When a valuation's moves are made and what sets them off, as tables and as parts of a report."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from pipeline.report import Bars, Block, Chart, Table
from rov import Valuation

_RARE, _PART_OF_MOVE = 0.02, 0.05

Wording = Mapping[str, tuple[str, Callable[[float], str]]]


def timing_table(valuation: Valuation, first_year: int) -> pd.DataFrame:
    """A row for each move and year, with the share of paths that make it then."""
    rows = [
        (move, first_year + date, share)
        for move, shares in valuation.timing.items()
        for date, share in enumerate(shares)
    ]
    return pd.DataFrame(rows, columns=["move", "year", "share"])


def trigger_table(valuation: Valuation, first_year: int, wording: Wording) -> pd.DataFrame:
    """The policy as thresholds, for each move and year that more than a few paths use.

    Args:
        wording: For each driver that a threshold may use, its name and how to write a value.
    """
    timing, rows = valuation.timing, []
    for trigger in valuation.triggers(*wording):
        clauses = [
            f"{wording[each.driver][0]} is {'over' if each.above else 'under'} "
            + wording[each.driver][1](each.threshold)
            for each in trigger.conditions
        ]
        otherwise = "always" if trigger.share == 1 else "nearly always"
        rule = " and ".join(clauses) or (otherwise if trigger.share > 0.5 else "no simple rule")
        shares = timing[trigger.move]
        share = shares[trigger.date]
        # A costly step may be spread thinly over many years, and still needs its rules.
        if shares.sum() >= _RARE and share >= min(_RARE, _PART_OF_MOVE * shares.sum()):
            rows.append((first_year + trigger.date, trigger.move, rule, share, trigger.agreement))
    return pd.DataFrame(rows, columns=["year", "move", "rule", "share", "agreement"])


def decision_blocks(timing: pd.DataFrame, triggers: pd.DataFrame) -> list[Block]:
    """A chart of `timing_table` and a table of `trigger_table`."""
    if not timing["share"].any():
        return ["Nothing is bought in any future."]
    bars = [
        Bars(str(move), rows["year"], 100 * np.asarray(rows["share"]))
        for move, rows in timing.groupby("move", sort=False)
        if rows["share"].sum() >= min(0.001, timing["share"].max())
    ]
    only = f": {bars[0].label}" if len(bars) == 1 else ""
    chart = Chart(f"When each step is taken{only}", "Year", "Share of futures (%)", bars)
    if triggers.empty:
        return [chart]
    table = Table(
        "What to watch for",
        triggers.set_axis(["Year", "Step", "Take it if", "Futures", "Rule agrees"], axis=1),
        {"Year": "d", "Futures": ".1%", "Rule agrees": ".0%"},
        "Each rule is a summary of the fitted policy; the last column says how often they agree. "
        "Rare steps and years are left out.",
    )
    return [chart, table]
