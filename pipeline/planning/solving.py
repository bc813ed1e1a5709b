"""Solve sampled days on a feeder after each package of works, with and without dispatch."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

import hem
import networks
from networks.works import changed_feeder
from pipeline.arrays import Floats, Ints
from pipeline.planning.days import Case, bill_change
from pipeline.planning.measures import Package
from pipeline.stages.dispatch import hold_true_flows

MOST_PACKAGES = 14

# Shares of a limit: assets that dispatch watches, and what it aims for.
_NEAR, _AIM = 0.85, 0.99
# Dispatch sets a transformer's limit for a day this much heavier, as charging heats it too.
_CAUTION = 1.15
_ROUNDS = 2
# With this many times the days that may be called, a contract is taken to be of no use.
_HOPELESS = 3


@dataclass(frozen=True)
class Judging:
    """How a year is solved and judged. No price is among it, so none calls for new power flows.

    Attributes:
        dispatch: None if there is no contract on offer.
    """

    limits: networks.Limits
    thermal: networks.ThermalSettings
    dispatch: hem.DispatchSettings | None
    whole_years: bool

    @property
    def for_search(self) -> "Judging":
        """Without the terms that the search for works has no use for, so that none voids it."""
        return replace(self, dispatch=None, whole_years=False)


def engine_after(engine: networks.Engine, works: Package) -> networks.Engine:
    """An engine of the same kind, for the feeder after the works."""
    limits_kw = [work.size for work in works if work.remedy == "export-limit"]
    inverters = engine.inverters or networks.InverterSettings()
    if limits_kw:
        inverters = inverters.model_copy(update={"export_limit_kw": limits_kw[0]})
    feeder = _feeder_after(engine.feeder, tuple(w for w in works if w.remedy != "export-limit"))
    return type(engine)(feeder, inverters)  # type: ignore[call-arg]


_feeder_after = lru_cache(maxsize=MOST_PACKAGES)(changed_feeder)


def measure_case(
    engine: networks.Engine, case: Case, judging: Judging, rng: np.random.Generator
) -> list[dict[str, float]]:
    """A year's measures with the batteries left to their owners, and then under any contract."""
    solved = networks.SolvedDays.of(engine, case.days, judging.limits, judging.thermal)
    net_kw = case.days.power.net_kw.sum(axis=0)
    alone = network_measures(solved) | case.added
    alone |= {"import_kw": net_kw.max(), "export_kw": -net_kw.min()}
    if not len(engine.feeder.transformers):
        alone["peak_kva"] = np.abs(net_kw).max()
    if judging.dispatch is None:
        return [alone]
    return [alone, alone | {"contracted": 1} | _dispatched(solved, alone, case, judging, rng)]


def network_measures(solved: networks.SolvedDays) -> dict[str, float]:
    """What the feeder goes through, by the names of `MEASURES`."""
    feeder, hours = solved.engine.feeder, solved.days.hours
    in_transformers, in_lines, exported = solved.at_risk_kw @ hours
    lowest_v, highest_v, is_low, is_high = solved.voltages
    hot_spot_c, aged_years = solved.heat
    lines = solved.peak_current_a / feeder.lines.rating_a
    unsolved_hours = hours @ ~solved.flow.solved
    line_breach = bool(unsolved_hours or np.any(lines > solved.limits.line_loading))
    return {
        "peak_kva": solved.peak_kva.sum(),
        "hot_spot_c": hot_spot_c.max(initial=0),
        "line_loading": 100 * lines.max(initial=0),
        "lowest_v": lowest_v.min() * solved.flow.solved.any(),
        "highest_v": highest_v.max(),
        "transformer_at_risk_kwh": in_transformers,
        "line_at_risk_kwh": in_lines,
        "aged_years": aged_years.sum(),
        "homes_low": is_low.sum(),
        "homes_high": (is_high & ~is_low).sum(),
        "curtailed_kwh": solved.inverter_curtailed_kwh + exported,
        "loss_kwh": solved.loss_kwh,
        "overload_kw": np.maximum(solved.peak_kva - feeder.transformers.rating_kva, 0).sum(),
        "overloaded_m": feeder.lines.length_m[lines > 1].sum(),
        "unsolved_hours": unsolved_hours,
        "overloaded": line_breach or solved.is_over_limit.any(),
        "transformer_breach": solved.is_over_limit.any(),
        "line_breach": line_breach,
        "voltage_breach": is_low.any() or is_high.any(),
    }


def _dispatched(
    solved: networks.SolvedDays,
    alone: dict[str, float],
    case: Case,
    judging: Judging,
    rng: np.random.Generator,
) -> dict[str, float]:
    """What a contract changes. If the days to call run out, only that share of its good is done."""
    days, terms = case.days, judging.dispatch
    assert terms
    risk_kw = days.by_day(solved.at_risk_kw.sum(axis=0))
    if case.owners is None or not risk_kw.any() or not terms.most_events:
        return {}
    near, limit_kva = solved.bottlenecks(_NEAR, solved.daily_limit(_CAUTION))
    if not (is_helped := np.asarray(near.share[:, case.has_battery].any(axis=1))).any():
        return {}
    assets, limit_kva = near.only(is_helped), limit_kva[is_helped]
    share = assets.share[:, case.has_battery].astype(np.float64)
    can_give_kw = terms.availability * case.owners[0].batteries.power_kw[share.any(axis=0)].sum()
    found = {
        "called_batteries": share.any(axis=0).sum(),
        "needed_kw": min(risk_kw.max(), can_give_kw),
        "needed_hours": (risk_kw > 0).sum(axis=1).max() * days.power.step_hours,
        "days_called": terms.most_events,
    }
    if days.weight @ risk_kw.any(axis=1) > _HOPELESS * terms.most_events:
        return found

    # Dispatch takes one limit for each asset, so what a cool day adds to it comes off the flow.
    lowest_kva = limit_kva.min(axis=1)
    spare_kva = np.repeat(limit_kva - lowest_kva[:, None], risk_kw.shape[1], axis=1)
    after = solved

    def seen_kva(steps: Ints) -> Floats:
        kva = after.flow_kva(assets, steps)
        return np.copysign(np.maximum(np.abs(kva) - spare_kva[:, steps], 0), kva)

    def solved_kva(change_kw: NDArray[np.float32], steps: Ints) -> Floats:
        nonlocal after
        after = solved.changed(change_kw)
        return seen_kva(steps)

    aim_kva = _AIM * lowest_kva.astype(np.float64)
    seen = hem.Assets(share, seen_kva(np.arange(days.power.steps)), aim_kva, aim_kva)
    unrationed = terms if judging.whole_years else terms.model_copy(update={"most_events": 366})
    calls = hem.call_days(*case.owners, seen, unrationed, rng)
    if not (called := float(days.weight @ calls.called)):
        return found | {"days_called": 0}
    _, change_kw, _ = hold_true_flows(
        case.owners, case.has_battery, seen, calls, solved_kva, _ROUNDS
    )
    done = min(terms.most_events / called, 1)
    owners_kw = days.power.net_kw[case.has_battery]
    loss = bill_change(owners_kw, change_kw[case.has_battery], case.owners[0].prices, days.hours)
    changed = {
        k: done * float(v) + (1 - done) * alone[k] for k, v in network_measures(after).items()
    }
    # The peak stays the one that tells how hard the year is.
    del changed["peak_kva"]
    return found | changed | {"days_called": done * called, "owners_loss": done * loss}
