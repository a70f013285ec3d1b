"""What the residuals about a peak tell: the pace of a walk, the outliers, and the noise."""

from dataclasses import replace

import numpy as np

from smud_ray.inference.emulator.linear import Linear
from smud_ray.inference.noise.discrepancy import has_left_the_data, is_all_pattern
from smud_ray.inference.noise.learning import Learned, learn
from smud_ray.inference.noise.likelihood import Likelihood
from smud_ray.inference.noise.outliers import find_outliers
from smud_ray.inference.noise.regression import Tangent
from smud_ray.inference.pooled.fit import Fit, Work
from smud_ray.inference.pooled.laplace import Laplace
from smud_ray.inference.pooled.walk import learn_pace


def learn_noise(fit: Fit, linear: Linear, work: Work) -> tuple[Fit, Learned, Laplace]:
    likelihood, segment = work.likelihood(fit), fit.segment
    if fit.unknowns.span.any():
        fit = replace(fit, walk=learn_pace(fit, work.prior, linear, likelihood))
    free = (
        Laplace(work.path_prior(fit), linear, likelihood).tangent(fit.free).plus(likelihood.error)
    )
    held = Tangent(free.level, free.jacobian[:0], free.position[:0]).plus(likelihood.error)
    # The last two packets are judged anew: a wild reading at the end of one may have begun a shift.
    recent = segment.rows[-2:]
    wild = np.where(np.arange(len(segment.wild)) < recent[0].start, segment.wild, 0.0)
    record = replace(segment, wild=wild).record if (wild != segment.wild).any() else segment.record
    wild += find_outliers(
        Likelihood(record, fit.noise, fit.level), held if fit.discrepant else free, recent
    )
    if ((wild != 0) != (segment.wild != 0)).any():
        segment = replace(segment, wild=wild)

    # What varies more slowly than a walk's steps belongs to the walk.
    slowest = (
        float(np.median(spans))
        if len(spans := fit.unknowns.span[fit.unknowns.span > 0])
        else np.inf
    )

    def learned_about(tangent: Tangent) -> Learned:
        if origin := segment.origin:
            jacobian = np.pad(tangent.jacobian, ((0, 0), (len(origin.fitted), 0)))
            tangent = Tangent(np.append(origin.fitted, tangent.level), jacobian, tangent.position)
        return learn(segment.long_record, tangent, fit.noise, slowest)

    discrepant = fit.discrepant and is_all_pattern(likelihood)
    if not discrepant:
        learned = learned_about(free)
        trial = Likelihood(segment.record, learned.noise, fit.level)
        # A walk follows whatever the noise leaves, so its fit never leaves the data for good.
        discrepant = not work.prior.gradual.any() and has_left_the_data(
            trial, free, before=fit.discrepant
        )
    if discrepant:
        learned = learned_about(held)
    fit = replace(fit, segment=segment, noise=learned.noise, discrepant=discrepant)
    return fit, learned, Laplace(work.path_prior(fit), linear, work.objective(fit))
