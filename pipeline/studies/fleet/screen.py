"""Set aside the feeders that are sound today, and where no remedy pays even in a hard future."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

import networks
from dask_config import Shared, share
from pipeline.planning import jobs
from pipeline.planning.accounts import Account, account, account_parts, yearly_share
from pipeline.planning.days import Case, Point
from pipeline.planning.ladder import Ladder, Trial, hard_years
from pipeline.planning.measures import Package, Sizes
from pipeline.planning.sampling import as_point, typical_futures
from pipeline.planning.solving import Judging, engine_after, measure_case
from pipeline.studies.fleet.flows import Flows
from pipeline.studies.fleet.members import Arrays, Call, Member, faults_stay_local, succeeded
from pipeline.studies.fleet.settings import FleetStudy

_QUANTILE = 0.95
# Every remedy must gain less than this share of its cost.
_ROOM = 0.5

_Years = Sequence[list[Case]]
"""One point's hard years, each without any subsidy and then with it."""


def screen(
    study: FleetStudy, ladders: Mapping[Member, Shared], flows: Flows
) -> dict[Member, Shared]:
    """Those that may need something. The rest are set aside, or have a problem."""
    members, priced = list(ladders), [share(study.without_files())] * len(ladders)
    results = flows.run("Screening", _screen, members, list(ladders.values()), priced)
    return {one: ladders[one] for one, _, found in succeeded(members, results) if found["is_kept"]}


@faults_stay_local
def _screen(calls: list[Call]) -> Iterator[Arrays]:
    physics, equipment, *_, priced = calls[0]
    trials, ladders = [], [Ladder.read(call[4]) for call in calls]
    for call, ladder in zip(calls, ladders, strict=True):
        study, engine, population = physics.load(*call[2:4])
        offer = physics.offer and replace(physics.offer, helps=ladder.helps)
        homes = replace(population, seed=study.fitting_seed)
        trials.append(Trial(engine, homes, _points(study), offer))
    judging = replace(physics.judging, dispatch=None)
    each = hard_years(trials, equipment, judging.thermal.air_c)
    for trial, ladder, (today, *hard) in zip(trials, ladders, each, strict=True):
        now = _mean_year(trial.engine, today, judging)
        is_kept = bool(now["overloaded"] or now["voltage_breach"]) or any(
            _may_pay(priced, trial.engine, ladder.packages, years, judging)
            for years in (*hard, today)
        )
        yield {"is_kept": is_kept}


def _points(study: FleetStudy) -> tuple[Point, Point, Point]:
    """Today, then every driver at once at its hardest for import, and then for export."""
    drivers = typical_futures(study).physical
    low = {name: np.quantile(one.min(axis=1), 1 - _QUANTILE) for name, one in drivers.items()}
    high = {name: np.quantile(one.max(axis=1), _QUANTILE) for name, one in drivers.items()}
    easing = {name: low[name] for name in low.keys() & {"pv_share", "battery_share"}}
    return (
        as_point({name: one[0, 0] for name, one in drivers.items()}),
        as_point(high | easing),
        as_point(low | {"pv_share": high["pv_share"]}),
    )


def _mean_year(
    engine: networks.Engine, years: _Years, judging: Judging, subsidy: int = 0
) -> dict[str, float]:
    rng = np.random.default_rng(0)
    found = [measure_case(engine, cases[subsidy], judging, rng)[0] for cases in years]
    names = {name for year in found for name in year}
    return {name: float(np.mean([year.get(name, 0) for year in found])) for name in names}


def _may_pay(
    study: FleetStudy,
    engine: networks.Engine,
    packages: Sequence[Package],
    years: _Years,
    judging: Judging,
) -> bool:
    """Whether any remedy might be worth its yearly cost, were every year like these."""
    before, costs = _mean_year(engine, years, judging), account(study, study.decision.minimise)
    breaches = [before[f"{limit}_breach"] for limit in study.decision.binding]
    if before["unsolved_hours"] or any(breaches):
        return True
    battery_price = _battery_prices(study)

    def cost(measures: Mapping[str, float], account: Account = costs, price: int = 1) -> float:
        return sum(
            unit * each * measures.get(name, 0)
            for prices, unit in (
                (account.prices, 1),
                (account.battery_prices, battery_price[price]),
            )
            for name, each in prices.items()
        )

    # A contract could at best remove every outcome but losses.
    outcomes = account_parts(study, study.decision.minimise)["overload"]
    harm = cost(before | {"loss_kwh": 0}, outcomes)
    if study.remedies.battery_contract.offered and harm > costs.prices.get("contracted", 0):
        return True
    if len(years[0]) > 1:
        after = _mean_year(engine, years, judging, subsidy=1)
        life, drift = study.life_years("battery-subsidy"), study.uncertainty.battery_price.drift
        paid = Account({}, {"added_kwh": costs.subsidy * yearly_share(study, life, drift)})
        gain = cost(before) - cost(after | {"added_kwh": 0})
        if gain > _ROOM * cost({"added_kwh": after.get("added_kwh", 0)}, costs + paid, price=0):
            return True
    sizes = Sizes.of(engine.feeder)
    for package in packages[1:]:
        yearly = sum(
            jobs.cost(job, study) * yearly_share(study, study.life_years(job.remedy))
            for job in jobs.jobs_between((), package, sizes)
        )
        gain = cost(before) - cost(_mean_year(engine_after(engine, package), years, judging))
        if gain > _ROOM * costs.works * yearly:
            return True
    return False


def _battery_prices(study: FleetStudy) -> tuple[float, float]:
    """A low one and a high one, over the whole study."""
    price = typical_futures(study).battery_price
    low = np.quantile(price.min(axis=1), 1 - _QUANTILE)
    return float(low), float(np.quantile(price.max(axis=1), _QUANTILE))
