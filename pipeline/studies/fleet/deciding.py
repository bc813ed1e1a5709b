"""Decide for each feeder on the workers, and add draws only where the answer is unsettled."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from dask_config import Shared, share
from networks.fleets.sending import feeder_from_bytes
from pipeline.arrays import Floats
from pipeline.errors import StudyError
from pipeline.planning.advice import FEW_PATHS, FIRM_CONFIDENCE, Choice
from pipeline.planning.decision import decide
from pipeline.planning.explaining import todays_works
from pipeline.planning.ladder import Ladder
from pipeline.planning.outcomes import need
from pipeline.planning.policy import Planner
from pipeline.planning.sampling import as_evidence, paths_a_draw, plan_cases, plan_futures
from pipeline.planning.signs import next_step
from pipeline.planning.spending import yearly_spending
from pipeline.planning.works import rating_doubts, with_strain
from pipeline.stages.feeder_map import map_tables
from pipeline.studies.fleet.budget import Options, shadow_price
from pipeline.studies.fleet.flows import FIRST_DRAWS, Flows, study_at
from pipeline.studies.fleet.members import (
    Arrays,
    Call,
    Member,
    as_list,
    faults_stay_local,
    packed,
    run_stage,
    succeeded,
)
from pipeline.studies.fleet.settings import FleetStudy
from pipeline.workspace import Workspace

TIE = 0.02
"""Choices are tied if none could be better than the advice by this share of its expected cost."""

_PAGE_TABLES = ("works", "measures", "decision_years", "parties", "causes", "scenarios", "triggers")


@dataclass(frozen=True, eq=False)
class Verdict:
    """One feeder's choices today, the best first.

    Attributes:
        outlay: Shape (choice,).
        gain: Over waiting, in what is minimised, shape (choice, draw).
        net_benefit: The same, without the penalty for passing a binding limit.
        tolerance: A loss that counts as a tie.
        is_enough: Whether there are paths enough to trust the errors.
        details: Reads all else that was found.
    """

    outlay: Floats
    gain: Floats
    net_benefit: Floats
    tolerance: float
    is_enough: bool
    ladder: Shared
    details: Shared

    @property
    def draws(self) -> int:
        """The independent samples behind every error."""
        return int(self.gain.shape[1])

    @property
    def options(self) -> Options:
        """For the budget."""
        return Options(self.outlay, self.gain.mean(axis=1))

    def firmness(self, price: float = 0.0, chosen: int | None = None) -> str:
        """How sure it is that a choice is the best, by Student's t between draws.

        Args:
            price: What each unit of outlay would gain on another feeder.
            chosen: By default, the best at that price.
        """
        worth = self.gain - price * self.outlay[:, None]
        lead = worth[worth.mean(axis=1).argmax() if chosen is None else chosen] - worth
        error = lead.std(axis=1, ddof=1) / np.sqrt(self.draws)
        most_loss = np.max(stdtrit(self.draws - 1, FIRM_CONFIDENCE) * error - lead.mean(axis=1))
        if not self.is_enough or most_loss > self.tolerance:
            return "unsettled"
        return "tied" if most_loss > 0 else "firm"


def most_draws(study: FleetStudy) -> int:
    """The most that any feeder gets."""
    valuation = study.valuation
    paths = max(valuation.paths, valuation.most_paths if valuation.precision else 0)
    return -(-paths // paths_a_draw(study))


def settle(
    study: FleetStudy, ladders: Mapping[Member, Shared], flows: Flows, workspace: Workspace
) -> dict[Member, Verdict]:
    """Double a feeder's draws until its advice, and its place in the budget, are settled."""
    most, priced = most_draws(study), share(study.without_files())
    verdicts, solved = dict[Member, Verdict](), {one: list[Shared]() for one in ladders}
    wanted = dict.fromkeys(ladders, min(FIRST_DRAWS, most))
    while wanted:
        more = [
            (one, ladders[one], number)
            for one, draws in wanted.items()
            for number in range(len(solved[one]), draws)
        ]
        with workspace.stage("plan_flows"):
            for (one, *_), result in zip(more, flows.solve(more), strict=True):
                solved[one].append(result)
        calls = [
            (one, (priced, one.model, one.site, ladders[one], as_list(solved[one])))
            for one in wanted
        ]
        with workspace.stage("valuation"):
            results = run_stage(workspace.runner, "Deciding", _decide, calls)
            for one, result, found in succeeded(wanted, results):
                verdicts[one] = Verdict(
                    found["outlay"].copy(),
                    found["gain"].copy(),
                    found["net_benefit"].copy(),
                    (study.valuation.precision or TIE) * abs(float(found["expected_cost"])),
                    wanted[one] * paths_a_draw(study) >= FEW_PATHS,
                    ladders[one],
                    result,
                )
        verdicts = {one: verdict for one, verdict in verdicts.items() if not one.problem}
        price = shadow_price([one.options for one in verdicts.values()], study.fleet.budget)
        wanted = {
            one: min(2 * verdict.draws, most)
            for one, verdict in verdicts.items()
            if verdict.draws < most and "unsettled" in (verdict.firmness(), verdict.firmness(price))
        }
    return verdicts


@faults_stay_local
def _decide(calls: list[Call]) -> Iterator[Arrays]:
    for study, model, site, found, draws in calls:
        for draw in (draw for draw in draws if "problem" in draw):
            raise StudyError(str(draw["problem"]))
        feeder, ladder = feeder_from_bytes(model), Ladder.read(found)
        study = study_at(study, feeder, site)
        futures = plan_futures(study, len(draws) * paths_a_draw(study))
        values = np.concatenate([draw["values"] for draw in draws])
        evidence = as_evidence(study, feeder, ladder, plan_cases(study, futures), values)
        choice = decide(planner := Planner(study, evidence, futures))
        lines, homes, transformers = map_tables(feeder)
        places = {"lines": lines, "homes": homes}
        places["transformers"] = transformers[feeder.transformers.is_counted]
        ordered = ladder.packages[planner.moves.package[choice.state]]
        yield _result(planner, choice, with_strain(places, ladder, ordered))


def _result(planner: Planner, choice: Choice, places: dict[str, pd.DataFrame]) -> Arrays:
    labels, plans, aimed, paid = choice.choices
    states, size = plans[:, 0, 0].tolist(), choice.paths_a_draw
    gain, net_benefit = (
        (one[states.index(0)] - one).reshape(len(one), -1, size).mean(axis=2)
        for one in (aimed, paid)
    )
    outlay = np.array([label.outlay for label in labels], float)
    # A choice that costs more and gains less than another is never funded.
    mean, detailed = gain.mean(axis=1), dict[str, Any]()
    for at, state in enumerate(states):
        if at and np.any((outlay <= outlay[at]) & (mean > mean[at])):
            continue
        works = todays_works(planner, state)
        # Every feeder has the first draws' futures.
        spending = yearly_spending(planner, plans[at, : FIRST_DRAWS * size])
        spending[:, 0] = outlay[at]
        detailed[f"spending{at}"] = spending.astype(np.float32)
        detailed[f"choice{at}"] = packed(
            labels[at]._asdict()
            | {"rows": works.to_numpy(), "package": planner.moves.package[state]}
            | {"doubts": rating_doubts(works, places["lines"])}
        )
    every = choice.tables()
    tables = {name: every[name] for name in _PAGE_TABLES} | places
    steps = choice.steps[choice.steps["share"] >= 0.5]
    about = {
        "need": need(choice.measures, choice.years),
        "next_step": next_step(steps)["trigger"] if len(steps) else "",
        "cautions": choice.cautions,
        "tender": choice.tender and asdict(choice.tender),
    }
    page = {
        "decision": choice.summary(),
        "tables": {k: t.to_dict("list") for k, t in tables.items()},
    }
    return detailed | {
        "outlay": outlay,
        "gain": gain,
        "net_benefit": net_benefit,
        "expected_cost": choice.strategies["flexible"].expected_cost,
        "about": packed(about),
        "page": packed(page),
    }
