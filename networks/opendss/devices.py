"""Read loads and generators, and leave them in the circuit as every engine will treat them."""

import math
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from networks.arrays import Bools, Floats
from networks.errors import FeederError, counted, listed
from networks.model.elements import GROUND, Nodes
from networks.model.loads import CONSTANT_POWER, NO_SHAPE, Legs, Loads, Shape
from networks.opendss.circuit import Circuit
from networks.opendss.context import Dss, each, enabled_names, query
from networks.opendss.script import Script
from networks.opendss.shapes import ModelShapes, ShapeUse
from networks.opendss.syntax import is_delta, quoted

# OpenDSS turns a load into an impedance outside this band, which by default is 0.95 to 1.05.
WIDE_BAND = {"vminpu": 0.002, "vmaxpu": 1000}
_LOAD_BAND = " ".join(f"{key}={value}" for key, value in WIDE_BAND.items()) + " vlowpu=0.001"
_IMPEDANCE = (1.0, 0.0, 0.0, 0.0)
_CURRENT = (0.0, 1.0, 0.0, 0.0)
_LOAD_MODELS = {
    2: (_IMPEDANCE, _IMPEDANCE),
    3: (CONSTANT_POWER, _IMPEDANCE),
    5: (_CURRENT, _CURRENT),
    7: (CONSTANT_POWER, _IMPEDANCE),
}
_GENERATOR_AS_LOAD_MODEL = {2: 2, 4: 6, 5: 7}
_HOLDS_VOLTAGE = 3
_FIXED_STATUS, _EXEMPT_STATUS = 1, 2
_DEAD_PU = 0.1
_MISRATED = 1.35
_LEG_PER_PHASE_VOLTAGE = np.array([1, 3**0.5, 2])


@dataclass(frozen=True)
class Device:
    """A load, or a generator as a negative load. `legs` are pairs of nodes, each with a share."""

    name: str
    legs: tuple[tuple[int, int], ...]
    shares: tuple[float, ...]
    kw: float
    kvar: float
    nominal_v: float
    voltage_model: tuple[tuple[float, ...], ...]
    shape: ShapeUse | None

    @property
    def is_whole(self) -> bool:
        """Whether it has all its legs."""
        return math.isclose(sum(self.shares), 1)


def stand_in(generator: str) -> str:
    """The name of the load that takes the place of a generator, given as "class.name"."""
    return generator.replace(".", "#", 1)


def part_name(load: str, leg: int) -> str:
    """The name of one leg of a load that has unequal legs, which OpenDSS's loads cannot."""
    return f"{load}#{leg}"


def whole_name(part: str, split_loads: set[str]) -> str:
    """The load that a part belongs to. Any other load belongs to itself."""
    whole = part.rpartition("#")[0]
    return whole if whole in split_loads else part


def join_parts(loads: list[Device], split_loads: set[str]) -> list[Device]:
    """The same loads, with the parts of each split load made one."""
    joined = []
    for name, group in groupby(loads, lambda load: whole_name(load.name, split_loads)):
        parts = list(group)
        if name in split_loads:
            kva = np.array([complex(part.kw, part.kvar) for part in parts])
            legs, shares = tuple(part.legs[0] for part in parts), tuple(abs(kva) / abs(kva).sum())
            total = complex(kva.sum())
            parts[0] = replace(
                parts[0], name=name, legs=legs, shares=shares, kw=total.real, kvar=total.imag
            )
        joined.append(parts[0])
    return joined


def read_loads(dss: Dss, script: Script) -> list[Device]:
    """The enabled loads, with the model's load multiplier applied."""
    loads, found = dss.Loads, []
    multiplier = dss.Solution.LoadMult()
    reactive = script.last_given("load", "pf", "kvar")
    for name in each(loads):
        status, model = int(loads.Status()), int(loads.Model())
        scale = 1.0 if status in (_FIXED_STATUS, _EXEMPT_STATUS) else multiplier
        shape = "" if status == _FIXED_STATUS else (loads.Yearly() or loads.Daily()).lower()
        fixed_kvar = model in (6, 7)
        # On a shape in kW, only a load that was given a power factor draws any kvar.
        pf = loads.PF() if name in reactive and reactive[name].name == "pf" else 1.0
        kvar_per_kw = math.sqrt(max(1 - pf**2, 0)) / pf if pf else 0.0
        found.append(
            _device(
                dss,
                name,
                loads.kW() * scale,
                loads.kvar() * (1.0 if fixed_kvar else scale),
                _voltage_model(dss, model),
                ShapeUse(shape, kvar_per_kw, 1.0, fixed_kvar) if shape else None,
            )
        )
    return found


def _voltage_model(dss: Dss, model: int) -> tuple[tuple[float, ...], ...]:
    if model == 4:
        return (0.0, 0.0, 1.0, dss.Loads.CVRwatts()), (0.0, 0.0, 1.0, dss.Loads.CVRvars())
    if model == 8:
        terms = dss.Loads.ZipV()
        return (*terms[:3], 0.0), (*terms[3:6], 0.0)
    return _LOAD_MODELS.get(model, (CONSTANT_POWER, CONSTANT_POWER))


def _device(
    dss: Dss,
    name: str,
    kw: float,
    kvar: float,
    voltage_model: tuple[tuple[float, ...], ...],
    shape: ShapeUse | None,
) -> Device:
    node, phases = [int(ref) - 1 for ref in dss.CktElement.NodeRef()], dss.CktElement.NumPhases()
    delta = is_delta(dss.Properties.Value("conn"))
    legs = tuple(
        (node[phase], node[(phase + 1) % len(node)] if delta else node[-1])
        for phase in range(phases)
    )
    rated_v = float(dss.Properties.Value("kv")) * 1000
    if not (rated_v > 0 and math.isfinite(kw + kvar)):
        raise FeederError(f"{dss.CktElement.Name()} needs a kV above zero, and a finite power.")
    nominal_v = rated_v if delta or phases not in (2, 3) else rated_v / 3**0.5
    return Device(name, legs, (1 / phases,) * phases, kw, kvar, nominal_v, voltage_model, shape)


def read_generators(dss: Dss, shapes: ModelShapes) -> list[Device]:
    """The enabled generators, PV systems and storage, at the power that the model gives them."""
    found = []
    for name in enabled_names(dss, "generator", "pvsystem", "storage"):
        kind, _, short_name = name.partition(".")
        model = int(query(dss, name, "model"))
        shape = (query(dss, name, "yearly") or query(dss, name, "daily")).lower()
        use = None
        if kind == "pvsystem":
            use = shapes.pv_use(dss, name, shape) if shape else None
            dss.PVsystems.Name(short_name)
            kw, kvar = dss.PVsystems.kW(), dss.PVsystems.kvar()
        else:
            kw, kvar = float(query(dss, name, "kw")), float(query(dss, name, "kvar"))
        if kind == "generator" and query(dss, name, "status").lower() != "fixed":
            scale, fixed_kvar = dss.Solution.GenMult(), model in (4, 5)
            kw, kvar = kw * scale, kvar * (1.0 if fixed_kvar else scale)
            use = ShapeUse(shape, 0.0, -1.0, fixed_kvar) if shape else None
        dss.Circuit.SetActiveElement(name)
        terms = _voltage_model(dss, _GENERATOR_AS_LOAD_MODEL.get(model, 1))
        found.append(_device(dss, name, -kw, -kvar, terms, use))
    return found


def unmodelled(dss: Dss) -> list[str]:
    """The elements that only OpenDSS can solve."""
    found = enabled_names(
        dss, "invcontrol", "expcontrol", "upfc", "vccs", "indmach012", "vsconverter", "gicline"
    )
    return found + [name for name in enabled_names(dss, "generator") if _holds_voltage(dss, name)]


def _holds_voltage(dss: Dss, name: str) -> bool:
    return name.startswith("generator.") and int(query(dss, name, "model")) == _HOLDS_VOLTAGE


def fix_powers(
    circuit: Circuit, loads: list[Device], generators: list[Device], nodes: list[str]
) -> None:
    """Write each power into the script, widen the bands, and make generators plain loads."""
    dss = circuit.dss
    for load in loads:
        circuit.edit(f"load.{load.name}", kw=load.kw, kvar=load.kvar)
        _drop_dead_legs(circuit, load.name, load, nodes)
    inverters_controlled = bool(enabled_names(dss, "invcontrol", "expcontrol"))
    for device in generators:
        name = device.name
        if _holds_voltage(dss, name):
            circuit.edit(name, kw=-device.kw, **WIDE_BAND)
        elif inverters_controlled and not name.startswith("generator."):
            circuit.edit(name, **WIDE_BAND)
        else:
            model = _GENERATOR_AS_LOAD_MODEL.get(int(query(dss, name, "model")), 1)
            connection = " ".join(
                f"{key}={quoted(query(dss, name, key))}" for key in ("phases", "conn", "bus1", "kv")
            )
            circuit.apply(
                f"new {quoted('load.' + stand_in(name))} {connection} model={model} "
                f"kw={device.kw} kvar={device.kvar}"
            )
            circuit.disable([name])
            _drop_dead_legs(circuit, stand_in(name), device, nodes)
    circuit.apply(f"batchedit load..* {_LOAD_BAND}")
    circuit.apply("set loadmult=1 genmult=1")


def _drop_dead_legs(circuit: Circuit, name: str, device: Device, nodes: list[str]) -> None:
    if device.is_whole:
        return
    for leg, (ends, share) in enumerate(zip(device.legs, device.shares, strict=True)):
        circuit.apply(
            f"new {quoted('load.' + part_name(name, leg))} like={quoted(name)} "
            f"{_across(ends, device.nominal_v, nodes)} kw={device.kw * share} "
            f"kvar={device.kvar * share}"
        )
    circuit.disable([f"load.{name}"])


def add_idle_load(circuit: Circuit, device: Device, nodes: list[str]) -> None:
    """Put a load that the model lacks into the circuit, as a part for each leg, with no power."""
    for leg, ends in enumerate(device.legs):
        circuit.apply(
            f"new load.{part_name(device.name, leg)} {_across(ends, device.nominal_v, nodes)} "
            f"kw=0 kvar=0 {_LOAD_BAND}"
        )


def _across(ends: tuple[int, int], nominal_v: float, nodes: list[str]) -> str:
    """The properties that connect a load between two nodes of a bus."""
    other = "0" if GROUND in ends else nodes[min(ends)].rpartition(".")[2]
    return f"phases=1 conn=wye bus1={quoted(f'{nodes[max(ends)]}.{other}')} kv={nominal_v / 1000}"


def live_legs(device: Device, nodes: Nodes, unreached: Bools) -> Device:
    """The device without its legs that have no voltage across them."""

    def is_live(plus: int, minus: int) -> bool:
        plus_v, minus_v = (0 if node == GROUND else nodes.no_load_v[node] for node in (plus, minus))
        base_v = nodes.base_v[max(plus, minus)]
        return (
            not (unreached[plus] or unreached[minus]) and abs(plus_v - minus_v) > _DEAD_PU * base_v
        )

    legs = tuple(leg for leg in device.legs if is_live(*leg))
    return replace(device, legs=legs, shares=device.shares[: len(legs)])


def with_true_ratings(circuit: Circuit, devices: list[Device], nodes: Nodes) -> list[Device]:
    """The same devices, rated at their buses' voltages where the model's kV cannot be meant.

    Inverter curves and voltage limits go by the rating. What each draws at any voltage is kept.
    """
    node_v, mended, misrated = np.append(nodes.no_load_v, 0), [], []
    for device in devices:
        plus, minus = device.legs[0]
        across_v = abs(node_v[plus] - node_v[minus])
        if not across_v / _MISRATED < device.nominal_v < across_v * _MISRATED:
            choices_v = nodes.base_v[max(plus, minus)] * _LEG_PER_PHASE_VOLTAGE
            true_v = float(choices_v[np.abs(choices_v - across_v).argmin()])
            ratio = true_v / device.nominal_v
            terms = tuple(
                (z * ratio**2, i * ratio, p * ratio**e, e) for z, i, p, e in device.voltage_model
            )
            misrated.append(f"{device.name} ({device.nominal_v:,.0f} V on {true_v:,.0f} V)")
            device = replace(device, nominal_v=true_v, voltage_model=terms)
        mended.append(device)
    if misrated:
        circuit.problems.append(
            f"The kV of {counted(len(misrated), 'element')} does not suit the bus, whose voltage "
            f"is taken as nominal: {listed(misrated)}. For one phase, kV is the voltage across it."
        )
    return mended


def tabulate(devices: list[Device], is_home: Bools, nodes: Nodes, shapes: ModelShapes) -> Loads:
    """Devices as arrays, with the shapes of those that are not homes."""
    shape = np.full(len(devices), NO_SHAPE)
    scale: Floats = np.zeros((len(devices), 2))
    shaped = {
        index: (device, device.shape)
        for index, device in enumerate(devices)
        if device.shape and not is_home[index]
    }
    shapes.read({use.name for _, use in shaped.values()})
    distinct: dict[Shape, int] = {}
    for index, (device, use) in shaped.items():
        found, scale[index] = shapes.scaled(use, device.kw, device.kvar)
        shape[index] = distinct.setdefault(found, len(distinct))
    legs = [(index, *leg) for index, device in enumerate(devices) for leg in device.legs]
    owner, plus, minus = np.array(legs, dtype=np.intp).reshape(-1, 3).T.copy()
    backwards = plus == GROUND
    plus[backwards], minus[backwards] = minus[backwards], GROUND
    return Loads(
        names=tuple(device.name for device in devices),
        bus=nodes.bus[[max(device.legs[0]) for device in devices]],
        kw=np.array([device.kw for device in devices]),
        kvar=np.array([device.kvar for device in devices]),
        nominal_v=np.array([device.nominal_v for device in devices]),
        is_home=is_home,
        legs=Legs(
            owner, plus, minus, np.array([share for device in devices for share in device.shares])
        ),
        voltage_model=np.array([device.voltage_model for device in devices]).reshape(-1, 2, 4),
        shape=shape,
        shape_scale=scale,
        shapes=tuple(distinct),
    )
