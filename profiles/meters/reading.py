"""Read meter files into traces."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from profiles.errors import ProfileError
from profiles.messages import NoticeLog, first_few
from profiles.meters.account import Account
from profiles.meters.advice import Doubt, advise
from profiles.meters.dates import show_day, show_time
from profiles.meters.homes import fill_from_nearest_days, join_home
from profiles.meters.intervals import to_starts
from profiles.meters.layouts import read_layout
from profiles.meters.local_time import settle_clocks
from profiles.meters.options import MeterOptions
from profiles.meters.plausibility import check_homes, describe_homes, gist
from profiles.meters.revisions import Revisions
from profiles.meters.runs import to_runs
from profiles.meters.series import Readings, Run
from profiles.meters.sheet import Sheet
from profiles.meters.sources import NotMeterData, open_sources
from profiles.traces import Traces

MAX_HOME_STEPS = 250_000_000
_PEAK_OUTPUT_PER_KW = 0.85


@dataclass(frozen=True)
class MeterReading:
    """Traces, and what was assumed, filled or dropped to make them.

    Attributes:
        account: Lines that say what became of each file's numeric columns and kinds of row.
    """

    traces: Traces
    notices: tuple[str, ...]
    account: tuple[str, ...] = ()

    def describe(self) -> str:
        """The homes, dates and energy, in a few lines."""
        traces = self.traces
        first_s, last_s = traces.time[[0, -1]].astype(np.int64)
        minutes = round(traces.step_hours * 60)
        zone = f" in {traces.timezone}" if traces.timezone else ""
        lines = [
            f"Homes:  {len(traces.homes):,} ({first_few(traces.homes)}), "
            f"{traces.has_pv.sum():,} with PV",
            f"Dates:  {show_time(first_s)} to {show_time(last_s + 60 * minutes)}, standard "
            f"time{zone}; {len(traces.time):,} steps of {minutes} minutes",
        ]
        for name, kw in (("Demand:", traces.demand_kw), ("PV:    ", traces.pv_kw)):
            kwh = sum(np.nansum(row, dtype=np.float64) for row in kw) * traces.step_hours
            is_known = not np.isnan(kw).all()
            lines.append(f"{name} {kwh:,.1f} kWh" if is_known else f"{name} not metered")
        return "\n".join(lines)

    def describe_homes(self) -> str:
        """A table of each home's yearly energy, peak and mean day.

        The yearly energy is the mean day's over a whole year, however little of one was read.
        """
        return "\n".join(describe_homes(self.traces))


def read_meters(paths: Sequence[Path | str], options: MeterOptions | None = None) -> MeterReading:
    """Read meter files, in any mix of layouts, as mean kW in local standard time.

    Args:
        paths: Files, folders or patterns such as `"meters/*.csv"`.
        options: What the files do not say themselves, such as their unit or time zone.

    Returns:
        The traces, in which long gaps are NaN, and what was assumed to make them.

    Raises:
        ProfileError: A file cannot be read, or could be read in two ways.

    Examples:
        >>> from pathlib import Path
        >>> import profiles
        >>> rows = [f"2024-05-01 {step // 2:02}:{step % 2 * 30:02},0.{step % 5 + 2}"
        ...         for step in range(48)]
        >>> _ = Path("home.csv").write_text("\\n".join(["Start time,Demand kWh", *rows]))
        >>> traces = profiles.read_meters(["home.csv"]).traces
        >>> traces.homes, round(float(traces.demand_kw[0, 0]), 2)  # 0.2 kWh in half an hour
        (('home',), 0.4)
    """
    notices, account = NoticeLog(), Account()
    traces = _read(paths, options or MeterOptions(), notices, account, keep_step=False)
    for name, kw in (("demand", traces.demand_kw), ("PV", traces.pv_kw)):
        for home, missing in zip(traces.homes, np.isnan(kw).sum(axis=1), strict=True):
            if missing < len(traces.time):
                text = f"hours with no {name} readings, left empty rather than zero: {{}}"
                text += f", of {kw.size * traces.step_hours:,.0f} in all homes."
                notices.count(f"home {home}", text, missing * traces.step_hours)
            elif name == "PV":
                text = "no PV data."
                notices.add(f"home {home}", text)
    return MeterReading(traces, notices.texts(), account.lines())


def read_traces(paths: Sequence[Path | str], options: MeterOptions | None = None) -> MeterReading:
    """Read as `read_meters` does, for work that needs a number in every step.

    Long gaps take the same time of the home's nearest recorded day, and homes with no PV data
    have no PV. Files of traces keep their own step unless `options` names one.
    """
    options, notices, account = options or MeterOptions(), NoticeLog(), Account()
    keep_step = "step_minutes" not in options.model_fields_set
    traces = _read(paths, options, notices, account, keep_step=keep_step)
    for index, home in enumerate(traces.homes):
        if np.isnan(traces.pv_kw[index]).all():
            traces.pv_kw[index] = 0
            traces.pv_size_kw[index] = np.nan_to_num(traces.pv_size_kw[index])
            text = "no PV data, so taken to have no PV. `feederworth synthesise` gives homes PV."
            notices.add(f"home {home}", text)
        for name, kw in (("demand", traces.demand_kw[index]), ("PV", traces.pv_kw[index])):
            text = f"hours with no {name} readings, copied from the nearest recorded day: {{}}."
            notices.count(f"home {home}", text, np.isnan(kw).sum() * traces.step_hours)
            if not fill_from_nearest_days(kw, round(24 / traces.step_hours)):
                raise ProfileError(
                    f"{first_few(map(str, paths))}: home {home} has no {name} readings at all for "
                    "some times of day. Export at least one whole day, or leave the home out."
                )
    return MeterReading(traces, notices.texts(), account.lines())


def _read(
    paths: Sequence[Path | str],
    options: MeterOptions,
    notices: NoticeLog,
    account: Account,
    *,
    keep_step: bool,
) -> Traces:
    def attempt(options: MeterOptions) -> str:
        return gist(_read_once(paths, options, NoticeLog(), Account(), keep_step=keep_step))

    try:
        return _read_once(paths, options, notices, account, keep_step=keep_step)
    except Doubt as error:
        doubt = error.with_traceback(None)  # which would keep the file in memory
    raise advise(doubt, options, attempt)


def _read_once(
    paths: Sequence[Path | str],
    options: MeterOptions,
    notices: NoticeLog,
    account: Account,
    *,
    keep_step: bool,
) -> Traces:
    by_home: dict[str, list[Run]] = defaultdict(list)
    sizes: dict[str, float] = {}
    zones: dict[str, str] = {}
    are_traces, is_judged = True, False
    for file in _settled_files(paths, options, notices, account):
        for series in file.series:
            by_home.setdefault(series.channel.home, [])
        for run in to_runs(file, options, notices):
            by_home[run.channel.home].append(run)
        sizes |= file.pv_size_kw
        are_traces &= file.is_traces
        is_judged |= file.is_judged
        if file.timezone:
            zones.setdefault(file.timezone, file.file)
        del file  # before the next is read
    if len(zones) > 1:
        raise ProfileError(
            f"{first_few(f'{file} is in {zone}' for zone, file in zones.items())}. "
            "Read each time zone's files separately."
        )
    _place_generation(by_home, notices)
    files = first_few(map(str, paths))
    if not by_home:
        refusal = f"{files}: no readings of demand or import. Add the file that has them."
        raise ProfileError(account.explained(refusal))
    generating = {h for h, runs in by_home.items() if any(r.channel.flow == "pv" for r in runs)}
    step_s = options.step_minutes * 60
    if keep_step and are_traces:
        step_s = math.gcd(*(run.step_s for runs in by_home.values() for run in runs))
    traces = _join_homes(by_home, step_s, options, notices)
    keep = options.implausible == "keep" or not is_judged
    check_homes(traces, generating, files, notices, keep=keep)
    pv_size_kw = [
        _pv_size_kw(home, sizes.get(home), pv_kw, notices)
        for home, pv_kw in zip(traces.homes, traces.pv_kw, strict=True)
    ]
    return replace(traces, pv_size_kw=np.array(pv_size_kw), timezone=next(iter(zones), None))


def _place_generation(by_home: dict[str, list[Run]], notices: NoticeLog) -> None:
    """Leave out homes with no demand, unless one is the second meter in the only home's file."""
    makes = {h: [r.channel.flow in ("pv", "export") for r in runs] for h, runs in by_home.items()}
    files = {run.file.partition(", sheet ")[0] for runs in by_home.values() for run in runs}
    users = [home for home in by_home if not any(makes[home]) and makes[home]]
    for home in [home for home in by_home if all(makes[home])]:
        runs = by_home.pop(home)
        if runs and len(files) == len(users) == len(makes) - 1 == 1:
            by_home[users[0]] += runs
            notices.add(f"home {home}", f"only generates, so it was taken as {users[0]}'s PV.")
        else:
            notices.add(f"home {home}", "left out, having no readings of demand (see --home).")


def _settled_files(
    paths: Sequence[Path | str], options: MeterOptions, notices: NoticeLog, account: Account
) -> Iterator[Readings]:
    """Each file's readings. Those whose clock may depend on the other files come last."""
    waiting: list[Readings] = []
    skipped: list[NotMeterData] = []
    unmet, revisions = set(options.columns), Revisions(options.repeats)
    count = 0
    for source in open_sources(paths):
        try:
            file = _read_sheet(Sheet(source, options, notices, account, unmet, revisions), account)
            file = to_starts(file, options, notices)
        except NotMeterData as error:
            if not source.incidental:
                raise
            skipped.append(error)
            notices.add(source.name, "skipped, since it holds no meter readings.")
            continue
        count += 1
        if file.timezone or file.clock == "standard":
            yield from settle_clocks([file], options, notices)
        else:
            waiting.append(file)
        del file, source
    if not count:
        raise skipped[0]
    for name in sorted(unmet):
        notices.add(f"--column {name}", "no file has a column or type of this name.")
    yield from settle_clocks(waiting, options, notices)


def _read_sheet(sheet: Sheet, account: Account) -> Readings:
    readings = read_layout(sheet)
    if not readings.series:
        refusal = f"{sheet.name} has no interval readings of electricity in kWh, Wh, kW or W."
        raise NotMeterData(account.explained(refusal, sheet.name))
    return readings


def _join_homes(
    by_home: dict[str, list[Run]], step_s: int, options: MeterOptions, notices: NoticeLog
) -> Traces:
    homes = tuple(by_home)
    first_s = min(run.first_s for runs in by_home.values() for run in runs) // step_s * step_s
    end_s = max(run.end_s for runs in by_home.values() for run in runs)
    steps = -(-(end_s - first_s) // step_s)
    if steps < 2:
        file = by_home[homes[0]][0].file
        raise ProfileError(f"{file}: the readings fill only one step. Export a longer period.")
    if len(homes) * steps > MAX_HOME_STEPS:
        raise ProfileError(
            f"{len(homes):,} homes from {show_day(first_s)} to {show_day(end_s)} make more than "
            f"{MAX_HOME_STEPS:,} steps in all. Read fewer homes or years at once."
        )
    demand_kw, pv_kw = (np.full((len(homes), steps), np.nan, np.float32) for _ in range(2))
    for index, home in enumerate(homes):
        start_s, demand, pv = join_home(by_home.pop(home), step_s, options, notices)
        span = slice((start_s - first_s) // step_s, (start_s - first_s) // step_s + len(demand))
        demand_kw[index, span], pv_kw[index, span] = demand, pv
    time = (first_s + step_s * np.arange(steps)).astype("datetime64[s]")
    return Traces(homes, time, demand_kw, pv_kw, np.full(len(homes), np.nan))


def _pv_size_kw(
    home: str, stated_kw: float | None, pv_kw: NDArray[np.float32], notices: NoticeLog
) -> float:
    output_kw = pv_kw[pv_kw > 0]
    if stated_kw or (stated_kw is not None and not len(output_kw)):
        return stated_kw
    if not len(output_kw):
        return np.nan if np.isnan(pv_kw).all() else 0.0
    notices.add(f"home {home}", "no PV size is given, so it was estimated from the peak output.")
    return max(round(float(np.quantile(output_kw, 0.999)) / _PEAK_OUTPUT_PER_KW, 2), 0.01)
