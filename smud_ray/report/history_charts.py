"""Charts with one point a window: the estimates, the diagnostics and the cost."""

from dataclasses import replace

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.report import chart
from smud_ray.report.chart import Area, Axis, Chart, Dots, Line, Mark, Panel, Rule, Style, spanning
from smud_ray.report.view import View

_DOTTED_UP_TO = 60  # windows
_CHANGES_AS_LINES = 12
_FLAG = Style(chart.ORANGE, 8, marker="triangle")
_WHEN_CHANGED = Style(chart.ORANGE, opacity=0.1)


def hindsight(view: View, names: list[str]) -> Chart:
    caption = (
        "Each parameter's history as all the data so far tell it. A change is drawn at the date "
        "found for it, even if it was flagged later."
    )
    if not view.revised:
        caption = "This run revises no earlier window, so these are the estimates of the time."
    tables = dict(
        list(view.hindsight[view.hindsight["parameter"].isin(names)].groupby("parameter"))
    )
    marks = {
        name: _in_hindsight(view, name, tables[name][["mud", "low", "high"]].to_numpy().T)
        for name in names
    }
    return _histories(view, "Parameters in hindsight", caption, marks)


def parameters(view: View, names: list[str]) -> Chart:
    caption = (
        "Each point is the estimate at the end of a window, from the data up to then. Later data "
        "never rewrite it, so it follows a change only once that has been flagged."
    )
    marks = {name: _at_the_time(view, name) for name in names}
    return _histories(view, "Parameters over time", caption, marks)


def _in_hindsight(view: View, name: str, values: Floats) -> list[Mark]:
    """`values` is (3, windows): the MUD point and the interval at the end of each."""
    ends = view.series("end")
    ramps = any(c["kind"] == "ramp" and name in c["parameters"] for c in view.summary["changes"])
    if ramps or (name in view.priors and view.priors[name].gradual[0]):
        times = ends
    else:
        # A window's value holds from its start, or from the last change inside it.
        steps = np.append(view.start, ends[:-1])
        for change in view.summary["changes"]:
            window = int(np.searchsorted(ends, change["time"], "right"))
            if 0 < window < len(ends):
                steps[window] = max(steps[window], change["time"])
        times, values = np.append(steps, ends[-1]).repeat(2)[1:-1], values.repeat(2, axis=1)
    x, (point, low, high) = view.times.places(times), values
    marks = [
        *chart.interval_marks(x, low, high, "90% interval"),
        Line(x, point, chart.ESTIMATE, "MUD point"),
    ]
    return marks if len(x) > 1 else [*marks, Dots(x, point, replace(chart.ESTIMATE, size=5))]


def _at_the_time(view: View, name: str) -> list[Mark]:
    x = view.times.places(view.series("end"))
    point, low, high = (
        np.array([window["parameters"][name][key] for window in view.windows])
        for key in ("mud", "low", "high")
    )
    marks = [
        *chart.interval_marks(x, low, high, "90% interval"),
        *_joined(x, point, "MUD point"),
    ]
    if (skipped := np.array([window["status"] == "skipped" for window in view.windows])).any():
        marks.append(Dots(x[skipped], point[skipped], chart.SKIPPED, "skipped window"))
    return marks


def _histories(view: View, title: str, caption: str, marks: dict[str, list[Mark]]) -> Chart:
    count = len(marks)
    columns = 1 if count < 3 else 2 if count <= 8 else chart.columns_for(count)
    groups = [[_history(view, name, own, 110 if count > 8 else 190)] for name, own in marks.items()]
    return Chart(title, caption, groups, columns)


def _history(view: View, name: str, marks: list[Mark], height: int) -> Panel:
    """An estimate's marks, with the truth and the changes."""
    end = view.windows[-1]["end"]
    starts = [time for time, values in view.truth.items() if name in values and time < end]
    if starts:
        steps = view.times.places(np.repeat([*starts, end], 2)[1:-1])
        true = np.repeat([view.truth[time][name] for time in starts], 2)
        marks = [*marks, Line(steps, true, chart.TRUTH, "truth")]
    shown = [mark.y for mark in marks if isinstance(mark, Line)]
    shown += [edge for mark in marks if isinstance(mark, Area) for edge in (mark.low, mark.high)]
    # A band of one width would fill its panel.
    flat = all(np.ptp(each) == 0 for each in shown if np.isfinite(each).all())
    y = spanning(
        view.units.get(name, ""), *shown, log=view.logarithmic(name), pad=0.4 if flat else 0.06
    )
    height = min(height, 110) if flat and not view.summary["changes"] else height
    return Panel(name, view.time_axis, y, [*marks, *_changes(view, name, y)], height)


def _changes(view: View, name: str, y: Axis) -> list[Mark]:
    """Those of this parameter, and those whose parameters are not known."""
    changes = [each for each in view.summary["changes"] if each["kind"] != "sensor"]
    own = {name, name.rpartition("[")[0]}  # A field's change names its line.
    changes = [each for each in changes if own & set(each["parameters"] or own)]
    if len(view.summary["changes"]) > _CHANGES_AS_LINES:  # Lines would bury the estimate.
        x = view.times.places([change["time"] for change in changes])
        foot = y.low * (y.high / y.low) ** 0.04 if y.scale == "log" else 0.96 * y.low + y.high / 25
        return [Dots(x, np.full(len(x), foot), _FLAG, "change")]
    marks: list[Mark] = []
    for change in changes:
        time, low, high = view.times.places([change[key] for key in ("time", "low", "high")])
        marks.append(Rule("x", time, chart.CHANGE, "change"))
        marks.append(Rule("x", low, _WHEN_CHANGED, "when it changed (90%)", until=high))
    return marks


def _joined(x: Floats, y: Floats, label: str = "") -> list[Mark]:
    size = 5 if len(x) <= _DOTTED_UP_TO else 2
    line = replace(chart.ESTIMATE, size=min(chart.ESTIMATE.size, size * 0.6))
    return [Line(x, y, line, label), Dots(x, y, replace(chart.ESTIMATE, size=size))]


def _window_axis(view: View) -> Axis:
    count = len(view.windows)
    return Axis("window", 0.5 if count < 50 else 0, count + max(0.5, count / 100), "count")


def diagnostics(view: View) -> Chart:
    settings = view.settings["method"]
    x, axis = view.series("index"), _window_axis(view)

    def panel(title: str, key: str, shown: list[float], limits: list[float | None]) -> Panel:
        values = view.series(key)
        held = [limit for limit in limits if limit is not None and np.isfinite(limit)]
        y = spanning("", values, shown, held)
        marks: list[Mark] = [Rule("y", limit, chart.THRESHOLD, "threshold") for limit in held]
        marks += _joined(x, values)
        if key == "expected_ratio":  # One wild window must not flatten the others.
            y = spanning("", np.minimum(values, 3), shown, held)
            marks.insert(0, Rule("y", 1, chart.GUIDE))
            marks += _above(x, values, 3)
        return Panel(title, axis, y, marks, 110)

    eps = settings.get("eps_pred")
    ratio_limits = [max(1 - eps, 0), 1 + eps] if eps else []
    kl_limit = float(settings.get("eps_kl", "nan"))
    components = panel("q, the number of components of the QoI", "components", [0, 1.2], [])
    panels = [
        panel("E(r), the expected ratio", "expected_ratio", [0.5, 1.5], ratio_limits),
        panel("KL, the information gained", "kl", [0], [kl_limit]),
        panel(
            "Effective size, as a share of the members",
            "effective_fraction",
            [0, 1],
            [(eps and settings.get("eps_samples")) or None],
        ),
        replace(components, y=replace(components.y, scale="count"), height=70),
        *_events(view, axis),
    ]
    caption = (
        "E(r) is near 1 where the members can produce the data. KL is large where the data moved "
        "the estimate far. A small effective size means that few members carry the weight."
    )
    if settings["name"] == "pooled":
        caption += (
            " The method `pooled` only reports these numbers. It decides nothing by them, so they "
            "have no thresholds."
        )
    if not np.isfinite(view.series("expected_ratio")).any():
        panels = panels[2:]
        caption += " No window of this run has an E(r) or a KL."
    return Chart("Diagnostics by window", caption, [panels])


def _above(x: Floats, values: Floats, top: float) -> list[Mark]:
    beyond = x[values > top]
    style = Style(chart.BLUE, 8, marker="triangle")
    return [Dots(beyond, np.full(len(beyond), top), style, "above the scale")] * bool(len(beyond))


def _events(view: View, axis: Axis) -> list[Panel]:
    """A row for each control that was ever taken, and for drift and skipped windows."""
    rows: dict[str, tuple[Style, list[int]]] = {}
    for window in view.windows:
        events = {name.replace("_", "\n", 1): Style(chart.BLUE, 7) for name in window["controls"]}
        if window["drift"]:
            events["drift"] = _FLAG
        if window["status"] == "skipped":
            events["skipped"] = chart.SKIPPED
        for name, style in events.items():
            rows.setdefault(name, (style, []))[1].append(window["index"])
    marks = [
        Dots(np.array(windows, dtype=float), np.full(len(windows), float(row)), style)
        for row, (style, windows) in enumerate(rows.values())
    ]
    y = Axis("", -0.6, len(rows) - 0.4, names=tuple(rows))
    return [Panel("Controls taken, and flags", axis, y, marks, 8 + 27 * len(rows))] * bool(rows)


def cost(view: View) -> Chart:
    table, x = view.table("diagnostics"), view.series("index")
    spent = {
        "Model runs, in member-windows": np.diff(table["member_windows"].to_numpy(), prepend=0),
        "Seconds": table["seconds"].to_numpy(),
    }
    groups = [
        [Panel(title, _window_axis(view), spanning("", values, 0), _joined(x, values), 120)]
        for title, values in spent.items()
    ]
    caption = "One member run over one window is one member-window. Replays count too."
    return Chart("Cost by window", caption, groups, 2)
