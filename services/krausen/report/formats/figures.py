"""Matplotlib figures for Python, as a grid of panels. Unlike the reports' `plots`, they follow the user's own style."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 36
# A legend of more entries would hide the data.
_MOST_LABELS = 10
# More points than this are a logger's, and are drawn small.
_MANY_POINTS = 200
_STYLES: dict[str, dict[str, Any]] = {
    "line": {},
    "dashed": {"linestyle": "--"},
    "steps": {"drawstyle": "steps-post"},
    "marked": {"marker": "o"},
    "points": {"linestyle": "none", "marker": "o"},
    "excluded": {"linestyle": "none", "marker": "x", "color": "0.65"},
}


@dataclass(frozen=True, eq=False)
class Line:
    """One series in a panel. Those with the same `colour`, a place in the style's cycle, belong together."""

    x: ArrayLike
    y: ArrayLike
    style: Literal["line", "dashed", "steps", "marked", "points", "excluded"] = "line"
    label: str = ""
    colour: int = 0
    # The lower and the upper edge of a filled band.
    band: tuple[ArrayLike, ArrayLike] | None = None


@dataclass(frozen=True, eq=False)
class Panel:
    """One pair of axes. `marks` are places on the x axis, and `levels` are limits, shown if they are near."""

    title: str
    x_label: str
    lines: Sequence[Line]
    marks: Sequence[float] = ()
    levels: Sequence[float] = ()


def labelled(name: str, unit: str | None) -> str:
    return f"{name} ({unit})" if unit else name


def figure_of(panels: Sequence[Panel]) -> "Figure":
    """A figure that pyplot knows, so `plt.show()` and a notebook show it."""
    from matplotlib import pyplot

    shown = panels[:_MOST_PANELS]
    columns = min(len(shown), 2 if len(shown) == 4 else 3) or 1
    rows = math.ceil(len(shown) / columns) or 1
    figure = pyplot.figure(figsize=(4 * columns, 2.7 * rows), layout="constrained")
    for place, panel in enumerate(shown, 1):
        _draw(figure.add_subplot(rows, columns, place), panel)
    if len(shown) < len(panels):
        figure.suptitle(f"The first {len(shown)} of {len(panels)}")
    if "inline" in pyplot.get_backend():
        # A notebook shows a cell's value, and then each open figure. Closed once it is shown, it appears only once.
        figure._repr_html_ = partial(pyplot.close, figure)  # type: ignore[method-assign]
    return figure


def _draw(axes: "Axes", panel: Panel) -> None:
    named = {}
    for line in panel.lines:
        style = {"color": f"C{line.colour}", **_STYLES[line.style]}
        (drawn,) = axes.plot(line.x, line.y, **style)
        drawn.set_markersize(4 if len(drawn.get_xydata()) < _MANY_POINTS else 1)  # type: ignore[arg-type]
        if line.band:
            axes.fill_between(line.x, *line.band, color=style["color"], alpha=0.2, linewidth=0)
        if line.label:
            named[line.label] = drawn
    for mark in panel.marks:
        axes.axvline(mark, color="0.5", linewidth=0.8, linestyle=":")
    low, high = axes.get_ylim()
    for level in (each for each in panel.levels if 2 * low - high <= each <= 2 * high - low):
        axes.axhline(level, color="C3", linewidth=0.8, linestyle="--")
    texts = [axes.set_title(panel.title, fontsize="medium"), axes.set_xlabel(panel.x_label)]
    if 1 < len(named) <= _MOST_LABELS:
        texts += axes.legend(named.values(), named, fontsize="small").get_texts()
    # Names are the user's text, and no formulas.
    for text in texts:
        text.set(parse_math=False, usetex=False)
