"""Charts of the data against the forecasts that were made before them."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from smud_ray.arrays import Floats, Ints
from smud_ray.errors import InputError, suggest
from smud_ray.inference.contract import INTERVAL
from smud_ray.report import chart
from smud_ray.report.chart import Area, Axis, Chart, Dots, Line, Mark, Panel, Rule, Style, spanning
from smud_ray.report.view import View

_ALL_UP_TO = 8  # series
_BINS = 1000  # a longer series is thinned to this many stretches, about one a pixel
_EDGE = float(ndtri(INTERVAL[1]))
_BAND = "90% forecast"
_OFF_SCALE = Style(chart.ORANGE, 6, marker="cross")


def has_many_series(view: View) -> bool:
    return len(np.unique(view.readings["channel"])) > _ALL_UP_TO


def forecasts(view: View, columns: str | Iterable[str] | None = None) -> Chart:
    """The named columns or outputs. By default all, or a few where there are many."""
    channels = view.manifest["channels"]
    caption = (
        "Each window's forecast was made before its data were seen, and includes the noise. "
        "The residual is the datum minus the forecast. About 90% should fall inside the band."
    )
    if len(view.windows) == 1:
        caption += (
            " With one window, the only forecast is that of the priors. To see the calibrated "
            "model forecast, set a shorter window under [observations]."
        )
    held = np.unique(view.readings["channel"]).tolist()
    if columns is not None:
        picked = dict.fromkeys(_named(channels, columns), "")
    elif not has_many_series(view):
        picked = dict.fromkeys(held, "")
    else:
        picked = _telling(view)
        caption += f" These are {len(picked)} of the {len(held):,} series."
    wide = len(picked) <= 2
    groups = [_series(view, index, note, 230 if wide else 150) for index, note in picked.items()]
    if np.bincount(view.readings["channel"].astype(int)).max() > 3 * _BINS:
        caption += " A long series is thinned, with its extremes kept."
    return Chart("Series by series", caption, groups, 1 if wide else 2)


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


def _standardised(view: View) -> Floats:
    """Residuals in forecast deviations, so that the band's edges are at ±1.645 however skewed."""
    data = view.readings
    middle = np.clip(data["mean"], data["low"], data["high"])
    reach = np.where(data["value"] > middle, data["high"] - middle, middle - data["low"])
    reach = np.maximum(reach, (data["high"] - data["low"]) / 10)
    return np.asarray(_EDGE * (data["value"] - middle) / np.where(reach > 0, reach, np.inf))


def _misses(view: View) -> tuple[Ints, Floats]:
    """The channels that have data, and the root mean square of each one's standardised miss."""
    held, which = np.unique(view.readings["channel"], return_inverse=True)
    scores = _standardised(view)
    counts = np.maximum(np.bincount(which, np.isfinite(scores)), 1)
    squares = np.bincount(which, np.nan_to_num(scores) ** 2) / counts
    return held.astype(int), np.sqrt(squares)


def _telling(view: View) -> dict[int, str]:
    """The worst series of each output, then series evenly spread from worst to best."""
    held, misses = _misses(view)
    ranked = held[np.argsort(-misses, kind="stable")].tolist()
    worst = {view.manifest["channels"][i]["output"]: i for i in reversed(ranked)}
    places = sorted(map(ranked.index, worst.values()))[:_ALL_UP_TO]
    notes = {
        0: "the worst fit",
        len(ranked) // 2: "the median fit",
        len(ranked) - 1: "the best fit",
        len(ranked) // 4: "the worse quartile",
    }
    for place in notes:
        places += [place] * (len(places) < 4 and place not in places)
    return {ranked[place]: notes.get(place, "") for place in sorted(places)}


def _series(view: View, channel: int, note: str, height: int) -> list[Panel]:
    rows = view.readings["channel"] == channel
    time, value, mean, low, high = (
        view.readings[key][rows] for key in ("time", "value", "mean", "low", "high")
    )
    x, named = view.times.places(time), view.manifest["channels"][channel]
    size = 6 if len(x) <= 60 else 4 if len(x) <= 200 else 3 if len(x) <= 1000 else 2
    borders = view.times.places(view.series("end")[:-1]).tolist() if len(view.windows) <= 16 else []

    def marks(zero: Floats | float, y: Axis) -> list[Mark]:
        along, middle, below, above = _outline(x, mean - zero, low - zero, high - zero)
        shown = _thinned(x, value - zero)
        across, up = x[shown], (value - zero)[shown]
        beyond = (up < y.low) | (up > y.high)
        inset = (y.high - y.low) / 25
        edge = np.clip(up[beyond], y.low + inset, y.high - inset)
        return [
            *chart.interval_marks(along, below, above, _BAND),
            *(
                Rule("x", at, Style(chart.GREY, 1, (2, 4), 0.7), "end of a window")
                for at in borders
            ),
            Line(along, middle, replace(chart.ESTIMATE, size=1.5), "forecast mean"),
            Dots(across, up, Style(chart.INK, size, opacity=0.85), "data"),
            *[Dots(across[beyond], edge, _OFF_SCALE, "off the scale")] * bool(beyond.any()),
        ]

    column = str(named["column"])
    title = f"column {column}" if column.isdigit() else column
    if not column.startswith(named["output"]):
        title += f" (output {named['output']})"
    title += f": {note}" * bool(note)
    # The first window's misses are the prior's, and must not flatten all the others.
    later = (time > view.windows[0]["end"]) & np.isfinite(mean)
    judged = later if 2 * later.sum() >= len(time) else np.isfinite(mean)
    near = _around("", value, low, high)
    miss = _around("residual", *((each - mean)[judged] for each in (value, low, high)))
    return [
        Panel(title, view.time_axis, near, marks(0.0, near), height),
        Panel("", view.time_axis, miss, marks(mean, miss), height // 2),
    ]


def _around(label: str, data: Floats, low: Floats, high: Floats) -> Axis:
    """All the data and most of the band. The first forecast, from the prior, may be vast."""
    data, widths = data[np.isfinite(data)], (high - low)[np.isfinite(high - low)]
    if not len(widths):  # A window that was beyond the budget has no forecast.
        return spanning(label, data)
    reach = max(0.25 * np.ptp(data), min(float(np.median(widths)), 5 * np.ptp(data) or np.inf))
    return spanning(label, data, np.clip([low, high], data.min() - reach, data.max() + reach))


def _starts(x: Floats) -> Ints:
    """Where each stretch begins: at every new time, or in a long series at every new bin."""
    if len(x) > 3 * _BINS:
        x = np.floor((x - x[0]) / (np.ptp(x) or 1) * _BINS)
    return np.flatnonzero(np.diff(x, prepend=-np.inf))


def _outline(x: Floats, mean: Floats, low: Floats, high: Floats) -> list[Floats]:
    """One point for each stretch, and a break at each long gap in the data."""
    starts = _starts(x)
    if len(starts) < 2:
        return [each[starts] for each in (x, mean, low, high)]
    middle = np.add.reduceat(mean, starts) / np.diff(starts, append=len(x))
    lines = [x[starts], middle, np.minimum.reduceat(low, starts), np.maximum.reduceat(high, starts)]
    steps = np.diff(lines[0])
    gaps = np.flatnonzero(steps > max(5 * np.median(steps), np.ptp(x) / 50)) + 1
    return [np.insert(line, gaps, np.nan) for line in lines]


def _thinned(x: Floats, y: Floats) -> Ints:
    """All of a short series. Of a long one, each stretch's first, least and greatest."""
    if len(x) <= 3 * _BINS:
        return np.arange(len(x))
    starts = _starts(x)
    sizes = np.diff(starts, append=len(x))
    order = np.lexsort((y, np.arange(len(starts)).repeat(sizes)))
    return np.unique([starts, order[starts], order[starts + sizes - 1]])


def overview(view: View) -> Chart:
    """Every series at once."""
    held, misses = _misses(view)
    x, scores = view.times.places(view.readings["time"]), _standardised(view)
    starts = _starts(x)
    parts = np.split(scores, starts[1:])
    low, middle, high = np.array([np.quantile(p, (INTERVAL[0], 0.5, INTERVAL[1])) for p in parts]).T
    expected = "expected of a sound forecast"
    over_time: list[Mark] = [
        Area(x[starts], low, high, chart.INTERVAL, "central 90% of the residuals"),
        Line(x[starts], middle, chart.ESTIMATE, "their median"),
        *(Rule("y", edge, chart.THRESHOLD, expected) for edge in (-_EDGE, _EDGE)),
    ]
    size = 3 if len(held) > 100 else 5
    by_series: list[Mark] = [
        Dots(held.astype(float) + 1, misses, Style(chart.INK, size), "one series"),
        Rule("y", 1, chart.THRESHOLD, expected),
    ]
    order = replace(spanning("series, in the study's order", held + 1, pad=0.02), scale="count")
    panels = [
        Panel("Residuals over time", view.time_axis, spanning("", low, high, -2, 2), over_time),
        Panel("Root mean square residual", order, spanning("", misses, 0, 1.2), by_series),
    ]
    caption = "Residuals are in standard deviations of the forecast."
    return Chart(f"All {len(held):,} series", caption, [[panel] for panel in panels], 2)
