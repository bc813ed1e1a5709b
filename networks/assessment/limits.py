"""The limits that a feeder must keep, and where its voltage and unbalance are measured."""

from dataclasses import dataclass
from typing import Self

import numba
import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

from networks.arrays import Bools, Complexes, Floats, Ints
from networks.model.elements import GROUND
from networks.model.feeder import Feeder, kept_with_feeder
from networks.model.flow import Flow
from networks.model.inverters import reference_scale

WEEK_HOURS = 168
_TURN = np.exp(2j * np.pi / 3)
_LOWEST_READING_V, _HIGHEST_READING_V = 195.5, 253.0


class Limits(BaseModel):
    """Voltage is judged by each week and by every reading, as in EN 50160, and loading by its peak.

    Volts are those of a 230 V supply, and scale with any other, such as 120 V.
    """

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True
    )

    min_voltage_v: float = Field(216.2, ge=150, le=300)
    """The bottom of the voltage band at each home, for a 230 V supply; the default is −6%."""
    max_voltage_v: float = Field(253.0, ge=150, le=300)
    """The top of the band; the default is +10%."""
    weekly_share: float = Field(0.95, gt=0, le=1)
    """The share of each week's steps that must be within the band, and within `unbalance`."""
    min_reading_v: float | None = Field(None, ge=0, le=300, examples=[195.5])
    """No reading at a home may be below this; by default 195.5 V, which is −15%, or the bottom of
    the band if that is lower."""
    max_reading_v: float | None = Field(None, ge=150, le=1000, examples=[253])
    """No reading may be above this; by default 253 V, which is +10%, or the top of the band if that
    is higher."""
    unbalance: float = Field(0.02, gt=0, lt=1)
    """The most negative-sequence voltage, as a share of the positive sequence."""
    transformer_loading: float = Field(1.0, gt=0, le=10)
    """The most that a transformer may carry at any step, as a multiple of its rating."""
    line_loading: float = Field(1.0, gt=0, le=10)
    """The most that a line's conductor may carry at any step, as a multiple of its rating."""

    @model_validator(mode="after")
    def _check_band(self) -> Self:
        if self.min_voltage_v >= self.max_voltage_v:
            raise ValueError("min_voltage_v must be below max_voltage_v")
        lowest_v, highest_v = self.reading_range_v
        if lowest_v > self.min_voltage_v:
            raise ValueError("min_reading_v must not be above min_voltage_v")
        if highest_v < self.max_voltage_v:
            raise ValueError("max_reading_v must not be below max_voltage_v")
        return self

    @property
    def reading_range_v(self) -> tuple[float, float]:
        """The lowest and the highest that any one reading may be."""
        low, high = self.min_reading_v, self.max_reading_v
        return (
            min(_LOWEST_READING_V, self.min_voltage_v) if low is None else low,
            max(_HIGHEST_READING_V, self.max_voltage_v) if high is None else high,
        )


@dataclass(frozen=True, eq=False)
class Probes:
    """Every leg of every home, and the three-phase bus nearest each home on its way to a source.

    Attributes:
        nodes: The nodes whose voltages an engine must report. The rest index these, or are
            `GROUND`.
        first_legs: The homes, as rows of a flow's `voltage_v`, shape (home,).
        other_legs: The two ends of each further leg, shape (2, other leg).
        home: The home of each first leg and then of each other, shape (leg,).
        scale: Turns a leg's volts into those of a 230 V supply, shape (leg,).
        buses: The three-phase buses, shape (bus,).
        wires: Their phases in positive sequence and then their neutral, shape (bus, 4).
    """

    nodes: Ints
    first_legs: Ints
    other_legs: Ints
    home: Ints
    scale: Floats
    buses: Ints
    wires: Ints

    def voltage_v(self, flow: Flow) -> Floats:
        """Across each leg, as for a 230 V supply, shape (leg, step)."""
        voltage_v = flow.voltage_v[self.first_legs]
        if self.other_legs.size:
            plus, minus = np.pad(flow.node_voltage_v, ((0, 1), (0, 0)))[self.other_legs]
            voltage_v = np.vstack([voltage_v, np.abs(plus - minus)])
        if np.any(self.scale != 1):
            voltage_v *= self.scale[:, None]
        return voltage_v

    def unbalance(self, flow: Flow) -> Floats:
        """Two measures at each bus, shape (2, bus, step).

        The first is the largest deviation of a phase-to-neutral voltage from the mean of the three,
        over that mean. The second is the negative sequence over the positive.
        """
        parts = np.ascontiguousarray(flow.node_voltage_v, np.complex64).view(np.float32)
        return _unbalance(parts, np.zeros(parts.shape[1], np.float32), self.wires)


@kept_with_feeder
def place_probes(feeder: Feeder) -> Probes:
    """The probes of a feeder's homes."""
    loads, homes = feeder.loads, feeder.homes
    legs = loads.legs
    others = np.setdiff1d(np.flatnonzero(loads.is_home[legs.load]), legs.first)
    ends = np.array([legs.plus[others], legs.minus[others]])
    three_phase = three_phase_wires(feeder)
    nearest = set()
    for bus in np.unique(loads.bus[homes]).tolist():
        while bus >= 0 and bus not in three_phase:
            bus = int(feeder.buses.parent[bus])
        nearest.add(bus)
    buses = np.array(sorted(nearest - {-1}), np.intp)
    wires = np.array([three_phase[bus] for bus in buses], np.intp).reshape(-1, 4)
    nodes = np.setdiff1d(np.append(ends, wires), [GROUND]).astype(np.intp)

    def among_nodes(chosen: Ints) -> Ints:
        return np.where(chosen == GROUND, GROUND, np.searchsorted(nodes, chosen))

    owner = np.append(homes, legs.load[others])
    home, scale = np.searchsorted(homes, owner), reference_scale(loads)[owner].astype(np.float32)
    return Probes(nodes, homes, among_nodes(ends), home, scale, buses, among_nodes(wires))


def three_phase_wires(feeder: Feeder) -> dict[int, list[int]]:
    """For each three-phase bus, the nodes of its phases in positive sequence and of its neutral.

    Models number their wires as they please, so these are known by their no-load voltages.
    """
    nodes = feeder.nodes
    order = np.lexsort((nodes.number, nodes.bus))
    is_live = (np.abs(nodes.no_load_v) > 0.3 * nodes.base_v)[order]
    live, others = order[is_live], order[~is_live]
    phases = live[np.bincount(nodes.bus[live])[nodes.bus[live]] == 3].reshape(-1, 3)
    is_reversed = _is_positive_sequence(nodes.no_load_v[phases[:, ::-1]])
    phases[is_reversed] = phases[is_reversed, ::-1]
    phases = phases[_is_positive_sequence(nodes.no_load_v[phases])]
    neutral = np.full(len(feeder.buses), GROUND)
    with_one, first = np.unique(nodes.bus[others], return_index=True)
    neutral[with_one] = others[first]
    buses = nodes.bus[phases[:, 0]]
    wires = np.column_stack([phases, neutral[buses]])
    return dict(zip(buses.tolist(), wires.tolist(), strict=True))


def _is_positive_sequence(phasors: Complexes) -> Bools:
    return np.abs(phasors @ _TURN ** np.arange(3)) > 0.9 * np.abs(phasors).sum(axis=1)


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _unbalance(parts: Floats, earth: Floats, wires: Ints) -> Floats:
    """`parts` holds each node's real and imaginary parts in turn, shape (node, 2 × step)."""
    measures = np.empty((2, len(wires), len(earth) // 2), np.float32)
    half, sine, third = np.float32(0.5), np.float32(np.sqrt(0.75)), np.float32(1 / 3)
    for bus in range(len(wires)):
        a, b, c = parts[wires[bus, 0]], parts[wires[bus, 1]], parts[wires[bus, 2]]
        neutral = earth if wires[bus, 3] == GROUND else parts[wires[bus, 3]]
        deviation, sequence = measures[0, bus], measures[1, bus]
        for step in range(len(deviation)):
            re, im = 2 * step, 2 * step + 1
            a_re, a_im = a[re] - neutral[re], a[im] - neutral[im]
            b_re, b_im = b[re] - neutral[re], b[im] - neutral[im]
            c_re, c_im = c[re] - neutral[re], c[im] - neutral[im]
            a_v = np.sqrt(a_re * a_re + a_im * a_im)
            b_v = np.sqrt(b_re * b_re + b_im * b_im)
            c_v = np.sqrt(c_re * c_re + c_im * c_im)
            mean = (a_v + b_v + c_v) * third
            deviation[step] = max(abs(a_v - mean), abs(b_v - mean), abs(c_v - mean)) / mean
            # Three times each sequence is the shared part, plus or minus the turned one.
            shared_re, shared_im = a_re - half * (b_re + c_re), a_im - half * (b_im + c_im)
            turned_re, turned_im = sine * (c_im - b_im), sine * (b_re - c_re)
            sequence[step] = np.sqrt(
                ((shared_re - turned_re) ** 2 + (shared_im - turned_im) ** 2)
                / ((shared_re + turned_re) ** 2 + (shared_im + turned_im) ** 2)
            )
    return measures
