"""Yearly peaks of many placements, from the few steps that can set them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from itertools import pairwise

import numpy as np

from networks.arrays import Bools, Floats, Ints
from networks.batch.engine import RoughEngine
from networks.batch.simd import LANES
from networks.errors import FeederError
from networks.model.feeder import Feeder
from networks.model.flow import Engine, Flow, Power
from networks.model.inverters import InverterSettings
from networks.peaks.pool import Placement, Pool, paired_power
from networks.peaks.screen import Screen
from networks.peaks.search import Search

# Homes times steps in one solve, and cases in one scan. They bound the memory.
_SOLVE_SIZE, _SCAN_CASES = 1_000_000, 1_000
# Homes times placements in one scan. They share its set-up, but also their lines at risk.
_SCAN_HOMES = 6_000
# A prime, so that a sample of every so many steps visits each time of day and day of the week.
_SAMPLE_STRIDE = 37


@dataclass(frozen=True, eq=False)
class Peaks:
    """A row for each case of each placement, in order. Shapes are (case,) unless given.

    Attributes:
        transformer_kva: The yearly peak of `Flow.worst_winding_kva`, in either direction, shape
            (case, transformer).
        overloaded_length_m: The length of line whose yearly peak is above its rating.
        unsolved_steps: Steps with no solution. They count towards the peaks with their flow before
            losses, which understates them: a case with any is not within limits.
        peak_step: When the most loaded transformer peaks; with none, when the homes' sum does.
        curtailed_kwh: PV lost to inverter control. Unless whole years are solved it is estimated
            from every 37th step, starting at a different one for each placement.
        solved_steps: The steps that were given to the engine.
    """

    transformer_kva: Floats
    overloaded_length_m: Floats
    unsolved_steps: Ints
    peak_step: Ints
    curtailed_kwh: Floats
    solved_steps: Ints


def yearly_peaks(
    engine: Engine, pool: Pool, placements: Sequence[Placement], whole_years: bool = False
) -> Peaks:
    """Each case's yearly peaks in kVA, and its overloaded line in m, from full power flows.

    A linear estimate of every step picks the few that could set a peak, and only those are solved.

    Args:
        engine: Any engine; keep it and the pool between calls, as their set-up is cached.
        pool: One year of weather.
        placements: Many in one call share the reading of the pool.
        whole_years: Solve every step, in place of those that a linear screen picks.
    """
    if not placements:
        raise FeederError("yearly_peaks needs at least one placement.")
    for placement in placements:
        placement.check(engine.feeder, pool)
        pool.largest_kva(placement.demand_scale)  # refuses a pool with gaps
    most_cases = max(one.cases for one in placements)
    together = max(1, min(_SCAN_HOMES // len(engine.feeder.homes), _SCAN_CASES // most_cases))
    solve = _whole_years if whole_years or pool.steps <= LANES else _screened
    parts = [
        solve(engine, pool, placements[first : first + together])
        for first in range(0, len(placements), together)
    ]
    return Peaks(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(Peaks)))


def loadings(feeder: Feeder, power: Power, flow: Flow) -> tuple[Floats, Floats]:
    """The worst windings' kVA and the sections' amperes, with no gap where a step is unsolved.

    Such a step takes its linear flow. Leaving it out would make the worst case look the lightest.

    Args:
        flow: What an engine gave for `power`.

    Returns:
        kVA of shape (transformer, step), and amperes of shape (section, step).
    """
    if flow.solved.all():
        return flow.worst_winding_kva, flow.section_current_a
    unsolved = np.flatnonzero(~flow.solved)
    linear = RoughEngine(feeder).linear_flow(power.at(unsolved))
    kva, current_a = flow.worst_winding_kva.copy(), flow.section_current_a.copy()
    kva[:, unsolved] = linear.worst_winding_kva
    sections, line = np.unique(flow.line_section, return_index=True)
    current_a[np.ix_(sections, unsolved)] = linear.section_current_a[linear.line_section[line]]
    return kva, current_a


def severity(feeder: Feeder, power: Power, transformer_kva: Floats) -> Floats:
    """What ranks the steps: the top transformer loading, or else the homes' net kW, (step,)."""
    if len(transformer_kva):
        return (transformer_kva / feeder.transformers.rating_kva[:, None]).max(axis=0)
    return np.abs(power.net_kw.sum(axis=0))


class _Tally:
    """Solves chosen steps of some placements, each at most once, and keeps their peaks."""

    def __init__(
        self, engine: Engine, pool: Pool, placements: Sequence[Placement], stride: int
    ) -> None:
        self._engine, self._pool, self._placements, self._stride = engine, pool, placements, stride
        counts = [one.cases for one in placements]
        self._case_start, cases = np.cumsum([0, *counts]), sum(counts)
        self.done = np.zeros((cases, pool.steps), dtype=np.bool_)
        self.sample = np.zeros_like(self.done)
        if engine.inverters and engine.inverters.active:
            for first, one in zip(self._case_start, placements, strict=False):
                offset = int(one.trace @ np.arange(1, len(one.trace) + 1) + one.has_pv.sum())
                self.sample[first : first + one.cases, offset % stride :: stride] = True
        self._kva = np.zeros((cases, len(engine.feeder.transformers)), np.float32)
        self._overloaded = np.zeros((cases, len(engine.feeder.lines)), dtype=np.bool_)
        self._unsolved, self._peak_step = np.zeros((2, cases), dtype=np.int64)
        self._severity, self._curtailed_kw = np.full(cases, -1.0), np.zeros(cases)

    def solve(self, wanted: Bools) -> Iterator[tuple[Ints, Ints, Power, Flow]]:
        """Solve what is new of `wanted` (case, step), giving cases, steps, powers and flows."""
        wanted = wanted & ~self.done
        self.done |= wanted
        width = max(LANES, _SOLVE_SIZE // len(self._placements[0].trace))
        # One solve can hold several placements unless it needs their inverters' ratings.
        inverters = self._engine.inverters
        edges = self._case_start
        for first, last in pairwise(
            edges if inverters and inverters.senses_voltage else edges[[0, -1]]
        ):
            pairs = np.flatnonzero(wanted[first:last]) + first * self._pool.steps
            for start in range(0, len(pairs), width):
                cases, steps = np.divmod(pairs[start : start + width], self._pool.steps)
                power = self._power(cases, steps)
                flow = self._engine.solve(power)
                self._add(cases, steps, power, flow)
                yield cases, steps, power, flow

    def _power(self, cases: Ints, steps: Ints) -> Power:
        ends = pairwise(np.searchsorted(cases, self._case_start))
        parts = [
            paired_power(self._pool, placement, cases[start:end] - first, steps[start:end])
            for placement, first, (start, end) in zip(
                self._placements, self._case_start, ends, strict=False
            )
            if start < end
        ]
        if len(parts) == 1:
            return parts[0]
        kw, kvar, pv_kw, hours, sun = (
            np.concatenate([getattr(part, name) for part in parts], axis=-1)
            for name in ("kw", "kvar", "pv_kw", "hours", "sun")
        )
        return Power(kw, kvar, pv_kw, hours=hours, step_hours=self._pool.step_hours, sun=sun)

    def _add(self, cases: Ints, steps: Ints, power: Power, flow: Flow) -> None:
        feeder = self._engine.feeder
        kva, current_a = loadings(feeder, power, flow)
        present, starts = np.unique(cases, return_index=True)
        self._kva[present] = np.maximum(self._kva[present], np.maximum.reduceat(kva, starts, 1).T)
        peak_a = np.maximum.reduceat(current_a, starts, axis=1).T
        self._overloaded[present] |= peak_a.take(flow.line_section, axis=1) > feeder.lines.rating_a
        np.add.at(self._unsolved, cases[~flow.solved], 1)

        level = severity(feeder, power, kva)
        worst = np.lexsort((-level, cases))[starts]
        worst = worst[level[worst] > self._severity[present]]
        self._severity[cases[worst]], self._peak_step[cases[worst]] = level[worst], steps[worst]
        if (sampled := self.sample[cases, steps] & flow.solved).any():
            curtailed_kw = flow.curtailed_kw.sum(axis=0, dtype=float)
            np.add.at(self._curtailed_kw, cases[sampled], curtailed_kw[sampled])

    def peaks(self) -> Peaks:
        """The peaks of the steps solved so far."""
        length_m = self._engine.feeder.lines.length_m
        return Peaks(
            self._kva,
            np.array([length_m[lines].sum() for lines in self._overloaded]),
            self._unsolved,
            self._peak_step,
            self._curtailed_kw * self._stride * self._pool.step_hours,
            np.array([np.count_nonzero(steps) for steps in self.done]),
        )


def _whole_years(engine: Engine, pool: Pool, placements: Sequence[Placement]) -> Peaks:
    tally = _Tally(engine, pool, placements, stride=1)
    for _ in tally.solve(~tally.done):
        pass
    return tally.peaks()


def _screened(engine: Engine, pool: Pool, placements: Sequence[Placement]) -> Peaks:
    inverters = engine.inverters or InverterSettings()
    screen = Screen(engine.feeder, inverters, pool, placements)
    search = Search(engine.feeder, screen, inverters)
    tally = _Tally(engine, pool, placements, _SAMPLE_STRIDE)
    placement_of = np.repeat(np.arange(len(placements)), np.diff(screen.case_start))
    wanted: Bools | None = search.first_steps() | tally.sample
    while wanted is not None:
        surprised = np.zeros(len(placement_of), dtype=np.bool_)
        for cases, steps, power, flow in tally.solve(wanted):
            search.learn(cases, steps, power, flow)
            surprised[cases[~flow.solved & ~screen.stressed[placement_of[cases], steps]]] = True
        # A failure that the screen did not foresee may have fellows anywhere in the year.
        wanted = surprised[:, None] & ~tally.done if surprised.any() else search.next_steps()
    return tally.peaks()
