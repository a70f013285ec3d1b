"""The charts and the opening of the page of a study with several experiments."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from smud_ray.report import chart, experiments, findings, noise, series, verification
from smud_ray.report.chart import Axis, Chart, Dots, Line, Mark, Panel, Rule, Style, spanning
from smud_ray.report.text import counted, interval, listed
from smud_ray.report.verdict import Level
from smud_ray.report.view import View
from smud_ray.study.experiment_names import CENTRE, SPREAD

_MOST_PANELS, _NAMED_UP_TO, _CHANGES_SPELT_OUT = 12, 30, 6
_APART = Style(chart.ORANGE, 9, marker="diamond")


def opening(view: View, level: Level) -> dict[str, Any]:
    """What takes the place of one experiment's sentences and table. Nothing for one experiment."""
    if not view.has_experiments or not view.windows:
        return {}
    summary, rows = view.summary, dict(zip(view.names, findings.rows(view), strict=True))
    failed = [f"{counted(summary['failed_runs'], 'model run')} failed."] * bool(
        summary["failed_runs"]
    )
    parts: list[Iterable[str]] = [
        _values(view),
        experiments.sentences(summary),
        _changes(view),
        noise.sentences(view.windows),
        [findings.forecast_record(view)] * (level != "sound"),
        [*verification.sentences(view.windows), *failed],
    ]
    return {
        "paragraphs": [text for part in parts if (text := " ".join(part))],
        "rows": [rows[name] for name in experiments.leading(summary)],
        "every_row": list(rows.values()),
    }


def charts(view: View) -> list[Chart]:
    if not view.has_experiments or not view.windows:
        return []
    found = [across(view), fits(view), history(view, view.windows[-1]["common"][:_MOST_PANELS])]
    return [each for each in found if each.groups]


def across(view: View) -> Chart:
    own = list(experiments.own_values(view.summary).items())[:_MOST_PANELS]
    caption = (
        "Each experiment's MUD point and 90% interval, from the least to the greatest. An "
        "experiment with few readings has a wide interval, and lies near the centre."
    )
    groups = [[_across(view, parameter, names)] for parameter, names in own]
    return Chart("The experiments side by side", caption, groups, min(len(groups), 3) or 1)


def fits(view: View, columns: str | Iterable[str] | None = None) -> Chart:
    """A panel for each series of each experiment, or of the first few."""
    data, channels = view.readings, list(series.chosen(view, columns)[0])
    owners = np.array(view.table("data")["experiment"].to_pylist())
    every = experiments.experiments_in(view.summary)
    names = list(dict.fromkeys([*experiments.standing_out(view.summary), *every]))
    shown, groups = names[: max(_MOST_PANELS // len(channels), 1)], []
    for name in shown:
        for channel in channels:
            if (rows := (owners == name) & (data["channel"] == channel)).any():
                groups.append([_fit(view, name, channel, np.flatnonzero(rows))])
    caption = (
        "The fitted curve is in hindsight. Each forecast was made before its window's data, and "
        "an experiment's first one from the population."
    )
    if len(shown) < len(names):
        caption += f" Of {len(names):,} experiments, those that stand out come first."
    return Chart("The fit in each experiment", caption, groups, min(len(groups), 3))


def history(view: View, names: list[str], *, revised: bool = False) -> Chart:
    """By window, since the experiments have no common clock."""
    table = view.hindsight if revised else view.estimates
    x, groups = Axis("window", 0.5, len(view.windows) + 0.5, "count"), []
    for name in names:
        own = table[table["parameter"] == name][["window", "mud", "low", "high"]]
        windows, point, low, high = own.to_numpy(dtype=float).T
        marks = [
            *chart.interval_marks(windows, low, high, "90% interval"),
            Line(windows, point, chart.ESTIMATE, "MUD point"),
            Dots(windows, point, replace(chart.ESTIMATE, size=5)),
        ]
        true = [value] if (value := view.true_values(len(view.windows)).get(name)) else []
        marks += [Rule("y", each, chart.TRUTH, "truth") for each in true]
        y = spanning("", low, high, point, true, log=view.logarithmic(name))
        groups.append([Panel(view.labelled(name), x, y, marks, 130)])
    rests = "all the data so far" if revised else "the data up to then"
    caption = f"Each point is the estimate at the end of a window, from {rests}."
    return Chart("Window by window", caption, groups, chart.columns_for(len(groups)))


def _across(view: View, parameter: str, names: dict[str, str]) -> Panel:
    last = view.windows[-1]
    order = sorted(names, key=lambda each: last["parameters"][names[each]]["mud"])
    point, low, high = (
        np.array([last["parameters"][names[each]][key] for each in order])
        for key in ("mud", "low", "high")
    )
    places, named = np.arange(len(order), dtype=float), len(order) <= _NAMED_UP_TO
    bars = np.column_stack([low, high, np.full(len(order), np.nan)]).ravel()
    marks: list[Mark] = [
        Line(
            bars,
            places.repeat(3),
            Style(chart.BLUE, 3 if named else 1, opacity=0.45),
            "90% interval",
        ),
        Dots(point, places, Style(chart.BLUE, 6 if named else 3), "MUD point"),
    ]
    changed = {c["experiment"] for c in view.summary["changes"] if parameter in c["parameters"]}
    if any(apart := [each in changed or names[each] in last["stand_out"] for each in order]):
        marks.append(Dots(point[apart], places[apart], _APART, "has changed, or stands out"))
    common = last["parameters"].get(parameter + CENTRE) or last["parameters"].get(parameter)
    middle = [common["mud"]] if common else []
    marks += [Rule("x", each, chart.THRESHOLD, "centre, or shared value") for each in middle]
    x = spanning("", low, high, point, middle, log=view.logarithmic(names[order[0]]))
    y = Axis("", -0.7, len(order) - 0.3, "bare")
    y = replace(y, scale="linear", names=tuple(order)) if named else y
    return Panel(view.labelled(parameter), x, y, marks, max(17 * len(order), 60) if named else 260)


def _fit(view: View, name: str, channel: int, rows: Any) -> Panel:
    time, value, side, low, high = (
        view.readings[key][rows] for key in ("time", "value", "censored", "low", "high")
    )
    x, fitted = view.times.places(time), view.fitted[rows]
    marks: list[Mark] = [
        *chart.interval_marks(x, low, high, "90% forecast"),
        Line(x, fitted, chart.ESTIMATE, "fitted curve"),
        *series.data_marks(x, value, side),
    ]
    for change in view.summary["changes"]:
        if change["experiment"] in (None, name):
            marks.append(
                Rule("x", float(view.times.places(change["time"])), chart.CHANGE, "change")
            )
    along = spanning(view.times.word, view.times.places([0, time.max()]), pad=0.03)
    along = replace(along, label="", scale="date") if view.times.clock.dated else along
    title = f"{name}: {series.title(view, channel, '')}"
    return Panel(title, along, spanning("", value, fitted, pad=0.2), marks, 130)


def _values(view: View) -> Iterator[str]:
    summary, last = view.summary, view.windows[-1]
    count = counted(len(experiments.experiments_in(summary)), "experiment")
    yield f"The estimates rest on {count}, in {counted(len(view.windows), 'window')}."

    def told(name: str) -> str:
        point, low, high = interval(last["parameters"][name])
        return f"{point} (90%: {low} to {high})"

    varying = experiments.populations(summary)
    of_populations = {name + part for name in varying for part in (CENTRE, SPREAD)}
    if shared := [name for name in last["common"] if name not in of_populations]:
        yield f"In all of them, {listed([f'{name} is {told(name)}' for name in shared[:4]])}."
    for name in varying[:4]:
        scale = " in its logarithm" * view.logarithmic(name + CENTRE)
        centre, spread = told(name + CENTRE), told(name + SPREAD)
        yield f"{name} has the centre {centre}, and{scale} the spread {spread}."


def _changes(view: View) -> Iterator[str]:
    changes = view.summary["changes"]
    if not changes:
        yield "No change was flagged, in any one experiment or in all."
    elif len(changes) > _CHANGES_SPELT_OUT:
        yield f"There were {len(changes):,} changes. The last {_CHANGES_SPELT_OUT} follow."
    for change in changes[-_CHANGES_SPELT_OUT:]:
        yield findings.change_in_words(change, view.times)
