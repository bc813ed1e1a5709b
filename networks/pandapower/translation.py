"""Write a grid as OpenDSS elements with the sequence impedances that `runpp_3ph` gives it."""

from collections.abc import Iterator
from math import sqrt
from typing import Any

from networks.opendss.syntax import quoted
from networks.pandapower.grid import Grid

_STIFF_OHM_PER_KV2 = 1e-7  # The slack is ideal in the positive sequence.
_VOLTAGE_FACTOR = 1.1  # IEC 60909's, which pandapower applies to the short-circuit power.
_STAR_POINT = 9  # Not 4, which would make it the neutral of the bus's customers.
_YZN_FACTOR = 2 / sqrt(3)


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
