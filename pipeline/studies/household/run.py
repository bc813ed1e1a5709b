"""The `household` study from end to end."""

from itertools import islice

import pandas as pd

from hem import Tariff
from pipeline.errors import StudyError
from pipeline.kinds import Kind
from pipeline.outcome import Outcome, Plan
from pipeline.stages.timing import Wording, timing_table, trigger_table
from pipeline.studies.household.cash import HouseholdCash
from pipeline.studies.household.graph import list_purchases, routes
from pipeline.studies.household.report import describe
from pipeline.studies.household.savings import (
    MeteredHome,
    given_savings,
    metered_savings,
    read_home,
)
from pipeline.studies.household.settings import HouseholdStudy
from pipeline.studies.household.values import route_table, system_values, with_hindsight
from pipeline.workspace import Workspace
from rov import solve

_MOST_HINDSIGHT_ROUTES = 200
_WORDING: Wording = {
    name: (f"the {label} price", "{:.0%} of today's".format)
    for name, label in {"electricity": "electricity", "pv": "PV", "battery": "battery"}.items()
}


def plan(study: HouseholdStudy, workspace: Workspace) -> Plan:
    """Check the graph and the meter files."""
    purchases = list_purchases(study)
    if study.meter.files:
        _home(study, workspace)
    elif workspace.policy is not None:
        raise StudyError("A battery policy needs meter.files to run on.")
    paths = study.valuation.paths
    work = f"{len(study.choices.systems)} systems and {len(purchases)} moves, on {paths:,} futures."
    return Plan((work,), core_seconds=3 + paths * len(purchases) / 1e5)


def run(study: HouseholdStudy, workspace: Workspace) -> Outcome:
    """Value the whole graph, then each system three ways."""
    purchases = list_purchases(study)
    if study.meter.files:
        home = _home(study, workspace)
        workspace.notify(home.notices)
        with workspace.stage("savings"):
            yearly_bill, savings = metered_savings(study, home, workspace.policy)
    else:
        yearly_bill, savings = given_savings(study)
    workspace.notify(_tariff_notices(study))
    with workspace.stage("valuation"):
        cash = HouseholdCash(study, savings)
        best = solve(cash.project(purchases))
        systems = {
            name: {"yearly_saving": saving, **system_values(cash, purchases, name, best)}
            for name, saving in savings.items()
        }
        tables = {
            "systems": pd.DataFrame(systems, dtype=float).T.reset_index(names="system"),
            "routes": route_table(best),
            "timing": timing_table(best, 0),
            "triggers": trigger_table(best, 0, _WORDING),
        }
    hindsight = None
    if study.valuation.hindsight:
        chains = list(islice(routes(purchases), _MOST_HINDSIGHT_ROUTES + 1))
        if len(chains) > _MOST_HINDSIGHT_ROUTES:
            workspace.notify(
                [f"With over {_MOST_HINDSIGHT_ROUTES} routes, the hindsight value is left out."]
            )
        else:
            with workspace.stage("hindsight"):
                hindsight = with_hindsight(cash, chains)
    taken = tables["routes"]
    summary = {
        "paths": study.valuation.paths,
        "option_value": best.value,
        "option_value_error": best.error,
        "invest_now_value": tables["systems"]["rigid"].max(),
        "buy_today": best.project.states[best.states[0, 0]],
        "yearly_bill": yearly_bill,
        "systems": systems,
        "final_states": best.final_states,
        "multi_step_share": taken["share"][taken["steps"] > 1].sum(),
        "hindsight": hindsight,
    }
    return Outcome(summary, tables)


def _tariff_notices(study: HouseholdStudy) -> list[str]:
    is_default = study.tariff == Tariff()
    if study.meter.files and is_default:
        return [
            "Bills are under the default time-of-use [tariff], not electricity.price_per_kwh. "
            "Give the home's own."
        ]
    if not study.meter.files and not is_default:
        return ["[tariff] is not used without meter.files: the bill comes from [electricity]."]
    return []


def _home(study: HouseholdStudy, workspace: Workspace) -> MeteredHome:
    return workspace.input("meters", read_home, study.meter, study.seed)


KIND = Kind(
    HouseholdStudy,
    run,
    describe,
    headline={
        "option_value": "Option value ({currency})",
        "invest_now_value": "Best system bought today ({currency})",
        "multi_step_share": "Share of futures with several purchases",
    },
    plan=plan,
)
