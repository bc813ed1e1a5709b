"""Build a feeder from a flattened model. OpenDSS computes every admittance."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from opendssdirect import DSSException

from networks.arrays import Floats
from networks.errors import FeederError, counted, listed
from networks.model.customers import Customers
from networks.model.feeder import Feeder, Lines, Transformers
from networks.model.loads import Loads
from networks.model.ratings import (
    LineFacts,
    describe_line_ratings,
    line_ratings,
    transformer_ratings,
)
from networks.model.settings import FeederSettings
from networks.model.windings import Side, Windings
from networks.opendss import branches, devices
from networks.opendss.circuit import Circuit, reason
from networks.opendss.context import enabled_names, private_context
from networks.opendss.controls import read_tap_changers, settle_controls
from networks.opendss.energised import prune
from networks.opendss.flatten import flatten
from networks.opendss.homes import describe_devices, settle_homes
from networks.opendss.network import Network, is_transformer, node_names, read_network, unearthed
from networks.opendss.operating_point import (
    meter_supply,
    scale_sources,
    set_frequency,
    set_voltage_bases,
)
from networks.opendss.script import Script
from networks.opendss.shapes import ModelShapes


def read_opendss(path: Path, settings: FeederSettings) -> Feeder:
    """Read an OpenDSS model."""
    return build_feeder(flatten(path), settings)


def build_feeder(
    script: Script, settings: FeederSettings, nameplates: Mapping[str, Sequence[Side]] | None = None
) -> Feeder:
    """Compile a script, apply the settings, and read back the part that is energised.

    Args:
        nameplates: Of the transformers that the script gives only an equivalent of.
    """
    with private_context() as dss:
        try:
            return _build(Circuit(dss, script), script, settings, nameplates or {})
        except DSSException as error:
            raise FeederError(f"{script.origin} does not compile: {reason(error)}") from None


def _build(
    circuit: Circuit,
    script: Script,
    settings: FeederSettings,
    nameplates: Mapping[str, Sequence[Side]],
) -> Feeder:
    dss = circuit.dss
    frequency_hz = set_frequency(circuit, script)
    dead, unreached = prune(circuit)
    primitives = circuit.primitives()
    facts = branches.line_facts(circuit, script, [p for p in primitives if p.kind == "line"])
    transformers = [item.name for item in primitives if is_transformer(item)]
    stated_kva = branches.stated_kva(circuit, script, transformers)
    strengthened = settings.strengthen if script.is_strengthened else 1
    regulators = branches.regulators(dss, transformers, strengthened)
    if script.is_strengthened:
        facts = replace(
            facts, resistance_ohm_per_km=facts.resistance_ohm_per_km * settings.strengthen
        )
    elif settings.strengthen != 1:
        branches.strengthen(circuit, primitives, settings.strengthen)
    if not transformers and isinstance(settings.transformer_kva, float):
        meter_supply(circuit)
        stated_kva = [settings.transformer_kva]
    set_voltage_bases(circuit, primitives)
    controls = settle_controls(circuit)
    network = read_network(circuit, facts.length_m, regulators, script.coordinates)
    tap_changers = read_tap_changers(dss, network.elements, circuit.origin)
    foreign = devices.unmodelled(dss)
    loads, generators, customers, dead_loads = _read_devices(
        circuit, script, network, dead, unreached, settings
    )
    windings = branches.read_windings(circuit, network, loads, nameplates)
    if floating := unearthed(network, (loads, generators)):
        circuit.problems.append(
            "These are connected to earth on a circuit that has none, so there may be no "
            f"solution: {listed(floating)}. Give them conn=delta, or earth their transformer."
        )
    nodes = network.nodes
    if settings.no_load_voltage_v is not None:
        factor = scale_sources(circuit, nodes, loads, settings.no_load_voltage_v)
        nodes = replace(nodes, source_a=nodes.source_a * factor, no_load_v=nodes.no_load_v * factor)

    refusals = {"pandapower": "it was not read from a pandapower network. Use batch or opendss."}
    if foreign:
        refusals["batch"] = (
            f"it cannot model {listed(foreign)}.\nUse the opendss engine, or disable them."
        )
    lines = _lines(network, facts, settings)
    return Feeder(
        name=dss.Circuit.Name(),
        frequency_hz=frequency_hz,
        buses=network.buses,
        nodes=nodes,
        elements=network.elements,
        lines=lines,
        transformers=_transformers(network, np.array(stated_kva), windings, loads, settings),
        loads=loads,
        generators=generators,
        dead_loads=dead_loads,
        controls=controls,
        script="\n".join(circuit.commands),
        pandapower_json=None,
        refusals=refusals,
        assumptions=(
            *circuit.assumptions,
            *describe_line_ratings(lines.rating_source, lines.is_overhead),
        ),
        problems=tuple(circuit.problems),
        tap_changers=tap_changers,
        customers=customers,
    )


def _read_devices(
    circuit: Circuit,
    script: Script,
    network: Network,
    dead: list[str],
    unreached_names: set[str],
    settings: FeederSettings,
) -> tuple[Loads, Loads, Customers, tuple[str, ...]]:
    dss, nodes, shapes = circuit.dss, network.nodes, ModelShapes(script)
    names = node_names(network.buses, nodes)
    unreached = np.array([*(name in unreached_names for name in names), False])
    loads, generators = (
        [devices.live_legs(device, nodes, unreached) for device in found]
        for found in (devices.read_loads(dss, script), devices.read_generators(dss, shapes))
    )
    unsupplied = [f"load.{load.name}" for load in loads if not load.legs]
    unsupplied += [generator.name for generator in generators if not generator.legs]
    circuit.disable(unsupplied)
    dead = dead + unsupplied
    loads, generators = (
        [device for device in found if device.legs] for found in (loads, generators)
    )
    dead_loads = tuple(name.removeprefix("load.") for name in dead if name.startswith("load."))
    dead_loads = tuple(
        dict.fromkeys(devices.whole_name(name, script.split_loads) for name in dead_loads)
    )
    _report_dead(circuit, dead, [*loads, *generators], bool(loads), settings)

    if storage := enabled_names(dss, "storage"):
        circuit.assumptions.append(
            f"Outside a study, storage holds the power that the model gives it: {listed(storage)}."
        )
    joined = devices.join_parts(loads, script.split_loads)
    described = describe_devices(circuit, script, joined, generators, nodes)
    devices.fix_powers(circuit, loads, generators, names)
    loads = devices.with_true_ratings(circuit, joined, nodes)
    generators = devices.with_true_ratings(circuit, generators, nodes)
    settled = settle_homes(
        circuit, described, loads, generators, dead_loads, nodes, names, shapes, settings
    )
    return (*settled, dead_loads)


def _report_dead(
    circuit: Circuit,
    dead: list[str],
    live: list[devices.Device],
    has_loads: bool,
    settings: FeederSettings,
) -> None:
    names = [name.removeprefix("load.") for name in dead]
    mend = "Close the switch, or add the line, that should supply them"
    if not has_loads:
        raise FeederError(
            f"{circuit.origin}: no source reaches any of its loads: {listed(names)}.\n{mend}, and "
            "check that the source's bus is on the network."
            if names
            else f"{circuit.origin} has no loads. Add one for each customer."
        )
    if dead and settings.dead_loads == "refuse":
        raise FeederError(
            f"{circuit.origin}: no source reaches {listed(names)}.\n"
            f'{mend}, or set dead_loads = "exclude".'
        )
    if dead:
        circuit.problems.append(
            f"No source reaches {counted(len(dead), 'dead load')}, left out of every result: "
            f"{listed(names)}. {mend}."
        )
    if partial := [device.name for device in live if not device.is_whole]:
        circuit.problems.append(
            f"No source reaches some phases of {counted(len(partial), 'load')}, so only the live "
            f"phases' share of their power is drawn: {listed(partial)}. Check their buses' phases."
        )


def _short_names(network: Network, start: int, count: int) -> tuple[str, ...]:
    return tuple(name.partition(".")[2] for name in network.elements.names[start : start + count])


def _lines(network: Network, facts: LineFacts, settings: FeederSettings) -> Lines:
    rating_a, sources = line_ratings(facts, settings)
    names = _short_names(network, 0, len(facts.codes))
    return Lines(
        names, network.line_buses, facts.length_m, rating_a, sources, facts.codes, facts.is_overhead
    )


def _transformers(
    network: Network,
    stated_kva: Floats,
    windings: Windings,
    loads: Loads,
    settings: FeederSettings,
) -> Transformers:
    buses, zone = network.transformer_buses, network.zone
    names = _short_names(network, len(network.line_buses), len(buses))
    serves_homes = ~network.is_regulator & np.isin(
        zone[buses[:, 1]], zone[loads.bus[loads.is_home]]
    )
    rating_kva = transformer_ratings(names, stated_kva, serves_homes, settings)
    return Transformers(names, buses, rating_kva, network.is_regulator, serves_homes, windings)
