"""The inputs that would change today's advice, and the values at which they would."""

from collections.abc import Iterator
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from pydantic import BaseModel

from pipeline.arrays import Floats
from pipeline.planning.advice import Choice
from pipeline.planning.explaining import describe_state
from pipeline.planning.futures import simulate_futures
from pipeline.planning.measures import MEASURES
from pipeline.planning.moves import Costs
from pipeline.planning.policy import Planner, best_policy
from pipeline.planning.settings import PlanningStudy
from pipeline.study_file.presets import is_placeholder

_PATHS, _HALVINGS = 200, 5
# The inputs that are tried, and the multiple of each that is the furthest tried, up or down.
_PRICES = (
    *(f"costs.{key}" for key in dict.fromkeys(m.price for m in MEASURES.values() if m.price)),
    *("costs.transformer_per_kw", "decision.transformer_fixed_cost", "costs.line_per_m"),
    *(
        "remedies.line.overhead_per_m",
        "remedies.line.cost",
        "remedies.tap.cost",
        "remedies.rebalance.cost",
    ),
    *("remedies.export_limit.cost", "costs.utility_share", "uncertainty.battery_price.start"),
    *("remedies.battery_contract.price_per_kw_year", "remedies.battery_contract.cost_per_year"),
)
_REACH = dict.fromkeys(_PRICES, 4.0) | {"valuation.discount_rate": 2.5}
# The measures were fitted on the study's own futures, and say little of very different ones.
_DRIFT_REACH = 1.5


def find_flips(planner: Planner, choice: Choice) -> pd.DataFrame:
    """A row for each input and direction that changes the advice, the nearest first.

    Each trial plans afresh on a few of the futures, by the fitted measures. Its costs are made to
    agree with the scored ones at the study's own value, and less so up to twice or half that value.
    """
    study, first = planner.study, planner.moves.first
    labels = [describe_state(planner, state) for state in first.tolist()]
    names = [one.action if planner.evidence.by_cohort else one.words for one in labels]
    advised = names[first.tolist().index(choice.state)]
    unchanged = _choice_costs(planner, study)
    rows = []

    def best(key: str, value: float, trial: float) -> int:
        costs = _choice_costs(planner, _with(study, key.split("."), trial))
        nearness = max(1 - abs(np.log2(trial / value)), 0)
        return int(np.argmin(costs + nearness * (choice.choice_costs - unchanged)))

    for key, value, furthest in _trials(planner):
        if names[found := best(key, value, furthest)] == advised:
            continue
        near, far = value, furthest
        for _ in range(_HALVINGS):
            middle = np.sign(value) * np.sqrt(near * far)
            if names[at := best(key, value, middle)] == advised:
                near = middle
            else:
                far, found = middle, at
        flips_at = float(np.sign(value) * np.sqrt(near * far))
        placeholder = is_placeholder(study.preset, key, value)
        rows.append((key, value, flips_at, labels[found].action, labels[found].words, placeholder))
    rows.sort(key=lambda row: abs(np.log(row[2] / row[1])))
    table = pd.DataFrame(
        rows, columns=["key", "value", "flips_at", "action", "works", "placeholder"]
    )
    return table.astype({"value": float, "flips_at": float, "placeholder": bool})


def _trials(planner: Planner) -> Iterator[tuple[str, float, float]]:
    study, moves = planner.study, planner.moves
    drifts = {f"uncertainty.{name}.drift": _DRIFT_REACH for name in planner.futures.physical}
    remedies = {job.remedy.replace("-", "_") for each in moves.jobs.values() for job in each}
    remedies |= {"battery_contract"} if moves.contract.any() else set()
    for key, reach in (_REACH | drifts).items():
        section, name, *_ = parts = key.split(".")
        value: Any = reduce(getattr, parts, study)
        if value and (section != "remedies" or name in remedies):
            yield key, value, value / reach
            most = min(value * reach, 1) if name == "utility_share" else value * reach
            yield key, value, most


def _choice_costs(planner: Planner, study: PlanningStudy) -> Floats:
    futures = planner.futures.only(slice(_PATHS))
    if study.uncertainty != planner.study.uncertainty:
        given = (len(futures), futures.years, study.seed, futures.paths_a_draw, study.scenarios)
        futures = simulate_futures(study.uncertainty, *given)
    outlook = planner.outlook.expected.on(futures)
    costs = Costs.of(planner.moves, study, outlook, planner.aim(study))
    return best_policy(costs, outlook, len(futures)).first.mean(axis=1)


def _with(settings: Any, parts: list[str], value: float) -> Any:
    assert isinstance(settings, BaseModel)
    inner = _with(getattr(settings, parts[0]), parts[1:], value) if parts[1:] else value
    return settings.model_copy(update={parts[0]: inner})
