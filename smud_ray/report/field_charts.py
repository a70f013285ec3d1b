"""A field as maps: its mean, its spread, and the share of the prior's variance that is gone."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.report import chart
from smud_ray.report.chart import Axis, Chart, Line, Mark, Panel, Raster, spanning
from smud_ray.report.text import percent
from smud_ray.report.view import View

# Along an axis whose points are not evenly spaced.
_PIXELS = 200
_MOST_LAYERS = 4
# A map is about so many pixels wide, in a row of three.
_WIDTH = 250
_COLOURS = ("viridis", "magma", "Blues")


@dataclass(frozen=True)
class _MappedField:
    """`points` are (m, dimensions), and `layers` the three quantities (m,) with their scales."""

    points: Floats
    labels: tuple[str, ...]
    layers: tuple[tuple[str, Floats, Axis], ...]

    @classmethod
    def of(cls, view: View, name: str, window: int) -> Self:
        items, estimates = view.fields[name], view.windows[window - 1]["parameters"]
        given = view.manifest.get("prior", {}).get("points", {}).get(name)
        points = np.array(given or [range(len(items))], dtype=float).T
        log, unit = view.logarithmic(items[0]), view.units.get(items[0], "")
        mean = np.array([estimates[item]["mean"] for item in items])
        spread, removed = _spreads(view, items, window)
        layers = (
            ("mean", mean, spanning(unit, mean, log=log, pad=0)),
            ("deviation" + " of the logarithm" * log, spread, spanning("", spread, 0, pad=0)),
            ("variance removed", 100 * removed, Axis("% of the prior's", 0, 100)),
        )
        return cls(points, ("x", "y", "z") if given else ("item",), layers)


def _spreads(view: View, items: list[str], window: int) -> tuple[Floats, Floats]:
    """The deviations (m,), of the logarithm where the prior's is; and the variance removed."""
    sample, first = view.sample("members", window), view.names.index(items[0])
    values = sample.values[:, first : first + len(items)]
    if view.logarithmic(items[0]):
        values = np.log(values.clip(np.finfo(float).tiny))
    spread = np.sqrt(sample.weights @ (values - sample.weights @ values) ** 2)
    return spread, np.clip(1 - (spread / view.prior_deviations(items)) ** 2, 0, 1)


def sentences(view: View) -> Iterator[str]:
    for name, items in view.fields.items():
        removed = _spreads(view, items, len(view.windows))[1]
        yield (
            f"Of the prior's variance in the {len(items):,} items of {name}, the data have removed "
            f"{percent(removed.mean())} on average, and {percent(removed.max())} at most."
        )


def maps(view: View, name: str, window: int) -> Chart:
    field = _MappedField.of(view, name, window)
    count = len(view.table("members", window))
    caption = (
        f"After window {window}, from {count:,} draws. A variance from so many is uncertain by "
        f"{np.sqrt(2 / count):.0%} of itself, so a faint pattern may be chance."
    )
    spanned = np.flatnonzero(np.ptp(field.points, axis=0))
    if len(spanned) < 2:
        panels = _profiles(view, name, window, field, int(spanned[0]) if len(spanned) else 0)
        return Chart(f"The field {name}", caption, [list(panels)])
    field = replace(
        field, points=field.points[:, spanned], labels=tuple(field.labels[i] for i in spanned)
    )
    return Chart(f"The field {name}", caption, [[each] for each in _plans(field)], 3)


def _profiles(
    view: View, name: str, window: int, field: _MappedField, axis: int
) -> Iterator[Panel]:
    order = np.argsort(field.points[:, axis], kind="stable")
    along, estimates = field.points[order, axis], view.windows[window - 1]["parameters"]
    x = spanning(field.labels[axis], along, pad=0)
    ends = np.array([[estimates[i]["low"], estimates[i]["high"]] for i in view.fields[name]])[order]
    for title, values, scale in field.layers:
        marks: list[Mark] = [Line(along, values[order], chart.ESTIMATE)]
        if title == "mean":
            marks[:0] = chart.interval_marks(along, ends[:, 0], ends[:, 1], "90% interval")
            scale = spanning(scale.label, ends, log=view.logarithmic(view.fields[name][0]))
        yield Panel(title, x, scale, marks, 170 if title == "mean" else 110)


def _plans(field: _MappedField) -> Iterator[Panel]:
    """Each pixel shows its nearest point, if that is near. A solid is cut at a few heights."""
    from scipy.spatial import KDTree

    points, size = field.points, field.points.shape[1]
    (xs, ys, *rest), evens = zip(*map(_pixels, points.T), strict=True)
    steps = [each[1] - each[0] for each in (xs, ys, *rest)]
    units = np.where(evens, steps, np.ptp(points, axis=0) / len(points) ** (1 / size))
    tree = KDTree(points / units)
    reach = tree.query(points / units, [size + 1])[0][:, 0].clip(1) * (0.9 if all(evens) else 1.5)
    x, y = (
        Axis(label, each[0] - step / 2, each[-1] + step / 2)
        for label, each, step in zip(field.labels, (xs, ys), steps, strict=False)
    )
    height = int(np.clip(_WIDTH * (y.high - y.low) / (x.high - x.low), 100, 420))
    shares = np.linspace(1, 0, _MOST_LAYERS)
    levels = np.quantile(np.unique(points[:, -1]), shares, method="nearest").tolist()
    for level in dict.fromkeys(levels) if rest else [None]:
        pixels = np.stack(np.meshgrid(xs, ys, *[[level]] * len(rest)), axis=-1)
        gaps, nearest = tree.query(pixels.reshape(len(ys), len(xs), size) / units)
        for (title, values, scale), colours in zip(field.layers, _COLOURS, strict=True):
            raster = Raster(
                np.where(gaps <= reach[nearest], values[nearest], np.nan), scale, colours
            )
            yield Panel(
                title + (f", z = {level:g}" if rest else ""), x, y, [], height, None, raster
            )


def _pixels(coordinates: Floats) -> tuple[Floats, bool]:
    """Their centres along an axis, and whether they are the points' own."""
    own = np.unique(coordinates)
    # Coordinates in a file are rounded, so the gaps of a grid differ a little.
    if np.allclose(np.diff(own), np.diff(own).mean(), rtol=0.05, atol=0) and len(own) < 5 * _PIXELS:
        return np.linspace(own[0], own[-1], len(own)), True
    return np.linspace(own[0], own[-1], _PIXELS), False
