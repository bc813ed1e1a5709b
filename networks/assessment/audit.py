"""Check an engine's flows, and the reading of a model, against OpenDSS."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from networks.arrays import Floats
from networks.model.feeder import Feeder
from networks.model.flow import Engine, Power

_SAME_TAP = 1e-5
_LEAST_CURRENT, _LEAST_CURRENT_A = 0.01, 1.0
# Night, morning, midday and evening, half a year apart.
_HOURS = [24.0 * day + hour for day in (0, 182) for hour in (3, 9, 13, 19)]
# Two solutions differ if they are this share of the largest voltage drop apart.
_MISREAD_SHARE, _LEAST_MISREAD_PU = 0.005, 1e-5


@dataclass(frozen=True)
class Audit:
    """How far an engine is from OpenDSS, on the steps that both solved.

    Attributes:
        voltage_pu: The largest difference at any load, over that load's no-load voltage.
        current_share: The largest difference in a line's current, as a share of that current,
            among currents above 1% of the line's rating.
        steps: The steps that both solved. With none, the errors are NaN.
        disputed_steps: The steps that one solved and the other did not.
        winding_share: The largest difference in a transformer's worst winding, as a share of that
            winding's current, among those above 1% of the rating.
        wrong_tap_steps: The steps at which the model's controls move the engine's taps.
    """

    voltage_pu: float
    current_share: float
    steps: int
    disputed_steps: int
    winding_share: float = np.nan
    wrong_tap_steps: int = 0


def audit(engine: Engine, power: Power) -> Audit:
    """Solve the same steps in an engine and in OpenDSS, with the model's controls running.

    Several taps may suit a regulator's band, so OpenDSS starts from the engine's.

    Args:
        power: The steps to compare, in kW. OpenDSS solves them one by one, so keep them few.
    """
    from networks.opendss.engine import OpenDssEngine

    feeder = engine.feeder
    flow = engine.solve(power)
    taps = flow.taps
    if taps.shape != (len(feeder.tap_changers), power.steps):  # The engine reports none.
        taps = np.repeat(
            np.array([one.tap for one in feeder.tap_changers])[:, None], power.steps, 1
        )
    reference = OpenDssEngine(feeder, engine.inverters).solve_from(taps, power)
    both, disputed = flow.solved & reference.solved, int(np.sum(flow.solved != reference.solved))
    if not both.any():
        return Audit(np.nan, np.nan, 0, disputed)
    legs = feeder.loads.legs
    no_load_v = np.abs(legs.across(feeder.nodes.no_load_v))[legs.first, None]
    voltage_pu = np.abs(flow.voltage_v - reference.voltage_v)[:, both] / no_load_v
    rating_a = feeder.lines.rating_a[:, None]
    least_a = np.where(np.isfinite(rating_a), _LEAST_CURRENT * rating_a, _LEAST_CURRENT_A)
    least_kva = _LEAST_CURRENT * feeder.transformers.rating_kva[:, None]

    def share(found: Floats, true: Floats, least: Floats) -> float:
        loaded = both & (true > least)
        return float(np.abs(found[loaded] / true[loaded] - 1).max(initial=0))

    return Audit(
        float(voltage_pu.max()),
        share(flow.line_current_a, reference.line_current_a, least_a),
        int(both.sum()),
        disputed,
        share(flow.worst_winding_kva, reference.worst_winding_kva, least_kva),
        int(np.sum(both & (np.abs(reference.taps - taps) > _SAME_TAP).any(axis=0))),
    )


def audit_reading(feeder: Feeder, path: str | os.PathLike[str]) -> tuple[str, ...]:
    """Warnings, if OpenDSS gives other voltages when it runs the model's own commands.

    They are compared at the model's own power and, where anything but a home follows a shape, at
    up to eight hours of the year.

    Args:
        feeder: Read from `path`, with no setting that changes its impedances or its source.
    """
    if feeder.pandapower_json is not None:
        return ()
    from networks.opendss.as_written import MOMENT_HOURS, solve_as_written
    from networks.opendss.engine import OpenDssEngine
    from networks.opendss.network import node_names

    loads, names = feeder.loads, node_names(feeder.buses, feeder.nodes)
    homes = [loads.names[at] for at in (*feeder.homes, *loads.replaced_by)]
    engine = OpenDssEngine(feeder, hold_controls=True)

    def apart_pu(first_v: np.ndarray, second_v: np.ndarray) -> Floats:
        gap_v = np.abs(loads.legs.across(first_v - second_v))
        return np.nan_to_num(gap_v / loads.nominal_v[loads.legs.load])

    for solution in solve_as_written(Path(path).expanduser(), homes, _HOURS):
        if solution.hour is None:
            power, when = Power(np.zeros((0, 1)), loads=np.zeros(0, np.intp)), "its own power"
        else:
            start = np.array([solution.hour - MOMENT_HOURS])
            power = Power(np.zeros((len(feeder.homes), 1)), hours=start, step_hours=MOMENT_HOURS)
            when = f"hour {solution.hour:,g} of the year"
        ours_v = engine.solve(power, np.arange(len(names))).node_voltage_v[:, 0]
        theirs_v = np.array([solution.node_v.get(name, np.nan) for name in names])
        gap_pu, drop_pu = apart_pu(ours_v, theirs_v), apart_pu(ours_v, feeder.nodes.no_load_v)
        if gap_pu.max() > max(_MISREAD_SHARE * drop_pu.max(), _LEAST_MISREAD_PU):
            return (
                f"OpenDSS, running the model's own commands at {when}, gives load "
                f"{loads.names[loads.legs.load[gap_pu.argmax()]]} a voltage that is "
                f"{gap_pu.max():.3%} from the one read here. Unless an assumption explains that, "
                "the model has been misread: do not rely on the result.",
            )
    return ()
