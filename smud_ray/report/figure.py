"""Draws charts as matplotlib figures."""

import io
import math
import textwrap
from typing import Any

import numpy as np
from matplotlib import colors, dates, ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from smud_ray.errors import InputError
from smud_ray.report.chart import Area, Axis, Chart, Dots, Line, Mark, Panel
from smud_ray.report.text import printable

_POINTS = 0.75  # in a CSS pixel
_MARKERS = {"dot": "o", "diamond": "D", "cross": "x", "triangle": "^"}
# A user's name is neither mathtext nor TeX.
_LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


class NotebookFigure(Figure):
    """Shows itself in a notebook, even one that has never imported pyplot."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def draw(chart: Chart) -> Figure:
    """One axes a panel, in reading order. pyplot does not know it, so it needs no closing."""
    if not chart.groups:
        raise InputError(f"There is nothing to draw. {chart.caption}")
    cells = [group[0].cell or divmod(i, chart.columns) for i, group in enumerate(chart.groups)]
    heights = [0.0] * (max(row for row, _ in cells) + 1)
    for (row, _), group in zip(cells, chart.groups, strict=True):
        heights[row] = max(heights[row], sum(panel.height / 96 + 0.3 for panel in group) + 0.45)
    used = max(column for _, column in cells) + 1
    width = 7.5 if chart.columns == 1 else 5.5 if used == 1 else max(9.0, 3.2 * used)
    width *= 1.3 if chart.groups[0][0].raster else 1  # for the colour bars
    figure = NotebookFigure(figsize=(width, sum(heights) + 0.5), layout="constrained")
    grid = figure.add_gridspec(len(heights), used, height_ratios=heights)
    keys: dict[str, Artist] = {}
    for cell, group in zip(cells, chart.groups, strict=True):
        stack = grid[cell].subgridspec(len(group), 1, height_ratios=[p.height for p in group])
        above = None
        for row, panel in enumerate(group):
            above = figure.add_subplot(stack[row], sharex=above)
            keys |= {mark.label: _mark(above, mark, panel.x) for mark in panel.marks}
            _raster(figure, above, panel)
            _frame(above, panel, panel is group[-1], 100 // chart.columns)
    keys.pop("", None)
    if keys:
        columns = math.ceil(len(keys) / math.ceil(len(keys) / (4 if width > 6 else 3)))
        figure.legend(keys.values(), keys, loc="outside upper center", ncols=columns, frameon=False)
    return figure


def _raster(figure: Figure, axes: Axes, panel: Panel) -> None:
    if raster := panel.raster:
        scale, extent = raster.scale, (panel.x.low, panel.x.high, panel.y.low, panel.y.high)
        norm = (colors.LogNorm if scale.scale == "log" else colors.Normalize)(scale.low, scale.high)
        image = axes.imshow(raster.values, raster.colours, norm, origin="lower", extent=extent)
        axes.set_aspect("auto")
        figure.colorbar(image, ax=axes).set_label(printable(scale.label), **_LITERAL)


def _along(axis: Axis, values: ArrayLike) -> Any:
    """Real dates for a date axis, so that users can add their own."""
    places = np.asarray(values, dtype=float)
    return np.rint(places * 86_400_000).astype("datetime64[ms]") if axis.scale == "date" else places


def _mark(axes: Axes, mark: Mark, x: Axis) -> Artist:
    style = mark.style
    paint: dict[str, Any] = {"color": style.colour, "alpha": style.opacity, "label": mark.label}
    dashes = (0, [length / style.size for length in style.dashes]) if style.dashes else "-"
    stroke: dict[str, Any] = paint | {"linewidth": style.size * _POINTS, "linestyle": dashes}
    if isinstance(mark, Line):
        return axes.plot(_along(x, mark.x), mark.y, solid_capstyle="butt", **stroke)[0]
    if isinstance(mark, Dots):
        paint.update(marker=_MARKERS[style.marker], markersize=style.size * _POINTS)
        edge = 1.3 if style.marker == "cross" else 0
        return axes.plot(_along(x, mark.x), mark.y, ls="none", markeredgewidth=edge, **paint)[0]
    if isinstance(mark, Area):
        return axes.fill_between(_along(x, mark.x), mark.low, mark.high, linewidth=0, **paint)
    if mark.axis == "y":
        if mark.until is None:
            return axes.axhline(mark.at, **stroke)
        return axes.axhspan(mark.at, mark.until, linewidth=0, **paint)
    if mark.until is None:
        return axes.axvline(_along(x, [mark.at])[0], **stroke)
    return axes.axvspan(*_along(x, [mark.at, mark.until]), linewidth=0, **paint)


def _frame(axes: Axes, panel: Panel, lowest: bool, letters: int) -> None:
    for axis, drawn, scale in (
        (panel.x, axes.xaxis, axes.set_xscale),
        (panel.y, axes.yaxis, axes.set_yscale),
    ):
        if axis.names:
            names = [name.replace("\n", " ") for name in axis.names]
            drawn.set_ticks(range(len(names)), names, **_LITERAL)
        elif axis.scale == "log":
            scale("log")
        elif axis.scale == "date":
            locator = dates.AutoDateLocator(minticks=3, maxticks=8)  # type: ignore[no-untyped-call]
            drawn.set_major_locator(locator)
            drawn.set_major_formatter(dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
        elif axis.scale == "bare":
            drawn.set_ticks([])
        else:
            whole = axis.scale == "count"
            drawn.set_major_locator(
                ticker.MaxNLocator(5, steps=[1, 2, 5, 10], integer=whole, min_n_ticks=2 - whole)
            )
    axes.set_xlim(*_along(panel.x, [panel.x.low, panel.x.high]))
    axes.set_ylim(panel.y.low, panel.y.high)
    axes.set_title(_wrapped(panel.title, letters), fontsize="medium", **_LITERAL)
    axes.set_ylabel(_wrapped(panel.y.label, max(panel.height // 7, 14)), **_LITERAL)
    axes.set_xlabel(_wrapped(panel.x.label, letters) * lowest, **_LITERAL)
    axes.tick_params(labelbottom=lowest)
    axes.spines[["top", "right"]].set_visible(False)


def _wrapped(text: str, letters: int) -> str:
    return textwrap.fill(printable(text), letters, max_lines=3, placeholder="…")
