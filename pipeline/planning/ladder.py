"""Search for a short ladder of packages of works, cheap remedies first, as a planner would.

The search asks only what clears a problem at each of a few levels of strain. It knows no prices,
so a change of price never calls for new power flows. The decision then says which rung pays, when.
"""

import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import astuple, dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

import networks
from networks import works as changes
from networks.works import Cable, Work
from pipeline.arrays import Bools, Floats
from pipeline.planning.days import Case, Offer, Point, Street, sample_cases
from pipeline.planning.measures import Package
from pipeline.planning.solving import MOST_PACKAGES, Judging, engine_after
from pipeline.stages.batteries import Equipment
from pipeline.stages.homes import Population, draw_together
from pipeline.study_file.study import random_stream

_FIRST_DRAW = 2 * 10**9  # beyond any that a study takes
# Of six ranges of weather from mild to extreme, those that each of two draws is tried in.
_WEATHER_YEARS, _TRIED_WEATHER = 6, ((5, 3), (4, 2))
# A cheap remedy joins the ladder if it removes this share of what it is for.
_WORTHWHILE, _LIMIT_WORTHWHILE = 0.15, 0.5
# To compare remedies without prices, a home outside the band counts as so much curtailed PV.
_KWH_A_HOME = 3000
# A new transformer is sized to peak this far above its nameplate, and a cable this far below.
_CYCLIC, _CABLE_MARGIN = 1.1, 1.1
_FAST_AGEING = 0.5
_FEW_MORE_METRES, _LITTLE_LINE_M = 1.25, 10
_VOLTAGE_ROUNDS, _LEAST_SIDES = 3, 4
_MAIN, _USEFUL, _SPARE = range(3)
_STRAIN = ("line_loading", "transformer_loading", "lowest_v", "highest_v", "outside_band")


@dataclass(frozen=True)
class Offers:
    """The remedies to search among. One that is not on offer is empty, or false.

    Attributes:
        tap_step: Of the high-voltage turns.
        minds_nameplate: Any kW above a transformer's rating has a price.
        minds_voltage: The voltage band is binding.
    """

    tap_step: float
    tap_steps: int
    rebalance: bool
    export_limits_kw: tuple[float, ...]
    transformer_sizes_kva: tuple[float, ...]
    cables: tuple[Cable, ...]
    minds_nameplate: bool
    minds_voltage: bool


@dataclass(frozen=True, eq=False)
class Ladder:
    """What the search found.

    Attributes:
        packages: The first is empty.
        helps: The homes behind the assets that are first strained, shape (home,).
        helped: The largest of those assets, or else the feeder.
        strain: By name, each asset's figure in the hard years, shape (view, asset). The views
            are today after each package, and then the last level with nothing done.
    """

    packages: tuple[Package, ...]
    helps: Bools
    helped: str
    strain: dict[str, Floats]

    @classmethod
    def read(cls, found: dict[str, np.ndarray]) -> "Ladder":
        """From what `search_ladders` gave."""
        packages, helped = json.loads(found["text"].tobytes())
        return cls(
            tuple(
                tuple(Work(r, a, size, cable and Cable(*cable)) for r, a, size, cable in package)
                for package in packages
            ),
            found["helps"],
            helped,
            {name: found[name] for name in _STRAIN},
        )


class Trial(NamedTuple):
    """A feeder to try in hard weather, at some levels of strain."""

    engine: networks.Engine
    population: Population
    levels: Sequence[Point]
    offer: Offer | None = None


def hard_years(
    trials: Sequence[Trial], equipment: Equipment, air_c: float
) -> list[list[tuple[list[Case], ...]]]:
    """The same few hard years for each. Indexed by trial, level, year, and then any subsidy."""
    populations = [replace(one.population, weather_years=_WEATHER_YEARS) for one in trials]
    years = []
    for number, tried in enumerate(_TRIED_WEATHER, _FIRST_DRAW):
        draws = draw_together(populations, number)
        for weather in tried:
            streets = [
                Street(
                    trial.engine.feeder,
                    draw,
                    draw.population.residents(_WEATHER_YEARS * number + weather),
                    trial.levels,
                    trial.offer,
                    random_stream(draw.population.seed, "days", number, weather),
                )
                for trial, draw in zip(trials, draws, strict=True)
            ]
            years.append(list(sample_cases(streets, weather, equipment, air_c)))
    return [list(zip(*own, strict=True)) for own in zip(*years, strict=True)]


def search_ladders(
    trials: Sequence[Trial],
    equipment: Equipment,
    judging: Judging,
    offers: Offers,
) -> Iterator[dict[str, np.ndarray]]:
    """Search for each feeder's works, at rising levels of strain of which the first is today.

    Yields:
        What `Ladder.read` takes.
    """
    for trial, cases in zip(
        trials, hard_years(trials, equipment, judging.thermal.air_c), strict=True
    ):
        levels = [tuple(unsubsidised for (unsubsidised,) in years) for years in cases]
        search = _Search(trial.engine, levels, judging, offers)
        packages = search.packages()
        helps, helped = search.first_strained()
        text = json.dumps(
            [[list(map(astuple, package)) for package in packages], helped], default=float
        )
        views = [*((one, 0) for one in packages), ((), search.top)]
        each = zip(*(search.look(*view).strain for view in views), strict=True)
        strain = {name: np.array(own, np.float32) for name, own in zip(_STRAIN, each, strict=True)}
        yield strain | {"text": np.frombuffer(text.encode(), np.uint8), "helps": helps}


def next_size(sizes_kva: Sequence[float], least_kva: float) -> float:
    """The least standard rating that is so large. Beyond them all, several stand together."""
    enough = [size for size in sizes_kva if size >= least_kva]
    return min(enough) if enough else max(sizes_kva) * float(np.ceil(least_kva / max(sizes_kva)))


@dataclass(frozen=True, eq=False)
class _Seen:
    """One level's hard years on one package. Arrays are by transformer, by line or by home."""

    at_risk_kwh: float
    export_harm_kwh: float
    collapses: bool
    peak_kva: Floats
    is_strained: Bools
    usual_a: Floats
    most_a: Floats
    low: Floats
    high: Floats
    shortfall_v: Floats
    strain: tuple[Floats, ...]

    @property
    def voltage_harm_kwh(self) -> float:
        return float(self.export_harm_kwh + _KWH_A_HOME * self.low.sum())


class _Search:
    def __init__(
        self,
        engine: networks.Engine,
        levels: list[tuple[Case, ...]],
        judging: Judging,
        offers: Offers,
    ) -> None:
        self.engine, self.feeder, self.levels = engine, engine.feeder, levels
        self.judging, self.offers, self.top = judging, offers, len(levels) - 1
        self.rank: dict[Package, int] = {(): _MAIN}
        self.look = cache(self._look)
        self.length_m = dict(zip(self.feeder.lines.names, self.feeder.lines.length_m, strict=True))

    def packages(self) -> list[Package]:
        """The rungs to keep. Moving homes can cost more than a short line, so both are tried."""
        chains = [self.climb(self.offers.rebalance)]
        if _has(chains[0][-1], "rebalance"):
            chains.append(self.climb(may_rebalance=False))
        if len(self.rank) == 1:  # So that waiting has something to be measured against.
            chains[0].append(self.add((), self.yardstick(), _MAIN))
        while (
            len(mains := {one for chain in chains for one in chain}) > MOST_PACKAGES - _LEAST_SIDES
        ):
            del max(chains, key=len)[-2]
        sides = sorted(
            (one for one in self.rank if self.rank[one] > _MAIN), key=self.rank.__getitem__
        )
        kept = mains.union([one for one in sides if one not in mains][: MOST_PACKAGES - len(mains)])
        return [one for one in self.rank if one in kept]

    def climb(self, may_rebalance: bool) -> list[Package]:
        """Meet each level's problems in turn. Side rungs leave out a remedy, or take less."""
        chain: list[Package] = [()]
        limit: list[Work] = []

        def take(works: Iterable[Work]) -> Package:
            chain.append(self.add(chain[-1], works, _MAIN))
            return chain[-1]

        for level in range(len(self.levels)):
            main = take(self.tap(chain[-1], level))
            main = take(self.rebalance(main, level) if may_rebalance else ())
            if not limit and (limit := self.export_limit(main, level)):
                self.add(main, limit, _USEFUL)
            lines, before = self.lines(main, level), main
            if transformers := self.transformers(main, level, self.top):
                self.add(_without(main, "line"), transformers, _USEFUL)
                self.add(main, self.transformers(main, level, min(level + 1, self.top)), _USEFUL)
                self.add(main, lines, _USEFUL)
                main = take(transformers)
            if lines and not _has(before, "line"):
                self.add(main, self.worst_of(lines, before, level), _USEFUL)
            take(self.for_voltage(take(lines), level))
        self.add(chain[-1], limit, _SPARE)
        return list(dict.fromkeys(chain))

    def add(self, package: Package, works: Iterable[Work], rank: int) -> Package:
        if works := list(works):
            package = _merged(package, works)
            self.rank[package] = min(rank, self.rank.get(package, rank))
        return package

    def solved(self, package: Package, level: int) -> list[networks.SolvedDays]:
        engine, judging = engine_after(self.engine, package), self.judging
        return [
            networks.SolvedDays.of(engine, case.days, judging.limits, judging.thermal)
            for case in self.levels[level]
        ]

    def _look(self, package: Package, level: int) -> _Seen:
        years, limits = self.solved(package, level), self.judging.limits
        at_risk = np.mean([one.at_risk_kw @ one.days.hours for one in years], axis=0)
        lowest_v, highest_v, low, high = np.mean([one.voltages for one in years], axis=0)
        curtailed_kwh = np.mean([one.inverter_curtailed_kwh for one in years])
        peak_kva = np.max([one.peak_kva for one in years], axis=0)
        is_strained = np.any([one.is_over_limit for one in years], axis=0)
        is_strained |= np.mean([one.heat[1] for one in years], axis=0) > _FAST_AGEING
        if self.offers.minds_nameplate:
            is_strained |= peak_kva > years[0].engine.feeder.transformers.rating_kva
        current_a = np.sort([one.peak_current_a for one in years], axis=0)
        feeder = years[0].engine.feeder
        return _Seen(
            at_risk[:2].sum(),
            at_risk[2] + curtailed_kwh + _KWH_A_HOME * high.sum(),
            not all(one.flow.solved.all() for one in years),
            peak_kva,
            is_strained,
            current_a[-1 if level == self.top else -2],
            current_a[-1],
            low,
            high,
            np.maximum(
                (low > 0) * np.maximum(limits.min_voltage_v - lowest_v, 1),
                (high > 0) * np.maximum(highest_v - limits.max_voltage_v, 1),
            ),
            (
                current_a.mean(axis=0) / feeder.lines.rating_a,
                np.mean([one.peak_kva for one in years], axis=0) / feeder.transformers.rating_kva,
                lowest_v,
                highest_v,
                np.where(low > high, -1, 1) * (np.maximum(low, high) >= 0.5),
            ),
        )

    def tap(self, package: Package, level: int) -> list[Work]:
        """Step every tap against its homes' problem, for as long as that helps."""
        step, seen = self.offers.tap_step, self.look(package, level)
        harm_kwh, found = seen.voltage_harm_kwh, []
        if not self.offers.tap_steps or harm_kwh < _KWH_A_HOME / 2:
            return []
        now = {w.asset: round((1 / (1 + w.size) - 1) / step) for w in package if w.remedy == "tap"}
        turns = {
            place: np.sign(
                seen.high[homes].sum() - seen.low[homes].sum() or float(not seen.low.any())
            )
            for place, homes in changes.tap_places(self.feeder).items()
        }
        for steps in range(1, 2 * self.offers.tap_steps + 1):
            moved = {
                place: now.get(place, 0) + steps * int(turn)
                for place, turn in turns.items()
                if turn
            }
            works = [
                Work("tap", place, 1 / (1 + step * position) - 1)
                for place, position in moved.items()
                if abs(position) <= self.offers.tap_steps
            ]
            after_kwh = self.look(_merged(package, works), level).voltage_harm_kwh
            if not works or harm_kwh - after_kwh < _WORTHWHILE * seen.voltage_harm_kwh:
                break
            harm_kwh, found = after_kwh, works
        return found

    def rebalance(self, package: Package, level: int) -> list[Work]:
        seen = self.look(package, level)
        is_outside = seen.low.sum() + seen.high.sum() >= 0.5
        if _has(package, "rebalance") or not (seen.at_risk_kwh or is_outside):
            return []
        moves = changes.balancing_moves(self.feeder, self.behind_problems(package, level))
        after = self.look(_merged(package, moves), level)
        eases = after.at_risk_kwh < (1 - _WORTHWHILE) * seen.at_risk_kwh
        evens = is_outside and after.voltage_harm_kwh < (1 - _WORTHWHILE) * seen.voltage_harm_kwh
        return moves if eases or evens else []

    def behind_problems(self, package: Package, level: int) -> Bools:
        """The homes on each transformer that has an overload or a home outside the band."""
        seen, above = self.look(package, level), changes.supplying_transformer(self.feeder)
        troubled = (seen.low + seen.high > 0) | self.behind_overloads(package, level)[0]
        return np.isin(above, above[troubled])

    def behind_overloads(self, package: Package, level: int) -> tuple[Bools, str]:
        """The homes that feel an overloaded asset, and the name of the one that feeds most."""
        helps, largest = np.zeros(len(self.feeder.homes), np.bool_), (0, self.feeder.name)
        for year in self.solved(package, level):
            assets, _ = year.bottlenecks(1.0, year.daily_limit())
            helps |= assets.share.any(axis=0)
            if len(assets):
                largest = max(largest, (int(np.count_nonzero(assets.share[-1])), assets.names[-1]))
        return helps, largest[1]

    def first_strained(self) -> tuple[Bools, str]:
        for level in range(len(self.levels)):
            if (
                self.look((), level).at_risk_kwh
                and (found := self.behind_overloads((), level))[0].any()
            ):
                return found
        return np.ones(len(self.feeder.homes), np.bool_), self.feeder.name

    def export_limit(self, package: Package, level: int) -> list[Work]:
        """The loosest limit that brings most homes inside the band, or stops export overloading."""

        def trouble(works: list[Work]) -> float:
            years = self.solved(_merged(package, works), level)
            exported = np.mean([one.at_risk_kw[2] @ one.days.hours for one in years])
            return float(np.mean([one.voltages[3].sum() for one in years]) + (exported > 0))

        own_kw = self.engine.inverters.export_limit_kw if self.engine.inverters else None
        limits_kw = [kw for kw in self.offers.export_limits_kw if own_kw is None or kw < own_kw]
        if limits_kw and (before := trouble([])) >= 1:
            for limit_kw in sorted(limits_kw, reverse=True):
                works = [Work("export-limit", self.feeder.name, limit_kw)]
                if trouble(works) <= (1 - _LIMIT_WORTHWHILE) * before:
                    return works
        return []

    def transformers(self, package: Package, level: int, sized_for: int) -> list[Work]:
        sizes, transformers = self.offers.transformer_sizes_kva, self.feeder.transformers
        done = {work.asset for work in package if work.remedy == "transformer"}
        room = (
            1
            if self.offers.minds_nameplate
            else min(_CYCLIC, self.judging.limits.transformer_loading)
        )
        works = []
        for at in np.flatnonzero(self.look(package, level).is_strained) if sizes else ():
            if transformers.names[at] not in done:
                peak_kva = max(self.look(package, one).peak_kva[at] for one in (level, sized_for))
                least_kva = max(peak_kva / room, transformers.rating_kva[at] * (1 + 1e-6))
                works.append(
                    Work("transformer", transformers.names[at], next_size(sizes, least_kva))
                )
        return works

    def lines(self, package: Package, level: int) -> list[Work]:
        """Those overloaded at this level, with cables for the last.

        A little more line goes with this order, and a small addition to an earlier one can wait.
        """
        limit = self.judging.limits.line_loading
        lines = engine_after(self.engine, package).feeder.lines
        is_over = self.look(package, level).usual_a > limit * lines.rating_a
        if not self.offers.cables or not is_over.any():
            return []
        most_m = lines.length_m[is_over].sum() + _LITTLE_LINE_M
        for later in range(level + 1, self.top + 1):
            more = is_over | (self.look(package, later).usual_a > limit * lines.rating_a)
            if lines.length_m[more].sum() > most_m:
                break
            is_over = more
        most_a = np.maximum(self.look(package, level).most_a, self.look(package, self.top).most_a)
        current_a = _CABLE_MARGIN * most_a / limit
        works = changes.cables_for_current(self.feeder, is_over, current_a, self.offers.cables)
        is_few = self.metres(_merged(package, works)) < _FEW_MORE_METRES * self.metres(package)
        return [] if is_few and level < self.top else works

    def worst_of(self, lines: list[Work], package: Package, level: int) -> list[Work]:
        """The half of the overload that is in the most loaded lines, if they are much shorter."""
        feeder, limit = self.feeder, self.judging.limits.line_loading
        loading = self.look(package, level).usual_a / feeder.lines.rating_a
        worst = {
            feeder.lines.names[at] for at in np.flatnonzero(loading > (limit + loading.max()) / 2)
        }
        works = [work for work in lines if work.asset in worst]
        return works if _FEW_MORE_METRES**2 * self.metres(works) < self.metres(lines) else []

    def for_voltage(self, package: Package, level: int) -> list[Work]:
        """Lines for voltage alone seldom pay, so later rungs build on them only if they must."""
        found: list[Work] = []
        for _ in range(_VOLTAGE_ROUNDS if self.offers.cables else 0):
            seen, feeder = self.look(package, level), engine_after(self.engine, package).feeder
            is_needed = seen.collapses or self.offers.minds_voltage
            if seen.low.sum() + seen.high.sum() < (0.25 if is_needed else 1):
                break
            works = changes.cables_for_voltage(
                feeder, seen.shortfall_v, seen.most_a, self.offers.cables
            )
            if not is_needed:
                if level == self.top or _SPARE not in self.rank.values():
                    self.add(package, works, _SPARE)
                break
            package, found = _merged(package, works), found + works
        return found

    def yardstick(self) -> list[Work]:
        transformers, sizes = self.feeder.transformers, self.offers.transformer_sizes_kva
        if sizes and transformers.is_counted.any():
            at = (self.look((), 0).peak_kva / transformers.rating_kva).argmax()
            size_kva = next_size(sizes, transformers.rating_kva[at] * (1 + 1e-6))
            return [Work("transformer", transformers.names[at], size_kva)]
        current_a = self.look((), 0).most_a
        loading = current_a / self.feeder.lines.rating_a
        is_worst = loading >= loading.max(initial=0)
        return changes.cables_for_current(self.feeder, is_worst, current_a, self.offers.cables)

    def metres(self, works: Iterable[Work]) -> float:
        return sum(self.length_m[work.asset] for work in works if work.remedy == "line")


def _has(package: Package, remedy: str) -> bool:
    return any(work.remedy == remedy for work in package)


def _without(package: Package, remedy: str) -> Package:
    return tuple(work for work in package if work.remedy != remedy)


def _merged(package: Package, works: Iterable[Work]) -> Package:
    """New works replace any on the same assets. A tap that is back where it began is no work."""
    by_asset = {(work.remedy, work.asset): work for work in (*package, *works)}
    kept = [work for work in by_asset.values() if work.size or work.remedy != "tap"]
    return tuple(sorted(kept, key=lambda work: work.remedy))
