"""Draws of the outputs over a new packet, from the kept runs that were advanced over it.

The emulator is tried on the outputs and on their logarithms. A plain one can foretell an output of
0 or less where the true one is small. Under log-normal noise that looks like a vast residual, which
the noise's correlation then carries into the forecast.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from smud_ray.arrays import Bools, Floats
from smud_ray.inference.emulator.selection import select_kriging
from smud_ray.inference.noise.likelihood import Likelihood
from smud_ray.inference.noise.record import Record
from smud_ray.inference.pooled.context import Context
from smud_ray.inference.pooled.model.dates import DateEffect
from smud_ray.inference.pooled.runs.design import Design, Role
from smud_ray.inference.pooled.state import Fit
from smud_ray.inference.pooled.waves.emulator import Emulator

# Fewer runs than this do not tell the emulator's error. A check has at least as many draws.
_FEWEST = 3
# Before its logarithm is taken, the output of a far run is raised to this share of the near ones'.
_FLOOR = 1e-3


@dataclass(frozen=True)
class Extrapolation:
    """For k points and the last r readings.

    Attributes:
        outputs: (k, r) with a draw of the emulator's error.
        error, variance: (r,) that error's mean square, and the variance of a reading without it.
            Both are on the scale on which the noise acts.
    """

    outputs: Floats
    error: Floats
    variance: Floats


def in_window(
    fit: Fit,
    emulator: Emulator,
    likelihood: Likelihood,
    points: Floats,
    record: Record,
    context: Context,
) -> Extrapolation:
    """From the emulator as the window has trained it. `record` has the last readings."""
    surface = emulator.under(likelihood)
    errors = context.rng.standard_normal((len(points), len(surface.mix))) @ surface.mix
    errors *= np.sqrt(surface.predict(points)[1])[:, None]
    # A walk's new steps lie beyond all runs, and those of a rate act on the logarithm.
    allowed = ~record.of_kind("auto", "independent") | bool(len(fit.terms.walk))
    scales = _scales(fit, emulator, emulator.excess == 0, allowed, context)
    return _best([_drawn(*each, points, errors, record, fit) for each in scales])


def over_horizon(
    fit: Fit, emulator: Emulator, points: Floats, record: Record, context: Context
) -> Extrapolation | None:
    """From an emulator for these readings alone. None if too few runs tell its error.

    The error is a random sum of the misses with which the runs in the posterior are foretold, each
    from the others. It is larger at a point that lies further from the runs than they do.
    """
    # A posterior that is held to least squares may be wider than the likelihood tells.
    excess = np.where(_among(emulator.runs.points, points, fit.spread), 0.0, emulator.excess)
    near = (emulator.runs.role == Role.TRAINING) & (excess == 0) & (emulator.focus > 0)
    if near.sum() < _FEWEST:
        return None
    mix = context.rng.standard_normal((len(points), near.sum())) / np.sqrt(near.sum())
    found = []
    for scaled, logged in _scales(fit, emulator, near, np.ones(len(record), bool), context):
        process = select_kriging(
            emulator.runs.points,
            _in_deviations(scaled.remainder, near),
            centre=emulator.process.centre,
            spread=fit.spread,
            slopes_at=emulator.process.centre,
            excess=excess,
            focus=1.0 * near,
        )
        errors = mix @ (process.weights[: len(near)] / process.precision[:, None])[near]
        remote = process.variance(process.features(points)) / (1 / process.precision[near]).mean()
        errors *= np.sqrt(np.maximum(remote, 1))[:, None]
        found.append(_drawn(replace(scaled, process=process), logged, points, errors, record, fit))
    return _best(found)


def _among(runs: Floats, draws: Floats, spread: Floats) -> Bools:
    """(m,) true for the runs inside the ellipsoid that holds 99% of the draws."""
    offsets = (np.vstack([runs, draws]) - draws.mean(axis=0)) / spread
    cov = np.cov(offsets[len(runs) :], rowvar=False) + 1e-9 * np.eye(len(spread))
    squares = (offsets * np.linalg.solve(cov, offsets.T).T).sum(axis=1)
    return np.asarray(squares[: len(runs)] <= np.quantile(squares[len(runs) :], 0.99))


def _scales(
    fit: Fit, emulator: Emulator, near: Bools, allowed: Bools, context: Context
) -> Iterator[tuple[Emulator, Bools]]:
    """The emulator of the last r readings. Then, if any `allowed` (r,) are positive in all the
    `near` runs, that of their logarithms. Each comes with the readings (r,) that are logarithms.
    """
    rows = slice(-len(allowed), None)
    effect = emulator.effect.mapped(lambda curves: curves[:, rows])
    base, remainder = emulator.base[rows], emulator.remainder[:, rows]
    yield replace(emulator, base=base, remainder=remainder, effect=effect), allowed & False
    least = emulator.runs.outputs[near][:, rows].min(axis=0)
    if not (logged := allowed & (least > 0)).any():
        return

    def scaled(runs: Design) -> Design:
        outputs = runs.outputs[:, rows].copy()
        outputs[:, logged] = np.log(np.maximum(outputs, _FLOOR * least + 1e-300)[:, logged])
        return replace(runs, outputs=outputs)

    anchors = fit.design.of(Role.ANCHOR)
    if len(effect.centre):
        whole = np.hstack([anchors.outputs[:, : rows.start], scaled(anchors).outputs])
        anchors = replace(anchors, outputs=whole)
        effect = DateEffect.of(anchors, context.latent(fit), fit.segment, fit.peak[-1])
        effect = effect.mapped(lambda curves: curves[:, rows])
    outputs = scaled(emulator.runs).outputs - effect(emulator.runs.points)
    base = outputs[near].mean(axis=0)
    yield replace(emulator, base=base, remainder=outputs - base, effect=effect), logged


def _in_deviations(remainder: Floats, near: Bools) -> Floats:
    """The runs' outputs in at most m directions, with a variance of 100 in all among the `near`.

    The kernel's settings are then refined until the misses hold 0.03% of that variance.
    """
    deviation = remainder[near].std(axis=0)
    scores = remainder / np.maximum(deviation, 1e-6 * np.abs(remainder).max(axis=0) + 1e-300)
    axes, sizes, _ = np.linalg.svd(scores, full_matrices=False)
    return np.asarray(axes * sizes * 10 / np.sqrt(len(deviation)))


def _drawn(
    emulator: Emulator, logged: Bools, points: Floats, errors: Floats, record: Record, fit: Fit
) -> Extrapolation:
    """`errors` (k, m) are weights on the runs' remainders."""
    exact = emulator.outputs(points)
    both = np.stack([exact, exact + errors @ emulator.remainder])
    both[..., logged] = np.exp(np.minimum(both[..., logged], np.log(1e100)))
    outputs, level = both[1].copy(), np.median(both[0], axis=0)
    noise = np.nan_to_num(fit.noise.sigma(record, level)) ** 2
    for family, rows in record.families:
        if record.counted[rows].any():
            # Anscombe's root gives a count of any mean about the variance 1.
            both[..., rows], noise[rows] = 2 * np.sqrt(both[..., rows].clip(0) + 3 / 8), 1.0
        else:
            both[..., rows] = family.link(both[..., rows])
    return Extrapolation(outputs, ((both[1] - both[0]) ** 2).mean(axis=0), both[0].var(0) + noise)


def _best(found: list[Extrapolation]) -> Extrapolation:
    """An emulator must not gain by foretelling a wide spread, so all are held to the narrowest."""
    variance = np.min([each.variance for each in found], axis=0) + 1e-300
    return min(found, key=lambda each: float((each.error / variance).sum()))
