"""The MUD point: where the target is highest over the parameters' standard coordinates."""

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.inference.pooled.fit.linear_gaussian import LinearGaussian
from smud_ray.inference.pooled.fit.peaks import Peaks
from smud_ray.inference.pooled.model.target import Target

# A flat prior pulls the point to its centre this weakly, to settle ties. In prior deviations, that
# moves it by a hundredth of its variance.
_TIE = 0.01
_STEPS, _LENGTHS = 8, np.array([8, 3, 1, 0.4, 0.1])


class Height:
    """The log density over the standard coordinates, under the hypothesis of the first peak."""

    def __init__(self, target: Target, peaks: Peaks) -> None:
        self.target, self.peak = target, peaks[:1]
        self.free = target.latent.free(self.peak.points)
        self.informed = target.informed(self.peak.gaussians.hessian[0])

    def points(self, z: Floats) -> Floats:
        return self.target.latent.points(z, self.free, self.peak.points[:, -1].repeat(len(z)))

    def __call__(self, z: Floats, misfits: Floats | None = None) -> Floats:
        """`misfits` are those of runs at these points. Without them, the surface gives its own."""
        target, latent = self.target, self.target.latent
        parts = target.surface.misfit(self.points(z)) if misfits is None else (misfits,)
        scores, priors = latent.scores(z), latent.value_priors
        values, own = latent.shaped(scores)[:, latent.valued], scores[:, latent.valued]
        # The density of a value takes the place of its score's.
        swapped = np.where(priors.flat, -_TIE * own**2 / 2, priors.standard_log_density(values))
        swapped = (swapped + own**2 / 2)[:, self.free[0, latent.valued]].sum(axis=1)
        prior = swapped - (z**2 * self.free).sum(axis=1) / 2
        return target.log_likelihood(*parts) + prior - target.log_predicted(z, self.informed)

    def highest(self, candidates: Floats) -> Floats:
        """z (1, d), by Newton's steps with the peak's Hessian, from the best of the candidates."""
        z = np.vstack([self.peak.z, candidates])
        heights = self(z)
        z, top = z[heights.argmax(keepdims=True)], heights.max()
        gram = self.peak.gram - self.target.predicted_gram(self.peak.z, self.informed)
        root = LinearGaussian(gram, z).root[0]
        for number in range(_STEPS):
            # Central differences of a hundredth of a deviation, along the axes of the Gaussian.
            up, down = self(z + 0.01 * np.vstack([root, -root])).reshape(2, -1)
            slopes = np.where(np.isfinite(up + down), up, 0) - np.where(
                np.isfinite(up + down), down, 0
            )
            trials = z + np.outer(_LENGTHS, slopes / 0.02 @ root)
            if not np.isfinite(self(trials[2:3])[0]):
                # Newton's step ends where the model fails, so points all around are tried too.
                around = np.random.default_rng(number).standard_normal((100, len(root)))
                trials = np.vstack(
                    [trials, z + around * np.geomspace(0.03, 0.5, 100)[:, None] @ root]
                )
            heights = self(trials)
            if (gain := float(heights.max()) - float(top)) >= 0:
                z, top = trials[heights.argmax(keepdims=True)], heights.max()
            if not gain > 0.003:
                break
        return z
