"""Draws of the target density, on the emulator or on the model.

Draws of the prior are carried to the posterior by randomised searches, so that every ridge and peak
gets its share of them. The Gaussians at their ends make the mixture from which the sampler starts.
"""

from dataclasses import dataclass, replace

import numpy as np

from smud_ray.arrays import Floats, Ints
from smud_ray.inference.contract import Sample
from smud_ray.inference.pooled.constants import SAMPLING
from smud_ray.inference.pooled.context import Context
from smud_ray.inference.pooled.fit.hypotheses import Hypotheses
from smud_ray.inference.pooled.fit.linear_gaussian import LinearGaussian
from smud_ray.inference.pooled.fit.peaks import Peaks, affordable_starts, starts_of
from smud_ray.inference.pooled.fit.solution import Solution
from smud_ray.inference.pooled.model.target import Target
from smud_ray.inference.pooled.waves.emulator import Emulated
from smud_ray.inference.sampling.mixture import Metropolis, Mixture, Particles
from smud_ray.inference.summaries import resample

# With 1,000 draws, a 5% point errs by 2% of the interval's width. Fewer serve to place new runs.
DRAWS, _MOST_DRAWS, _ROUGH_DRAWS, _ROUGH_BLOCKS = 1000, 20_000, 300, 2
# Importance sampling is enough if it keeps this share of the draws. Moves go on until this share.
_ENOUGH, _MIXED = 0.7, 0.4
# Hypotheses are picked by this power of their weight, since the model's curvature reweighs them.
_FLATTENING = 0.5
# A process with this many runs takes longer to sample than a task's round trip.
_REMOTE_RUNS = 100


@dataclass(frozen=True)
class Posterior:
    """
    Attributes:
        effective: About as many independent draws as these are worth.
        ends: Of the randomised searches.
    """

    draws: Sample
    effective: float
    ends: Peaks


def even(draws: Sample, count: int, rng: np.random.Generator) -> Floats:
    """So many equally likely ones, in a random order."""
    return np.asarray(draws.values[rng.permutation(resample(draws.weights, count, rng))])


def sample(solution: Solution, context: Context, *, rough: bool) -> Posterior:
    """On the emulator. A `rough` sample serves only to place runs."""
    count = (
        _ROUGH_DRAWS if rough else int(np.clip(context.settings.members or 1, DRAWS, _MOST_DRAWS))
    )
    surface, seed = solution.surface, int(context.rng.integers(2**62))
    light = replace(solution.target, surface=replace(surface, coefficients=np.zeros(0)))
    call = (light, solution.hypotheses, solution.peaks, count, seed, rough)
    if len(surface.process.inputs) < _REMOTE_RUNS:
        return _task(surface.coefficients, *call)
    return context.engine.diagnose(_task, surface.coefficients, [call])[0]


def _task(
    coefficients: Floats,
    target: Target,
    hypotheses: Hypotheses,
    peaks: Peaks,
    count: int,
    seed: int,
    rough: bool,
) -> Posterior:
    """For `Engine.diagnose`, which shares the emulator's coefficients."""
    assert isinstance(target.surface, Emulated)
    target = replace(target, surface=replace(target.surface, coefficients=coefficients.copy()))
    rng, starts = np.random.default_rng(seed), [SAMPLING.starts, SAMPLING.more_starts]
    if rough:
        return draw(target, hypotheses, peaks, starts[:1], count, _ROUGH_BLOCKS, rng)
    # Few searches would leave out the hypotheses that make an interval's tails.
    return draw(
        target, hypotheses, peaks, starts[len(hypotheses) > 1 :], count, SAMPLING.blocks, rng
    )


def draw(
    target: Target,
    hypotheses: Hypotheses,
    peaks: Peaks,
    starts: list[int],
    count: int,
    blocks: int,
    rng: np.random.Generator,
) -> Posterior:
    """Each number of `starts` is tried, until their Gaussians describe the density."""
    for wanted in starts:
        searches = max(affordable_starts(wanted, len(target.latent)), 1)
        ends, log_priors = _randomised(target, hypotheses, peaks, searches, rng)
        density = _Density(target, hypotheses, peaks + ends, log_priors)
        found = density.mixture.importance(density, count, rng)
        if found.effective >= _MIXED * count:
            break
    own = ends[np.isin(ends.labels, density.mixture.labels)]
    if found.effective < _MIXED * count and len(own):
        # Few Gaussian draws fit a thin, bent ridge, and those that do keep to its straight parts.
        log_shares = log_priors[own.labels] - np.log(np.bincount(own.labels)[own.labels])
        found = Particles.weighted(own.z, own.labels, own.log_evidence + log_shares)
    if found.effective < _ENOUGH * count:
        found = Metropolis(density, density.mixture, found, count, rng).run(blocks, _MIXED * count)
    held = found.weights > 0
    points = density.points(found.z[held], found.labels[held])
    return Posterior(Sample(points, found.weights[held]), found.effective, ends)


def _randomised(
    target: Target, hypotheses: Hypotheses, peaks: Peaks, count: int, rng: np.random.Generator
) -> tuple[Peaks, Floats]:
    """The searches' ends, and each hypothesis' log prior over its chance of being among them."""
    log_weights = hypotheses.log_weights.copy()
    found = peaks.log_evidence + hypotheses.log_priors[peaks.labels]
    log_weights[peaks.labels[::-1]] = np.maximum(found[::-1], -1e300)
    shares = np.exp(_FLATTENING * (log_weights - log_weights.max()))
    labels, chances = resample(shares, count, rng), np.minimum(count * shares / shares.sum(), 1)
    chances[peaks.labels] = 1
    known = starts_of(hypotheses, np.arange(len(hypotheses))).copy()
    known[peaks.labels[::-1]] = peaks.z[::-1]
    starts = known[labels]
    starts[:, target.latent.dating] = np.nan
    if len(hypotheses) == 1:
        starts[1::2] = np.nan
    ends = Peaks.climbed(target, hypotheses, labels, starts, rng)
    return ends, hypotheses.log_priors - np.log(np.maximum(chances, 1e-300))


class _Density:
    """log π_update of z under each hypothesis that has a peak, and the mixture of those peaks.

    π_pred is that of a hypothesis' highest peak. It is 1 there, so it changes no weight.
    """

    def __init__(
        self, target: Target, hypotheses: Hypotheses, peaks: Peaks, log_priors: Floats
    ) -> None:
        self.target, self.hypotheses, self.constants = target, hypotheses, log_priors.copy()
        peaks = peaks[np.isfinite(peaks.log_evidence)] or peaks
        self.informed, gram = dict[int, Floats](), peaks.gram.copy()
        for label in np.unique(peaks.labels).tolist() if target.cancelled.any() else ():
            own = peaks.labels == label
            best = peaks[np.where(own, peaks.log_evidence, -np.inf).argmax(keepdims=True)].gaussians
            self.informed[label] = informed = target.informed(best.hessian[0])
            self.constants[label] += target.log_predicted(best.mean, informed)[0]
            gram[own] -= target.predicted_gram(peaks.z[own], informed)
        # Where another peak informs other directions, it keeps its prior.
        proper = (
            np.linalg.eigvalsh(LinearGaussian(gram, peaks.z).hessian)[:, 0] > 0.5
            if self.informed
            else True
        )
        found = LinearGaussian(np.where(np.reshape(proper, (-1, 1, 1)), gram, peaks.gram), peaks.z)
        log_masses = np.nan_to_num(peaks.log_evidence, neginf=-1e300) + log_priors[peaks.labels]
        self.mixture = Mixture.of(found.mean, found.whitener, peaks.labels, log_masses)

    def points(self, z: Floats, labels: Ints) -> Floats:
        hypotheses = self.hypotheses
        return self.target.latent.points(z, hypotheses.free[labels], hypotheses.dates[labels])

    def __call__(self, z: Floats, labels: Ints) -> Floats:
        found = self.target.log_likelihood(*self.target.surface.misfit(self.points(z, labels)))
        for label, informed in self.informed.items():
            found[labels == label] -= self.target.log_predicted(z[labels == label], informed)
        return np.asarray(found + self.constants[labels] - (z**2).sum(axis=1) / 2)
