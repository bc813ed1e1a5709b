"""Join one home's runs into its demand and PV output."""

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from profiles.errors import ProfileError
from profiles.meters.dates import HOUR_S, show_time
from profiles.meters.gaps import fill_short_gaps
from profiles.meters.notices import Notices
from profiles.meters.options import MeterOptions
from profiles.meters.runs import REPEATED, REPLACED, SUMMED
from profiles.meters.series import Channel, Run
from profiles.meters.vocabulary import names_a_register

Power = NDArray[np.float64]

FILLED = "hours of readings filled across short gaps: {} (see --fill-minutes)."
_NET_METER = (
    "a net meter, which records import and export, not demand and generation. Import is used as "
    "demand and export as PV: the exchange with the grid is right, but both lack the PV that "
    "the home used itself."
)


@dataclass(frozen=True)
class _Grid:
    """A home's span, in steps fine enough for all its runs and for the traces."""

    first_s: int
    step_s: int
    length: int

    def hours(self, steps: int | np.integer) -> float:
        return float(steps * self.step_s / HOUR_S)


def join_home(
    runs: list[Run], step_s: int, options: MeterOptions, notices: Notices
) -> tuple[int, Power, Power]:
    """The start of a home's first step, and its demand and PV in steps of `step_s`."""
    first_s = min(run.first_s for run in runs) // step_s * step_s
    end_s = -(-max(run.end_s for run in runs) // step_s) * step_s
    fine_s = math.gcd(step_s, *(s for run in runs for s in (run.step_s, run.first_s - first_s)))
    grid = _Grid(first_s, fine_s, (end_s - first_s) // fine_s)
    home = f"home {runs[0].channel.home}"
    is_finished = all(run.finished for run in runs)
    longest = 0 if is_finished else options.fill_minutes * 60 // fine_s

    by_channel: dict[Channel, list[Run]] = defaultdict(list)
    for run in runs:
        by_channel[run.channel].append(run)
    registers: dict[str, list[Power]] = defaultdict(list)
    for channel, its_runs in by_channel.items():
        registers[channel.flow].append(_overlay(its_runs, grid, options, notices))
    if "demand" in registers and "import" in registers and _is_controlled(by_channel):
        registers["import"] += registers.pop("demand")
    flows = {
        flow: _add_registers(parts, grid, longest, home, notices)
        for flow, parts in registers.items()
    }
    unknown = np.full(grid.length, np.nan)
    if is_finished:
        demand, pv = flows.get("demand", unknown), flows.get("pv", unknown)
    else:
        demand, pv = _demand_and_pv(flows, unknown, home, notices)
    parts = step_s // fine_s
    demand, pv = (_coarsen(kw, parts, grid, home, notices) for kw in (demand, pv))
    return first_s, demand, pv


def _is_controlled(by_channel: dict[Channel, list[Run]]) -> bool:
    """Whether the only demand beside the import is a controlled load, and so part of it."""
    return all(names_a_register(c.register) for c in by_channel if c.flow == "demand")


def _overlay(runs: list[Run], grid: _Grid, options: MeterOptions, notices: Notices) -> Power:
    """One channel's power, from runs that may overlap."""
    kw = np.full(grid.length, np.nan)
    for number, run in enumerate(runs):
        parts, first = run.step_s // grid.step_s, (run.first_s - grid.first_s) // grid.step_s
        new = np.repeat(run.kw, parts)
        old = kw[first : first + len(new)]
        is_new = ~np.isnan(new)
        shared = is_new & ~np.isnan(old)
        if shared.any() and options.repeats == "sum":
            new[shared] += old[shared]
            notices.count(run.file, SUMMED, shared.sum() // parts)
        elif shared.any():
            differs = shared & ~np.isclose(old, new, rtol=1e-5, atol=1e-6)
            if differs.any() and options.repeats == "refuse" and not run.revised:
                second = run.first_s + int(differs.argmax()) * grid.step_s
                other = next(r for r in reversed(runs[:number]) if r.first_s <= second < r.end_s)
                raise ProfileError(
                    f"{other.file} and {run.file} give home {run.channel.home} different "
                    f"readings at {show_time(second)}.\nPass --repeats last to keep those of the "
                    "later file, or --repeats sum to add them."
                )
            notices.count(run.file, REPLACED, differs.sum() // parts)
            notices.count(run.file, REPEATED, (shared.sum() - differs.sum()) // parts)
        np.copyto(old, new, where=is_new)
    return kw


def _add_registers(
    registers: list[Power], grid: _Grid, longest: int, home: str, notices: Notices
) -> Power:
    """Add registers that take turns (day and night) or run side by side (a controlled load)."""
    circuits: list[Power] = []
    for register in sorted(registers, key=lambda kw: -np.nansum(np.abs(kw))):
        is_known = ~np.isnan(register)
        for circuit in circuits:
            in_circuit = ~np.isnan(circuit)
            if (is_known & in_circuit).sum() <= 0.05 * min(is_known.sum(), in_circuit.sum()):
                circuit[is_known] = np.nan_to_num(circuit[is_known]) + register[is_known]
                break
        else:
            circuits.append(register)
    for circuit in circuits:
        notices.count(home, FILLED, grid.hours(fill_short_gaps(circuit, longest)))
    # The main circuit is the one that is seldom idle. Without it, the flow is unknown.
    total, *minor = sorted(circuits, key=lambda kw: -np.count_nonzero(np.nan_to_num(kw)))
    for circuit in minor:
        is_lacking, is_unknown = np.isnan(circuit), np.isnan(total)
        notices.count(
            home,
            "hours in which a second register, such as a controlled load, has no readings and "
            "the main one stands alone: {}.",
            grid.hours((is_lacking & ~is_unknown).sum()),
        )
        notices.count(
            home,
            "kWh of a second register dropped where the main one has no readings: {}.",
            np.nansum(circuit[is_unknown]) * grid.hours(1),
        )
        total = total + np.nan_to_num(circuit)
    return total


def _demand_and_pv(
    flows: dict[str, Power], unknown: Power, home: str, notices: Notices
) -> tuple[Power, Power]:
    for flow in ("pv", "export"):
        if flow in flows and np.nansum(flows[flow]) < 0:
            flows[flow] = -flows[flow]
            notices.add(home, f"{flow} is written as negative; its sign was reversed.")
    pv, export = flows.get("pv"), flows.get("export")
    if pv is not None and export is not None and not (pv > 0).any():
        pv = None  # a table of gross and net meters has both columns, and zeros in one
    if pv is not None and "demand" in flows:
        demand = flows["demand"]
        is_sunny = pv > 0.1
        if is_sunny.sum() >= 10 and (demand[is_sunny] == 0).mean() > 0.25:
            notices.add(
                home, f"demand is often zero while PV runs, so this seems to be {_NET_METER}"
            )
    elif pv is not None and (
        "net" in flows or ("import" in flows and export is not None and (export > 0).any())
    ):
        net = flows["net"] if "net" in flows else flows["import"] - flows["export"]
        demand = net + pv
        notices.add(home, "demand was worked out as import, less export, plus PV.")
    elif pv is not None:
        demand = flows.get("import", unknown)
    else:
        demand = next((flows[f] for f in ("import", "demand", "net") if f in flows), unknown)
        pv = export
        if pv is None and (demand < 0).any():
            pv = np.where(np.isnan(demand), np.nan, 0.0)
        if pv is not None and ((pv > 0).any() or (demand < 0).any()):
            notices.add(home, _NET_METER)
    if pv is None:
        return demand, unknown
    # Negative demand is export, and negative PV is an inverter's own use at night.
    exported, standby = np.fmax(-demand, 0), np.fmax(-pv, 0)
    if exported.any() or standby.any():
        notices.add(home, "negative demand was counted as PV, and negative PV as demand.")
    return demand + exported + standby, pv + exported + standby


def _coarsen(kw: Power, parts: int, grid: _Grid, home: str, notices: Notices) -> Power:
    """Mean power over each `parts` steps. A step that is partly known takes that part's mean."""
    if parts == 1:
        return kw
    steps = kw.reshape(-1, parts)
    known = parts - np.isnan(steps).sum(axis=1)
    notices.count(
        home,
        "hours filled to complete steps that were only partly recorded: {}.",
        grid.hours((parts - known[known > 0]).sum()),
    )
    return np.asarray(np.nansum(steps, axis=1) / np.where(known, known, np.nan))
