"""The part of a report that shows the peak day, as a curve and on the map."""

import calendar
from dataclasses import replace
from datetime import date, timedelta

import numpy as np

import networks
from pipeline.outcome import Outcome
from pipeline.report import Block, Chart, Level, Line
from pipeline.report.strain import Maps

CASES = {"without_batteries": "no batteries", "with_batteries": "with batteries"}
# Those of a supply on a 230 V base.
_USUAL_V = (175, 300)


def peak_day_blocks(
    outcome: Outcome, which_year: str, limits: networks.Limits | None = None
) -> list[Block]:
    """Draw what `audit_study` found. `which_year` completes "This is the hardest day of …".

    Args:
        limits: For maps of the day. Without them there is only its curve.
    """
    day = date(2025, 1, 1) + timedelta(days=outcome.summary["peak_day"]["day_of_year"] - 1)
    blocks: list[Block] = [
        f"This is the hardest day of {which_year}. It falls in {calendar.month_name[day.month]}.",
        _peak_day(outcome),
    ]
    if limits is None:
        return blocks
    lines, homes = outcome.tables["lines"], outcome.tables["homes"]
    maps = Maps(outcome.tables, limits)
    blocks.append("The maps show that day's highest loadings, and its most extreme voltages.")
    for case, label in CASES.items():
        blocks.append(maps.loading(f"Line loading, {label}", lines[f"loading_{case}"], None, ""))
    for case, label in CASES.items():
        volts = homes[f"voltage_v_{case}"].to_numpy()
        fails = 1 * (volts > limits.max_voltage_v) - (volts < limits.min_voltage_v)
        plan = maps.voltage(f"Voltage, {label}", (volts, volts), fails, "")
        if not np.all(homes[f"voltage_v_{case}"].dropna().between(*_USUAL_V)):
            points = plan.points.assign(is_beyond=False, label="")
            plan = replace(plan, points=points, scale=None, limits=())
        blocks.append(plan)
    return blocks


def _peak_day(outcome: Outcome) -> Chart:
    name, day = outcome.summary["peak_day"]["transformer"], outcome.tables["peak_day"]
    # A run saved by an earlier release has only the kW.
    by_winding = name is not None and "worst_winding_kva_with_batteries" in day
    column = "worst_winding_kva" if by_winding else "kw"
    layers: list[Line | Level] = [
        Line(label.capitalize(), day["hour"], day[f"{column}_{case}"])
        for case, label in CASES.items()
    ]
    if name is not None:
        rating = outcome.tables["transformers"].set_index("transformer")["rating_kva"][name]
        drawn = day[f"{column}_without_batteries"]
        layers.append(Level("Rating, kVA", rating if drawn.max() > -drawn.min() else -rating))
    caption = "Summed over the homes." if name is None else f"Through transformer “{name}”."
    if by_winding:
        caption += " Its worst winding's share of its rated current, times the nameplate kVA."
    unit = "kVA, import or export" if by_winding else "kW (negative is export)"
    return Chart("The peak day", "Hour of the day, standard time", unit, layers, caption)
