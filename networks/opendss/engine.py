"""The `opendss` engine: the reference, and the only one that switches capacitors."""

import threading
import weakref
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np
from dss_python_backend import ffi
from opendssdirect import DSSException

from networks.arrays import Complexes, Floats, Ints
from networks.model.feeder import Feeder
from networks.model.flow import Flow, Power
from networks.model.inverters import InverterSettings
from networks.model.loads import NO_SHAPE
from networks.model.stepping import solve_in_steps
from networks.opendss.context import WHOLE_MATRIX, acquire, complexes, each, query, release
from networks.opendss.controls import control_positions, face_forward, present_tap
from networks.opendss.devices import part_name, stand_in
from networks.opendss.network import node_names
from networks.opendss.syntax import quoted

_CONSTANT_POWER = 1
_CONTROLS_OFF = -1
_HUNTING_MOVES = 12
_STORE_RATES = ("%discharge", "%charge", "%idlingkw")
_FINE_PU, _ROUNDING_PU, _COARSE_PU = 1e-7, 5e-6, 1e-3


class OpenDssEngine:
    """Solves each step in OpenDSS, starting from the taps and capacitors that the model solved.

    Args:
        hold_controls: Keep taps and capacitors there.
    """

    def __init__(
        self, feeder: Feeder, inverters: InverterSettings | None = None, hold_controls: bool = False
    ) -> None:
        self.feeder = feeder
        self.inverters = inverters
        self.hold_controls = hold_controls
        self._busy = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self.feeder, self.inverters, self.hold_controls)

    def solve(self, power: Power, nodes: Sequence[int] | Ints = ()) -> Flow:
        """Solve each step, apart from the others, and report the voltages of `nodes` as well."""
        with self._busy:
            return solve_in_steps(self._solver, self.feeder, self.inverters, power, nodes)

    def solve_from(self, taps: Floats, power: Power) -> Flow:
        """The same, with each step starting from its column of another engine's `Flow.taps`."""
        with self._busy:
            return solve_in_steps(self._solver, self.feeder, self.inverters, power, (), taps)

    @cached_property
    def _solver(self) -> "_Solver":
        return _Solver(self.feeder, self.hold_controls)


class _Solver:
    def __init__(self, feeder: Feeder, hold_controls: bool) -> None:
        self.feeder = feeder
        self.dss = dss = acquire()
        weakref.finalize(self, release, dss).atexit = False
        for command in feeder.script.split("\n"):
            dss.Text.Command(command)
        for control in feeder.controls if hold_controls else ():
            dss.Text.Command(f"edit {quoted(control)} enabled=no")
        dss.Solution.BuildYMatrix(WHOLE_MATRIX, True)
        self._find_devices()
        self._find_conductors()
        self.driven = np.zeros(len(feeder.loads), dtype=bool)
        self.positions, self.control_mode = control_positions(dss), dss.Solution.ControlMode()
        self.start_taps = self.taps()
        self.relays = [] if hold_controls else [r for c in feeder.tap_changers for r in c.relays]
        index = {name.lower(): at for at, name in enumerate(dss.Circuit.YNodeOrder(), 1)}
        self.node = np.array(
            [index.get(name, 0) for name in node_names(feeder.buses, feeder.nodes)]
        )

    def _find_devices(self) -> None:
        """For each load, then each generator, OpenDSS's loads with their shares and models."""
        dss, loads, generators = self.dss, self.feeder.loads, self.feeder.generators
        known = {name: (dss.Loads.Idx(), int(dss.Loads.Model())) for name in each(dss.Loads)}
        self.parts: list[list[tuple[int, int, float]]] = []
        for table, names in ((loads, loads.names), (generators, map(stand_in, generators.names))):
            shares = np.split(table.legs.share, table.legs.first[1:])
            for name, legs in zip(names, shares, strict=False):
                parts = [(part_name(name, leg), share) for leg, share in enumerate(legs)]
                parts = [(name, 1.0)] if name in known else parts
                self.parts.append([(*known[part], share) for part, share in parts if part in known])
        # Those under the model's own inverter control, or that hold a voltage, stay as they are.
        self.natives = {
            index: float(query(dss, name, "irradiance")) if name.startswith("pvsystem.") else None
            for index, name in enumerate(generators.names)
            if not self.parts[len(loads) + index]
            and not name.startswith("storage.")
            and (generators.shape[index] != NO_SHAPE or index in generators.full_sun_kva)
        }
        self.native_stores = {
            name: [query(dss, name, key) for key in _STORE_RATES]
            for index, name in enumerate(generators.names)
            if not self.parts[len(loads) + index] and name.startswith("storage.")
        }

    def _find_conductors(self) -> None:
        dss, elements = self.dss, self.feeder.elements
        listed = dss.PDElements
        sizes = np.multiply(listed.AllNumTerminals(), listed.AllNumConductors(), dtype=np.intp)
        starts = dict(
            zip(map(str.lower, listed.AllNames()), np.cumsum(sizes) - sizes, strict=False)
        )
        start = np.array([starts.get(name, -1) for name in elements.names])
        owner = elements.owner
        self.conductor = np.flatnonzero(start[owner] >= 0)
        self.owner = owner[self.conductor]
        self.position = start[self.owner] + self.conductor - elements.start[self.owner]

    def begin(self, driven: Ints, step: Power, taps: Floats) -> None:
        dss, generators = self.dss, self.feeder.generators
        is_driven = np.isin(np.arange(len(self.driven)), driven)
        for load in np.flatnonzero(is_driven != self.driven):
            for index, own_model, _ in self.parts[load]:
                dss.Loads.Idx(index)
                dss.Loads.Model(_CONSTANT_POWER if is_driven[load] else own_model)
        self.driven = is_driven
        for index, irradiance in self.natives.items():
            if irradiance is None:
                kw, _ = generators.own_power(
                    np.array([index]), step.hours, step.step_hours, step.sun
                )
                change = f"kw={-kw.item()}"
            elif step.sun is not None and index in generators.full_sun_kva:
                change = f"irradiance={step.sun.item() * bool(generators.full_sun_kva[index])}"
            elif step.hours is None or generators.shape[index] == NO_SHAPE:
                change = f"irradiance={irradiance}"
            else:
                shape = generators.shapes[generators.shape[index]]
                change = (
                    f"irradiance={irradiance * shape.mean(step.hours, step.step_hours)[2].item()}"
                )
            dss.Text.Command(f"edit {quoted(generators.names[index])} {change}")
        for name, own in self.native_stores.items():  # Under a study's sun, every store is idle.
            rates = zip(_STORE_RATES, own if step.sun is None else "0" * len(own), strict=True)
            dss.Text.Command(f"edit {quoted(name)} {' '.join(map('='.join, rates))}")
        self.run_controls(True)
        face_forward(dss, self.relays, self._show_outflow)
        if control_positions(dss) != self.positions:
            for command in self.positions:
                dss.Text.Command(command)
        self.start_taps = taps
        self._set_taps(taps)
        self._start_from_no_load()

    def run_controls(self, running: bool) -> None:
        mode = self.control_mode if running else _CONTROLS_OFF
        if self.dss.Solution.ControlMode() != mode:
            self.dss.Solution.ControlMode(mode)

    def taps(self) -> Floats:
        changers = self.feeder.tap_changers
        return np.array([present_tap(self.dss, one.element, one.winding) for one in changers])

    def _set_taps(self, taps: Floats) -> None:
        for one, now, tap in zip(self.feeder.tap_changers, self.taps(), taps, strict=True):
            if np.float32(now) != np.float32(tap):
                self.dss.Text.Command(f"edit {quoted(one.element)} wdg={one.winding} tap={tap}")

    def _show_outflow(self, nodes: list[int]) -> None:
        """Set voltages at which power would pour out of any winding at these nodes."""
        self.dss.Solution.SolveNoControl()  # Else it would keep the last solution's currents.
        self._start_from_no_load()
        self._voltages()[self.node[nodes]] *= 0.5 - 0.1j

    def _start_from_no_load(self) -> None:
        dss = self.dss
        dss.CtrlQueue.ClearQueue()
        for _ in each(dss.RegControls):  # One whose move was queued would never queue another.
            dss.RegControls.Reset()
        if dss.YMatrix.SystemYChanged():
            dss.Solution.BuildYMatrix(WHOLE_MATRIX, True)
        voltages = self._voltages()
        voltages[self.node] = self.feeder.nodes.no_load_v
        voltages[0] = 0
        dss.YMatrix.SolutionInitialized(True)

    def _voltages(self) -> Complexes:
        """OpenDSS's own vector of voltages, ground first. It moves when the matrix is rebuilt."""
        size = 16 * (self.dss.Circuit.NumNodes() + 1)
        return np.frombuffer(ffi.buffer(self.dss.YMatrix.VVector(), size), dtype=np.complex128)

    def solve(self, load_kva: Complexes, generator_kva: Complexes) -> Complexes | None:
        loads = self.dss.Loads
        for parts, kva in zip(
            self.parts, (*load_kva.tolist(), *generator_kva.tolist()), strict=True
        ):
            for index, _, share in parts:
                loads.Idx(index)
                loads.kW(kva.real * share)
                loads.kvar(kva.imag * share)
        try:
            solved = self._converge()
        except DSSException:  # The controls hunted until they reached their limit.
            solved = self._stop_hunting()
        if solved:
            return self.node_v
        self._start_from_no_load()
        return None

    def _converge(self) -> bool:
        return self._iterate(_FINE_PU, 300) or self._settles_but_for_rounding()

    def _stop_hunting(self) -> bool:
        """Taps that hunt are as right at one of their positions as at the other."""
        if not self.feeder.controls or "batch" in self.feeder.refusals:  # It may be an InvControl.
            return False
        changers, seen = self.feeder.tap_changers, []
        self.dss.Text.Command("get mode")  # Any command clears OpenDSS's order to stop.
        with suppress(DSSException):
            for _ in range(_HUNTING_MOVES):
                self.dss.Solution.SolveNoControl()
                self.dss.Solution.SampleDoControlActions()
                seen.append(self.taps())
        low, high = np.min(seen or [self.taps()], axis=0), np.max(seen or [self.taps()], axis=0)
        # A wider swing is a fight with the relay's voltage limit, which should win.
        is_narrow = high - low < 1.5 * np.array([one.step for one in changers])
        least_boost = np.where([one.is_supplied for one in changers], high, low)
        self._set_taps(np.where(is_narrow, self.start_taps.clip(low, high), least_boost))
        self.run_controls(False)
        self._start_from_no_load()
        with suppress(DSSException):
            return self._converge()
        return False

    def _iterate(self, tolerance_pu: float, most: int) -> bool:
        self.dss.Text.Command(f"solve tolerance={tolerance_pu} maxiterations={most}")
        self.node_v = self._voltages()[self.node]
        return bool(self.dss.Solution.Converged() and np.isfinite(self.node_v).all())

    def _settles_but_for_rounding(self) -> bool:
        """Judge by the loads' voltages, since rounding never lets an unearthed winding settle."""
        feeder, before_v = self.feeder, self.node_v
        if not np.isfinite(before_v).all():
            return False
        self._iterate(_FINE_PU, 10)
        for legs in (feeder.loads.legs, feeder.generators.legs):
            allowed_v = _ROUNDING_PU * np.abs(legs.across(feeder.nodes.no_load_v))
            if not np.all(np.abs(legs.across(self.node_v - before_v)) <= allowed_v):
                return False
        # Controls act only on a solution that OpenDSS accepts.
        accepted = self._iterate(_COARSE_PU, 100)
        self._iterate(_FINE_PU, 30)
        return accepted

    def flows(self) -> tuple[Floats, Complexes, Floats, float]:
        feeder, elements = self.feeder, self.feeder.elements
        if not len(self.position):  # Loads at the source, and nothing else.
            return np.zeros(0), np.zeros(0, dtype=complex), np.zeros(0), 0.0
        current_a = complexes(self.dss.PDElements.AllCurrents())[self.position]
        kva = np.append(self.node_v, 0)[elements.node[self.conductor]] * current_a.conj() / 1000
        metered = elements.metered[self.conductor]
        largest_a, total_kva = np.zeros(len(elements)), np.zeros(len(elements), dtype=complex)
        np.maximum.at(largest_a, self.owner[metered], np.abs(current_a[metered]))
        np.add.at(total_kva, self.owner[metered], kva[metered])
        lines = len(feeder.lines)
        transformer_kva = total_kva[lines : lines + len(feeder.transformers)]
        conductor_a = np.zeros(len(elements.node), dtype=complex)
        conductor_a[self.conductor] = current_a
        winding_kva = feeder.transformers.windings.kva(conductor_a)
        return largest_a[:lines], transformer_kva, winding_kva, float(kva.real.sum())
