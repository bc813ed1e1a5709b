"""A year of synthetic homes, with what they plug in."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from profiles.appliances import APPLIANCES, Appliance
from profiles.errors import ProfileError
from profiles.synthesiser.homes import Homes
from profiles.synthesiser.model import HouseholdModel
from profiles.synthesiser.weather import Weather
from profiles.traces import Traces

Floats = NDArray[np.float32]


def sample_homes(
    model: HouseholdModel,
    homes: Homes,
    weather: Weather,
    appliances: Sequence[Appliance] = (),
    shared_weather: bool = True,
) -> tuple[Traces, list[Floats]]:
    """`HouseholdModel.sample`, and the kW that each appliance would add, shape (home, step).

    Args:
        homes: From `HouseholdModel.draw_homes`.
        weather: One year, as from `HouseholdModel.draw_weather`.
        appliances: Each is drawn for every home. Their kW are not included in the traces.
        shared_weather: If false, each home lives through a random year of its own, as in Ma's
            thesis. That averages away heatwaves and clear days, and so understates peaks.
    """
    for appliance in appliances:
        if appliance.needs_temperature:
            model.require_weather(f"A share of {appliance.label}")
    if shared_weather or not len(homes):
        added_kw = [one.sample(homes.seed, weather, model.timezone) for one in appliances]
        return model.sample(homes, weather), added_kw
    years = (
        model.draw_weather(np.random.default_rng([weather.seed, int(seed)])) for seed in homes.seed
    )
    traces, added = zip(
        *(sample_homes(model, homes[home], year, appliances) for home, year in enumerate(years)),
        strict=True,
    )
    joined = replace(
        traces[0],
        homes=tuple(one.homes[0] for one in traces),
        demand_kw=np.vstack([one.demand_kw for one in traces]),
        pv_kw=np.vstack([one.pv_kw for one in traces]),
        pv_size_kw=homes.pv_size_kw,
    )
    return joined, [np.vstack(rows) for rows in zip(*added, strict=True)]


def synthesise(
    model: HouseholdModel, homes: int, rng: np.random.Generator, mean_pv_kw: float | None = None
) -> Traces:
    """Draw new homes, each with PV, and one new year of weather that they share.

    Args:
        model: From `fit_households`, which gives the method, or from `builtin_households`.
        homes: How many to draw.
        mean_pv_kw: The mean size of their PV; by default, that of the metered homes.

    Returns:
        Demand and PV in kW, for each half hour of 365 days.

    Examples:
        >>> import numpy as np
        >>> import profiles
        >>> model = profiles.builtin_households("sydney")
        >>> traces = profiles.synthesise(model, 3, np.random.default_rng(1), mean_pv_kw=5.5)
        >>> traces.demand_kw.shape, traces.step_hours
        ((3, 17520), 0.5)
    """
    return synthesise_in_parts(model, homes, rng, mean_pv_kw)[0]


def synthesise_in_parts(
    model: HouseholdModel,
    homes: int,
    rng: np.random.Generator,
    mean_pv_kw: float | None = None,
    *,
    shares: Mapping[str, float] | None = None,
    appliances: Mapping[str, Appliance] | None = None,
    shared_weather: bool = True,
) -> tuple[Traces, dict[str, Floats]]:
    """New homes, some with cars or heat pumps, in one new year of weather.

    Cars are fitted to the data of Sørensen and others (2024), and heat pumps to that of
    Schlemminger and others (2022).

    Args:
        homes: How many to draw.
        mean_pv_kw: The mean size of their PV; by default, that of the metered homes.
        shares: The share of homes with each of `APPLIANCES`, such as `{"ev": 0.3}`.
        appliances: Their settings, where those are not the defaults.
        shared_weather: As for `sample_homes`.

    Returns:
        The traces, whose demand includes the appliances. Then more columns for `write_traces`:
        `ev_kw` and so on for each share given, and `temperature_c` if all homes share one.
    """
    shares, appliances = shares or {}, appliances or {}
    for name in (*shares, *appliances):
        if name not in APPLIANCES:
            raise ProfileError(f"{name!r} is no appliance. There are {', '.join(APPLIANCES)}.")
        if not 0 <= shares.get(name, 0) <= 1:
            raise ProfileError(f"The {name} share is {shares[name]:g}. Write 0.3 for 30% of homes.")
    weather, used = model.draw_weather(rng), [name for name in APPLIANCES if shares.get(name)]
    drawn = model.draw_homes(homes, rng, mean_pv_kw)
    kinds = [appliances.get(name) or APPLIANCES[name]() for name in used]
    traces, added = sample_homes(model, drawn, weather, kinds, shared_weather)
    columns = {f"{name}_kw": np.zeros_like(traces.demand_kw) for name in shares}
    for name, added_kw in zip(used, added, strict=True):
        order = np.random.default_rng([weather.seed, *name.encode()]).permutation(homes)
        added_kw[order[round(shares[name] * homes) :]] = 0
        traces.demand_kw[...] += added_kw
        columns[f"{name}_kw"] = added_kw
    if weather.temperature_c is not None and shared_weather:
        columns["temperature_c"] = np.broadcast_to(
            weather.temperature_c.ravel(), traces.pv_kw.shape
        )
    return traces, columns
