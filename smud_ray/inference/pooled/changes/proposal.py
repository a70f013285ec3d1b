"""What a kind of change hands to the rule that picks among them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.inference.noise.likelihood import Likelihood
from smud_ray.inference.pooled.constants import CHANGES
from smud_ray.inference.pooled.context import Context
from smud_ray.inference.pooled.fit.search import search
from smud_ray.inference.pooled.fit.solution import Solution
from smud_ray.inference.pooled.model.terms import Jump
from smud_ray.inference.pooled.runs.advance import widened
from smud_ray.inference.pooled.runs.design import Design
from smud_ray.inference.pooled.state import Fit

CHANGE = "the search for a change"


@dataclass(frozen=True)
class Proposal:
    """
    Attributes:
        fit: With the further terms, at a peak that was found on the model.
        anchors: Dates that span what is believed so far of its latest change.
        log_prior: Of its terms, beyond what `Hypotheses` count.
        p_value: How rarely no change gives this log Bayes factor, under the noise of that fit.
    """

    fit: Fit
    anchors: Floats
    log_prior: float
    p_value: Callable[[float, Solution], float]


# Given the solution with no further change, and the fit as it was before the packet was seen.
Proposer = Callable[[Solution, Fit, Context], Proposal | None]


def with_jumps(fit: Fit, *jumps: Jump) -> Fit:
    """The latest change so far keeps its date. The runs, which lack the jumps, are given up."""
    terms, size = fit.terms.plus(jumps, fit.segment.times[:-1]), len(fit.peak) - 1
    added = sum(map(len, terms.all)) - size
    peak = np.append(widened(fit.peak, size, np.zeros(added))[:-1], jumps[-1].date)
    return replace(
        fit,
        terms=terms,
        design=Design.empty(size + added, len(fit.fitted)),
        peak=peak,
        spread=widened(fit.spread, size, np.ones(added)),
        verification=None,
        suspected=None,
    )


def fitted_from(fit: Fit, starts: Floats, context: Context) -> Fit | None:
    """At the peak that the best of the points `starts` lead to. None if there is no room for it."""
    # A parameter with no effect has a likeliest jump of exactly 0, which is no change.
    latent = context.latent(fit)
    if not len(starts := starts[np.isfinite(latent.log_probability(latent.free(starts)))]):
        return None
    if context.room(fit, essential=True) < len(starts) + 4 * len(fit.peak):
        context.budget.drop(CHANGE)
        return None
    context.announce("fitting a change", fit, len(starts) + 12 * len(fit.peak))
    context.did("test_change")
    runs = context.replay(fit, starts)
    if not len(sound := runs[runs.ok]):
        return None
    with np.errstate(over="ignore", invalid="ignore"):
        sound = sound[np.argsort(context.objective(fit).misfit(sound.outputs), kind="stable")]
    free, best = latent.free(sound.points), sound.points[0]
    firsts = np.sort(np.unique(free, axis=0, return_index=True)[1])[: CHANGES.searches]
    terms = fit.terms.dated(float(best[-1]))
    # The other starts have dates that the emulator will not know, and would only mislead it.
    design = sound[: context.wave(fit)] + runs[~runs.ok]
    fit = replace(fit, terms=terms, design=design, peak=best, fitted=sound.outputs[0])
    return search(fit, sound.points[firsts], context.objective(fit), context)


def gain(outputs: Floats, calm: Solution, likelihood: Likelihood) -> float:
    """By how much these outputs (n,) lower the misfit of the best fit with no further change."""
    known = np.vstack([outputs, calm.fit.fitted, calm.emulator.runs.outputs])
    with np.errstate(over="ignore", invalid="ignore"):
        misfits = likelihood.marginal(likelihood.misfit(known))
    return float(np.nanmin(misfits[1:]) - misfits[0])
