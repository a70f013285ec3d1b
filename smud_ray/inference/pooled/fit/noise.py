"""What the residuals about a peak tell: the size of a walk's steps, the outliers, and the noise."""

from dataclasses import replace

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.inference.noise.discrepancy import has_left_the_data, tempered
from smud_ray.inference.noise.learning import Learned, learn
from smud_ray.inference.noise.likelihood import Likelihood
from smud_ray.inference.noise.outliers import DEVIATIONS, find_outliers
from smud_ray.inference.noise.regression import Tangent
from smud_ray.inference.pooled.context import Context
from smud_ray.inference.pooled.fit.step_deviation import learn_step_deviation
from smud_ray.inference.pooled.model.segment import Segment
from smud_ray.inference.pooled.state import Fit


def learn_noise(
    fit: Fit, tangent: Tangent, errors: Floats, context: Context
) -> tuple[Fit, Learned]:
    """`errors` (j, n) are curves of the emulator's own error at the peak, which is no noise."""
    likelihood, walk = context.likelihood(fit), fit.terms.walk
    if len(walk):
        fit, tangent = learn_step_deviation(fit, tangent, likelihood, context.latent(fit))
    free = tangent.plus(errors).plus(likelihood.error)
    held = Tangent(free.level, free.jacobian[:0], free.position[:0]).plus(likelihood.error)
    segment = _with_outliers(fit, held if fit.noise.discrepant else free)

    # What varies more slowly than a walk's steps belongs to the walk.
    slowest = float(np.median(walk.spans)) if len(walk) else np.inf

    def learned_about(tangent: Tangent) -> Learned:
        if origin := segment.origin:
            jacobian = np.pad(tangent.jacobian, ((0, 0), (len(origin.fitted), 0)))
            tangent = Tangent(np.append(origin.fitted, tangent.level), jacobian, tangent.position)
        # Learning starts from plain noise. A shape that an earlier, poorer fit had suggested would
        # bend this fit until its residuals bore that shape out.
        plain = fit.noise.as_stated(segment.long_record)
        first = learn(segment.long_record, tangent, plain, slowest)
        same = first.noise.patterns == plain.patterns and not len(first.noise.factors)
        return first if same else learn(segment.long_record, tangent, first.noise, slowest)

    learned = learned_about(free)
    # A walk follows whatever the noise leaves, so its fit never leaves the data for good.
    if len(walk):
        return replace(fit, segment=segment, noise=learned.noise), learned
    trial = Likelihood(segment.record, learned.noise, fit.fitted)
    if discrepant := has_left_the_data(trial, free, before=fit.noise.discrepant):
        learned = learned_about(held)
        trial = Likelihood(segment.record, learned.noise, fit.fitted)
    noise = tempered(trial, tangent, discrepant=discrepant)
    return replace(fit, segment=segment, noise=noise), learned


def _with_outliers(fit: Fit, tangent: Tangent) -> Segment:
    """The last two packets are judged anew, since a wild reading may have begun a shift.

    So is an earlier outlier that has come near the fit. Few readings may have told of it then.
    """
    segment = fit.segment

    def likelihood(wild: Floats) -> Likelihood:
        own = segment if (wild == segment.wild).all() else replace(segment, wild=wild)
        return Likelihood(own.record, fit.noise, fit.fitted)

    wild, judged = segment.wild.copy(), segment.rows[-2:]
    wild[judged[0].start :] = 0
    if wild.any():
        near = (wild != 0) & (np.abs(likelihood(0 * wild).z) < DEVIATIONS)
        judged, wild[near] = [rows for rows in segment.rows[:-2] if near[rows].any()] + judged, 0
    wild += find_outliers(likelihood(wild), tangent, judged)
    return replace(segment, wild=wild) if ((wild != 0) != (segment.wild != 0)).any() else segment
