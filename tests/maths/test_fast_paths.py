"""Each fast way beside the plain definition."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import gaussian_kde
from threadpoolctl import threadpool_limits

import smud_ray as smud
from smud_ray.inference import summaries
from smud_ray.inference.dci.diagnostics import diagnose
from smud_ray.inference.dci.kde import kernel_compiled, kernel_pairs, kernel_tiles
from smud_ray.inference.dci.kde.kernel_tiles import Box
from smud_ray.inference.dci.pca import principal_components


def defined(targets, sources, weights):
    return logsumexp(-((targets[:, None] - sources) ** 2).sum(axis=2) / 2, axis=1, b=weights)


def sample(shape, members, components):
    rng = np.random.default_rng(0)
    normal, weights = rng.standard_normal((members, components)), rng.random(members)
    return {
        "normal": (normal, weights),
        "heavy tails": (rng.standard_t(2, normal.shape), weights),
        "two clumps": (normal + 60.0 * (weights[:, None] < 0.3), weights),
        "sharp weights": (normal, np.exp(-30 * (normal**2).sum(axis=1)) * (weights < 0.9)),
    }[shape]


def assert_equal_to_scipy(qoi, weights, tolerance):
    """At the faintest densities, which are the hardest, and at others."""
    predicted = smud.wdci(qoi, weights).predicted
    order = np.argsort(predicted)
    order = order[predicted[order] > 1e-280]
    rows = np.concatenate([order[:60], order[:: len(order) // 120]])
    exact = gaussian_kde(qoi.T, weights=weights)(qoi[rows].T)
    np.testing.assert_allclose(predicted[rows], exact, rtol=tolerance)


@pytest.mark.parametrize("shape", ["normal", "heavy tails", "two clumps", "sharp weights"])
@pytest.mark.parametrize("components", [1, 2, 3, 4])
def test_that_thousands_of_members_equal_scipy(shape, components):
    assert_equal_to_scipy(*sample(shape, 5_003, components), 1e-9)


@pytest.mark.parametrize(("members", "tolerance"), [(30_000, 1e-9), (80_000, 1e-5)])
def test_that_very_many_members_equal_scipy(members, tolerance):
    assert_equal_to_scipy(*sample("normal", members, 3), tolerance)


@pytest.mark.parametrize("count", [1, 7, 512, 1_100])
def test_that_the_compiled_loop_is_the_definition(count):
    points, weights = sample("heavy tails", count, 3)
    found = np.log(kernel_compiled.own_sums(points, weights))
    np.testing.assert_allclose(found, defined(points, points, weights), rtol=0, atol=1e-10)


def test_that_another_process_loads_the_loop_and_does_not_compile_it():
    kernel_compiled.own_sums(np.zeros((2, 3)), np.ones(2))
    script = (
        "import numpy as np; from smud_ray.inference.dci.kde import kernel_compiled as k;"
        "k.own_sums(np.zeros((2, 3)), np.ones(2)); print(len(k._compiled.stats.cache_misses))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "0"


@pytest.mark.parametrize("tiles", [(5,), (4, 2), (3, 2, 1)])
def test_that_tiles_stay_within_their_own_bound_on_the_error(tiles):
    rng, box = np.random.default_rng(0), Box(np.zeros(len(tiles)), tiles)
    sources, targets = 6 * rng.random((2, 400, len(tiles))) * tiles
    given = targets, sources / 2, rng.random(400)
    miss = np.abs(box.sums(*given) - np.exp(defined(*given)))
    assert (miss <= box.errors(*given)).all()
    assert miss.max() < 1e-9


def test_that_pairs_are_the_definition_however_far_apart(monkeypatch):
    monkeypatch.setattr(kernel_pairs, "_FEW_PAIRS", 0)
    sources, weights = sample("heavy tails", 900, 2)
    targets = np.vstack([3 * sources[:500], sources[:50] + 1e3])
    given, exact = (targets, 3 * sources, np.log(weights)), defined(targets, 3 * sources, weights)
    nothing = np.full(len(targets), -np.inf)
    for found in (kernel_pairs.all_pairs(*given), kernel_pairs.near_pairs(*given, nothing)):
        np.testing.assert_allclose(found, exact, rtol=1e-12, atol=1e-10)


@pytest.mark.parametrize("shape", [(300, 40), (30, 400), (50, 3)])
def test_that_the_principal_components_are_those_of_a_full_svd(shape):
    rng = np.random.default_rng(0)
    mixing = rng.normal(size=(20, shape[1])) * 0.6 ** np.arange(20)[:, None]
    outputs = 50 + rng.normal(size=(shape[0], 20)) @ mixing
    data, sigma = rng.normal(50, 1, shape[1]), rng.uniform(0.5, 2, shape[1])
    weights = rng.dirichlet(np.ones(shape[0]))
    residuals = (outputs - data) / sigma
    centred = np.sqrt(weights)[:, None] * (residuals - weights @ residuals)
    _, spreads, directions = np.linalg.svd(centred, full_matrices=False)

    found = principal_components(outputs, data, sigma, weights, 3)

    signs = np.sign(np.diag(directions[:3] @ found.directions))
    np.testing.assert_allclose(found.qoi, residuals @ directions[:3].T * signs, atol=1e-7)
    np.testing.assert_allclose(found.variances, spreads[:3] ** 2, rtol=1e-9)


def test_that_the_diagnostic_task_makes_no_copy_of_the_outputs():
    rng = np.random.default_rng(0)
    outputs = rng.normal(size=(1_000, 3)) @ rng.normal(size=(3, 3_000))
    outputs.flags.writeable = False
    tracemalloc.start()
    found = diagnose(outputs, np.zeros(3_000), np.full(3_000, 9.0), np.full(1_000, 1e-3), 3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.components == 3
    assert peak < outputs.nbytes / 8


def test_that_the_threads_of_an_earlier_call_change_no_digit_of_a_later_one():
    points, weights = sample("normal", 2_500, 1)
    box, found = Box.cheapest(points, len(points) ** 2), []
    for threads in (1, 4):
        kernel_tiles._tables.cache_clear()
        with threadpool_limits(threads):
            box.sums(points, points, weights)
        with threadpool_limits(1):
            found.append(box.sums(points, points, weights))
    np.testing.assert_array_equal(*found)


@pytest.mark.parametrize("members", [1, 40, 5000])
def test_forecast_edges_are_the_quantiles_of_all_noisy_draws(members):
    rng = np.random.default_rng(0)
    outputs, weights = rng.normal(size=(members, 100)), rng.dirichlet(np.ones(members))
    floor, relative = rng.random(100), np.where(np.arange(100) < 50, 0.0, 0.8)
    found = summaries.predictive_band(outputs, weights, floor, relative, np.random.default_rng(1))

    rng = np.random.default_rng(1)
    exact = outputs[summaries.resample(weights, 2000, rng)]
    noise = summaries._even_normal(rng)[:, None] * np.maximum(floor, relative * np.abs(exact))
    edges = np.quantile(exact + noise, [0.05, 0.95], axis=0, method="hazen")
    np.testing.assert_allclose([found.low, found.high], edges, atol=1e-12)
