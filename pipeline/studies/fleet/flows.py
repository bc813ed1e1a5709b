"""The power flows of a fleet: each feeder's homes today, its ladder of works, and its draws.

No price and no name is in these stages, so a change of either calls for no new flows.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

import networks
from dask_config import Results, Runner, Shared, Task, fingerprint, share
from networks.fleets.sending import feeder_from_bytes
from pipeline.arrays import Floats
from pipeline.planning.days import Offer
from pipeline.planning.ladder import Ladder, Offers, Trial, search_ladders
from pipeline.planning.sampling import (
    DrawCases,
    States,
    paths_a_draw,
    plan_cases,
    plan_futures,
    search_levels,
    solve_draw,
    study_judging,
    study_offer,
    study_offers,
)
from pipeline.planning.settings import Uncertainty, Valuation
from pipeline.planning.solving import Judging, engine_after
from pipeline.planning.starting import from_today
from pipeline.stages.homes import Population, Today
from pipeline.stages.inputs import check_homes_suit, has_builtin_homes
from pipeline.stages.measured_peak import Scaling, check_peak
from pipeline.studies.fleet.members import (
    Arrays,
    Call,
    Member,
    Site,
    Stage,
    faults_stay_local,
    packed,
    run_stage,
    succeeded,
    unpacked,
)
from pipeline.studies.fleet.settings import FleetStudy
from pipeline.workspace import Workspace

FIRST_DRAWS = 4
"""Every feeder that is not set aside gets so many."""

_NO_HOME = 1e-9


class Loaded(NamedTuple):
    """One feeder on a worker, with the study as it starts there."""

    study: FleetStudy
    engine: networks.Engine
    population: Population


@dataclass(frozen=True, eq=False)
class Physics:
    """All that every feeder's flows depend on.

    Attributes:
        study: Has only the keys that decide the futures and their cases.
        offer: Any subsidy, before it is known which homes it is for.
    """

    study: FleetStudy
    population: Population
    judging: Judging
    offers: Offers
    offer: Offer | None
    engine: str
    inverters: networks.InverterSettings
    has_builtin_homes: bool

    @classmethod
    def of(cls, study: FleetStudy, population: Population) -> "Physics":
        """From a study, and the homes of no feeder in particular."""
        bare, price = study.without_files(), {"battery_price": Uncertainty().battery_price}
        valuation = Valuation.model_construct(
            paths=2 * paths_a_draw(study), horizon_years=study.valuation.horizon
        )
        kept = ("seed", "fitting_seed", "scenarios", "households", "fleet")
        return cls(
            FleetStudy.model_construct(
                **{name: getattr(bare, name) for name in kept},
                uncertainty=study.uncertainty.model_copy(update=price),
                valuation=valuation,
            ),
            population,
            study_judging(study),
            study_offers(study),
            study_offer(study, np.ones(0, np.bool_)),
            study.works_engine,
            study.inverters,
            has_builtin_homes(study.households),
        )

    def load(self, model: bytes, site: Site, workspace: Workspace | None = None) -> Loaded:
        """Make one feeder ready to solve."""
        feeder = feeder_from_bytes(model)
        study = study_at(self.study, feeder, site, workspace)
        uptakes = study.uncertainty.uptakes
        owned = tuple(replace(one, today=uptakes[one.name].start) for one in self.population.owned)
        population = replace(self.population, today=Today.of(feeder), owned=owned)
        if site.demand is not None:
            population = population.scaled(site.demand)
        return Loaded(study, networks.make_engine(self.engine, feeder, self.inverters), population)


def study_at(
    study: FleetStudy, feeder: networks.Feeder, site: Site, workspace: Workspace | None = None
) -> FleetStudy:
    """The study, starting from what one feeder's homes have today."""
    drivers = {}
    for name, start in site.shares.items():
        driver = getattr(study.uncertainty, name)
        if name == "pv_share":
            drivers[name] = driver.model_copy(update={"start": start})
        elif driver.start or driver.drift:
            # A driver that dropped out would give this feeder other futures than the rest.
            start = start if driver.drift else max(start, _NO_HOME)
            bounds = {"start": start, "ceiling": max(start, driver.ceiling)}
            drivers[name] = driver.model_copy(update=bounds)
    study = study.model_copy(update={"uncertainty": study.uncertainty.model_copy(update=drivers)})
    return from_today(study, feeder, workspace or Workspace(_Here()))


class _Here(Runner):
    """Runs tasks in this process and keeps nothing, for a stage that is itself inside a task."""

    def __init__(self) -> None: ...

    def run(self, label: str, tasks: Iterable[Task]) -> Results:
        results = [
            task.function(*(a.load() if isinstance(a, Shared) else a for a in task.arguments))
            for task in tasks
        ]
        return Results(list(map(str, range(len(results)))), lambda at: dict(results[int(at)]))


class Flows:
    """Sends the stages of power flow to the workers."""

    def __init__(self, physics: Physics, equipment: Shared, runner: Runner) -> None:
        self._shared, self._runner = (share(physics), equipment), runner

    def run(
        self, label: str, stage: Stage, members: Sequence[Member], *more: Sequence[object]
    ) -> list[Shared]:
        """One result for each member, from a stage whose calls share their homes and weather."""
        calls = [(one, self._call(one, *own)) for one, *own in zip(members, *more, strict=True)]
        return run_stage(self._runner, label, stage, calls, [0] * len(calls))

    def match_homes(self, members: Sequence[Member]) -> float:
        """Scale each feeder's homes to its measured peak. A large model is matched as a whole.

        Returns:
            The largest gap between an engine's voltages and OpenDSS's, per unit.
        """
        wholes = {one.whole: None for one in members if one.whole and one.whole.measured_kva}
        gaps = [0.0]
        for group in (list(wholes), members):
            for one in group:
                if one.whole in wholes and one.whole:
                    one.problem = one.problem or one.whole.problem
                    one.note(one.whole.notices, one.whole.warnings)
                    if one.whole.site.demand is not None:
                        one.site = one.site._replace(demand=one.whole.site.demand[one.within])
            calls = [(one, self._call(one, one.measured_kva)) for one in group if not one.problem]
            results = run_stage(self._runner, "Matching the homes", _match, calls)
            for one, _, arrays in succeeded((one for one, _ in calls), results):
                one.note(*unpacked(arrays["notes"]))
                gaps.append(float(arrays["audit_pu"]))
                if one.measured_kva:
                    one.site = one.site._replace(demand=arrays["demand"].copy())
        return float(np.nanmax(gaps))

    def find_ladders(self, members: Sequence[Member]) -> dict[Member, Shared]:
        """What `search_ladders` gives for each member that it works for."""
        results, ladders = self.run("Searching for works", _search, members), {}
        for one, result, found in succeeded(members, results):
            ladders[one], one.packages = result, len(Ladder.read(dict(found)).packages)
        return ladders

    def solve(self, wanted: Sequence[tuple[Member, Shared, int]]) -> list[Shared]:
        """The measures in one draw, for each member with its ladder and the draw's number."""
        calls = [(one, self._call(one, ladder, number)) for one, ladder, number in wanted]
        numbers = [number for *_, number in wanted]
        return run_stage(self._runner, "Solving the works", _solve, calls, numbers)

    def _call(self, member: Member, *more: object) -> Call:
        return (*self._shared, member.model, member.site, *more)


@faults_stay_local
def _match(calls: list[Call]) -> Iterator[Arrays]:
    for physics, equipment, model, site, measured_kva in calls:
        workspace = Workspace(_Here())
        study, engine, population = physics.load(model, site, workspace)
        feeder, settings = engine.feeder, networks.FeederSettings()
        if physics.has_builtin_homes:
            check_homes_suit(population.model, feeder, workspace)
        if measured_kva:
            settings = networks.FeederSettings(measured_peak_kva=measured_kva)
            pv_share = study.uncertainty.pv_share.start
            scaling = Scaling(settings, feeder, pv_share, physics.inverters, study.fitting_seed)
            population = scaling.match(population, workspace)
            population = scaling.match(population, workspace, Shared("", partial(copy, equipment)))
        elif site.demand is None:
            check_peak(settings, feeder, population, workspace)
        kw = np.random.default_rng(0).uniform(0, 2, (len(feeder.homes), 2)) * [1, -0.5]
        yield {
            "demand": population.today.demand,
            "notes": packed([workspace.notices, workspace.warnings]),
            "audit_pu": networks.audit(engine, networks.Power(kw)).voltage_pu,
        }


@faults_stay_local
def _search(calls: list[Call]) -> Iterator[Arrays]:
    physics, equipment, *_ = calls[0]
    trials = [
        Trial(engine, replace(population, seed=study.fitting_seed), search_levels(study))
        for study, engine, population in (physics.load(*call[2:]) for call in calls)
    ]
    return search_ladders(trials, equipment, physics.judging.for_search, physics.offers)


@faults_stay_local
def _solve(calls: list[Call]) -> Iterator[Arrays]:
    physics, equipment, *_ = calls[0]
    draws = max(call[-1] for call in calls) + 1
    ready: dict[str, tuple[States, Sequence[DrawCases]]] = {}
    by_draw = defaultdict[int, dict[int, States]](dict)
    for at, (_, _, model, site, found, number) in enumerate(calls):
        if (key := fingerprint(model, site)) not in ready:
            (study, engine, population), ladder = physics.load(model, site), Ladder.read(found)
            offer = physics.offer and replace(physics.offer, helps=ladder.helps)
            engines = [engine_after(engine, package) for package in ladder.packages]
            futures = plan_futures(study, draws * paths_a_draw(study))
            ready[key] = States(engines, population, (), offer), plan_cases(study, futures)
        states, cases = ready[key]
        by_draw[number][at] = states._replace(points=cases[number].points)
    values = dict[int, Floats]()
    for number, own in by_draw.items():
        solved = solve_draw(list(own.values()), number, equipment, physics.judging)
        values.update(zip(own, solved, strict=True))
    return ({"values": values[at]} for at in range(len(calls)))
