"""The emulators, against dense algebra and against models whose answer is known."""

import numpy as np
import pytest
from scipy import special

from smud_ray.inference.emulator.gaussian_process import GaussianProcess
from smud_ray.inference.emulator.kernels import Matern
from smud_ray.inference.emulator.kriging import Kriging
from smud_ray.inference.emulator.selection import select_kriging
from smud_ray.inference.emulator.stored import Interpolant
from smud_ray.inference.pooled.model.dates import responses_between

LENGTHS = np.array([0.7, 1.6])
KERNELS = [Matern(LENGTHS, 1), Matern(LENGTHS, 3)]


def scattered(count, seed=0):
    return np.random.default_rng(seed).standard_normal((count, 2))


def curved(points):
    a, b = points.T
    return np.column_stack([np.exp(0.4 * a) + b, np.sin(a) * b, a + 0.3 * b**2])


def matern(a, b, order=3):
    """The textbook form, with a Bessel function."""
    s, nu = np.linalg.norm((a[:, None] - b) / LENGTHS, axis=2), order + 0.5
    apart = np.where(s > 0, s, 1.0)
    return np.where(s > 0, 2 ** (1 - nu) / special.gamma(nu) * apart**nu * special.kv(nu, apart), 1)


def conditioned(kernel, inputs, points):
    """The weights (k, m) of the runs in the mean at the points, and the covariance there."""
    weights = np.linalg.solve(kernel(inputs, inputs), kernel(inputs, points)).T
    return weights, kernel(points, points) - weights @ kernel(inputs, points)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_that_the_matern_kernel_is_the_bessel_form_about_a_plane(order):
    a, b = scattered(5), scattered(4, 1)
    plane = 1 + (a / LENGTHS) @ (b / LENGTHS).T
    assert Matern(LENGTHS, order)(a, b) == pytest.approx(plane + matern(a, b, order))


@pytest.mark.parametrize("kernel", KERNELS)
def test_that_a_kernel_agrees_with_its_diagonal(kernel):
    points = scattered(6)
    assert kernel.diagonal(points) == pytest.approx(np.diagonal(kernel(points, points)))


@pytest.mark.parametrize("kernel", KERNELS)
def test_that_the_process_predicts_the_conditional_mean_and_variance(kernel):
    inputs, points = scattered(10), scattered(5, 1)
    outputs = curved(inputs)
    process = GaussianProcess.fit(kernel, inputs, outputs @ outputs.T)
    features, variance = process.features(points)
    weights, cov = conditioned(kernel, inputs, points)
    assert features @ process.basis(outputs) == pytest.approx(weights @ outputs, abs=1e-4)
    assert variance == pytest.approx(np.diagonal(cov), abs=1e-6)


@pytest.mark.parametrize("kernel", KERNELS)
def test_that_leave_one_out_errors_are_those_of_refitting(kernel):
    inputs = scattered(10)
    outputs, misses, variances = curved(inputs), [], []
    for left in np.eye(10, dtype=bool):
        weights, cov = conditioned(kernel, inputs[~left], inputs[left])
        misses.append((outputs[left] - weights @ outputs[~left])[0] / np.sqrt(cov.item()))
        variances.append(cov.item())
    process, misses = GaussianProcess.fit(kernel, inputs, outputs @ outputs.T), np.array(misses)
    errors = process.errors(outputs)
    assert errors.T @ errors == pytest.approx(misses.T @ misses / 10, rel=1e-3)
    loss = 10 * np.log((misses**2).sum() / 10) + np.log(variances).sum()
    assert process.loss == pytest.approx(loss, abs=1e-3)


@pytest.mark.parametrize("anchors", [[1.0, 6.0, 11.0], [1.0, 2.0, 12.0], [1.0, 15.0]])
def test_that_responses_between_dates_are_exact_for_a_level_and_for_its_integral(anchors):
    times = np.repeat([1.0, 2, 3, 5, 6, 7, 10, 11, 12, 15, 16], 2)
    gain, dates = np.tile([1.0, -3.0], 11), np.unique(times)[:-1]

    def responses(dates):
        since = np.maximum(times - np.array(dates)[:, None], 0)
        return gain * np.stack([since > 0, since], axis=1)

    found = responses_between(np.array(anchors), responses(anchors), times, dates)
    assert found == pytest.approx(responses(dates))


def dated(points):
    return np.column_stack([points, np.zeros(len(points))])


def kriging(points, order=3):
    metric = np.vstack([np.diag(1 / LENGTHS), np.zeros(2)])
    return Kriging.fit(dated(points), np.zeros(3), metric, order, 0.0, np.zeros(len(points)))


def bordered(inputs, points, order):
    """Universal kriging's weights and variances, from its system with Lagrange multipliers."""
    plane, there = (np.column_stack([np.ones(len(each)), each]) for each in (inputs, points))
    matrix = np.block([[matern(inputs, inputs, order), plane], [plane.T, np.zeros((3, 3))]])
    sides = np.hstack([matern(points, inputs, order), there])
    solved = np.linalg.solve(matrix, sides.T).T
    return solved[:, : len(inputs)], 1 - (solved * sides).sum(axis=1)


@pytest.mark.parametrize("order", [0, 1, 3])
def test_that_kriging_predicts_the_mean_and_variance_of_the_bordered_system(order):
    inputs, points = scattered(10), scattered(5, 1)
    found, (weights, variances) = kriging(inputs, order), bordered(inputs, points, order)
    features = found.features(dated(points))
    assert features @ found.weights == pytest.approx(weights, abs=1e-6)
    assert found.variance(features) == pytest.approx(variances, abs=1e-6)


def test_that_krigings_misses_are_those_of_refitting():
    inputs = scattered(10)
    outputs, found = curved(inputs), kriging(inputs)
    for i, left in enumerate(np.eye(10, dtype=bool)):
        weights, variance = bordered(inputs[~left], inputs[left], 3)
        missed = outputs[i] - weights[0] @ outputs[~left]
        assert found.misses(outputs)[i] == pytest.approx(missed, abs=1e-6)
        assert 1 / found.precision[i] == pytest.approx(variance[0], rel=1e-5)


@pytest.mark.parametrize("order", [0, 1, 3])
def test_that_krigings_jacobian_is_that_of_its_prediction(order):
    inputs, point = scattered(12), np.array([0.3, -0.4, 0.0])
    found = kriging(inputs, order)
    coefficients, steps = found.weights @ curved(inputs), 1e-5 * np.eye(2, 3)
    exact = (found.features(point + steps) - found.features(point - steps)) @ coefficients / 2e-5
    assert found.jacobian(point[None], coefficients)[0] == pytest.approx(exact, abs=1e-5)


def selected(points, outputs):
    size, none = points.shape[1], np.zeros(len(points))
    given = {"centre": np.zeros(size), "spread": np.ones(size), "slopes_at": np.zeros(size)}
    return select_kriging(points, outputs, **given, excess=none, focus=none + 1)


def test_that_a_linear_model_is_met_exactly_by_few_runs():
    inputs, points, matrix = dated(scattered(5)), dated(9 * scattered(9, 1)), scattered(3, 5)
    found = selected(inputs, outputs := 2 + inputs @ matrix)
    assert found.features(points) @ found.weights @ outputs == pytest.approx(2 + points @ matrix)


def test_that_unknowns_which_do_nothing_do_not_spoil_the_prediction():
    inputs, points = np.random.default_rng(0).standard_normal((2, 60, 9)) * (np.arange(9) < 8)
    inputs[:9] = 0.02 * np.eye(9, 9, -1)
    found = selected(inputs, outputs := 100 * curved(inputs[:, :2]))
    missed = found.features(points) @ found.weights @ outputs - 100 * curved(points[:, :2])
    assert np.median(np.abs(missed)) < 0.5


def test_that_rough_outputs_are_smoothed():
    inputs, points = dated(scattered(120)), dated(0.7 * scattered(50, 1))
    errors = np.random.default_rng(2).normal(0, 1, (120, 3))
    found = selected(inputs, outputs := 100 * curved(inputs[:, :2]) + errors)
    missed = found.features(points) @ found.weights @ outputs - 100 * curved(points[:, :2])
    assert missed.std() < 0.7


def test_that_a_stored_ensemble_is_interpolated_within_the_stated_error():
    inputs, points, every = scattered(60), 0.7 * scattered(50, 1), slice(None)
    found = Interpolant.fit(curved(inputs), inputs, np.ones(3))
    assert found(inputs, every) == pytest.approx(curved(inputs), abs=1e-2)
    missed = np.linalg.norm(found(points, every) - curved(points), axis=1)
    stated = np.array([np.linalg.norm(found.error(point[None], every)) for point in points])
    assert missed.max() < 0.02
    assert 0.1 < np.sqrt(np.mean((missed / stated) ** 2)) < 3
    assert found.is_remote(np.full(2, 9.0))
    assert not found.is_remote(np.zeros(2))
