"""The parts of a report, as plain data. All text is text: none of it is read as markup."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

DO_NOW = "What to do now"
"""The heading, in a report's story, of the advice itself."""


@dataclass(frozen=True)
class Line:
    """A curve. Layers with the same label share a colour and a legend entry."""

    label: str
    x: ArrayLike
    y: ArrayLike
    dashed: bool = False


@dataclass(frozen=True)
class Band:
    """A shaded range between two curves."""

    label: str
    x: ArrayLike
    low: ArrayLike
    high: ArrayLike


@dataclass(frozen=True)
class Bars:
    """Bars over categories. Several in one chart stand side by side."""

    label: str
    x: ArrayLike
    y: ArrayLike


@dataclass(frozen=True)
class Points:
    """A scatter."""

    label: str
    x: ArrayLike
    y: ArrayLike


@dataclass(frozen=True)
class Level:
    """A horizontal rule, such as a rating."""

    label: str
    y: float


Layer = Line | Band | Bars | Points | Level


@dataclass(frozen=True)
class Chart:
    """One pair of axes. Axis labels carry the units."""

    title: str
    x_label: str
    y_label: str
    layers: Sequence[Layer]
    caption: str = ""
    log_x: bool = False


@dataclass(frozen=True)
class FeederMap:
    """The feeder in plan.

    Any segment or point may also have a `label` to name it, `about` for a reader who points at it,
    `is_beyond` if it passes a limit, and `has_works`.

    Attributes:
        segments: A row per line: `x0`, `y0`, `x1`, `y1`, and `value` to colour it by.
        points: A row per marked place: `x`, `y`, and `value` to colour it by, or else a square.
        scale_label: What the colours mean, with the unit.
        scale: The values at the ends of the colour scale, so that two maps can share it.
        limits: To mark on the scale: a rating, or the two ends of a band.
    """

    title: str
    segments: pd.DataFrame
    points: pd.DataFrame
    scale_label: str = ""
    caption: str = ""
    scale: tuple[float, float] | None = None
    limits: Sequence[float] = ()


@dataclass(frozen=True)
class Table:
    """A table.

    Attributes:
        formats: Maps a column to a format such as `",.0f"`, `".1%"` or `"money"`.
        is_sortable: The reader can sort it by any column, and filter its rows.
        links: Maps a column to each row's page, which is linked to if it has been drawn.
    """

    title: str
    rows: pd.DataFrame
    formats: Mapping[str, str] = field(default_factory=dict)
    caption: str = ""
    is_sortable: bool = False
    links: Mapping[str, Sequence[str]] = field(default_factory=dict)


@dataclass(frozen=True)
class Bullets:
    """A list."""

    items: Sequence[str]
    title: str = ""


@dataclass(frozen=True)
class Caution:
    """A paragraph that the reader must not miss."""

    text: str


Block = str | Bullets | Caution | Chart | FeederMap | Table


@dataclass(frozen=True)
class Chapter:
    """A heading and what stands under it. A plain string is a paragraph."""

    title: str
    blocks: Sequence[Block]


@dataclass(frozen=True)
class KeyFigure:
    """A number shown large under the finding."""

    label: str
    value: str
    note: str = ""


@dataclass(frozen=True)
class Report:
    """A whole report. What the run assumed is added after its chapters.

    Attributes:
        finding: The answer, in two plain sentences. The command line prints it too.
        cautions: Reasons to doubt the answer, shown right under it.
        story: A few sentences under each of a few headings, shown in place of the finding.
        appendix: The method and the checks.
    """

    title: str
    finding: str
    figures: Sequence[KeyFigure]
    chapters: Sequence[Chapter]
    cautions: Sequence[str] = ()
    story: Mapping[str, str] = field(default_factory=dict)
    appendix: Sequence[Chapter] = ()


def told(report: Report) -> Mapping[str, str]:
    """Its story, or else its finding under a heading."""
    return report.story or {"Finding": report.finding}


def untold_cautions(report: Report) -> list[str]:
    """Those that its story does not already hold."""
    story = " ".join(report.story.values())
    return [caution for caution in dict.fromkeys(report.cautions) if caution not in story]


def fan(label: str, x: ArrayLike, samples: ArrayLike) -> list[Layer]:
    """The median, the middle half and the middle 90% of samples of shape (sample, x)."""
    p5, p25, p50, p75, p95 = np.percentile(np.asarray(samples), [5, 25, 50, 75, 95], axis=0)
    return [Band(label, x, p5, p95), Band(label, x, p25, p75), Line(label, x, p50)]


def money(amount: float, currency: str, decimals: int = 0) -> str:
    """An amount as people write it: `$1,200`, `−£35`, `EUR 900`."""
    sign = "−" if round(amount, decimals) < 0 else ""
    space = "\u00a0" if currency[-1:].isalpha() else ""
    return f"{sign}{currency}{space}{abs(amount):,.{decimals}f}"


def rough_money(amount: float, currency: str) -> str:
    """To three figures, which is as many as a study's futures can support."""
    return money(float(f"{amount:.3g}"), currency)
