"""What the policy does after today, and the signs that a planner can watch for it."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from pipeline.arrays import Bools, Floats, Ints
from pipeline.planning import jobs
from pipeline.planning.explaining import first_year
from pipeline.planning.moves import CONTRACT, SUBSIDY
from pipeline.planning.policy import Planner
from pipeline.report.content import money, rough_money
from profiles import APPLIANCES

RARE = 0.02
"""A move that fewer than this share of futures make is too thinly sampled to state as a rule."""

_COLUMNS = {
    "year": int,
    "action": object,
    "trigger": object,
    "share": float,
    "agreement": float,
    "remedy": object,
    "works": object,
    "outlay": float,
    "earliest_year": int,
    "latest_year": int,
}
# A sign is given only if it names the year, give or take one, in this share of futures.
_TELLING = 0.6
_MOST_ORDERS = 3


class _Sign(NamedTuple):
    """Something to watch, of shape (path, year), and the words for its passing a level."""

    values: Floats
    words: Callable[[float], str]


def next_steps(planner: Planner, ordered: Ints) -> pd.DataFrame:
    """A row for each of the next few orders of each remedy, in order of its median year.

    Args:
        ordered: The policy's states, shape (path, year).
    """
    rows, signs = [], _signs(planner, int(ordered[0, 0]))
    for action, remedy, happens, order in _next_orders(planner, ordered):
        year = first_year(np.pad(happens, ((0, 0), (1, 0))))
        if (share := float(np.mean(year > 0))) < RARE:
            continue
        paths = np.flatnonzero(year)
        moves = np.column_stack([ordered[paths, year[paths] - 2], ordered[paths, year[paths] - 1]])
        orders = {move: order(*move) for move in set(map(tuple, moves.tolist()))}
        works, outlay = Counter(orders[tuple(move)] for move in moves.tolist()).most_common(1)[0][0]
        early, median, late = np.quantile(year[paths], [0.1, 0.5, 0.9], method="lower").tolist()
        watched = {k: v for k, v in signs.items() if k != "battery_price" or remedy == SUBSIDY}
        clause, agreement = _when(watched, year)
        price = f" ({rough_money(outlay, planner.study.currency)})" if outlay else ""
        span = (
            f"year {median}"
            if early == late
            else f"years {early} to {late}, most often about {median}"
        )
        often = "every future" if share == 1 else f"{min(share, 0.99):.0%} of futures"
        text = f"{works[0].upper()}{works[1:]}{price}{clause}. That comes in {often}, in {span}."
        rows.append((median, action, text, share, agreement, remedy, works, outlay, early, late))
    table = pd.DataFrame(rows, columns=list(_COLUMNS)).astype(_COLUMNS)
    return table.sort_values("year", kind="stable", ignore_index=True)


def next_step(steps: pd.DataFrame) -> pd.Series:
    """The earliest that most futures take, or else the likeliest."""
    return steps.loc[steps["share"].clip(upper=0.5).idxmax()]


def _next_orders(
    planner: Planner, ordered: Ints
) -> Iterator[tuple[str, str, Bools, Callable[[int, int], tuple[str, float]]]]:
    """Each move's name and remedy, where it is made after year 1, and its words and price."""
    moves, (before, after) = planner.moves, (ordered[:, :-1], ordered[:, 1:])
    for remedy in jobs.KINDS:
        involves = np.zeros((moves.packages,) * 2, np.bool_)
        for pair, each in moves.jobs.items():
            involves[pair] = any(job.remedy == remedy for job in each)

        def order(source: int, target: int, remedy: str = remedy) -> tuple[str, float]:
            each = moves.jobs[moves.package[source], moves.package[target]]
            own = [job for job in each if job.remedy == remedy]
            verb = "order" if remedy in jobs.REINFORCING else "arrange"
            return f"{verb} {jobs.summaries(own)[remedy]}", jobs.outlay(own, planner.study)

        action = "reinforce" if remedy in jobs.REINFORCING else "adjust"
        happens = involves[moves.package[before], moves.package[after]]
        for turn in range(1, _MOST_ORDERS + 1):
            yield action, remedy, happens & (happens.cumsum(axis=1) == turn), order
    bought, had = moves.subsidy[after] > moves.subsidy[before], moves.subsidy[before] > 0
    yield "subsidise", SUBSIDY, bought & ~had, lambda *_: ("subsidise batteries", 0)
    yield (
        "expand",
        SUBSIDY,
        bought & had,
        lambda *_: ("subsidise batteries where PV has been added", 0),
    )
    signed = moves.contract[after] > moves.contract[before]
    yield "contract", CONTRACT, signed, lambda *_: ("contract the batteries", 0)


def _signs(planner: Planner, today: int) -> dict[str, _Sign]:
    futures, homes, currency = planner.futures, planner.evidence.homes, planner.study.currency

    def owners(share: Floats, label: str) -> _Sign:
        return _Sign(homes * share, lambda count: f"{np.ceil(count):,.0f} homes have {label}")

    signs = {
        name: owners(share, APPLIANCES[name.removesuffix("_share")].label)
        for name, share in futures.appliances.items()
    }
    return signs | {
        "pv_share": owners(futures.pv_share, "PV"),
        "battery_price": _Sign(
            -futures.battery_price,
            lambda price: f"batteries cost under {money(-price, currency)} a kWh",
        ),
        "peak": _Sign(
            planner.outlook.at("peak_kva", today),
            lambda kva: f"the peak of an average year passes {float(f'{kva:.3g}'):,g} kVA",
        ),
    }


def _when(signs: dict[str, _Sign], year: Ints) -> tuple[str, float]:
    """The count and the peak that best name each path's year, and how often the better one does."""
    paths, found = np.flatnonzero(year), {}
    for name, (values, words) in signs.items():
        if np.ptp(values[:, -1]) and not np.ptp(year):  # The year is fixed, whatever it does.
            continue
        crossed = (values[paths, year[paths] - 2] + values[paths, year[paths] - 1]) / 2
        levels = [
            one for one in np.quantile(crossed, [0.5, 0.35, 0.65, 0.2, 0.8]) if one > values[0, 0]
        ]
        fits = [
            (_agreement(first_year(values > level), year, values.shape[1]), level)
            for level in levels
        ]
        if fits:
            agreement, level = max(fits, key=lambda fit: fit[0])
            found[name] = (agreement, words(level))
    best = max((agreement for agreement, _ in found.values()), default=0.0)
    peak = [found.pop("peak")] if "peak" in found else []
    shown = [*sorted(found.values(), key=lambda one: -one[0])[:1], *peak]
    clauses = [words for agreement, words in shown if agreement >= max(_TELLING, best - 0.15)]
    return (f" when {', or when '.join(clauses)}" if clauses else ""), best


def _agreement(signalled: Ints, made: Ints, years: int) -> float:
    """The share of paths on which they are within a year. Never counts as just after the last."""
    one, other = (np.where(year > 0, year, years + 1) for year in (signalled, made))
    return float(np.mean(np.abs(one - other) <= 1))
