"""Draw a feeder's map as inline SVG, with a named element for each line, home and transformer.

What is past a limit differs in shape or width as well as in colour, so that it shows in grey.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup

from pipeline.arrays import Floats
from pipeline.report.content import FeederMap

_WIDTH, _MARGIN, _HEIGHTS, _KEY_HEIGHT = 400, 14, (150, 340), 40
_LETTER, _LINE = 6.6, 13
_PALE, _DARK = np.array([178, 201, 220]), np.array([8, 48, 107])
_BEYOND, _WORK, _PLAIN = "#D55E00", "#F0E442", "#b6bcc6"
_PARTS = {"value": np.nan, "about": "", "label": "", "is_beyond": False, "has_works": False}
_SHAPES = {"dot": "m-1 0a1 1 0 1 0 2 0a1 1 0 1 0-2 0", "square": "m-1-1h2v2h-2z"}
_SHAPES |= {"up": "m0-1.6l1.5 2.6h-3z", "down": "m0 1.6l1.5-2.6h-3z"}


@dataclass(frozen=True)
class _Scale:
    """Darker is higher. Between two limits, darker is nearer to either."""

    low: float
    high: float
    limits: tuple[float, ...]

    def along(self, value: float) -> float:
        return float(np.clip((value - self.low) / (self.high - self.low or 1), 0, 1))

    def colour(self, value: float) -> str:
        if np.isnan(value):
            return _PLAIN
        share = self.along(value)
        if len(self.limits) == 2:
            share = min(abs(2 * value - sum(self.limits)) / np.ptp(self.limits), 1)
        return "#{:02x}{:02x}{:02x}".format(*np.rint(_PALE + share * (_DARK - _PALE)).astype(int))


def map_svg(plan: FeederMap) -> Markup:
    """The map and its key, as an `<svg>` element."""
    lines, points = _filled(plan.segments), _filled(plan.points)
    height = _fit(lines, points)
    values = np.concatenate([lines["value"], points["value"]])
    values = values[np.isfinite(values)]
    ends = plan.scale or _ends(np.append(values, plan.limits))
    scale = _Scale(*ends, tuple(plan.limits))
    radius = 3.4 if len(points) < 300 else 2.4 if len(points) < 1500 else 1.4
    parts = [
        *_halos(lines, points, radius),
        *_lines(lines, scale),
        *_points(points, scale, radius),
        *_labels(lines, points, height),
    ]
    if len(values):
        parts += _colour_bar(scale, plan.scale_label, height)
    height += _KEY_HEIGHT * bool(len(values))
    if keys := list(_keys(plan, lines, points)):
        parts += _key_row(keys, height + 8)
        height += 18
    return Markup(
        '<svg class="map" viewBox="0 0 {} {}" font-size="11" stroke-linecap="round">{}</svg>'
    ).format(_WIDTH, round(height), Markup().join(parts))


def _filled(parts: pd.DataFrame) -> pd.DataFrame:
    parts = parts.reset_index(drop=True)
    for name, plain in _PARTS.items():
        given = parts.get(name, [plain] * len(parts))
        values = [plain if pd.isna(one) else one for one in given]
        parts[name] = np.array(values, object if plain == "" else type(plain))
    # The worst are drawn last, on top.
    return parts.sort_values(["is_beyond", "value"], na_position="first", kind="stable")


def _ends(values: Floats) -> tuple[float, float]:
    return (values.min(), values.max()) if len(values) else (0, 1)


def _fit(lines: pd.DataFrame, points: pd.DataFrame) -> float:
    """Move every place onto the page, north up and to one scale. Returns the height."""
    places = [(lines, "x0", "y0"), (lines, "x1", "y1"), (points, "x", "y")]
    xy = np.vstack([table[[x, y]].to_numpy(float) for table, x, y in places])
    low, high = np.transpose([_ends(one[np.isfinite(one)]) for one in xy.T])
    room = np.array([_WIDTH, _HEIGHTS[1]]) - 2 * _MARGIN
    zoom = np.min(room / np.maximum(high - low, 1e-9))
    height = float(max(zoom * (high - low)[1] + 2 * _MARGIN, _HEIGHTS[0]))
    for table, x, y in places:
        moved = (table[[x, y]].to_numpy(float) - (low + high) / 2) * [zoom, -zoom]
        table[[x, y]] = (np.nan_to_num(moved) + np.array([_WIDTH, height]) / 2).round(1)
    return height


def _path(lines: pd.DataFrame) -> str:
    return "".join(f"M{one.x0:g} {one.y0:g}L{one.x1:g} {one.y1:g}" for one in lines.itertuples())


def _halos(lines: pd.DataFrame, points: pd.DataFrame, radius: float) -> Iterator[Markup]:
    if len(replaced := lines[lines["has_works"]]):
        yield Markup(f'<path class="works" d="{_path(replaced)}" stroke="{_WORK}" ')
        yield Markup('stroke-width="13"/>')
    for one in points[points["has_works"]].itertuples():
        size = 11 if np.isnan(one.value) else radius + 4.5
        yield Markup(f'<circle class="works" cx="{one.x}" cy="{one.y}" r="{size}" fill="{_WORK}"/>')


def _part(tag: str, one: Any, attributes: str) -> Markup:
    title = Markup("<title>{}</title>").format(one.about) if one.about else ""
    beyond = ' class="beyond"' * one.is_beyond
    return Markup(f"<{tag}{beyond} {attributes}>{title}</{tag}>")


def _lines(lines: pd.DataFrame, scale: _Scale) -> Iterator[Markup]:
    is_plain = lines["value"].isna() & (lines["about"] == "")
    yield Markup(f'<path d="{_path(lines[is_plain])}" stroke="{_PLAIN}"/><g stroke-width="2">')
    for one in lines[~is_plain].itertuples():
        stroke = (
            f'"{_BEYOND}" stroke-width="5"' if one.is_beyond else f'"{scale.colour(one.value)}"'
        )
        place = f'x1="{one.x0:g}" y1="{one.y0:g}" x2="{one.x1:g}" y2="{one.y1:g}"'
        yield _part("line", one, f"{place} stroke={stroke}")
    yield Markup("</g>")


def _mark(shape: str, x: float, y: float, size: float, fill: str) -> str:
    return (
        f'd="M0 0{_SHAPES[shape]}" transform="translate({x:g} {y:g}) scale({size})" fill="{fill}"'
    )


def _points(points: pd.DataFrame, scale: _Scale, radius: float) -> Iterator[Markup]:
    is_site = points["value"].isna()
    for one in points[~is_site].itertuples():
        shape, fill = "dot", scale.colour(one.value)
        if one.is_beyond:
            shape, fill = "up" if scale.along(one.value) > 0.5 else "down", _BEYOND
        yield _part("path", one, _mark(shape, one.x, one.y, radius, fill))
    size = 4.5 if is_site.sum() < 20 else 2.5
    for one in points[is_site].itertuples():
        if one.is_beyond:
            yield Markup(f"<path {_mark('square', one.x, one.y, size + 3, _BEYOND)}/>")
        yield _part("path", one, _mark("square", one.x, one.y, size, "#111827"))


def _labels(lines: pd.DataFrame, points: pd.DataFrame, height: float) -> Iterator[Markup]:
    """Each beside its place, on the page, and clear of those before it if that can be."""
    middles = lines.assign(x=(lines["x0"] + lines["x1"]) / 2, y=(lines["y0"] + lines["y1"]) / 2)
    taken = list[tuple[float, float, float]]()
    for one in (one for table in (points, middles) for one in table.itertuples() if one.label):
        width = _LETTER * len(one.label)
        tried = [
            (
                float(np.clip(one.x + across, 2, max(_WIDTH - width - 2, 2))),
                float(np.clip(one.y + down, _LINE, height - 3)),
            )
            for down in (-9, 18, -24, 33)
            for across in (9, -9 - width)
        ]
        clashes = [
            sum(abs(y - base) < _LINE and left - width < x < right for left, base, right in taken)
            for x, y in tried
        ]
        x, y = tried[int(np.argmin(clashes))]
        taken.append((x, y, x + width))
        near = f"{np.clip(one.x, x, x + width):.1f} {y + 2 if y < one.y else y - 10:.1f}"
        yield Markup(f'<path d="M{one.x:g} {one.y:g}L{near}" stroke="#111827" stroke-width=".6"/>')
        yield Markup('<text class="name" x="{:.1f}" y="{:.1f}">{}</text>').format(x, y, one.label)


def _colour_bar(scale: _Scale, label: str, top: float) -> Iterator[Markup]:
    left, width, steps = 30, 200, 40
    for at, value in enumerate(np.linspace(scale.low, scale.high, steps)):
        place = f'x="{left + at * width / steps:g}" y="{top + 8:.1f}" width="5.5" height="9"'
        yield Markup(f'<rect {place} fill="{scale.colour(value)}"/>')
    limits = {left + width * scale.along(one): one for one in scale.limits}
    ends = {left: scale.low, left + width: scale.high}
    apart = {x: one for x, one in ends.items() if all(abs(x - at) > 36 for at in limits)}
    for x, value in (apart | limits).items():
        if x in limits:
            yield Markup(f'<path class="limit" d="M{x:.1f} {top + 4:.1f}v17" stroke="{_BEYOND}" ')
            yield Markup('stroke-width="2.5"/>')
        text = f"{value:,.4g}".replace("-", "−")
        yield Markup(f'<text x="{x:.1f}" y="{top + 33:.1f}" text-anchor="middle">{text}</text>')
    yield Markup('<text x="{}" y="{:.1f}">{}</text>').format(left + width + 12, top + 17, label)


def _keys(
    plan: FeederMap, lines: pd.DataFrame, points: pd.DataFrame
) -> Iterator[tuple[str, str, str]]:
    if len(plan.limits) == 2:
        yield from (("up", _BEYOND, "Too high"), ("down", _BEYOND, "Too low"))
    elif plan.limits:
        yield "square", _BEYOND, "Above its rating"
    if (points["value"].isna() & (points["about"] != "")).any():
        yield "square", "#111827", "Transformer"
    if lines["has_works"].any() or points["has_works"].any():
        yield "dot", _WORK, "Today's works"


def _key_row(keys: list[tuple[str, str, str]], y: float) -> Iterator[Markup]:
    x = 8.0
    for shape, fill, words in keys:
        yield Markup(f"<path {_mark(shape, x, y, 6 if shape == 'dot' else 4, fill)}/>")
        yield Markup('<text x="{:.1f}" y="{:.1f}">{}</text>').format(x + 9, y + 4, words)
        x += 26 + 6 * len(words)
