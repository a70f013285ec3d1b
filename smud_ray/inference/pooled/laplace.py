"""Laplace's approximation, for each date of the latest change and each choice of jumps.

On a linearisation, with the Gaussian stand-in for the prior, the misfit of the free unknowns is a
quadratic with a Hessian H and a least value Q. So their posterior is Gaussian, and the evidence is

    log Z = log c − Q / 2 − log det H / 2 − Σ log (prior deviation),

with c the likelihood's constant. Where σ is unknown, integrating it out turns Q into
m (1 + log(Q / m)), for m readings.

Tierney and Kadane (1986), Accurate approximations for posterior moments and marginal densities.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from smud_ray.arrays import Bools, Floats, Ints
from smud_ray.inference.emulator.linear import Linear
from smud_ray.inference.noise.likelihood import Likelihood
from smud_ray.inference.noise.regression import JITTER, Tangent
from smud_ray.inference.pooled.unknowns import PathPrior
from smud_ray.inference.summaries import log_sum

# The neighbours of a choice of jumps are looked at if it is within this many nats of the best.
_PROMISING = 4.0
_GENERATIONS = 4
# At most this many choices a generation, and this many floating-point operations on them.
_MOST_CHOICES, _MOST_WORK = 40, 1e9


@dataclass(frozen=True)
class Gaussians:
    """For h hypotheses: `mean` (h, d), `hessian` (h, d, d), the least misfit and `log_volume` (h,).

    A jump that is not free has the mean 0, and a 1 on the Hessian's diagonal.
    """

    mean: Floats
    hessian: Floats
    misfit: Floats
    log_volume: Floats


class Laplace:
    def __init__(self, prior: PathPrior, linear: Linear, likelihood: Likelihood) -> None:
        self.prior, self.linear, self.likelihood = prior, linear, likelihood
        offset = likelihood.whiten((likelihood.level - linear.outputs)[None])
        self.rows = np.vstack([likelihood.residual + offset, likelihood.whiten(linear.jacobian)])

    @cached_property
    def grams(self) -> Floats:
        """(dates, 1 + d, 1 + d) the products of the residual and the Jacobian's rows."""
        table, rows = self.linear.table, self.rows
        grams = np.tile(rows @ rows.T, (len(table), 1, 1))
        if len(self.linear.jumps):
            white = self.likelihood.whiten(table.reshape(-1, table.shape[2])).reshape(table.shape)
            white[:, 0] *= -1
            own, cross = np.append(0, 1 + self.linear.jumps), white @ rows.T
            grams[:, own] += cross
            grams[:, :, own] += cross.transpose(0, 2, 1)
            grams[:, own[:, None], own] += white @ white.transpose(0, 2, 1)
        return grams

    def solve(self, dates: Ints, free: Bools, variance: Floats | float = 1.0) -> Gaussians:
        """For hypotheses with these dates (h,) and jumps (h, d), and noise of `variance` times."""
        grams = self.grams[dates] / np.reshape(variance, (-1, 1, 1))
        start = self.linear.centre * free
        moved = np.column_stack([np.ones(len(free)), self.linear.centre - start])
        products = np.einsum("hij,hj->hi", grams, moved)
        precision, pull = self.prior.normal_equations(free)
        descent = (products[:, 1:] + pull - np.einsum("hij,hj->hi", precision, start)) * free
        hessian = (grams[:, 1:, 1:] + precision) * free[:, None, :] * free[:, :, None]
        diagonal = np.einsum("hii->hi", hessian)
        diagonal += JITTER * diagonal + ~free
        step = np.linalg.solve(hessian, descent[..., None])[..., 0]
        misfit = (
            (products * moved).sum(1) + self.prior.misfit(start, free) - (step * descent).sum(1)
        )
        volume = -np.linalg.slogdet(hessian)[1] / 2 - free @ np.log(self.prior.deviation)
        return Gaussians(start + step, hessian, np.maximum(misfit, 1e-300), volume)

    def scaled(self, misfit: Floats) -> Floats:
        """The misfit with σ integrated out, where it is unknown."""
        count, unknown = self.likelihood.expected_misfit, self.likelihood.unknown_scale
        # A stated σ is doubted in the same way once the misfit is 3 deviations above its mean.
        knee = count if unknown else count + 3 * np.sqrt(2 * count)
        doubted = knee * (1 + np.log(np.maximum(misfit, 1e-300) / knee))
        return np.where(unknown | (misfit > knee), doubted, misfit)

    def tangent(self, free: Bools) -> Tangent:
        """The linearisation in the coordinates in which the prior of the free unknowns is white."""
        precision, pull = self.prior.normal_equations(free)
        precision = precision[np.ix_(free, free)]
        root = np.linalg.cholesky(precision + np.diag(JITTER * np.diagonal(precision)))
        position = root.T @ self.linear.centre[free] - np.linalg.solve(root, pull[free])
        jacobian = np.linalg.inv(root) @ self.linear.jacobian[free]
        return Tangent(self.linear.outputs, jacobian, position)


@dataclass(frozen=True)
class Mixture:
    """h hypotheses, each with its Gaussian.

    Attributes:
        dates, free: (h,) indices into the linearisation's dates, and (h, d).
        mean, deviation: (h, d).
        log_weights: (h,) log (prior × evidence).
        log_feasible: (h,) the part of that which allows for the true prior and its bounds.
    """

    laplace: Laplace
    dates: Ints
    free: Bools
    mean: Floats
    deviation: Floats
    log_weights: Floats
    log_feasible: Floats

    @cached_property
    def log_evidence(self) -> float:
        return float(log_sum(self.log_weights))

    @cached_property
    def weights(self) -> Floats:
        return np.asarray(np.exp(self.log_weights - self.log_evidence))

    @property
    def best(self) -> int:
        return int(self.log_weights.argmax())

    @property
    def spread(self) -> Floats:
        """(d + 1,) of the unknowns and the date."""
        means = np.column_stack([self.mean, self.laplace.linear.dates[self.dates]])
        within = np.pad(self.deviation, ((0, 0), (0, 1)))
        return np.asarray(np.sqrt(self.weights @ ((means - self.weights @ means) ** 2 + within**2)))


def mixture_of(
    laplace: Laplace, free: Bools, log_dates: Floats, *, bounded: bool = True
) -> Mixture:
    """Over all dates, and the choices of jumps that a greedy search finds from `free`.

    Args:
        log_dates: (dates,) their log prior.
        bounded: A hypothesis counts less if its Gaussian lies outside the prior's bounds.
    """
    prior, count = laplace.prior, len(log_dates)
    jumps = np.flatnonzero(prior.unknowns.change >= 0)
    most = int(np.clip(_MOST_WORK / (count * len(free) ** 3), 2, _MOST_CHOICES))
    scores: dict[bytes, float] = {}
    parts, waiting, expanded = [], free[None], set[bytes]()
    for _ in range(_GENERATIONS + 1):
        dates, choices = np.tile(np.arange(count), len(waiting)), waiting.repeat(count, axis=0)
        found = laplace.solve(dates, choices)
        cov = np.linalg.inv(found.hessian) * choices[:, None, :] * choices[:, :, None]
        feasible = _log_feasible(prior, found.mean, cov, choices & bounded)
        weights = found.log_volume - laplace.scaled(found.misfit) / 2 + feasible
        weights += log_dates[dates] + prior.log_probability(choices)
        deviation = np.sqrt(np.maximum(np.einsum("hii->hi", cov), 0))
        parts.append((dates, choices, found.mean, deviation, weights, feasible))
        totals = np.logaddexp.reduce(weights.reshape(-1, count), axis=1)
        scores |= {choice.tobytes(): total for choice, total in zip(waiting, totals, strict=True)}
        fresh: dict[bytes, Bools] = {}
        for key in sorted(scores.keys() - expanded, key=lambda key: (-scores[key], key)):
            if len(jumps) and len(fresh) < most and scores[key] > max(scores.values()) - _PROMISING:
                expanded.add(key)
                choice = np.frombuffer(key, dtype=bool)
                for each in _neighbours(laplace, choice, jumps, most):
                    if each.tobytes() not in scores:
                        fresh[each.tobytes()] = each
        if not fresh:
            break
        waiting = np.array(list(fresh.values()))
    dates, choices, mean, deviation, weights, feasible = map(
        np.concatenate, zip(*parts, strict=True)
    )
    weights = weights + laplace.likelihood.log_constant
    return Mixture(laplace, dates, choices, mean, deviation, weights, feasible)


def _neighbours(laplace: Laplace, free: Bools, jumps: Ints, most: int) -> Bools:
    """Choices with one jump more or less, or with the only one of a change exchanged."""
    change = laplace.prior.unknowns.change
    if len(jumps) > most:
        pull = np.abs(laplace.rows[1:] @ laplace.rows[0])
        pull /= np.maximum(np.linalg.norm(laplace.rows[1:], axis=1), 1e-300)
        jumps = jumps[np.argsort(-np.where(free, np.inf, pull)[jumps], kind="stable")[:most]]
    flipped = free ^ (jumps[:, None] == np.arange(len(free)))
    same = change[jumps, None] == change
    exchanged = (flipped & ~(same & free))[(same & free).sum(axis=1) == 1]
    found = np.vstack([flipped, exchanged])
    return np.asarray(found[np.isfinite(laplace.prior.log_probability(found))])


def _log_feasible(prior: PathPrior, mean: Floats, cov: Floats, free: Bools) -> Floats:
    """Roughly, the log mean of the true prior over its stand-in, taking each y on its own."""
    if prior.exact.all():
        return np.zeros(len(mean))
    y, (low, high) = mean @ prior.sums.T, prior.bounds
    deviation = np.sqrt(np.maximum(((prior.sums @ cov) * prior.sums).sum(axis=2), 1e-300))
    inside = ndtr((high - y) / deviation) - ndtr((low - y) / deviation)
    beyond = np.maximum(np.maximum(low - y, y - high), 0) / deviation
    log_inside = np.where(inside > 1e-10, np.log(np.maximum(inside, 1e-300)), -(beyond**2) / 2 - 3)
    # A wide Gaussian reaches inwards from a bound, where the ratio is nearer 1.
    margin = np.minimum(deviation, np.minimum(high - low, 4.0) / 4)
    y = np.clip(y, low + margin, high - margin)
    ratio = np.clip(prior.log_densities(y) - prior.stand_in(y), -30, 30) * np.maximum(
        1 - deviation**2, 0
    )
    return np.asarray(((log_inside + ratio) * (free & ~prior.exact)).sum(axis=1))
