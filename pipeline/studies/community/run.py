"""The community-storage study from end to end."""

import difflib
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import networks
from dask_config import share
from networks import storage
from pipeline.errors import StudyError
from pipeline.kinds import Kind
from pipeline.outcome import Outcome, Plan
from pipeline.stages.feeder_map import map_tables
from pipeline.stages.homes import (
    STEPS_A_YEAR,
    Population,
    Today,
    starting_pv_share,
    study_population,
)
from pipeline.stages.household_check import household_tables
from pipeline.stages.inputs import shared_engine, study_feeder
from pipeline.stages.measured_peak import Scaling, check_peak
from pipeline.studies.community.deferral import demand_levels, simulate_futures, value_deferral
from pipeline.studies.community.designs import find_designs
from pipeline.studies.community.report import describe
from pipeline.studies.community.settings import CommunityStudy
from pipeline.studies.community.years import Years
from pipeline.workspace import Workspace

_MOST_SITES = 500


def run(study: CommunityStudy, workspace: Workspace) -> Outcome:
    """Site the batteries, check them in AC, and value deferring one at the single best site."""
    feeder = study_feeder(study.feeder, workspace)
    buses = _sites(study, feeder, workspace)
    population, pv_share = _homes_today(study, feeder, workspace)
    scaling = Scaling(study.feeder, feeder, pv_share, seed=study.fitting_seed)
    population = scaling.match(population, workspace)
    years = Years(population, pv_share, study.uncertainty.demand.start)
    inputs = share(feeder), share(years)
    _notify_idle_keys(study, workspace)
    found = find_designs(study, feeder, buses, inputs, workspace)
    transformer = storage.supplying_transformer(feeder, found.buses[0])
    if transformer is None:
        workspace.notify(
            ["No transformer supplies the battery's site, so only its relief of lines is valued."]
        )
    deferral = value_deferral(study, inputs, found, workspace)

    designs, sites = found.tables["designs"], found.tables["sites"]
    lines, _, transformers = map_tables(feeder)
    loss_kwh = designs["loss_kwh"].to_numpy()
    lists = ("loss_kwh", "linear_loss_kwh", "gap", "hosting_capacity_kw", "unbalance_sequence")
    summary = {
        "homes": len(feeder.homes),
        "paths": study.valuation.paths,
        "draws": len(found.buses),
        "candidate_sites": len(buses),
        "capacity_kwh": designs["capacity_kwh"].max(),
        "loss_reduction": 1 - loss_kwh[1] / loss_kwh[0],
        **{name: designs[name].tolist() for name in lists},
        "sites": [
            sites.loc[sites["units"] == units, ["bus", "size_kwh"]].to_dict("records")
            for units in designs["units"]
        ],
        "one_battery": _over_draws(found.tables["draws"]),
        "transformer": None if transformer is None else feeder.transformers.names[transformer],
        **deferral.summary,
        "audit_steps": study.checks.audit_steps * len(designs),
        "audit_voltage_error_pu": designs["audit_voltage_error_pu"].max(),
        "audit_disputed_steps": int(designs["audit_disputed_steps"].sum()),
        "unsolved_steps": int(designs["unsolved_steps"].sum()) + deferral.summary["unsolved_steps"],
    }
    drawn = {"lines": lines, "transformers": transformers[feeder.transformers.is_counted]}
    homes = household_tables(population.model, workspace)
    return Outcome(summary, {**found.tables, **deferral.tables, **drawn, **homes})


def _homes_today(
    study: CommunityStudy, feeder: networks.Feeder, workspace: Workspace
) -> tuple[Population, float]:
    """The homes before any scaling, and the share of them that has PV."""
    population = study_population(study, feeder, workspace)
    population = replace(population, today=Today.of(feeder, with_batteries=False))
    check_peak(study.feeder, feeder, population, workspace)
    if feeder.customers.battery_kwh:
        workspace.notify(
            ["The homes' own batteries are idle: this study has no tariff to run them."]
        )
    share_key = "households.pv_share"
    return population, starting_pv_share(feeder, study.households.pv_share, share_key, workspace)


def _over_draws(draws: pd.DataFrame) -> dict[str, Any]:
    figures = draws.drop(columns=["draw", "bus", "holds_band"])
    found = figures.agg(["mean", "sem", "min", "max"])
    return dict(found.set_axis(["mean", "error", "lowest", "highest"]).to_dict())


def _notify_idle_keys(study: CommunityStudy, workspace: Workspace) -> None:
    keys = study.storage
    idle = "sizes_kwh" if keys.sizing == "thesis" else "size_weight"
    if getattr(keys, idle) != type(keys).model_fields[idle].default:
        workspace.notify([f'storage.{idle} has no effect, as storage.sizing is "{keys.sizing}".'])


def plan(study: CommunityStudy, workspace: Workspace) -> Plan:
    """Read every input, refuse what cannot run, and size the rest."""
    feeder = study_feeder(study.feeder, workspace)
    shared_engine("batch", feeder)
    sites, homes, keys = len(_sites(study, feeder, workspace)), len(feeder.homes), study.storage
    _homes_today(study, feeder, workspace)
    _notify_idle_keys(study, workspace)
    levels, weathers = demand_levels(study, simulate_futures(study)), study.households.weather_years
    year_bytes = 4.0 * STEPS_A_YEAR * len(feeder.loads)
    # Core-seconds, as measured on a feeder of 124 homes.
    siting = 0.01 * keys.tries * sum(units**3 for units in range(keys.most_units + 1))
    draws = study.valuation.draws_used
    years = draws * (6 + weathers * (1 + len(levels) / 5)) + 6 * (keys.most_units + 1)
    return Plan(
        work=(
            f"Feeder: {feeder.name}, with {homes:,} homes and {sites:,} possible sites.",
            f"Siting: designs of up to {keys.most_units} units, each checked in AC.",
            f"Valuation: {draws:,} draws of {weathers} years of weather, at {len(levels)} levels "
            "of demand.",
        ),
        core_seconds=10 + siting + years * (0.15 + 0.003 * homes) + 5 * study.checks.programmes,
        worker_bytes=0.7e9 + 16 * year_bytes + 100.0 * len(feeder.loads) ** 2,
        disk_bytes=1e7 + 1e3 * draws * weathers * len(levels),
        inputs={"feeder": feeder.digest},
    )


def _sites(study: CommunityStudy, feeder: networks.Feeder, workspace: Workspace) -> np.ndarray:
    storage.require_radial(feeder)
    if study.storage.buses:
        return workspace.input("sites", _named_sites, study.storage.buses, feeder)
    buses = workspace.input("sites", storage.candidate_sites, feeder, _MOST_SITES + 1)
    if len(buses) > _MOST_SITES:
        workspace.notify(
            [
                f"Batteries may stand only at the {_MOST_SITES} buses that supply the most loads. "
                "List others in storage.buses."
            ]
        )
    return buses[:_MOST_SITES]


def _named_sites(names: tuple[str, ...], feeder: networks.Feeder) -> np.ndarray:
    index = {name: bus for bus, name in enumerate(feeder.buses.names)}
    wanted = list(dict.fromkeys(name.strip().lower() for name in names))
    if len(wanted) > _MOST_SITES:
        raise StudyError(f"storage.buses lists {len(wanted):,} buses. Give at most {_MOST_SITES}.")
    for name in wanted:
        if name not in index:
            nearest = difflib.get_close_matches(name, feeder.buses.names, n=1)
            mend = f"Did you mean {nearest[0]}?" if nearest else "Give the model's own names."
            raise StudyError(f"storage.buses: no live bus of {feeder.name} is {name!r}. {mend}")
    buses = np.array([index[name] for name in wanted])
    if not (earthed := storage.is_earthed(feeder, buses)).all():
        raise StudyError(
            f"storage.buses: bus {wanted[earthed.argmin()]} has no path to earth, so a battery "
            "cannot connect from its phases to neutral. Leave it out."
        )
    return buses


KIND = Kind(
    study=CommunityStudy,
    run=run,
    describe=describe,
    plan=plan,
    headline={
        "option_value": "Option value ({currency})",
        "loss_reduction": "Share of losses that one battery saves",
        "capacity_kwh": "Total capacity (kWh)",
    },
)
