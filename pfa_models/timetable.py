"""What every home knows alike: the clock, and the tariff's prices for the day ahead."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from hem import Prices, Tariff
from pfa_models.errors import ModelError

_HARMONICS = (1, 2, 3)
_HORIZON_HOURS = (1, 3, 6, 12, 24)
TIMETABLE_INPUTS = 2 * len(_HARMONICS) + 1 + 2 * (3 + len(_HORIZON_HOURS))


@dataclass(frozen=True, eq=False)
class Timetable:
    """The clock and the prices, step by step.

    Attributes:
        inputs: Shape (step, TIMETABLE_INPUTS). For the network.
        dearness: Shape (step + a day,). The import price, from 0 at the tariff's lowest to 1.
        first_slot: The first step's place in its day.
        slots: Steps in a day.
        price_scale: The tariff's largest price.
    """

    inputs: NDArray[np.float32]
    dearness: NDArray[np.float32]
    first_slot: int
    slots: int
    price_scale: float


def slots_a_day(step_hours: float) -> int:
    """The steps in a day."""
    minutes = round(60 * step_hours)
    if not 1 <= minutes <= 60 or 1440 % minutes:
        raise ModelError(
            f"The PFA needs a step of up to an hour that divides a day, not {minutes} minutes. "
            "Resample the traces."
        )
    return 1440 // minutes


def read_timetable(tariff: Tariff, prices: Prices) -> Timetable:
    """The timetable over the steps of `prices`, which must be those of `tariff`."""
    slots, steps = slots_a_day(prices.step_hours), len(prices.time)
    step = prices.time[1] - prices.time[0]
    # Prices beyond the last step come from the tariff, so that where a trace ends changes nothing.
    ahead = tariff.prices(prices.time[0] + step * np.arange(steps + slots), prices.timezone)
    _check_same(ahead.during(slice(steps)), prices)

    table = tariff.table()
    scale = float(np.abs(table).max()) or 1.0
    midnight = prices.time.astype("datetime64[D]")
    angle = 2 * np.pi * ((prices.time - midnight) / np.timedelta64(1, "D"))
    columns = [wave(harmonic * angle) for harmonic in _HARMONICS for wave in (np.sin, np.cos)]
    columns.append(~np.is_busday(midnight))
    for price in (ahead.import_price, ahead.export_price):
        columns += _price_inputs(price / scale, slots, prices.step_hours)
    return Timetable(
        inputs=np.stack(columns, axis=1, dtype=np.float32),
        dearness=((ahead.import_price - table[0].min()) / (np.ptp(table[0]) or 1)).astype("f4"),
        first_slot=int((prices.time[0] - midnight[0]) // step),
        slots=slots,
        price_scale=scale,
    )


def _price_inputs(
    price: NDArray[np.float64], slots: int, step_hours: float
) -> list[NDArray[np.float64]]:
    """The price now, how soon it next rises and falls, and its mean over each horizon."""
    now, coming = price[:-slots], sliding_window_view(price[1:], slots)
    nearness = [
        changed.any(axis=1) / np.sqrt((changed.argmax(axis=1) + 1) * step_hours)
        for changed in (coming > now[:, None], coming < now[:, None])
    ]
    means = [coming[:, : round(hours / step_hours)].mean(axis=1) for hours in _HORIZON_HOURS]
    return [now, *nearness, *means]


def _check_same(own: Prices, given: Prices) -> None:
    mend = "Train a PFA for these prices, or take them from the PFA's own tariff."
    if own.grid_charging != given.grid_charging:
        raise ModelError(
            f"grid_charging is {own.grid_charging} in the PFA's tariff and "
            f"{given.grid_charging} in the problem. {mend}"
        )
    for name in ("import_price", "export_price"):
        expected, found = getattr(own, name), getattr(given, name)
        if (differs := np.abs(expected - found) > 1e-9).any():
            step = differs.argmax()
            raise ModelError(
                f"At {own.time[step]}, {name} is {expected[step]:g} in the PFA's tariff and "
                f"{found[step]:g} in the problem. {mend}"
            )
