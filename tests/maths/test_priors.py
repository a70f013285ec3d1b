import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import smud_ray as smud
from smud_ray.study.priors import Parameter, Prior

KINDS = [
    ({"uniform": [0.5, 4.0]}, stats.uniform(0.5, 3.5)),
    ({"uniform": [0.0, 4.0], "bounds": [1.0, math.inf]}, stats.uniform(1, 3)),
    ({"loguniform": [1e-13, 1e9]}, stats.loguniform(1e-13, 1e9)),
    ({"normal": [1e9, 1e7]}, stats.norm(1e9, 1e7)),
    ({"lognormal": [-30.0, 0.5]}, stats.lognorm(0.5, scale=math.exp(-30))),
    ({"normal": [3.0, 2.0], "bounds": [0.0, math.inf]}, stats.truncnorm(-1.5, math.inf, 3, 2)),
    ({"normal": [0.0, 1.0], "bounds": [40.0, 41.0]}, stats.truncnorm(40, 41)),
    ({"distribution": "beta", "a": 2, "b": 5}, stats.beta(2, 5)),
    ({"distribution": "gamma", "a": 0.5, "scale": 1e-9}, stats.gamma(0.5, scale=1e-9)),
    ({"distribution": "cauchy", "loc": 3}, stats.cauchy(3)),
    ({"distribution": "lognorm", "s": 1, "loc": 2}, stats.lognorm(1, 2)),
    ({"distribution": "cauchy", "bounds": [0, math.inf]}, stats.halfcauchy()),
    ({"distribution": "expon", "bounds": [50, 52]}, stats.truncexpon(2, loc=50)),
]


def prior_of(**specs):
    return Prior.of({name: Parameter(**spec) for name, spec in specs.items()})


@pytest.mark.parametrize(("spec", "exact"), KINDS)
def test_that_each_prior_has_scipys_quantiles_and_density(spec, exact):
    prior, scores = prior_of(x=spec), np.linspace(-4, 4, 17)[:, None]
    values = prior.from_scores(scores)
    np.testing.assert_allclose(values, exact.ppf(stats.norm.cdf(scores)), rtol=1e-8)
    np.testing.assert_allclose(prior.to_scores(values), scores, atol=1e-6)
    assert np.ptp(prior.log_density(values) - exact.logpdf(values[:, 0])) < 1e-8


@pytest.mark.parametrize(("spec", "exact"), KINDS)
def test_that_the_standard_density_is_normalised(spec, exact):
    prior = prior_of(x=spec, other={"normal": [0, 1]})
    values = np.column_stack([exact.ppf(np.linspace(0.01, 0.99, 9)), np.zeros(9)])
    stretch = prior.spread[0] * (values[:, 0] if prior.logarithmic[0] else 1)
    found = prior.standard_log_density(prior.to_standard(values))
    np.testing.assert_allclose(found[:, 0], exact.logpdf(values[:, 0]) + np.log(stretch), atol=1e-7)
    np.testing.assert_allclose(found[:, 1], stats.norm.logpdf(0))
    assert prior.standard_log_density(prior.to_standard(prior.low) - 1)[0] == -np.inf


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ({"distribution": "norm", "loc": 2, "scale": 3}, {"normal": [2, 3]}),
        ({"distribution": "lognorm", "s": 0.5, "scale": math.e}, {"lognormal": [1, 0.5]}),
        ({"distribution": "uniform", "loc": 2, "scale": 3}, {"uniform": [2, 5]}),
        ({"distribution": "loguniform", "a": 2, "b": 30}, {"loguniform": [2, 30]}),
    ],
)
def test_that_scipys_names_for_our_kinds_mean_the_same(theirs, ours):
    np.testing.assert_equal(vars(prior_of(x=theirs)), vars(prior_of(x=ours)))


def test_that_guesses_and_units_are_listed_by_scalar():
    prior = prior_of(
        a={"normal": [0, 1], "size": 2, "guess": [1, 2], "unit": "m"},
        b={"normal": [0, 1], "size": 2, "guess": 3},
        c={"uniform": [0, 1]},
    )
    np.testing.assert_equal(prior.guess, [1, 2, 3, 3, np.nan])
    assert prior.units == ("m", "m", "", "", "")


@given(
    st.sampled_from(["uniform", "loguniform", "normal", "lognormal"]),
    st.floats(-13, 9),
    st.floats(1e-6, 1e3),
)
def test_that_no_score_leaves_the_bounds(kind, power, width):
    bounds = [10**power, 10**power * (1 + width)]
    spec = {kind: bounds} if "uniform" in kind else {kind: [0.0, 10.0], "bounds": bounds}
    prior = prior_of(x=spec)
    values = prior.from_scores(np.array([[-40.0], [-8.0], [0.0], [8.0], [40.0]]))
    assert ((bounds[0] <= values) & (values <= bounds[1])).all()
    assert np.isfinite(prior.to_scores(values)).all()
    assert prior.log_density(np.array([[bounds[1] * 2]]))[0] == -np.inf


def test_that_a_vector_is_numbered_and_shares_its_settings():
    prior = prior_of(
        xi={"normal": [0, 1], "size": 2, "drifts": False},
        rate={"uniform": [0, 1], "drifts": "gradual"},
    )
    assert prior.names == ("xi[0]", "xi[1]", "rate")
    assert prior.shifts.tolist() == prior.gradual.tolist() == [False, False, True]


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        ({}, "exactly one prior"),
        ({"uniform": [0, 1], "normal": [0, 1]}, "exactly one prior"),
        ({"uniform": [1, 1]}, "low below high"),
        ({"uniform": [0, math.inf]}, "finite"),
        ({"uniform": [-1e308, 1e308]}, "too wide"),
        ({"normal": [0, 0]}, "deviation above 0"),
        ({"loguniform": [0, 1]}, "above 0"),
        ({"lognormal": [0, 1], "bounds": [-2, -1]}, "empty inside its bounds"),
        ({"lognormal": [1000, 200]}, "of the logarithm"),
        ({"normal": [0, 1], "bounds": [math.nan, 1]}, "bounds"),
        ({"uniform": [0, 1], "drifts": "yes"}, "gradual"),
        ({"uniform": [0, 1], "guess": 2}, "outside the prior"),
        ({"lognormal": [0, 1], "guess": 0}, "outside the prior"),
        ({"uniform": [0, 1], "size": 3, "guess": [0, 1]}, "a list of 3"),
        ({"uniform": [0, 1], "a": 2}, "unknown key"),
        ({"distribution": "gama", "a": 2}, "Did you mean 'gamma'"),
        ({"distribution": "poisson", "mu": 2}, "discrete"),
        ({"distribution": "beta", "a": 2}, "b is missing"),
        ({"distribution": "beta", "alpha": 2}, "takes a, b, loc, scale"),
        ({"distribution": "beta", "a": -2, "b": 1}, "not defined"),
        ({"distribution": "beta", "a": 2, "b": 1, "bounds": [2, 3]}, "empty inside"),
        ([0, 1], "for a constant one number"),
    ],
)
def test_that_a_bad_prior_is_refused_with_its_name_and_the_cure(spec, words):
    with pytest.raises(smud.InputError, match=f"(?s)depth.*{words}"):
        smud.Study(print, {"depth": spec}, {"time": "t", "sigma": 1})
