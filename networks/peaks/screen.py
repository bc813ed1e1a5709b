"""The linear screen of some placements: where their peaks are, and which steps come near them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from networks.arrays import Bools, Floats, Ints
from networks.batch.engine import RoughEngine
from networks.batch.network import reduce_network
from networks.batch.simd import LANES, workspace
from networks.model.feeder import Feeder
from networks.model.flow import Power
from networks.model.inverters import InverterSettings
from networks.peaks import bounds, scan
from networks.peaks.households import to_households
from networks.peaks.monitoring import monitor_all
from networks.peaks.pool import Placement, Pool

# A line whose estimate stays below this share of its rating is safe: to overload it the voltage
# would have to fall so far that the step is solved anyway, as a stressed one. The estimate holds
# Volt/Var at its no-load output; following the voltage can add a quarter to an inverter's current.
_REACH, _REACH_WITH_VOLT_VAR = 0.75, 0.55
# A yearly bound pays for itself with more gauges than this for each column.
_MANY_GAUGES = 0.5
# Gauges times blocks above which shortening the program takes less time than it saves.
_WORTH_SHORTENING = 100_000
# From one side of a regulator's band to the other.
_ACROSS_BAND = 1.025


@lru_cache(maxsize=4)
def tap_ratio(feeder: Feeder) -> float:
    """How far taps may raise a current above its estimate, which holds them where the model solved.

    They are lowest with no load, or when line-drop compensation sees the model's load exported.
    """
    if not feeder.tap_changers:
        return 1.0
    loads = feeder.loads
    power = Power(np.abs(loads.kw)[:, None] * [0, -1], loads=np.arange(len(loads)))
    no_load_v = np.abs(loads.legs.across(feeder.nodes.no_load_v))[loads.legs.first, None]
    ratios = no_load_v / RoughEngine(feeder).solve(power).voltage_v
    return _ACROSS_BAND * float(np.fmax.reduce(ratios, axis=None, initial=1))


class Screen:
    """Scans the year once when made. Estimates are in the kVA and amperes of a `Flow`.

    Attributes:
        monitored: What is estimated.
        reach: A true flow is at most its estimate over this, unless the step is stressed.
        case_start: Each placement's first case, shape (placement + 1,).
        peak: Zero for a line that is safe, shape (case, watch, direction).
        peak_step: Shape (case, watch, direction).
        stressed: Steps that may have no solution in some case, shape (placement, step).
    """

    def __init__(
        self,
        feeder: Feeder,
        inverters: InverterSettings,
        pool: Pool,
        placements: Sequence[Placement],
    ) -> None:
        self._homes = homes = to_households(feeder, inverters, pool, placements)
        self.case_start = homes.case_start
        reach = _REACH_WITH_VOLT_VAR if inverters.volt_var else _REACH
        self.reach = reach = reach / tap_ratio(feeder)
        own_kva = np.hypot(*homes.own_kva).max(axis=1)
        largest_kva = np.array(
            [
                np.append(pool.largest_kva(one.demand_scale)[one.trace] + abs(kvar), own_kva)
                for one, kvar in zip(placements, homes.idle_kvar, strict=True)
            ]
        )
        full, columns = monitor_all(feeder), largest_kva.shape[1]
        network = reduce_network(feeder, ())
        self.stressed = bounds.stressed_steps(homes, network, full.to_legs)
        at_risk = full.at_risk(full.gauging.bound(largest_kva.max(axis=0)), reach)
        if at_risk.sum() > _MANY_GAUGES * columns:
            at_risk &= full.at_risk(bounds.yearly_bound(homes, full.gauging), reach)
        self.monitored = monitored = full.only(at_risk)
        gauging = monitored.gauging
        self._scratch = scan.Scratch(workspace(gauging.equations.shape[0], 2), workspace(columns))

        blocks = -(-pool.steps // LANES)
        shape = (self.case_start[-1], len(monitored.unit), 2)
        rating = ((monitored.rating / monitored.unit) ** 2).astype(np.float32)
        records = scan.Records(
            peak=np.zeros(shape, np.float32),
            step=np.zeros(shape, np.int32),
            trigger=np.full(shape, reach**2 * rating[:, None], np.float32),
            least=reach**2 * rating,
            rating=rating,
            nearness=np.full((len(placements), blocks), scan.NEAR**2, np.float32),
        )
        groups = _scattered(-(-blocks // scan.GROUP))
        scan.find_peaks(homes, gauging.estimator, groups, self._scratch, records)
        self.peak = np.sqrt(records.peak) * monitored.unit[:, None].astype(np.float32)
        self.peak_step = records.step
        self._nearness = np.sqrt(records.nearness)

    def above(self, threshold: Floats) -> Bools:
        """The steps at which an estimate passes its threshold, shape (case, step).

        Args:
            threshold: Infinite where nothing is sought, shape (case, watch, direction).
        """
        monitored = self.monitored
        level = np.maximum(np.maximum(self.peak[..., 0], self.peak[..., 1]), monitored.rating)
        share = (threshold / np.maximum(level, 1e-9)[..., None]).min(axis=(1, 2))
        visit = self._nearness >= np.minimum.reduceat(share, self.case_start[:-1])[:, None]
        squared = ((threshold / monitored.unit[:, None]) ** 2).astype(np.float32)
        marks = np.zeros((len(threshold), self.stressed.shape[1]), dtype=np.bool_)
        gauging, scratch = monitored.gauging, self._scratch
        if len(gauging.watch) * visit.sum() > _WORTH_SHORTENING:
            gauging = gauging.only(np.isfinite(threshold.min(axis=(0, 2)))[gauging.watch])
            scratch = scratch._replace(values=workspace(gauging.equations.shape[0], 2))
        scan.find_above(self._homes, gauging.estimator, squared, visit, scratch, marks)
        return marks

    def estimate(self, power: Power, cases: Ints, steps: Ints) -> Floats:
        """The estimates for pairs of a case and a step, negative in export, shape (watch, pair)."""
        if power.pv_kw is not None and self._homes.idle_kvar.any():
            placement = np.searchsorted(self.case_start, cases, side="right") - 1
            idle_kvar = np.where(power.pv_kw, self._homes.idle_kvar[placement].T, 0)
            power = replace(power, kvar=power.kvar + idle_kvar)
        count = len(steps)
        if count < LANES:
            padded = np.arange(LANES) % count
            power, steps = power.at(padded), steps[padded]
        own_kva = self._homes.own_kva
        if own_kva.shape[2] == self.stressed.shape[1]:
            own_kva = np.ascontiguousarray(own_kva[:, :, steps])
        arrays = tuple(np.ascontiguousarray(one) for one in (power.kw, power.kvar, power.pv_kw))
        unit, limit_kw = self.monitored.unit, self._homes.export_limit_kw
        signed = np.zeros((len(unit), len(steps)), np.float32)
        estimator, values = self.monitored.gauging.estimator, self._scratch.values
        scan.estimate(estimator, arrays, own_kva, limit_kw, values, signed)
        return signed[:, :count] * unit[:, None].astype(np.float32)


def _scattered(count: int) -> Ints:
    """An order that samples every season early, so that few later blocks come near a record."""
    return np.argsort(np.arange(count) * (np.sqrt(5) - 1) / 2 % 1)
