"""Check the chosen works of a large model's circuits together, on the whole model."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import networks
from networks.fleets.sending import feeder_from_bytes
from pipeline.arrays import Floats, Ints
from pipeline.planning.ladder import Trial, hard_years
from pipeline.planning.measures import Package
from pipeline.planning.sampling import as_point, typical_futures
from pipeline.planning.solving import engine_after
from pipeline.studies.fleet.flows import Flows
from pipeline.studies.fleet.members import (
    Arrays,
    Call,
    Member,
    as_list,
    faults_stay_local,
    packed,
    unpacked,
)
from pipeline.workspace import Workspace

_LATER_YEAR = 5
_BY_HOME = ("kw", "kvar", "pv_kw", "inverter_kva")
_FIGURES = ("lowest_v", "highest_v", "homes_outside", "peak_kva")
CIRCUIT_COLUMNS = ["year", *(f"{one}_{how}" for how in ("alone", "together") for one in _FIGURES)]
SUPPLY_COLUMNS = ["year", "asset", "loading", "unsolved_hours"]


def check_whole_models(
    packages: Mapping[Member, Package], flows: Flows, workspace: Workspace
) -> dict[str, pd.DataFrame]:
    """Tables of each circuit alone and in its whole model, and of the assets that circuits share.

    Args:
        packages: The funded works of each member that was studied.
    """
    circuits = defaultdict[Member, list[Member]](list)
    for member in packages:
        if member.whole:
            circuits[member.whole].append(member)
    given = [
        (as_list(one.model for one in own), [(one.within, packages[one]) for one in own])
        for own in circuits.values()
    ]
    more = zip(*given, strict=True) if given else ()
    results = flows.run("Checking whole models", _check, list(circuits), *more)
    rows, supply = list[list[Any]](), list[list[Any]]()
    for (whole, own), result in zip(circuits.items(), results, strict=True):
        arrays: Any = result.load()
        if "problem" in arrays:
            failure = f"The works on {whole.name} could not be checked together"
            workspace.warn([f"{failure}: {arrays['problem']}"])
            continue
        found = unpacked(arrays["found"])
        each = [[own[at].name, *figures] for at, *figures in found["circuits"]]
        workspace.warn(_doubts(whole.name, each, found["supply"]))
        rows += each
        supply += [[whole.name, *figures] for figures in found["supply"]]
    if not rows:
        return {}
    return {
        "whole_model": pd.DataFrame(rows, columns=["name", *CIRCUIT_COLUMNS]),
        "supply": pd.DataFrame(supply, columns=["name", *SUPPLY_COLUMNS]),
    }


def _doubts(name: str, rows: list[list[Any]], supply: list[list[Any]]) -> list[str]:
    table, doubts = pd.DataFrame(rows, columns=["name", *CIRCUIT_COLUMNS]), []
    more_homes = table["homes_outside_together"] - table["homes_outside_alone"]
    if len(worse := table["name"][more_homes >= 1].unique()):
        doubts.append(
            f"On the whole of {name}, {len(worse):,} of the circuits have more homes outside the "
            f"voltage band than they have alone, such as {worse[0]}. They may need more than is "
            "advised."
        )
    for year, asset, loading, unsolved_hours in supply:
        if unsolved_hours:
            doubts.append(f"The whole of {name} has steps with no solution in year {year}.")
        elif loading > 1:
            doubts.append(
                f"In {name}, {asset} reaches {loading:.0%} of its rating in year {year}. It serves "
                "many circuits, so no circuit's advice covers it."
            )
    return doubts


@faults_stay_local
def _check(calls: list[Call]) -> Iterator[Arrays]:
    for physics, equipment, model, site, models, chosen in calls:
        study, engine, population = physics.load(model, site)
        drivers, judging = typical_futures(study).physical, physics.judging
        years = sorted({1, min(_LATER_YEAR, study.valuation.horizon)})
        levels = [
            as_point({k: v[:, year - 1].mean() for k, v in drivers.items()}) for year in years
        ]
        trial = Trial(engine, replace(population, seed=study.fitting_seed), levels)
        (cases,) = hard_years([trial], equipment, judging.thermal.air_c)

        limit_kw, works = np.full(population.homes, np.inf), []
        for homes, package in chosen:
            works += [work for work in package if work.remedy != "export-limit"]
            limit_kw[homes] = next((w.size for w in package if w.remedy == "export-limit"), np.inf)
        together = engine_after(engine, tuple(works))
        parts = [
            engine_after(
                networks.make_engine(physics.engine, feeder_from_bytes(one), physics.inverters),
                package,
            )
            for one, (_, package) in zip(models, chosen, strict=True)
        ]
        found: dict[str, list[Any]] = {"circuits": [], "supply": []}
        for year, level in zip(years, cases, strict=True):
            figures, shared = [], []
            for (case,) in level:
                given = (judging.limits, judging.thermal)
                whole = networks.SolvedDays.of(together, _limited(case.days, limit_kw), *given)
                shared.append(_shared_assets(whole, [part.feeder for part in parts]))
                figures.append(
                    [
                        _figures(networks.SolvedDays.of(part, _only(case.days, homes), *given))
                        + _figures(whole, homes, part.feeder.transformers.names)
                        for part, (homes, _) in zip(parts, chosen, strict=True)
                    ]
                )
            found["circuits"] += [[at, year, *row] for at, row in enumerate(np.mean(figures, 0))]
            found["supply"].append([year, *max(shared, key=lambda one: (one[2], one[1]))])
        yield {"found": packed(found)}


def _limited(days: networks.Days, limit_kw: Floats) -> networks.Days:
    """An engine has one export limit for all its homes, so each circuit's is taken off its PV."""
    power = days.power
    assert power.pv_kw is not None
    most_kw = np.maximum(power.kw + limit_kw[:, None].astype(np.float32), 0)
    return replace(days, power=replace(power, pv_kw=np.minimum(power.pv_kw, most_kw)))


def _only(days: networks.Days, homes: Ints) -> networks.Days:
    by_home = {name: getattr(days.power, name)[homes] for name in _BY_HOME}
    return replace(days, power=replace(days.power, **by_home))


def _figures(
    solved: networks.SolvedDays,
    homes: Ints | slice = slice(None),
    transformers: Sequence[str] | None = None,
) -> list[float]:
    lowest_v, highest_v, is_low, is_high = (one[homes] for one in solved.voltages)
    names = solved.engine.feeder.transformers.names
    peak_kva = solved.peak_kva[np.isin(names, transformers or names)].sum()
    outside = int(np.count_nonzero(is_low + is_high))
    return [lowest_v.min(), highest_v.max(), outside, peak_kva]


def _shared_assets(
    whole: networks.SolvedDays, circuits: Sequence[networks.Feeder]
) -> tuple[str, float, float]:
    """The most loaded asset that is in no circuit, its loading, and the hours with no solution."""
    feeder, loading = whole.engine.feeder, {"no asset": 0.0}
    for kind, shares in (
        ("lines", whole.peak_current_a / feeder.lines.rating_a),
        ("transformers", whole.peak_kva / feeder.transformers.rating_kva),
    ):
        inside = {name for one in circuits for name in getattr(one, kind).names}
        each = zip(getattr(feeder, kind).names, shares.tolist(), strict=True)
        loading |= {f"{kind[:-1]} {name}": share for name, share in each if name not in inside}
    asset = max(loading, key=loading.__getitem__)
    return asset, loading[asset], float(whole.days.hours @ ~whole.flow.solved)
