"""The evidence for a plan that asks only what the thesis does, from the option's yearly peaks.

There, wires change a rating and not the flows. So the peaks that have been solved for every year of
every path serve for every package, and the plan needs no power flows of its own.
"""

from itertools import product

import numpy as np

from networks.works import Work
from pipeline.arrays import Floats, Ints
from pipeline.planning.accounts import substation_kwh_a_year, yearly_share
from pipeline.planning.futures import Futures
from pipeline.planning.jobs import transformer_cost
from pipeline.planning.measures import Arrangement, Evidence, Sampled, Sizes
from pipeline.planning.settings import PlanningStudy
from pipeline.studies.incentive.loading import Loading
from pipeline.studies.incentive.payoffs import total_loading

# Shares of the later years, from the lightest, that each rung of the ladder is sized for.
_LEVELS = (0, 0.15, 0.3, 0.45, 0.6, 0.75, 0.87, 0.96, 1)
_MOST_PACKAGES, _MOST_LENGTHS, _LENGTHS_TRIED = 30, 5, 200


def peak_evidence(
    study: PlanningStudy, futures: Futures, loading: Loading, names: tuple[str, ...], homes: int
) -> Evidence:
    """Every year of every path as a case. `names` are the transformers'."""
    totals, (paths, years) = total_loading(loading), futures.demand.shape
    path, year = np.divmod(np.arange(paths * years), years)
    cohorts = 1 + years * bool(loading.battery_kwh.any())

    def by_cohort(values: Floats) -> Floats:
        return np.moveaxis(values.reshape(len(path), years + 1, *values.shape[3:]), 1, 0)[:cohorts]

    peak_kva, length_m = by_cohort(loading.transformer_kva), by_cohort(totals.overloaded_length_m)
    exists = np.where(np.arange(cohorts)[:, None] <= year + 1, 1, np.nan)
    gauge = by_cohort(totals.peak_kw) if names else length_m
    levels = _levels(futures, gauge[0], year)
    newest = (np.minimum(year + 1, cohorts - 1), np.arange(len(path)))
    ratings = _ratings(study, futures, loading.rating_kva, (peak_kva[0], peak_kva[newest]), levels)
    lengths, due_m = _lengths(study, (length_m[0], length_m[newest]), levels)
    ratings = _thinned(ratings, _MOST_PACKAGES // len(lengths))
    chosen = np.array(list(product(range(len(ratings)), range(len(lengths)))))
    over_kw = np.array(
        [np.maximum(peak_kva - kva.astype(peak_kva.dtype), 0).sum(axis=-1) for kva in ratings]
    )
    over_m = np.maximum(length_m - lengths[:, None, None], 0).astype(np.float32)

    def sampled(values: Floats, of_package: Ints | None = None) -> Sampled:
        """From shape (kind of package, cohort, case), or (cohort, case) if all are alike."""
        kinds = np.zeros(len(chosen), np.intp) if of_package is None else of_package
        return Sampled(
            (values * exists).reshape(-1, len(path)), kinds * cohorts + np.arange(cohorts)[:, None]
        )

    is_over = (over_kw[chosen[:, 0]] > 0) | (over_m[chosen[:, 1]] > 0)
    measures = {
        "peak_kva": sampled(gauge),
        "overload_kw": sampled(over_kw, chosen[:, 0]),
        "overloaded_m": sampled(over_m, chosen[:, 1]),
        "overloaded": sampled(is_over, np.arange(len(chosen))),
        "added_kwh": sampled(loading.battery_kwh.T[:cohorts, path]),
        "added_batteries": sampled(loading.batteries.T[:cohorts, path]),
        "bill_saving": sampled(by_cohort(loading.bill_saving)),
    }
    packages = tuple(
        (
            *(
                Work("transformer", name, float(new))
                for name, old, new in zip(names, loading.rating_kva, ratings[sizes], strict=True)
                if new > old
            ),
            *[Work("line", "", float(lengths[metres]))] * bool(metres),
        )
        for sizes, metres in chosen
    )
    # Reinforcing today is a definite act: a transformer, or line that pays from the first year.
    is_early = (chosen[:, 0] == 0) & (lengths[chosen[:, 1]] > due_m) & bool(names)
    return Evidence(
        packages,
        tuple(map(Arrangement, range(cohorts))),
        path,
        year,
        np.ones(len(path)),
        measures,
        Sizes(dict(zip(names, loading.rating_kva.tolist(), strict=True)), {}),
        homes,
        names[0] if len(names) == 1 else "the homes with PV",
        by_cohort=True,
        not_today=frozenset(np.flatnonzero(is_early).tolist()),
    )


def overload_fee(study: PlanningStudy, battery_price: float) -> float:
    """What a kW above a transformer's rating costs for a year."""
    if study.costs.overload_cost == "fee":
        return study.costs.overload_per_kw_year
    return battery_price * substation_kwh_a_year(study)


def _levels(futures: Futures, gauge: Floats, year: Ints) -> list[Ints]:
    """Today's cases, and then runs of the others that are expected to be ever harder."""
    known = np.column_stack(
        [np.ones(len(year)), *(one.ravel() for one in futures.physical.values())]
    )
    later = np.flatnonzero(year > 0)
    later = later[np.argsort((known @ np.linalg.lstsq(known, gauge)[0])[later], kind="stable")]
    runs = np.split(later, np.rint(np.multiply(_LEVELS[1:-1], len(later))).astype(np.intp))
    return [np.flatnonzero(year == 0), *filter(len, runs)]


def _ratings(
    study: PlanningStudy,
    futures: Futures,
    old_kva: Floats,
    peaks: tuple[Floats, Floats],
    levels: list[Ints],
) -> Floats:
    """The ratings that pay best at each level, without batteries and with. (set, transformer)."""
    sizes = np.array(study.transformer_sizes_kva)
    fee = overload_fee(study, futures.battery_price.mean())
    units = int(np.max([*old_kva, *np.max(peaks, axis=(0, 1)), 0]) / sizes[-1]) + 2
    sizes = np.append(sizes, sizes[-1] * np.arange(2, units + 1))
    found = np.tile(old_kva.astype(float), (len(peaks), len(levels), 1))
    for at, old in enumerate(old_kva.tolist()):
        offered = np.append(old, sizes[sizes > old * (1 + 1e-6)])
        rent = yearly_share(study, study.decision.wire_life_years) * np.array(
            [0, *(transformer_cost(study, old, new) for new in offered[1:])]
        )
        for (side, peak_kva), (level, cases) in product(enumerate(peaks), enumerate(levels)):
            over_kw = np.maximum(peak_kva[cases, at, None] - offered, 0).mean(axis=0)
            found[side, level, at] = offered[np.argmin(rent + fee * over_kw)]
    rising = np.maximum.accumulate(found, axis=1)
    # With many transformers, one ladder has to serve both with batteries and without.
    rungs = [old_kva, *rising[0], *(rising[1] if len(old_kva) == 1 else ())]
    if len(old_kva) and not np.any(found[0, 0] > old_kva):
        busiest = np.argmax(peaks[0][levels[0]].mean(axis=0) / old_kva)
        rungs.append(np.array(old_kva, float))
        rungs[-1][busiest] = sizes[sizes > old_kva[busiest] * (1 + 1e-6)][0]
        rungs[1:] = [np.maximum(rung, rungs[-1]) for rung in rungs[1:]]
    distinct = np.unique(np.array(rungs, float), axis=0) if len(old_kva) else np.zeros((1, 0))
    return distinct[np.argsort(distinct.sum(axis=1), kind="stable")]


def _lengths(
    study: PlanningStudy, lengths_m: tuple[Floats, Floats], levels: list[Ints]
) -> tuple[Floats, float]:
    """The lengths of line that pay best at each level, and the one that does today."""
    costs, step_m = study.costs, study.decision.line_step_m
    most = np.ceil(np.max(lengths_m) / step_m)
    offered = step_m * np.unique(
        np.rint(np.append(0, np.geomspace(1, max(most, 1), _LENGTHS_TRIED)))
    )
    rent = yearly_share(study, study.decision.wire_life_years) * costs.line_per_m * offered
    best = [
        offered[np.argmin(rent + costs.line_overload_per_m_year * over_m.mean(axis=0))]
        for length_m, cases in product(lengths_m, levels)
        for over_m in [np.maximum(length_m[cases, None] - offered, 0)]
    ]
    return _thinned(np.unique([0, *best]), _MOST_LENGTHS + 1), best[0]


def _thinned(rungs: Floats, most: int) -> Floats:
    """The first two, which may be due today, and the rest evenly up to the last."""
    if len(rungs) <= most:
        return rungs
    return rungs[[0, *np.rint(np.linspace(1, len(rungs) - 1, most - 1)).astype(np.intp)]]
