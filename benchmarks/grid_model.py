"""A radial three-wire feeder in power-grid-model, reduced as far as `batch` reduces it."""

from typing import Any

import numpy as np
from power_grid_model import LoadGenType, PowerGridModel, initialize_array
from scipy.sparse.linalg import splu

from networks import Feeder, Power


class GridModel:
    """Lines in series are joined, unloaded spurs dropped, and the supply is one impedance.

    The feeder must have one transformer, one-phase homes, and lines given by sequence impedances.
    """

    def __init__(self, feeder: Feeder) -> None:
        legs, nodes = feeder.loads.legs, feeder.nodes
        self._phase, root = nodes.number[legs.plus] - 1, int(feeder.transformers.buses[0, 1])
        parent, above = feeder.buses.parent, _impedances_above(feeder)
        at_root = np.flatnonzero(nodes.bus == root)
        no_load_v = np.abs(nodes.no_load_v[at_root[0]])

        fed: dict[int, set[int]] = {}
        for bus in feeder.loads.bus.tolist():
            while bus != root:
                fed.setdefault(int(parent[bus]), set()).add(bus)
                bus = int(parent[bus])
        forks = {bus for bus, children in fed.items() if len(children) > 1}
        kept = sorted({root, *forks, *feeder.loads.bus.tolist()})
        number = {bus: index for index, bus in enumerate(kept)} | {int(parent[root]): len(kept)}
        self.buses = len(number)
        self._node = np.array([number[bus] for bus in feeder.loads.bus.tolist()])

        upstream, ohms = [], []
        for bus in kept:
            ohms.append(above[bus].copy())
            while (bus := int(parent[bus])) not in number:
                ohms[-1] += above[bus]
            upstream.append(number[bus])
        positive, zero = np.transpose(ohms)
        self._next_id = 0
        self._model = PowerGridModel(
            {
                "node": self._table("node", self.buses, u_rated=no_load_v * np.sqrt(3)),
                "line": self._table(
                    "line",
                    len(kept),
                    from_node=upstream,
                    to_node=range(len(kept)),
                    r1=positive.real,
                    x1=positive.imag,
                    r0=zero.real,
                    x0=zero.imag,
                    **dict.fromkeys(("from_status", "to_status"), 1),
                    **dict.fromkeys(("c1", "c0", "tan1", "tan0"), 0),
                ),
                "source": self._table("source", 1, node=len(kept), status=1, u_ref=1, sk=1e15),
                "asym_load": self._table(
                    "asym_load", len(legs), node=self._node, status=1, type=LoadGenType.const_power
                ),
            }
        )

    def _table(self, kind: str, count: int, **columns: Any) -> np.ndarray:
        table = initialize_array("input", kind, count)
        table["id"] = self._next_id + np.arange(count)
        self._next_id += count
        for name, values in columns.items():
            table[name] = values
        return table

    def updates(self, power: Power) -> dict[str, Any]:
        """The powers as a columnar batch, the model's fastest form."""
        on_phase = 1000.0 * (self._phase[:, None] == np.arange(3))
        columns = {"p_specified": power.kw, "q_specified": power.kvar}
        return {
            "asym_load": {
                name: np.ascontiguousarray(np.transpose(kilo)[..., None] * on_phase)
                for name, kilo in columns.items()
            }
        }

    def solve(self, updates: dict[str, Any], method: str, tolerance: float) -> np.ndarray:
        """Work out voltages and line currents, and return the loads' volts, (load, step)."""
        result = self._model.calculate_power_flow(
            symmetric=False,
            calculation_method=method,
            error_tolerance=tolerance,
            update_data=updates,
            threading=-1,
            output_component_types={"node": ["u"], "line": ["i_from"]},
        )
        return result["node"]["u"][:, self._node, self._phase].T


def _impedances_above(feeder: Feeder) -> dict[int, np.ndarray]:
    """The positive- and zero-sequence ohms of what supplies each low-voltage bus."""
    root, nodes = int(feeder.transformers.buses[0, 1]), feeder.nodes
    at_root = np.flatnonzero(nodes.bus == root)
    unit_a = (np.arange(len(nodes))[:, None] == at_root).astype(complex)
    matrices = {root: splu(feeder.elements.admittance_matrix()).solve(unit_a)[at_root]}
    lines = feeder.elements.admittance_s[: 36 * len(feeder.lines)].reshape(-1, 6, 6)
    for (one, other), ohms in zip(feeder.lines.buses, np.linalg.inv(lines[:, :3, :3]), strict=True):
        matrices[int(one if feeder.buses.parent[one] == other else other)] = ohms
    return {bus: z[0, 0] + np.array([-1, 2]) * z[0, 1] for bus, z in matrices.items()}
