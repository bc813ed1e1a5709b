"""The windings and conductors that come near their limits, and which homes each one feeds."""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from networks.arrays import Bools, Complexes, Floats, Ints
from networks.batch.compiling import kernel
from networks.batch.program import evaluate
from networks.model.feeder import Feeder, kept_with_feeder
from networks.model.flow import Engine, Flow, Power
from networks.peaks.households import own_at_no_load
from networks.peaks.monitoring import monitor_all
from networks.peaks.yearly import loadings

# Shares of a limit. Batteries that fill for one asset's sake can bring a near one over its own.
NEAR, _WORTH_SOLVING = 0.8, 0.7
# A home feels an asset that carries less than this share of its power too little to help it.
_FAINT_SHARE, _NEGLIGIBLE_SHARE = 0.05, 1e-4


@dataclass(frozen=True, eq=False)
class Bottlenecks:
    """Assets: each is one winding of a transformer, or one phase of a run of line.

    Flows are kVA at no-load voltage, so they stand for current. They are negative in export. Shapes
    are (asset,), and an asset comes after all those that it feeds.

    Attributes:
        transformer: Its index, or −1 for a line.
        line: One line of its run, or −1 for a transformer.
        busy_steps: Those at which some asset came near its limit.
    """

    engine: Engine
    busy_steps: Ints
    transformer: Ints
    line: Ints
    limit_kva: Floats
    _winding: Ints
    _kva_per_unit: Floats
    _weights: Any  # Sparse: kVA with no load, then for a kW at each home and each other load.

    def __len__(self) -> int:
        return len(self.line)

    @property
    def names(self) -> tuple[str, ...]:
        """The transformer or line of each."""
        feeder = self.engine.feeder
        return tuple(
            feeder.lines.names[line] if line >= 0 else feeder.transformers.names[transformer]
            for line, transformer in zip(self.line, self.transformer, strict=True)
        )

    @property
    def share(self) -> Floats:
        """The part of each home's kW that passes each asset, shape (asset, home)."""
        return self._shares[:, : len(self.engine.feeder.homes)]

    def only(self, kept: Bools) -> "Bottlenecks":
        """Some of the assets."""
        rows = np.flatnonzero(kept)
        return replace(self, **{f.name: getattr(self, f.name)[rows] for f in fields(self)[2:]})

    def estimate_kva(self, power: Power) -> Floats:
        """The flows with no losses or change of voltage, shape (asset, step)."""
        feeder, weights, homes = self.engine.feeder, self._dense, len(power.kw)
        of_homes, drawn = weights[:, 1 : 1 + homes], [power.net_kw]
        parts = np.vstack([of_homes.real, of_homes.imag])
        if power.kvar is not None:
            parts = np.hstack([parts, np.vstack([of_homes.imag, -of_homes.real])])
            drawn.append(power.kvar)
        real, imag = (parts @ np.vstack(drawn, dtype=np.float32)).reshape(2, len(self), power.steps)
        rest = weights[:, :1]
        if weights.shape[1] > 1 + homes:
            kw, kvar = own_at_no_load(feeder, power.hours, power.step_hours, power.sun)
            steps = slice(None) if kw.shape[1] == power.steps else slice(1)
            rest = rest + weights[:, 1 + homes :] @ (kw - 1j * kvar)[:, steps]
        real += rest.real
        imag += rest.imag
        return np.copysign(np.sqrt(real * real + imag * imag), real)

    def solve_kva(self, power: Power) -> Floats:
        """The same from full power flows."""
        return self.flow_kva(power, self.engine.solve(power))

    def flow_kva(self, power: Power, flow: Flow) -> Floats:
        """The same from the flow of these powers. A step with no solution keeps its estimate."""
        estimate = self.estimate_kva(power)
        size, true = np.abs(estimate), np.empty_like(estimate)
        is_line = self.line >= 0
        true[~is_line] = windings_kva(self.engine.feeder, flow)[self._winding[~is_line]]
        # A flow gives a line's worst conductor, so its others are scaled alike.
        lines, of_line = np.unique(self.line[is_line], return_inverse=True)
        largest = np.full((len(lines), power.steps), 1e-6, np.float32)
        for row, at in zip(size[is_line], of_line.tolist(), strict=True):
            np.maximum(largest[at], row, out=largest[at])
        scale = flow.section_current_a[flow.line_section[lines]] / largest
        true[is_line] = size[is_line] * scale[of_line]
        true *= self._kva_per_unit[:, None]
        return np.where(flow.solved, np.copysign(true, estimate), estimate)

    def shed_kw(self, excess_kva: Floats) -> Floats:
        """The power to shed for each asset's excess, once those that it feeds have shed theirs.

        So what passes two overloaded assets counts once. Both shapes are (asset, step).
        """
        shed = np.array(excess_kva, np.float32, order="C")
        relief, kw_per_kva = self._relief
        _shed(relief, shed)
        return shed * kw_per_kva[:, None]

    def above_kw(self, flow_kva: Floats) -> Floats:
        """The power beyond the limits at each step, counted once."""
        return self.shed_kw(np.abs(flow_kva) - self.limit_kva[:, None]).sum(axis=0, dtype=float)

    @cached_property
    def _dense(self) -> Complexes:
        return np.asarray(self._weights.toarray())

    @cached_property
    def _shares(self) -> Floats:
        share = self._dense.real[:, 1:]
        return np.where(share > _FAINT_SHARE, share, 0)

    @cached_property
    def _relief(self) -> tuple[Floats, Floats]:
        """What shedding a kVA for one asset takes off each other, and how many kW that is."""
        overlap = self._shares @ self._shares.T
        own = overlap.diagonal()
        return np.ascontiguousarray(overlap / own, np.float32), self._shares.sum(axis=1) / own


@kernel
def _shed(relief: Floats, shed: Floats) -> None:
    for asset in range(len(shed)):
        left = shed[asset]
        for fed in range(asset):
            share = relief[asset, fed]
            if share > 0:
                for step in range(len(left)):
                    left[step] -= share * shed[fed, step]
        for step in range(len(left)):
            left[step] = max(left[step], 0)


def all_assets(engine: Engine, transformer_loading: float, line_loading: float) -> Bottlenecks:
    """Every asset that has a limit and feeds a load.

    Args:
        transformer_loading: The limit, as a multiple of the rating.
        line_loading: Likewise.
    """
    transformer, line, rating_kva, *rest = _assets(engine.feeder)
    limit_kva = np.where(line >= 0, line_loading, transformer_loading) * rating_kva
    return Bottlenecks(engine, np.empty(0, np.intp), transformer, line, limit_kva, *rest)


def find_bottlenecks(
    engine: Engine, parts: Iterable[Power], transformer_loading: float, line_loading: float
) -> Bottlenecks:
    """Solve consecutive steps, and keep the assets that feed homes and come near a limit.

    Args:
        parts: The steps' powers in kW, in order.
        transformer_loading: A transformer's limit, as a multiple of its rating.
        line_loading: Likewise, for a line.
    """
    feeder, assets = engine.feeder, all_assets(engine, transformer_loading, line_loading)
    lines, of_line = np.unique(assets.line, return_inverse=True)
    is_line, transformers = assets.line >= 0, feeder.transformers
    kva_limit = np.where(transformers.is_counted, transformer_loading, np.inf)
    kva_limit = (kva_limit * transformers.rating_kva).astype(np.float32)[:, None]
    peak, is_busy = np.zeros(len(assets)), list[Bools]()
    for power in parts:
        flow = engine.solve(power)
        kva, current_a = loadings(feeder, power, flow)
        of_lines = np.zeros((len(lines), power.steps), np.float32)
        limit_a = line_loading * feeder.lines.rating_a[lines[lines >= 0], None].astype(np.float32)
        of_lines[lines >= 0] = current_a[flow.line_section[lines[lines >= 0]]] / limit_a
        now = of_lines.max(axis=1, initial=0)[of_line]
        now[~is_line] = (kva / kva_limit).max(axis=1)[assets.transformer[~is_line]]
        peak = np.maximum(peak, now)
        worst = np.maximum(of_lines.max(axis=0, initial=0), (kva / kva_limit).max(0, initial=0))
        is_busy.append(worst > _WORTH_SOLVING)
    near = assets.only(peak > NEAR)
    helped = near.only(near.share.sum(axis=1) > 0)
    return replace(helped, busy_steps=np.flatnonzero(np.concatenate(is_busy)))


@kept_with_feeder
def _assets(feeder: Feeder) -> tuple[Any, ...]:
    """The arrays of a `Bottlenecks` of them all, with each limit at the rating."""
    monitored, transformers = monitor_all(feeder), feeder.transformers
    ports, watch = len(monitored.unit) - len(monitored.line), monitored.gauging.watch
    rating = monitored.rating.copy()
    rating[: len(transformers)] = transformers.rating_kva * transformers.is_counted
    weights = _weights(feeder)
    turn = np.exp(-1j * np.angle(weights[:, 1:].sum(axis=1)))
    # A winding's kVA is that of the whole transformer, were every winding loaded alike.
    largest = abs(weights[:, 1:]).max(axis=1).toarray().ravel()
    scale = np.where(watch < ports, largest.round().clip(1), 1)
    weights = sparse.csr_array(sparse.diags_array(turn / scale) @ weights, dtype=np.complex64)
    share = weights[:, 1:].real
    fed = (share > _FAINT_SHARE).sum(axis=1)
    # A neutral carries the difference of the phases, so no battery is sure to relieve it.
    is_kept = (fed > 0) & ((share < -0.25).sum(axis=1) == 0) & (rating[watch] > 0)
    gauge = np.flatnonzero(is_kept)
    gauge = gauge[np.lexsort((watch[gauge] < ports, fed[gauge]))]
    watch = watch[gauge]
    own_windings = np.append(np.flatnonzero(~transformers.windings.is_mirror), -1)
    kva_per_unit = 1 / (scale[gauge] * monitored.unit[watch])
    return (
        np.where(watch < ports, watch, -1),
        np.append(np.full(ports, -1), monitored.line)[watch],
        rating[watch] * kva_per_unit,
        own_windings[np.where(watch < ports, gauge, -1)],
        kva_per_unit,
        weights[gauge],
    )


def _weights(feeder: Feeder) -> sparse.csr_array:
    """Every gauge's kVA with no load, then for a kW at each column. Shape (gauge, 1 + column)."""
    gauging = monitor_all(feeder).gauging
    inputs, rows = gauging.to_inputs.shape[0], []
    for one in range(inputs):
        values = evaluate(gauging.equations, np.arange(inputs) == one)[gauging.variable]
        rows.append(sparse.csr_array(values[None] * (np.abs(values) > _NEGLIGIBLE_SHARE)))
    for_inputs = sparse.vstack(rows, format="csr").T
    return sparse.hstack([for_inputs[:, :1], for_inputs @ gauging.to_inputs], format="csr")


def windings_kva(feeder: Feeder, flow: Flow) -> Floats:
    """Each winding's kVA. An engine that does not give them is taken to be balanced."""
    if len(flow.winding_kva):
        return flow.winding_kva
    return flow.worst_winding_kva.repeat(np.diff(feeder.transformers.windings.start), axis=0)
