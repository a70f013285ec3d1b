"""The emulators, against dense algebra and against models whose answer is known."""

import numpy as np
import pytest
from scipy import special

from smud_ray.inference.emulator.gaussian_process import GaussianProcess, most_informative
from smud_ray.inference.emulator.kernels import Matern, Remainder
from smud_ray.inference.emulator.linear import Linear, responses_between
from smud_ray.inference.emulator.local import Emulator
from smud_ray.inference.emulator.stored import Interpolant

LENGTHS = np.array([0.7, 1.6])
KERNELS = [Matern(LENGTHS, 1), Matern(LENGTHS, 3), Remainder(LENGTHS, np.array([0.05, 0.02]))]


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


def test_that_the_remainder_is_the_process_given_its_value_and_gradient():
    points, stencil = scattered(6), np.vstack([np.zeros(2), 0.01 * np.eye(2), -0.01 * np.eye(2)])
    given = np.array([[1, 0, 0, 0, 0], [0, 50, 0, -50, 0], [0, 0, 50, 0, -50]])
    cross, own = given @ matern(stencil, points), given @ matern(stencil, stencil) @ given.T
    exact = matern(points, points) - cross.T @ np.linalg.solve(own, cross)
    assert Remainder(LENGTHS, np.zeros(2))(points, points) == pytest.approx(exact, abs=1e-4)


def test_that_the_remainder_allows_for_the_error_of_a_forward_difference():
    step, nudge = 0.05, 0.002
    # A central difference at the origin, less the forward one.
    points = np.array([[nudge, 0], [-nudge, 0], [step, 0], [0, 0]])
    error = np.array([0.5 / nudge, -0.5 / nudge, -1 / step, 1 / step])
    steps, far = np.array([step, 0.0]), np.array([[1.0, 0.0]])
    added = Remainder(LENGTHS, steps)(far, far) - Remainder(LENGTHS, 0 * steps)(far, far)
    assert added.item() == pytest.approx(error @ matern(points, points) @ error, rel=0.02)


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


def test_that_each_new_run_removes_the_most_variance():
    kernel, inputs, points = KERNELS[0], scattered(4), scattered(15, 1)
    features = GaussianProcess.fit(kernel, inputs, np.eye(4)).features(points)[0]
    chosen = []
    for _ in range(3):
        left = {
            i: np.trace(conditioned(kernel, np.vstack([inputs, points[[*chosen, i]]]), points)[1])
            for i in set(range(15)) - set(chosen)
        }
        chosen.append(min(left, key=left.get))
    assert most_informative(kernel, features, points, 3).tolist() == chosen


@pytest.mark.parametrize("steps", [[[0.1, 0], [0, -0.2]], [[0, 0.1], [2, 0]], [[1, 1], [0, 0.1]]])
def test_that_steps_in_any_directions_give_the_jacobian(steps):
    jacobian, points = scattered(3).T, 1 + np.vstack([np.zeros(2), steps])
    linear, others = Linear.through(points, 4 + points @ jacobian), scattered(5, 1)
    assert linear(others, np.zeros(5)) == pytest.approx(4 + others @ jacobian)


def test_that_a_dated_linearisation_is_the_same_about_another_centre_and_date():
    times, dates = np.arange(1.0, 7), np.arange(1.0, 5)

    def model(points, dates):
        return points[:, :1] + points[:, 1:] * (times > dates[:, None])

    after = times > dates[:, None]
    table = np.stack([0.5 * after, 1.0 * after], axis=1)
    centre, moved = np.array([1.0, 0.5]), np.array([-1.0, 2.0])
    jacobian = np.vstack([np.ones(6), after[0]])
    outputs = model(centre[None], dates[:1])[0]
    first = Linear(centre, outputs, jacobian, dates, np.array([1]), table - table[0])
    jacobian = np.vstack([np.ones(6), after[2]])
    second = first.about(moved, 3.0, model(moved[None], dates[2:3])[0], jacobian)
    for linear in (first, second):
        assert linear(scattered(4), dates) == pytest.approx(model(scattered(4), dates))


@pytest.mark.parametrize("anchors", [[1.0, 6.0, 11.0], [1.0, 2.0, 12.0], [1.0, 15.0]])
def test_that_responses_between_dates_are_exact_for_a_level_and_for_its_integral(anchors):
    times = np.repeat([1.0, 2, 3, 5, 6, 7, 10, 11, 12, 15, 16], 2)
    gain, dates = np.tile([1.0, -3.0], 11), np.unique(times)[:-1]

    def responses(dates):
        since = np.maximum(times - np.array(dates)[:, None], 0)
        return gain * np.stack([since > 0, since], axis=1)

    found = responses_between(np.array(anchors), responses(anchors), times, dates)
    assert found == pytest.approx(responses(dates))


def local(model, count):
    steps, points = np.full(2, 1e-3), scattered(count)
    stencil = np.vstack([np.zeros(2), np.diag(steps)])
    linear, none = Linear.through(stencil, model(stencil)), np.zeros(count)
    spread, runs = np.array([1.0, 1.0, 1e-3]), (points, none, model(points))
    return Emulator.fit(linear, 0.0, steps, spread, runs, lambda x: x / 0.01, none)


def test_that_a_linear_model_is_emulated_with_no_error():
    emulator, points = local(lambda x: 2 + x @ scattered(3, 5).T, 3), scattered(9, 1)
    assert emulator(points, np.zeros(9)) == pytest.approx(2 + points @ scattered(3, 5).T)
    assert not emulator.errors.any()


@pytest.mark.parametrize(("count", "share"), [(8, 0.5), (30, 0.1)])
def test_that_a_curved_model_is_emulated_within_the_stated_error(count, share):
    emulator, points, dates = local(curved, count), scattered(300, 1), np.zeros(300)
    missed, straight = (
        np.linalg.norm(each(points, dates) - curved(points), axis=1)
        for each in (emulator, emulator.straight())
    )
    stated = np.sqrt(emulator.remainder(points, dates)[1] * (emulator.errors**2).sum())
    assert missed.mean() < share * straight.mean()
    assert 0.2 < np.sqrt(np.mean((missed / stated) ** 2)) < 3


def test_that_the_tangent_of_an_emulator_is_that_of_the_model():
    point = np.array([0.6, -0.5])
    stencil = point + np.vstack([np.zeros(2), 1e-6 * np.eye(2)])
    exact, found = Linear.through(stencil, curved(stencil)), local(curved, 40).tangent(point, 0.0)
    assert found.outputs == pytest.approx(exact.outputs, abs=2e-3)
    assert found.jacobian == pytest.approx(exact.jacobian, abs=0.01)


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
