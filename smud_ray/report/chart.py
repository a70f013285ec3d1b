"""What a chart shows, apart from how it is drawn.

`svg` draws a chart for the page, where it must fit any width and cost little. `figure` draws the
same chart with matplotlib, for users to restyle.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from smud_ray.arrays import Bools, Floats

Marker = Literal["dot", "diamond", "cross", "triangle"]

# Okabe and Ito's hues, which stay apart for colour-blind readers.
BLUE, ORANGE, GREEN, INK, GREY = "#0072b2", "#d55e00", "#007a5a", "#1b2430", "#6b7480"


@dataclass(frozen=True)
class Style:
    """Sizes are in CSS pixels. Styles that meet in a panel differ in more than colour."""

    colour: str
    size: float = 1.75
    dashes: tuple[float, ...] = ()
    opacity: float = 1.0
    marker: Marker = "dot"


ESTIMATE = Style(BLUE, 2)
INTERVAL = Style(BLUE, opacity=0.2)
POINT = Style(INK, 10, marker="diamond")
FITTED_POINT = Style(BLUE, 9, marker="diamond")
TRUTH = Style(GREEN, 2, dashes=(7, 4))
THRESHOLD = Style(INK, 1.25, dashes=(6, 4))
GUIDE = Style(GREY, 1)
CHANGE = Style(ORANGE, 2, dashes=(2, 3))
SKIPPED = Style(INK, 8, marker="cross")


@dataclass(frozen=True)
class _Points:
    x: Floats
    y: Floats
    style: Style
    label: str = ""


class Line(_Points):
    """NaN breaks it."""


class Dots(_Points):
    """Those outside the panel are not drawn."""


@dataclass(frozen=True)
class Area:
    """NaN breaks it."""

    x: Floats
    low: Floats
    high: Floats
    style: Style
    label: str = ""


@dataclass(frozen=True)
class Rule:
    """A line right across the panel at a value of one axis, or a stripe from there to `until`."""

    axis: Literal["x", "y"]
    at: float
    style: Style
    label: str = ""
    until: float | None = None


Mark = Line | Dots | Area | Rule


@dataclass(frozen=True)
class Axis:
    """Dates are days since 1970. `names` label the values 0, 1, ...; "bare" has no ticks."""

    label: str
    low: float
    high: float
    scale: Literal["linear", "log", "date", "count", "bare"] = "linear"
    names: tuple[str, ...] = ()

    def share(self, values: ArrayLike) -> Floats:
        """Where values lie along the axis, from 0 to 1."""
        places, ends = np.asarray(values, dtype=float), np.array([self.low, self.high])
        if self.scale == "log":
            places, ends = np.log(np.maximum(places, np.finfo(float).tiny)), np.log(ends)
        return np.asarray((places - ends[0]) / (ends[1] - ends[0]))


@dataclass(frozen=True)
class Raster:
    """Fills a panel. `values` run from its lower left corner, and NaN stays blank.

    Attributes:
        colours: The name of a colour map of matplotlib, which spans the `scale`.
    """

    values: Floats
    scale: Axis
    colours: str


@dataclass(frozen=True)
class Panel:
    """`height` is in CSS pixels. `cell` is a row and a column, from 0, where there is room."""

    title: str
    x: Axis
    y: Axis
    marks: Sequence[Mark]
    height: int = 170
    cell: tuple[int, int] | None = None
    raster: Raster | None = None


@dataclass(frozen=True)
class Chart:
    """Groups of panels in a grid. The panels of a group are stacked, and share the last x axis."""

    title: str
    caption: str
    groups: Sequence[Sequence[Panel]] = field(default_factory=list)
    columns: int = 1

    @property
    def legend(self) -> list[Mark]:
        """One mark for each label."""
        marks = (mark for group in self.groups for panel in group for mark in panel.marks)
        return list({mark.label: mark for mark in marks if mark.label}.values())


def spanning(label: str, *values: ArrayLike, log: bool = False, pad: float = 0.06) -> Axis:
    """An axis that holds all the finite values. `log` counts only if they span a wide range."""
    held = np.concatenate([np.ravel(np.asarray(each, dtype=float)) for each in values])
    held = held[np.abs(held) < 1e300]
    low, high = (float(held.min()), float(held.max())) if len(held) else (0.0, 1.0)
    if log and 0 < 20 * low < high:
        margin = (high / low) ** pad
        return Axis(label, low / margin, high * margin, "log")
    flat = high - low <= 1e-12 * abs(high)
    margin = (abs(high) / 20 or 1.0) if flat else pad * (high - low)
    return Axis(label, low - margin, high + margin)


def isolated(values: Floats) -> Bools:
    """The finite values that have no finite neighbour, and so make no line."""
    held = np.pad(np.isfinite(values), 1)
    return np.asarray(held[1:-1] & ~held[:-2] & ~held[2:])


def interval_marks(x: Floats, low: Floats, high: Floats, label: str) -> list[Mark]:
    """A band, with a bar wherever a point has no neighbour to make a band with."""
    alone = isolated(x + low + high)
    marks: list[Mark] = [Area(x, low, high, INTERVAL, label)]
    if alone.any():
        ends = np.column_stack([low, high, np.full(len(x), np.nan)])[alone].ravel()
        marks.append(Line(x[alone].repeat(3), ends, Style(BLUE, 9, opacity=INTERVAL.opacity)))
    return marks


def columns_for(count: int) -> int:
    """The width of a grid of that many small panels."""
    return 1 if count == 1 else 2 if count in (2, 4) else 3 if count <= 15 else 4
