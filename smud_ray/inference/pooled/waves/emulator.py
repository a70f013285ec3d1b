"""The emulator: one process over all the runs, whose error is learned from them.

Its settings are those that best predict the relevant runs, each from all the others. The same
misses give the directions of its error, and among the nearest runs its size. With the variances vⱼ
along those directions,

    −2 log L = Σⱼ rⱼ² / (1 + vⱼ) + log(1 + vⱼ).

So too few runs give wider intervals.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from smud_ray.arrays import Bools, Floats, Ints
from smud_ray.inference.emulator.kriging import Kriging
from smud_ray.inference.emulator.selection import select_kriging
from smud_ray.inference.noise.likelihood import Likelihood
from smud_ray.inference.pooled.constants import WAVES
from smud_ray.inference.pooled.context import Context
from smud_ray.inference.pooled.model.dates import DateEffect
from smud_ray.inference.pooled.model.latent import Latent
from smud_ray.inference.pooled.runs.design import Design, Role
from smud_ray.inference.pooled.state import Fit
from smud_ray.inference.pooled.waves.failures import failure_edge

# The process costs the cube of its runs.
MOST_TRAINING = 160
# A direction of the outputs that varies by less than this, in deviations of the noise, is dropped.
_NEGLIGIBLE = 0.003
# Up to so many readings, a skewed or a heavy-tailed likelihood is evaluated exactly. With more, the
# posterior is narrow enough for its first-order form.
_MOST_EXACT, _MOST_EXACT_TAILS = 300, 60
# A run whose prediction from the others has more than this variance alone fixes a slope.
_VAGUE = 1e9


def excess_misfit(runs: Design, likelihood: Likelihood) -> Floats:
    """(k,) how far each run is beyond the posterior's reach, in deviations of the noise."""
    with np.errstate(over="ignore", invalid="ignore"):
        misfits = np.nan_to_num(likelihood.misfit(runs.outputs), nan=1e200).clip(None, 1e200)
    extra = np.maximum(misfits - misfits[runs.ok].min(initial=1e200), 0)
    # A draw of the posterior has an extra misfit that is about χ² with d degrees of freedom.
    beyond = np.maximum(np.sqrt(extra) - np.sqrt(runs.points.shape[1] - 1) - 3, 0)
    return np.where(runs.ok, beyond, 0.0)


@dataclass(frozen=True)
class Emulator:
    """The outputs are `base`, plus the `effect` of the date, plus the process's `remainder` (m, n).

    Attributes:
        excess, focus: (m,) each run's excess misfit, and its weight in telling the error.
        edge: The plane beyond which the model fails, if there is one.
    """

    runs: Design
    process: Kriging
    base: Floats
    remainder: Floats
    effect: DateEffect
    excess: Floats
    focus: Floats
    edge: Floats | None

    @classmethod
    def train(cls, fit: Fit, likelihood: Likelihood, context: Context) -> Self:
        design, width = fit.design, context.wave(fit)
        runs = design[design.ok]
        excess = excess_misfit(runs, likelihood)
        runs, excess = runs[kept := runs.thinned(excess, MOST_TRAINING)], excess[kept]
        effect = DateEffect.of(
            design.of(Role.ANCHOR), context.latent(fit), fit.segment, fit.peak[-1]
        )
        best = int(np.where(excess == 0, _distances(runs.points, fit), np.inf).argmin())
        outputs = runs.outputs - effect(runs.points)
        remainder = outputs - outputs[best]
        # The runs that fit best, and the newest, lie where the emulator is to serve.
        training, focus = np.flatnonzero(runs.role == Role.TRAINING)[::-1], np.zeros(len(runs))
        focus[training] = 0.4 * width / max(len(training), 1)
        focus[training[excess[training].argsort(kind="stable")[:width]]] += 1
        focus[training[:width]] += 1
        white = likelihood.whiten(remainder)
        stencil = runs.of(Role.STENCIL) + runs[best : best + 1]
        process = select_kriging(
            runs.points,
            white @ _basis(white, excess, len(fit.peak)).T,
            centre=runs.points[best],
            spread=fit.spread,
            slopes_at=stencil.points[0],
            excess=excess,
            focus=np.floor(focus),
        )
        focus *= process.precision > 1 / _VAGUE
        edge = failure_edge(design)
        return cls(runs, process, outputs[best], remainder, effect, excess, focus, edge)

    @cached_property
    def coefficients(self) -> Floats:
        return self.process.weights @ self.remainder

    def outputs(self, points: Floats, rows: slice = slice(None)) -> Floats:
        found = self.base[rows] + self.process.features(points) @ self.coefficients[:, rows]
        return found + self.effect.mapped(lambda curves: curves[:, rows])(points)

    def jacobian(self, point: Floats) -> Floats:
        """(d, n)."""
        slopes = self.process.jacobian(point[None], self.coefficients)
        return np.asarray(self.effect.plus_slopes(slopes, point[None])[0])

    def under(self, likelihood: Likelihood) -> "Emulated":
        process, voters = self.process, np.flatnonzero(self.focus)
        white, effect = likelihood.whiten(self.remainder), self.effect.mapped(likelihood.whiten)
        excess = np.pad(self.excess, (0, len(effect.curves)))
        basis = _basis(np.vstack([white, effect.curves]), excess, len(process.centre))
        missing = (process.weights[: len(white)] / process.precision[:, None])[voters]
        misses = missing @ (white @ basis.T)
        squares = (misses**2).sum(axis=1) + 1e-300
        weights = np.sqrt(self.focus[voters] / self.focus.sum() / squares)[:, None]
        mix, sizes, turn = np.linalg.svd(misses * weights)
        basis = turn @ basis
        residual = likelihood.residual + likelihood.whiten((likelihood.level - self.base)[None])[0]
        between = np.sort(process.distances(self.runs.points[voters])[:, voters], axis=1)
        most = _MOST_EXACT if likelihood.skewed else _MOST_EXACT_TAILS * bool(likelihood.tails)
        return Emulated(
            process=process,
            coefficients=process.weights @ (white @ basis.T),
            effect=effect.mapped(lambda curves: curves @ basis.T),
            residual=basis @ residual,
            rest=float(((residual - basis @ residual @ basis) ** 2).sum()),
            shares=np.pad(sizes**2, (0, len(basis) - len(sizes))),
            mix=mix[:, : len(sizes)].T @ (missing * weights),
            voters=voters,
            scales=(squares * process.precision[voters]) ** 0.25,
            spacing=between[:, :4].max(axis=1, initial=1e-12),
            edge=self.edge,
            exact=(self, likelihood) if len(residual) <= most else None,
        )


@dataclass(frozen=True)
class Emulated:
    """Implements `Surface`, at a cost that does not grow with the readings.

    The whitened residuals are reduced to j directions, along which the errors are independent.

    Attributes:
        residual, rest: (j,) where the process is 0, and its square in all other directions.
        shares: (j,) of the error's variance.
        mix: Times the emulator's `remainder`, these are curves of an error whose square is 1.
        voters, scales, spacing: (v,) the runs that tell the error's size, the fourth root of that
            size as a factor on the process's variance, and the squared distance to their third
            nearest. In a mean of such roots, neither a few huge misses nor a few exact hits rule.
        exact: What gives the likelihood itself, where its first-order form is not enough.
    """

    process: Kriging
    coefficients: Floats
    effect: DateEffect
    residual: Floats
    rest: float
    shares: Floats
    mix: Floats
    voters: Ints
    scales: Floats
    spacing: Floats
    edge: Floats | None
    exact: tuple[Emulator, Likelihood] | None

    def residuals(self, points: Floats, features: Floats | None = None) -> Floats:
        features = self.process.features(points) if features is None else features
        return np.asarray(self.residual - features @ self.coefficients - self.effect(points))

    def jacobian(self, points: Floats) -> Floats:
        """(k, d, j) in the unknowns x."""
        return self.effect.plus_slopes(self.process.jacobian(points, self.coefficients), points)

    def design(
        self, latent: Latent, z: Floats, free: Bools, points: Floats, residuals: Floats
    ) -> Floats:
        return latent.slopes(z, free) @ self.jacobian(points)

    def predict(self, points: Floats) -> tuple[Floats, Floats]:
        """The residuals (k, j), and the expected square (k,) of their whole error."""
        distances = self.process.distances(points)
        features = self.process.features(points, distances)
        near = 1 / (distances[:, self.voters] + self.spacing)
        near *= near * near
        # For a χ² with two degrees of freedom, the mean is 1.5 times this fourth power.
        scale = 1.5 * (near @ self.scales / (near.sum(axis=1) + 1e-300)) ** 4
        error = (self.process.variance(features) + self.process.roughness) * scale
        return self.residuals(points, features), error

    def variances(self, points: Floats) -> Floats:
        return 1 + np.outer(self.predict(points)[1], self.shares)

    def misfit(self, points: Floats) -> tuple[Floats, Floats]:
        residuals, error = self.predict(points)
        variances = 1 + np.outer(error, self.shares)
        squares = (residuals**2 / variances).sum(axis=1) + self.rest
        if self.exact:
            emulator, likelihood = self.exact
            with np.errstate(over="ignore", invalid="ignore"):
                exact = likelihood.misfit(emulator.outputs(points))
            # Where the emulator's error swamps the noise, the noise's own shape no longer matters.
            squares += (exact - (residuals**2).sum(axis=1) - self.rest) / (1 + error)
        if self.edge is not None:
            squares[points @ self.edge[:-1] + self.edge[-1] > 0] = np.inf
        return squares, np.log(variances).sum(axis=1)

    def least_misfit(self, points: Floats) -> Floats:
        """What the misfit could be, if the emulator errs by much."""
        residuals, error = self.predict(points)
        variances = 1 + np.outer(WAVES.doubt**2 * error, self.shares)
        return np.asarray((residuals**2 / variances).sum(axis=1) + self.rest)


def _distances(points: Floats, fit: Fit) -> Floats:
    return np.asarray((((points - fit.peak) / fit.spread) ** 2).sum(axis=1))


def _basis(white: Floats, excess: Floats, fewest: int) -> Floats:
    """Orthonormal directions (j, n) that hold the curves (k, n), the far ones less closely."""
    _, sizes, axes = np.linalg.svd(white / (1 + excess)[:, None], full_matrices=False)
    # Directions of a linear model are all kept, so that it is solved exactly.
    return np.asarray(axes[(sizes > _NEGLIGIBLE) | (np.arange(len(sizes)) < fewest)])
