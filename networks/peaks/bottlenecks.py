"""The windings and conductors that come near their limits, and which homes each one feeds."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from networks.arrays import Bools, Complexes, Floats, Ints
from networks.batch import BatchEngine
from networks.batch.program import evaluate
from networks.model.feeder import Feeder
from networks.model.flow import Engine, Flow, Power
from networks.peaks.households import own_at_no_load
from networks.peaks.monitoring import monitor_all

# Shares of a limit. Batteries that fill for one asset's sake can bring a near one over its own.
_NEAR, _WORTH_SOLVING = 0.8, 0.7
# A home feels an asset that carries less than this share of its power too little to help it.
_FAINT_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class Bottlenecks:
    """Assets: each is one winding of a transformer, or one phase of a run of line.

    Flows are kVA at no-load voltage, so they stand for current. They are negative in export.

    Attributes:
        names: The transformer or line of each.
        share: The part of each home's kW that passes each asset, shape (asset, home).
        limit_kva: Shape (asset,).
        busy_steps: Those at which some asset came near its limit.
    """

    engine: Engine
    names: tuple[str, ...]
    share: Floats
    limit_kva: Floats
    busy_steps: Ints
    _weights: Complexes
    _winding: Ints
    _line: Ints
    _kva_per_unit: Floats

    def estimate_kva(self, power: Power) -> Floats:
        """The flows with no losses or change of voltage, shape (asset, step)."""
        feeder = self.engine.feeder
        drawn = power.net_kw - 1j * (0 if power.kvar is None else power.kvar)
        homes = len(drawn)
        phasors = (
            self._weights[:, 1 : 1 + homes] @ drawn.astype(np.complex64) + self._weights[:, :1]
        )
        if self._weights.shape[1] > 1 + homes:
            kw, kvar = own_at_no_load(feeder, power.hours, power.step_hours, power.sun)
            steps = slice(None) if kw.shape[1] == power.steps else slice(1)
            phasors += self._weights[:, 1 + homes :] @ (kw - 1j * kvar)[:, steps]
        return np.copysign(np.abs(phasors), phasors.real)

    def solve_kva(self, power: Power) -> Floats:
        """The same from full power flows. A step with no solution keeps its estimate."""
        estimate, flow = self.estimate_kva(power), self.engine.solve(power)
        size, true = np.abs(estimate), np.empty_like(estimate)
        is_line = self._line >= 0
        true[~is_line] = _windings_kva(self.engine.feeder, flow)[self._winding[~is_line]]
        # A flow gives a line's worst conductor, so its others are scaled alike.
        for line in np.unique(self._line[is_line]):
            rows = self._line == line
            current_a = flow.section_current_a[flow.line_section[line]]
            true[rows] = size[rows] * current_a / np.maximum(size[rows].max(axis=0), 1e-6)
        true *= self._kva_per_unit[:, None]
        return np.where(flow.solved, np.copysign(true, estimate), estimate)

    def above_kw(self, flow_kva: Floats) -> Floats:
        """The power beyond the limits at each step. What passes two such assets counts once."""
        excess = np.abs(flow_kva) - self.limit_kva[:, None]
        steps, above_kw = np.flatnonzero((excess > 0).any(axis=0)), np.zeros(flow_kva.shape[1])
        shed_kw = np.zeros((self.share.shape[1], len(steps)))
        for asset in np.argsort(np.count_nonzero(self.share, axis=1), kind="stable"):
            share = self.share[asset]
            left = np.maximum(excess[asset, steps] - share @ shed_kw, 0)
            shed_kw += np.outer(share / (share @ share), left)
        above_kw[steps] = shed_kw.sum(axis=0)
        return above_kw


def find_bottlenecks(
    engine: Engine, parts: Iterable[Power], transformer_loading: float, line_loading: float
) -> Bottlenecks:
    """Solve consecutive steps, and keep the assets that feed homes and come near a limit.

    Args:
        transformer_loading: The limit, as a multiple of the rating.
        line_loading: Likewise.
    """
    feeder = engine.feeder
    monitored, transformers = monitor_all(feeder), feeder.transformers
    ports = len(monitored.unit) - len(monitored.line)
    limit = line_loading * monitored.rating
    limit[:ports] = np.inf
    limit[: len(transformers)][transformers.is_counted] = (
        transformer_loading * transformers.rating_kva[transformers.is_counted]
    )
    peak, is_busy = np.zeros(len(limit)), list[Bools]()
    for power in parts:
        flow = engine.solve(power)
        kva = flow.worst_winding_kva if len(transformers) else np.zeros((1, power.steps))
        values = np.vstack([kva, flow.section_current_a[flow.line_section[monitored.line]]])
        loading = np.nan_to_num(values / limit[:, None].astype(np.float32))
        if not flow.solved.all():
            linear = BatchEngine(feeder).linear_flow(power.at(np.flatnonzero(~flow.solved)))
            kva = linear.worst_winding_kva if len(transformers) else kva[:, ~flow.solved]
            current_a = linear.section_current_a[linear.line_section[monitored.line]]
            loading[:, ~flow.solved] = np.vstack([kva, current_a]) / limit[:, None]
        peak = np.maximum(peak, loading.max(axis=1))
        is_busy.append(loading.max(axis=0) > _WORTH_SOLVING)

    gauge = np.flatnonzero(peak[monitored.gauging.watch] > _NEAR)
    watch, weights = monitored.gauging.watch[gauge], _weights(feeder, gauge)
    homes = weights[:, 1 : 1 + len(feeder.homes)]
    weights *= np.exp(-1j * np.angle(homes.sum(axis=1, keepdims=True)))
    # A winding's kVA is that of the whole transformer, were every winding loaded alike.
    scale = np.where(watch < ports, np.abs(homes).max(axis=1, initial=0).round().clip(1), 1)
    weights /= scale[:, None]
    # A neutral carries the difference of the phases, so no battery is sure to relieve it.
    kept = (homes.real.max(axis=1, initial=0) > _FAINT_SHARE) & (
        homes.real.min(axis=1, initial=0) > -0.25
    )
    gauge, watch, weights, scale = gauge[kept], watch[kept], weights[kept], scale[kept]
    share, is_line = homes.real[kept], watch >= ports
    line = np.append(np.full(ports, -1), monitored.line)[watch]
    own_windings = np.append(np.flatnonzero(~transformers.windings.is_mirror), -1)
    kva_per_unit = 1 / (scale * monitored.unit[watch])
    return Bottlenecks(
        engine,
        tuple(
            feeder.lines.names[one] if one >= 0 else transformers.names[port]
            for one, port in zip(line, watch, strict=True)
        ),
        np.where(share > _FAINT_SHARE, share, 0),
        limit[watch] * kva_per_unit,
        np.flatnonzero(np.concatenate(is_busy)),
        weights.astype(np.complex64),
        own_windings[np.where(is_line, -1, gauge)],
        line,
        kva_per_unit,
    )


def _weights(feeder: Feeder, gauge: Ints) -> Complexes:
    """Some gauges' kVA with no load, then for a kW at each column. Shape (gauge, 1 + column)."""
    whole = monitor_all(feeder).gauging
    columns = whole.to_inputs.shape[1]
    if not len(gauge):
        return np.zeros((0, 1 + columns), complex)
    gauging = whole.only(np.isin(np.arange(len(whole.watch)), gauge))
    inputs = gauging.to_inputs.shape[0]
    for_inputs = np.column_stack(
        [
            evaluate(gauging.equations, one)[gauging.variable]
            for one in np.eye(inputs, dtype=complex)
        ]
    )
    return np.column_stack([for_inputs[:, 0], for_inputs @ gauging.to_inputs])


def _windings_kva(feeder: Feeder, flow: Flow) -> Floats:
    """Each winding's kVA. An engine that does not give them is taken to be balanced."""
    if len(flow.winding_kva):
        return flow.winding_kva
    return flow.worst_winding_kva.repeat(np.diff(feeder.transformers.windings.start), axis=0)
