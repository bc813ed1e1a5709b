"""The evidence behind a study of a feeder, as the report shows it."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from pipeline.outcome import Outcome
from pipeline.report import Block, Chart, Line, Table

_AUDIT_TOLERANCE_PU = 1e-3


def check_blocks(outcome: Outcome) -> list[Block]:
    """The audit, the PFA's score and the households, for whichever of them the run has."""
    summary = outcome.summary
    blocks: list[Block] = []
    if summary.get("audit_voltage_error_pu") is not None and "audit_steps" in summary:
        blocks.append(
            f"Power flow: {summary['audit_steps']:,} steps were solved again in OpenDSS, and the "
            f"largest difference in voltage was {summary['audit_voltage_error_pu']:.1e} pu. "
            f"{summary['unsolved_steps']:,} steps of the study had no solution."
        )
    if summary.get("pfa"):
        blocks.append(_pfa_table(summary["pfa"]))
    if "household_statistics" in outcome.tables:
        blocks += _household_blocks(outcome)
    return blocks


def check_cautions(outcome: Outcome) -> list[str]:
    """The checks that failed, in words."""
    summary, cautions = outcome.summary, []
    if summary.get("unsolved_steps"):
        cautions.append(
            f"{summary['unsolved_steps']:,} steps had no power-flow solution: the feeder cannot "
            "carry that load at any voltage. They count as outside limits, but their true loading "
            "is unknown, so treat these figures as rough. `feederworth check` shows weak points."
        )
    if disputed := summary.get("audit_disputed_steps"):
        cautions.append(
            f"The engine and OpenDSS disagree on whether {disputed} audited steps have a solution, "
            "so the feeder is close to voltage collapse."
        )
    if moved := summary.get("audit_wrong_tap_steps"):
        cautions.append(
            f"The model's own controls would move the engine's taps at {moved} audited steps. "
            "Check that each regulator's band is wider than one tap."
        )
    if (error_pu := summary.get("audit_voltage_error_pu") or 0.0) > _AUDIT_TOLERANCE_PU:
        cautions.append(
            f"The engine differs from OpenDSS by up to {error_pu:.1e} pu on this feeder. "
            'Confirm the result with power_flow.engine = "opendss".'
        )
    return cautions


def _pfa_table(scores: Mapping[str, Any]) -> Table:
    policies = {
        "no_battery": "No battery",
        "self_consumption": "Self-consumption",
        "policy": "The PFA",
        "dp": "The DP, which sees the future",
    }
    columns = {
        "saving": "Saving a home",
        "import_peak_kw": "Import peak, kW a home",
        "export_peak_kw": "Export peak, kW a home",
    }
    rows = [
        {"Policy": label} | {heading: scores[name][key] for key, heading in columns.items()}
        for name, label in policies.items()
    ]
    caption = f"{scores['homes']} homes over {scores['days']:.0f} days."
    if scores["saving_share"] is not None:
        caption += f" The PFA earns {scores['saving_share']:.1%} of the DP's saving."
        caption += " That share differs with the tariff and the homes."
    formats = dict(zip(columns.values(), ("money", ".2f", ".2f"), strict=True))
    return Table(
        "The rule that runs the batteries (PFA), on homes that it was not trained on",
        pd.DataFrame(rows),
        formats,
        caption,
    )


def _household_blocks(outcome: Outcome) -> list[Block]:
    def curves(table: str, x: str, quantities: dict[str, str]) -> list[Line]:
        return [
            Line(f"{label}, {source}", rows[x], rows[column], dashed=source == "synthetic")
            for column, label in quantities.items()
            for source, rows in outcome.tables[table].groupby("source")
            if rows[column].notna().any()
        ]

    statistics = outcome.tables["household_statistics"].rename(columns=str.capitalize)
    has_pv = outcome.tables["household_day"].query("source == 'real'")["pv_kw"].any()
    return [
        Chart(
            "Synthetic against real homes: the mean day",
            "Hour of the day, standard time",
            "kW per home",
            curves("household_day", "hour", {"demand_kw": "Demand", "pv_kw": "PV"}),
            "At the metered PV sizes." if has_pv else "No PV was metered, so it is modelled.",
        ),
        Chart(
            "Synthetic against real homes: the group's duration curve",
            "Hours a year above this power",
            "kW per home",
            curves("household_duration", "hours", {"demand_kw": "Demand", "net_kw": "Less PV"}),
            log_x=True,
        ),
        Table(
            "Synthetic against real homes, in groups of the same size",
            statistics,
            {"Error": "+.1%", "Tolerance": ".0%"},
        ),
    ]
