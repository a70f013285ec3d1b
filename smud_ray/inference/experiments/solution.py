"""A fit's runs as a linear mixed model, with the likeliest spreads and noise."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from smud_ray.arrays import Bools, Floats
from smud_ray.inference.experiments.context import ExperimentContext
from smud_ray.inference.experiments.hierarchy import (
    MEAN_SPREAD,
    ExperimentPosterior,
    Hierarchy,
    Sites,
)
from smud_ray.inference.experiments.state import ExperimentFit
from smud_ray.inference.experiments.stencil import Polynomial
from smud_ray.inference.noise.correlation import Correlation
from smud_ray.inference.noise.likelihood import Likelihood
from smud_ray.inference.noise.model import Noise, Pattern
from smud_ray.inference.noise.record import Record, join

# The experiments' clocks are laid so many of their spans apart, so that no noise correlates across.
_APART = 1000.0
# The spreads and the noise are updated up to so many times, until none moves by more than this.
_UPDATES, _SETTLED = 25, 0.01
# Until the fit leaves so many degrees of freedom, the missing ones are taken to scatter by this
# share of the readings' size.
_FEW_DEGREES, _FIRST_SCATTER = 2.0, 0.1
# Residuals below this share of the readings' size are rounding.
_LEAST_SCATTER = 1e-6
# A stated σ is in doubt once the misfit is so many deviations above its mean, as in `Marginal`.
_DOUBT = 3.0
# Correlations are tried if neighbouring residuals agree by so many standard errors. One is taken if
# it makes the data so many times likelier than white noise does, on average over those tried.
_HINT, _CORRELATION_ODDS = 2.0, 10.0
# A pattern that is below this share of the noise does no harm.
_WITHIN_NOISE = 0.5
_SHARES = (0.5, 0.95, 0.999)


def record_of(fit: ExperimentFit, kinds: tuple[str, ...]) -> Record:
    readings = join([each.readings for each in fit.experiments])
    sizes = [len(each.used) for each in fit.experiments]
    starts = _APART * (readings.time.max() or 1.0) * np.arange(len(sizes)).repeat(sizes)
    used = np.concatenate([each.used for each in fit.experiments])
    return Record(replace(readings, time=readings.time + starts), kinds, used)


def with_first_scale(noise: Noise, record: Record) -> Noise:
    """For the outputs that had not been read."""
    unknown = np.bincount(record.readings.output, record.estimated, len(noise.scale)) > 0
    first = np.where(unknown, _FIRST_SCATTER * _sizes(record), np.nan)
    return replace(noise, scale=np.where(np.isnan(noise.scale), first, noise.scale))


def _sizes(record: Record) -> Floats:
    """(outputs,) the root mean square of the readings, on the scale of their σ."""
    readings, count = record.readings, len(record.kinds)
    squares = np.where(record.of_kind("lognormal"), 1.0, readings.value**2)
    sums, counts = (np.bincount(readings.output, each, count) for each in (squares, None))
    return np.where(sums > 0, np.sqrt(sums / np.maximum(counts, 1)), 1.0)


@dataclass(frozen=True)
class ExperimentSolution:
    """Arrays over readings hold those of all experiments end to end, n in all.

    Attributes:
        outputs: (k, n) of the stencils, each padded with its centre's.
    """

    fit: ExperimentFit
    hierarchy: Hierarchy
    record: Record
    outputs: Floats

    @classmethod
    def of(cls, fit: ExperimentFit, context: ExperimentContext) -> Self:
        record = record_of(fit, context.traits.noise)
        own = [each.runs.outputs for each in fit.experiments]
        outputs = np.tile(np.concatenate([each[0] for each in own]), (max(map(len, own)), 1))
        for rows, each in zip(fit.rows, own, strict=True):
            outputs[: len(each), rows] = each
        fit = replace(fit, noise=with_first_scale(fit.noise, record))
        return cls(fit, Hierarchy.of(fit, context), record, outputs)

    def under(self, noise: Noise, spreads: Floats) -> Self:
        return replace(self, fit=replace(self.fit, noise=noise, spreads=spreads))

    @cached_property
    def likelihood(self) -> Likelihood:
        at_centres = Likelihood(self.record, self.fit.noise, self.outputs[0])
        if not at_centres.skewed and not self.record.readings.relative.any():
            return at_centres
        return at_centres.at(at_centres.nearer_level())

    @cached_property
    def white(self) -> Floats:
        """(k, n) the whitened residuals of the stencils' runs."""
        return self.likelihood.residuals(self.outputs)

    @cached_property
    def jacobian(self) -> Floats:
        """(d, n) how fast those fall with each unknown of their own experiment."""
        found = np.zeros((self.hierarchy.sizes.max(), len(self.record)))
        for rows, each in zip(self.fit.rows, self.fit.experiments, strict=True):
            slope = each.runs.inverse @ each.runs.differences(self.white[:, rows])
            found[: len(slope), rows] = -slope
        return found

    @cached_property
    def sites(self) -> Sites:
        centre = np.zeros(self.hierarchy.deviations.shape)
        for row, each in zip(centre, self.fit.experiments, strict=True):
            row[: len(each.runs.centre)] = each.runs.centre
        return self.sites_of(centre, self.jacobian)

    def sites_of(self, centre: Floats, jacobian: Floats) -> Sites:
        residual = self.white[0]
        hessian = np.stack([self.sums(row * jacobian) for row in jacobian], axis=1)
        return Sites(centre, self.sums(jacobian * residual), hessian, self.sums(residual**2))

    @cached_property
    def posterior(self) -> ExperimentPosterior:
        return ExperimentPosterior(self.hierarchy, self.sites, self.fit.spreads)

    def polynomial(self, experiment: int) -> Polynomial:
        """Through the whitened residuals of its stencil."""
        stencil = self.fit.experiments[experiment].runs
        return stencil.polynomial(self.white[: len(stencil.outputs), self.fit.rows[experiment]])

    def sums(self, values: Floats) -> Floats:
        """(E, ...) of values (..., n), over each experiment's readings."""
        starts = [rows.start for rows in self.fit.rows]
        return np.moveaxis(np.add.reduceat(values, starts, axis=-1), -1, 0)

    def repeated(self, values: Floats) -> Floats:
        """(n, ...) for values (E, ...)."""
        return values.repeat([rows.stop - rows.start for rows in self.fit.rows], axis=0)

    @cached_property
    def residual(self) -> Floats:
        """(n,) whitened, at the posterior's mean."""
        moves = self.repeated(self.posterior.mean - self.sites.centre)
        return np.asarray(self.white[0] - (moves.T * self.jacobian).sum(axis=0))

    @cached_property
    def freedom(self) -> Floats:
        """(n,) each residual's variance, which is 1 less the reading's leverage."""
        covariance = self.repeated(self.posterior.covariance)
        leverage = np.einsum("in,nij,jn->n", self.jacobian, covariance, self.jacobian)
        information = np.minimum(self.likelihood.information_root**2, 1) * self.record.used
        return np.asarray(np.maximum(information - leverage, 0))

    @property
    def learns_noise(self) -> bool:
        """Whether the size of some noise comes from the residuals. Exact data have none."""
        noise = self.fit.noise
        estimated = self._unknown & (noise.scale > _LEAST_SCATTER * _sizes(self.record))
        return bool(estimated.any() or self.inflated.any() or noise.dispersion.any())

    @property
    def inflated(self) -> Bools:
        """(outputs,) true where the noise is larger than stated."""
        return np.asarray(~self._unknown & (self.fit.noise.scale > 1))

    @property
    def log_evidence(self) -> float:
        spreads = self.fit.spreads
        prior = (np.log(spreads) - spreads / MEAN_SPREAD).sum()
        return float(self.posterior.log_evidence + self.likelihood.log_constant + prior)

    def learned(self) -> Self:
        """With the spreads and the size of the noise at the peak of their marginal density.

        Each is a sum of squares over its degrees of freedom, which are updated in turn: MacKay
        (1992), Bayesian interpolation, Neural Computation 4.
        """
        for _ in range(_UPDATES):
            before, self = self.fit, self.under(self._next_noise(), self._next_spreads())
            old, new = (
                np.concatenate([each.spreads, each.noise.scale, each.noise.dispersion])
                for each in (before, self.fit)
            )
            if np.allclose(old, new, rtol=_SETTLED, atol=0, equal_nan=True):
                break
        return self

    def with_correlation(self) -> Self:
        """With the correlation in time that the evidence favours. All outputs have the same."""
        noise, spreads = self.fit.noise, self.fit.spreads
        white = self
        if noise.patterns[0].correlation.share:
            white = self.under(noise.uncorrelated(self.record), spreads).learned()
        if not white.is_patterned:
            return white
        evidences, best = [], white
        for correlation in white._correlations():
            patterns = (Pattern(correlation),) * len(noise.patterns)
            trial = white.under(replace(white.fit.noise, patterns=patterns), spreads)
            trial = trial.under(trial._next_noise(), spreads)
            evidences.append(trial.log_evidence)
            best = trial if evidences[-1] == max(evidences) else best
        average = np.logaddexp.reduce(evidences) - np.log(len(evidences))
        return best.learned() if average - white.log_evidence > np.log(_CORRELATION_ODDS) else white

    @property
    def is_patterned(self) -> bool:
        """Whether neighbouring residuals are alike, or the noise is already taken as correlated."""
        if self.fit.noise.patterns[0].correlation.share:
            return True
        rows, gaps = self.record.arranged(self.record.patterned)
        near, residual = gaps[1:] <= self._span, self.residual[rows]
        if not near.any() or (variance := np.mean(residual**2)) < _WITHIN_NOISE**2:
            return False
        # The fit itself makes neighbours differ, by about their leverage.
        agreement = np.mean((residual[1:] * residual[:-1])[near]) / variance
        agreement += (1 - self.freedom[rows].mean()) / 2
        return bool(agreement * np.sqrt(near.sum()) > _HINT)

    @property
    def _span(self) -> float:
        return float(max(each.readings.time[-1] for each in self.fit.experiments))

    def _correlations(self) -> list[Correlation]:
        gaps = self.record.arranged(self.record.patterned).gaps
        every = Correlation.candidates(float(np.median(gaps[gaps <= self._span])), self._span)
        return [each for each in every if each.share in _SHARES]

    @cached_property
    def _unknown(self) -> Bools:
        return self._by_output(self.record.estimated.astype(float)) > 0

    def _by_output(self, values: Floats) -> Floats:
        return np.bincount(self.record.readings.output, values, len(self.record.kinds))

    def _next_spreads(self) -> Floats:
        """The peak is that in the spread's logarithm, so it is never 0."""
        own, spreads, posterior = self.hierarchy.population, self.fit.spreads, self.posterior
        squares = (posterior.effects[:, own] ** 2).sum(axis=0)
        degrees = (1 - posterior.effect_variances[:, own]).sum(axis=0).clip(0)
        return np.asarray(spreads * np.sqrt((squares + 1) / (degrees + spreads / MEAN_SPREAD)))

    def _next_noise(self) -> Noise:
        noise, unknown = self.fit.noise, self._unknown
        squares, degrees = self._by_output(self.residual**2), self._by_output(self.freedom)
        sizes, scale = _sizes(self.record), np.where(unknown, noise.scale, np.fmax(noise.scale, 1))
        missing = np.maximum(_FEW_DEGREES - degrees, 0)
        guessed = missing * np.where(unknown, _FIRST_SCATTER * sizes, 1.0) ** 2
        variance = (squares * scale**2 + guessed) / (degrees + missing)
        doubted = variance > 1 + _DOUBT * np.sqrt(2 / (degrees + missing))
        dispersed = noise.dispersion > 0
        stated = np.where(doubted & ~dispersed, np.sqrt(variance), 1.0)
        scale = np.where(unknown, np.maximum(np.sqrt(variance), _LEAST_SCATTER * sizes), stated)
        dispersion = np.where(dispersed, (noise.dispersion * variance).clip(1e-6, 100), 0.0)
        read = self._by_output(np.ones(len(self.record))) > 0
        return replace(noise, scale=np.where(read, scale, np.nan), dispersion=dispersion)
