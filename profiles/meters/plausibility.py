"""Check traces against what a home can be, and sum each home up so that a person can."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from profiles.errors import ProfileError
from profiles.messages import NoticeLog
from profiles.meters import evidence
from profiles.meters.dates import DAY_S, HOUR_S, show_time
from profiles.traces import Traces

LARGEST_HOME_KW = 100
_YEAR_HOURS = 8766
# Mean demand in kW. The outer bounds catch a unit that is wrong by a factor of a thousand.
_POSSIBLE_KW, _USUAL_KW = (0.005, 40), (0.02, 7)
# The middle of the PV's day, in hours of standard time, for any longitude in a zone and any roof.
_POSSIBLE_NOON, _USUAL_NOON = (8.5, 16.5), (10, 15)
_HOURS_A_COLUMN = 3


@dataclass(frozen=True)
class _Day:
    """A mean day: kW in each hour, of shape (24,), and NaN for an hour never recorded."""

    kw: NDArray[np.float64]

    @property
    def mean_kw(self) -> float:
        return np.nan if np.isnan(self.kw).all() else float(np.nanmean(self.kw))

    @property
    def shares(self) -> NDArray[np.float64] | None:
        return np.nan_to_num(self.kw) / np.nansum(self.kw) if self.mean_kw > 0 else None

    @property
    def noon(self) -> float:
        """The hour at the centre of its energy, going round the clock."""
        turn = np.nansum(self.kw * np.exp(2j * np.pi * (np.arange(24) + 0.5) / 24))
        return float(np.angle(turn) / (2 * np.pi) * 24 % 24)


def check_homes(
    traces: Traces, generating: Collection[str], files: str, notices: NoticeLog, *, keep: bool
) -> None:
    """Refuse traces in which most homes are impossible, and note any that is unusual.

    Args:
        generating: The homes whose PV is metered itself. Others' may be a battery's export.
        keep: Only note them.
    """
    impossible: dict[str, list[str]] = defaultdict(list)
    for index, home in enumerate(traces.homes):
        for kind, text, is_impossible in _findings(traces, index, home in generating):
            if is_impossible:
                impossible[kind].append(f"home {home} {text}")
            notices.add(f"home {home}", f"{kind}.")
    for kind, homes in impossible.items():
        among = len(generating) if "PV" in kind else len(traces.homes)
        if not keep and 2 * len(homes) > among:
            raise ProfileError(
                f"{files}: {kind}: {homes[0]}.\nIf the readings are right, and not a home's, "
                "pass --implausible keep."
            )


def describe_homes(traces: Traces) -> list[str]:
    """A table of each home's yearly energy, peak and mean day."""
    hours = range(0, 24, _HOURS_A_COLUMN)
    rows = list(zip(traces.homes, traces.demand_kw, traces.pv_kw, strict=True))
    if len(rows) > 2:
        rows.append(("Mean home", _mean_home(traces.demand_kw), _mean_home(traces.pv_kw)))
    width = max(len("Home"), *(len(row[0]) for row in rows))
    lines = [
        f"{'':{width}}  {'kWh a year':^16}  {'Peak demand':^25}  Mean kW in the hours from",
        f"{'Home':{width}}  {'Demand':>8}{'PV':>8}  {'kW':>6}  {'at':17} "
        + "".join(f"{hour:6}" for hour in hours)
        + "  PV's midday",
    ]
    for home, demand_kw, pv_kw in rows:
        demand, pv = _mean_day(traces, demand_kw), _mean_day(traces, pv_kw)
        peak = int(np.nan_to_num(demand_kw).argmax())
        spells = [_Day(kw).mean_kw for kw in demand.kw.reshape(-1, _HOURS_A_COLUMN)]
        minute = round(pv.noon * 60)
        lines.append(
            f"{home:{width}}  {_shown(demand.mean_kw * _YEAR_HOURS, 8, 0)}"
            f"{_shown(pv.mean_kw * _YEAR_HOURS, 8, 0)}  {_shown(demand_kw[peak], 6, 2)}  "
            f"{show_time(traces.time[peak].astype(np.int64)):17} "
            + "".join(_shown(kw, 6, 2) for kw in spells)
            + (f"  {minute // 60:02}:{minute % 60:02}" if pv.mean_kw > 0 else "")
        )
    return lines


def _mean_home(kw: np.ndarray) -> np.ndarray:
    """Over the homes that have a reading in each step, and NaN where none has."""
    total, count = np.zeros((2, kw.shape[1]))
    for home in kw:
        total, count = total + np.nan_to_num(home), count + ~np.isnan(home)
    return total / np.where(count, count, np.nan)


def gist(traces: Traces) -> str:
    """Enough of some traces to tell one reading of a file from another."""
    demand_kwh, pv_kwh = (
        np.nansum([_mean_day(traces, kw).mean_kw for kw in flow]) * _YEAR_HOURS / len(flow)
        for flow in (traces.demand_kw, traces.pv_kw)
    )
    homes = f"{len(traces.homes):,} homes in all, with a mean of " if traces.homes[1:] else ""
    pv = f", {pv_kwh:,.0f} of PV" if pv_kwh else ""
    return (
        f"{homes}{demand_kwh:,.0f} kWh a year{pv} and a {'highest ' * bool(homes)}peak of "
        f"{np.fmax.reduce(traces.demand_kw, axis=None):.1f} kW, "
        f"from {show_time(traces.time[0].astype(np.int64))}"
    )


def _shown(number: float, width: int, decimals: int) -> str:
    return f"{'-':>{width}}" if np.isnan(number) else f" {number:{width - 1},.{decimals}f}"


def _mean_day(traces: Traces, kw: NDArray[np.float32]) -> _Day:
    step_s = round(traces.step_hours * HOUR_S)
    if HOUR_S % step_s:
        return _Day(np.full(24, np.nanmean(kw)))
    per_day, first = DAY_S // step_s, int(traces.time[0].astype(np.int64)) % DAY_S // step_s
    days = np.pad(kw, (first, -(first + len(kw)) % per_day), constant_values=np.nan)
    days = days.reshape(-1, per_day)
    is_known = ~np.isnan(days)
    sums, counts = (
        part.sum(axis=0, dtype=np.float64).reshape(24, -1).sum(axis=1)
        for part in (np.where(is_known, days, 0), is_known)
    )
    return _Day(sums / np.where(counts, counts, np.nan))


def _findings(traces: Traces, index: int, is_generating: bool) -> Iterator[tuple[str, str, bool]]:
    """What is odd about a home: its kind, its figure, and whether it rules a home out."""
    demand_kw, pv_kw = traces.demand_kw[index], traces.pv_kw[index]
    demand, pv = _mean_day(traces, demand_kw), _mean_day(traces, pv_kw)
    if demand.mean_kw < _USUAL_KW[0] or demand.mean_kw > _USUAL_KW[1]:
        size = "more" if demand.mean_kw > 1 else "less"
        yield (
            f"demand is far {size} than a home's. Check the unit, and the account of the columns",
            f"would use {demand.mean_kw * _YEAR_HOURS:,.0f} kWh a year",
            not _POSSIBLE_KW[0] <= demand.mean_kw <= _POSSIBLE_KW[1]
            # Large and level, as an identifier or a running total is.
            or (size == "more" and np.nanstd(demand_kw) < 0.05 * demand.mean_kw),
        )
    if max(np.fmax.reduce(demand_kw), np.fmax.reduce(pv_kw)) > LARGEST_HOME_KW:
        kind = f"readings above {LARGEST_HOME_KW} kW, which is more than a home draws"
        yield kind, "", False
    if pv.mean_kw > _POSSIBLE_KW[1]:
        text = f"would make {pv.mean_kw * _YEAR_HOURS:,.0f} kWh a year"
        yield "PV is far more than a home's. Check its unit", text, True
    if len(traces.time) * traces.step_hours < 22:
        return
    if evidence.is_daylight(demand.shares):
        yield "demand appears only in daylight, as generation does", "uses none at night", True
    if pv.shares is not None and pv.mean_kw > _POSSIBLE_KW[0]:
        is_dark = evidence.night_share(pv.shares) > 0.15
        if is_dark or not _USUAL_NOON[0] <= pv.noon <= _USUAL_NOON[1]:
            yield (
                "PV does not follow the sun. Check the time zone, the clock and the columns",
                f"makes {evidence.night_share(pv.shares):.0%} of it at night, "
                f"and its middle is at {pv.noon:.0f}:00",
                is_generating
                and (is_dark or not _POSSIBLE_NOON[0] <= pv.noon <= _POSSIBLE_NOON[1]),
            )
