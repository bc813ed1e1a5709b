"""What every engine takes and gives."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Protocol

import numpy as np

from networks.arrays import Bools, Complexes, Floats, Ints
from networks.errors import FeederError
from networks.model.feeder import Feeder

if TYPE_CHECKING:
    from networks.model.inverters import InverterSettings

# Below this share of its no-load voltage a load has collapsed, even if the equations balance.
COLLAPSE_PU = 0.3


@dataclass(frozen=True, eq=False)
class Power:
    """Constant powers for some loads. The others, and generators, keep the model's own.

    Attributes:
        kw: Positive for consumption, before `pv_kw` is taken off, shape (row, step).
        kvar: Likewise; None for unity power factor.
        pv_kw: PV output that is available, before inverter control, shape (row, step).
        inverter_kva: Each PV inverter's rating, zero where there is none, shape (row,).
        loads: Each row's index in the feeder's loads; None for its homes, in order.
        hours: Each step's start, in hours from the start of the year, shape (step,). With it, the
            loads and generators that are left to themselves follow their shapes.
        step_hours: The length of a step, over which shapes are averaged.
        sun: The output of a kW of PV, shape (step,); it needs `hours`. Generation with no shape
            follows it. The model's PV and storage at homes give nothing, as `pv_kw` and `kw` then
            include them, and other storage is idle.
    """

    kw: Floats
    kvar: Floats | None = None
    pv_kw: Floats | None = None
    inverter_kva: Floats | None = None
    loads: Ints | None = None
    hours: Floats | None = None
    step_hours: float = 0.5
    sun: Floats | None = None

    @property
    def steps(self) -> int:
        """The number of steps."""
        return int(self.kw.shape[1])

    @property
    def net_kw(self) -> Floats:
        """Consumption less the PV that is available, shape (row, step)."""
        return self.kw if self.pv_kw is None else self.kw - self.pv_kw

    def at(self, steps: Ints | slice) -> "Power":
        """The same powers at some of the steps."""
        return Power(
            self.kw[:, steps],
            None if self.kvar is None else self.kvar[:, steps],
            None if self.pv_kw is None else self.pv_kw[:, steps],
            self.inverter_kva,
            self.loads,
            None if self.hours is None else self.hours[steps],
            self.step_hours,
            None if self.sun is None else self.sun[steps],
        )

    def driven_loads(self, feeder: Feeder) -> Ints:
        """Each row's index in the feeder's loads. Raises `FeederError` if the shapes disagree."""
        loads = feeder.homes if self.loads is None else np.asarray(self.loads, dtype=np.intp)
        if self.kw.ndim != 2 or len(self.kw) != len(loads):
            raise FeederError(
                f"kw has shape {self.kw.shape}, but needs a row for each of {len(loads)} "
                f"{'homes' if self.loads is None else 'loads'} and a column for each step."
            )
        known = np.arange(len(feeder.loads))
        if self.loads is not None and len(np.intersect1d(loads, known)) != len(loads):
            raise FeederError(f"loads must be distinct indices below {len(feeder.loads)}.")
        for name, shape in (
            ("kvar", self.kw.shape),
            ("pv_kw", self.kw.shape),
            ("inverter_kva", self.kw.shape[:1]),
            ("hours", self.kw.shape[1:]),
            ("sun", self.kw.shape[1:]),
        ):
            values = getattr(self, name)
            if values is not None and np.shape(values) != shape:
                raise FeederError(f"{name} has shape {np.shape(values)}, but needs {shape}.")
        if self.sun is not None and self.hours is None:
            raise FeederError("sun needs hours, the start of each step.")
        return loads


@dataclass(frozen=True, eq=False)
class Flow:
    """A power flow at each step, in float32. Steps with no solution hold NaN.

    Attributes:
        voltage_v: Across the first leg of every load, home or not, shape (load, step).
        section_current_a: The largest conductor's current at a line's first terminal, shape
            (section, step). Lines in series that carry one current may share a section.
        line_section: Each line's row of `section_current_a`, shape (line,).
        transformer_kva: The magnitude of the total complex power that enters on the side of the
            source, shape (transformer, step).
        transformer_kw: Its real part, negative in reverse flow, shape (transformer, step).
        loss_kw: In every element but the sources, shape (step,).
        curtailed_kw: PV output lost to inverter control, for each row of the `Power`, shape
            (row, step).
        node_voltage_v: Phasors to ground at the nodes that were asked for, shape (node, step).
        solved: Shape (step,).
        worst_winding_kva: What to compare with a transformer's rating: the largest share of its
            rated current that any winding carries, times the nameplate kVA, shape (transformer,
            step). An engine that does not give it is taken to be balanced, at `transformer_kva`.
        winding_kva: The same for every winding, in the order of `feeder.transformers.windings`,
            shape (winding, step). It has no rows if the engine does not give it.
        taps: Of each of `feeder.tap_changers`, as turns over those at the rated voltage, shape
            (tap changer, step). Likewise.
    """

    voltage_v: Floats
    section_current_a: Floats
    line_section: Ints
    transformer_kva: Floats
    transformer_kw: Floats
    loss_kw: Floats
    curtailed_kw: Floats
    node_voltage_v: Complexes
    solved: Bools
    worst_winding_kva: Floats = field(default_factory=lambda: np.empty(0, np.float32))
    winding_kva: Floats = field(default_factory=lambda: np.empty((0, 0), np.float32))
    taps: Floats = field(default_factory=lambda: np.empty((0, 0), np.float32))

    def __post_init__(self) -> None:
        if self.worst_winding_kva.shape == (0,):
            object.__setattr__(self, "worst_winding_kva", self.transformer_kva)

    @property
    def line_current_a(self) -> Floats:
        """Each line's current, shape (line, step)."""
        return self.section_current_a[self.line_section]


class Engine(Protocol):
    """A power-flow solver for one feeder. It can be pickled, and sets itself up on first use."""

    @property
    def feeder(self) -> Feeder: ...

    @property
    def inverters(self) -> "InverterSettings | None": ...

    def solve(self, power: Power, nodes: Sequence[int] | Ints = ()) -> Flow:
        """Solve each step, apart from the others, and report the voltages of `nodes` as well."""
        ...
