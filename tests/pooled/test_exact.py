"""The whole method, against posteriors that are worked out on a grid or in closed form."""

import numpy as np
import pandas as pd
import pytest
from pooled.toys import RISE, changes, curve, last, level, noisy, rise
from scipy import stats

import smud_ray as smud

DAYS = np.arange(1.0, 25)
UPDATES = ["bayesian", "data_consistent"]
# Of the interval's width. The emulator may move an edge by a third of a deviation, which is 10% of
# it, and 1,000 draws place a 5% point within 2%.
TOLERANCE = 0.15


def run(advance, priors, data, sigma, window, noise="independent", seed=0, **method):
    table = pd.DataFrame({"time": np.arange(1, len(data) + 1), "y": data})
    observations = {"file": table, "window": window, "sigma": sigma, "noise": noise}
    study = smud.Study({"python": advance, "batched": True}, priors, observations, method)
    return smud.run(study, seed=seed, address="inline")


def log_likelihood(outputs, data, sigma):
    return -(((outputs - data) / sigma) ** 2).sum(axis=-1) / 2


def normalised(logs):
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()


def edges(values, weights):
    return np.quantile(values, [0.05, 0.95], weights=weights, method="inverted_cdf")


def assert_interval(result, name, values, weights):
    """The interval and the mean are those of the exact density."""
    found, exact = last(result, name), edges(values, weights)
    expected = [exact[0], (values * weights).sum(), exact[1]]
    assert [found.low, found["mean"], found.high] == pytest.approx(
        expected, abs=TOLERANCE * np.ptp(exact)
    )


def assert_density(result, mesh, logs):
    """The point is also its peak, and the interval is made of the members' own quantiles."""
    members = result.members()
    for name, values in mesh.items():
        assert_interval(result, name, values, normalised(logs))
        found = last(result, name)
        peak = values.flat[logs.argmax()]
        assert found.mud == pytest.approx(peak, abs=TOLERANCE * (found.high - found.low))
        assert [found.low, found.high] == pytest.approx(edges(members[name], members.weight))


def grid(**axes):
    return dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True))


def on_grid(formula, mesh, times):
    return formula(times, **{name: values[..., None] for name, values in mesh.items()})


@pytest.mark.parametrize("update", UPDATES)
@pytest.mark.parametrize("sigma", [2.0, 6.0])
def test_that_a_normal_prior_counts_as_the_update_says(update, sigma):
    data, mesh = noisy(level(DAYS[:12], 3), sigma), grid(level=np.linspace(-8, 12, 4001))
    result = run(curve(level), {"level": {"normal": [0, 1]}}, data, sigma, 4, update=update)
    logs = log_likelihood(on_grid(level, mesh, DAYS[:12]), data, sigma)
    # The predicted density cancels the prior where the data say more than the prior does.
    if update == "bayesian" or sigma**2 > len(data):
        logs += stats.norm.logpdf(mesh["level"])
    assert_density(result, mesh, logs)


@pytest.mark.parametrize("update", UPDATES)
@pytest.mark.parametrize(("count", "sigma"), [(24, 0.1), (12, 0.25)])
def test_that_a_curved_model_gives_the_density_on_a_grid(update, count, sigma):
    data = noisy(rise(DAYS[:count], 3, 0.2), sigma)
    mesh = grid(top=np.linspace(1, 5, 1500), pace=np.linspace(0.05, 1, 800))
    logs = log_likelihood(on_grid(rise, mesh, DAYS[:count]), data, sigma)
    assert_density(run(curve(rise), RISE, data, sigma, 6, update=update), mesh, logs)


@pytest.mark.parametrize("update", UPDATES)
def test_that_scipy_priors_give_the_density_on_a_grid(update):
    priors = {
        "top": {"distribution": "gamma", "a": 6, "scale": 0.4},
        "pace": {"distribution": "beta", "a": 2, "b": 5},
    }
    data = noisy(rise(DAYS[:8], 3, 0.2), 0.6)
    mesh = grid(top=np.linspace(0.5, 8, 500), pace=np.linspace(0.002, 0.998, 500))
    logs = log_likelihood(on_grid(rise, mesh, DAYS[:8]), data, 0.6)
    logs += stats.gamma.logpdf(mesh["top"], 6, scale=0.4) + stats.beta.logpdf(mesh["pace"], 2, 5)
    assert_density(run(curve(rise), priors, data, 0.6, 4, update=update), mesh, logs)


def test_that_counts_which_are_all_0_give_an_exponential_density():
    mesh = grid(level=np.linspace(0, 1, 4001))
    result = run(curve(level), {"level": {"uniform": [0, 5]}}, 0 * DAYS, "estimate", 6, "poisson")
    assert_density(result, mesh, -len(DAYS) * mesh["level"])


def test_that_many_parameters_which_the_data_do_not_touch_keep_their_prior():
    priors, data = {"x": {"uniform": [0, 1], "size": 40}}, noisy(0 * DAYS[:6] + 0.5, 0.1)
    result = run(curve(lambda t, x: level(t, x[:, :1])), priors, data, 0.1, 6)
    idle = result.estimates[1:]
    assert (idle.high - idle.low).mean() == pytest.approx(0.9, rel=TOLERANCE)
    assert (idle.high - idle.low).min() > 0.7


def test_that_an_unknown_sigma_gives_students_t():
    data, mesh = noisy(level(DAYS[:8], 3), 1.0), grid(level=np.linspace(-5, 10, 6001))
    result = run(curve(level), {"level": {"uniform": [-5, 10]}}, data, "estimate", 4)
    assert_density(result, mesh, stats.t.logpdf(mesh["level"], 7, data.mean(), stats.sem(data)))


def with_shift(formula, mesh, log_prior, data, sigma):
    """The weights of each date and of the values after it, for a model with no state.

    Each time but the last is an equally likely date. The parameters that move take fresh values
    from their priors, and each number of them is equally likely.
    """
    each = -(((on_grid(formula, mesh, DAYS) - data) / sigma) ** 2) / 2
    before = np.moveaxis(np.cumsum(each, axis=-1), -1, 0)[:-1]
    after, prior = each.sum(axis=-1) - before, normalised(log_prior)
    before, after = prior * np.exp(before), np.exp(after)
    choices = {(1,): 1.0} if len(mesh) == 1 else {(1,): 0.25, (2,): 0.25, (1, 2): 0.5}
    weights = 0
    for moved, probability in choices.items():
        kept = tuple(axis for axis in range(len(mesh)) if axis + 1 not in moved)
        fresh = prior.sum(axis=kept, keepdims=True)
        weights += probability * before.sum(axis=moved, keepdims=True) * fresh * after
    return weights / weights.sum()


def assert_shift(result, mesh, weights):
    [change] = changes(result)
    for name, values in mesh.items():
        assert_interval(result, name, values, weights.sum(axis=0))
    cumulative = np.append(0, np.cumsum(weights.reshape(len(weights), -1).sum(axis=1)))
    for key, share in (("low", 0.05), ("time", 0.5), ("high", 0.95)):
        date = round(change[key])
        assert cumulative[date - 1] - 0.04 < share < cumulative[date] + 0.04


@pytest.mark.parametrize("update", UPDATES)
@pytest.mark.parametrize("prior", [{"uniform": [-4, 6]}, {"normal": [0, 2]}])
def test_that_a_shift_in_a_level_gives_the_density_on_a_grid(update, prior):
    data, mesh = noisy(np.where(DAYS > 14, 3, 0), 1.0), grid(level=np.linspace(-4, 6, 2001))
    counts = "normal" in prior and update == "bayesian"
    weights = with_shift(level, mesh, counts * stats.norm.logpdf(mesh["level"], 0, 2), data, 1.0)
    assert_shift(run(curve(level), {"level": prior}, data, 1.0, 6, update=update), mesh, weights)


@pytest.mark.parametrize(
    ("update", "after"), [("bayesian", (2.0, 0.2)), ("data_consistent", (3.0, 0.08))]
)
def test_that_a_shift_in_a_curved_model_gives_the_density_on_a_grid(update, after):
    data = noisy(np.where(DAYS > 14, rise(DAYS, *after), rise(DAYS, 3, 0.2)), 0.05)
    mesh = grid(top=np.linspace(1, 5, 800), pace=np.linspace(0.05, 1, 800))
    weights = with_shift(rise, mesh, 0 * mesh["top"], data, 0.05)
    # The upper end of `top` lies in a long, thin tail, which takes more draws than the default.
    assert_shift(run(curve(rise), RISE, data, 0.05, 6, update=update, members=4000), mesh, weights)


def tank(params, state, t0, times):
    """It starts empty, fills at the rate `inflow`, and drains by the share `leak`."""
    inflow, leak = (np.reshape(params[name], (-1, 1)) for name in ("inflow", "leak"))
    full, held = inflow / leak, 0.0 if state is None else state
    found = full + (held - full) * np.exp(-leak * (times - t0))
    return {"y": found}, found[:, -1:]


def tank_record(inflows, leak, dates, count):
    """The outputs (k, count), with an inflow for each stretch between the dates."""
    state, parts = None, []
    for inflow, first, end in zip(inflows, [0, *dates], [*dates, count], strict=True):
        times = np.arange(first + 1, end + 1)
        found, state = tank({"inflow": inflow, "leak": leak}, state, first, times)
        parts.append(found["y"])
    return np.hstack(parts)


@pytest.mark.parametrize(
    ("update", "dates"),
    [("data_consistent", []), ("bayesian", [43]), ("data_consistent", [43, 218])],
)
def test_that_a_long_stream_keeps_its_density_when_the_origin_moves(update, dates):
    count, sigma, inflows = 256, 0.3, [1.0, 4.0, -1.0][: len(dates) + 1]
    data = noisy(tank_record(inflows, 0.05, dates, count)[0], sigma)
    priors = {"inflow": {"normal": [1, 1]}, "leak": {"uniform": [0.01, 0.2], "drifts": False}}
    result = run(tank, priors, data, sigma, 4, update=update)
    assert any("move_origin" in each["controls"] for each in result.to_dict()["windows"])
    assert [change["time"] for change in changes(result)] == dates
    # The dates are sure. For a given leak the outputs are linear in the inflows.
    leak, units = np.linspace(0.04, 0.06, 2000), np.eye(len(inflows))
    design = np.stack([tank_record(unit, leak, dates, count) for unit in units], axis=1) / sigma
    precision = design @ design.transpose(0, 2, 1) + units * (update == "bayesian")
    pull = design @ data / sigma + (update == "bayesian")
    cov = np.linalg.inv(precision)
    mean = np.einsum("kij,kj->ki", cov, pull)
    weights = normalised(((mean * pull).sum(axis=1) + np.linalg.slogdet(cov)[1]) / 2)
    assert_interval(result, "leak", leak, weights)
    scores = stats.norm.ppf(np.arange(0.5, 200) / 200)
    latest = mean[:, -1:] + np.sqrt(cov[:, -1, -1:]) * scores
    assert_interval(result, "inflow", latest, np.outer(weights, np.full(200, 1 / 200)))
