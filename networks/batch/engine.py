"""The engine: sweeps for every step, and Newton's method for those that they leave."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from networks.arrays import Bools, Ints
from networks.batch.injections import to_control, to_injections
from networks.batch.iteration import (
    CAUTIOUS_SWEEP,
    COLLAPSED,
    SLOW,
    SOLVED,
    Effort,
    Results,
    Start,
    Work,
    solve_steps,
)
from networks.batch.network import Network, reduce_network
from networks.batch.simd import LANES, workspace
from networks.batch.taps import new_positions
from networks.model.feeder import Feeder
from networks.model.flow import Flow, Power
from networks.model.inverters import InverterSettings
from networks.model.regulators import MOST_MOVES

_SWEEPS, _CONTROLLED_SWEEPS = 400, 8000
_FROM_NO_LOAD = np.empty((0, 0), np.complex64)
_NO_CONTROL = InverterSettings()


@dataclass(frozen=True, eq=False)
class BatchEngine:
    """Unbalanced AC power flow of many steps at once. Taps move, and switches do not."""

    feeder: Feeder
    inverters: InverterSettings | None = None

    def __post_init__(self) -> None:
        self.feeder.require_engine("batch")

    def solve(self, power: Power, nodes: Sequence[int] | Ints = ()) -> Flow:
        """Solve each step, and keep the voltages of `nodes`."""
        network = reduce_network(self.feeder, tuple(np.asarray(nodes, dtype=np.intp).tolist()))
        senses_voltage = (self.inverters or _NO_CONTROL).senses_voltage
        effort = Effort(0, _CONTROLLED_SWEEPS if senses_voltage else _SWEEPS, MOST_MOVES)
        results = self._sweep(network, power, self._no_load(power.steps), effort)
        if senses_voltage:
            self._retry_cautiously(network, power, effort, results)
        if self.feeder.tap_changers:
            self._retry_boosted(network, power, effort, results)
        solved = results.status == SOLVED
        if not solved.all():
            self._rescue(network, power, results)
            solved = results.status == SOLVED
            for values in results[:-1]:
                np.copyto(values, np.nan, where=~solved)
        return _flow(network, results, solved)

    def linear_flow(self, power: Power) -> Flow:
        """The flow if each load drew its current at its no-load voltage, which always exists.

        It holds the taps and leaves out the losses, so under heavy import its currents are below
        the true ones.
        """
        network = reduce_network(self.feeder, ())
        results = self._sweep(network, power, self._no_load(power.steps), Effort(0, 1, 0))
        return _flow(network, results, np.isfinite(results.loss_kw))

    def _no_load(self, steps: int, boosted: bool = False) -> Start:
        taps = [one.full_boost if boosted else one.tap for one in self.feeder.tap_changers]
        return Start(np.repeat(np.array(taps, np.float32)[:, None], steps, axis=1), _FROM_NO_LOAD)

    def _retry_cautiously(
        self, network: Network, power: Power, effort: Effort, results: Results
    ) -> None:
        """On a very weak feeder the inverters' first answers can overshoot into a collapse."""
        steps = np.flatnonzero(results.status == COLLAPSED)
        if power.pv_kw is not None and len(steps := steps[power.pv_kw[:, steps].any(axis=0)]):
            start, effort = self._no_load(len(steps)), effort._replace(first_sweep=CAUTIOUS_SWEEP)
            _mend(results, steps, self._sweep(network, power.at(steps), start, effort))

    def _retry_boosted(
        self, network: Network, power: Power, effort: Effort, results: Results
    ) -> None:
        """Real taps would have risen with a load that is too heavy for those that it starts at."""
        if len(steps := np.flatnonzero(results.status == COLLAPSED)):
            start = self._no_load(len(steps), boosted=True)
            _mend(results, steps, self._sweep(network, power.at(steps), start, effort))

    def _rescue(self, network: Network, power: Power, results: Results) -> None:
        """Mend `results` at the slow steps that have a solution."""
        slow = np.flatnonzero(results.status == SLOW)
        if not len(slow):
            return
        from networks.batch.newton import Newton  # SciPy's optimisers are slow to import

        # A step whose taps then move is slow again.
        for moves_left in range(MOST_MOVES, -1, -1):
            given = to_injections(self.feeder, power.at(slow))
            newton = Newton(network, given, self.inverters or _NO_CONTROL)
            tried = {step: newton.solve(at, results.taps[:, step]) for at, step in enumerate(slow)}
            found = {step: solution for step, solution in tried.items() if solution is not None}
            if not found:
                return
            steps, solutions = np.array(list(found)), np.column_stack(list(found.values()))
            start = Start(results.taps[:, steps], solutions.astype(np.complex64))
            effort = Effort(0, 1, min(moves_left, 1))
            _mend(results, steps, self._sweep(network, power.at(steps), start, effort))
            if not len(slow := steps[results.status[steps] == SLOW]):
                return

    def _sweep(self, network: Network, power: Power, start: Start, effort: Effort) -> Results:
        feeder = self.feeder
        if power.kw.ndim == 2 and 0 < power.steps < LANES:
            power.driven_loads(feeder)
            padded = np.arange(LANES) % power.steps
            start = Start._make(one[:, padded] if len(one) else one for one in start)
            results = self._sweep(network, power.at(padded), start, effort)
            return Results._make(values[..., : power.steps].copy() for values in results)

        given = to_injections(feeder, power)
        steps, legs = power.steps, len(network.legs.share)
        results = Results(
            voltage_v=np.empty((len(feeder.loads), steps), np.float32),
            section_current_a=np.empty((len(network.gauges.amps), steps), np.float32),
            transformer_kva=np.empty((len(feeder.transformers), steps), np.float32),
            transformer_kw=np.empty((len(feeder.transformers), steps), np.float32),
            winding_kva=np.empty((len(network.gauges.winding), steps), np.float32),
            worst_winding_kva=np.empty((len(feeder.transformers), steps), np.float32),
            loss_kw=np.empty(steps, np.float32),
            curtailed_kw=np.zeros(power.kw.shape, np.float32),
            node_voltage_v=np.empty((len(network.gauges.node), steps), np.complex64),
            taps=np.empty((len(feeder.tap_changers), steps), np.float32),
            status=np.empty(steps, np.int8),
        )
        solve_steps(
            network.program,
            network.iterated,
            network.legs,
            network.gauges,
            network.regulation,
            given,
            to_control(self.inverters or _NO_CONTROL),
            Start._make(map(np.ascontiguousarray, start)),
            effort,
            Work(workspace(network.variables, 2), *workspace(3, legs, 2)),
            new_positions(network.regulation),
            results,
        )
        return results


class RoughEngine(BatchEngine):
    """For estimates on any feeder. It leaves out what only another engine can model."""

    def __post_init__(self) -> None: ...


def _mend(results: Results, steps: Ints, mended: Results) -> None:
    for values, better in zip(results, mended, strict=True):
        values[..., steps] = better


def _flow(network: Network, results: Results, solved: Bools) -> Flow:
    arrays = results._asdict()
    del arrays["status"]
    return Flow(**arrays, line_section=network.line_section, solved=solved)
