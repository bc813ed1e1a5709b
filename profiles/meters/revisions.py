"""Tell a reading's latest version from its stale ones, in whatever order the files come."""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from profiles.errors import ProfileError
from profiles.meters.clocks import changes
from profiles.meters.dates import show_day
from profiles.meters.intervals import usual_length_s
from profiles.meters.series import Channel, Series

ESTIMATES = "estimated or substituted readings kept: {}."
SUPERSEDED = "a later or better version was read"


class Versions(NamedTuple):
    """What one file says of a channel's intervals, or of its whole days. Shapes (version,).

    Attributes:
        start_s: What each is a version of.
        rank: Higher for a better or later version; negative if that cannot be told between files.
        amount: Its reading or total, by which a repeat is told from a rival.
    """

    start_s: NDArray[np.int64]
    rank: NDArray[np.int64]
    amount: NDArray[np.float32]
    lines: NDArray[np.int32]


_KNOWN = np.dtype([("start_s", "i8"), ("rank", "i8"), ("amount", "f4"), ("file", "i4")])


class Revisions:
    """The best version so far of all that layouts with revisions have read.

    Such a layout drops what `current` rejects, and marks its `Readings` as `revised`, so that
    what it keeps replaces what earlier files gave.
    """

    def __init__(self, repeats: str) -> None:
        self._repeats = repeats
        self._known: dict[Channel, NDArray[np.void]] = {}
        self._files: list[str] = []

    def current(
        self, file: str, channel: Channel, versions: Versions, *, in_order: bool = False
    ) -> NDArray[np.bool_]:
        """Which versions are the best so far, one for each start. Rivals of one rank are refused.

        Args:
            in_order: Of two rivals in this file, the format makes the second the correction.
        """
        if self._repeats == "sum" or not len(versions.start_s):
            return np.ones(len(versions.start_s), bool)
        if self._files[-1:] != [file]:
            self._files.append(file)
        order = np.lexsort((versions.rank, versions.start_s))
        start_s, rank, amount, lines = Versions._make(part[order] for part in versions)
        is_last = np.r_[np.diff(start_s) > 0, True]
        group = np.cumsum(is_last) - is_last
        best = np.flatnonzero(is_last)[group]
        is_top, is_same = rank == rank[best], _agree(amount, amount[best])
        if self._repeats == "refuse" and not in_order and (is_top & ~is_same).any():
            one = np.argmax(is_top & ~is_same)
            raise ProfileError(
                f"{file}, lines {lines[one]} and {lines[best[one]]}: home {channel.home} has two "
                f"readings for the same interval: {amount[one]:g} and {amount[best[one]]:g}.\n"
                "Pass --repeats last if the second corrects the first, or --repeats sum if they "
                "are from two meters or registers."
            )
        new = np.zeros(is_last.sum(), _KNOWN)
        new["start_s"], new["rank"], new["amount"] = (a[is_last] for a in (start_s, rank, amount))
        new["file"] = len(self._files) - 1
        is_current = np.empty(len(order), bool)
        is_current[order] = (np.arange(len(order)) == best) & self._enter(channel, new)[group]
        return is_current

    def current_readings(
        self, file: str, series: Series, rank: NDArray[np.int64], wall_zone: str | None
    ) -> NDArray[np.bool_]:
        """As `current`, for a series whose readings are revised one by one. Gaps are kept.

        Args:
            wall_zone: The zone whose wall clock the stamps follow, if they may.
        """
        key_s = series.stamp_s.copy()
        for change in changes(wall_zone, key_s.min(), key_s.max()) if wall_zone else ():
            low, high = change.window
            passes: Counter[int] = Counter()
            for row in np.flatnonzero((series.stamp_s >= low) & (series.stamp_s < high)):
                passes[key_s[row]] += 1  # each pass of a repeated hour is a reading of its own
                key_s[row] += min(passes[key_s[row]], 59)
        is_kept = np.isnan(series.values)
        versions = Versions._make(a[~is_kept] for a in (key_s, rank, series.values, series.lines))
        length_s = usual_length_s(series)
        kind = f"{series.channel.register} {length_s} {series.unit}"
        is_kept[~is_kept] = self.current(file, replace(series.channel, register=kind), versions)
        return is_kept

    def _enter(self, channel: Channel, new: NDArray[np.void]) -> NDArray[np.bool_]:
        """Take in one version of each start, oldest first, and say which are now the best."""
        known = self._known.setdefault(channel, new)
        if known is new:
            return np.ones(len(new), bool)
        place = np.searchsorted(known["start_s"], new["start_s"])
        old = known[np.minimum(place, len(known) - 1)]
        is_met = old["start_s"] == new["start_s"]
        is_tied = (old["rank"] == new["rank"]) | (np.minimum(old["rank"], new["rank"]) < 0)
        is_rival = is_met & is_tied & ~_agree(old["amount"], new["amount"])
        if self._repeats == "refuse" and is_rival.any():
            first = old[is_rival.argmax()]
            raise ProfileError(
                f"{self._files[first['file']]} and {self._files[-1]} give home {channel.home} "
                f"different readings for {show_day(first['start_s'])}, and neither is dated as "
                "the later.\nLeave out the stale file, or name it first and pass --repeats last."
            )
        is_best = ~is_met | is_rival | (new["rank"] >= old["rank"])
        known[place[is_met & is_best]] = new[is_met & is_best]
        self._known[channel] = np.insert(known, place[~is_met], new[~is_met])
        return np.asarray(is_best)


def only(series: Series, is_kept: NDArray[np.bool_]) -> Series:
    """The readings that are kept. With none, it is all gaps: its file still holds meter data."""
    if is_kept.all():
        return series
    if not is_kept.any():
        return replace(series, values=np.full_like(series.values, np.nan))
    return series.take(is_kept)


def _agree(one: NDArray[np.float32], other: NDArray[np.float32]) -> NDArray[np.bool_]:
    return np.isclose(one, other, rtol=1e-6, atol=0)
