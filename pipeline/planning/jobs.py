"""What it takes to get from one package of works to another: the jobs, their prices and words."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from networks.works import Work
from pipeline.planning.measures import Package, Sizes
from pipeline.planning.settings import PlanningStudy

_MOST_NAMES = 3


@dataclass(frozen=True)
class Job:
    """Works of one remedy that have one price for each unit.

    Attributes:
        amounts: For each work: the kVA or metres that it adds, the tap's rise, or else 1.
        is_first: Of its remedy in the order, so that it bears the cost of turning out.
    """

    works: tuple[Work, ...]
    amounts: tuple[float, ...]
    total: float
    is_overhead: bool
    is_first: bool

    @property
    def remedy(self) -> str:
        """As in a table of works."""
        return self.works[0].remedy


class _Kind(NamedTuple):
    """How one remedy is priced and put in words.

    Attributes:
        detail: Of one work and its amount.
        summary: Of all its jobs in an order.
        undone: The size that takes it back, if it can be.
    """

    cost: Callable[[Job, PlanningStudy], float]
    detail: Callable[[Work, float], str]
    summary: Callable[[Sequence[Job]], str]
    undone: float | None = None


def can_follow(before: Package, after: Package) -> bool:
    """Whether `after` keeps all that cannot be taken back."""
    now = {(work.remedy, work.asset): work for work in after}
    for work in before:
        if KINDS[work.remedy].undone is None:
            later = now.get((work.remedy, work.asset))
            if later is None or (later != work and _capacity(later) <= _capacity(work)):
                return False
    return True


def jobs_between(before: Package, after: Package, sizes: Sizes) -> list[Job]:
    """What has to be done, for packages that `can_follow`."""
    old, new = ({(work.remedy, work.asset): work for work in one} for one in (before, after))
    changed = [work for key, work in new.items() if old.get(key) != work]
    changed += [Work(*key, KINDS[key[0]].undone or 0) for key in old if key not in new]
    groups: dict[tuple[object, ...], list[tuple[Work, float]]] = defaultdict(list)
    for work in changed:
        earlier, alike, amount = old.get((work.remedy, work.asset)), (False, work.asset), 1.0
        if work.cable:
            alike = (work.asset in sizes.overhead, f"{work.cable} {work.size}")
            amount = sizes.length_m[work.asset]
        elif work.remedy == "rebalance":
            alike = (False, "")
        elif work.remedy == "tap":
            amount = (1 + work.size) / (1 + (earlier.size if earlier else 0)) - 1
        elif work.remedy != "export-limit":
            amount = work.size - (earlier.size if earlier else sizes.rating_kva.get(work.asset, 0))
        groups[list(KINDS).index(work.remedy), *alike].append((work, amount))
    jobs: list[Job] = []
    for key in sorted(groups, key=lambda key: key[:1]):
        works, amounts = zip(*groups[key], strict=True)
        is_first = not jobs or jobs[-1].remedy != works[0].remedy
        jobs.append(Job(works, amounts, sum(amounts), bool(key[1]), is_first))
    return jobs


def cost(job: Job, study: PlanningStudy) -> float:
    """Its price when it is ordered."""
    return KINDS[job.remedy].cost(job, study)


def outlay(jobs: Sequence[Job], study: PlanningStudy) -> float:
    """The price of an order."""
    return sum(cost(job, study) for job in jobs)


def rows(jobs: Sequence[Job], study: PlanningStudy) -> list[tuple[str, str, str, float]]:
    """For each work: its remedy, asset, detail and share of its job's price."""
    return [
        (work.remedy, work.asset, KINDS[work.remedy].detail(work, amount), share * cost(job, study))
        for job in jobs
        for work, amount in zip(job.works, job.amounts, strict=True)
        for share in [amount / job.total if len(job.works) > 1 else 1]
    ]


def summaries(jobs: Sequence[Job]) -> dict[str, str]:
    """By remedy, what is done, as in "a 315 kVA transformer in place of 200 kVA"."""
    remedies = dict.fromkeys(job.remedy for job in jobs)
    return {
        name: KINDS[name].summary([job for job in jobs if job.remedy == name]) for name in remedies
    }


def transformer_cost(study: PlanningStudy, old_kva: float, new_kva: float) -> float:
    """Of one rating in place of another. Beyond a catalogue, its largest stand side by side."""
    if listed := {size.kva: size.cost for size in study.remedies.transformer.catalogue}:
        return listed.get(new_kva, listed[max(listed)] * new_kva / max(listed))
    added_kva = new_kva - old_kva
    return study.decision.transformer_fixed_cost + study.costs.transformer_per_kw * added_kva


def _capacity(work: Work) -> float:
    if work.cable:
        return work.size / work.cable.resistance_ohm_per_km
    return 0 if work.remedy == "rebalance" else work.size


def _line_cost(job: Job, study: PlanningStudy) -> float:
    work, keys = job.works[0], study.remedies.line
    per_m = study.costs.line_per_m
    if job.is_overhead and keys.overhead_per_m is not None:
        per_m = keys.overhead_per_m
    cable_per_m = sum(one.cost_per_m for one in keys.catalogue if one.cable == work.cable)
    return keys.cost * job.is_first + job.total * (per_m + work.size * cable_per_m)


def _rebalance_cost(job: Job, study: PlanningStudy) -> float:
    keys = study.remedies.rebalance
    return (keys.cost or 0) + (keys.cost_per_home or 0) * job.total


def _tap_words(_: Work, rise: float) -> str:
    return f"{'raise' if rise > 0 else 'lower'} the voltage by {abs(rise):.1%}"


def _tap_summary(jobs: Sequence[Job]) -> str:
    if len(jobs) > 1:
        return f"tap changes at {len(jobs)} transformers"
    work, rise = jobs[0].works[0], jobs[0].total
    return f"a tap change at {work.asset} to {_tap_words(work, rise)}"


def _limit_words(work: Work, _: float = 0) -> str:
    return (
        "no export limit" if np.isinf(work.size) else f"an export limit of {work.size:g} kW a home"
    )


def _transformer_words(work: Work, added_kva: float) -> str:
    return f"a {work.size:,.6g} kVA transformer in place of {work.size - added_kva:,.6g} kVA"


def _transformer_summary(jobs: Sequence[Job]) -> str:
    if len(jobs) > 1:
        return f"{len(jobs)} larger transformers"
    return _transformer_words(jobs[0].works[0], jobs[0].total)


def _line_words(work: Work, length_m: float) -> str:
    if not work.cable:
        return f"{length_m:,.4g} m of the most loaded line"
    count = f"{work.size:g} × " if work.size > 1 else ""
    return (
        f"{length_m:,.4g} m of {count}{work.cable.name}, for {work.size * work.cable.rating_a:,g} A"
    )


def _rebalance_summary(jobs: Sequence[Job]) -> str:
    names = [work.asset for work in jobs[0].works]
    who = " and ".join(names) if len(names) < _MOST_NAMES else f"{len(names)} homes"
    return f"another phase for {who}"


KINDS = {
    "tap": _Kind(lambda _, study: study.remedies.tap.cost or 0, _tap_words, _tap_summary, 0),
    "rebalance": _Kind(
        _rebalance_cost, lambda work, _: f"move to phase {work.size:g}", _rebalance_summary
    ),
    "export-limit": _Kind(
        lambda _, study: study.remedies.export_limit.cost or 0,
        _limit_words,
        lambda jobs: _limit_words(jobs[0].works[0]),
        np.inf,
    ),
    "transformer": _Kind(
        lambda job, study: transformer_cost(
            study, job.works[0].size - job.total, job.works[0].size
        ),
        _transformer_words,
        _transformer_summary,
    ),
    "line": _Kind(
        _line_cost, _line_words, lambda jobs: f"{sum(j.total for j in jobs):,.0f} m of line"
    ),
}
REINFORCING = ("transformer", "line")
