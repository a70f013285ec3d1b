"""The likelihood of readings, and its linearisation about given outputs."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri_exp

from smud_ray.arrays import Bools, Floats, Ints
from smud_ray.inference.noise.correlation import Filter
from smud_ray.inference.noise.factors import Decorrelator
from smud_ray.inference.noise.model import Noise, Pattern
from smud_ray.inference.noise.record import Record, Series
from smud_ray.inference.noise.tails import StudentT

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)
# The step, in deviations, of the differences that give a censored reading's score and information.
_STEP = 0.05
# Beyond a limit with this probability, a reading has a fifth of a measured one's information.
_SURE = 0.95
# A residual of so many deviations is far: noise gives one in 16,000.
_FAR = 4.0


@dataclass(frozen=True)
class Marginal:
    """Integrates σ out of the misfit of `count` readings, where it is `unknown` or in doubt.

    A stated σ is in doubt once the misfit is 3 deviations above its mean. σ as it was learned
    counts as one more reading, so that a perfect fit to a few readings has a finite density.
    """

    count: float
    unknown: bool

    def __call__(self, misfit: Floats) -> Floats:
        knee = self.count + 1 + (0 if self.unknown else 3 * np.sqrt(2 * self.count))
        doubted = knee * (1 + np.log((np.maximum(misfit, 0) + 1) / knee)) - 1
        return np.where(self.unknown | (misfit + 1 > knee), doubted, misfit)


class Likelihood:
    """L(f) for outputs f near `level`, at which the noise's size is fixed.

    To first order, −2 log L(f) is ‖residual − whiten(f − level)‖² plus a constant. That is exact
    for Gaussian noise, and is Fisher scoring for the other families.

    Args:
        level: (n,).
        error: (j, n) curves whose sum of outer products is the covariance of an error in f itself.
        tempering: log L is divided by this, as if there were so many times fewer readings.

    Attributes:
        z: (n,) residuals with variance 1, still correlated; 0 for an outlier.
        information_root: (n,) below 1 for a censored reading. Times z, it is the expected residual.
        patterned: (n,) true where the noise may be correlated. That leaves out a reading that was
            all but sure to be censored: it shows no noise, and would only hold the fit in place.
        slope: (n,) how fast each falls as its output rises.
        residual: (n,) independent and standard normal.
    """

    def __init__(
        self,
        record: Record,
        noise: Noise,
        level: Floats,
        error: Floats | None = None,
        tempering: float = 1.0,
    ) -> None:
        self.tempering = tempering
        self.record, self.noise, self.level, self.error = record, noise, level, error
        self.sigma = np.maximum(noise.sigma(record, level), 1e-300)
        self._standardise()
        self.filters = [
            (series.rows, Filter([pattern.correlation], series.gaps))
            for pattern, series in self._correlated()
        ]
        self._shared = None
        if len(noise.factors):
            active = self.patterned.astype(float)
            self._shared = Decorrelator(noise.factors, record.instant, record.sensor, active)
        self.tails = list(self._heavy())
        self.innovation = self.innovations(self.z[None])[0]
        self.weight = np.ones(len(record))
        for rows, tails in self.tails:
            self.weight[rows] = tails.slope(self.innovation[rows])
        self._axes, self._shrink = np.zeros((0, len(record))), np.zeros(0)
        if error is not None and len(error):
            _, sizes, self._axes = np.linalg.svd(self.whiten(error), full_matrices=False)
            self._shrink = 1 - 1 / np.hypot(1, sizes)
        self.residual = self._discounted(self._roots(self.innovation[None]))[0]

    def at(self, level: Floats) -> "Likelihood":
        return Likelihood(self.record, self.noise, level, self.error, self.tempering)

    def nearer_level(self) -> Floats:
        """`level`, with the datum in place of each output that is far from it.

        The first-order form of a skewed or heavy-tailed likelihood overshoots from far away.
        """
        data = self.record.readings.value + self.record.counted / 2
        return np.where(np.abs(self.z) > _FAR, data, self.level)

    @property
    def count(self) -> int:
        return int(self.record.used.sum())

    @cached_property
    def expected_misfit(self) -> float:
        """Of the true outputs: the number of readings, or more if their tails are heavy.

        A censored reading counts by its information. One far beyond its limit fits any σ.
        """
        more = sum(len(rows) * (tails.mean_square_root - 1) for rows, tails in self.tails)
        return max((self.count - self._uninformed + more) / self.tempering, 1.0)

    @property
    def skewed(self) -> bool:
        """Whether any reading is a count, log-normal or censored."""
        record = self.record
        return not set(record.kinds) <= {"auto", "independent"} or bool(
            record.readings.censored.any()
        )

    @cached_property
    def unknown_scale(self) -> bool:
        return bool(self.record.estimated.all())

    def series(self, group: int) -> Series:
        """The readings of a group that may be correlated."""
        if self.patterned is self.record.patterned:
            return self.record.series[group]
        return self.record.arranged(self.patterned & (self.record.group == group))

    def imputed(self, z: Floats) -> Floats:
        """Residuals (n,) in which each censored one is a draw from beyond its limit.

        Their expected values are smooth, and would pass for a correlation. These are standard
        normal (Dunn and Smyth, 1996, Randomized quantile residuals). A reading keeps its quantile
        from one call to the next.
        """
        censored = (self.record.readings.censored != 0) & self.record.used
        if not censored.any():
            return z.copy()
        log_quantile = np.log1p(-np.random.default_rng(0).random(len(z))) + self._log_density_here
        drawn = -self.record.readings.censored * ndtri_exp(np.minimum(log_quantile, -1e-12))
        return np.where(censored, drawn + (z - self.z) * self.information_root, z)

    def innovations(self, z: Floats) -> Floats:
        """Residuals (k, n), less what earlier readings and other sensors foretell of them."""
        if self.filters:
            z = z.copy()
            for rows, each in self.filters:
                z[:, rows] = each.whiten(z[:, rows])[:, 0]
        return self._shared.whiten(z) if self._shared else z

    def whiten(self, changes: Floats) -> Floats:
        """What changes (k, n) in the outputs take off the residual."""
        innovations = self.innovations(changes * self.slope)
        return self._discounted(innovations * self.weight if self.tails else innovations)

    def residuals(self, outputs: Floats) -> Floats:
        """`residual` for other outputs (k, n). It is exact, save for counts and censoring."""
        return self._white(self._moved(outputs))

    def misfit(self, outputs: Floats) -> Floats:
        """−2 log L of outputs (k, n), less the constant that makes it ‖residual‖² at `level`."""
        z, extra = self._moved(outputs), np.zeros(len(outputs))
        if len(exact := self._pointwise):
            gained = self._log_densities(outputs)[:, exact] - self._log_density_here[exact]
            extra = (self.z[exact] ** 2 - z[:, exact] ** 2 - 2 * gained).sum(axis=1)
        white = self._white(z)
        return np.asarray(np.einsum("kn,kn->k", white, white) + extra / self.tempering)

    def pointwise(self, outputs: Floats) -> Floats:
        """(k, n) each reading's share of log L, which is its density given the earlier ones.

        An outlier has no share, and gets its own density.
        """
        constant, used = self._log_density_here + self.z**2 / 2, self.record.used
        constant += self._shared.log_determinant / used.sum() if self._shared else 0.0
        for rows, each in self.filters:
            constant[rows] -= np.log(each.deviation[0])
        for rows, tails in self.tails:
            constant[rows] += tails.log_constant + _LOG_ROOT_TWO_PI
        found, alone = constant - self.residuals(outputs) ** 2 / 2, ~used
        alone[self._pointwise] = True
        return np.where(alone, self._log_densities(outputs), found)

    @property
    def marginal(self) -> Marginal:
        return Marginal(self.expected_misfit, self.unknown_scale)

    def _moved(self, outputs: Floats) -> Floats:
        z = np.empty_like(outputs)
        for family, rows in self.record.families:
            moved = family.link(outputs[:, rows]) - family.link(self.level[rows])
            z[:, rows] = self.z[rows] - moved * self._per_link[rows]
        return z

    def _white(self, z: Floats) -> Floats:
        return self._discounted(self._roots(self.innovations(z)))

    @cached_property
    def log_constant(self) -> float:
        """log L(f) + misfit(f) / 2."""
        total = (self._log_density_here + self.z**2 / 2)[self.record.used].sum()
        total -= sum(np.log(each.deviation).sum() for _, each in self.filters)
        total += self._shared.log_determinant if self._shared else 0.0
        total += sum(len(rows) * (t.log_constant + _LOG_ROOT_TWO_PI) for rows, t in self.tails)
        return float(total + np.log1p(-self._shrink).sum())

    def _standardise(self) -> None:
        record, level, sigma = self.record, self.level, self.sigma
        self.spread, self.z, rise = np.empty((3, len(record)))
        self.information_root, self._uninformed = np.ones(len(record)), 0.0
        self.patterned = record.patterned
        for family, rows in record.families:
            self.spread[rows] = family.spread(level[rows], sigma[rows])
            self.z[rows] = family.residual(record.readings.value[rows], level[rows])
            rise[rows] = family.slope(level[rows])
        if record.counted.any():
            self.spread *= np.where(record.counted, self.inflation, 1.0)
        self._per_link = record.used / self.spread
        self.z = np.where(record.used, self.z, 0.0) * self._per_link
        if (none := record.counted & record.measured & (record.readings.value == 0)).any():
            # The information 1 / f has no bound, yet n zeros tell f only to within 1 / n. So it is
            # capped at n, and the score is kept.
            root = np.sqrt(np.minimum(self.count / rise[none], 1))
            self.z[none] /= root
            self._per_link[none] *= root
        if (censored := (record.readings.censored != 0) & record.used).any():
            moved = np.empty((3, len(record)))
            for family, rows in record.families:
                steps = np.outer([-_STEP, 0, _STEP], self.spread[rows])
                moved[:, rows] = family.inverse_link(family.link(level[rows]) + steps)
            below, here, above = self._log_densities(moved)[:, censored]
            root = np.sqrt(np.maximum((2 * here - below - above) / _STEP**2, 1e-12))
            self._uninformed = float(np.maximum(1 - root**2, 0).sum())
            self.patterned = record.patterned.copy()
            self.patterned[censored] &= here < np.log(_SURE)
            # Scaled by its information, a score no longer has the mean 0, which a filter needs.
            root = np.where(self._is_filtered[censored], 1.0, root)
            self.z[censored] = (above - below) / (2 * _STEP) / root
            self._per_link[censored] *= root
            self.information_root[censored] = root
        self.slope = self._per_link * rise

    @cached_property
    def inflation(self) -> Floats:
        """(n,) how many times their family's deviation the counts scatter."""
        return np.asarray(np.fmax(self.noise.scale, 1.0)[self.record.readings.output])

    @cached_property
    def _is_filtered(self) -> Bools:
        """(n,) true where a residual depends on those of other times or sensors."""
        found = self.patterned & bool(len(self.noise.factors))
        for _, series in self._correlated():
            found[series.rows] = True
        return found

    def _correlated(self) -> Iterator[tuple[Pattern, Series]]:
        for group, pattern in enumerate(self.noise.patterns):
            if pattern.correlation.share and len((series := self.series(group)).rows):
                yield pattern, series

    def _heavy(self) -> Iterator[tuple[Ints, StudentT]]:
        record = self.record
        for group, pattern in enumerate(self.noise.patterns):
            if pattern.tails.heavy:
                own = record.patterned & record.measured & ~record.counted & (record.group == group)
                yield np.flatnonzero(own), pattern.tails

    def _roots(self, innovations: Floats) -> Floats:
        if self.tails:
            innovations = innovations.copy()
            for rows, tails in self.tails:
                innovations[:, rows] = tails.root(innovations[:, rows])
        return innovations

    def _discounted(self, white: Floats) -> Floats:
        """Tempered, and shrunk along the directions in which the outputs themselves err."""
        white = white if self.tempering == 1 else white / np.sqrt(self.tempering)
        if not len(self._shrink):
            return white
        return np.asarray(white - (white @ self._axes.T * self._shrink) @ self._axes)

    @cached_property
    def _pointwise(self) -> Ints:
        """The readings that count by their own density: independent counts and censored ones."""
        record = self.record
        alone = record.counted & (self.inflation == 1) | (record.readings.censored != 0)
        alone &= ~self._is_filtered
        return np.flatnonzero(alone & record.used & (not len(self._shrink)))

    @cached_property
    def _log_density_here(self) -> Floats:
        found = self._log_densities(self.level[None])[0]
        inflated = self.record.counted & self.record.measured & (self.inflation > 1)
        # Counts that scatter more than their family allows have a Gaussian quasi-likelihood.
        quasi = np.log(np.maximum(self.slope, 1e-300)) - self.z**2 / 2 - _LOG_ROOT_TWO_PI
        return np.asarray(np.where(inflated, quasi, found))

    def _log_densities(self, outputs: Floats) -> Floats:
        readings, found = self.record.readings, np.empty_like(outputs)
        for family, rows in self.record.families:
            y, side, f, sigma = (
                readings.value[rows],
                readings.censored[rows],
                outputs[:, rows],
                self.sigma[rows],
            )
            own, cut = family.log_density(y, f, sigma), side != 0
            own[:, cut] = family.log_beyond(y[cut], side[cut], f[:, cut], sigma[cut])
            found[:, rows] = own
        return found
