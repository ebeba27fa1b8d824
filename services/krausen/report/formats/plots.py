"""Small SVG plots. They hold only numbers: names and units are set around them as HTML, in the browser's fonts."""

import io
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator
from numpy.typing import NDArray

from krausen.base.typing import Floats

# About a plot's width in pixels. A long series is thinned to two points for each.
_BUCKETS = 500
# Beyond this, matplotlib's own arithmetic on the axis overflows.
_LARGEST = 1e150
LIMIT_COLOUR = "#c0392b"
EXCLUDED_COLOUR = "#a9b0b8"
_CURVE_STYLES: dict[str, dict[str, Any]] = {
    "solid": {"linewidth": 1},
    "bold": {"linewidth": 1.6},
    "marked": {"linewidth": 1.4, "marker": "o", "markersize": 3, "clip_on": False},
    "dots": {"linestyle": "none", "marker": "o", "markersize": 5, "clip_on": False},
    "dashed": {"linewidth": 1, "linestyle": (0, (3, 2))},
    "points": {"linestyle": "none", "marker": "o", "markersize": 2.2, "alpha": 0.6},
    "excluded": {"linestyle": "none", "marker": "o", "markersize": 3},
    "target": {"linestyle": "none", "marker": "D", "markersize": 5, "clip_on": False},
}
_STYLE: dict[str, Any] = {
    "svg.fonttype": "none",
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#9aa3ad",
    "axes.grid": True,
    "grid.color": "#e8ebee",
    "xtick.color": "#5a6470",
    "ytick.color": "#5a6470",
    "xtick.major.size": 0,
    "ytick.major.size": 0,
}


@dataclass(frozen=True, eq=False)
class Curve:
    """One more series on a plot, with times of its own."""

    x: Floats
    y: Floats
    colour: str
    style: Literal["solid", "bold", "marked", "dots", "dashed", "points", "excluded", "target"] = "solid"
    held: bool = False


@dataclass(frozen=True, eq=False)
class Plot:
    """One plot of `y` against `x`. With `held`, `y[k]` lasts from `x[k]` to `x[k + 1]`.

    `others` are drawn faintly beside `y`, and `limits` as dashed levels. `marks` are places on `x`, and `shaded` are
    intervals of it. `counts` keeps its ticks whole, and `dots` draws points in place of a line.
    """

    x: Floats
    y: Floats
    colour: str
    held: bool = False
    logarithmic: bool = False
    counts: bool = False
    limits: tuple[float, ...] = ()
    shaded: Sequence[tuple[float, float]] = ()
    # Intervals of `x` that are only told apart from their neighbours, as every second phase is.
    bands: Sequence[tuple[float, float]] = ()
    others: Sequence[Floats] = ()
    marks: Sequence[float] = ()
    curves: Sequence[Curve] = ()
    dots: bool = False
    # The lower and the upper edges of filled bands around `y`.
    ribbons: Sequence[tuple[Floats, Floats]] = ()
    # Times, values and sides of measured points. A side of -1 or 1 marks a limit that the truth lies below or above.
    samples: tuple[Floats, Floats, Floats] | None = None


def draw(plot: Plot, identity: str) -> str:
    """An `<svg>` element. `identity` keeps its ids apart from those of others on the page."""
    x, y = _points(plot)
    # The default style comes first, so that a user's own matplotlibrc, which may ask for TeX, has no say.
    with matplotlib.style.context(["default", {**_STYLE, "svg.hashsalt": identity}]):
        figure = Figure(figsize=(4.6, 2.3))
        axes = figure.add_axes((0.15, 0.11, 0.815, 0.85))
        style: dict[str, Any] = {"marker": "o" if len(y) == 1 else None, "linewidth": 1.6}
        if plot.dots:
            style = {"marker": "o", "markersize": 3.5, "linewidth": 0, "clip_on": False}
        axes.plot(x, y, color=plot.colour, zorder=3, **style)
        if len(x) > 1 and x[-1] > x[0]:
            axes.set_xlim(x[0], x[-1])
        others = [_points(replace(plot, y=other)) for other in plot.others]
        for points in others:
            axes.plot(*points, color=plot.colour, linewidth=1, alpha=0.4, zorder=2)
        for edges in plot.ribbons:
            low, high = (np.where(np.abs(edge) < _LARGEST, edge, np.nan) for edge in edges)
            axes.fill_between(plot.x, low, high, color=plot.colour, alpha=0.16, linewidth=0, zorder=1)
            others += [(plot.x, low), (plot.x, high)]
        for curve in plot.curves:
            others.append(_points(Plot(curve.x, curve.y, curve.colour, curve.held)))
            axes.plot(*others[-1], color=curve.colour, zorder=4, **_CURVE_STYLES[curve.style])
        for mark in plot.marks:
            axes.axvline(mark, color="#5a6470", linewidth=0.8, linestyle=":")
        if plot.samples:
            others += _draw_samples(axes, *plot.samples)
        shown = np.concatenate([y, *(values for _, values in others)])
        _set_range(axes, shown[np.isfinite(shown)], plot.limits)
        if plot.shaded:
            spans = [(start, end - start) for start, end in _merged(plot.shaded, (x[-1] - x[0]) / _BUCKETS)]
            axes.broken_barh(spans, (0, 1), transform=axes.get_xaxis_transform(), color=LIMIT_COLOUR, alpha=0.07, lw=0)
        for start, end in plot.bands:
            axes.axvspan(start, end, color="#5a6470", alpha=0.08, linewidth=0)
        axes.xaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10], integer=plot.counts))
        axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=plot.logarithmic))
        axes.xaxis.set_major_formatter(FuncFormatter(_number))
        axes.yaxis.set_major_formatter(FuncFormatter(_power if plot.logarithmic else _number))
        text = io.StringIO()
        FigureCanvasSVG(figure).print_svg(text)  # type: ignore[no-untyped-call, unused-ignore]
    return _inline(text.getvalue())


def decimate(y: Floats) -> NDArray[np.intp]:
    """The indices worth drawing: the ends, and the lowest and the highest of each interval a pixel wide."""
    if len(y) <= 4 * _BUCKETS:
        return np.arange(len(y))
    width = math.ceil(len(y) / _BUCKETS)
    rows = np.pad(y, (0, -len(y) % width), mode="edge").reshape(-1, width)
    offsets = np.arange(len(rows)) * width
    lowest = np.where(np.isnan(rows), np.inf, rows).argmin(axis=1)
    highest = np.where(np.isnan(rows), -np.inf, rows).argmax(axis=1)
    return np.unique(np.concatenate([[0, len(y) - 1], offsets + lowest, offsets + highest]))


def _points(plot: Plot) -> tuple[Floats, Floats]:
    x = plot.x
    y = np.where(np.abs(plot.y) < _LARGEST, plot.y, np.nan)
    if plot.logarithmic:
        y = np.log10(np.maximum(y, 1e-16))
    if plot.held:
        x = np.repeat(x, 2)[1:-1]
        y = np.repeat(y, 2)
    keep = decimate(y)
    return x[keep], y[keep]


def _draw_samples(axes: Axes, x: Floats, y: Floats, sides: Floats) -> list[tuple[Floats, Floats]]:
    drawn = []
    for side, marker in ((0, "o"), (-1, "v"), (1, "^")):
        own = np.flatnonzero(sides == side)
        if own.size:
            own = own[decimate(y[own])]
            size = 3.5 if len(own) < 200 else 1.5
            axes.plot(x[own], y[own], marker, color="#1d252e", markersize=size + 2 * abs(side), clip_on=False, zorder=4)
            drawn.append((x[own], y[own]))
    return drawn


def _set_range(axes: Axes, y: Floats, limits: Sequence[float]) -> None:
    """Show the data, and the limits that are near enough not to flatten it."""
    low, high = (float(y.min()), float(y.max())) if y.size else (0.0, 1.0)
    size = max(abs(low), abs(high))
    # Rounding noise on a constant is not worth a full-height curve.
    if high - low <= 1e-4 * size or size < 1e-150:
        half = 0.05 * size if size >= 1e-150 else 1.0
        low = low - half
        high = high + half
    near = [limit for limit in limits if low - (high - low) <= limit <= high + (high - low)]
    for limit in near:
        axes.axhline(limit, color=LIMIT_COLOUR, linewidth=1, linestyle=(0, (4, 3)))
    low = min([low, *near])
    high = max([high, *near])
    axes.set_ylim(low - 0.06 * (high - low), high + 0.06 * (high - low))


def _merged(intervals: Sequence[tuple[float, float]], gap: float) -> list[tuple[float, float]]:
    """The intervals, with those that are no more than `gap` apart joined."""
    merged: list[tuple[float, float]] = []
    for start, end in sorted(intervals):
        if merged and start - merged[-1][1] <= gap:
            first, last = merged.pop()
            merged.append((first, max(end, last)))
        else:
            merged.append((start, end))
    return merged


def _number(value: float, _position: object) -> str:
    text = f"{value + 0.0:.6g}"
    if len(text.lstrip("-")) > 7 or "e" in text:
        text = re.sub(r"\.?0*e\+?(-?)0*", r"e\1", f"{value:.4e}")
    return text.replace("-", "−")


def _power(value: float, position: object) -> str:
    return f"1e{value:.0f}".replace("-", "−") if value and value == round(value) else f"{10.0**value:.2g}"


def _inline(document: str) -> str:
    """Drop what only a file of its own needs, and the ids that every figure repeats."""
    svg = document[document.index("<svg") :]
    svg = re.sub(r"<metadata>.*?</metadata>|<style.*?</style>", "", svg, flags=re.DOTALL)
    svg = re.sub(r' xmlns(?::\w+)?="[^"]*"| (?:width|height)="[\d.]+pt"', "", svg)
    return re.sub(r"\s+", " ", re.sub(r'<g id="[^"]*"', "<g", svg))
