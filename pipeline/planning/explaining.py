"""A plan's states and moves, in a planner's words."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pipeline.arrays import Bools, Ints
from pipeline.planning import jobs
from pipeline.planning.moves import CONTRACT, SUBSIDY, paid_for
from pipeline.planning.policy import Planner

WORKS_COLUMNS = ["remedy", "asset", "detail", "cost"]
_ADJUSTING = tuple(name for name in jobs.KINDS if name not in jobs.REINFORCING)


class Action(NamedTuple):
    """One of today's choices.

    Attributes:
        action: "wait", or some of "subsidise", "contract", and "adjust" or "reinforce", joined by
            "and". To adjust is to change taps, phases or export limits, and nothing else.
        works: All that it does; empty for waiting.
    """

    action: str
    works: str
    outlay: float

    @property
    def words(self) -> str:
        """What it does, even if that is nothing."""
        return self.works or "wait"


def joined(phrases: list[str]) -> str:
    """As in "a and b", or "a, b, and c"."""
    last = ", and " if len(phrases) > 2 or sum(map(len, phrases)) > 50 else " and "
    return last.join(filter(None, [", ".join(phrases[:-1]), *phrases[-1:]]))


def describe_state(planner: Planner, state: int) -> Action:
    """What moving to a state today amounts to."""
    moves = planner.moves
    ordered, batteries = moves.jobs[0, moves.package[state]], _battery_rows(planner, state)
    outlay = jobs.outlay(ordered, planner.study) + sum(row[3] for row in batteries)
    works = [*jobs.summaries(ordered).values(), *(row[2] for row in batteries)]
    return Action(" and ".join(_verbs(planner, 0, state)) or "wait", joined(works), outlay)


def todays_works(planner: Planner, state: int) -> pd.DataFrame:
    """A row for each work, and for what is paid for batteries."""
    ordered = planner.moves.jobs[0, planner.moves.package[state]]
    rows = [*jobs.rows(ordered, planner.study), *_battery_rows(planner, state)]
    return pd.DataFrame(rows, columns=WORKS_COLUMNS).astype({"cost": float})


def describe_plan(planner: Planner, ordered: Ints) -> str:
    """A plan with fixed years, from its states, shape (year,)."""
    steps = [
        f"{' and '.join(verbs)} {f'in year {year + 1}' if year else 'now'}"
        for year, pair in enumerate(zip([0, *ordered[:-1]], ordered, strict=True))
        if (verbs := _verbs(planner, *pair))
    ]
    return ", then ".join(steps) or "do nothing"


def first_years(planner: Planner, ordered: Ints) -> dict[str, Ints]:
    """By move, the year in which each path first makes it, or 0. `ordered` is (path, year)."""
    moves = planner.moves
    subsidy = moves.subsidy[ordered]
    first_offer = np.where(subsidy > 0, subsidy, np.iinfo(np.int16).max).min(axis=1, keepdims=True)
    held = {
        "subsidise": subsidy > 0,
        "expand": subsidy > first_offer,
        "reinforce": moves.has(*jobs.REINFORCING)[ordered],
        "adjust": moves.has(*_ADJUSTING)[ordered],
        "contract": moves.contract[ordered] > 0,
    }
    return {move: first_year(is_held) for move, is_held in held.items()}


def first_year(happens: Bools) -> Ints:
    """The first year in which each path's entry is true, counted from 1, or else 0."""
    return (happens.argmax(axis=1) + 1) * happens.any(axis=1)


def _verbs(planner: Planner, source: int, target: int) -> list[str]:
    moves = planner.moves
    remedies = {job.remedy for job in moves.jobs[moves.package[source], moves.package[target]]}
    verbs = {
        "expand" if moves.subsidy[source] else "subsidise": moves.subsidy[target]
        > moves.subsidy[source],
        "contract": moves.contract[target] > moves.contract[source],
        "reinforce" if remedies & set(jobs.REINFORCING) else "adjust": remedies,
    }
    return [verb for verb, is_done in verbs.items() if is_done]


def is_idle(planner: Planner, state: int) -> bool:
    """Whether a state has a contract that today would ask nothing of."""
    return bool(planner.moves.contract[state]) and not _contracted(planner, state, "needed_kw")


def _contracted(planner: Planner, state: int, measure: str) -> float:
    moves = planner.moves
    year = min(moves.lead[CONTRACT], moves.years - 1)
    *_, serving = list(moves.on_the_way(np.array(0), np.array(state)))[: year + 1]
    return float(planner.today.at(measure, serving)[0, year])


def _battery_rows(planner: Planner, state: int) -> list[tuple[str, str, str, float]]:
    moves, study, helped = planner.moves, planner.study, planner.evidence.helped
    outlook, rows = planner.today, []
    if moves.subsidy[state]:
        count, kwh = (outlook.at(name, state)[0, 0] for name in ("added_batteries", "added_kwh"))
        share, paid = study.costs.utility_share, paid_for(study, planner.futures)[:, 0].mean()
        count, kwh = paid * count, paid * kwh
        detail = f"{share:.0%} of the price of {_counted(count)}"
        rows.append((SUBSIDY, helped, detail, share * kwh * study.uncertainty.battery_price.start))
    if moves.contract[state]:
        keys = study.remedies.battery_contract
        count, kw = (
            _contracted(planner, state, name) for name in ("called_batteries", "needed_kw")
        )
        price = (keys.cost_per_year or 0) + (keys.price_per_kw_year or 0) * kw
        rows.append(
            (CONTRACT, helped, f"a year's contract for {kw:,.0f} kW from {_counted(count)}", price)
        )
    return rows


def _counted(batteries: float) -> str:
    return f"{batteries:,.0f} {'battery' if round(batteries) == 1 else 'batteries'}"
