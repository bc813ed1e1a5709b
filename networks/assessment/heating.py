"""How hot a transformer runs, how fast it ages, and what it can carry: IEC 60076-7.

Loadings are a winding's current over its rated current. With unequal phases, the oil is heated by
the mean of their squares and the hot spot by the largest.
"""

from typing import Literal, NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from networks.arrays import Floats
from networks.batch.compiling import kernel

# A day follows this much of itself, which is four of the oil's time constants.
_WARM_UP_HOURS = 12
_HALVINGS = 10


class ThermalSettings(BaseModel):
    """How transformers heat up. The defaults are IEC 60076-7's for distribution transformers."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True
    )

    max_hot_spot_c: float = Field(120, ge=60, le=200)
    """The hottest that a winding may be, in °C. Load that would pass it is at risk."""
    max_top_oil_c: float = Field(105, ge=50, le=150)
    """The hottest that the top oil may be, in °C."""
    paper: Literal["ordinary", "upgraded"] = "ordinary"
    """The insulation: "ordinary" paper ages at its normal rate at 98 °C, "upgraded" at 110 °C."""
    enclosure_rise_k: float = Field(0, ge=0, le=40)
    """How much warmer the air round the transformer is than the air outside, as in a kiosk."""
    air_c: float = Field(20, ge=-30, le=50)
    """The air's temperature all year, if the household model has no weather."""
    top_oil_rise_k: float = Field(55, gt=0, le=100)
    """Of the top oil over the air, at rated load."""
    hot_spot_rise_k: float = Field(23, gt=0, le=60)
    """Of the hot spot over the top oil, at rated load."""
    loss_ratio: float = Field(5, gt=0, le=50)
    """Load losses at rated load, over the losses with no load."""
    oil_exponent: float = Field(0.8, ge=0.5, le=1.2)
    """The standard's x."""
    winding_exponent: float = Field(1.6, ge=1, le=2.2)
    """The standard's y."""
    oil_minutes: float = Field(180, gt=0, le=600)
    """The oil's time constant."""
    winding_minutes: float = Field(4, gt=0, le=60)
    """The winding's time constant."""
    k11: float = Field(1, gt=0, le=5)
    """The standard's multiple of the oil's time constant."""
    k21: float = Field(1, ge=1, le=5)
    """The standard's overshoot of the hot spot."""
    k22: float = Field(2, gt=0, le=5)
    """The standard's multiple of the winding's time constant."""


class _Constants(NamedTuple):
    """Each `kept` is the share of a term's distance from its target that outlasts a step."""

    top_oil_rise_k: float
    hot_spot_rise_k: float
    loss_ratio: float
    oil_exponent: float
    winding_exponent: float
    k21: float
    oil_kept: float
    first_kept: float
    second_kept: float
    max_top_oil_c: float
    max_hot_spot_c: float
    warm_up_steps: int


def temperatures(
    loading: Floats, air_c: Floats, settings: ThermalSettings, step_hours: float = 0.5
) -> tuple[Floats, Floats]:
    """The top oil's and the hot spot's °C at the end of each step, each of shape (period, step).

    Each period, such as a day, is taken to follow one like itself.

    Args:
        loading: Shape (winding, period, step).
        air_c: Outside any enclosure, shape (period, step).
    """
    found = np.empty((2, *air_c.shape))
    _heat_all(*_prepared(loading, air_c, settings, step_hours), found)
    return found[0], found[1]


def highest_loading(
    loading: Floats,
    air_c: Floats,
    settings: ThermalSettings,
    most: float,
    step_hours: float = 0.5,
) -> Floats:
    """The level at which each period's loading must be cut off to keep both temperature limits.

    The arguments are those of `temperatures`. The result has shape (period,), and is `most` where
    that is enough.
    """
    found = np.empty(len(air_c))
    work = np.empty((2, air_c.shape[1]))
    _find_caps(*_prepared(loading, air_c, settings, step_hours), float(most), work, found)
    return found


def ageing_rate(hot_spot_c: Floats, settings: ThermalSettings) -> Floats:
    """How many times faster than normal the paper ages."""
    if settings.paper == "ordinary":
        return np.exp2((hot_spot_c - 98) / 6)
    return np.exp(15000 / 383 - 15000 / (hot_spot_c + 273))


def _prepared(
    loading: Floats, air_c: Floats, s: ThermalSettings, step_hours: float
) -> tuple[Floats, Floats, _Constants]:
    minutes = (s.k11 * s.oil_minutes, s.k22 * s.winding_minutes, s.oil_minutes / s.k22)
    shape = (s.top_oil_rise_k, s.hot_spot_rise_k, s.loss_ratio, s.oil_exponent, s.winding_exponent)
    kept = np.exp(-60 * step_hours / np.array(minutes))
    numbers = map(float, (*shape, s.k21, *kept, s.max_top_oil_c, s.max_hot_spot_c))
    warm_up_steps = min(round(_WARM_UP_HOURS / step_hours), air_c.shape[1])
    return (
        np.ascontiguousarray(np.moveaxis(loading, 0, -1), np.float64),
        np.ascontiguousarray(air_c, np.float64) + s.enclosure_rise_k,
        _Constants._make([*numbers, warm_up_steps]),
    )


@kernel
def _heat(
    loading: Floats, air_c: Floats, c: _Constants, cap: float, oil: Floats, hot: Floats
) -> bool:
    """Fill `oil` and `hot` for a loading of shape (step, winding). True if they keep the limits."""
    steps, windings = loading.shape
    top = first = second = 0.0
    is_within = True
    for at in range(-c.warm_up_steps, steps):
        step, largest, squares = at % steps, 0.0, 0.0
        for winding in range(windings):
            share = min(loading[step, winding], cap)
            largest, squares = max(largest, share), squares + share * share
        losses = (1 + c.loss_ratio * squares / windings) / (1 + c.loss_ratio)
        top_target = air_c[step] + c.top_oil_rise_k * losses**c.oil_exponent
        rise = c.hot_spot_rise_k * largest**c.winding_exponent
        has_past = at > -c.warm_up_steps
        top = top_target + has_past * c.oil_kept * (top - top_target)
        first = c.k21 * rise + has_past * c.first_kept * (first - c.k21 * rise)
        second = (c.k21 - 1) * rise + has_past * c.second_kept * (second - (c.k21 - 1) * rise)
        if at >= 0:
            oil[step], hot[step] = top, top + first - second
            is_within &= top <= c.max_top_oil_c and hot[step] <= c.max_hot_spot_c
    return is_within


@kernel
def _heat_all(loading: Floats, air_c: Floats, c: _Constants, found: Floats) -> None:
    for period in range(len(air_c)):
        _heat(loading[period], air_c[period], c, np.inf, found[0, period], found[1, period])


@kernel
def _find_caps(
    loading: Floats, air_c: Floats, c: _Constants, most: float, work: Floats, caps: Floats
) -> None:
    for period in range(len(air_c)):
        low, high = 0.0, most
        if _heat(loading[period], air_c[period], c, most, work[0], work[1]):
            low = most
        for _ in range(_HALVINGS * (low < high)):
            middle = (low + high) / 2
            if _heat(loading[period], air_c[period], c, middle, work[0], work[1]):
                low = middle
            else:
                high = middle
        caps[period] = low
