"""Find a circuit's customers, and add a load for each home that has none to itself."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import count

import numpy as np

from networks.customers.census import Census, take_census
from networks.customers.equipment import Equipment, find_equipment, share_out
from networks.customers.guess import Connection
from networks.model.customers import CustomerRow, Customers
from networks.model.elements import GROUND, LIVE_PU, Nodes
from networks.model.loads import CONSTANT_POWER, Loads
from networks.model.settings import FeederSettings
from networks.opendss import devices
from networks.opendss.circuit import Circuit
from networks.opendss.context import each, query
from networks.opendss.devices import Device
from networks.opendss.script import Script
from networks.opendss.shapes import ModelShapes


def describe_devices(
    circuit: Circuit, script: Script, loads: list[Device], generators: list[Device], nodes: Nodes
) -> tuple[list[Connection], list[Connection]]:
    """What the model says of each load and generator. The circuit must still be as it was read."""
    dss, is_live = circuit.dss, nodes.is_live
    # A centre-tapped supply has two live wires, whose voltages cancel.
    sums_v = np.zeros(nodes.bus.max() + 1, complex)
    np.add.at(sums_v, nodes.bus[is_live], nodes.no_load_v[is_live])
    has_two = np.bincount(nodes.bus[is_live], minlength=len(sums_v)) == 2

    def connection(device: Device) -> Connection:
        node = max(device.legs[0])
        live = dict.fromkeys(end for leg in device.legs for end in leg if end != GROUND)
        bus, phase_v = int(nodes.bus[node]), float(nodes.base_v[node])
        return Connection(
            name=device.name,
            bus=bus,
            legs=len(device.legs),
            phases=tuple((end, int(nodes.number[end])) for end in live if is_live[end]),
            phase_v=phase_v,
            is_centre_tapped=bool(has_two[bus] and abs(sums_v[bus]) < LIVE_PU * phase_v),
            kw=device.kw,
            kvar=device.kvar,
            label=script.labels.get(device.name, device.shape.name if device.shape else ""),
            has_shape=device.shape is not None,
            voltage_model=device.voltage_model,
        )

    stated = {
        name: (dss.Loads.NumCust(), dss.Loads.Class(), dss.Loads.kW()) for name in each(dss.Loads)
    }

    def load(device: Device) -> Connection:
        customers, load_class, kw = stated.get(device.name, (1, 1, device.kw))
        # A load multiplier says nothing of how large a customer is.
        kw = kw if kw > 0 else device.kw
        return replace(connection(device), customers=customers, load_class=load_class, kw=kw)

    def generator(device: Device) -> Connection:
        found, name = connection(device), device.name
        if name.startswith("storage."):
            return replace(found, storage_kwh=float(query(dss, name, "kwhrated")))
        if name.startswith("pvsystem."):
            size_kw = min(float(query(dss, name, key)) for key in ("pmpp", "kva"))
            kvar = device.kvar * size_kw / -device.kw if device.kw else 0.0
            return replace(found, kw=-size_kw, kvar=kvar)
        return replace(found, storage_kwh=script.storage_kwh.get(name))

    return list(map(load, loads)), list(map(generator, generators))


def settle_homes(
    circuit: Circuit,
    described: tuple[list[Connection], list[Connection]],
    loads: list[Device],
    generators: list[Device],
    dead_loads: tuple[str, ...],
    nodes: Nodes,
    node_names: list[str],
    shapes: ModelShapes,
    settings: FeederSettings,
) -> tuple[Loads, Loads, Customers]:
    """The loads, with the added ones after the model's own; the generators; and the customers."""
    census = take_census(described[0], dead_loads, settings)
    equipment = find_equipment(census, *described)
    circuit.assumptions += census.assumptions + equipment.assumptions
    circuit.problems += census.problems
    sun, first = equipment.full_sun_kva, len(loads)
    load_sun = {at: kva for at, kva in sun.items() if at < first}

    every, taken = list(loads), {*(load.name for load in loads), *dead_loads}
    homes_of: dict[int, list[int]] = {}
    replaced_by: dict[int, int] = {}
    turns: Counter[int] = Counter()
    for number, customer in enumerate(census.customers):
        parts = [loads[at] for at in customer.loads]
        if customer.homes == len(parts) == 1:
            homes_of[number] = list(customer.loads)
        elif customer.homes:
            homes_of[number] = list(range(len(every), len(every) + customer.homes))
            replaced_by |= dict.fromkeys(customer.loads, len(every))
            every += _homes(_whole(parts), customer.homes, _names(customer.name, taken), turns)
        elif pv_kw := equipment.sizes["pv_kw"].get(number):
            load_sun[len(every)] = complex(-pv_kw)
            every.append(replace(_whole(parts), name=next(_names(f"{customer.name}_pv", taken))))
    for device in every[first:]:
        devices.add_idle_load(circuit, device, node_names)

    homes = sorted(home for group in homes_of.values() for home in group)
    is_home = np.isin(np.arange(len(every)), homes)
    # A load that homes stand for has no more use for its shape than a home has.
    every = [replace(one, shape=None) if at in replaced_by else one for at, one in enumerate(every)]
    load_table = devices.tabulate(every, is_home, nodes, shapes)
    generator_table = devices.tabulate(generators, np.zeros(len(generators), bool), nodes, shapes)
    generator_sun = {at - first: kva for at, kva in sun.items() if at >= first}
    place = {home: at for at, home in enumerate(homes)}
    places = {number: [place[home] for home in group] for number, group in homes_of.items()}
    return (
        replace(load_table, replaced_by=replaced_by, full_sun_kva=load_sun),
        replace(generator_table, full_sun_kva=generator_sun),
        _customers(census, equipment, places, loads),
    )


def _whole(parts: list[Device]) -> Device:
    """A load with no power of its own, on the parts' legs in the shares that they have."""
    by_rating: dict[int, dict[tuple[int, int], float]] = defaultdict(lambda: defaultdict(float))
    has_power = all(part.kw > 0 for part in parts)
    for part in parts:
        # 120 V and 240 V legs cannot share a load, but 230 V and 240 V legs can.
        rating = round(3 * np.log2(part.nominal_v / parts[0].nominal_v))
        for leg, share in zip(part.legs, part.shares, strict=True):
            by_rating[rating][leg] += share * (part.kw if has_power else 1)
    legs = max(by_rating.values(), key=lambda legs: (len(legs), sum(legs.values())))
    nominal_v = next(part.nominal_v for part in parts if part.legs[0] in legs)
    shares = tuple(kw / sum(legs.values()) for kw in legs.values())
    return Device("", tuple(legs), shares, 0.0, 0.0, nominal_v, (CONSTANT_POWER,) * 2, None)


def _homes(whole: Device, homes: int, names: Iterator[str], turns: Counter[int]) -> list[Device]:
    """Many homes on three phases take one each, in a turn that runs on from load to load."""
    legs = len(whole.legs)
    if legs < 3 or homes < legs:
        return [replace(whole, name=next(names)) for _ in range(homes)]
    # Each leg's homes come at even intervals, which are shorter the larger its share.
    due = [
        (round((turn + 0.5) / share, 6), (leg - turns[legs]) % legs, leg)
        for leg, share in enumerate(whole.shares)
        for turn in range(int(share * homes) + 1)
    ]
    turns[legs] += homes
    return [
        replace(whole, name=next(names), legs=(whole.legs[leg],), shares=(1.0,))
        for *_, leg in sorted(due)[:homes]
    ]


def _names(customer: str, taken: set[str]) -> Iterator[str]:
    """Names that no load has, and that are safe in a script whatever the customer is called."""
    stem = re.sub(r"[^a-z0-9_-]+", "_", customer.lower())
    for number in count():
        if (name := f"{stem}_{number}" if number else stem) not in taken:
            taken.add(name)
            yield name


def _customers(
    census: Census, equipment: Equipment, homes_of: dict[int, list[int]], loads: list[Device]
) -> Customers:
    rows, labels = {}, Counter(customer.name.lower() for customer in census.customers)
    taken = set(labels)
    for number, customer in enumerate(census.customers):
        name = customer.name
        if labels[name.lower()] > 1 and customer.homes:  # Read back, one name is one customer.
            name = next(_names(name, taken))
        for at in customer.loads:
            pv_kw, battery_kwh = (
                equipment.sizes[column].get(number) if at == customer.loads[0] else None
                for column in ("pv_kw", "battery_kwh")
            )
            told = (customer.homes or None, bool(customer.homes), pv_kw, battery_kwh)
            rows[at] = CustomerRow(loads[at].name, name, *told, customer.reason)
    pv_sizes, battery_sizes = (
        {
            home: size
            for number, total in equipment.sizes[column].items()
            if (homes := homes_of.get(number))
            for home, size in zip(homes, share_out(total, len(homes), column), strict=False)
        }
        for column in ("pv_kw", "battery_kwh")
    )
    return Customers(
        tuple(rows[at] for at in range(len(loads))),
        tuple(census.account),
        pv_sizes,
        battery_sizes,
        knows_all_pv=any(entry.pv_kw is not None for entry in census.entries.values()),
    )
