import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import smud_ray
from smud_ray import InputError, Study
from smud_ray.forward.joint_prior import joint_prior
from smud_ray.study.correlation import KERNELS, FieldRoot
from smud_ray.study.study import spec_of

LINES = {"a": {"normal": [1, 2]}, "B": {"lognormal": [0, 0.5]}, "c": {"uniform": [0, 1]}, "d": 3}
TIMES = np.arange(1.0, 9)
CSV = "a,B\n4,0.8\n0.8,0.25\n"
PEST = "2 2 1\n4 0.34743559\n0.34743559 4.7152924D-2\n* row and column names\nA\nb\n"


def line(params, state, t0, times):
    return {"y": params["a"] + params["b"] * times}, None


def prior_of(folder, parameters=LINES, **prior):
    study = Study(line, parameters, {"sigma": 1}, prior=prior or None, folder=folder)
    return joint_prior(spec_of(study), spec_of(study).parameters)


def fitted(times, values, parameters, out=None, **tables):
    data = {"file": pd.DataFrame({"time": times, "y": values}), "sigma": 0.5}
    return smud_ray.run(Study(line, parameters, data, **tables), out=out, address="inline")


def moments(result):
    members = result.members()
    values, weights = members[["a", "b"]].to_numpy(), members["weight"].to_numpy()
    return weights @ values, np.cov(values.T, aweights=weights)


@pytest.mark.parametrize("kernel", KERNELS)
def test_that_a_large_field_has_its_kernel(kernel):
    points = np.random.default_rng(0).random((1600, 2)) / 0.1
    points[-1] = points[0]
    root, units = FieldRoot(points, kernel), np.eye(len(points))[::100]
    wanted = KERNELS[kernel](cdist(points[::100], points))
    assert root.times(root.transposed_times(units)) == pytest.approx(wanted, abs=0.01)


@pytest.mark.parametrize(
    "text",
    [
        CSV,
        ",a,B\nB,0.8,0.25\na,4,0.8\n",
        "name;a;B\r\na;4;0,8\r\nB;0,8;0,25\r\n",
        "a,d,B\n4,0,0.8\n0,1,0\n0.8,0,0.25\n",
        "a,B,\n4,0.8,\n,,\n0.8,0.25,\n",
        PEST,
        "2 2 2\n.34743559 .047152924 4 .34743559\n* row names\nb\na\n* column names\na\nb\n",
    ],
)
def test_the_forms_of_a_covariance(tmp_path, text, caplog):
    (tmp_path / "p.cov").write_text(text)
    prior = prior_of(tmp_path, covariance="p.cov")
    assert prior.spread[:2] == pytest.approx([2, 0.5])
    wanted = np.array([[1, 0.8, 0], [0.8, 1, 0], [0, 0, 1]])
    assert prior.score_root.T @ prior.score_root == pytest.approx(wanted, abs=1e-5)
    assert not caplog.text


def test_that_its_variances_replace_those_of_the_lines(tmp_path, caplog):
    (tmp_path / "p.cov").write_text("2 2 -1\n9\n1\n* row and column names\na\nb\n")
    assert prior_of(tmp_path, covariance="p.cov").spread[:2] == pytest.approx([3, np.log(10)])
    assert "a has the deviation 3, and not 2" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        (CSV.replace("B", "BB"), "names 'BB', which is no parameter"),
        (CSV.replace("B", "a"), "names 'a' twice"),
        (CSV.replace("0.25", "x"), "line 3: 'x' is no number"),
        (CSV.replace("0.25", "0"), "the variance of 'B' is 0"),
        (CSV.replace("4,0.8", "4,0.1"), "Make the matrix symmetric"),
        (CSV.replace("0.8", "3"), "contradict one another"),
        (CSV + "1,2\n", "2 columns and 3 rows"),
        (PEST.replace("4 ", ""), "line 4: 3 numbers stand before the names"),
        (PEST.replace("b\n", ""), "line 4: 1 names follow"),
        (PEST.replace("2 2 1", "2 2 2"), "line 1: with the code 2"),
    ],
)
def test_a_faulty_covariance(tmp_path, text, message):
    (tmp_path / "p.cov").write_text(text)
    with pytest.raises(InputError, match=rf"\[prior\] covariance: .*p.cov.*{message}"):
        prior_of(tmp_path, covariance="p.cov")


@pytest.mark.parametrize("text", ["id,Y,x\n7,0,0\n8,4,3\n", "cell,east,north\n7,0,0\n8,3,4\n"])
def test_that_labels_are_no_coordinates(tmp_path, text):
    (tmp_path / "cells.csv").write_text(text)
    field = {"normal": [0, 1], "guess": [1, 2], "correlation": {"points": "cells.csv", "length": 5}}
    prior = prior_of(tmp_path, {"k": field})
    assert prior.names == ("k[0]", "k[1]")
    assert (prior.score_root.T @ prior.score_root)[0, 1] == pytest.approx(np.exp(-1), abs=1e-5)


@pytest.mark.parametrize(
    ("text", "line", "field", "message"),
    [
        ("x,y\n0,0\n1,\n", {}, {}, "a coordinate is missing"),
        ("a,b,c,d\n0,0,0,0\n", {}, {}, "Call the coordinates x, y and z"),
        ("x\n0\n1\n", {"size": 3}, {}, "there are 2 points"),
        ("x\n0\n1\n", {"guess": [1, 2, 3]}, {}, "a list of 2"),
        ("x\n0\n1\n", {}, {"length": [1, 2]}, "Give one length"),
        ("x\n0\n1\n", {}, {"length": 0}, "a distance above 0"),
        ("x\n0\n1\n", {}, {"kernel": "spherical"}, "'exponential'"),
        ("x\n0\n1\n", {}, {"points": "cell.csv"}, "cells.csv"),
    ],
)
def test_a_faulty_field(tmp_path, text, line, field, message):
    (tmp_path / "cells.csv").write_text(text)
    spec = {"normal": [0, 1], "correlation": {"points": "cells.csv", "length": 1} | field} | line
    with pytest.raises(InputError, match=rf"\[parameters\] k.*{message}"):
        prior_of(tmp_path, {"k": spec})


@pytest.mark.parametrize("update", ["bayesian", "data_consistent"])
def test_that_few_parameters_have_their_exact_posterior(tmp_path, update):
    (tmp_path / "p.csv").write_text("a,b\n1,0.8\n0.8,1\n")
    lines, tables = {name: {"normal": [0, 1]} for name in "ab"}, {"prior": {"covariance": "p.csv"}}
    given = ([2.0], [4.0], lines, tmp_path / "run")
    result = fitted(*given, method={"update": update}, folder=tmp_path, **tables)
    prior, design = np.array([[1, 0.8], [0.8, 1]]), np.array([1, 2])
    cross, predicted = prior @ design, design @ prior @ design
    total = predicted + 0.25 * (update == "bayesian")
    removed = 1 / total if update == "bayesian" else (1 - 0.25 / total) / total
    assert result.estimates["mud"].to_numpy() == pytest.approx(cross * 4 / total, abs=1e-3)
    assert moments(result)[1] == pytest.approx(prior - np.outer(cross, cross) * removed, abs=0.015)
    (tmp_path / "p.csv").write_text("a,b\n1,0.7\n0.7,1\n")
    with pytest.raises(InputError, match="another study: its digest of the files"):
        fitted(*given, method={"update": update}, folder=tmp_path, **tables)


@pytest.mark.parametrize("spec", [{"normal": [0, 5]}, {"uniform": [-5, 5]}])
def test_that_a_second_season_agrees_with_one_run_over_both(tmp_path, spec):
    first, second = 1 + 0.5 * TIMES + np.random.default_rng(0).normal(0, 0.5, (2, len(TIMES)))
    lines = {"a": spec, "b": spec}
    fitted(TIMES, first, lines, tmp_path)
    mean, covariance = moments(fitted(TIMES, second, lines, prior={"from": tmp_path}))
    design = np.column_stack([np.ones(2 * len(TIMES)), np.tile(TIMES, 2)])
    wanted = 0.25 * np.linalg.inv(design.T @ design)
    missed = mean - np.linalg.lstsq(design, np.append(first, second))[0]
    assert np.abs(missed / np.sqrt(wanted.diagonal())).max() < 0.1
    assert covariance == pytest.approx(wanted, rel=0.12)
    with pytest.raises(InputError, match="a reaches beyond this study's prior"):
        prior_of(tmp_path, {"a": {"uniform": [3, 4]}}, **{"from": "."})
    with pytest.raises(InputError, match=r"\[prior\] from: .* none of these parameters"):
        prior_of(tmp_path, {"c": spec}, **{"from": "."})
