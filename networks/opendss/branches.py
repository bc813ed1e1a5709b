"""What a model says of its lines and transformers, and strengthening them."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from networks.arrays import Complexes, Floats, Ints
from networks.errors import counted, listed
from networks.model.elements import GROUND
from networks.model.loads import Loads
from networks.model.ratings import LineFacts
from networks.model.windings import Side, Windings, join_windings, winding_weights
from networks.opendss.circuit import Circuit, Primitive
from networks.opendss.context import Dss, each, query
from networks.opendss.network import SUPPLY, Network
from networks.opendss.script import Script
from networks.opendss.syntax import length_unit

_DEFAULT_RATING_A = 400.0
# By OpenDSS's code for the unit: none, mi, kft, km, m, ft, in, cm, mm.
_METRES = (np.nan, 1609.344, 304.8, 1000.0, 1.0, 0.3048, 0.0254, 0.01, 0.001)
_SWITCH_LENGTH = 0.001
# Cables have 0.2 to 0.7 mH/km, and bare wires 0.8 or more. A lone conductor includes its return.
_OVERHEAD_MH_PER_KM, _OVERHEAD_LOOP_MH_PER_KM = 0.7, 1.2
# Bare wires have about 10 nF/km. Above this range is OpenDSS's default, taken for a metre or foot.
_CABLE_NF_PER_KM = (50, 2000)
_TRANSFORMERS = ("transformer", "autotrans")
_DEFAULT_NORMAL_SHARE = 1.1
_SAME_VOLTAGE = 1.2
# A regulator's impedance is 1% or less of the power that passes, and a transformer's 2% or more.
_REGULATOR_PERCENT = 1.5


def line_facts(circuit: Circuit, script: Script, lines: list[Primitive]) -> LineFacts:
    """Read the lines, telling stated ratings from OpenDSS's default."""
    dss, active = circuit.dss, circuit.dss.Lines
    code_units = {name: int(dss.LineCodes.Units()) for name in each(dss.LineCodes)}
    forgotten_units = {  # OpenDSS forgets a line's units if impedances follow them.
        name: length_unit(given.value) for name, given in script.last_given("line", "units").items()
    }
    at_default = script.stating("normamps", _DEFAULT_RATING_A)
    wires_at_default = any(re.match("wiredata|cndata|tsdata", name) for name in at_default)
    codes, rows, unitless = [], [], []
    for name, line in zip(each(active), lines, strict=True):
        code, geometry = active.LineCode().lower(), active.Geometry().lower()
        length, unit = active.Length(), int(active.Units()) or code_units.get(code, 0)
        unit = unit or forgotten_units.get(name, 0)
        is_switch = active.IsSwitch() or (not unit and length <= _SWITCH_LENGTH)
        if not unit and not is_switch:
            unitless.append(name)
        length_m = 0.0 if is_switch else length * (_METRES[unit] if unit else 1000.0)
        rating_a = active.NormAmps()
        owners = {f"line.{name}", f"linecode.{code}", f"linegeometry.{geometry}"}
        is_stated = rating_a > 0 and (
            rating_a != _DEFAULT_RATING_A
            or (wires_at_default and not code)
            or not at_default.isdisjoint({*owners, "line.*", "linecode.*"})
        )
        circuits, derating = script.line_circuits.get(name, (1.0, 1.0))
        per_km = 1000 / length_m if length_m else 0.0
        ohm_per_km = _per_phase(_impedance_ohm(line)) * per_km * circuits
        is_overhead = _is_overhead(dss, line, ohm_per_km, per_km / circuits)
        codes.append(code or geometry or script.line_codes.get(name, ""))
        rating_a = rating_a if is_stated else np.nan
        rows.append(
            (length_m, rating_a, ohm_per_km.real, circuits, derating, is_switch, is_overhead)
        )
    if unitless:
        circuit.problems.append(
            f"The model gives no unit of length for {counted(len(unitless), 'line')}, so km is "
            f"assumed: {listed(unitless)}. Overloaded length and estimated ratings depend on it."
        )
    lengths, stated, ohms, parallel, deratings, switch, overhead = np.array(rows).reshape(-1, 7).T
    return LineFacts(
        tuple(codes), lengths, stated, ohms, switch > 0, overhead > 0, parallel, deratings
    )


def _impedance_ohm(line: Primitive) -> Complexes:
    width = line.node.shape[1]
    transfer = -line.admittance_s[:width, width:]
    return np.linalg.inv(transfer) if transfer.diagonal().all() else np.linalg.pinv(transfer)


def _per_phase(matrix: Complexes) -> complex:
    """One phase conductor's impedance or admittance, less what all conductors share."""
    phases = matrix[:3, :3]
    width, own = len(phases), np.trace(phases)
    return complex(own / width - (phases.sum() - own) / max(width * (width - 1), 1))


def _is_overhead(dss: Dss, line: Primitive, ohm_per_km: complex, per_km: float) -> bool:
    """Wires that hang apart have several times a cable's reactance, and little capacitance.

    Args:
        per_km: Turns the line's shunt admittance into that of a km of one circuit.
    """
    width, frequency_hz = line.node.shape[1], dss.Solution.Frequency()
    least_mh = _OVERHEAD_MH_PER_KM if width > 1 else _OVERHEAD_LOOP_MH_PER_KM
    if 1000 * ohm_per_km.imag / (2 * np.pi * frequency_hz) < least_mh:
        return False
    nf_per_km = 1e9 * _per_phase(_shunt_s(line)).imag * per_km / (2 * np.pi * frequency_hz)
    is_cable = _CABLE_NF_PER_KM[0] < nf_per_km < _CABLE_NF_PER_KM[1]
    return not is_cable and not query(dss, line.name, "linetype").lower().startswith("ug")


def _shunt_s(line: Primitive) -> Complexes:
    width = line.node.shape[1]
    return 2 * (line.admittance_s[:width, :width] + line.admittance_s[:width, width:])


def stated_kva(circuit: Circuit, script: Script, transformers: list[str]) -> list[float]:
    """Each transformer's `normhkva` if the model gives one, or else its largest winding's kVA."""
    dss, ratings, stated = circuit.dss, [], []
    given = {kind: script.last_given(kind, "normhkva") for kind in (*_TRANSFORMERS, "xfmrcode")}
    for element in transformers:
        kind, _, name = element.partition(".")
        kvas = numbers(query(dss, element, "kvas"))
        code = query(dss, element, "xfmrcode").lower() if kind == "transformer" else ""
        share = float(query(dss, element, "normhkva")) / kvas[0]
        # OpenDSS goes back to its default, and forgets normhkva, whenever a kVA follows it.
        if abs(share / _DEFAULT_NORMAL_SHARE - 1) < 1e-5:
            written = given[kind].get(name) or given["xfmrcode"].get(code)
            share = _number(written.value, kvas[0]) / kvas[0] if written else 1.0
        share = share if share > 0 else 1.0
        ratings.append(float(f"{share * max(kvas):.10g}"))
        stated += [name] * (ratings[-1] != float(f"{max(kvas):.10g}"))
    if stated:
        circuit.assumptions.append(
            f"The rating of {counted(len(stated), 'transformer')} is the model's normhkva, and not "
            f"the nameplate kVA: {listed(stated)}."
        )
    return ratings


def regulators(dss: Dss, transformers: list[str], strengthened: float) -> set[str]:
    """Those with one voltage on all sides, and a tap control or next to no impedance.

    Args:
        strengthened: What their impedances have already been divided by.
    """
    controls = dss.RegControls.AllNames() if dss.RegControls.Count() else []
    controlled = {query(dss, f"regcontrol.{name}", "transformer").lower() for name in controls}
    found = set()
    for element in transformers:
        kind, _, name = element.partition(".")
        kvs = numbers(query(dss, element, "kvs"))
        if max(kvs) < _SAME_VOLTAGE * min(kvs) and (
            name in controlled
            or kind == "autotrans"
            or numbers(query(dss, element, "xscarray"))[0] * strengthened < _REGULATOR_PERCENT
        ):
            found.add(element)
    return found


def read_windings(
    circuit: Circuit, network: Network, loads: Loads, known: Mapping[str, Sequence[Side]]
) -> Windings:
    """Every transformer's windings. `known` has the nameplates that the circuit does not show."""
    dss, elements, first = circuit.dss, network.elements, len(network.line_buses)
    chosen = range(first, first + len(network.transformer_buses))
    entry = np.cumsum([0, *np.diff(elements.start) ** 2])
    weights, one_sided = [], []
    for index in chosen:
        name, node = elements.names[index], elements.node[slice(*elements.start[index : index + 2])]
        admittance_s = elements.admittance_s[entry[index] : entry[index + 1]].reshape(len(node), -1)
        phases = int(query(dss, name, "phases"))
        if name == SUPPLY:
            kv = network.nodes.base_v[node[-1]] / 1000 * (3**0.5 if phases > 1 else 1)
            sides: Sequence[Side] = [Side(kv, 1.0)] * 2
        else:
            sides = known.get(name) or _sides(dss, name)
        if _is_centre_tapped(sides, node):
            if _uses_both_halves(network, loads, network.transformer_buses[index - first, 1]):
                # Models give each half the whole kVA, as the base of its impedance.
                sides = [
                    sides[0],
                    *(replace(s, kva=min(s.kva, sides[0].kva / 2)) for s in sides[1:]),
                ]
            else:
                one_sided.append(name.partition(".")[2])
        found = winding_weights(sides, phases, admittance_s)
        if name.startswith("autotrans."):
            # Its rating is of the power that passes through, which the series winding carries.
            found[1] = found[0]
        weights.append(found)
    if one_sided:
        circuit.assumptions.append(
            f"All the loads of {counted(len(one_sided), 'centre-tapped transformer')} are on one "
            "half of the winding, so that half is taken to carry the kVA that the model gives it, "
            f"as it would with the halves in parallel: {listed(one_sided)}."
        )
    return join_windings(weights, elements.start[first : chosen.stop], elements.metered)


def _sides(dss: Dss, transformer: str) -> list[Side]:
    kvs, kvas, taps = (numbers(query(dss, transformer, key)) for key in ("kvs", "kvas", "taps"))
    is_delta = [
        word == "delta" for word in re.findall(r"\w+", query(dss, transformer, "conns").lower())
    ]
    if transformer.startswith("autotrans."):
        is_delta = [False] * len(kvs)
    return [Side(*values) for values in zip(kvs, kvas, is_delta, taps, strict=True)]


def _is_centre_tapped(sides: Sequence[Side], node: Ints) -> bool:
    if (len(sides), len(node)) != (3, 6):
        return False
    return sides[1].kv == sides[2].kv and bool(set(node[2:4]) & set(node[4:]))


def _uses_both_halves(network: Network, loads: Loads, secondary: int) -> bool:
    """Whether the loads behind a bus are joined to wires of opposite voltage."""
    nodes = network.nodes
    used = np.setdiff1d([loads.legs.plus, loads.legs.minus], [GROUND])
    used = used[network.zone[nodes.bus[used]] == network.zone[secondary]]
    voltage_pu = nodes.no_load_v[used] / nodes.base_v[used]
    live_pu = voltage_pu[np.abs(voltage_pu) > 0.3]
    return not len(live_pu) or bool(np.any((live_pu / live_pu[0]).real < 0))


def winding_kv(dss: Dss, transformer: str) -> list[float]:
    """The line voltages of the systems that a transformer's windings may belong to."""
    rated = numbers(query(dss, transformer, "kvs"))
    return rated + [kv * 3**0.5 for kv in rated if dss.CktElement.NumPhases() == 1]


def strengthen(circuit: Circuit, primitives: list[Primitive], factor: float) -> None:
    """Divide the resistance of lines and the impedance of transformers by a factor."""
    dss = circuit.dss
    frequency_hz = dss.Solution.Frequency()
    for item in primitives:
        if item.kind == "line":
            impedance, shunt_s = _impedance_ohm(item), _shunt_s(item)
            if not impedance.diagonal().all():  # An open conductor hides its impedance.
                circuit.problems.append(f"{item.name} is partly open, and was not strengthened.")
                continue
            circuit.edit(
                item.name,
                rmatrix=_triangle(impedance.real / factor),
                xmatrix=_triangle(impedance.imag),
                cmatrix=_triangle(np.round(shunt_s.imag / (2 * np.pi * frequency_hz) * 1e9, 6)),
                units="none",
                length=1,
                basefreq=frequency_hz,
            )
        elif item.kind in _TRANSFORMERS:
            scaled = {
                name: str([value / factor for value in numbers(query(dss, item.name, name))])
                for name in ("%rs", "xscarray")
            }
            circuit.edit(item.name, **scaled)


def _triangle(matrix: Floats) -> str:
    rows = (row[: index + 1] for index, row in enumerate(matrix.tolist()))
    return "[" + "|".join(" ".join(f"{value + 0:.10g}" for value in row) for row in rows) + "]"


def numbers(array: str) -> list[float]:
    """The values of an array as OpenDSS writes one."""
    return [float(word) for word in re.split(r"[\s,\[\]()]+", array) if word]


def _number(text: str, otherwise: float) -> float:
    with suppress(ValueError):
        return float(text)
    return otherwise
