"""The option's rules for investing and expanding, as thresholds in words."""

from collections.abc import Iterable

import pandas as pd

import rov
from pipeline.planning.signs import RARE
from pipeline.report.content import money
from profiles import APPLIANCES


def trigger_table(triggers: Iterable[rov.Trigger], currency: str) -> pd.DataFrame:
    """A row for each action and year. A move's name must read as an order: "invest"."""
    rows = [
        (t.date + 1, t.move, _sentence(t, currency), t.share, t.agreement)
        for t in sorted(triggers, key=lambda trigger: trigger.date)
        if t.share >= RARE
    ]
    table = pd.DataFrame(rows, columns=["year", "action", "trigger", "share", "agreement"])
    return table.astype({"year": int, "share": float, "agreement": float})


def _sentence(trigger: rov.Trigger, currency: str) -> str:
    order = f"{trigger.move.capitalize()} in year {trigger.date + 1}"
    if trigger.conditions:
        return f"{order} if {' and '.join(_clause(c, currency) for c in trigger.conditions)}."
    if trigger.share == 1:
        return f"{order}."
    if trigger.share >= 0.95:
        return f"{order} in nearly every future."
    return f"{order} in {trigger.share:.0%} of futures, which no simple threshold marks out."


def _clause(condition: rov.Condition, currency: str) -> str:
    side = "over" if condition.above else "under"
    if condition.driver == "battery_price":
        return f"batteries cost {side} {money(condition.threshold, currency)}/kWh"
    if condition.driver == "pv_share":
        return f"PV share is {side} {condition.threshold:.1%}"
    if appliance := APPLIANCES.get(condition.driver.removesuffix("_share")):
        return f"{side} {condition.threshold:.1%} of homes have {appliance.label}"
    return f"demand is {side} {condition.threshold:.1%} of what was metered"
