"""Draws charts for the page, as SVG that stretches to any width while its text keeps its size.

Text and markers stand at percentages. Lines and areas live in a square that is stretched over the
panel, with strokes that do not scale. So the page needs no script.
"""

import base64
import io
from collections.abc import Iterator

import numpy as np
from markupsafe import Markup, escape

from smud_ray.arrays import Floats
from smud_ray.report.chart import Area, Axis, Chart, Dots, Line, Mark, Panel, Raster, Rule, Style
from smud_ray.report.text import printable
from smud_ray.report.ticks import Ticks, ticks

_SIDE = 2000  # of the square
_FAR = 1000  # panel widths: coordinates beyond overflow a browser's arithmetic
_LETTER = 7.4  # the width of a digit in a tick's label, in pixels
_SHAPES = {
    "diamond": '<path d="M0-.6L.6 0 0 .6-.6 0z" fill="{0}" stroke="#fff" stroke-width=".1"/>',
    "triangle": '<path d="M0-.6L.55.45h-1.1z" fill="{0}"/>',
    "cross": '<path d="M-.5-.5l1 1m0-1l-1 1" stroke="{0}" stroke-width=".2"/>',
}


def chart_html(chart: Chart) -> Markup:
    """The legend and the grid of panels."""
    keys = "".join(f"<li>{_key(mark)}{_text(mark.label)}</li>" for mark in chart.legend)
    rows = [row for group in chart.groups for panel in group for row in _rows(panel)]
    margin = round(_widest(rows))
    groups = []
    for group in chart.groups:
        cell = group[0].cell
        place = f' style="--row:{cell[0] + 1};--column:{cell[1] + 1}"' if cell else ""
        panels = "".join(_panel(panel, chart.columns, panel is group[-1]) for panel in group)
        groups.append(f'<div class="group"{place}>{panels}</div>')
    return Markup(
        f'<ul class="legend">{keys}</ul>' * bool(keys)
        + f'<div class="grid" style="--columns:{chart.columns};--margin:{margin}px">'
        + f"{''.join(groups)}</div>"
    )


def _text(text: str) -> str:
    return str(escape(printable(text)))


def _rows(panel: Panel) -> Ticks:
    return ticks(panel.y, max(panel.height // 28, 4))


def _widest(marks: Ticks) -> float:
    """The pixels that the longest label needs, with a gap."""
    lines = (line for _, label in marks for line in label.split("\n"))
    return _LETTER * max(map(len, lines), default=0) + 8


def _panel(panel: Panel, columns: int, lowest: bool) -> str:
    x, y = panel.x, panel.y
    across = ticks(x, {1: 9, 2: 7}.get(columns, 5))
    parts = [_across("x", x.share(at), 'class="gridline"') for at, _ in across]
    for at, label in _rows(panel):
        parts.append(_across("y", y.share(at), 'class="gridline"'))
        for i, line in enumerate(label.split("\n")):
            place = f'y="{1 - y.share(at):.2%}" dy="{11 * i - 5.5 * label.count(chr(10))}"'
            parts.append(f'<text class="y" x="-6" {place}>{_text(line)}</text>')
    if raster := panel.raster:
        parts.append(_image(raster.scale.share(raster.values), raster.colours))
    parts.append(f'<svg class="marks">{"".join(_mark(mark, x, y) for mark in panel.marks)}</svg>')
    parts.append('<rect class="frame" width="100%" height="100%"/>')
    below = ""
    if lowest:
        parts += _tick_labels(x, across)
        lines = max((label.count("\n") + 1 for _, label in across), default=0)
        below = f'<div class="x-label" style="margin-top:{14 * lines + 6}px">{_text(x.label)}</div>'
    name = _text(f"{panel.title} {y.label} against {x.label or 'date'}".strip())
    return (
        '<div class="panel">'
        + f"<h4>{_text(panel.title)}</h4>" * bool(panel.title)
        + f'<div class="y-label" style="height:{panel.height}px">{_text(y.label)}</div>'
        + f'<div class="plot"><svg role="img" aria-label="{name}" width="100%" '
        + f'height="{panel.height}">{"".join(parts)}</svg></div>{below}'
        + f"{_colour_bar(raster) if raster else ''}</div>"
    )


def _image(shares: Floats, colours: str) -> str:
    from matplotlib.image import imsave  # A page with no map does without matplotlib.

    png = io.BytesIO()
    imsave(png, shares, 0, 1, colours, "png", "lower", metadata={"Software": None})  # type: ignore[dict-item]
    return (
        '<image width="100%" height="100%" preserveAspectRatio="none" '
        'style="image-rendering:pixelated" '
        f'href="data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"/>'
    )


def _colour_bar(raster: Raster) -> str:
    bar = _image(np.linspace(0, 1, 256)[None], raster.colours)
    labels = "".join(_tick_labels(raster.scale, ticks(raster.scale, 5)))
    return (
        '<div class="plot" style="grid-area:4/3;margin-top:6px">'
        f'<svg aria-hidden="true" width="100%" height="10">{bar}{labels}</svg></div>'
        '<div class="x-label" style="grid-area:5/3;margin-top:20px;min-height:16px">'
        f"{_text(raster.scale.label)}</div>"
    )


def _tick_labels(axis: Axis, across: Ticks) -> Iterator[str]:
    """Two sets: all the labels, and fewer for a panel too narrow for all. The CSS shows one."""
    if not across:
        return
    shares = axis.share([at for at, _ in across])
    needed = _widest(across) / np.diff(shares).min(initial=1.0)
    hundreds = min(max(int(np.ceil(needed / 100)), 1), 8)
    for kind, stride in (("all", 1), ("few", max(int(np.ceil(needed / 180)), 1))):
        yield f'<g class="{kind} needs-{hundreds}">'
        context = ""
        for share, (_, label) in list(zip(shares, across, strict=True))[::stride]:
            first, _, second = label.partition("\n")
            for drop, line in ((15, first), (29, second * (second != context))):
                if line:
                    yield f'<text class="x" x="{share:.2%}" y="100%" dy="{drop}">{line}</text>'
            context = second
        yield "</g>"


def _mark(mark: Mark, x: Axis, y: Axis) -> str:
    style = mark.style
    if isinstance(mark, Rule):
        axis = x if mark.axis == "x" else y
        if mark.until is None:
            return _across(mark.axis, axis.share(mark.at), _stroke(style))
        first, last = np.clip(axis.share([mark.at, mark.until]), 0, 1)
        box = f'x="{first:.2%}" width="{last - first:.2%}" height="100%"'
        if mark.axis == "y":
            box = f'y="{1 - last:.2%}" height="{last - first:.2%}" width="100%"'
        return f"<rect {box} {_fill(style)}/>"
    if isinstance(mark, Area):
        across, low, high = x.share(mark.x), y.share(mark.low), y.share(mark.high)
        outlines = (
            f"M{_points(np.r_[across[run], across[run][::-1]], np.r_[low[run], high[run][::-1]])}z"
            for run in _runs(across + low + high)
        )
        return _stretched("".join(outlines), _fill(style))
    across, up = x.share(mark.x), y.share(mark.y)
    if isinstance(mark, Line):
        lines = (f"M{_points(across[run], up[run])}" for run in _runs(across + up))
        return _stretched("".join(lines), _stroke(style))
    inside = (np.abs(across - 0.5) <= 0.5) & (np.abs(up - 0.5) <= 0.5)
    places = zip(across[inside].tolist(), (1 - up[inside]).tolist(), strict=True)
    if style.marker == "dot":  # A stroke of no length, with round ends.
        dots = (f"M{round(a * _SIDE)} {round(b * _SIDE)}h.1" for a, b in places)
        return _stretched("".join(dict.fromkeys(dots)), f'{_stroke(style)} stroke-linecap="round"')
    shape = _shape(style)
    markers = (f'<svg class="marker" x="{a:.1%}" y="{b:.1%}">{shape}</svg>' for a, b in places)
    return "".join(dict.fromkeys(markers))


def _runs(values: Floats) -> list[slice]:
    """The stretches with no NaN."""
    edges = np.flatnonzero(np.diff(np.pad(~np.isnan(values), 1))).tolist()
    return [slice(first, last) for first, last in zip(edges[::2], edges[1::2], strict=True)]


def _points(across: Floats, up: Floats) -> str:
    places = np.clip(np.column_stack([across, 1 - up]), -_FAR, _FAR)
    return " ".join(map(str, np.rint(places * _SIDE).astype(int).ravel().tolist()))


def _stretched(path: str, paint: str) -> str:
    square = f'viewBox="0 0 {_SIDE} {_SIDE}" preserveAspectRatio="none"'
    return f'<svg class="stretched" {square}><path d="{path}" {paint}/></svg>' if path else ""


def _across(axis: str, share: Floats, paint: str) -> str:
    if not 0 <= share <= 1:
        return ""
    other, at = ("y", share) if axis == "x" else ("x", 1 - share)
    return f'<line {axis}1="{at:.2%}" {axis}2="{at:.2%}" {other}2="100%" {paint}/>'


def _stroke(style: Style) -> str:
    paint = f'fill="none" stroke="{style.colour}" stroke-width="{style.size}"'
    paint += f' stroke-dasharray="{" ".join(map(str, style.dashes))}"' * bool(style.dashes)
    return paint + f' stroke-opacity="{style.opacity}"' * (style.opacity < 1)


def _fill(style: Style) -> str:
    return f'fill="{style.colour}" fill-opacity="{style.opacity}"'


def _shape(style: Style) -> str:
    if style.marker == "dot":
        return f'<circle r="{max(style.size, 4) / 2}" {_fill(style)}/>'
    return f'<g transform="scale({style.size})">{_SHAPES[style.marker].format(style.colour)}</g>'


def _key(mark: Mark) -> str:
    """A mark in small, for the legend."""
    if isinstance(mark, Dots):
        drawn = _shape(mark.style)
    elif isinstance(mark, Area) or (isinstance(mark, Rule) and mark.until is not None):
        drawn = f'<rect x="-11" y="-6" width="22" height="12" {_fill(mark.style)}/>'
    else:
        upright = isinstance(mark, Rule) and mark.axis == "x"
        drawn = f'<path d="{"M0-8V8" if upright else "M-12 0H12"}" {_stroke(mark.style)}/>'
    return f'<svg aria-hidden="true" width="24" height="16" viewBox="-12 -8 24 16">{drawn}</svg>'
