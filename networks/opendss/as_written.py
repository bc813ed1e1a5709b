"""Solve a model as OpenDSS runs it, with nothing that the reader made of its loads and shapes."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from networks.opendss.circuit import DISPATCHERS, Circuit, run
from networks.opendss.context import Dss, complexes, enabled_names, private_context, query
from networks.opendss.devices import WIDE_BAND
from networks.opendss.energised import DEVICE_KINDS, prune
from networks.opendss.flatten import flatten
from networks.opendss.operating_point import set_frequency
from networks.opendss.script import Script

MOMENT_HOURS = 2**-10
"""A step so short that a shape's mean over it is its value."""

_SHAPE_KEYS = {"loadshape": ("yearly", "daily"), "tshape": ("tyearly", "tdaily")}


@dataclass(frozen=True)
class Solution:
    """One of OpenDSS's solutions.

    Attributes:
        hour: From the start of the year, with the homes off. None for the model's own power.
        node_v: Each node's voltage to ground, by "bus.number".
    """

    hour: float | None
    node_v: dict[str, complex]


def solve_as_written(path: Path, homes: Collection[str], hours: Sequence[float]) -> list[Solution]:
    """The model at its own power, and at `hours` if anything but the `homes` follows a shape.

    Each hour moves on to the next at which every shape has a point. Taps and capacitors stay where
    the first solution leaves them. What OpenDSS cannot solve is left out.
    """
    script = flatten(path)
    with private_context() as dss:
        circuit = Circuit(dss, script)
        set_frequency(circuit, script)
        prune(circuit)
        circuit.disable(enabled_names(dss, *DISPATCHERS))
        dss.Text.Command("set maxiterations=100")
        if enabled_names(dss, "regcontrol", "capcontrol"):
            circuit.solve()
        circuit.disable(enabled_names(dss, "regcontrol", "capcontrol"))
        for device in enabled_names(dss, *DEVICE_KINDS):
            lowest = {"vlowpu": 0.001} if device.startswith("load.") else {}
            circuit.edit(device, **WIDE_BAND, **lowest)
        dss.Text.Command("set tolerance=1e-7")
        found = _solve(circuit, None)
        circuit.disable({f"load.{name}" for name in homes} & set(enabled_names(dss, "load")))
        if period := _common_period(_fill_shapes(dss, script)):
            dss.Text.Command(f"set mode=yearly number=1 stepsize={3600 * MOMENT_HOURS}")
            for hour in sorted({period * math.ceil(hour / period) for hour in hours}):
                dss.Solution.DblHour(hour - MOMENT_HOURS)
                found += _solve(circuit, hour)
        return found


def _solve(circuit: Circuit, hour: float | None) -> list[Solution]:
    if not circuit.solve():
        return []
    volts = complexes(circuit.dss.Circuit.AllBusVolts()).tolist()
    return [Solution(hour, dict(zip(circuit.dss.Circuit.AllNodeNames(), volts, strict=True)))]


def _fill_shapes(dss: Dss, script: Script) -> list[float]:
    """Give the shapes in use their values. Returns their intervals in hours, 0 where uneven."""
    devices, intervals = enabled_names(dss, *DEVICE_KINDS), []
    for kind, keys in _SHAPE_KEYS.items():
        users = [name for name in devices if kind == "loadshape" or name.startswith("pvsystem.")]
        names = {query(dss, user, key).lower() for user in users for key in keys} - {""}
        for command in script.shape_commands(kind, names):
            run(dss, replace(command, verb="edit") if command.verb == "new" else command)
        intervals += [float(query(dss, f"{kind}.{name}", "interval")) for name in names]
    return intervals


def _common_period(intervals: list[float]) -> float | None:
    """The hours between moments at which every shape has a point, if a day or less holds one."""
    points = np.array([interval or 1 for interval in intervals])
    for period in range(1, 25) if intervals else ():
        if np.allclose(period / points, np.rint(period / points), rtol=1e-4):
            return period
    return None
