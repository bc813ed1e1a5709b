"""Read a pandapower network by writing it as OpenDSS elements, as `runpp_3ph` models them."""

from collections.abc import Iterator
from dataclasses import replace
from importlib.util import find_spec
from math import sqrt
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from networks.arrays import Complexes
from networks.errors import listed
from networks.model.feeder import Feeder
from networks.model.settings import FeederSettings
from networks.model.windings import Side
from networks.opendss.devices import part_name
from networks.opendss.flatten import flatten_text
from networks.opendss.reader import build_feeder
from networks.opendss.syntax import quoted
from networks.pandapower.grid import Grid, complete
from networks.pandapower.tables import Tables, tables_of_json, tables_of_network, texts
from networks.pandapower.wiring import Wiring, positive, unique_names

_STIFF_OHM_PER_KV2 = 1e-7  # The slack is ideal in the positive sequence.
_VOLTAGE_FACTOR = 1.1  # IEC 60909's, which pandapower applies to the short-circuit power.
_STAR_POINT = 9  # Not 4, which would make it the neutral of the bus's customers.
_YZN_FACTOR = 2 / sqrt(3)
_LOADS = ("load", "asymmetric_load", "motor")
_GENERATION = {"sgen": 1, "asymmetric_sgen": 1, "storage": -1}


def read_network(network: Any, settings: FeederSettings) -> Feeder:
    """Read a `pandapowerNet`."""
    return _build(tables_of_network(network), settings)


def read_json(path: Path, settings: FeederSettings) -> Feeder:
    """Read a file that `pandapower.to_json` wrote."""
    return _build(tables_of_json(path), settings)


def european_lv_path() -> Path:
    """pandapower's copy of the IEEE European LV feeder, found without importing pandapower."""
    package = find_spec("pandapower")
    assert package is not None and package.origin is not None
    return Path(package.origin).parent / "networks" / "IEEE_European_LV_On_Peak_566.json"


def read_european_lv(settings: FeederSettings) -> Feeder:
    """Read the IEEE European LV feeder."""
    path = european_lv_path()
    name = "IEEE European LV"
    return _build(replace(tables_of_json(path), name=name, origin=f"the {name} feeder"), settings)


def _build(tables: Tables, settings: FeederSettings) -> Feeder:
    assumptions: list[str] = []
    wiring = Wiring(tables, assumptions)
    grid = complete(tables, wiring, settings.strengthen, assumptions)
    injections = Injections(tables, wiring, assumptions)
    script = replace(
        flatten_text("\n".join([*network_commands(grid), *injections.commands]), tables.origin),
        coordinates=wiring.coordinates(),
        assumptions=assumptions,
        line_codes={line["name"]: line["std_type"] for line in grid.lines},
        line_circuits={line["name"]: (line["circuits"], line["derating"]) for line in grid.lines},
        split_loads=injections.split_loads,
        labels=injections.labels,
        storage_kwh=injections.storage_kwh,
        is_strengthened=True,
    )
    nameplates = {f"transformer.{row['name']}": _nameplate(row) for row in grid.transformers}
    feeder = build_feeder(script, settings, nameplates)
    return replace(feeder, name=tables.name, pandapower_json=grid.to_json(), refusals={})


def network_commands(grid: Grid) -> Iterator[str]:
    """Commands for the sources, lines, transformers and shunts."""
    yield f"set defaultbasefrequency={grid.frequency_hz}"
    for index, source in enumerate(grid.sources):
        yield _source("circuit.grid" if index == 0 else f"vsource.source{index}", source, grid)
    yield f"set voltagebases={sorted(set(grid.bus_kv.values()))}"
    yield from map(_line, grid.lines)
    for index, transformer in enumerate(grid.transformers):
        yield from _transformer(index, transformer, grid)
    for index, shunt in enumerate(grid.shunts):
        ohm = grid.bus_kv[shunt["bus"]] ** 2 / complex(shunt["p_mw"], -shunt["q_mvar"])
        yield _shunt(f"shunt{index}", shunt["bus"], ohm)


def _pair(value: complex) -> str:
    return f"[{value.real} {value.imag}]"


def _source(name: str, row: dict[str, Any], grid: Grid) -> str:
    kv = grid.bus_kv[row["bus"]]
    x_ohm = _VOLTAGE_FACTOR * kv**2 / row["s_sc_max_mva"] / sqrt(row["rx_max"] ** 2 + 1)
    stiff = 1j * _STIFF_OHM_PER_KV2 * kv**2
    negative = x_ohm * complex(row["rx_max"], 1)
    zero = x_ohm * row["x0x_max"] * complex(row["r0x0_max"], 1)
    return (
        f"new {name} bus1={quoted(row['bus'])} basekv={kv} pu={row['vm_pu']} "
        f"angle={row['va_degree']} z1={_pair(stiff)} z0={_pair(zero or stiff)} z2={_pair(negative)}"
    )


def _line(row: dict[str, Any]) -> str:
    return (
        f"new {quoted('line.' + row['name'])} bus1={quoted(row['from_bus'])} "
        f"bus2={quoted(row['to_bus'])} r1={row['r_ohm_per_km']} x1={row['x_ohm_per_km']} "
        f"c1={row['c_nf_per_km']} r0={row['r0_ohm_per_km']} x0={row['x0_ohm_per_km']} "
        f"c0={row['c0_nf_per_km']} length={row['length_km']} units=km "
        f"normamps={row['max_i_ka'] * 1000:.6g}"
    )


def _shunt(name: str, bus: str, ohm: complex, connection: str = "wye") -> str:
    return f"new reactor.{name} bus1={quoted(bus)} conn={connection} z={_pair(ohm)}"


def _leakage_pu(vk_percent: float, vkr_percent: float) -> complex:
    return complex(vkr_percent, sqrt(vk_percent**2 - vkr_percent**2)) / 100


def _nameplate(row: dict[str, Any]) -> list[Side]:
    """A Yzn is written as a Dyn, but each of its windings carries a line's current."""
    return [
        Side(
            row[f"rated_{side}_kv"],
            row["sn_mva"] * 1000,
            is_delta=side == "hv" and row["vector_group"] == "Dyn",
            tap=row[f"vn_{side}_kv"] / row[f"rated_{side}_kv"],
        )
        for side in ("hv", "lv")
    ]


def _transformer(index: int, row: dict[str, Any], grid: Grid) -> Iterator[str]:
    iron_pu = row["pfe_kw"] / 1000 / row["sn_mva"]
    core_pu = complex(iron_pu, -sqrt(max((row["i0_percent"] / 100) ** 2 - iron_pu**2, 0)))
    # pandapower puts the core in the middle of the leakage, and OpenDSS at the second winding.
    # This leakage and ratio give the low-voltage side the same Thevenin equivalent.
    half = _leakage_pu(row["vk_percent"], row["vkr_percent"]) / 2
    thevenin = half + half / (1 + half * core_pu)
    leakage_pu = thevenin / (1 - thevenin * core_pu)
    ratio = abs(1 + half * core_pu) / abs(1 + leakage_pu * core_pu)

    base_ohm = row["vn_lv_kv"] ** 2 / row["sn_mva"]
    path_pu, hv_shunt_pu, lv_shunt_pu = _zero_sequence_pu(row, base_ohm)
    star_ohm = (path_pu - leakage_pu) / 3 * base_ohm
    star = _STAR_POINT + index if abs(star_ohm) > 1e-6 * abs(leakage_pu) * base_ohm else 0

    # A delta-wye lags or leads by 30°, and each rotation of its phases lags by a further 120°.
    is_delta, shift = row["vector_group"] != "YNyn", round(row["shift_degree"])
    leads = shift % 120 == 90
    phases = ("1.2.3", "2.3.1", "3.1.2")[-((shift + 30) // 120) % 3 if is_delta else 0]
    if row["vn_hv_kv"] < row["vn_lv_kv"]:  # OpenDSS measures the shift from the higher voltage.
        leads = not leads
    hv_kv, lv_kv = grid.bus_kv[row["hv_bus"]], grid.bus_kv[row["lv_bus"]]
    kva, scale = row["sn_mva"] * row["df"] * 1000, 100 * row["df"]
    yield (
        f"new {quoted('transformer.' + row['name'])} phases=3 windings=2 "
        f"wdg=1 bus={quoted(row['hv_bus'])} conn={'delta' if is_delta else 'wye'} kv={hv_kv} "
        f"kva={kva:.7g} tap={row['vn_hv_kv'] / hv_kv * ratio} "
        f"wdg=2 bus={quoted(row['lv_bus'] + f'.{phases}.{star}')} conn=wye kv={lv_kv} "
        f"kva={kva:.7g} tap={row['vn_lv_kv'] / lv_kv} leadlag={'lead' if leads else 'lag'} "
        f"%loadloss={leakage_pu.real * scale} xhl={leakage_pu.imag * scale} "
        f"%noloadloss={core_pu.real * 100 / row['df']} %imag={-core_pu.imag * 100 / row['df']}"
    )
    if star:
        bus = quoted(f"{row['lv_bus']}.{star}")
        yield f"new reactor.star{index} phases=1 bus1={bus} z={_pair(star_ohm)}"
    for side, shunt_pu in (("hv", hv_shunt_pu), ("lv", lv_shunt_pu)):
        if shunt_pu:
            ohm = shunt_pu * row[f"vn_{side}_kv"] ** 2 / row["sn_mva"]
            yield _shunt(f"core{index}{side}", row[f"{side}_bus"], ohm)
            # This cancels it in every sequence but zero.
            yield _shunt(f"core{index}{side}_delta", row[f"{side}_bus"], -3 * ohm, "delta")


def _zero_sequence_pu(row: dict[str, Any], base_ohm: float) -> tuple[complex, complex, complex]:
    """The impedance through the low-voltage winding, and any shunt on each side (or zero)."""
    leakage = _leakage_pu(row["vk0_percent"], row["vkr0_percent"])
    core = abs(leakage) * row["mag0_percent"] / 100 * complex(row["mag0_rx"], 1)
    core /= abs(complex(row["mag0_rx"], 1))
    hv, lv = leakage * row["si0_hv_partial"], leakage * (1 - row["si0_hv_partial"])
    products = hv * lv + (hv + lv) * core
    earthing = 3 * complex(row["rn_ohm"], row["xn_ohm"]) / base_ohm
    if row["vector_group"] == "YNyn":
        return products / core + earthing, lv and products / lv, hv and products / hv
    if row["vector_group"] == "Yzn":
        return (lv + core) / _YZN_FACTOR + earthing, 0, 0
    return products / (hv + core) + earthing, 0, 0


class Injections:
    """The commands for loads and generators.

    Attributes:
        split_loads: The loads that are written as one part for each phase.
        labels: What the network calls each element's kind, by the name that the feeder gives it.
        storage_kwh: The size of each store, or zero, likewise.
    """

    def __init__(self, tables: Tables, wiring: Wiring, assumptions: list[str]) -> None:
        self._tables, self._wiring = tables, wiring
        self._apart: list[str] = []
        self.split_loads: set[str] = set()
        self.labels: dict[str, str] = {}
        self.storage_kwh: dict[str, float] = {}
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
            assumptions.append(
                "Outside a study, storage holds the power that the network gives it."
            )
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
            labels = kinds_of_row + " " + texts(rows, "profile").str.lower() + f" {table}"
            sizes_mwh = pd.to_numeric(texts(rows, "max_e_mwh"), errors="coerce").fillna(0.0)
            for at, (index, name) in enumerate(names.items()):
                name = f"{name}_{table}_{index}" if name in taken else name
                taken.add(name)
                known_as = f"generator.{name}" if table in _GENERATION else name
                for part in ("_a", "_b", "_c"):
                    self.labels.setdefault(known_as + part, labels[index])
                self.labels[known_as] = labels[index]
                if table == "storage":
                    self.storage_kwh[known_as] = 1000 * max(float(sizes_mwh[index]), 0.0)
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
