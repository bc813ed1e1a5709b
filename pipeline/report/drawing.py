"""Draw charts as inline SVG."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from pipeline.report.content import Band, Bars, Chart, Level, Line, Points

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
# Series differ in these too, for a page that is printed in grey.
_MARKERS, _HATCHES = "os^Dv<>", ("", "////", "....", "xxxx", "----", "\\\\\\\\", "++++")
# In inches. A digit is this wide, and a line of text this high.
_WIDTH, _HEIGHT, _DIGIT, _LINE = 5.4, 3.5, 0.08, 0.2
_GREY = "#6b7280"
_STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",
    "text.parse_math": False,
    "font.family": "sans-serif",
    "font.sans-serif": ["DejaVu Sans"],
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": _GREY,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e5e7eb",
    "legend.frameon": False,
    "hatch.linewidth": 0.6,
}


def chart_svg(chart: Chart, name: str) -> str:
    """The chart as an `<svg>` element. `name` keeps its ids apart from the others' on the page."""
    with _style(name):
        figure = Figure(figsize=(_WIDTH, _HEIGHT))
        axes = figure.subplots()
        legend = _draw_layers(axes, chart)
        axes.set(xlabel=chart.x_label, ylabel=chart.y_label)
        axes.yaxis.set_major_formatter(FuncFormatter(_tick))
        rows = 0
        if len(legend) > 1 or (legend and not all(layer.label for layer in chart.layers)):
            columns = 3 if max(map(len, legend)) < 20 else 2 if max(map(len, legend)) < 30 else 1
            figure.legend(list(legend.values()), list(legend), loc="upper center", ncols=columns)
            rows = -(-len(legend) // columns)
        _leave_margins(figure, axes, rows)
        return _svg(figure, name)


def _leave_margins(figure: Figure, axes: Axes, legend_rows: int) -> None:
    """From the lengths of the labels. Matplotlib's own layout would double the time of drawing."""
    widest = max(len(_tick(value, 0)) for value in axes.yaxis.get_majorticklocs())
    left, bottom = 2 * _LINE + _DIGIT * widest, 2.5 * _LINE
    if axes.xaxis.get_tick_params().get("rotation"):
        lengths = [_DIGIT * len(label.get_text()) for label in axes.get_xticklabels()]
        left, bottom = max(left, 0.8 * lengths[0]), bottom + 0.5 * max(lengths)
    top = _LINE * (0.6 + legend_rows + 0.4 * bool(legend_rows))
    left, bottom = min(left / _WIDTH, 0.4), min(bottom / _HEIGHT, 0.45)
    figure.subplots_adjust(left, bottom, 1 - 3 * _DIGIT / _WIDTH, max(1 - top / _HEIGHT, 0.6))


def _draw_layers(axes: Axes, chart: Chart) -> dict[str, Any]:
    labels = [layer.label for layer in chart.layers if not isinstance(layer, Level)]
    order = {label: index % len(_COLOURS) for index, label in enumerate(dict.fromkeys(labels))}
    bars = [layer for layer in chart.layers if isinstance(layer, Bars)]
    categories = list(dict.fromkeys(str(x) for layer in bars for x in np.asarray(layer.x)))
    legend: dict[str, Any] = {}
    drawn: Any
    bars_drawn = 0
    for layer in chart.layers:
        if isinstance(layer, Level):
            legend[layer.label] = axes.axhline(layer.y, color=_GREY, lw=1.2, linestyle=":")
            continue
        colour, marker = _COLOURS[order[layer.label]], _MARKERS[order[layer.label]]
        x = np.asarray(layer.x)
        match layer:
            case Line():
                (drawn,) = axes.plot(x, layer.y, "--" if layer.dashed else "-", color=colour)
                if len(x) <= 15 or len(order) > 1:
                    drawn.set(marker=marker, markersize=4, markevery=1 if len(x) <= 15 else 0.15)
            case Band():
                drawn = axes.fill_between(x, layer.low, layer.high, color=colour, alpha=0.16, lw=0)
            case Points():
                size = 24 if len(x) < 150 else 6
                drawn = axes.scatter(x, layer.y, s=size, color=colour, marker=marker, lw=0)
                drawn.set(rasterized=len(x) > 1500, zorder=3 if len(x) < 150 else 1)
            case Bars():
                width = 0.8 / len(bars)
                offset = (bars_drawn + 0.5) * width - 0.4
                places = [categories.index(str(category)) + offset for category in x]
                hatch = _HATCHES[order[layer.label]]
                drawn = axes.bar(places, layer.y, width, color=colour, hatch=hatch, ec="w", lw=0)
                bars_drawn += 1
        if layer.label and (layer.label not in legend or isinstance(layer, Line)):
            legend[layer.label] = drawn
    _mark_x_axis(axes, chart, categories)
    if bars and not any(np.any(layer.y) for layer in bars):
        axes.set_ylim(0, 1)
        axes.text(0.5, 0.5, "All zero", color=_GREY, ha="center", transform=axes.transAxes)
    return {label: handle for label, handle in legend.items() if label}


def _mark_x_axis(axes: Axes, chart: Chart, categories: list[str]) -> None:
    if categories:
        every = -(-len(categories) // 13) if all(map(str.isdigit, categories)) else 1
        shown = categories[::every]
        is_crowded = len(shown) * (max(map(len, shown)) + 1) > 54
        axes.set_xticks(range(0, len(categories), every), shown)
        axes.tick_params(axis="x", labelrotation=30 if is_crowded else 0)
        for label in axes.get_xticklabels():
            label.set_horizontalalignment("right" if is_crowded else "center")
        axes.grid(axis="x", visible=False)
        return
    if chart.log_x:
        axes.set_xscale("log")
        axes.xaxis.set_minor_formatter("")
    types = {np.asarray(layer.x).dtype.kind for layer in chart.layers if hasattr(layer, "x")}
    if types <= set("iuf"):
        axes.xaxis.set_major_formatter(FuncFormatter(_tick))
    if types <= set("iu"):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def _tick(value: float, _position: int) -> str:
    return f"{round(value, 10) + 0:,.10g}".replace("-", "−")


@contextmanager
def _style(name: str) -> Iterator[None]:
    with matplotlib.rc_context({**_STYLE, "svg.hashsalt": name}), warnings.catch_warnings():
        # The browser draws the text, with its own fonts.
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        yield


def _svg(figure: Figure, name: str) -> str:
    buffer = io.StringIO()
    metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
    figure.savefig(buffer, format="svg", dpi=200, metadata=metadata)
    svg = buffer.getvalue()
    return re.sub(r'<g id="', f'<g id="{name}-', svg[svg.index("<svg") :])
