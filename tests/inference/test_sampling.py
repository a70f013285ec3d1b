"""The sampler, against targets that are known in closed form."""

import numpy as np
import pytest
from scipy import stats

from smud_ray.inference.sampling.mixture import Metropolis, Mixture, Particles

COUNT = 2000
SHARES = [0.05, 0.5, 0.95]


def mixture(means, deviations, log_masses=0.0, labels=0):
    means = np.array(means, dtype=float)
    whiteners = np.eye(means.shape[1]) / np.reshape(deviations, (-1, 1, 1))
    zeros = np.zeros(len(means), np.intp)
    return Mixture.of(means, whiteners, zeros + labels, zeros + np.array(log_masses))


def moved(log_density, start, blocks=10):
    rng = np.random.default_rng(0)
    first = start.importance(log_density, COUNT, rng)
    return Metropolis(log_density, start, first, COUNT, rng).run(blocks, COUNT)


def assert_quantiles(found, law, axis=0):
    values = np.quantile(found.z[:, axis], SHARES, weights=found.weights, method="inverted_cdf")
    exact = law.ppf(SHARES)
    assert values == pytest.approx(exact, abs=0.08 * np.ptp(exact))


def test_that_a_gaussian_of_the_mixture_gets_exactly_its_moments():
    start = mixture([[1, -2]] * 3, [0.5] * 3)
    found = start.importance(
        lambda z, _: -2 * ((z - [1, -2]) ** 2).sum(axis=1), COUNT, np.random.default_rng(0)
    )
    assert found.effective == pytest.approx(COUNT)
    assert found.z.mean(axis=0) == pytest.approx([1, -2])
    assert np.cov(found.z.T, ddof=0) == pytest.approx(np.eye(2) / 4)


def test_that_gaussians_of_one_peak_share_its_mass():
    assert mixture([[0], [0], [0], [9]], [1] * 4).weights[-1] == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("law", [stats.gamma(2), stats.t(4), stats.truncnorm(1, 9)])
def test_that_moves_reach_a_target_that_the_mixture_describes_badly(law):
    assert_quantiles(moved(lambda z, _: law.logpdf(z[:, 0]), mixture([[1]], [0.6])), law)


def test_that_two_peaks_get_their_shares_whatever_the_mixture_says():
    def log_density(z, _):
        peaks = stats.norm.logpdf(z, [-3, 3], [0.01, 0.1]) + np.log([0.2, 0.8])
        return np.logaddexp.reduce(peaks, axis=1)

    found = moved(log_density, mixture([[-3], [3]], [0.012, 0.08], [2, 0]))
    assert found.weights @ (found.z[:, 0] < 0) == pytest.approx(0.2, abs=0.04)


def test_that_labels_keep_the_weights_that_the_density_gives_them():
    def log_density(z, labels):
        return stats.norm.logpdf(z[:, 0], labels) + np.log([0.3, 0.7])[labels]

    found = moved(log_density, mixture([[0], [1]], [1, 1], labels=np.array([0, 1])))
    assert found.weights @ found.labels == pytest.approx(0.7, abs=0.03)


def test_that_copies_of_a_few_points_are_worth_little_until_they_have_moved():
    rng, start = np.random.default_rng(0), mixture([[0, 0]], [1])
    few = Particles.weighted(rng.standard_normal((5, 2)), np.zeros(5, np.intp), np.zeros(5))
    chains = Metropolis(lambda z, _: -(z**2).sum(axis=1) / 2, start, few, COUNT, rng)
    assert chains.particles.effective == pytest.approx(5)
    found = chains.run(3, COUNT)
    assert found.effective > COUNT / 2
    assert_quantiles(found, stats.norm)


def test_that_a_target_which_is_0_at_every_point_is_worth_nothing():
    start, rng = mixture([[0]], [1]), np.random.default_rng(0)
    assert not start.importance(lambda z, _: np.full(len(z), -np.inf), 10, rng).effective
