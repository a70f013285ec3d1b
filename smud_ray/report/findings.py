"""What a run found, in plain sentences and one table."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smud_ray.arrays import Bools, Floats
from smud_ray.inference.summaries import effective_size
from smud_ray.report import field_charts, noise, verification
from smud_ray.report.changes import caveats, what_changed
from smud_ray.report.density_charts import correlations
from smud_ray.report.text import counted, interval, listed, percent, within
from smud_ray.report.times import Times
from smud_ray.report.verdict import LASTING, Concern, Level, Verdict, gravest_first, stopped_in
from smud_ray.report.view import View

_SPELT_OUT = 4  # parameters, and changes
_UNINFORMED = 0.7  # of the prior's width
_CONFOUNDED = 0.9
# Forecasts that hold less than these shares of the readings are a concern, and a grave one. A share
# counts only if it is also two standard errors short of 90%, with each window as one reading.
_TOO_FEW, _FAR_TOO_FEW = 0.7, 0.5
# Of the data's variance. Where σ is stated, the warning `unreachable` uses the same share.
_POOR_FIT = 0.5


@dataclass(frozen=True)
class Row:
    """A parameter's latest estimate, as text."""

    name: str
    point: str
    mean: str
    interval: str
    width: str
    truth: str
    covered: bool


def rows(view: View) -> Iterator[Row]:
    if not view.windows:
        return
    true, widths = view.true_values(len(view.windows)), _widths(view)
    for name, remark in view.shown.items():
        point, low, high = interval(estimate := view.windows[-1]["parameters"][name])
        yield Row(
            view.labelled(name) + remark,
            point,
            within(estimate["mean"], estimate),
            f"{low} to {high}",
            percent(widths[name]),
            within(true[name], estimate) if name in true else "",
            name in true and _holds(estimate, true[name]),
        )


def letters(table: Sequence[Row]) -> int:
    """The width of the columns that a phone shows."""
    cells = [(row.name, row.point, row.interval, row.truth) for row in table]
    return sum(max(map(len, column)) for column in zip(*cells, strict=True))


def verdict(view: View) -> Verdict:
    if not view.windows:
        return Verdict.of(view.summary)
    return judged(view.summary, view.readings, lambda: view.fitted)


def judged(
    summary: dict[str, Any], readings: dict[str, Floats], fitted: Callable[[], Floats]
) -> Verdict:
    """With the whole record of forecasts, which the summary does not hold."""
    hits, windows = _hits(readings)
    concerns = []
    if len(hits) and hits.mean() < min(_TOO_FEW, 0.9 - 2 * np.sqrt(0.9 * 0.1 / windows)):
        words = f"only {hits.mean():.0%} of all readings fell inside their 90% forecast"
        concerns.append(Concern(words, grave=windows > 1 and bool(hits.mean() < _FAR_TOO_FEW)))
    # Noise that is learned can take up all that the model misses, and its forecasts then hold.
    patterned = any(each["kind"] == "correlated_residuals" for each in summary["warnings"])
    if patterned and np.isfinite(fit := fitted()).any() and _explained(readings, fit) < _POOR_FIT:
        concerns.append(Concern("the fitted curve misses most of the pattern in the data", True))
    return Verdict.of(summary, concerns)


def _explained(readings: dict[str, Floats], fitted: Floats) -> float:
    """The share of its variance that the fit explains, for the median series."""
    value, channel = readings["value"], readings["channel"]
    data = pd.DataFrame({"value": value, "square": (value - fitted) ** 2}).groupby(channel)
    return float((1 - data["square"].mean() / data["value"].var(ddof=0)).median())


def forecast_record(view: View) -> str:
    hits = _hits(view.readings)[0] if view.windows else np.zeros(0)
    if len(hits):
        return (
            f"After the first window, {int(hits.sum()):,} of {counted(len(hits), 'reading')} "
            f"({hits.mean():.0%}) fell inside the 90% forecast that was made before them."
        )
    return "No forecast of the calibrated model has been tested yet." * bool(view.windows)


def paragraphs(view: View, level: Level) -> list[str]:
    """The values now, how sure they are, what changed, and what the noise is like."""
    failed = view.summary["failed_runs"]
    parts: list[Iterable[str]] = [
        [forecast_record(view)] * (level != "sound"),  # Otherwise it is part of the verdict.
        verification.sentences(view.windows),
        [f"{counted(failed, 'model run')} failed."] * bool(failed),
        [each["message"] for each in view.summary["amendments"] if each["from"]],
    ]
    if level != "none":
        trusted = level != "unsound"
        certainty = _certainty(view) if trusted else []
        parts[:0] = _values(view), certainty, _changes(view, trusted), noise.sentences(view.windows)
    return [text for part in parts if (text := " ".join(part))]


def warnings(view: View) -> list[str]:
    """Those that hold now, and earlier ones that still bear on the estimate."""
    found = [each["message"] for each in gravest_first(view.summary["warnings"])]
    if skipped := [window for window in view.windows if window["status"] == "skipped"]:
        last = skipped[-1]
        found.append(
            f"{len(skipped):,} of {counted(len(view.windows), 'window')} had to be skipped, so "
            f"the estimate does not rest on all the data. In window {last['index']}: "
            f"{last['reason'].removesuffix('.')}."
        )
    if stopped := stopped_in(view.summary):
        found.append(f"The run stopped in window {stopped}: too many model runs failed.")
    found += [text for kind, text in _earlier(view).items() if kind in LASTING]
    return list(map(view.times.dated, found))


def lapsed_warnings(view: View) -> list[str]:
    """Those that later data have settled."""
    return [text for kind, text in _earlier(view).items() if kind not in LASTING]


def _earlier(view: View) -> dict[str, str]:
    """The latest warning of each kind that only earlier windows raised."""
    current = {each["kind"] for each in view.summary["warnings"]}
    raised: dict[str, dict[int, str]] = {}
    for window in view.windows:
        for each in window["warnings"]:
            if each["kind"] not in current:
                raised.setdefault(each["kind"], {})[window["index"]] = each["message"]
    texts = {}
    for kind, messages in raised.items():
        *before, last = messages
        others = f", and in {len(before):,} before it" * bool(before)
        texts[kind] = f"In window {last}{others}: {messages[last]}"
    return texts


def scope(view: View) -> str:
    """Which data the estimate rests on."""
    if not view.windows:
        return ""
    times, channels = view.readings["time"], view.manifest["channels"]
    columns = [str(channels[i]["column"]) for i in np.unique(view.readings["channel"]).tolist()]
    names = [f"column {column}" if column.isdigit() else column for column in columns]
    what = listed(names) if len(names) <= 3 else f"{len(names):,} series"
    first, last = view.times.when(times.min()), view.times.when(times.max(), bare=True)
    span = f"from {first} to {last}" if np.ptp(times) else f"at {first}"
    return f"{counted(len(times), 'reading')} of {what}, {span}"


def _values(view: View) -> Iterator[str]:
    last = view.windows[-1]
    opening = (
        f"At {view.times.when(last['end'])}, after {counted(len(view.windows), 'window')} of data"
    )
    opening = opening.replace("At", "On", 1) if view.times.clock.dated else opening
    widths = _widths(view)
    names = view.names if len(widths) <= _SPELT_OUT else sorted(widths, key=widths.__getitem__)[:3]
    values = listed([_value(view, name) for name in names])
    if len(names) == len(widths):
        yield f"{opening}, {values}."
    else:
        yield f"{opening}, {len(widths):,} parameters are estimated."
        yield f"These are known best: {values}."


def _value(view: View, name: str) -> str:
    point, low, high = interval(view.windows[-1]["parameters"][name])
    unit = re.sub("^1/", "per ", view.units.get(name, ""))
    return f"{name} is {point} {unit}".rstrip() + f" (90%: {low} to {high})"


def _widths(view: View) -> dict[str, float]:
    """Each 90% interval's width as a share of the prior's, in logarithms where the prior is."""
    shares = {}
    for name, estimate in view.windows[-1]["parameters"].items():
        ends = np.array([[estimate["low"], estimate["high"]], view.first_intervals[name]])
        now, first = np.ptp(np.log(ends) if view.logarithmic(name) and ends.min() > 0 else ends, 1)
        shares[name] = float(now / first) if first > 0 else 1.0
    return shares


def _certainty(view: View) -> Iterator[str]:
    yield from field_charts.sentences(view)
    widths, count = _widths(view), len(view.windows)
    if not (widths := {name: widths[name] for name in view.listed}):
        return
    vague = [name for name, share in widths.items() if share > _UNINFORMED]
    known = {name: share for name, share in widths.items() if name not in vague}
    if known:
        ends = dict.fromkeys(map(percent, (min(known.values()), max(known.values()))))
        one = len(known) == 1
        which = f"interval{'s' * (not one)}" + f" of {listed(list(known))}" * (one or bool(vague))
        extent = ("between " * (len(ends) > 1)) + " and ".join(ends)
        yield f"The data have narrowed the {which} to {extent} of the prior's width."
    if vague:
        yield f"{'They' if known else 'The data'} say little about {listed(vague)}."
    last = view.windows[-1]["parameters"]
    if apart := [name for name in known if not _holds(last[name], last[name]["mud"])]:
        yield (
            f"The MUD point lies outside the interval of {listed(apart)}. That happens at a "
            "prior's bound, or where the density is strongly skewed."
        )
    if effective_size(view.sample("members", count).weights) >= 20:
        found = correlations(view, view.listed, count)
        for (first, second), value in list(found.items())[:2]:
            if abs(value) >= _CONFOUNDED:
                sign = f"{value:+.2f}".replace("-", "−")
                yield f"The data can hardly tell {first} from {second} (correlation {sign})."


def _changes(view: View, trusted: bool) -> Iterator[str]:
    changes = view.summary["changes"]
    if not changes:
        fixed = view.priors and not any(prior.shifts[0] for prior in view.priors.values())
        if fixed:
            yield "The study holds every parameter constant."
        elif len(view.windows) > 1 and trusted:
            yield "No sudden change was found."
    elif len(changes) > _SPELT_OUT:
        yield f"There were {len(changes):,} changes. The last {_SPELT_OUT - 1} follow."
        changes = changes[1 - _SPELT_OUT :]
    for change in changes:
        yield change_in_words(change, view.times)
    if trusted:
        yield from caveats(view.summary, view.times.when)
    if gradual := [name for name, prior in view.priors.items() if prior.gradual[0]]:
        yield f"The study lets {listed(gradual)} drift gradually."
    shifts = [time for time in view.truth if 0 < time < view.windows[-1]["end"]]
    if 0 < len(shifts) <= _SPELT_OUT:
        yield f"The truth changed at {listed([view.times.when(time) for time in shifts])}."


def change_in_words(change: dict[str, Any], times: Times) -> str:
    width = change["high"] - change["low"]
    if change["known"]:
        return f"At {times.when(change['time'])}, {what_changed(change)}, as the study declares."
    low, high = (times.when(change[key], width, bare=True) for key in ("low", "high"))
    return (
        f"Around {times.when(change['time'], width)} (90%: {low} to {high}), "
        f"{what_changed(change)}; "
        f"this was flagged in window {change['window']}."
    )


def _hits(data: dict[str, Floats]) -> tuple[Bools, int]:
    """Whether each reading after the first window fell in its forecast, and in how many windows."""
    value, side = data["value"], data["censored"]
    tested = (data["window"] > 1) & np.isfinite(data["mean"])
    hits = ((value >= data["low"]) | (side > 0)) & ((value <= data["high"]) | (side < 0))
    return hits[tested], len(np.unique(data["window"][tested]))


def _holds(estimate: dict[str, float], value: float) -> bool:
    return estimate["low"] <= value <= estimate["high"]
