"""The observed series: which of them to draw, and how to draw a long one."""

from collections.abc import Iterable

import numpy as np
from scipy.special import ndtri

from smud_ray.arrays import Floats, Ints
from smud_ray.errors import InputError, suggest
from smud_ray.inference.contract import INTERVAL
from smud_ray.report import chart
from smud_ray.report.chart import Dots, Mark, Style
from smud_ray.report.view import View

_ALL_UP_TO = 8  # series
_BINS = 1000  # a longer series is thinned to this many stretches, about one a pixel
EDGE = float(ndtri(INTERVAL[1]))


def are_many(view: View) -> bool:
    return len(np.unique(view.readings["channel"])) > _ALL_UP_TO


def chosen(view: View, columns: str | Iterable[str] | None) -> tuple[dict[int, str], str]:
    """The channels to draw, each with a note for its title, and a remark for the caption."""
    held, counts = np.unique(view.readings["channel"], return_counts=True)
    remark = ""
    if columns is not None:
        picked = dict.fromkeys(_named(view.manifest["channels"], columns), "")
    elif not are_many(view):
        picked = dict.fromkeys(held.tolist(), "")
    else:
        picked = _telling(view)
        remark = f" These are {len(picked)} of the {len(held):,} series."
    if counts.max() > 3 * _BINS:
        remark += " A long series is thinned, with its extremes kept."
    return picked, remark


def title(view: View, channel: int, note: str) -> str:
    named = view.manifest["channels"][channel]
    column = str(named["column"])
    words = f"column {column}" if column.isdigit() else column
    if not column.startswith(named["output"]):
        words += f" (output {named['output']})"
    return words + f": {note}" * bool(note)


def data_marks(x: Floats, y: Floats, censored: Floats) -> list[Mark]:
    """A censored reading is drawn at its limit."""
    size = 6 if len(x) <= 60 else 4 if len(x) <= 200 else 3 if len(x) <= 1000 else 2
    shown = thinned(x, y)
    exact, limits = shown[censored[shown] == 0], shown[censored[shown] != 0]
    marks: list[Mark] = [Dots(x[exact], y[exact], Style(chart.INK, size, opacity=0.85), "data")]
    if len(limits):
        style = Style(chart.GREY, size + 2, marker="triangle")
        marks.append(Dots(x[limits], y[limits], style, "limit of a censored reading"))
    return marks


def _named(channels: list[dict[str, str]], columns: str | Iterable[str]) -> list[int]:
    found = []
    for name in map(str, [columns] if isinstance(columns, str | int) else columns):
        own = [i for i, each in enumerate(channels) if name == str(each["column"])]
        own = own or [i for i, each in enumerate(channels) if name == each["output"]]
        if not own:
            known = [str(each["column"]) for each in channels]
            raise InputError(f"No column or output {name!r} was observed. {suggest(name, known)}")
        found += own
    return found


def standardised(view: View) -> Floats:
    """Residuals in forecast deviations, so that the band's edges are at ±1.645 however skewed."""
    data = view.readings
    middle = np.clip(data["mean"], data["low"], data["high"])
    reach = np.where(data["value"] > middle, data["high"] - middle, middle - data["low"])
    reach = np.maximum(reach, (data["high"] - data["low"]) / 10)
    return np.asarray(EDGE * (data["value"] - middle) / np.where(reach > 0, reach, np.inf))


def misses(view: View) -> tuple[Ints, Floats]:
    """The channels that have data, and the root mean square of each one's standardised miss."""
    held, which = np.unique(view.readings["channel"], return_inverse=True)
    scores = standardised(view)
    counts = np.maximum(np.bincount(which, np.isfinite(scores)), 1)
    squares = np.bincount(which, np.nan_to_num(scores) ** 2) / counts
    return held.astype(int), np.sqrt(squares)


def _telling(view: View) -> dict[int, str]:
    """The worst series of each output, then series evenly spread from worst to best."""
    held, sizes = misses(view)
    ranked = held[np.argsort(-sizes, kind="stable")].tolist()
    worst = {view.manifest["channels"][i]["output"]: i for i in reversed(ranked)}
    places = sorted(map(ranked.index, worst.values()))[:_ALL_UP_TO]
    notes = {
        0: "the worst forecast",
        len(ranked) // 2: "the median forecast",
        len(ranked) - 1: "the best forecast",
        len(ranked) // 4: "a poorer forecast",
    }
    for place in notes:
        places += [place] * (len(places) < 4 and place not in places)
    return {ranked[place]: notes.get(place, "") for place in sorted(places)}


def stretches(x: Floats) -> Ints:
    """Where each stretch begins: at every new time, or in a long series at every new bin."""
    if len(x) > 3 * _BINS:
        x = np.floor((x - x[0]) / (np.ptp(x) or 1) * _BINS)
    return np.flatnonzero(np.diff(x, prepend=-np.inf))


def outline(x: Floats, mean: Floats, low: Floats, high: Floats) -> list[Floats]:
    """One point for each stretch, and a break at each long gap in the data."""
    starts = stretches(x)
    if len(starts) < 2:
        return [each[starts] for each in (x, mean, low, high)]
    middle = np.add.reduceat(mean, starts) / np.diff(starts, append=len(x))
    lines = [x[starts], middle, np.minimum.reduceat(low, starts), np.maximum.reduceat(high, starts)]
    steps = np.diff(lines[0])
    gaps = np.flatnonzero(steps > max(5 * np.median(steps), np.ptp(x) / 50)) + 1
    return [np.insert(line, gaps, np.nan) for line in lines]


def thinned(x: Floats, y: Floats) -> Ints:
    """All of a short series. Of a long one, each stretch's first, least and greatest."""
    if len(x) <= 3 * _BINS:
        return np.arange(len(x))
    starts = stretches(x)
    sizes = np.diff(starts, append=len(x))
    order = np.lexsort((y, np.arange(len(starts)).repeat(sizes)))
    return np.unique([starts, order[starts], order[starts + sizes - 1]])
