"""What a layout hands over, and what that becomes once it is on a regular grid."""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from profiles.meters.options import Flow

Side = Literal["start", "end"]


@dataclass(frozen=True)
class Channel:
    """One flow of one home. Registers of the same flow, such as a controlled load, are added."""

    home: str
    flow: Flow
    register: str = ""


@dataclass(frozen=True)
class Series:
    """One channel's readings as a file has them: in any order, with any repeats.

    Attributes:
        stamp_s: Shape (reading,). Seconds since 1970, on the file's clock.
        values: Shape (reading,). In `unit`; NaN where missing.
        lines: Shape (reading,). Where each stands in the file.
        length_s: The intervals' length, one for all or one each; None if it is not stated.
        kind: Readings of an "interval", or at an instant: a running "total", or a "sample" of
            power.
    """

    channel: Channel
    stamp_s: NDArray[np.int64]
    values: NDArray[np.floating]
    unit: str
    lines: NDArray[np.int32]
    length_s: NDArray[np.int64] | int | None = None
    kind: Literal["interval", "total", "sample"] = "interval"

    def take(self, rows: NDArray[np.bool_] | slice) -> "Series":
        """Some of the readings."""
        length_s = self.length_s
        return replace(
            self,
            stamp_s=self.stamp_s[rows],
            values=self.values[rows],
            lines=self.lines[rows],
            length_s=length_s[rows] if isinstance(length_s, np.ndarray) else length_s,
        )


@dataclass(frozen=True)
class Readings:
    """A file's series, and what the file says about their times.

    Attributes:
        stamps: Which end of its interval a stamp marks, if the file says.
        likely_stamps: The end that its header leans to, if it does not say.
        used_stamps_option: The layout moved its stamps to their starts, as `--stamps` asked.
        clock: The stamps' clock, if the file says.
        offset_s: For stamps converted to UTC, the smallest offset that they were written with.
        written_offsets_s: The offsets of the earliest and the latest of those stamps.
        timezone: The zone that the file states or its layout implies.
        revised: A later reading of an interval replaces an earlier one.
        is_traces: The file has the columns of TRACES.
        is_judged: Its flows and units were worked out from a table, and not given by a format.
        finished: `write_traces` wrote it, so its values and gaps are kept exactly.
    """

    file: str
    series: list[Series]
    stamps: Side | None = None
    clock: Literal["wall", "standard", "utc"] | None = None
    offset_s: int | None = None
    timezone: str | None = None
    pv_size_kw: dict[str, float] = field(default_factory=dict)
    revised: bool = False
    is_traces: bool = False
    finished: bool = False
    is_judged: bool = False
    likely_stamps: Side | None = None
    written_offsets_s: tuple[int, int] = (0, 0)
    used_stamps_option: bool = False


@dataclass(frozen=True)
class Run:
    """One channel's mean power in equal steps of local standard time; NaN where missing."""

    channel: Channel
    file: str
    first_s: int
    step_s: int
    kw: NDArray[np.float32]
    revised: bool = False
    finished: bool = False

    @property
    def end_s(self) -> int:
        """When the last step ends."""
        return self.first_s + self.step_s * len(self.kw)
