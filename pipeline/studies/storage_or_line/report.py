"""The report of a `storage-or-line` study."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from pipeline.outcome import Outcome
from pipeline.report import (
    Band,
    Bars,
    Block,
    Bullets,
    Chapter,
    Chart,
    KeyFigure,
    Line,
    Report,
    Table,
    money,
)
from pipeline.report.timing import decision_blocks
from pipeline.studies.storage_or_line.operation import BATTERY, BOTH, LINE, NEITHER, PARTS
from pipeline.studies.storage_or_line.settings import StorageOrLineStudy

LABELS = {
    "battery_now": "Battery now",
    "line_now": "Line now",
    "both_now": "Both now",
    "wait": "Wait",
}

_ADVICE = {
    "battery_now": "Build the battery now, and keep the line in reserve",
    "line_now": "Reinforce the line now, and keep the battery in reserve",
    "both_now": "Build the battery and reinforce the line now",
    "wait": "Build nothing yet",
}
_TRUSTED_VOLTAGE_PU, _TRUSTED_LOSS = 0.005, 0.15


def describe(study: StorageOrLineStudy, outcome: Outcome) -> Report:
    """The four strategies, when the assets are built, and what they save."""
    summary, tables, currency = outcome.summary, outcome.tables, study.currency
    value, error = (money(summary[k], currency) for k in ("option_value", "option_value_error"))
    final, runner_up = summary["final_states"], summary["runner_up"]
    battery, line = (f"{final[state] + final[BOTH]:.0%}" for state in (BATTERY, LINE))
    return Report(
        f"A battery or a reinforcement on {summary['feeder']}",
        f"{_ADVICE[summary['best_strategy']]}: that strategy is worth {value}. Within "
        f"{study.valuation.years} years it builds the battery in {battery} of futures, and the "
        f"line in {line}.",
        [
            KeyFigure("Option value", value, f"Standard error {error}"),
            KeyFigure(
                f"Lead over “{LABELS[runner_up['strategy']].lower()}”",
                money(runner_up["behind"], currency),
                f"Standard error {money(runner_up['error'], currency)}",
            ),
        ],
        [
            Chapter("The four strategies", _strategies(summary, currency)),
            Chapter("When to build", decision_blocks(tables["timing"], tables["triggers"])),
            Chapter("Load and its cost", _operation(tables, currency)),
            Chapter("Checks and limits", [_check(summary, tables["audit"]), _limits(study)]),
        ],
        _cautions(summary, tables["operating_costs"]),
    )


def _strategies(summary: Mapping[str, Any], currency: str) -> list[Block]:
    columns = {"static": "Static", "flexibility": "Flexibility", "total": "Total"}
    rows = pd.DataFrame(summary["strategies"]).T.rename(index=LABELS).reset_index(names="Strategy")
    rows = rows.rename(columns={**columns, "error": "Standard error"})
    return [
        f"The battery stands at bus {summary['storage_bus']}, and the reinforcement is of "
        f"{'section' if len(summary['reinforced']) == 1 else 'sections'} "
        f"{', '.join(summary['reinforced'])}. Static value is the expected gain from the first "
        "year's choice if nothing more is ever built. Flexibility is what building the rest "
        "later, if it pays, adds.",
        Table("Present values", rows, dict.fromkeys(rows.columns, "money")),
        Chart(
            "Static value and flexibility",
            "Choice in year 1",
            f"Present value ({currency})",
            [Bars(label, rows["Strategy"], rows[label]) for label in columns.values()],
        ),
    ]


def _operation(tables: Mapping[str, pd.DataFrame], currency: str) -> list[Block]:
    load, costs = tables["load"], tables["operating_costs"]
    by_state = {state: rows.set_index("level") for state, rows in costs.groupby("state")}
    base, level = by_state[NEITHER], "Load (multiple of year 1's)"

    def saved(state: str, before: str) -> pd.Series:
        return by_state[before]["total"] - by_state[state]["total"]

    def savings(name: str, state: str, other: str) -> Chart:
        curves = {"Alone": saved(state, NEITHER), f"After the {other}": saved(BOTH, other)}
        lines = [Line(label, base.index, y, label != "Alone") for label, y in curves.items()]
        return Chart(f"What the {name} saves", level, f"{currency} a year", lines)

    return [
        Chart(
            "How load grows",
            "Year",
            level,
            [
                Band("", load.year, load.p5, load.p95),
                Band("", load.year, load.p25, load.p75),
                Line("", load.year, load["median"]),
            ],
            "The median, the middle half and the middle 90% of futures.",
        ),
        Chart(
            "Operating cost with nothing built",
            level,
            f"{currency} a year",
            [Line(part.capitalize(), base.index, base[part]) for part in PARTS],
        ),
        savings("battery", BATTERY, LINE),
        savings("line", LINE, BATTERY),
    ]


def _check(summary: Mapping[str, Any], audit: pd.DataFrame) -> str:
    if summary["audit_unsolved"] == len(audit):
        return "The linear dispatch could not be checked against an AC power flow."
    return (
        f"The dispatch of {len(audit)} hours was solved again by pandapower's AC power flow, on "
        "the same balanced circuit. Voltages differ by at most "
        f"{summary['audit_voltage_error_pu']:.5f} pu, and losses by "
        f"{summary['audit_loss_error']:.1%}."
    )


def _cautions(summary: Mapping[str, Any], costs: pd.DataFrame) -> list[str]:
    cautions, runner_up = [], summary["runner_up"]
    if runner_up["behind"] < 2 * runner_up["error"]:
        cautions.append(
            "The best two strategies are within two standard errors: raise valuation.paths."
        )
    if (
        summary["audit_unsolved"]
        or summary["audit_voltage_error_pu"] > _TRUSTED_VOLTAGE_PU
        or summary["audit_loss_error"] > _TRUSTED_LOSS
    ):
        cautions.append(
            "The linear power flow is far from the AC solution in some hours, or they have none, "
            "so the savings may be wrong. The table “audit” lists the hours."
        )
    if costs["shedding"][costs["level"] == 1].max() > 0.01:
        cautions.append(
            "Load is already shed in year 1, so the values rest on operation.shedding_per_mwh. "
            "Check the model's loads and operation.min_voltage_pu."
        )
    return cautions


def _limits(study: StorageOrLineStudy) -> Bullets:
    return Bullets(
        [
            f"Load grows by at most {study.growth.cap:.1%} a year, and never falls. The cap is an "
            "assumption that moves the answer: sweep growth.cap.",
            f"A year is {len(study.profiles.days)} representative days, each known in advance. "
            "Their costs are tabulated by load level, and interpolated.",
            "The feeder is one balanced circuit, with taps fixed, so a voltage is the mean of the "
            "phases and not the worst.",
            "The reinforcement raises a rating and leaves the impedance, so it relieves congestion "
            "but not voltage or losses.",
            "Both assets last to the horizon, with no upkeep, renewal or salvage.",
        ]
    )
