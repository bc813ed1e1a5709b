"""The study's feeder, with its generators, battery and reinforcement put in place."""

import difflib
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from networks import Feeder, read_feeder
from networks.radial import OperatingDay, RadialFeeder, Storage, balanced_equivalent
from pipeline.errors import StudyError
from pipeline.stages.inputs import audit_reading
from pipeline.studies.storage_or_line.settings import HOURS, IEEE_33, Day, StorageOrLineStudy
from pipeline.study_file.reading import BUILTIN
from pipeline.study_file.sections import EUROPEAN_LV

_IEEE_33_LINE_MVA = 5
_POWER_FACTOR = 0.95


@dataclass(frozen=True)
class Network:
    """What the optimal power flow needs, and what was chosen for the user.

    Attributes:
        reinforced_kva: Each section's rating once the line is built, shape (bus,).
        digest: Of the feeder as it was read.
    """

    feeder: RadialFeeder
    days: tuple[OperatingDay, ...]
    reinforced_kva: NDArray[np.floating]
    reinforced: tuple[str, ...]
    storage_bus: str
    digest: str
    notices: tuple[str, ...]
    warnings: tuple[str, ...]


def build_network(study: StorageOrLineStudy) -> Network:
    """Read the feeder, find the places that the study names, and reduce it around them."""
    model = _read(study)
    loaded, load_notice = _with_load(model, study.feeder.load_kw)
    whole = balanced_equivalent(loaded)
    notices = [*_model_notices(study, model), load_notice]
    units = study.operation.generators or ()
    sites = [
        _find(unit.bus, whole.buses, f"operation.generators.{index}.bus", "bus")
        for index, unit in enumerate(units)
    ]
    if study.storage.bus is None:
        voltage = whole.squared_voltage(whole.load_kva) * whole.no_load_pu**2
        sites.append(int(np.where(whole.load_kva != 0, voltage, np.inf).argmin()))
        notices.append(f"The battery is at bus {whole.buses[sites[-1]]}, where voltage is lowest.")
    else:
        sites.append(_find(study.storage.bus, whole.buses, "storage.bus", "bus"))
    lines = _reinforced_sections(study, whole)
    names = tuple(name for line in lines for name in whole.sections[line])
    if study.line.names is None:
        notices.append(f"The reinforcement is of {', '.join(names)}, the most loaded section.")

    feeder = whole.reduced(study.feeder.most_buses, keep=sites, alone=lines)
    if len(feeder.buses) < len(whole.buses):
        notices.append(
            f"The feeder's {len(whole.buses):,} buses were reduced to {len(feeder.buses)}."
        )
    if len(model.generators):
        notices.append(
            f"The model's {len(model.generators)} generators are left out: list those that should "
            "count in operation.generators."
        )
    place = {name: index for index, name in enumerate(feeder.buses)}
    *unit_buses, storage_bus = (place[whole.buses[site]] for site in sites)
    is_regulated = any(control.lower().startswith("regcontrol") for control in model.controls)
    _check_no_load_voltage(study, feeder, [*unit_buses, storage_bus], is_regulated)
    if is_regulated:
        notices.append(
            "Regulators stay on the taps at which the model solved. Real ones would follow the "
            "load, so shedding for low voltage may be overstated."
        )
    reinforced_kva = feeder.rating_kva.copy()
    reinforced_kva[[place[whole.buses[line]] for line in lines]] += 1e3 * study.line.added_mva
    days = tuple(_day(study, day, unit_buses, storage_bus) for day in study.profiles.days)
    found = (model.digest, tuple(notices), audit_reading(study.feeder.path, study.feeder, model))
    return Network(feeder, days, reinforced_kva, names, feeder.buses[storage_bus], *found)


def _read(study: StorageOrLineStudy) -> Feeder:
    settings, path = study.feeder, str(study.feeder.path)
    if path == EUROPEAN_LV or not path.startswith(BUILTIN):
        return read_feeder(study.feeder.path, settings)
    if path != IEEE_33:
        raise StudyError(f"feeder.path: {path} is not built in. Try {IEEE_33} or {EUROPEAN_LV}.")
    from pandapower.networks import case33bw

    net = case33bw()
    net.name = "IEEE 33-bus"
    # The literature numbers both from 1.
    net.bus["name"], net.line["name"] = (
        (table.index + 1).astype(str) for table in (net.bus, net.line)
    )
    net.line["max_i_ka"] = _IEEE_33_LINE_MVA / (math.sqrt(3) * net.bus["vn_kv"].iloc[0])
    # Its source is ideal.
    net.ext_grid[["s_sc_max_mva", "rx_max"]] = 1e7, 0.1
    return read_feeder(net, settings)


def _model_notices(study: StorageOrLineStudy, model: Feeder) -> list[str]:
    """What the reader assumed, less its remarks on homes: this study treats all loads alike."""
    if str(study.feeder.path) == IEEE_33:
        return []
    notices = (*model.assumptions, *model.problems)
    return [each for each in notices if not re.search("not[ _]homes", each)]


def _with_load(model: Feeder, load_kw: float | None) -> tuple[Feeder, str]:
    """The model with its loads at the study's total, and a sentence that says what they are."""
    kw, kvar = model.loads.kw, model.loads.kvar
    how = "scaled from the model's" if load_kw else "as in the model; feeder.load_kw scales them"
    if load_kw and len(kw) and not kw.any():
        kw = np.ones(len(kw))
        kvar = kw * math.tan(math.acos(_POWER_FACTOR))
        how = f"shared equally at a power factor of {_POWER_FACTOR}, since the model gives none"
    if kw.sum() <= 0:
        raise StudyError(
            f"feeder.path: the loads of {model.name} add up to {kw.sum():g} kW, so there is "
            "nothing to grow. Give each load its peak kW in the model or, if all are zero, give "
            "their total in feeder.load_kw."
        )
    scale = load_kw / kw.sum() if load_kw else 1
    loads = replace(model.loads, kw=scale * kw, kvar=scale * kvar)
    notice = f"The loads add up to {loads.kw.sum():,.0f} kW at year 1's peak, {how}."
    return replace(model, loads=loads), notice


def _find(name: str, names: Sequence[str], key: str, what: str) -> int:
    if name.lower() in names:
        return names.index(name.lower())
    nearest = difflib.get_close_matches(name.lower(), names, n=3, cutoff=0.4) or names[:3]
    raise StudyError(
        f"{key}: the feeder has no energised {what} called {name!r}. It has {', '.join(nearest)} "
        "and others."
    )


def _reinforced_sections(study: StorageOrLineStudy, feeder: RadialFeeder) -> list[int]:
    if study.line.names is None:
        loading = np.abs(feeder.downstream(feeder.load_kva)) / feeder.rating_kva
        if not loading.any():
            raise StudyError("feeder.path: no rated line carries load, so none can be reinforced.")
        return [int(loading.round(9).argmax())]
    named = [(name, bus) for bus, names in enumerate(feeder.sections) for name in names]
    names, what = [name for name, _ in named], "line or transformer"
    found = {names[_find(name, names, "line.names", what)] for name in study.line.names}
    for name in found:
        if names.count(name) > 1:
            raise StudyError(f"line.names: {name!r} names more than one section. Rename one.")
    return sorted({bus for name, bus in named if name in found})


def _check_no_load_voltage(
    study: StorageOrLineStudy, feeder: RadialFeeder, sites: Sequence[int], is_regulated: bool
) -> None:
    low, high = study.operation.min_voltage_pu, study.operation.max_voltage_pu
    voltage = np.sqrt(feeder.squared_voltage(feeder.standing_kva)) * feeder.no_load_pu
    for bus in (*np.flatnonzero(feeder.load_kva), *sites):
        # Taps that suit the model's load hold the idle voltage high; regulators would lower it.
        if voltage[bus] <= low or (voltage[bus] > high + 1e-6 and not is_regulated):
            raise StudyError(
                f"With no load, bus {feeder.buses[bus]} is at {voltage[bus]:.3f} pu, outside the "
                f"band of {low:g} to {high:g}. Widen operation.min_voltage_pu and "
                "operation.max_voltage_pu, or set feeder.no_load_voltage_v."
            )


def _day(
    study: StorageOrLineStudy, day: Day, unit_buses: Sequence[int], storage_bus: int
) -> OperatingDay:
    profiles, operation, storage = study.profiles, study.operation, study.storage
    units = operation.generators or ()
    available = {
        "pv": np.multiply(profiles.pv, day.pv),
        "wind": np.multiply(profiles.wind, day.wind),
    }
    most_kw = [unit.max_kw * available.get(unit.kind, np.ones(HOURS)) for unit in units]
    return OperatingDay(
        load=np.multiply(profiles.load, day.load),
        price_per_kwh=np.multiply(profiles.price_per_mwh, day.price) / 1e3,
        unit_bus=np.array(unit_buses, dtype=int),
        unit_min_kw=np.tile([float(unit.min_kw) for unit in units], (HOURS, 1)),
        unit_max_kw=np.reshape(most_kw, (len(units), HOURS)).T,
        unit_cost_per_kwh=np.array([unit.cost_per_mwh / 1e3 for unit in units]),
        storage=Storage(
            storage_bus, storage.kwh, storage.charge_kw, storage.discharge_kw, storage.efficiency
        ),
        shedding_per_kwh=operation.shedding_per_mwh / 1e3,
        congestion_per_kvah=operation.congestion_per_mvah / 1e3,
        voltage_pu=(operation.min_voltage_pu, operation.max_voltage_pu),
    )
