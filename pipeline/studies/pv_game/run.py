"""The PV game from end to end."""

from typing import Any

import numpy as np
import pandas as pd

import networks
import profiles
from dask_config import Task, share
from networks.curtailment import phase_groups
from pipeline.errors import StudyError
from pipeline.kinds import Kind
from pipeline.outcome import Outcome, Plan
from pipeline.stages.feeder_map import map_tables
from pipeline.stages.homes import Population, Today
from pipeline.stages.inputs import (
    check_homes_suit,
    has_builtin_homes,
    study_feeder,
    study_households,
)
from pipeline.stages.measured_peak import Scaling, check_peak
from pipeline.studies.pv_game.measures import gini, measure
from pipeline.studies.pv_game.payoffs import Game
from pipeline.studies.pv_game.play import Equilibrium, find_equilibria, find_optima
from pipeline.studies.pv_game.report import describe
from pipeline.studies.pv_game.rules import check_band, make_rule
from pipeline.studies.pv_game.settings import PvGameStudy
from pipeline.studies.pv_game.year import Year, draw_year, payoff_alone, sizes_alone
from pipeline.workspace import Workspace

SOLUTIONS = ("equilibrium", "optimum")

_MOST_PLAYERS = 500
_BY_HOME = ("size_kw", "payoff", "available_kwh", "curtailed_kwh", "highest_voltage_v")
_BY_FEEDER = ("hours_over_limit", "transformer_loading", "line_loading", "unsolved_steps")
# Rough work for each player under each rule, and core-seconds for a load at one step.
_WHOLE_YEARS, _SAMPLES = 8, 150
_USUAL_MAX_KW = 10  # Larger systems take more sweeps to solve, and more rounds to learn.
_SECONDS_A_LOAD_STEP = {"batch": 3e-7, "pandapower": 1e-2}
_OTHER_SECONDS_A_LOAD_STEP = 3e-4  # as in OpenDSS


def run(study: PvGameStudy, workspace: Workspace) -> Outcome:
    """The equilibrium and the optimum under each rule."""
    feeder, year = _inputs(study, workspace)
    first_rule = study.connection.rules[0]
    with workspace.stage("rules"):
        games: dict[str, Game] = {
            name: Game(year, study.pv, make_rule(name, study, feeder, year))
            for name in study.connection.rules
        }
    equilibria = find_equilibria(games, study.game, study.seed, workspace)
    if failure := equilibria[first_rule].failure:
        raise StudyError(
            f"Learning did not converge under {first_rule}: {failure}. There is no result.\n"
            "Raise that key or game.sample_steps. The game may also have no equilibrium in which "
            "each customer keeps to one size."
        )
    games = {name: game for name, game in games.items() if not equilibria[name].failure}
    optima = find_optima(games, equilibria, study.game, study.seed, workspace)

    settings = (study.connection.max_voltage_v, study.power_flow.audit_steps, study.seed)
    tasks = {
        (name, solution): Task(measure, share(game), sizes_kw, *settings)
        for name, game in games.items()
        for solution, sizes_kw in zip(
            SOLUTIONS, (equilibria[name].sizes_kw, optima[name]), strict=True
        )
    }
    with workspace.stage("checks"):
        results = workspace.runner.run("Measuring and auditing", tasks.values())
    measured = dict(zip(tasks, results, strict=True))

    lines, homes, transformers = map_tables(feeder)
    homes = _describe_homes(homes, study, feeder, year)
    customers = pd.concat(
        homes[["home", "distance_m", "unconstrained_payoff"]].assign(
            rule=name,
            solution=solution,
            **{column: found[column] for column in _BY_HOME},
            regret=equilibria[name].regret if solution == "equilibrium" else np.nan,
        )
        for (name, solution), found in measured.items()
    )
    rules = {
        name: _rule_summary(name, equilibrium, games.get(name), measured, homes)
        for name, equilibrium in equilibria.items()
    }
    audits = np.array([found["audit"] for found in measured.values()])
    summary = {
        "homes": year.homes,
        "rule": first_rule,
        **rules[first_rule],
        "unconstrained_payoff": homes["unconstrained_payoff"].sum(),
        "rules": rules,
        "audit_voltage_error_pu": np.fmax.reduce(audits[:, 0]),
        "audit_steps": int(audits[:, 1].sum()),
        "audit_disputed_steps": int(audits[:, 2].sum()),
        "unsolved_steps": sum(int(found["unsolved_steps"]) for found in measured.values()),
    }
    tables = {
        "customers": customers,
        "learning": pd.concat(_history(name, each, homes) for name, each in equilibria.items()),
        "homes": homes,
        "lines": lines,
        "transformers": transformers[feeder.transformers.is_counted],
    }
    return Outcome(summary, tables)


def plan(study: PvGameStudy, workspace: Workspace) -> Plan:
    """Read every input, refuse a band that cannot be kept, and size the rest."""
    feeder, year = _inputs(study, workspace)
    rules = len(study.connection.rules)
    steps = _WHOLE_YEARS * year.steps + _SAMPLES * min(study.game.sample_steps, year.steps)
    seconds_a_step = len(feeder.loads) * _SECONDS_A_LOAD_STEP.get(
        study.power_flow.engine, _OTHER_SECONDS_A_LOAD_STEP
    )
    strain = max(study.pv.max_kw / _USUAL_MAX_KW, 1)
    return Plan(
        work=(
            f"Feeder: {feeder.name}, with {year.homes:,} homes and {len(feeder.lines):,} lines.",
            f"Game: {rules} connection rules, over {year.steps:,} steps of daylight.",
        ),
        core_seconds=rules * year.homes * steps * seconds_a_step * strain,
        worker_bytes=0.5e9 + 150.0 * len(feeder.loads) * year.steps,
        inputs={"feeder": feeder.digest},
    )


def _inputs(study: PvGameStudy, workspace: Workspace) -> tuple[networks.Feeder, Year]:
    feeder = study_feeder(study.feeder, workspace)
    feeder.require_homes()
    feeder.require_engine(study.power_flow.engine)
    if len(feeder.homes) > _MOST_PLAYERS:
        raise StudyError(
            f"The feeder {feeder.name} has {len(feeder.homes):,} homes. A game takes at most "
            f"{_MOST_PLAYERS}, since its work grows with the square of the players.\n"
            'Name the players, as in feeder.homes = ["lv12_*"]; other loads keep their own power.'
        )
    section = study.households.model_copy(update={"mean_pv_kw": "as-metered"})
    model = study_households(section, study.fitting_seed, workspace)
    if has_builtin_homes(section):
        check_homes_suit(model, feeder, workspace)
    today = workspace.input("today", _today, study, feeder, model, workspace)
    year = workspace.input("synthesis", draw_year, study, model, today)
    workspace.notify(workspace.input("band", check_band, study, feeder, year))
    return feeder, year


def _today(
    study: PvGameStudy,
    feeder: networks.Feeder,
    model: profiles.HouseholdModel,
    workspace: Workspace,
) -> Today:
    today = Today.of(feeder, with_batteries=False)
    if feeder.customers.pv_kw or feeder.customers.battery_kwh:
        workspace.notify(
            [
                "Customers choose what to add to the PV that they have today, which no rule "
                "curtails. Their batteries are idle."
            ]
        )
    population = Population(model, today, None, study.households.power_factor, 1, study.seed)
    check_peak(study.feeder, feeder, population, workspace)
    return (
        Scaling(study.feeder, feeder, 0.0, seed=study.fitting_seed)
        .match(population, workspace)
        .today
    )


def _describe_homes(
    homes: pd.DataFrame, study: PvGameStudy, feeder: networks.Feeder, year: Year
) -> pd.DataFrame:
    """Adds each roof, and what its customer would buy and gain on a network with no limits."""
    sizes_kw = sizes_alone(year, study.pv)
    return homes.assign(
        distance_m=_from_transformer_m(feeder),
        group=phase_groups(feeder) + 1,
        kwh_per_kw=year.kw_per_kw @ year.weight_hours,
        unconstrained_size_kw=sizes_kw,
        unconstrained_payoff=[
            payoff_alone(year, study.pv, np.inf, *choice) for choice in enumerate(sizes_kw)
        ],
    )


def _from_transformer_m(feeder: networks.Feeder) -> list[float]:
    """The length of line from each home to the transformer that serves it, or else the source."""
    buses, transformers = feeder.buses, feeder.transformers
    heads = set(transformers.buses[transformers.serves_homes, 1])
    lengths_m = []
    for bus in feeder.loads.bus[feeder.homes]:
        head = bus
        while head not in heads and buses.parent[head] >= 0:
            head = buses.parent[head]
        lengths_m.append(buses.distance_m[bus] - buses.distance_m[head])
    return lengths_m


def _rule_summary(
    name: str,
    equilibrium: Equilibrium,
    game: Game | None,
    measured: dict[tuple[str, str], dict[str, np.ndarray]],
    homes: pd.DataFrame,
) -> dict[str, Any]:
    rounds = len(equilibrium.learning.sizes_kw) - 1
    if game is None:
        return {"converged": False, "rounds": rounds, "failure": equilibrium.failure}
    played, best = (_totals(measured[name, solution], homes) for solution in SOLUTIONS)
    limit_kw = game.rule.export_limit_kw
    return {
        "converged": True,
        "rounds": rounds,
        "max_regret": equilibrium.max_regret,
        "inefficiency": _ratio(best["payoff"], played["payoff"]),
        "pv_ratio": _ratio(played["pv_kw"], best["pv_kw"]),
        "export_limit_kw": limit_kw if np.isfinite(limit_kw) else None,
        "equilibrium": played,
        "optimum": best,
    }


def _totals(found: dict[str, np.ndarray], homes: pd.DataFrame) -> dict[str, Any]:
    """Fairness is judged on the share of their unconstrained payoff that customers keep."""
    unconstrained = homes["unconstrained_payoff"].to_numpy()
    order = np.argsort(homes["distance_m"].to_numpy(), kind="stable")
    third = max(len(order) // 3, 1)
    kept = found["payoff"][unconstrained > 0] / unconstrained[unconstrained > 0]
    return {
        "payoff": found["payoff"].sum(),
        "pv_kw": found["size_kw"].sum(),
        "delivered_kwh": np.sum(found["available_kwh"] - found["curtailed_kwh"]),
        "curtailed_share": found["curtailed_kwh"].sum() / (found["available_kwh"].sum() or 1),
        "gini": gini(kept),
        **{
            key: _ratio(found["payoff"][part].sum(), unconstrained[part].sum())
            for key, part in (("kept_near", order[:third]), ("kept_far", order[-third:]))
        },
        "highest_voltage_v": float(found["highest_voltage_v"].max()),
        **{key: found[key].item() for key in _BY_FEEDER},
    }


def _ratio(top: float, bottom: float) -> float | None:
    return top / bottom if bottom > 0 else 1.0 if top == bottom else None


def _history(name: str, equilibrium: Equilibrium, homes: pd.DataFrame) -> pd.DataFrame:
    learning = equilibrium.learning
    rounds = len(learning.sizes_kw)
    return pd.DataFrame(
        {
            "rule": name,
            "round": np.repeat(np.arange(rounds), len(homes)),
            "home": np.tile(homes["home"], rounds),
            "size_kw": learning.sizes_kw.ravel(),
            "estimated_payoff": learning.payoffs.ravel(),
        }
    )


KIND = Kind(
    study=PvGameStudy,
    run=run,
    describe=describe,
    plan=plan,
    headline={
        "inefficiency": "Best total payoff over the equilibrium's",
        "pv_ratio": "PV at the equilibrium over PV at the optimum",
    },
)
