"""The emulator of a stored ensemble: a Gaussian process whose design is fixed."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from smud_ray.arrays import Floats, Ints
from smud_ray.inference.emulator.gaussian_process import GaussianProcess
from smud_ray.inference.emulator.kernels import Matern

# Lengths in prior deviations times √p, and smoothness from 3/2, which suits a kink, to 7/2.
_LENGTHS, _ORDERS, _STRETCH = (0.4, 1.2, 3.6, 11.0), (1, 2, 3), 2.5
# The kernel is chosen on at most so many runs, since each trial costs their cube.
_MOST_FOR_CHOICE = 200
# The error differs over the prior, most of all at a kink. So the nearest runs, this share of all or
# at least this many, speak for it with this weight.
_NEAR_SHARE, _NEAR_LEAST, _NEAR_WEIGHT = 0.1, 8, 0.8
_MOST_CURVES = 24


@dataclass(frozen=True)
class Interpolant:
    """Outputs (n,) as a function of standard coordinates. `units` (n,) measure its misses."""

    process: GaussianProcess
    rough: GaussianProcess
    mean: Floats
    weights: Floats
    errors: Floats
    units: Floats

    @classmethod
    def fit(cls, outputs: Floats, inputs: Floats, units: Floats) -> Self:
        """From k runs, (k, n) at (k, p). A task for `Engine.diagnose`."""
        mean, few = outputs.mean(axis=0), evenly(len(inputs), _MOST_FOR_CHOICE)
        white = (outputs - mean) / units
        gram, size = white @ white.T, inputs.shape[1]

        def loss(kernel: Matern) -> float:
            found = GaussianProcess.fit(kernel, inputs[few], gram[np.ix_(few, few)])
            return found.loss if found else np.inf

        kernels = [
            Matern(np.full(size, length * size**0.5), order)
            for length in _LENGTHS
            for order in _ORDERS
        ]
        least, kernel = min(((loss(each), each) for each in kernels), key=lambda pair: pair[0])
        for axis in range(size * (size > 1 and len(inputs) > 4 * size)):
            for factor in (_STRETCH, 1 / _STRETCH):
                trial = Matern(
                    kernel.lengths * np.where(np.arange(size) == axis, factor, 1), kernel.order
                )
                # Each further length is a further parameter, and must gain what Akaike asks of one.
                if (found := loss(trial)) < least - 2:
                    least, kernel = found, trial
        while not (process := GaussianProcess.fit(kernel, inputs, gram)):
            kernel = Matern(kernel.lengths / _STRETCH, kernel.order)
        weights = process.inverse_root.T @ process.basis(outputs - mean)
        # A smooth kernel may predict best, and still promise too fast a fall of the error towards a
        # run: at a kink it falls only as the distance. So the roughest kernel scales the errors.
        rough = GaussianProcess.fit(Matern(kernel.lengths, 0), inputs, gram) or process
        precisions = [(each.inverse_root**2).sum(axis=0) for each in (rough, process)]
        errors = process.errors(outputs - mean) * np.sqrt(precisions[0] / precisions[1])[:, None]
        return cls(process, rough, mean, weights, errors, units)

    def __call__(self, points: Floats, readings: slice) -> Floats:
        kernel = self.process.kernel(points, self.process.inputs)
        return np.asarray(self.mean[readings] + kernel @ self.weights[:, readings])

    def error(self, points: Floats, readings: slice) -> Floats:
        """Curves whose outer products sum to the covariance of its error, about the first point."""
        inputs, count = self.process.inputs, len(self.errors)
        near = np.argsort(np.linalg.norm(inputs - points[0], axis=1), kind="stable")
        near = near[: max(_NEAR_LEAST, round(_NEAR_SHARE * count))]
        shares = np.full(count, 1 - _NEAR_WEIGHT)
        shares[near] += _NEAR_WEIGHT * count / len(near)
        doubt, units = self.rough.features(points)[1].mean(), self.units[readings]
        curves = self.errors[:, readings] / units * np.sqrt(shares * doubt)[:, None]
        _, sizes, axes = np.linalg.svd(curves, full_matrices=False)
        return np.asarray((sizes[:, None] * axes)[:_MOST_CURVES] * units)

    def is_remote(self, point: Floats) -> bool:
        """Whether the nearest run is half as far again as any run is from its own nearest."""
        from scipy.spatial import KDTree

        tree = KDTree(self.process.inputs)
        gaps = np.asarray(tree.query(self.process.inputs, k=2)[0])[:, 1]
        return bool(tree.query(point)[0] > 1.5 * gaps.max())


def evenly(count: int, most: int) -> Ints:
    """At most `most` of `count` indices, at a golden-ratio stride that no grid's rows share."""
    return np.sort(np.argsort(np.arange(count) * 0.6180339887498949 % 1)[:most])
