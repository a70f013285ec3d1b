"""The chart of the fitted curve over the data."""

from collections.abc import Iterable

import numpy as np

from smud_ray.report import chart, series
from smud_ray.report.chart import Chart, Dots, Line, Mark, Panel, spanning
from smud_ray.report.view import View

_TITLE = "The fit"


def fit(view: View, columns: str | Iterable[str] | None = None) -> Chart:
    """The same series as the chart of the forecasts draws."""
    if not view.revised:
        return Chart(_TITLE, "This run has no fitted curve: `pooled` stores one, from format 2 on.")
    picked, remark = series.chosen(view, columns)
    wide = len(picked) <= 2
    groups = [[_panel(view, index, note, 200 if wide else 130)] for index, note in picked.items()]
    caption = (
        "The curve is the model's output at the MUD point, in hindsight. If the model is right, "
        f"the data scatter evenly about it.{remark}"
    )
    return Chart(_TITLE, caption, groups, 1 if wide else 2)


def _panel(view: View, channel: int, note: str, height: int) -> Panel:
    rows = view.readings["channel"] == channel
    time, value, side = (view.readings[key][rows] for key in ("time", "value", "censored"))
    x, fitted = view.times.places(time), view.fitted[rows]
    along, curve = series.outline(x, fitted, fitted, fitted)[:2]
    marks: list[Mark] = [
        *series.data_marks(x, value, side),
        Line(along, curve, chart.ESTIMATE, "fitted curve"),
    ]
    if (alone := chart.isolated(along + curve)).any():
        marks.append(Dots(along[alone], curve[alone], chart.FITTED_POINT, "fitted value"))
    y = spanning("", value, fitted[np.isfinite(fitted)])
    return Panel(series.title(view, channel, note), view.time_axis, y, marks, height)
