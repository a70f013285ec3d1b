"""Draws of the posterior. The spreads and the noise's size are sampled; the rest is Gaussian."""

from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from smud_ray.arrays import Floats, Ints
from smud_ray.inference.experiments.hierarchy import MEAN_SPREAD, ExperimentPosterior, Sites
from smud_ray.inference.experiments.solution import ExperimentSolution
from smud_ray.inference.experiments.state import Draws
from smud_ray.inference.sampling.mixture import Metropolis, Mixture, Particles
from smud_ray.inference.summaries import even_normal, resample

# With so many draws, the end of a 90% interval errs by 2% of its width.
DRAWS = 1000
# The proposal is fitted to the weighted draws of each stage, and then widened by this factor.
_STAGES, _WIDER = (100, 100, 500), 1.15
# Draws that are worth fewer independent ones than this are moved, for up to so many blocks.
_WANTED, _BLOCKS = 100, 5
# So many numbers are in one array of normal equations at a time.
_CHUNK = 250_000


def spreads_of(scores: Floats) -> Floats:
    """Standard normal scores as draws of the spreads' prior."""
    return np.asarray(-MEAN_SPREAD * log_ndtr(-scores))


def sample(solution: ExperimentSolution, rng: np.random.Generator) -> tuple[Draws, float]:
    """The draws, and the share of them that is as good as independent in the spreads."""
    hierarchy, sites, count = solution.hierarchy, solution.sites, len(solution.fit.spreads)
    particles = _particles(solution, rng)
    chosen = particles.z[rng.permutation(resample(particles.weights, DRAWS // 2, rng))]
    shared = even_normal(2 * len(chosen), len(hierarchy.variances), rng)[: len(chosen)]
    parts = []
    for rows in _chunks(len(chosen), sites):
        posterior = _given(solution, chosen[rows])
        common, own = posterior.offsets(shared[rows], rng.standard_normal(posterior.mean.shape))
        parts.append([(posterior.common + s * common, posterior.mean + s * own) for s in (1, -1)])
    common, unknowns = (
        # Each draw is followed by its mirror image, so that any first few are balanced.
        np.stack([np.concatenate([part[side][i] for part in parts]) for side in (0, 1)], axis=1)
        for i in (0, 1)
    )
    draws = Draws(
        common.reshape(DRAWS, len(hierarchy.variances)),
        spreads_of(chosen[:, :count]).repeat(2, axis=0),
        unknowns.reshape(DRAWS, *sites.centre.shape),
    )
    return draws, particles.effective / len(particles.z)


def _chunks(count: int, sites: Sites) -> list[slice]:
    size = max(1, _CHUNK // sites.hessian.size)
    return [slice(first, first + size) for first in range(0, count, size)]


def _given(solution: ExperimentSolution, z: Floats) -> ExperimentPosterior:
    """z (k, h + 1) holds the scores of the spreads, and the logarithm of a factor on the noise."""
    precision = np.exp(-2 * z[:, -1] * solution.learns_noise)
    return ExperimentPosterior(solution.hierarchy, solution.sites, spreads_of(z[:, :-1]), precision)


def _particles(solution: ExperimentSolution, rng: np.random.Generator) -> Particles:
    spreads, posterior = solution.fit.spreads, solution.posterior
    readings = solution.likelihood.expected_misfit * solution.learns_noise

    def log_density(z: Floats, _: Ints) -> Floats:
        evidence = [
            _given(solution, z[rows]).log_evidence for rows in _chunks(len(z), solution.sites)
        ]
        return np.asarray(np.concatenate(evidence) - readings * z[:, -1] - (z**2).sum(axis=1) / 2)

    # With ν degrees of freedom, the logarithm of a deviation has the variance 1 / 2ν.
    degrees = (1 - posterior.effect_variances[:, solution.hierarchy.population]).sum(axis=0)
    stretch = np.exp(1 / np.sqrt(2 * degrees.clip(0) + 1))
    centre, above = (-ndtri_exp(-each / MEAN_SPREAD) for each in (spreads, spreads * stretch))
    noise = 1 / np.sqrt(2 * solution.freedom.sum() * solution.learns_noise + 1)
    mean, covariance = np.append(centre, 0.0), np.diag(np.append(above - centre, noise) ** 2)
    for count in _STAGES:
        whitener = np.linalg.cholesky(np.linalg.inv(_WIDER**2 * covariance))
        proposal = Mixture(mean[None], whitener[None], np.zeros(1, np.intp), np.ones(1))
        found = proposal.importance(log_density, count, rng)
        # The proposal counts as one draw for each dimension, so that few draws cannot collapse it.
        trust = found.effective / (found.effective + len(mean))
        mean = mean + trust * (found.weights @ found.z - mean)
        scatter = (found.z - mean).T * found.weights @ (found.z - mean)
        covariance = covariance + trust * (scatter - covariance)
    if found.effective >= _WANTED:
        return found
    moved = Metropolis(log_density, proposal, found, DRAWS // 4, rng).run(_BLOCKS, _WANTED)
    return replace(moved, effective=min(moved.effective, len(moved.z)))
