"""Compare the batch engine with OpenDSS or pandapower on every feeder in the data folder.

The reference shares no code with the reader: OpenDSS compiles the published files itself, and
pandapower loads the published JSON. Every load is driven, in heavy import and in heavy export.

    FEEDERWORTH_DATA=... python benchmarks/feeder_agreement.py [FEEDER...]

Give it only files that you trust: the references run whatever a file says.
"""

import logging
import os
import re
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import opendssdirect

from networks import Feeder, FeederError, Power, make_engine, read_feeder

VOLTAGE_TOLERANCE_PU = 1e-4
CURRENT_TOLERANCE = 0.005
STEPS = 6
ENTRY_FILES = ("**/*Master.dss", "**/Master.txt", "ieee/*Bus/*[13]*[t1].dss", "pandapower/*.json")
PLACEHOLDERS = {
    "ext_grid": {"s_sc_max_mva": 500.0, "rx_max": 0.2, "x0x_max": 1.0, "r0x0_max": 0.2},
    "line": {"r0_ohm_per_km": 1.0, "x0_ohm_per_km": 0.3, "c0_nf_per_km": 0.0},
    "trafo": {
        "vk0_percent": 5.0,
        "vkr0_percent": 1.0,
        "mag0_percent": 100.0,
        "mag0_rx": 0.0,
        "si0_hv_partial": 0.9,
    },
}


def heavy_power(feeder: Feeder) -> Power:
    """Uneven import, then export, scaled until some voltage has moved by a tenth or more."""
    rng = np.random.default_rng(0)
    loads, engine = feeder.loads, make_engine("batch", feeder)
    size_kw = np.where(loads.is_home, 1.0, np.abs(loads.kw))
    kw = 0.02 * size_kw[:, None] * rng.uniform(0, 2, (len(loads), STEPS))
    kw[:, STEPS // 2 :] *= -1
    every = np.arange(len(loads))
    no_load_v = np.abs(loads.legs.across(feeder.nodes.no_load_v))[loads.legs.first, None]
    for _ in range(80):
        flow = engine.solve(Power(kw, 0.3 * kw, loads=every))
        light = np.abs(flow.voltage_v / no_load_v - 1).max(axis=0) < 0.1
        if not light.any():
            break
        kw[:, light] *= 1.15
    kw[:, ~flow.solved] /= 1.5
    return Power(kw, 0.3 * kw, loads=every)


def worst_winding_kva(dss: Any, name: str) -> float:
    """A transformer's nameplate kVA, times its worst winding's share of its rated current."""
    active = dss.Transformers
    active.Name(name)
    phases, sides = dss.CktElement.NumPhases(), active.NumWindings()
    amperes = np.abs(np.array(active.WdgCurrents()).view(complex)).reshape(phases, sides, 2)
    if phases == 1:  # WdgCurrents is wrong for a one-phase delta, and not needed.
        amperes = np.abs(np.array(dss.CktElement.Currents()).view(complex)).reshape(1, sides, 2)
    kva, kv = np.empty((2, sides))
    for side in range(sides):
        active.Wdg(side + 1)
        kva[side] = active.kVA()
        kv[side] = active.kV() / (1 if phases == 1 or active.IsDelta() else np.sqrt(3))
    # The halves of a centre-tapped winding, if both are in use.
    if (phases, sides) == (1, 3) and amperes[0, 1:].min() > 1e-3 * amperes.max():
        kva[1:] = np.minimum(kva[1:], kva[0] / 2)
    return float((amperes.max(axis=(0, 2)) / (kva / phases / kv)).max() * kva.max())


def opendss_reference(
    path: Path, feeder: Feeder, power: Power, taps: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Loads' voltages, lines' currents and worst windings, from the files as OpenDSS reads them.

    Its controls run, starting from `taps`.
    """
    assert power.kvar is not None
    opendssdirect.Basic.AllowChangeDir(False)
    dss = opendssdirect.NewContext()
    dss.Basic.AllowEditor(False)
    # Some models state their frequency too late for their source, which then gives no voltage.
    stated = re.search(r"(?im)^set defaultbasef\w* *= *(\d+)", path.read_text(errors="replace"))
    dss(f"set defaultbasefrequency={stated[1] if stated else 60}")
    dss(f'redirect "{path}"')
    dss(f"set voltagebases={(np.unique(feeder.nodes.base_v) * np.sqrt(3) / 1000).tolist()}")
    dss("calcv\nset maxiterations=1000 maxcontroliter=100\nsolve")
    dss("set tolerance=1e-7")
    dss("batchedit load..* model=1 status=variable vminpu=0.005 vlowpu=0.001 vmaxpu=5")
    for kind in ("generator", "pvsystem", "storage"):
        dss(f"batchedit {kind}..* vminpu=0.1 vmaxpu=5")
    dss("set loadmult=1")
    voltage_v = np.empty(power.kw.shape)
    current_a = np.empty((len(feeder.lines), power.steps))
    winding_kva = np.empty((len(feeder.transformers), power.steps))
    for step in range(power.steps):
        for name, kw, kvar in zip(
            feeder.loads.names, power.kw[:, step], power.kvar[:, step], strict=True
        ):
            dss(f'edit "load.{name}" kw={kw} kvar={kvar}')
        for changer, tap in zip(feeder.tap_changers, taps[:, step], strict=True):
            dss(f"edit {changer.element} wdg={changer.winding} tap={tap}")
        # Converged() is not asked: it never holds if the model has a conductor joined to nothing.
        dss("solve")
        for load, name in enumerate(feeder.loads.names):
            dss.Loads.Name(name)
            volts = np.array(dss.CktElement.Voltages()).view(complex)
            voltage_v[load, step] = abs(volts[0] - volts[1 if dss.Loads.IsDelta() else -1])
        for line, name in enumerate(feeder.lines.names):
            dss.Lines.Name(name)
            amperes = np.array(dss.CktElement.Currents()).view(complex)
            current_a[line, step] = np.abs(amperes[: len(amperes) // 2]).max()
        winding_kva[:, step] = [worst_winding_kva(dss, name) for name in feeder.transformers.names]
    dss("clear")
    return voltage_v, current_a, winding_kva


def pandapower_reference(path: Path, feeder: Feeder, power: Power) -> tuple[np.ndarray, ...]:
    """The same from `runpp_3ph`, on the network as pandapower loads it."""
    import pandapower

    assert power.kvar is not None
    net = pandapower.from_json(str(path))
    _make_solvable(net)
    loads, lines = _rows_by_name(net, "load", "asymmetric_load"), _rows_by_name(net, "line")
    places = []
    for table, index in (loads[name] for name in feeder.loads.names):
        row = net[table].loc[index]
        share = np.array([1.0 if table == "load" else row[f"p_{p}_mw"] for p in "abc"])
        places.append((row["bus"], share / share.sum()))
    net.load["in_service"] = net.asymmetric_load["in_service"] = False
    buses, shares = (np.array(column) for column in zip(*places, strict=True))
    driven = [pandapower.create_asymmetric_load(net, bus) for bus in buses]
    phase_v = net.bus.loc[buses, "vn_kv"].to_numpy() * 1000 / np.sqrt(3)
    voltage_v, current_a, winding_kva = [], [], []
    transformers = _rows_by_name(net, "trafo")
    for kw, kvar in zip(power.kw.T, power.kvar.T, strict=True):
        for phase, share in zip("abc", shares.T, strict=True):
            net.asymmetric_load.loc[driven, f"p_{phase}_mw"] = kw * share / 1000
            net.asymmetric_load.loc[driven, f"q_{phase}_mvar"] = kvar * share / 1000
        pandapower.runpp_3ph(net, max_iteration=100, numba=False)
        per_unit = net.res_bus_3ph.loc[buses, [f"vm_{p}_pu" for p in "abc"]].to_numpy()
        voltage_v.append(per_unit[np.arange(len(buses)), (shares != 0).argmax(axis=1)] * phase_v)
        ka = net.res_line_3ph[[f"i_{p}_from_ka" for p in "abc"]].max(axis=1)
        current_a.append(ka[[lines[name][1] for name in feeder.lines.names]] * 1000)
        ka = net.res_trafo_3ph[[f"i_{p}_{side}_ka" for side in ("hv", "lv") for p in "abc"]]
        kv = np.repeat(net.trafo[["vn_hv_kv", "vn_lv_kv"]].to_numpy(), 3, axis=1)
        kva = (ka * kv).max(axis=1) * np.sqrt(3) * 1000  # No winding differs from its line here.
        winding_kva.append(kva[[transformers[name][1] for name in feeder.transformers.names]])
    return np.transpose(voltage_v), np.transpose(current_a), np.transpose(winding_kva)


def _make_solvable(net: Any) -> None:
    """Fill what `runpp_3ph` insists on. Where it is missing the loads are balanced, so any value
    gives the same answer."""
    import pandapower

    shorts = net.line[net.line["length_km"] == 0]
    for _, line in shorts.iterrows():
        pandapower.create_switch(net, line["from_bus"], line["to_bus"], "b")
    net.line.loc[shorts.index, "in_service"] = False
    # It passes over storage, and over an sgen of any type but wye or delta.
    for _, row in net.storage[net.storage["in_service"]].iterrows():
        pandapower.create_sgen(
            net, row["bus"], -row["p_mw"], -row["q_mvar"], scaling=row["scaling"]
        )
    net.sgen["type"] = "wye"
    for table, values in PLACEHOLDERS.items():
        for column, value in values.items():
            net[table][column] = net[table][column].fillna(value) if column in net[table] else value
    net.trafo["vector_group"] = "Dyn"


def _rows_by_name(net: Any, *tables: str) -> dict[str, tuple[str, int]]:
    rows = {}
    for table in tables:
        for index, given in net[table]["name"].items():
            name = " ".join(given.lower().split()) if isinstance(given, str) else ""
            rows[name] = rows[f"{name or table}_{index}"] = (table, index)
    return rows


def compare(path: Path) -> tuple[str, bool]:
    """The cells of a feeder's row, and whether it agrees within the tolerances or is refused."""
    try:
        feeder = read_feeder(path)
        engine = make_engine("batch", feeder)
    except FeederError as error:
        return f"| | | refused: {str(error).splitlines()[0].split(': ')[-1]}", True
    power = heavy_power(feeder)
    flow = engine.solve(power)
    voltage_v, current_a, winding_kva = (
        pandapower_reference(path, feeder, power)
        if path.suffix == ".json"
        else opendss_reference(path, feeder, power, flow.taps)
    )
    voltage_pu = np.max(np.abs(flow.voltage_v - voltage_v) / feeder.loads.nominal_v[:, None])
    rating_a = feeder.lines.rating_a[:, None]
    loaded = current_a > 0.01 * np.where(np.isfinite(rating_a), rating_a, 400)
    current = np.max(np.abs(flow.line_current_a - current_a)[loaded] / current_a[loaded], initial=0)
    loaded = winding_kva > 0.01 * feeder.transformers.rating_kva[:, None]
    winding = np.max(np.abs(flow.worst_winding_kva[loaded] / winding_kva[loaded] - 1), initial=0)
    agrees = voltage_pu <= VOLTAGE_TOLERANCE_PU and max(current, winding) <= CURRENT_TOLERANCE
    dead = f", {len(feeder.dead_loads)} dead left out" if feeder.dead_loads else ""
    errors = f"{voltage_pu:.1e} | {current:.4%} | {winding:.4%}"
    return f"{len(feeder.loads):,}{dead} | {errors}", bool(agrees)


def main(files: list[str]) -> int:
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    paths = {file: Path(file).resolve() for file in files}
    if not paths:
        folder = Path(os.environ["FEEDERWORTH_DATA"]).resolve() / "feeders"
        found = sorted({path for pattern in ENTRY_FILES for path in folder.glob(pattern)})
        paths = {path.relative_to(folder).as_posix(): path for path in found}
    print("| Feeder | Loads | Voltage, pu | Line current | Worst winding |\n" + "|---" * 5 + "|")
    differing = []
    for name, path in paths.items():
        cells, agrees = compare(path)
        if not agrees:
            differing.append(name)
        print(f"| {name} | {cells} |", flush=True)
    if differing:
        tolerances = f"{VOLTAGE_TOLERANCE_PU:.0e} pu or {CURRENT_TOLERANCE:.1%} of a current"
        print(f"\nThese differ by more than {tolerances}: {', '.join(differing)}.")
    return 1 if differing else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
