"""Call a feeder's batteries to hold its windings and lines to their limits, for one year."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

import hem
import networks
from pipeline.arrays import Bools, Floats, Ints
from pipeline.stages.batteries import Terms

_MOST_ROUNDS, _TOLERANCE = 6, 0.002
# Dispatch aims this far under a limit, so that what the last round leaves is no overload.
_MARGIN = 0.003


@dataclass(frozen=True, eq=False)
class Dispatched:
    """What dispatch changed in a year.

    Attributes:
        change_kw: Added to each home's battery, shape (home, step).
        moved_kwh: Given, or not taken, at other times than the owners would have chosen.
        above_before_kwh: Beyond the limits that batteries can help, under the owners' policy.
        above_kwh: What remains of it.
        owners_loss: The rise in each home's bill, shape (home,).
    """

    change_kw: NDArray[np.float32]
    days_called: int
    moved_kwh: float
    above_before_kwh: float
    above_kwh: float
    owners_loss: NDArray[np.float64]

    def changed(self, power: networks.Power, steps: slice | np.ndarray) -> networks.Power:
        """The owners' powers at some steps, as dispatch leaves them."""
        return replace(power, kw=power.kw + self.change_kw[:, steps])


def dispatch_year(
    engine: networks.Engine,
    pool: networks.Pool,
    placement: networks.Placement,
    case: int,
    owners: tuple[hem.Problem, hem.Schedule],
    terms: Terms,
    rng: np.random.Generator,
) -> Dispatched:
    """Dispatch one case of a placement, with full power flows at every step that matters.

    Args:
        owners: The pool's rows as their owners' policy runs them, at the placement's demand.
    """
    feeder, limits = engine.feeder, terms.limits
    blocks = list(networks.step_blocks(feeder, pool.steps))
    powers = [networks.placement_power(feeder, pool, placement, case, steps) for steps in blocks]
    assets = networks.find_bottlenecks(
        engine, powers, limits.transformer_loading, limits.line_loading
    )
    homes, change_kw = (
        len(placement.trace),
        np.zeros((len(placement.trace), pool.steps), np.float32),
    )
    if not len(assets):
        return Dispatched(change_kw, 0, 0.0, 0.0, 0.0, np.zeros(homes))

    def solved_kva(change_kw: NDArray[np.float32], steps: Ints) -> Floats:
        found = [np.empty((len(assets), 0), np.float32)]
        for part in (steps[block] for block in blocks if len(steps[block])):
            power = networks.placement_power(feeder, pool, placement, case, part)
            found.append(assets.solve_kva(replace(power, kw=power.kw + change_kw[:, part])))
        return np.hstack(found)

    flow_kva = np.hstack([assets.estimate_kva(power) for power in powers])
    flow_kva[:, assets.busy_steps] = solved_kva(change_kw, assets.busy_steps)
    before_kwh = pool.step_hours * assets.above_kw(flow_kva).sum()
    has = np.flatnonzero(placement.has_battery[case])
    if not len(has):
        return Dispatched(change_kw, 0, 0.0, before_kwh, before_kwh, np.zeros(homes))

    rows, limit_kva = placement.trace[has], (1 - _MARGIN) * assets.limit_kva.astype(np.float64)
    schedule = hem.Schedule(owners[1].battery_kw[rows], owners[1].stored_kwh[rows])
    seen = hem.Assets(assets.share[:, has].astype(np.float64), flow_kva, limit_kva, limit_kva)
    problem = owners[0].select(rows)
    calls = hem.call_days(problem, schedule, seen, terms.settings, rng)
    held, change_kw, true_kva = hold_true_flows(
        (problem, schedule), placement.has_battery[case], seen, calls, solved_kva, _MOST_ROUNDS
    )
    owners_loss = np.zeros(homes)
    owners_loss[has] = held.owners_loss
    after_kwh = pool.step_hours * assets.above_kw(true_kva).sum()
    return Dispatched(
        change_kw, held.days_called, held.moved_kwh, before_kwh, after_kwh, owners_loss
    )


def hold_true_flows(
    owners: tuple[hem.Problem, hem.Schedule],
    has_battery: Bools,
    assets: hem.Assets,
    calls: hem.Calls,
    solved_kva: Callable[[NDArray[np.float32], Ints], Floats],
    rounds: int,
) -> tuple[hem.Dispatch, NDArray[np.float32], NDArray[np.float32]]:
    """Dispatch reads the true flow as it acts. Each round finds that for the last round's actions.

    Args:
        owners: Of the homes with a battery.
        has_battery: Shape (home,).
        solved_kva: The assets' flows at some steps, given a change of shape (home, step).

    Returns:
        The last round, its change at every home, and the assets' true flows.
    """
    seen, limit_kva = assets, assets.import_limit_kw[:, None]
    change_kw = np.zeros((len(has_battery), assets.flow_kw.shape[1]), np.float32)
    for _ in range(rounds):
        held = hem.hold_limits(*owners, seen, calls)
        change_kw[has_battery] = held.schedule.battery_kw - owners[1].battery_kw
        steps = np.flatnonzero(change_kw.any(axis=0))
        true_kva, linear_kva = assets.flow_kw.copy(), held.flow_kw[:, steps]
        true_kva[:, steps] = solved_kva(change_kw, steps)
        error_kva = true_kva[:, steps] - linear_kva
        # Far from a limit an error is harmless, and near no flow its sign is in doubt.
        error_kva *= np.maximum(np.abs(true_kva[:, steps]), np.abs(linear_kva)) > 0.9 * limit_kva
        if (np.abs(error_kva) <= _TOLERANCE * limit_kva).all():
            break
        corrected_kva = seen.flow_kw.copy()
        corrected_kva[:, steps] += error_kva
        seen = replace(seen, flow_kw=corrected_kva)
    return held, change_kw, true_kva
