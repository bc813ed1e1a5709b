"""Compare the batch engine with OpenDSS or pandapower on every feeder in the data folder.

The reference shares no code with the reader: OpenDSS compiles the published files itself, and
pandapower loads the published JSON. Every load is driven, in heavy import and in heavy export.

    FEEDERWORTH_DATA=... python benchmarks/feeder_agreement.py
"""

import logging
import os
import sys
import warnings
from pathlib import Path

import numpy as np
import opendssdirect

from networks import Feeder, FeederError, Power, make_engine, read_feeder

VOLTAGE_TARGET_PU = 1e-4
CURRENT_TARGET = 0.005
STEPS = 6
ENTRY_FILES = ("**/*Master.dss", "**/Master.txt", "ieee/*Bus/*[13]*[t1].dss", "pandapower/*.json")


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
        flow = engine.solve(Power(kw, 0.3 * np.maximum(kw, 0), loads=every))
        light = np.abs(flow.voltage_v / no_load_v - 1).max(axis=0) < 0.1
        kw[:, light] *= 1.15
    return Power(kw, 0.3 * np.maximum(kw, 0), loads=every)


def opendss_reference(path: Path, feeder: Feeder, power: Power) -> tuple[np.ndarray, np.ndarray]:
    """Each load's voltage and each line's current, from the files as OpenDSS reads them."""
    assert power.kvar is not None
    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    dss(f"set defaultbasefrequency={feeder.frequency_hz}")
    dss(f'redirect "{path}"')
    dss(f"set voltagebases={(np.unique(feeder.nodes.base_v) * np.sqrt(3) / 1000).tolist()}")
    dss(
        "calcv\nset maxiterations=100 maxcontroliter=100\nsolve\nset controlmode=off tolerance=1e-7"
    )
    dss("batchedit load..* model=1 status=variable vminpu=0.1 vlowpu=0.05 vmaxpu=5")
    voltage_v = np.empty(power.kw.shape)
    current_a = np.empty((len(feeder.lines), power.steps))
    for step in range(power.steps):
        for name, kw, kvar in zip(
            feeder.loads.names, power.kw[:, step], power.kvar[:, step], strict=True
        ):
            dss(f"edit load.{name} kw={kw} kvar={kvar}")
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
    dss("clear")
    return voltage_v, current_a


def pandapower_reference(path: Path, feeder: Feeder, power: Power) -> tuple[np.ndarray, np.ndarray]:
    """The same from `runpp`. These networks' loads are balanced, so it needs no assumed data."""
    import pandapower

    assert power.kvar is not None
    net = pandapower.from_json(str(path))
    shorts = net.line[net.line["length_km"] == 0]
    for _, line in shorts.iterrows():
        pandapower.create_switch(net, line["from_bus"], line["to_bus"], "b")
    net.line = net.line.drop(shorts.index)
    voltage_v, current_a = [], []
    for kw, kvar in zip(power.kw.T, power.kvar.T, strict=True):
        net.load["p_mw"], net.load["q_mvar"] = kw / 1000, kvar / 1000
        pandapower.runpp(net, numba=False)
        phase_v = net.res_bus["vm_pu"] * net.bus["vn_kv"] * 1000 / np.sqrt(3)
        voltage_v.append(phase_v[net.load["bus"]])
        current_a.append(net.res_line["i_from_ka"] * 1000)
    return np.transpose(voltage_v), np.transpose(current_a)


def compare(path: Path) -> tuple[str, bool]:
    """The cells of a feeder's row, and whether it meets the targets or is refused."""
    try:
        feeder = read_feeder(path)
    except FeederError as error:
        return f"| | | refused: {str(error).splitlines()[0].split(': ')[-1]}", True
    power = heavy_power(feeder)
    flow = make_engine("batch", feeder).solve(power)
    reference = pandapower_reference if path.suffix == ".json" else opendss_reference
    voltage_v, current_a = reference(path, feeder, power)
    voltage_pu = np.max(np.abs(flow.voltage_v - voltage_v) / feeder.loads.nominal_v[:, None])
    rating_a = feeder.lines.rating_a[:, None]
    loaded = current_a > 0.01 * np.where(np.isfinite(rating_a), rating_a, 400)
    current = np.max(np.abs(flow.line_current_a - current_a)[loaded] / current_a[loaded])
    meets = bool(voltage_pu <= VOLTAGE_TARGET_PU and current <= CURRENT_TARGET)
    dead = f", {len(feeder.dead_loads)} dead left out" if feeder.dead_loads else ""
    verdict = "meets" if meets else "MISSES"
    return f"{len(feeder.loads):,}{dead} | {voltage_pu:.1e} | {current:.4%} | {verdict}", meets


def main() -> int:
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    folder = Path(os.environ["FEEDERWORTH_DATA"]).resolve() / "feeders"
    print(f"Targets: {VOLTAGE_TARGET_PU:.0e} pu, and {CURRENT_TARGET:.1%} of each current.\n")
    print("| Feeder | Loads | Voltage, pu | Line current | |\n|---|---|---|---|---|")
    all_meet = True
    for path in sorted({path for pattern in ENTRY_FILES for path in folder.glob(pattern)}):
        cells, meets = compare(path)
        all_meet &= meets
        print(f"| {path.relative_to(folder).as_posix()} | {cells} |", flush=True)
    return 0 if all_meet else 1


if __name__ == "__main__":
    sys.exit(main())
