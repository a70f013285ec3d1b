"""Charts of one window's densities: of each parameter, of pairs, and of the QoI."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.inference.contract import Sample
from smud_ray.inference.summaries import band, effective_size, resample
from smud_ray.report import chart
from smud_ray.report.chart import Area, Axis, Chart, Dots, Line, Mark, Panel, Rule, Style, spanning
from smud_ray.report.view import View
from smud_ray.store.tables import spare

_GRID = 240
_PAIRED = 5  # parameters
_COMPARED = 300  # parameters, since their pairs grow as the square
_DRAWS = 600
_COMPONENTS = 12
_BEFORE = Style(chart.ORANGE, 1.75, dashes=(2, 3))
_PRIOR = Style(chart.GREY, 1.75, dashes=(9, 3, 2, 3))


def densities(view: View, names: list[str], window: int) -> Chart:
    before, after = view.sample("predicted", window), view.sample("members", window)
    if view.summary["method"] == "pooled" and window > 1:  # It stores few of its predictions.
        before = view.sample("members", window - 1)
    groups = [[_marginal(view, name, window, before, after)] for name in names]
    caption = (
        f"After window {window}. Where the data have narrowed a parameter far, only the part of "
        "its prior near the estimate is shown."
    )
    return Chart("Initial and updated densities", caption, groups, chart.columns_for(len(names)))


def _marginal(view: View, name: str, window: int, before: Sample, after: Sample) -> Panel:
    """A parameter with a logarithmic prior is smoothed, and if wide also drawn, in logarithms."""
    column, prior = view.names.index(name), view.priors.get(name)
    estimate, true = view.windows[window - 1]["parameters"][name], view.true_values(window)
    marked = [estimate["mud"], *([true[name]] if name in true else [])]
    log = view.logarithmic(name) and bool(min(*marked, after.values[:, column].min()) > 0)
    forth, back = (np.log, np.exp) if log else (np.asarray, np.asarray)

    scores = np.linspace(-4.5, 4.5, 10 * _GRID + 1)
    if prior:
        quantiles = forth(prior.from_scores(scores[:, None])[:, 0])
        whole = np.interp([-3, 3], scores, quantiles) if prior.gaussian[0] else quantiles[[0, -1]]
        with np.errstate(divide="ignore"):
            bounds = forth([prior.low[0], prior.high[0]])
    else:
        first = view.sample("predicted", 1).values[:, column]
        whole = bounds = np.array([first.min(), first.max()])
    low, high = forth([estimate["low"], estimate["high"]])
    reach = 2.5 * (high - low) or float(np.ptp(whole)) / 20
    near = np.clip([low - reach, high + reach], *whole)
    own = np.clip([low - (high - low) / 2, high + (high - low) / 2], *bounds)
    span = spanning("", near, own, forth(marked), pad=0.03)
    grid = np.linspace(span.low, span.high, _GRID)
    x = spanning(view.units.get(name, ""), back(grid), log=log, pad=0)
    stretch = 1 / back(grid) if log and x.scale != "log" else 1.0

    def curve(sample: Sample) -> Floats:
        return smoothed(forth(sample.values[:, column]), sample.weights, grid, bounds) * stretch

    updated, earlier = curve(after), curve(before)
    marks: list[Mark] = [
        Area(back(grid), 0 * grid, updated, chart.INTERVAL),
        Line(back(grid), updated, chart.ESTIMATE, "updated"),
    ]
    if earlier.any() and (window > 1 or not prior):
        marks.append(Line(back(grid), earlier, _BEFORE, "initial: before this window"))
    if prior:
        mass = np.cumsum(np.exp(-(scores**2) / 2))
        initial = np.gradient(np.interp(grid, quantiles, mass / mass[-1]), grid) * stretch
        marks.append(Line(back(grid), initial, _PRIOR, "prior: before any data"))
    marks += [Rule("x", value, chart.TRUTH, "truth") for value in marked[1:]]
    height = np.interp(forth(marked[:1]), grid, updated)
    marks.append(Dots(np.array(marked[:1]), height, chart.POINT, "MUD point"))
    top = 1.1 * max(updated.max(), min(earlier.max(), 2 * updated.max())) or 1.0
    y = Axis("density", -0.04 * top, top, "bare")
    return Panel(name, x, y, marks, 90 if len(view.shown) > 8 else 150)


def smoothed(
    values: Floats, weights: Floats, grid: Floats, bounds: Floats | None = None, noise: float = 0.0
) -> Floats:
    """A weighted kernel density on an even grid, reflected at the bounds.

    The kernel's width is by Silverman's rule, or the deviation of added `noise` if that is more.
    """
    if not weights.any():
        return np.zeros(len(grid))
    step = grid[1] - grid[0]
    values, weights = values[weights > 0], weights[weights > 0]
    deviation = np.sqrt(weights @ (values - weights @ values) ** 2)
    quartiles = np.quantile(values, [0.25, 0.75], weights=weights, method="inverted_cdf")
    spread = min(deviation, np.ptp(quartiles) / 1.34 or deviation)
    width = max(1.06 * spread * effective_size(weights) ** -0.2, noise)
    width = np.clip(width / step, 1, len(grid))
    edges = [] if bounds is None else bounds[np.isfinite(bounds)].tolist()
    places = (np.concatenate([values, *(2 * edge - values for edge in edges)]) - grid[0]) / step
    pad = int(4 * width) + 1
    bins = np.arange(-pad, len(grid) + pad + 1) - 0.5
    counts, _ = np.histogram(places, bins, weights=np.tile(weights, 1 + len(edges)))
    kernel = np.exp(-((np.arange(-pad, pad + 1) / width) ** 2) / 2)
    density = np.convolve(counts, kernel / kernel.sum() / step, "valid")
    return density if bounds is None else density * ((bounds[0] <= grid) & (grid <= bounds[1]))


def qoi(view: View, window: int | None = None) -> Chart:
    """That window, or else the last one that has a QoI."""
    title = "Predicted and observed densities of the QoI"
    having = [entry["index"] for entry in view.windows if entry["components"]]
    window = window or (having[-1] if having else len(view.windows))
    table = view.table("predicted", window)
    flat = table[spare("qoi", view.names)].combine_chunks().flatten().to_numpy()
    weights = table[spare("weight", view.names)].to_numpy()
    if not len(flat):
        which = f"Window {window} has no" if having else "No window has a"
        return Chart(title, f"{which} QoI: no component of the data could be used.")
    # `pooled` predicts the readings, not the noiseless outputs.
    noise = float(view.summary["method"] == "pooled")
    components = flat.reshape(len(weights), -1).T
    groups = [
        [_component(i, each, weights, noise)] for i, each in enumerate(components[:_COMPONENTS])
    ]
    caption = (
        f"Window {window}. The quantity of interest (QoI) condenses the misfit to the data into "
        f"{len(components)} component{'s' * (len(components) > 1)}"
        + f", of which the first {_COMPONENTS} are drawn" * (len(components) > _COMPONENTS)
        + ". Where the predicted density"
        + ", noise included," * bool(noise)
        + " covers the observed one, N(0,\u00a01), the members can produce the data."
    )
    return Chart(title, caption, groups, max(chart.columns_for(len(groups)), 2))


def _component(index: int, values: Floats, weights: Floats, noise: float) -> Panel:
    weights = np.where(np.isfinite(values), weights, 0.0)
    weights = weights / weights.sum()
    spread = band(values[:, None], weights)
    reach = max(0.4 * float(spread.high[0] - spread.low[0]), 3 * noise)
    x = spanning("noise deviations", -4, 4, spread.low - reach, spread.high + reach, pad=0)
    grid, core = np.linspace(x.low, x.high, _GRID), np.linspace(-4, 4, 65)
    predicted = smoothed(values, weights, grid, noise=noise)
    observed = np.exp(-(core**2) / 2) / np.sqrt(2 * np.pi) * (np.abs(core) < 4)
    marks: list[Mark] = [
        Area(grid, 0 * grid, predicted, replace(chart.INTERVAL, colour=chart.ORANGE)),
        Line(grid, predicted, _BEFORE, "predicted"),
        Line(core, observed, Style(chart.INK), "observed"),
    ]
    # A predicted density far wider than the observed one would lie flat on the axis.
    top = 1.1 * min(max(predicted.max(), observed.max()), 5 * predicted.max() or 1.0)
    return Panel(f"component {index + 1}", x, Axis("density", -0.04 * top, top, "bare"), marks, 150)


def correlations(view: View, names: list[str], window: int) -> dict[tuple[str, str], float]:
    """Of each pair under the updated density, strongest first. Empty if too few members tell."""
    sample = view.sample("members", window)
    if effective_size(sample.weights) < 3:
        return {}
    held, names = sample.weights > 0, names[:_COMPARED]
    values, weights = (
        sample.values[held][:, [view.names.index(n) for n in names]],
        sample.weights[held],
    )
    for column, name in enumerate(names):
        if view.logarithmic(name) and values[:, column].min() > 0:
            values[:, column] = np.log(values[:, column])
    scaled = (values - weights @ values) * np.sqrt(weights)[:, None]
    norms = np.linalg.norm(scaled, axis=0)
    scaled /= np.where(norms > 0, norms, 1)
    first, second = np.triu_indices(len(names), 1)
    found = (scaled.T @ scaled)[first, second]
    strongest = np.argsort(-np.abs(found), kind="stable")[:1000]
    return {(names[first[i]], names[second[i]]): float(found[i]) for i in strongest}


def pairs(view: View, chosen: list[str] | None, window: int) -> Chart:
    """The lower triangle of a pair plot: of the chosen parameters, or the most correlated."""
    title, names = "Pairs of parameters", list(view.shown)[:_COMPARED] if chosen is None else chosen
    if len(names) < 2:
        return Chart(title, "A pair plot needs two parameters.")
    found = correlations(view, names, window)
    caption = (
        f"Draws from the updated density after window {window}. A thin, slanted or curved cloud "
        "means that the data fix a combination of the two, and cannot tell them apart."
    )
    if chosen is None and len(names) > _PAIRED:
        caption += f" These are the {_PAIRED} most correlated of {len(names)} parameters."
        ranked = list(dict.fromkeys([*(name for pair in found for name in pair), *names]))
        names = [name for name in names if name in ranked[:_PAIRED]]
    sample = view.sample("members", window)
    draws = sample.values[resample(sample.weights, _DRAWS, np.random.default_rng(0))]
    estimates, true = view.windows[window - 1]["parameters"], view.true_values(window)
    cloud = {name: draws[:, view.names.index(name)] for name in names}
    axes = {
        name: spanning(
            view.labelled(name),
            each,
            estimates[name]["mud"],
            true.get(name, np.nan),
            log=view.logarithmic(name),
        )
        for name, each in cloud.items()
    }
    groups = []
    for (column, a), (row, b) in combinations(enumerate(names), 2):
        marks: list[Mark] = [Dots(cloud[a], cloud[b], Style(chart.BLUE, 4, opacity=0.45), "draw")]
        marks += [Rule("x", true[a], chart.TRUTH, "truth")] if a in true else []
        marks += [Rule("y", true[b], chart.TRUTH, "truth")] if b in true else []
        point = np.array([[estimates[a]["mud"]], [estimates[b]["mud"]]])
        marks.append(Dots(point[0], point[1], chart.POINT, "MUD point"))
        label = f"correlation {found[a, b]:+z.2f}".replace("-", "−") if (a, b) in found else ""
        height = {2: 260, 3: 200}.get(len(names), 150)
        groups.append([Panel(label, axes[a], axes[b], marks, height, (row - 1, column))])
    groups.sort(key=lambda group: group[0].cell or (0, 0))
    return Chart(title, caption, groups, max(len(names) - 1, 2))
