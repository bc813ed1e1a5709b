"""The most that dispatch is worth paying for, and what to tender for."""

from dataclasses import dataclass

import numpy as np

from pipeline.arrays import Ints
from pipeline.planning.accounts import Account
from pipeline.planning.explaining import first_year
from pipeline.planning.policy import Planner
from pipeline.planning.signs import RARE

_LEAST_KW_YEARS = 0.1


@dataclass(frozen=True)
class Tender:
    """The need in the first year of a contract, in one year of weather in ten.

    Attributes:
        ceiling_price_per_kw_year: What contracts save, before paying the owners, over the
            discounted kW-years that they need.
        share: Of futures in which a contract is worth having at some price.
        year: The median first year in those.
        hours: In one day.
    """

    ceiling_price_per_kw_year: float
    share: float
    year: int
    kw: float
    hours: float
    days: float
    batteries: float


def tender_for(
    planner: Planner, chosen: Ints, without: Ints | None = None, if_free: Ints | None = None
) -> Tender | None:
    """None if no contract is on offer, or none is needed.

    Args:
        chosen: The plan, shape (path, year).
        without: The best policies that never contract, shape (choice, path, year).
        if_free: The best if owners were paid nothing.
    """
    if without is None or if_free is None:
        return None
    aim, plans = planner.aim(), np.concatenate([without, if_free, chosen[None]])
    unpaid = aim.with_free_dispatch()
    cost, kw_years = (
        one.scored.mean(axis=1) for one in planner.score(plans, unpaid, Account({"needed_kw": 1}))
    )
    saving = cost[: len(without)].min() - cost
    tried = [len(without) + cost[len(without) : -1].argmin(), len(plans) - 1]
    tried = [at for at in tried if kw_years[at] >= _LEAST_KW_YEARS and saving[at] > 0]
    if not tried:
        return None
    best = max(tried, key=lambda at: saving[at] / kw_years[at])
    serving = planner.moves.serving(plans[tried[-1]])
    year = first_year(planner.moves.contract[serving] > 0)
    if len(paths := np.flatnonzero(year)) < RARE * len(year):
        return None
    need = [
        float(planner.outlook.at(name, serving)[paths, year[paths] - 1].mean())
        for name in ("needed_kw", "needed_hours", "days_called", "called_batteries")
    ]
    first = int(np.quantile(year[paths], 0.5, method="lower"))
    return Tender(float(saving[best] / kw_years[best]), len(paths) / len(year), first, *need)
