"""The noise models, against dense covariance matrices and scipy.stats."""

import numpy as np
import pytest
from scipy import integrate, stats

from smud_ray.inference.noise import families
from smud_ray.inference.noise.correlation import Correlation, Filter
from smud_ray.inference.noise.discrepancy import objective, tempered
from smud_ray.inference.noise.evidence import weigh_correlations
from smud_ray.inference.noise.factors import CommonFactors, Decorrelator
from smud_ray.inference.noise.growth import Growth
from smud_ray.inference.noise.likelihood import Likelihood
from smud_ray.inference.noise.model import Noise, Pattern
from smud_ray.inference.noise.predictive import predictive_band
from smud_ray.inference.noise.record import Record
from smud_ray.inference.noise.regression import Tangent, leftover
from smud_ray.inference.noise.tails import DEGREES, StudentT
from smud_ray.study.packets import Readings

TIMES = np.cumsum([1, 0.01, 2, 0.5, 0.5, 7, 0.1, 1, 1, 3, 0.2, 1])
CORRELATIONS = [
    Correlation(),
    Correlation(0.5, 2.0),
    Correlation(0.999, 30.0),
    Correlation(0.9, 1.0, smooth=True),
    Correlation(0.9999, 10.0, smooth=True),
    Correlation(0.5, 0.005, smooth=True),
]
LOADINGS = np.array([[1.0, 0.3], [2.0, -0.5], [0.4, 1.5]])
# For each kind of noise, its family and its law, given the output and `sigma`.
LAWS = {
    "auto": (families.Gaussian(), stats.norm),
    "lognormal": (families.LogNormal(1e-9), lambda f, s: stats.lognorm(s, scale=f)),
    "poisson": (families.Poisson(), lambda f, _: stats.poisson(f)),
    "negative_binomial": (
        families.NegativeBinomial(),
        lambda f, alpha: stats.nbinom(1 / alpha, 1 / (1 + alpha * f)),
    ),
}


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def dense(correlation, times, series=None):
    """The correlation matrix of readings, of which those of one series are related."""
    x = np.abs(times[:, None] - times) / correlation.timescale
    related = 1 if series is None else series[:, None] == series
    process = (1 + x if correlation.smooth else 1) * np.exp(-x) * related
    return correlation.share * process + (1 - correlation.share) * np.eye(len(times))


def record(values, kind="auto", times=TIMES, channel=0, sigma=0.3, censored=0, used=True):
    def each(value):
        return np.broadcast_to(value, len(values)).copy()

    parts = (times, each(channel), each(0), values, each(sigma), each(0.0), each(censored))
    return Record(Readings(*parts), (kind,), each(used))


def noise(factors=None, scale=1.0, dispersion=0.0, **pattern):
    patterns = (Pattern(**pattern),)
    return Noise(np.array([scale]), np.array([dispersion]), patterns, factors or CommonFactors())


def log_likelihood(likelihood, outputs):
    return likelihood.log_constant - likelihood.misfit(outputs) / 2


def log_densities(law, y, side):
    """A censored reading lies strictly beyond its limit."""
    own = law.logpmf(y) if hasattr(law.dist, "logpmf") else law.logpdf(y)
    return np.select([side < 0, side > 0], [law.logcdf(y - 1e-12), law.logsf(y)], own)


def test_that_the_filter_is_the_cholesky_factor_at_uneven_times():
    series = np.repeat([0, 1, 2, 3], [6, 1, 2, 3])
    gaps = np.where(np.diff(series, prepend=-1), np.inf, np.diff(TIMES, prepend=0))
    together, rows = Filter(CORRELATIONS, gaps), normal(3, len(TIMES))
    for i, correlation in enumerate(CORRELATIONS):
        root = np.linalg.cholesky(dense(correlation, TIMES, series))
        alone = Filter([correlation], gaps)
        assert together.deviation[i] == pytest.approx(np.diagonal(root))
        assert together.whiten(rows)[:, i] == pytest.approx(np.linalg.solve(root, rows.T).T)
        assert alone.colour(rows) == pytest.approx(rows @ root.T)
        assert alone.loadings(rows) == pytest.approx(rows @ root)


@pytest.mark.parametrize("short", [1e-3, 1e-6, 1e-9, 1e-16])
def test_that_the_filter_copes_with_readings_that_nearly_coincide(short):
    gaps = np.array([np.inf, 1, short, 1, short, short, 1, 1, short, 50, 1])
    times, rows = np.cumsum(np.append(0, gaps[1:])), normal(2, len(gaps))
    for correlation in Correlation.candidates(1.0, times[-1]):
        residuals = rows @ np.linalg.cholesky(dense(correlation, times)).T
        assert Filter([correlation], gaps).whiten(residuals)[:, 0] == pytest.approx(rows, abs=0.01)


def test_that_common_factors_are_whitened_where_channels_are_missing():
    instant, channel = np.array([0, 0, 0, 1, 2, 2, 3, 3, 3]), np.array([0, 1, 2, 1, 0, 2, 0, 1, 3])
    active = np.array([1, 1, 1, 1, 1, 1, 0, 1, 1.0])
    loadings = np.vstack([LOADINGS, np.zeros(2)])[channel] * active[:, None]
    shared = loadings @ loadings.T * (instant[:, None] == instant)
    cov = 0.4 * shared + np.diag(np.where(loadings.any(axis=1), 0.4, 1))
    found = Decorrelator(CommonFactors(LOADINGS, 0.4), instant, channel, active)
    matrix = found.whiten(np.eye(9))
    assert matrix.T @ cov @ matrix == pytest.approx(np.eye(9))
    assert found.log_determinant == pytest.approx(-np.linalg.slogdet(cov)[1] / 2)


@pytest.mark.parametrize("missing", [0.0, 0.3])
@pytest.mark.parametrize("share", [0.0, 0.6, 0.9])
def test_that_the_share_of_a_common_factor_is_learned(share, missing):
    table = np.sqrt(share) * normal(400, 1) + np.sqrt(1 - share) * normal(400, 8, seed=1)
    read = np.random.default_rng(2).random(table.shape) >= missing
    found, _ = CommonFactors.learn(table[read], *np.nonzero(read), 8)
    first = found.own * (found.loadings[:, :1] ** 2).sum() / 8
    assert first == pytest.approx(share, rel=0.1)
    assert found.own == pytest.approx(1 - share, rel=0.15)


@pytest.mark.parametrize("kind", LAWS)
def test_that_a_family_has_the_density_the_tails_and_the_spread_of_its_law(kind):
    (family, law), y = LAWS[kind], np.array([1.0, 2, 7, 30, 400])
    f, sigma = np.array([0.3, 5, 7, 22, 380]), np.full(5, 0.4 * (kind != "poisson"))
    sigma = sigma * 20 if kind == "auto" else sigma
    law, side = law(f, sigma), np.ones(5, int)
    assert family.log_density(y, f, sigma) == pytest.approx(log_densities(law, y, 0 * side))
    for limit in (y, y + 0.5):
        for way in (side, -side):
            exact = log_densities(law, limit, way)
            assert family.log_beyond(limit, way, f, sigma) == pytest.approx(exact)
    if kind != "lognormal":
        assert family.spread(f, sigma) / family.slope(f) == pytest.approx(law.std())
    if hasattr(family, "quantile"):
        wanted = np.array([[0.05], [0.5], [0.95]])
        assert family.quantile(wanted, f, sigma) == pytest.approx(law.ppf(wanted))


@pytest.mark.parametrize("dof", DEGREES[1:])
def test_that_heavy_tails_are_students_t_with_variance_1(dof):
    tails, x = StudentT(dof), np.array([-9.0, -1, 0, 0.3, 4])
    law = stats.t(dof, scale=np.sqrt(1 - 2 / dof))
    assert tails.log_constant - tails.root(x) ** 2 / 2 == pytest.approx(law.logpdf(x))
    assert tails.slope(x) == pytest.approx((tails.root(x + 1e-6) - tails.root(x - 1e-6)) / 2e-6)
    assert tails.quantile(law.cdf(x)) == pytest.approx(x, abs=1e-6)
    mean = integrate.quad(lambda e: tails.root(e) ** 2 * law.pdf(e), 0, np.inf)[0]
    assert tails.mean_square_root == pytest.approx(2 * mean)


@pytest.mark.parametrize("kind", LAWS)
def test_that_the_likelihood_is_the_density_of_each_family_with_censored_readings(kind):
    y, side = np.array([3.0, 4, 2, 6, 5, 4, 3, 5, 4, 6, 3, 99]), np.tile([0, -1, 0, 1], 3)
    used, dispersion = y < 99, 0.6 * (kind == "negative_binomial")
    readings = record(y, kind, sigma=0.6, censored=side, used=used)
    level, outputs = np.full(12, 4.2), 4 * np.exp(0.15 * normal(5, 12))
    likelihood = Likelihood(readings, noise(dispersion=dispersion), level)
    exact = log_densities(LAWS[kind][1](outputs, 0.6), y, side)[:, used].sum(axis=1)
    assert log_likelihood(likelihood, outputs) == pytest.approx(exact)
    # The first-order form has the same gradient, so its steps lead to the same peak.
    steps = 1e-5 * np.eye(12)
    slopes = (likelihood.misfit(level - steps) - likelihood.misfit(level + steps)) / 4e-5
    assert likelihood.whiten(np.eye(12)) @ likelihood.residual == pytest.approx(slopes, abs=2e-3)


@pytest.mark.parametrize("correlation", CORRELATIONS)
@pytest.mark.parametrize("curves", [0, 2])
def test_that_the_likelihood_of_correlated_and_growing_noise_is_the_dense_one(correlation, curves):
    # Two channels, of which the second is read twice at some times, and one outlier.
    times = np.repeat(TIMES[:4], 3)
    channel, used = np.tile([0, 1, 1], 4), np.arange(12) != 3
    y, level, error = 2 + normal(12), np.linspace(1, 3, 12), 0.2 * normal(curves, 12, seed=1)
    growth, outputs = Growth(0.9, 2.0, 2.0), level + 0.1 * normal(4, 12, seed=2)
    readings = record(y, times=times, channel=channel, sigma=np.nan, used=used)
    likelihood = Likelihood(
        readings, noise(scale=0.7, correlation=correlation, growth=growth), level, error
    )
    sigma = 0.7 * np.sqrt(0.1 + 0.9 * (level / 2) ** 2)
    cov = np.outer(sigma, sigma) * dense(correlation, times, np.tile([0, 1, 2], 4))
    law = stats.multivariate_normal(y[used], (cov + error.T @ error)[np.ix_(used, used)])
    assert log_likelihood(likelihood, outputs) == pytest.approx(law.logpdf(outputs[:, used]))
    first_order = ((likelihood.residual - likelihood.whiten(outputs - level)) ** 2).sum(axis=1)
    assert first_order == pytest.approx(likelihood.misfit(outputs))


def test_that_the_likelihood_of_shared_and_correlated_noise_is_the_dense_one():
    y, outputs, correlation = normal(36), normal(4, 36, seed=1), CORRELATIONS[1]
    readings = record(y, times=TIMES.repeat(3), channel=np.tile([0, 1, 2], 12))
    shared = noise(CommonFactors(LOADINGS, 0.4), correlation=correlation)
    cov = 0.3**2 * np.kron(dense(correlation, TIMES), 0.4 * (np.eye(3) + LOADINGS @ LOADINGS.T))
    exact = stats.multivariate_normal(y, cov).logpdf(outputs)
    assert log_likelihood(Likelihood(readings, shared, 0 * y), outputs) == pytest.approx(exact)


def test_that_the_likelihood_of_heavy_tails_is_that_of_the_innovations():
    y, outputs, correlation = normal(12), normal(4, 12, seed=1), CORRELATIONS[1]
    likelihood = Likelihood(record(y), noise(correlation=correlation, tails=StudentT(4.0)), 0 * y)
    root = 0.3 * np.linalg.cholesky(dense(correlation, TIMES))
    innovations = np.linalg.solve(root, (y - outputs).T)
    exact = stats.t(4, scale=0.5**0.5).logpdf(innovations).sum(0) - np.linalg.slogdet(root)[1]
    assert log_likelihood(likelihood, outputs) == pytest.approx(exact)


def test_that_a_linear_fit_leaves_the_residuals_and_leverages_of_ridge_regression():
    y, jacobian, position = normal(12), normal(3, 12, seed=1), np.array([0.5, -1, 0.2])
    found = leftover(Likelihood(record(y), noise(), 0 * y), Tangent(0 * y, jacobian, position))
    design = jacobian / 0.3
    cov = np.linalg.inv(design @ design.T + np.eye(3))
    assert found.z == pytest.approx(y / 0.3 - cov @ (design @ y / 0.3 - position) @ design)
    assert found.leverage == pytest.approx(np.diagonal(design.T @ cov @ design))


@pytest.mark.parametrize("stated", [False, True])
def test_that_the_evidence_is_the_dense_marginal_likelihood(stated):
    times = np.cumsum(np.random.default_rng(0).uniform(0.2, 2, 40))
    z = 1.5 * np.linalg.cholesky(dense(CORRELATIONS[1], times)) @ normal(40)
    design, position = 3 * np.vstack([np.ones(40), np.sin(times)]), np.array([0.4, -0.7])
    series = record(z, times=times).series[0]
    found = weigh_correlations(series, times, z, design, position, stated=stated)

    def log_marginal(correlation, scales):
        """Less its constant, for each of the scales."""
        cov = np.multiply.outer(scales**2, dense(correlation, times)) + design.T @ design
        offset = z + position @ design
        return -(np.linalg.slogdet(cov)[1] + np.linalg.solve(cov, offset) @ offset) / 2

    for i in range(0, len(found.correlations), 4):
        scales = found.scale[i] * np.array([1, 0.97, 1.03])
        here, *beside = log_marginal(found.correlations[i], scales)
        assert found.log_fit[i] == pytest.approx(here)
        assert found.scale[i] == 1 or here > max(beside)
    assert found.log_joint.argmax() > 0


@pytest.mark.parametrize("correlation", CORRELATIONS)
def test_that_a_predictive_band_is_the_conditional_law_of_the_coming_readings(correlation):
    cov, seen = 0.3**2 * dense(correlation, TIMES), 7
    y = 2 + np.linalg.cholesky(cov) @ normal(12)
    # The level is uncertain, and each draw of it implies other residuals so far.
    outputs = np.tile(2 + 0.2 * normal(8000, 1, seed=1), 12)
    found = predictive_band(
        record(y), noise(correlation=correlation), outputs, seen, np.random.default_rng(0)
    )
    gain = np.linalg.solve(cov[:seen, :seen], cov[:seen, seen:])
    mean = 2 + (y[:seen] - 2) @ gain
    variance = np.diagonal(cov[seen:, seen:] - cov[seen:, :seen] @ gain)
    deviation = np.sqrt(variance + (0.2 * (1 - gain.sum(axis=0))) ** 2)
    standard = (np.array([found.low, found.mean, found.high]) - mean) / deviation
    assert np.abs(standard.T - stats.norm.ppf([0.05, 0.5, 0.95])).max() < 0.08


@pytest.mark.parametrize("kind", LAWS)
def test_that_a_predictive_band_of_known_outputs_is_that_of_the_family(kind):
    f, dispersion = np.geomspace(0.2, 900, 12), 0.3 * (kind == "negative_binomial")
    arguments = (record(np.ceil(f), kind), noise(dispersion=dispersion), np.tile(f, (1000, 1)))
    found = predictive_band(*arguments, 2, np.random.default_rng(0))
    exact = LAWS[kind][1](f[2:], 0.3).ppf([[0.05], [0.95]])
    assert np.array([found.low, found.high]) == pytest.approx(exact, rel=1e-3)
    assert found.mean == pytest.approx(LAWS[kind][1](f[2:], 0.3).mean(), rel=2e-3)


@pytest.mark.parametrize("spread", [0.0, 0.3])
def test_that_tempering_gives_the_variance_that_the_estimate_has(spread):
    """Each of 20 seasons has a gain of its own, which the correlated noise does not describe."""
    times, correlation, rng = np.arange(400.0), Correlation(0.8, 3.0), np.random.default_rng(0)
    effect, root = np.sin(times), np.linalg.cholesky(dense(correlation, times))
    tangent, scores = Tangent(0 * times, 10 * effect[None], np.zeros(1)), []
    for _ in range(200):
        y = rng.normal(0, 3 * spread, 20).repeat(20) * effect + root @ rng.standard_normal(400)
        readings = record(y, times=times, sigma=1.0)
        likelihood = Likelihood(readings, noise(correlation=correlation), 0 * y)
        own = Likelihood(readings, tempered(likelihood, tangent, discrepant=False), 0 * y)
        [design], residual = objective(own).whiten(tangent.jacobian), objective(own).residual
        scores.append(design @ residual / np.linalg.norm(design))
    # Untempered, the seasons would make this 3. Two standard errors of them are not counted.
    assert 0.9 < np.std(scores) < (1.5 if spread else 1.1)
