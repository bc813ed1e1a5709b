"""Equal curtailment: the homes on a phase give up PV alike, until none is above a voltage limit."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Literal

import numpy as np

from networks.arrays import Floats, Ints
from networks.errors import FeederError
from networks.model.elements import GROUND
from networks.model.feeder import Feeder
from networks.model.flow import Engine, Flow, Power
from networks.model.inverters import reference_scale
from networks.model.topology import zones

__all__ = ["TOLERANCE_V", "Curtailment", "EqualCurtailment", "home_voltages", "phase_groups"]

TOLERANCE_V = 0.01

_ITERATIONS = 24
_BISECTIONS = 12
# An inverter with no output at all would stop its Volt/Var, and the voltage would jump.
_IDLE_KW = np.float32(1e-6)
_LEAST_V_PER_KW = 1e-4
_MOST_ENTRIES = 20_000_000


def phase_groups(feeder: Feeder) -> Ints:
    """A number from 0 for each home, the same for homes on the same wires, shape (home,).

    Each transformer's phases are wires of their own. The homes that take several phases of a
    circuit form one more group.
    """
    elements, legs = feeder.elements, feeder.loads.legs
    start = elements.start[: len(feeder.lines) + 1]
    half = np.repeat(np.diff(start) // 2, np.diff(start))
    near = np.flatnonzero(elements.metered[: start[-1]])
    ends = elements.node[np.array([near, near + half[near]])]
    wire = zones(len(feeder.nodes), ends.T[(ends != GROUND).all(axis=0)])
    numbers: dict[frozenset[int], int] = {}
    wires = [frozenset(wire[legs.plus[legs.load == home]]) for home in feeder.homes]
    return np.array([numbers.setdefault(each, len(numbers)) for each in wires])


def home_voltages(engine: Engine, power: Power) -> tuple[Flow, Floats]:
    """The flow, and each home's highest phase voltage as for a 230 V supply, shape (home, step)."""
    loads, homes = engine.feeder.loads, engine.feeder.homes
    legs = loads.legs
    if len(legs) == len(loads):
        flow = engine.solve(power)
        voltage_v = flow.voltage_v
    else:
        nodes = np.setdiff1d(np.append(legs.plus, legs.minus), GROUND)
        flow = engine.solve(power, nodes)
        phasors = np.pad(flow.node_voltage_v, ((0, 1), (0, 0)))
        plus, minus = (
            np.where(end == GROUND, -1, np.searchsorted(nodes, end))
            for end in (legs.plus, legs.minus)
        )
        voltage_v = np.maximum.reduceat(np.abs(phasors[plus] - phasors[minus]), legs.first)
    return flow, voltage_v[homes] * reference_scale(loads)[homes, None].astype(np.float32)


@dataclass(frozen=True, eq=False)
class Curtailment:
    """What equal curtailment leaves of the PV.

    Attributes:
        level: What each home of a group gives up, in kW or as a share, shape (group, step).
        allowed_kw: The PV that is left, before the inverters' own control, shape (home, step).
        delivered_kw: After it; zero at steps with no power-flow solution, shape (home, step).
    """

    level: Floats
    allowed_kw: Floats
    delivered_kw: Floats


@dataclass(frozen=True, eq=False)
class EqualCurtailment:
    """At each step, finds for each phase the level that brings its highest home to the limit.

    The phases are solved together, since curtailing one can raise another through the neutral.
    Where a phase is too high with none of its PV left, every home on the feeder gives up the same
    share of what it has left: all of it, if no less will do. That also finishes the few steps at
    which a weak neutral keeps the levels from settling.

    Attributes:
        engine: Its inverter control, such as Volt/Var, acts first.
        max_voltage_v: As for a 230 V supply. It is held to within `TOLERANCE_V`.
        equal: Whether homes give up the same "kw", or all that they have if that is less, or the
            same "share" of their output.
    """

    engine: Engine
    max_voltage_v: float
    equal: Literal["kw", "share"] = "kw"

    def __post_init__(self) -> None:
        if self.equal not in ("kw", "share"):
            raise FeederError(f'equal must be "kw" or "share", not {self.equal!r}.')

    @cached_property
    def groups(self) -> Ints:
        """From `phase_groups`."""
        return phase_groups(self.engine.feeder)

    def solve(self, power: Power, start: Floats | None = None) -> Curtailment:
        """Curtail `power.pv_kw`, whose rows are the feeder's homes.

        Args:
            start: The `level` of a similar case, which saves iterations.
        """
        if power.pv_kw is None or power.loads is not None:
            raise FeederError("Equal curtailment needs pv_kw, with a row for each home in order.")
        power.driven_loads(self.engine.feeder)
        pv_kw = power.pv_kw
        top = np.array([pv_kw[members].max(axis=0) for members in self._members])
        if self.equal == "share":
            top = (top > 0).astype(top.dtype)
        level = np.zeros_like(top) if start is None else np.minimum(start, top)
        ceiling_kw, too_high = np.empty_like(pv_kw), np.empty(power.steps, np.bool_)
        chunk = max(_MOST_ENTRIES // (len(top) * len(pv_kw)), 1)
        for first in range(0, power.steps, chunk):
            part = slice(first, first + chunk)
            ceiling_kw[:, part], too_high[part] = self._settle(
                power.at(part), level[:, part], top[:, part]
            )
        allowed_kw = self._allowed_kw(pv_kw, level)
        if too_high.any():
            steps = np.flatnonzero(too_high)
            left = replace(power, pv_kw=allowed_kw).at(steps)
            allowed_kw[:, steps], ceiling_kw[:, steps] = self._share_the_rest(left)
        return Curtailment(level, allowed_kw, np.minimum(allowed_kw, ceiling_kw))

    @cached_property
    def _members(self) -> list[Ints]:
        return [np.flatnonzero(self.groups == group) for group in range(self.groups.max() + 1)]

    @cached_property
    def _response(self) -> "_Response":
        count = len(self.groups)
        nudges = -np.eye(2 * count, 2 * count + 1)
        voltage_v = home_voltages(self.engine, Power(nudges[:count], nudges[count:]))[1]
        rise_v = np.nan_to_num(voltage_v[:, :-1] - voltage_v[:, -1:])
        membership = np.eye(len(self._members), dtype=np.float32)[self.groups]
        return _Response(rise_v[:, :count], rise_v[:, count:], membership)

    def _allowed_kw(self, pv_kw: Floats, level: Floats) -> Floats:
        cut_kw = level[self.groups] if self.equal == "kw" else level[self.groups] * pv_kw
        return np.maximum(pv_kw - cut_kw, np.minimum(pv_kw, _IDLE_KW))

    def _try(self, power: Power, allowed_kw: Floats) -> tuple[Floats, Floats]:
        """Each home's volts over the limit, and the most that its inverter would deliver."""
        flow, voltage_v = home_voltages(self.engine, replace(power, pv_kw=allowed_kw))
        ceiling_kw = np.where(flow.curtailed_kw > 0, allowed_kw - flow.curtailed_kw, np.inf)
        ceiling_kw[:, ~flow.solved] = 0
        return voltage_v - self.max_voltage_v, ceiling_kw

    def _settle(self, power: Power, level: Floats, top: Floats) -> tuple[Floats, np.ndarray]:
        """Move `level` by Newton's method. Returns the ceilings, and the steps still too high."""
        assert power.pv_kw is not None
        ceiling_kw, too_high = np.empty_like(power.pv_kw), np.zeros(power.steps, np.bool_)
        steps = np.arange(power.steps)
        gain, last = np.ones(power.steps, np.float32), np.zeros_like(level)
        nearest, nearest_v = level.copy(), np.full(power.steps, np.inf)
        for iteration in range(_ITERATIONS):
            if iteration == _ITERATIONS - 1:
                level[:, steps] = nearest[:, steps]
            now, most = level[:, steps], top[:, steps]
            part = power.at(steps) if iteration else power
            assert part.pv_kw is not None
            over_v, ceiling_kw[:, steps] = self._try(part, self._allowed_kw(part.pv_kw, now))
            unsolved = np.isnan(over_v[0])
            over_v[:, unsolved] = np.inf
            highest = np.array([homes[over_v[homes].argmax(axis=0)] for homes in self._members])
            excess_v = np.take_along_axis(over_v, highest, axis=0)
            too_high[steps] = (excess_v > TOLERANCE_V).any(axis=0)
            gap_v = np.where(np.where(excess_v > 0, now < most, now > 0), excess_v, 0)
            widest_v = np.abs(gap_v).max(axis=0)
            nearer = widest_v <= nearest_v[steps]
            nearest[:, steps[nearer]], nearest_v[steps[nearer]] = now[:, nearer], widest_v[nearer]
            moving = widest_v > 0
            if iteration == _ITERATIONS - 1 or not moving.any():
                break
            steps, unsolved = steps[moving], unsolved[moving]
            now, most, gap_v = now[:, moving], most[:, moving], gap_v[:, moving]
            pv_kw = part.pv_kw[:, moving]
            fall_v = self._response.fall_v(
                pv_kw if self.equal == "share" else pv_kw >= np.maximum(now[self.groups], _IDLE_KW),
                self._droop(power, over_v[:, moving]) * (pv_kw > 0),
                highest[:, moving],
            )
            move = _newton_move(fall_v, np.where(unsolved, 0, gap_v))
            move = np.where(unsolved, (most - now + _IDLE_KW) / 2, move)
            if iteration:
                gain[steps] = _secant_gain(gain[steps], last[:, steps], move, iteration)
            last[:, steps] = move
            level[:, steps] = np.clip(now + gain[steps] * move, 0, most)
            # The last move is too small to need checking. The first is always checked, so that
            # a small change from `start` is followed closely enough to take differences.
            if iteration:
                steps = steps[widest_v[moving] > TOLERANCE_V]
            if not len(steps):
                break
        return ceiling_kw, too_high

    def _droop(self, power: Power, over_v: Floats) -> Floats:
        """The kvar that each inverter would absorb for one more volt, shape (home, step)."""
        settings, droop = self.engine.inverters, np.zeros_like(over_v)
        if settings is None or not settings.volt_var or power.inverter_kva is None:
            return droop
        # A home that is held at the limit must not flicker across a corner of the curve there.
        voltage_v = over_v + (self.max_voltage_v - TOLERANCE_V)
        for (low_v, more), (high_v, less) in pairwise(settings.volt_var_curve):
            if more > less:
                droop[(voltage_v > low_v) & (voltage_v <= high_v)] = (more - less) / (
                    high_v - low_v
                )
        return droop * power.inverter_kva[:, None].astype(np.float32)

    def _share_the_rest(self, power: Power) -> tuple[Floats, Floats]:
        """The largest common share of the PV that keeps the limit, in kW, and the ceilings."""
        assert power.pv_kw is not None
        idle_kw = np.minimum(power.pv_kw, _IDLE_KW)
        share = np.zeros(power.steps, np.float32)
        for halving in range(1, _BISECTIONS + 1):
            trial = share + 0.5**halving
            over_v = self._try(power, np.maximum(trial * power.pv_kw, idle_kw))[0]
            share = np.where(over_v.max(axis=0) <= TOLERANCE_V, trial, share)
        allowed_kw = np.maximum(share * power.pv_kw, idle_kw)
        return allowed_kw, self._try(power, allowed_kw)[1]


@dataclass(frozen=True, eq=False)
class _Response:
    """The feeder, linearised at no load.

    Attributes:
        v_per_kw: The rise at each home for a kW from each, shape (home, exporting home).
        v_per_kvar: Likewise.
        membership: One where a home is in a group, shape (home, group).
    """

    v_per_kw: Floats
    v_per_kvar: Floats
    membership: Floats

    def fall_v(self, kw_per_level: np.ndarray, droop: Floats, highest: Ints) -> Floats:
        """What a unit of each level takes off each group's highest home, (step, group, level).

        Volt/Var answers a fall, and through the neutral it turns it towards the other phases. The
        inverters of a group are taken to see one voltage, their mean.
        """
        homes, groups = self.membership.shape
        answering = droop.T[:, None, :] * self.membership.T
        mean = (answering / (answering.sum(axis=2, keepdims=True) + 1e-20)).reshape(-1, homes)

        def seen(rise_v: Floats, amounts: np.ndarray) -> list[Floats]:
            """By the highest homes, and by the inverters."""
            rows = (rise_v[highest.T], (mean @ rise_v).reshape(-1, groups, homes))
            spread = [(each * amounts.T[:, None, :]).reshape(-1, homes) for each in rows]
            return [(each @ self.membership).reshape(-1, groups, groups) for each in spread]

        direct, sensed = seen(self.v_per_kw, kw_per_level)
        if not droop.any():
            return direct
        answer, feedback = seen(self.v_per_kvar, droop)
        return direct - answer @ np.linalg.solve(np.eye(groups) + feedback, sensed)


def _newton_move(fall_v: Floats, gap_v: Floats) -> Floats:
    """The change that closes the gaps, in the levels that have one, shape (group, step)."""
    is_free, own = gap_v.T != 0, np.arange(len(gap_v))
    matrix = fall_v * (is_free[:, :, None] & is_free[:, None, :])
    # Weighting the diagonal keeps two groups that watch the same place from being singular.
    matrix[:, own, own] = 1.01 * np.abs(fall_v[:, own, own]) + _LEAST_V_PER_KW
    return np.linalg.solve(matrix, gap_v.T[:, :, None])[:, :, 0].T


def _secant_gain(gain: Floats, last: Floats, move: Floats, iteration: int) -> Floats:
    """Corrects the linear model by what the last move did. Late moves shrink, to end cycles."""
    change = last - move
    ratio = (last * change).sum(axis=0) / ((change * change).sum(axis=0) + 1e-20)
    return np.clip(np.where(ratio > 0, gain * ratio, gain), 0.2, 3 if iteration < 10 else 0.7)
