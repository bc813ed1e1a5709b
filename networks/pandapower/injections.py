"""Write a pandapower network's loads and generation as OpenDSS elements."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from networks.arrays import Complexes
from networks.errors import listed
from networks.opendss.devices import part_name
from networks.opendss.syntax import quoted
from networks.pandapower.tables import Tables, texts
from networks.pandapower.wiring import Wiring, positive, unique_names

_LOADS = ("load", "asymmetric_load", "motor")
_GENERATION = {"sgen": 1, "asymmetric_sgen": 1, "storage": -1}


class Injections:
    """The commands for loads and generators.

    Attributes:
        split_loads: The loads that are written as one part for each phase.
    """

    def __init__(self, tables: Tables, wiring: Wiring, assumptions: list[str]) -> None:
        self._tables, self._wiring = tables, wiring
        self._apart: list[str] = []
        self.split_loads: set[str] = set()
        self.commands: list[str] = []
        for name, bus, is_delta, kva in self._rows(_LOADS):
            self.commands += self._load(name, bus, is_delta, kva)
        for name, bus, is_delta, kva in self._rows(tuple(_GENERATION)):
            self.commands += self._by_phase("generator", name, bus, is_delta, kva)

        loads = tables.in_service("load")
        voltage_terms = [column for column in loads if str(column).startswith("const_")]
        if any(tables.numbers("load", loads, column, 0.0).any() for column in voltage_terms):
            assumptions.append(
                "As in runpp_3ph, loads draw constant power, whatever their const_z."
            )
        if len(tables.in_service("storage")):
            assumptions.append("Storage holds the power that the network gives it, at every step.")
        if self._apart:
            assumptions.append(
                "Loads whose phases differ in power factor or direction are a load for each phase, "
                f"ending in _a, _b or _c: {listed(self._apart)}."
            )

    def _rows(self, kinds: tuple[str, ...]) -> Iterator[tuple[str, str, bool, Complexes]]:
        taken: set[str] = set()
        for table in kinds:
            rows = self._tables.in_service(table)
            names, buses = unique_names(table, rows), self._wiring.buses(table, rows, "bus")
            kinds_of_row, kva = texts(rows, "type").str.lower(), self._phase_kva(table, rows)
            for at, (index, name) in enumerate(names.items()):
                name = f"{name}_{table}_{index}" if name in taken else name
                taken.add(name)
                if buses[index]:
                    yield name, buses[index], kinds_of_row[index] == "delta", kva[at]

    def _phase_kva(self, table: str, rows: pd.DataFrame) -> Complexes:
        """Shape (row, 3): what a load draws, or what a generator gives."""

        def column(name: str, default: float | None = None) -> Complexes:
            return np.asarray(self._tables.numbers(table, rows, name, default))

        if table.startswith("asymmetric"):
            mva = [column(f"p_{p}_mw", 0.0) + 1j * column(f"q_{p}_mvar", 0.0) for p in "abc"]
        elif table == "motor":
            mw = column("pn_mech_mw") * column("loading_percent", 100.0)
            mw /= np.asarray(positive(self._tables, table, rows, "efficiency_percent", 100.0))
            mva = [mw * (1 + 1j * np.tan(np.arccos(column("cos_phi")))) / 3] * 3
        else:
            mva = [(column("p_mw") + 1j * column("q_mvar", 0.0)) / 3] * 3
        return (
            np.transpose(np.array(mva) * column("scaling", 1.0)) * 1000 * _GENERATION.get(table, 1)
        )

    def _load(self, name: str, bus: str, is_delta: bool, kva: Complexes) -> list[str]:
        phases = np.flatnonzero(kva).tolist()
        if len(phases) == 1:
            return [self._element("load", name, bus, is_delta, kva[phases[0]], phases[0])]
        if np.all(kva == kva[0]):
            return self._by_phase("load", name, bus, is_delta, kva)
        if not np.allclose(
            kva[phases] / np.abs(kva[phases]), kva[phases[0]] / abs(kva[phases[0]]), atol=1e-4
        ):
            self._apart.append(name)
            return self._by_phase("load", name, bus, is_delta, kva)
        self.split_loads.add(name)
        return [
            self._element("load", part_name(name, leg), bus, is_delta, kva[phase], phase)
            for leg, phase in enumerate(phases)
        ]

    def _by_phase(
        self, kind: str, name: str, bus: str, is_delta: bool, kva: Complexes
    ) -> list[str]:
        if np.all(kva == kva[0]):
            return [self._element(kind, name, bus, is_delta, kva.sum(), None)]
        return [
            self._element(kind, f"{name}_{'abc'[phase]}", bus, is_delta, kva[phase], phase)
            for phase in np.flatnonzero(kva).tolist()
        ]

    def _element(
        self, kind: str, name: str, bus: str, is_delta: bool, kva: complex, phase: int | None
    ) -> str:
        kv = self._wiring.kv[bus]
        if phase is not None:
            bus += f".{phase + 1}" + (f".{(phase + 1) % 3 + 1}" if is_delta else "")
            kv /= 1 if is_delta else 3**0.5
        return (
            f"new {quoted(f'{kind}.{name}')} phases={3 if phase is None else 1} bus1={quoted(bus)} "
            f"conn={'delta' if is_delta else 'wye'} kv={kv} kw={kva.real} kvar={kva.imag}"
        )
