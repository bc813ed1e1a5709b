"""A year's energy at risk, ageing, voltages and losses, from days that each stand for several."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from networks.arrays import Bools, Floats, Ints
from networks.assessment.heating import ThermalSettings, ageing_rate, highest_loading, temperatures
from networks.assessment.limits import Limits, place_probes
from networks.model.flow import Engine, Flow, Power
from networks.peaks.bottlenecks import Bottlenecks, all_assets, windings_kva
from networks.peaks.yearly import loadings

_DAYS_A_WEEK = 7


@dataclass(frozen=True, eq=False)
class Days:
    """Whole days of the homes' powers.

    Attributes:
        power: One day after another.
        weight: How many days of the year each stands for, shape (day,).
        air_c: Shape (day, step).
    """

    power: Power
    weight: Floats
    air_c: Floats

    @cached_property
    def hours(self) -> Floats:
        """The hours of the year that each step stands for, shape (step,)."""
        return np.repeat(self.weight * self.power.step_hours, self.air_c.shape[1])

    def by_day(self, values: Floats) -> Floats:
        """With the last axis split into days and their steps."""
        return values.reshape(*values.shape[:-1], *self.air_c.shape)


@dataclass(frozen=True, eq=False)
class SolvedDays:
    """What a feeder goes through in a year of such days. Each figure is worked out on first use.

    A step with no solution is a blackout: every home is below the band, and all that the homes
    would have drawn or sent is at risk.
    """

    engine: Engine
    days: Days
    flow: Flow
    limits: Limits
    thermal: ThermalSettings

    @classmethod
    def of(
        cls, engine: Engine, days: Days, limits: Limits, thermal: ThermalSettings
    ) -> "SolvedDays":
        """Solve every step."""
        return cls(engine, days, engine.solve(days.power, _nodes(engine)), limits, thermal)

    def changed(self, change_kw: Floats) -> "SolvedDays":
        """With more power at the homes, shape (home, step). Only changed steps are solved again."""
        steps = np.flatnonzero(change_kw.any(axis=0))
        if not len(steps):
            return self
        power = replace(self.days.power, kw=self.days.power.kw + change_kw)
        part, merged = self.engine.solve(power.at(steps), _nodes(self.engine)), {}
        for name in (field.name for field in fields(Flow) if field.name != "line_section"):
            merged[name] = values = getattr(self.flow, name).copy()
            if values.size:
                values[..., steps] = getattr(part, name)
        return replace(
            self, days=replace(self.days, power=power), flow=replace(self.flow, **merged)
        )

    @cached_property
    def _loadings(self) -> tuple[Floats, Floats]:
        return loadings(self.engine.feeder, self.days.power, self.flow)

    @cached_property
    def peak_kva(self) -> Floats:
        """On each transformer's worst winding; zero for a regulator. Shape (transformer,)."""
        return self._loadings[0].max(axis=1) * self.engine.feeder.transformers.is_counted

    @cached_property
    def peak_current_a(self) -> Floats:
        """Shape (line,)."""
        return self._loadings[1].max(axis=1)[self.flow.line_section]

    @cached_property
    def _winding_loading(self) -> dict[int, Floats]:
        """For each counted transformer, shape (winding, day, step)."""
        feeder = self.engine.feeder
        transformers, kva = feeder.transformers, windings_kva(feeder, self.flow)
        windings, found = transformers.windings, {}
        for at in np.flatnonzero(transformers.is_counted).tolist():
            own = slice(*windings.start[at : at + 2])
            known = np.where(self.flow.solved, kva[own][~windings.is_mirror[own]], 0)
            known += self._loadings[0][at] * ~self.flow.solved
            found[at] = self.days.by_day(known / transformers.rating_kva[at])
        return found

    def daily_limit(self, growth: float = 1.0) -> Floats:
        """The share of its rating that each transformer may carry, shape (transformer, day).

        Args:
            growth: Multiplies each day's load, to leave room for a longer peak.
        """
        most, air_c = self.limits.transformer_loading, self.days.air_c
        found = np.full((len(self.peak_kva), len(air_c)), most)
        for at, loading in self._winding_loading.items():
            found[at] = highest_loading(growth * loading, air_c, self.thermal, most, self._step)
        return found

    @cached_property
    def _daily_limit(self) -> Floats:
        return self.daily_limit()

    @cached_property
    def is_over_limit(self) -> Bools:
        """Whether each transformer passes its `daily_limit`, shape (transformer,)."""
        return self._peak_over(self._daily_limit) > 1

    def _peak_over(self, daily_limit: Floats) -> Floats:
        transformers = self.engine.feeder.transformers
        daily_kva = self.days.by_day(self._loadings[0]).max(axis=-1)
        share = (daily_kva / np.maximum(daily_limit, 1e-3)).max(axis=1) / transformers.rating_kva
        return share * transformers.is_counted

    @cached_property
    def heat(self) -> tuple[Floats, Floats]:
        """Each transformer's hottest spot in °C, and the years of normal life that it uses.

        Load above `daily_limit` is at risk instead, so it counts towards the first but not the
        second.
        """
        hottest_c, aged_years = np.zeros((2, len(self.peak_kva)))
        given = (self.days.air_c, self.thermal, self._step)
        for at, loading in self._winding_loading.items():
            hot_spot_c = temperatures(loading, *given)[1]
            hottest_c[at] = hot_spot_c.max()
            if self.is_over_limit[at]:
                held = np.minimum(loading, self._daily_limit[at, :, None])
                hot_spot_c = temperatures(held, *given)[1]
            daily = ageing_rate(hot_spot_c, self.thermal).mean(axis=1)
            aged_years[at] = np.average(daily, weights=self.days.weight)
        return hottest_c, aged_years

    def bottlenecks(self, reach: float, daily_limit: Floats) -> tuple[Bottlenecks, Floats]:
        """The assets that pass this share of their limits, and those limits, shape (asset, day)."""
        feeder = self.engine.feeder
        assets = all_assets(self.engine, 1.0, self.limits.line_loading)
        lines = self.peak_current_a / feeder.lines.rating_a / self.limits.line_loading
        peaks = np.append(self._peak_over(daily_limit), 0), np.append(lines, 0)
        near = assets.only(np.maximum(peaks[0][assets.transformer], peaks[1][assets.line]) > reach)
        shares = np.vstack([daily_limit, np.ones(len(self.days.weight))])[near.transformer]
        return near, (near.limit_kva[:, None] * shares).astype(np.float32)

    def flow_kva(self, assets: Bottlenecks, steps: Ints) -> Floats:
        """Through some assets at some steps, negative in export, shape (asset, step)."""
        read = ("section_current_a", "worst_winding_kva", "winding_kva", "solved")
        arrays = {name: getattr(self.flow, name) for name in read}
        flow = replace(
            self.flow, **{k: one[..., steps] for k, one in arrays.items() if one.shape[-1]}
        )
        return assets.flow_kva(self.days.power.at(steps), flow)

    @cached_property
    def at_risk_kw(self) -> Floats:
        """The power that must be shed at each step, counted once however many assets it overloads.

        Returns:
            Shape (3, step): import for the sake of transformers, the rest of import, and export.
        """
        power, flow = self.days.power, self.flow
        found = np.zeros((3, power.steps))
        lines = self.peak_current_a > self.limits.line_loading * self.engine.feeder.lines.rating_a
        if self.is_over_limit.any() or lines.any():
            assets, limit_kva = self.bottlenecks(1.0, self._daily_limit)
            steps = self._steps_over(assets)
            kva = self.flow_kva(assets, steps)
            limit_kva = limit_kva[:, steps // self.days.air_c.shape[1]]
            imported = assets.shed_kw(kva - limit_kva)
            found[:2, steps] = np.array([assets.line < 0, assets.line >= 0]) @ imported
            found[2, steps] = assets.shed_kw(-kva - limit_kva).sum(axis=0)
        if len(dark := np.flatnonzero(~flow.solved)):
            net_kw = power.at(dark).net_kw
            found[1:, dark] = np.maximum([net_kw, -net_kw], 0).sum(axis=1)
        return found

    def _steps_over(self, assets: Bottlenecks) -> Ints:
        feeder, (kva, current_a) = self.engine.feeder, self._loadings
        lines = np.unique(assets.line[assets.line >= 0])
        limit_a = self.limits.line_loading * feeder.lines.rating_a[lines, None]
        limit_kva = self._daily_limit * feeder.transformers.rating_kva[:, None]
        is_over = (self.days.by_day(kva) > limit_kva[..., None])[self.is_over_limit].any(axis=0)
        is_over = is_over.ravel() | (current_a[self.flow.line_section[lines]] > limit_a).any(axis=0)
        return np.flatnonzero(is_over & self.flow.solved)

    @cached_property
    def voltages(self) -> tuple[Floats, Floats, Bools, Bools]:
        """Each home's lowest and highest volts, and whether it is below and above the band.

        The weekly rule is read cautiously, as if a home's seven worst days fell in one week.
        """
        probes, limits, flow = place_probes(self.engine.feeder), self.limits, self.flow
        voltage_v = probes.voltage_v(flow)
        solved_v = voltage_v if flow.solved.all() else voltage_v[:, flow.solved]
        lowest_v, highest_v = solved_v.min(axis=1, initial=1e3), solved_v.max(axis=1, initial=0)
        least_v, most_v = limits.reading_range_v
        is_low, is_high = (lowest_v < least_v) | ~flow.solved.all(), highest_v > most_v
        for fails, peak_v, side, limit_v in (
            (is_low, lowest_v, np.less, limits.min_voltage_v),
            (is_high, highest_v, np.greater, limits.max_voltage_v),
        ):
            if len(legs := np.flatnonzero(~fails & side(peak_v, limit_v))):
                daily = self.days.by_day(side(voltage_v[legs], limit_v)).mean(axis=-1)
                fails[legs] = self._worst_week(daily) > 1 - limits.weekly_share + 1e-9
        homes = len(probes.first_legs)
        low_v, high_v = np.full(homes, 1e3), np.zeros(homes)
        np.minimum.at(low_v, probes.home, lowest_v)
        np.maximum.at(high_v, probes.home, highest_v)
        return (
            low_v,
            high_v,
            np.bincount(probes.home, is_low) > 0,
            np.bincount(probes.home, is_high) > 0,
        )

    def _worst_week(self, daily: Floats) -> Floats:
        order = np.argsort(-daily, axis=1)
        filled = np.minimum(np.cumsum(self.days.weight[order], axis=1), _DAYS_A_WEEK)
        days = np.diff(filled, prepend=0, axis=1)
        return (np.take_along_axis(daily, order, axis=1) * days).sum(axis=1) / filled[:, -1]

    @property
    def loss_kwh(self) -> float:
        """In lines and transformers."""
        return float(np.nan_to_num(self.flow.loss_kw) @ self.days.hours)

    @property
    def inverter_curtailed_kwh(self) -> float:
        """PV lost to inverter control."""
        return float(np.nan_to_num(self.flow.curtailed_kw.sum(axis=0)) @ self.days.hours)

    @property
    def _step(self) -> float:
        return self.days.power.step_hours


def _nodes(engine: Engine) -> Ints:
    probes = place_probes(engine.feeder)
    return probes.nodes if probes.other_legs.size else probes.nodes[:0]
