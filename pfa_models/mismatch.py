"""How a use differs from what a PFA was trained for. Each phrase follows "was trained for"."""

import calendar
import math

import numpy as np

from hem import BatteryRange, BatterySize, Tariff


def tariff_differences(trained: Tariff, given: Tariff) -> list[str]:
    """Compare prices, not their spelling: the same prices from other periods are the same."""
    differences = []
    for side, ours, theirs in zip(
        ("import_price", "export_price"), trained.table(), given.table(), strict=True
    ):
        differs = np.abs(ours - theirs) > 1e-9
        if differs.any():
            month, day, minute = place = tuple(np.argwhere(differs)[0].tolist())
            when = f"at {minute // 60:02}:{minute % 60:02}"
            if not differs[month, :, minute].all():
                when += f" on {calendar.day_name[day]}s"
            if not differs[:, day, minute].all():
                when += f" in {calendar.month_name[month + 1]}"
            differences.append(
                f"a tariff whose {side} {when} is {ours[place]:.9g}, not {theirs[place]:.9g}"
            )
    if trained.grid_charging != given.grid_charging:
        switch = f"{trained.grid_charging}, not {given.grid_charging}"
        differences.append(f"tariff.grid_charging = {switch.lower()}")
    return differences


def battery_differences(trained: BatteryRange, given: BatteryRange) -> list[str]:
    """Any of the trained sizes may go with any PV, so the PV limits may differ."""
    differences = [
        f"battery.{name} = {getattr(trained, name):g}, not {getattr(given, name):g}"
        for name in ("efficiency", "min_charge")
        if not _same(getattr(trained, name), getattr(given, name))
    ]
    strangers = [
        size
        for size in given.sizes
        if not any(
            _same(size.capacity_kwh, known.capacity_kwh) and _same(size.power_kw, known.power_kw)
            for known in trained.sizes
        )
    ]
    if strangers:
        ours, theirs = (", ".join(map(_name, sizes)) for sizes in (trained.sizes, strangers))
        differences.append(f"battery.sizes (capacity_kwh, power_kw) of {ours}, not {theirs}")
    return differences


def _same(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=1e-6, abs_tol=1e-9)


def _name(size: BatterySize) -> str:
    return f"{size.capacity_kwh:g} kWh at {size.power_kw:g} kW"
