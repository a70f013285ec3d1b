"""Single jumps on a linearisation: the outputs' responses to them, and their Bayes factors."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from smud_ray.arrays import Floats, Ints
from smud_ray.inference.emulator.linear import Linear, responses_between
from smud_ray.inference.pooled import dating
from smud_ray.inference.pooled.fit import Fit, Work
from smud_ray.inference.pooled.gauss_newton import difference_steps, neighbours
from smud_ray.inference.pooled.laplace import Gaussians, Laplace
from smud_ray.inference.summaries import log_sum

# So many of the largest innovations are tried as dates, since some may be wild readings.
_LARGEST = 4


@dataclass(frozen=True)
class View:
    """A linearised fit with no further change, under one setting of the noise.

    Attributes:
        offset: The log of its evidence over that with the noise integrated out.
    """

    fit: Fit
    laplace: Laplace
    base: Gaussians
    offset: float = 0.0

    @property
    def residual(self) -> Floats:
        """(n,) whitened, at the linearisation's own peak."""
        rows, step = self.laplace.rows, self.base.mean[0] - self.laplace.linear.centre
        return np.asarray(rows[0] - step @ rows[1:])

    @property
    def log_evidence(self) -> float:
        misfit = self.laplace.scaled(self.base.misfit)[0]
        return float(self.laplace.likelihood.log_constant + self.base.log_volume[0] - misfit / 2)


@dataclass(frozen=True)
class Jumps:
    """Single jumps, on m dates and in j parameters. Each array but `dates` is (m, j).

    Attributes:
        log_factors: Their Bayes factors, times their prior probabilities.
        strengths: s².
        sizes: Their likeliest.
        refit: (m, j, d) how the other unknowns then move.
    """

    view: View
    dates: Floats
    log_priors: Floats
    log_factors: Floats
    strengths: Floats
    sizes: Floats
    refit: Floats

    def p_value(self, log_factor: float | None = None) -> float:
        """Of this Bayes factor, or else of their own."""
        found = float(log_sum(self.log_factors)) if log_factor is None else log_factor
        strengths = np.maximum(self.strengths, 1e-12)
        squares = np.maximum(2 * found + np.log1p(strengths), 0) * (1 + 1 / strengths)
        return float((np.exp(self.log_priors) * chdtrc(1, squares)).sum())

    @property
    def best(self) -> tuple[int, int]:
        date, parameter = np.unravel_index(self.log_factors.argmax(), self.log_factors.shape)
        return int(date), int(parameter)


def view_of(fit: Fit, linear: Linear, work: Work) -> View:
    laplace = Laplace(work.path_prior(fit), linear, work.objective(fit))
    base = laplace.solve(linear.index(np.array([fit.date])), fit.free[None])
    return View(fit, laplace, base)


def _chosen(view: View, dates: Floats, numbers: int) -> Floats:
    """A choice of the dates that is densest at the end, and those before the largest innovations.

    Under correlated noise a jump shows mainly in one innovation, so a date that is one reading off
    explains next to nothing.
    """
    most = len(dating.thinned(dates, numbers))
    if most == len(dates):
        return dates
    back = np.linspace(0, np.sqrt(len(dates) - 1), most) ** 2
    recent = dates[::-1][np.maximum(back.round().astype(int), np.arange(most))]
    times = view.fit.segment.times
    before = np.searchsorted(times, view.fit.segment.record.readings.time) - 1
    squares = np.bincount(before.clip(0), view.residual**2, len(times))
    largest = np.argsort(-squares[np.searchsorted(times, dates)], kind="stable")[:_LARGEST]
    return np.union1d(recent, dates[largest])


def guessed_responses(view: View, parameters: Ints, dates: Floats) -> list[tuple[Floats, Floats]]:
    """The Jacobian from each date on: at once, as with no state; and growing, as with one."""
    times, effects = view.fit.segment.record.readings.time, view.laplace.linear.jacobian[parameters]
    dates = _chosen(view, dates, effects.size)
    elapsed = np.maximum(times - dates[:, None], 0)[:, None]
    return [(dates, (elapsed > 0) * effects), (dates, elapsed / times[-1] * effects)]


def measured_responses(
    view: View, parameters: Ints, dates: Floats, guess: float, work: Work
) -> tuple[Floats, Floats] | None:
    """Dates around the guess, and the responses to a jump on each. None if that is too dear."""
    fit, centre = view.fit, view.fit.stencil[:1]
    # A model with a state answers late, so most anchors lie before the guess.
    back = len(dates) - np.searchsorted(dates, guess)
    picks = np.unique(
        len(dates) - np.clip([4 * back + 4, 2 * back + 1, back, back // 2], 1, len(dates))
    )
    anchors = dates[picks]
    if work.room(fit, essential=True) < len(anchors) * len(parameters):
        return None
    work.announce("testing for a change", fit, len(anchors) * len(parameters))
    work.did("test_change")
    frozen = fit.unknowns.dated(float(centre.dates[0]))
    trial = replace(fit, unknowns=frozen.with_change(parameters, guess))
    point, size = np.pad(centre.points[0], (0, len(parameters))), len(fit.unknowns)
    steps = difference_steps(view.laplace.rows[1:][parameters], len(parameters))
    points = neighbours(work.path_prior(trial), point, np.eye(len(point))[size:], steps)
    runs = work.replay(trial, np.tile(points, (len(anchors), 1)), anchors.repeat(len(points)))
    steps = runs.points[:, size:].sum(axis=1)
    slopes = (runs.outputs - centre.outputs) / np.where(runs.ok & (steps != 0), steps, np.inf)[
        :, None
    ]
    slopes = slopes.reshape(len(anchors), len(points), -1)
    dates = np.union1d(_chosen(view, dates[picks[0] :], slopes[0].size // 2), anchors)
    return dates, responses_between(anchors, slopes, fit.segment.record.readings.time, dates)


def weigh(view: View, parameters: Ints, dates: Floats, responses: Floats) -> Jumps:
    """Each jump's Bayes factor on the linearisation, with the other unknowns integrated out."""
    fit, laplace, base, linear = view.fit, view.laplace, view.base, view.laplace.linear
    design = laplace.rows[1:] * fit.free[:, None]
    white = laplace.likelihood.whiten(responses.reshape(-1, responses.shape[2]))
    cross = white @ design.T
    refit = np.linalg.solve(base.hessian[0], cross.T).T
    shape = responses.shape[:2]
    information = np.einsum("hn,hn->h", white, white) - np.einsum("hd,hd->h", cross, refit)
    information, score = np.maximum(information, 0), white @ view.residual
    information, score = information.reshape(shape), score.reshape(shape)
    # The new value is a fresh draw of the prior, whose stand-in is N(0, 1).
    acts = fit.unknowns.parameter[:, None] == parameters
    gradual = laplace.prior.prior.gradual[parameters]
    mean = -((fit.unknowns.start <= dates[:, None]) * base.mean[0]) @ acts * ~gradual
    variance = np.where(gradual, 2.0, 1.0)
    sizes = (score + mean / variance) / (information + 1 / variance)
    left = base.misfit[0] - sizes * (score + mean / variance) + mean**2 / variance
    gain = laplace.scaled(base.misfit) - laplace.scaled(np.maximum(left, 1e-12 * base.misfit))
    log_priors = dating.log_date_prior(dates, fit.segment.times)[:, None] + np.zeros(shape)
    log_priors -= log_sum(log_priors)
    log_factors = view.offset + log_priors + (gain - np.log1p(information * variance)) / 2
    moves = (base.mean[0] - linear.centre) - (sizes.reshape(-1, 1) * refit).reshape(*shape, -1)
    return Jumps(view, dates, log_priors, log_factors, information * variance, sizes, moves)
