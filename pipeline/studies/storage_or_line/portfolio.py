"""The options on a battery and a line, under a growth rate that is itself uncertain."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pipeline.arrays import Floats
from pipeline.studies.storage_or_line.operation import BATTERY, BOTH, LINE, NEITHER, STATES
from pipeline.studies.storage_or_line.settings import StorageOrLineStudy
from pipeline.study_file.study import random_stream
from rov import Gbm, Move, Now, Paths, Project, Valuation, simulate, solve

STRATEGIES = {"battery_now": BATTERY, "line_now": LINE, "both_now": BOTH, "wait": NEITHER}


def simulate_load(study: StorageOrLineStudy) -> Paths:
    """`load` as a multiple of year 1's, and its `growth` into the next year."""
    growth, valuation = study.growth, study.valuation
    drawn = simulate(
        {"rate": Gbm(growth.start, growth.drift, growth.volatility)},
        range(valuation.years),
        valuation.paths,
        random_stream(study.seed, "growth"),
        antithetic=valuation.paths % 2 == 0,
    )
    capped = np.minimum(drawn["rate"], growth.cap)
    load = np.cumprod(np.hstack([np.ones((drawn.count, 1)), 1 + capped[:, :-1]]), axis=1)
    return Paths(drawn.times, {"load": load, "growth": capped}, drawn.antithetic)


def solve_portfolio(study: StorageOrLineStudy, costs: pd.DataFrame) -> Valuation:
    """The best policy for building either asset, or both, in any year."""
    paths, storage = simulate_load(study), study.storage
    total = costs.pivot(index="level", columns="state", values="total")
    levels = total.index.to_numpy()

    def saving(state: str) -> Callable[[Now], Floats]:
        table = (total[NEITHER] - total[state]).to_numpy()
        return lambda now: np.interp(now["load"], levels, table)

    def regressors(_state: object, now: Now) -> list[Floats]:
        return [np.log(now["load"]), now["growth"]]

    battery = -storage.kwh * storage.price_per_kwh / (1 + storage.price_decay) ** paths.times
    line = -study.line.added_mva * study.line.price_per_mva
    moves = [
        Move(NEITHER, BATTERY, battery, name="Battery"),
        Move(NEITHER, LINE, line, name="Line"),
        Move(NEITHER, BOTH, battery + line, name="Both together"),
        Move(LINE, BOTH, battery, name="Battery"),
        Move(BATTERY, BOTH, line, name="Line"),
    ]
    project = Project(
        paths,
        moves,
        discount_rate=math.log1p(study.valuation.discount_rate),
        running={state: saving(state) for state in STATES[1:]},
        regressors=regressors,
    )
    return solve(project)


def split_strategies(policy: Valuation) -> tuple[dict[str, dict[str, Any]], dict[str, Valuation]]:
    """Each first-year choice's static value and flexibility, and the valuation behind its total."""
    figures, valuations = {}, {}
    for name, state in STRATEGIES.items():
        static, flexible = policy.with_plan({0: state}), policy.with_first_move(state)
        # Building nothing more is always open, should the fitted rules do worse than that.
        best = valuations[name] = flexible if flexible.value > static.value else static
        figures[name] = {
            "static": static.value,
            "flexibility": best.value - static.value,
            "total": best.value,
            "error": best.error,
        }
    return figures, valuations
