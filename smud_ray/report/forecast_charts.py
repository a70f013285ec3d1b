"""Charts of the data against the forecasts that were made before them."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from smud_ray.arrays import Floats
from smud_ray.inference.contract import INTERVAL
from smud_ray.report import chart, series
from smud_ray.report.chart import Area, Axis, Chart, Dots, Line, Mark, Panel, Rule, Style, spanning
from smud_ray.report.view import View
from smud_ray.store.advice import read_forecast

_BAND = "90% forecast"
_OFF_SCALE = Style(chart.ORANGE, 6, marker="cross")


def forecasts(view: View, columns: str | Iterable[str] | None = None) -> Chart:
    """The named columns or outputs. By default all, or a few where there are many."""
    caption = (
        "Each window's forecast was made before its data were seen, and includes the noise. "
        "The residual is the datum minus the forecast. About 90% should fall inside the band."
    )
    if len(view.windows) == 1:
        caption += (
            " With one window, the only forecast is that of the priors. To see the calibrated "
            "model forecast, set a shorter window under [observations]."
        )
    picked, remark = series.chosen(view, columns)
    wide = len(picked) <= 2
    groups = [_series(view, index, note, 230 if wide else 150) for index, note in picked.items()]
    return Chart("Series by series", caption + remark, groups, 1 if wide else 2)


def _series(view: View, channel: int, note: str, height: int) -> list[Panel]:
    rows = view.readings["channel"] == channel
    time, value, side, mean, low, high = (
        view.readings[key][rows] for key in ("time", "value", "censored", "mean", "low", "high")
    )
    x = view.times.places(time)
    borders = view.times.places(view.series("end")[:-1]).tolist() if len(view.windows) <= 16 else []

    def marks(zero: Floats | float, y: Axis) -> list[Mark]:
        along, middle, below, above = series.outline(x, mean - zero, low - zero, high - zero)
        shown = series.thinned(x, value - zero)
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
            *series.data_marks(x, value - zero, side),
            *[Dots(across[beyond], edge, _OFF_SCALE, "off the scale")] * bool(beyond.any()),
        ]

    # The first window's misses are the prior's, and must not flatten all the others.
    later = (time > view.windows[0]["end"]) & np.isfinite(mean)
    judged = later if 2 * later.sum() >= len(time) else np.isfinite(mean)
    near = _around("", value, low, high)
    miss = _around("residual", *((each - mean)[judged] for each in (value, low, high)))
    return [
        Panel(series.title(view, channel, note), view.time_axis, near, marks(0.0, near), height),
        Panel("", view.time_axis, miss, marks(mean, miss), height // 2),
    ]


def _around(label: str, data: Floats, low: Floats, high: Floats) -> Axis:
    """All the data and most of the band. The first forecast, from the prior, may be vast."""
    data, widths = data[np.isfinite(data)], (high - low)[np.isfinite(high - low)]
    if not len(widths):  # A window that was beyond the budget has no forecast.
        return spanning(label, data)
    reach = max(0.25 * np.ptp(data), min(float(np.median(widths)), 5 * np.ptp(data) or np.inf))
    return spanning(label, data, np.clip([low, high], data.min() - reach, data.max() + reach))


def coming(view: View) -> list[Chart]:
    """The forecast that was asked for after the last window, if one was."""
    if (table := read_forecast(view.files, len(view.windows))) is None:
        return []
    picked, remark = series.chosen(view, None)
    wide = len(picked) <= 2
    groups = [
        [_ahead(view, index, table[table["channel"] == index], 200 if wide else 130)]
        for index in picked
        if (table["channel"] == index).any()
    ]
    caption = (
        "The latest data, and the readings that are expected next. The band includes the noise, "
        f"but no sudden change that is yet to come.{remark}"
    )
    return [Chart("The coming forecast", caption, groups, 1 if wide else 2)]


def _ahead(view: View, channel: int, table: pd.DataFrame, height: int) -> Panel:
    """With the data of twice as long a time before it, or at least the last ten."""
    rows, now = view.readings["channel"] == channel, float(view.readings["time"][-1])
    time, value, side = (view.readings[key][rows] for key in ("time", "value", "censored"))
    recent = time >= min(now - 2 * (table["time"].iloc[-1] - now), time[-10:][0])
    x, ahead = view.times.places(time[recent]), view.times.places(table["time"].to_numpy())
    median, low, high = (table[key].to_numpy() for key in ("median", "low", "high"))
    marks: list[Mark] = [
        *chart.interval_marks(ahead, low, high, _BAND),
        Line(ahead, median, chart.ESTIMATE, "forecast median"),
        *[Dots(ahead, median, chart.FITTED_POINT, "forecast median")] * (len(ahead) == 1),
        Rule("x", float(view.times.places([now])[0]), chart.GUIDE, "last reading"),
        *series.data_marks(x, value[recent], side[recent]),
    ]
    span = spanning("", x, ahead, pad=0.015)
    across, up = (
        replace(view.time_axis, low=span.low, high=span.high),
        spanning("", value[recent], low, high),
    )
    return Panel(series.title(view, channel, ""), across, up, marks, height)


def overview(view: View) -> Chart:
    """Every series at once."""
    held, misses = series.misses(view)
    x, scores = view.times.places(view.readings["time"]), series.standardised(view)
    starts = series.stretches(x)
    parts = np.split(scores, starts[1:])
    low, middle, high = np.array([np.quantile(p, (INTERVAL[0], 0.5, INTERVAL[1])) for p in parts]).T
    expected = "expected of a sound forecast"
    over_time: list[Mark] = [
        Area(x[starts], low, high, chart.INTERVAL, "central 90% of the residuals"),
        Line(x[starts], middle, chart.ESTIMATE, "their median"),
        *(Rule("y", edge, chart.THRESHOLD, expected) for edge in (-series.EDGE, series.EDGE)),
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
