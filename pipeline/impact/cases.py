"""One run of the impact study: a whole year for each share of PV and of batteries."""

import numpy as np
from numpy.typing import NDArray

import networks
from pipeline.settlement import Settlement

LIMITS = ("high voltage", "low voltage", "transformer", "line", "unbalance")


def place(
    who: Settlement, pv_share: float, battery_shares: tuple[float, ...], demand: float
) -> networks.Placement:
    """PV in that share of the homes, and batteries in each share of those, the keenest first."""
    has_pv = who.has_pv(round(pv_share * len(who.trace)))
    keenness_rank = np.where(has_pv, who.reluctance, np.inf).argsort().argsort()
    batteries = np.rint(np.multiply(battery_shares, has_pv.sum()))
    return networks.Placement(who.trace, demand, has_pv, keenness_rank < batteries[:, None])


def measure_run(
    engine: networks.Engine,
    pool: networks.Pool,
    placements: list[networks.Placement],
    limits: networks.Limits,
) -> dict[str, np.ndarray]:
    """Each measure, shape (PV share, battery share).

    A limit's entry, under its own name, is where it is broken, or empty if it holds.
    """
    rows = [_measure(engine, pool, placement, limits) for placement in placements]
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def _measure(
    engine: networks.Engine,
    pool: networks.Pool,
    placement: networks.Placement,
    limits: networks.Limits,
) -> dict[str, np.ndarray]:
    # With little PV, several battery shares round to the same homes.
    _, first, same = np.unique(
        placement.has_battery.sum(axis=1), return_index=True, return_inverse=True
    )
    distinct = networks.Placement(
        placement.trace, placement.demand_scale, placement.has_pv, placement.has_battery[first]
    )
    year = networks.year_metrics(engine, pool, distinct, limits)
    measures = {
        "outside_share": year.outside_share,
        "lowest_voltage_v": year.lowest_voltage_v,
        "highest_voltage_v": year.highest_voltage_v,
        "transformer_loading": year.peak_transformer_loading,
        "line_loading": year.peak_line_loading,
        "overloaded_length_m": year.overloaded_length_m,
        "unbalance_deviation": year.unbalance_deviation,
        "unbalance_sequence": year.unbalance_sequence,
        "loss_kwh": year.loss_kwh,
        "curtailed_kwh": year.curtailed_kwh.sum(axis=1),
        "unsolved_steps": year.unsolved_steps,
        **_failures(engine.feeder, year, limits),
    }
    return {name: np.asarray(values)[same] for name, values in measures.items()}


def _failures(
    feeder: networks.Feeder, year: networks.YearMetrics, limits: networks.Limits
) -> dict[str, NDArray[np.str_]]:
    def where(names: tuple[str, ...], worst: np.ndarray, broken: np.ndarray) -> NDArray[np.str_]:
        return np.where(broken, np.array([*names, "no solution"])[worst], "")

    broken = year.breaches(limits)
    homes = tuple(feeder.loads.names[home] for home in feeder.homes)
    is_high = year.outside_band & (year.steps_above > year.steps_below)
    is_low = year.outside_band & ~is_high
    is_unsolved = year.unsolved_steps > 0
    return {
        "high voltage": where(homes, (is_high * year.steps_above).argmax(1), is_high.any(1)),
        "low voltage": where(
            homes,
            np.where(is_low.any(1), (is_low * year.steps_below).argmax(1), -1),
            is_low.any(1) | is_unsolved,
        ),
        "transformer": where(
            feeder.transformers.names, year.worst_transformer, broken["transformer"]
        ),
        "line": where(feeder.lines.names, year.worst_line, broken["line"]),
        "unbalance": where(feeder.buses.names, year.unbalance_bus, broken["unbalance"]),
    }
