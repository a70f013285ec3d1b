"""Tempered sequential Monte Carlo, against targets that are known in closed form."""

import numpy as np
import pytest
from scipy import stats

from smud_ray.inference.sampling.moves import CrankNicolson, Particles
from smud_ray.inference.sampling.smc import Tempered, even_normal, temper

COUNT = 2000
SHARES = [0.05, 0.5, 0.95]


def sample(log_density, size, seed=0, **more):
    """Of a density that is given whole, and not as a ratio to N(0, I)."""
    rng = np.random.default_rng(seed)

    def log_ratio(points):
        return log_density(points) + (points**2).sum(axis=1) / 2

    return temper(log_ratio, even_normal(COUNT, size, rng), CrankNicolson(30), rng, **more)


def assert_quantiles(values, weights, law):
    found = np.quantile(values, SHARES, weights=weights, method="inverted_cdf")
    exact = law.ppf(SHARES)
    assert found == pytest.approx(exact, abs=0.08 * np.ptp(exact))


def test_that_the_reference_itself_is_returned_untouched():
    points = even_normal(COUNT, 3, np.random.default_rng(0))
    found = temper(lambda x: np.full(len(x), 7.0), points, None, np.random.default_rng(0))
    assert np.array_equal(found.points, points)
    assert found.distinct == pytest.approx(COUNT)


@pytest.mark.parametrize("narrowest", [0.3, 1e-2, 1e-5])
def test_that_a_narrow_and_tilted_gaussian_is_sampled(narrowest):
    axes = stats.ortho_group.rvs(4, random_state=1)
    mean, deviations = np.array([1.5, -1.0, 0.5, 2.0]), np.geomspace(narrowest, 0.8, 4)
    found = sample(lambda x: -(((x - mean) @ axes / deviations) ** 2).sum(axis=1) / 2, 4)
    assert found.exponent == 1
    for values, deviation in zip(((found.points - mean) @ axes).T, deviations, strict=True):
        assert_quantiles(values, found.weights, stats.norm(0, deviation))


@pytest.mark.parametrize("edge", [-1.0, 0.5, 2.0])
def test_that_a_truncated_gaussian_is_sampled(edge):
    found = sample(lambda x: np.where(x[:, 0] > edge, -(x**2).sum(axis=1) / 2, -np.inf), 2)
    assert found.points[found.weights > 0, 0].min() > edge
    assert_quantiles(found.points[:, 0], found.weights, stats.truncnorm(edge, np.inf))
    assert_quantiles(found.points[:, 1], found.weights, stats.norm())


def test_that_a_box_in_forty_dimensions_is_filled_from_the_few_draws_inside():
    rng, edge = np.random.default_rng(0), np.sqrt(3)

    def log_ratio(x):
        return np.where(np.abs(x).max(axis=1) < edge, (x**2).sum(axis=1) / 2, -np.inf)

    found = temper(log_ratio, even_normal(1000, 40, rng), CrankNicolson(12), rng)
    ends = np.quantile(found.points, SHARES[::2], 0, weights=found.weights, method="inverted_cdf")
    assert np.abs(ends).mean() == pytest.approx(0.9 * edge, rel=0.08)
    assert np.abs(ends).min() > 0.7 * edge


def test_that_two_peaks_keep_their_shares():
    left, right = stats.norm(-1.5, 0.05), stats.norm(1.0, 0.1)

    def log_density(x):
        first = np.logaddexp(
            np.log(0.3) + left.logpdf(x[:, 0]), np.log(0.7) + right.logpdf(x[:, 0])
        )
        return first - x[:, 1] ** 2 / 2

    found = sample(log_density, 2)
    values, on_left = found.points[:, 0], found.points[:, 0] < 0
    assert found.weights[on_left].sum() == pytest.approx(0.3, abs=0.06)
    assert_quantiles(values[on_left], found.weights[on_left], left)
    assert_quantiles(values[~on_left], found.weights[~on_left], right)


def test_that_moves_leave_a_skewed_target_as_it_is():
    law, rng = stats.gamma(2, scale=0.3), np.random.default_rng(0)

    def log_ratio(x):
        return law.logpdf(x[:, 0]) + x[:, 0] ** 2 / 2

    points = law.rvs((COUNT, 1), random_state=rng)
    move = CrankNicolson(40, correlation=-1.0)
    moved = move(Particles(points, log_ratio(points)), log_ratio, 1.0, rng)
    assert (moved.points != points).mean() > 0.95
    assert moved.log_ratios == pytest.approx(log_ratio(moved.points))
    assert stats.kstest(moved.points[:, 0], law.cdf).pvalue > 0.01


def test_that_too_few_stages_show_in_the_exponent():
    assert 0 < sample(lambda x: -((x[:, 0] / 1e-6) ** 2), 1, stages=2).exponent < 1


def test_that_a_target_which_is_0_at_every_point_gives_nothing():
    assert sample(lambda x: np.full(len(x), -np.inf), 2) is None


def test_that_copies_of_a_point_count_once():
    assert Tempered(np.array([[1.0], [1.0], [2.0], [2.0]]), np.full(4, 0.25), 1.0).distinct == 2
