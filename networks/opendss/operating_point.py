"""Settle a circuit's frequency, voltage bases and source voltage."""

import numpy as np

from networks.errors import FeederError, listed
from networks.model.elements import Nodes
from networks.model.loads import Loads
from networks.opendss.branches import winding_kv
from networks.opendss.circuit import Circuit, Primitive
from networks.opendss.context import enabled_names, query
from networks.opendss.network import SUPPLY, is_transformer
from networks.opendss.script import Script
from networks.opendss.syntax import quoted

_SOURCE_SCALE = (0.75, 1.25)
_SUPPLY_OHM_PER_KV2 = 1e-5  # A millionth of the nominal voltage for each 100 kVA.


def set_frequency(circuit: Circuit, script: Script) -> float:
    """Put every source at the circuit's frequency: one at any other gives no voltage."""
    dss = circuit.dss
    frequency_hz = float(dss.Solution.Frequency())
    if script.frequency_hz is None:
        circuit.assumptions.append("The model states no frequency, so it is OpenDSS's 60 Hz.")
    sources = enabled_names(dss, "vsource")
    if not sources:
        raise FeederError(f"{circuit.origin}: every Vsource is disabled. Enable one.")
    for source in sources:
        if (own_hz := float(query(dss, source, "frequency"))) != frequency_hz:
            circuit.edit(source, frequency=frequency_hz)
            circuit.problems.append(
                f"{source} is at {own_hz:g} Hz, and was put at the circuit's {frequency_hz:g} Hz."
            )
    stated = {
        command.value("basefreq") for command in script.commands if command.kind == "linecode"
    }
    if stated & {"50", "50.0"} and script.frequency_hz is None:
        circuit.problems.append(
            "Line codes are given at 50 Hz in a 60 Hz circuit, so OpenDSS raises their reactance "
            "by a fifth. If the network is at 50 Hz, put `Set DefaultBaseFrequency=50` before "
            "`New Circuit`."
        )
    return frequency_hz


def meter_supply(circuit: Circuit) -> None:
    """Put a link of negligible impedance after the source, to stand for its transformer."""
    dss, source = circuit.dss, "vsource.source"
    bus, phases = query(dss, source, "bus1"), query(dss, source, "phases")
    ohm = _SUPPLY_OHM_PER_KV2 * float(query(dss, source, "basekv")) ** 2
    circuit.edit(source, bus1="supply_source")
    circuit.apply(f"new {SUPPLY} phases={phases} bus1=supply_source bus2={quoted(bus)} r=0 x={ohm}")
    circuit.assumptions.append(
        'The model has no transformer, so transformer_kva limits its source, named "supply".'
    )


def set_voltage_bases(circuit: Circuit, primitives: list[Primitive]) -> None:
    """Give each bus the nearest of the voltages that the sources and transformers are rated for."""
    dss = circuit.dss
    rated_kv = set()
    for item in primitives:
        if item.kind == "vsource":
            kv = float(query(dss, item.name, "basekv"))
            rated_kv.add(kv * 3**0.5 if item.node.shape[1] == 1 else kv)
        elif is_transformer(item):
            rated_kv.update(winding_kv(dss, item.name))
    if not any(command.startswith("set voltagebases") for command in circuit.commands):
        circuit.assumptions.append(
            "The model sets no voltage bases, so they come from its source and transformers."
        )
    circuit.apply(f"set voltagebases={sorted({float(f'{kv:.6g}') for kv in rated_kv})}")
    circuit.apply("calcvoltagebases")


def scale_sources(circuit: Circuit, nodes: Nodes, loads: Loads, target_v: float) -> float:
    """Scale the sources to give the median home a phase voltage at no load. Returns the factor."""
    legs = loads.legs
    chosen = loads.is_home[legs.load] if loads.is_home.any() else slice(None)
    found_v = float(np.median(np.abs(nodes.no_load_v[legs.plus[chosen]])))
    factor = target_v / found_v
    if not _SOURCE_SCALE[0] <= factor <= _SOURCE_SCALE[1]:
        raise FeederError(
            f"no_load_voltage_v is {target_v:g}, but the homes of {circuit.origin} are at "
            f"{found_v:.0f} V, phase to neutral.\nGive a voltage within a quarter of that, or none."
        )
    dss = circuit.dss
    for kind, key in (("vsource", "pu"), ("isource", "amps")):
        for source in enabled_names(dss, kind):
            circuit.edit(source, **{key: float(query(dss, source, key)) * factor})
    circuit.assumptions.append(
        f"The source is scaled by {factor:.4f}, which takes the homes from {found_v:.1f} V to "
        f"{target_v:g} V at no load."
    )
    if relays := enabled_names(dss, "regcontrol"):
        circuit.problems.append(
            "no_load_voltage_v scales the source, and the regulators will undo that as far as "
            f"their taps allow: {listed(relays)}. Change their vreg in the model instead."
        )
    return factor
