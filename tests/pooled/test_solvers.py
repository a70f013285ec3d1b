"""The parts of `pooled` alone, against exact answers."""

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import least_squares

from smud_ray.inference.contract import Change
from smud_ray.inference.pooled.fit.levenberg_marquardt import LevenbergMarquardt
from smud_ray.inference.pooled.fit.linear_gaussian import LinearGaussian, gram_of
from smud_ray.inference.pooled.model.latent import Latent
from smud_ray.inference.pooled.model.terms import Initial, Jump, Terms, Walk
from smud_ray.inference.pooled.runs.budget import Unaffordable
from smud_ray.study.priors import Parameter, Prior

RNG = np.random.default_rng(0)
DESIGN, DATA, AT = RNG.normal(0, 2, (3, 8)), RNG.normal(0, 3, 8), RNG.standard_normal(3)


def linear(design=DESIGN, at=AT):
    return LinearGaussian(gram_of(DATA - at @ design, design), at)


def log_marginal(design, mean=0.0):
    """Less the constant of eight readings."""
    law = stats.multivariate_normal(np.zeros(8) + mean, design.T @ design + np.eye(8))
    return law.logpdf(DATA) + 4 * np.log(2 * np.pi)


def test_that_a_linear_model_gives_the_posterior_and_the_evidence_of_dense_algebra():
    found, cov = linear(), np.linalg.inv(DESIGN @ DESIGN.T + np.eye(3))
    assert found.mean == pytest.approx(cov @ DESIGN @ DATA)
    assert found.root.T @ found.root == pytest.approx(cov)
    assert found.log_evidence() == pytest.approx(log_marginal(DESIGN))


def test_that_an_added_unknown_has_the_bayes_factor_of_the_larger_problem():
    columns, means, variances = RNG.normal(0, 1, (2, 8)), np.array([0.5, -1]), np.array([1.0, 2])
    rows = np.vstack([DATA - AT @ DESIGN, DESIGN])
    found = linear().added(columns, rows, (means, variances))
    for i, column in enumerate(columns):
        larger = log_marginal(np.vstack([DESIGN, variances[i] ** 0.5 * column]), means[i] * column)
        assert found.log_factors[i] == pytest.approx(larger - log_marginal(DESIGN))


class Valley:
    """Rosenbrock's, which fails beyond z = 3 and may have a budget of evaluations."""

    def __init__(self, budget=np.inf):
        self.left = budget

    def residuals(self, z, searches):
        if (left := self.left - len(z)) < 0:
            raise Unaffordable
        self.left = left
        found = np.column_stack([300 * (z[:, 0] ** 2 - z[:, 1]), 5 * (1 - z[:, 0])])
        return np.where(z[:, :1] > 3, np.nan, found)

    def design(self, z, searches, residuals):
        return np.array([[[-600 * a, 5], [300, 0]] for a in z[:, 0]])


def test_that_searches_follow_a_thin_curved_valley_to_their_own_ends():
    starts, centres = np.array([[-1.2, 1], [2, -1], [0, 2.0]]), np.array([[0, 0], [0, 1], [2, 0.0]])
    solver = LevenbergMarquardt(Valley(), starts, centres)
    solver.run(30, 1e-6)
    for found, centre in zip(solver.z, centres, strict=True):
        exact = least_squares(
            lambda z, centre=centre: np.append(Valley().residuals(z[None], 0), z - centre), [1, 1]
        )
        assert found == pytest.approx(exact.x, abs=1e-3)


def test_that_a_search_ends_where_the_budget_does_and_one_that_fails_does_not_start():
    solver = LevenbergMarquardt(Valley(12), np.array([[-1.2, 1], [4, 0]]), np.zeros((2, 2)))
    before = solver.misfits[0]
    solver.run(30, 1e-6)
    assert solver.misfits[0] < before
    assert solver.gain[0] > 1
    assert solver.gain[1] == np.inf


@pytest.fixture
def latent():
    """Two changes, of which the first has other dates, and a walk of the third parameter."""
    parameters = {
        "a": Parameter(uniform=(1, 3)),
        "b": Parameter(lognormal=(0, 1)),
        "c": Parameter(uniform=(0, 1), drifts="gradual"),
    }
    walk = Walk(np.full(3, 0.1), 1.0).plus(np.array([2]), np.array([2.0, 6]), np.array([4.0, 4]))
    first, second = (Jump(np.arange(2), t, Change(1, t, t - 1, t + 1, ())) for t in (4.0, 9.0))
    terms = Terms(Initial(np.zeros(3)), walk, jumps=(first,)).plus((second,), np.arange(1.0, 12))
    return Latent(Prior.of(parameters), terms)


def drawn(latent, count):
    z, free = RNG.standard_normal((count, len(latent))), RNG.random((count, len(latent))) < 0.6
    free = (free | ~latent.optional) & ~latent.dating
    return z, free, latent.points(z, free, np.full(count, 9.0))


def test_that_a_parameter_has_its_prior_before_and_after_any_changes(latent):
    values = latent.parameters(drawn(latent, 4000)[2], np.array([1.0, 5, 11]))
    for stretch in values.swapaxes(0, 1):
        assert stats.kstest(stretch[:, 0], stats.uniform(1, 2).cdf).pvalue > 0.001
        assert stats.kstest(stretch[:, 1], stats.lognorm(1).cdf).pvalue > 0.001


def test_that_points_lead_back_to_their_z_and_move_by_their_slopes(latent):
    z, free, points = drawn(latent, 20)
    assert (latent.free(points) == free).all()
    assert latent.z(points) * free == pytest.approx(z * free)
    step = 1e-6 * RNG.standard_normal(z.shape)
    moved = (latent.points(z + step, free, points[:, -1]) - points)[:, :-1]
    assert moved == pytest.approx((step[:, None] @ latent.slopes(z, free))[:, 0], abs=1e-10)


def test_that_an_earlier_change_takes_each_of_its_other_dates(latent):
    z = RNG.standard_normal((200, len(latent)))
    points = latent.points(z, np.ones(z.shape, dtype=bool), np.full(200, 9.0))
    values = latent.parameters(points, np.arange(1.0, 10))[:, :, 0]
    assert set(1 + (np.diff(values) != 0).argmax(axis=1)) == {2, 3, 4, 5, 6}
