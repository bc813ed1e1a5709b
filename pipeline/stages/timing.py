"""When a valuation's moves are made and what sets them off, as tables."""

from collections.abc import Callable, Mapping

import pandas as pd

from rov import Valuation

_RARE, _PART_OF_MOVE = 0.02, 0.05

Wording = Mapping[str, tuple[str, Callable[[float], str]]]


def timing_table(valuation: Valuation, first_year: int) -> pd.DataFrame:
    """A row for each move and year, with the share of futures that make it then."""
    rows = [
        (move, first_year + date, share)
        for move, shares in valuation.timing.items()
        for date, share in enumerate(shares)
    ]
    return pd.DataFrame(rows, columns=["move", "year", "share"])


def trigger_table(valuation: Valuation, first_year: int, wording: Wording) -> pd.DataFrame:
    """The policy as thresholds, for each move and year that more than a few futures use.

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
