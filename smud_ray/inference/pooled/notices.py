"""Warnings in plain words. Each says what is wrong, and ends with what to try."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri

from smud_ray.arrays import Bools, Floats
from smud_ray.inference.contract import Notice
from smud_ray.inference.pooled.choice import Fit
from smud_ray.inference.pooled.cloud import Cloud
from smud_ray.inference.pooled.fit import Estimate
from smud_ray.inference.pooled.residuals import Residuals
from smud_ray.inference.pooled.work import PARTICLES, Work
from smud_ray.inference.summaries import effective_size
from smud_ray.study.packets import Readings
from smud_ray.study.priors import Prior

# Intervals that are too narrow by less than this are not worth a warning.
_NOTABLE = 1.25
# Nothing was learned of a parameter if its interval has this share of the prior's width, and its
# distribution differs by less than this from the prior's at these quantiles.
_UNINFORMED, _UNMOVED, _MARKS = 0.85, 0.13, np.linspace(0.1, 0.9, 9)
# Beyond this score lies 0.1% of a prior.
_TAIL = 3.1
_FEW = 30
_LISTED = 6


def about_fit(fit: Fit, estimate: Estimate, residuals: Residuals, work: Work) -> Iterator[Notice]:
    yield from _about_residuals(residuals)
    yield from _about_parameters(estimate, work.prior)
    yield from _about_members(fit, work)


def about_outliers(wild: Floats, readings: Readings) -> Iterator[Notice]:
    if wild.any():
        worst = np.abs(wild).argmax()
        yield Notice(
            "outlier",
            f"{np.count_nonzero(wild)} wild reading(s) were left out as outliers. The worst, "
            f"{readings.value[worst]:.6g} at time {readings.time[worst]:g}, is "
            f"{abs(wild[worst]):.0f} σ off. Check the instrument or the file at that time.",
        )


def about_means(given_up: tuple[str, ...], work: Work) -> Iterator[Notice]:
    """What had to be given up, for want of members or of runs."""
    if PARTICLES in given_up and work.wanted_particles < work.fewest_particles:
        given_up = tuple(each for each in given_up if each != PARTICLES)
        yield Notice(
            "few_members",
            f"Too few members: {work.wanted_particles} can only fit a straight line, and the model "
            "is curved, so the intervals are rough and a better fit may be missed. Raise `members` "
            f"under [method] to {5 * work.fewest_particles}, or leave it out.",
        )
    if given_up:
        yield Notice(
            "budget",
            f"The budget of model runs has bound. Given up: {'; '.join(given_up)}. "
            "Raise `budget` or `window_budget` under [method].",
        )


def _about_residuals(residuals: Residuals) -> Iterator[Notice]:
    size, correlation, inflation = residuals.size, residuals.correlation, residuals.inflation
    one_sided = np.abs(residuals.bias) > np.maximum(0.6, 3.5 / np.sqrt(residuals.count + 4))
    unreachable = np.where(
        residuals.estimated, one_sided, (size > 2) & (one_sided | (size > 4) & (correlation > 0.6))
    )
    if unreachable.any():
        output = int(np.argmax(unreachable * size))
        side = "above" if residuals.bias[output] > 0 else "below"
        how = f"keep {side} its best fit" if one_sided[output] else "follow another curve"
        yield Notice(
            "unreachable",
            f"The model cannot reach the data: the readings{_of(output, residuals)} {how}. "
            "Check their units and the model's initial state, or widen the priors.",
        )
    if size.max(initial=1) > _NOTABLE:
        output = int(size.argmax())
        yield Notice(
            "large_residuals",
            f"The residuals{_of(output, residuals)} are {size[output]:.1f} times larger than σ, so "
            'the intervals are too narrow. Raise `sigma`, set it to "estimate", or improve the '
            "model.",
        )
    if inflation.max(initial=1) > _NOTABLE:
        output = int(correlation.argmax())
        yield Notice(
            "correlated_residuals",
            f"The residuals{_of(output, residuals)} are correlated ({correlation[output]:.2f} from "
            "one reading to the next), so the intervals are too narrow, by about "
            f"{inflation[output]:.1f} times. Add what the model leaves out, use "
            'fewer readings, or let a parameter wander with drifts = "gradual".',
        )


def _about_parameters(estimate: Estimate, prior: Prior) -> Iterator[Notice]:
    found = estimate.band
    low, point, high = prior.to_scores(np.array([found.low, estimate.point, found.high]))
    ends = prior.from_scores(np.outer([-1, 1], np.full(len(prior), 1.645)))
    spans = [
        np.diff(prior.to_standard(np.array(pair)), axis=0)[0]
        for pair in (ends, (found.low, found.high))
    ]
    share = spans[1] / spans[0]
    below = prior.from_scores(np.outer(ndtri(_MARKS), np.ones(len(prior))))[:, None]
    held = estimate.members.weights @ (estimate.members.values < below)
    unseen = (share > _UNINFORMED) & (np.abs(held.T - _MARKS).max(axis=1) < _UNMOVED)
    # Against a bound, the interval's near end is much closer to it than the interval is wide.
    gap = np.minimum(found.low - prior.low, prior.high - found.high) / (
        found.high - found.low + 1e-300
    )
    edge = (gap < 0.1) & (share < 0.35) & (np.maximum(-low, high) > 2)
    edge |= (low > _TAIL) | (high < -_TAIL) | (np.abs(point) > 1.5 * _TAIL) & (share < 0.35)
    if edge.any():
        yield Notice(
            "prior_edge",
            f"The estimate of {_names(edge, prior)} sits at the edge of its prior, and the best "
            "value may lie beyond it. Widen that prior under [parameters].",
        )
    if unseen.any():
        yield Notice(
            "uninformed",
            f"The data say nothing about {_names(unseen, prior)} so far: the interval is still "
            "the prior's. Wait for more data, observe an output that depends on it, or fix its "
            "value in the model.",
        )


def _about_members(fit: Fit, work: Work) -> Iterator[Notice]:
    cure = f"Raise `members` under [method] to {max(4 * len(fit), 5 * work.fewest_particles)}"
    if isinstance(fit, Cloud):
        distinct = np.unique(fit.unknowns.latent[:, 0], return_inverse=True)[1]
        count = effective_size(np.bincount(distinct, fit.weights))
        if count < _FEW or fit.renewed < 0.05:
            yield Notice(
                "few_members",
                f"Too few members: {count:.0f} of {len(fit)} differ and carry weight, so the "
                f"intervals are rough and may be too narrow. {cure}, or narrow the priors.",
            )


def _of(output: int, residuals: Residuals) -> str:
    return f" of observed output {output + 1}" if len(residuals.count) > 1 else ""


def _names(chosen: Bools, prior: Prior) -> str:
    names = [prior.names[i] for i in np.flatnonzero(chosen)]
    more = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    return ", ".join(names[:_LISTED]) + more
