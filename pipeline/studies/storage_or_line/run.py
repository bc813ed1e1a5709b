"""The `storage-or-line` study from end to end."""

from typing import Any

import numpy as np
import pandas as pd

from pipeline.kinds import Kind
from pipeline.outcome import Outcome, Plan
from pipeline.stages.timing import Wording, timing_table, trigger_table
from pipeline.studies.storage_or_line.network import Network, build_network
from pipeline.studies.storage_or_line.operation import load_levels, tabulate
from pipeline.studies.storage_or_line.portfolio import solve_portfolio, split_strategies
from pipeline.studies.storage_or_line.report import LABELS, describe
from pipeline.studies.storage_or_line.settings import StorageOrLineStudy
from pipeline.workspace import Topic, Workspace

_WORDING: Wording = {
    "load": ("load", lambda level: f"{level:.0%} of today's"),
    "growth": ("growth", lambda rate: f"{rate:.1%} a year"),
}


def plan(study: StorageOrLineStudy, workspace: Workspace) -> Plan:
    """Read the feeder, and check that it is radial and has the places that the study names."""
    network = _network(study, workspace)
    buses, days, levels = len(network.feeder.buses), len(network.days), len(load_levels(study))
    return Plan(
        (f"A linear optimal power flow on {buses} buses, {days} days and {levels} load levels.",),
        core_seconds=10 + 0.15 * days * levels * (buses / 33) ** 1.5,
        inputs={"feeder": network.digest},
    )


def run(study: StorageOrLineStudy, workspace: Workspace) -> Outcome:
    """Tabulate operating costs, then value each first-year choice on the same futures."""
    network = _network(study, workspace)
    workspace.notify(network.notices, Topic.FEEDER)
    workspace.warn(network.warnings)
    with workspace.stage("optimal_power_flow"):
        costs, audit = tabulate(study, network, workspace.runner)
    with workspace.stage("valuation"):
        strategies, valuations = split_strategies(solve_portfolio(study, costs))
        # Among equals, waiting comes first.
        ranked = sorted(valuations, key=lambda name: round(valuations[name].value, 6))[::-1]
        best = valuations[ranked[0]]
        lead = best.advantage_over(valuations[ranked[1]])
        load = np.percentile(best.project.paths["load"], [5, 25, 50, 75, 95], axis=0).T
        fan = pd.DataFrame(load, columns=["p5", "p25", "median", "p75", "p95"])
        tables = {
            "operating_costs": costs,
            "audit": audit,
            "load": fan.assign(year=fan.index + 1),
            "timing": timing_table(best, 1),
            "triggers": trigger_table(best, 1, _WORDING),
        }
    summary = {
        "paths": study.valuation.paths,
        "option_value": best.value,
        "option_value_error": best.error,
        "best_strategy": ranked[0],
        "runner_up": {"strategy": ranked[1], "behind": lead.value, "error": lead.error},
        "strategies": strategies,
        "final_states": best.final_states,
        "feeder": network.feeder.name,
        "storage_bus": network.storage_bus,
        "reinforced": network.reinforced,
        **_audit_figures(audit),
    }
    return Outcome(summary, tables)


def _network(study: StorageOrLineStudy, workspace: Workspace) -> Network:
    return workspace.input("feeder", build_network, study)


def _audit_figures(audit: pd.DataFrame) -> dict[str, Any]:
    solved = audit.dropna()
    return {
        "audit_voltage_error_pu": solved["voltage_error_pu"].max(),
        "audit_loss_error": (solved["loss_kw"] - solved["ac_loss_kw"]).abs().sum()
        / max(solved["ac_loss_kw"].sum(), 1e-9),
        "audit_unsolved": len(audit) - len(solved),
    }


KIND = Kind(
    StorageOrLineStudy,
    run,
    describe,
    headline={
        "option_value": "Value of the best strategy ({currency})",
        **{f"strategies.{name}.total": f"{label} ({{currency}})" for name, label in LABELS.items()},
        "strategies.battery_now.flexibility": "Flexibility after the battery ({currency})",
        "strategies.line_now.flexibility": "Flexibility after the line ({currency})",
    },
    plan=plan,
)
