"""The cash that a plan takes from the utility in each year."""

import numpy as np

from pipeline.arrays import Floats, Ints
from pipeline.planning import jobs
from pipeline.planning.moves import paid_for
from pipeline.planning.policy import Planner


def yearly_spending(planner: Planner, ordered: Ints) -> Floats:
    """On works, subsidies and contracts, not discounted and without renewals.

    Args:
        ordered: The plan's states on the first so many paths, shape (path, year), like the result.
    """
    moves, study = planner.moves, planner.study
    futures = planner.futures.only(slice(len(ordered)))
    outlook, before = (
        planner.outlook.expected.on(futures),
        np.pad(ordered, ((0, 0), (1, 0)))[:, :-1],
    )
    price = np.zeros((moves.packages, moves.packages))
    for pair, each in moves.jobs.items():
        price[pair] = jobs.outlay(each, study)
    spending = price[moves.package[before], moves.package[ordered]]
    if (is_bought := moves.subsidy[ordered] > moves.subsidy[before]).any():
        kwh = paid_for(study, futures) * outlook.at("added_kwh", ordered)
        spending += is_bought * study.costs.utility_share * kwh * futures.battery_price
    serving, terms = moves.serving(ordered[None])[0], study.remedies.battery_contract
    if (is_contracted := moves.contract[serving] > 0).any():
        per_kw = (terms.price_per_kw_year or 0) * outlook.at("needed_kw", serving)
        spending += is_contracted * ((terms.cost_per_year or 0) + per_kw)
    return spending
