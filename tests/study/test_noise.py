import pandas as pd
import pytest

import smud_ray as smud
from smud_ray.forward.setup import Setup
from smud_ray.session.checking import check
from smud_ray.study.packets import Channel
from smud_ray.study.study import spec_of


def level(params, state, t0, times):
    return {"y": params["k"] + 0 * times, "z": params["k"] + 0 * times}, None


def study_of(values, method=None, **observations):
    frame = pd.DataFrame({"time": range(1, len(values) + 1), "y": values})
    return smud.Study(level, {"k": {"uniform": [0, 9]}}, {"file": frame, **observations}, method)


@pytest.mark.parametrize(
    ("text", "values", "sides"),
    [
        ("time,y\n1,<0.5\n2,0.7\n3,> 200\n4,\n5,≤1e-3\n", [0.5, 0.7, 200, 1e-3], [-1, 0, 1, -1]),
        ("time;y\n1;<0,5\n2;<0,5\n3;1,25\n", [0.5, 0.5, 1.25], [-1, -1, 0]),
        ("Station 7\ntime y\n1 <1\n2 <1\n3 >=-2\n", [1, 1, -2], [-1, -1, 1]),
    ],
)
def test_that_a_limit_is_read_with_its_side(read, text, values, sides):
    found = read(text)
    assert (found.values, found.readings.censored.tolist()) == (values, sides)


def test_that_a_limit_listed_as_missing_is_dropped(read):
    found = read("time,y\n1,<1\n2,3\n3,<2\n", missing=["<1"])
    assert (found.values, found.readings.censored.tolist()) == ([3, 2], [0, -1])


def test_that_a_limit_without_a_number_is_refused(read):
    with pytest.raises(smud.InputError, match=r"line 3.*'<LOD' is not a number"):
        read("time,y\n1,<1\n2,<LOD\n")


def test_that_a_run_keeps_the_sides_and_compares_them(tmp_path):
    smud.run(study_of(["<1", "2", "3"], sigma=1), tmp_path, address="inline")
    assert pd.read_parquet(tmp_path / "data")["censored"].tolist() == [-1, 0, 0]
    with pytest.raises(smud.InputError, match="was <1 and is now 1"):
        smud.run(study_of(["1", "2", "3"], sigma=1), tmp_path, address="inline")


def test_that_each_output_has_its_kind():
    channels = (Channel("z", 0, "a"), Channel("z", 1, "b"), Channel("y", None, "c"))
    setup = Setup(spec_of(study_of([1], noise={"y": "poisson"})))
    assert setup.noise_kinds(channels) == ("auto", "poisson")


@pytest.mark.parametrize(
    ("values", "settings", "words"),
    [
        ([1, 2.5], {"noise": "poisson"}, "row 2.*2.5.*whole"),
        ([1, -2], {"noise": "negative_binomial"}, "not negative"),
        ([1, 0], {"noise": "lognormal"}, "above 0.*censored"),
        ([1, 2], {"noise": "poisson", "sigma": 1}, "Remove `sigma`"),
        ([1, 2], {"noise": "lognormal", "sigma": {"relative": 0.1}}, "of the logarithm"),
        ([1, 2], {"noise": {"x": "poisson"}}, "no observed output"),
        ([1, 2], {"noise": "poison"}, "Did you mean 'poisson'"),
        ([1, 2], {"noise": 0.1}, "as `sigma`"),
        ([1, 2], {"noise": "poisson", "method": {"name": "windowed"}}, "paper's noise"),
        (["<1", "2"], {"sigma": 1, "method": {"name": "windowed"}}, "censored"),
    ],
)
def test_that_noise_which_does_not_suit_the_study_is_refused(values, settings, words):
    with pytest.raises(smud.InputError, match=words):
        check(spec_of(study_of(values, **settings)))


def test_that_check_suggests_counts_only_for_small_whole_numbers():
    def advice(values, **settings):
        return check(spec_of(study_of(values, **settings)))["observations"]["read_as"].get(
            "noise", ""
        )

    assert "negative_binomial" in advice([0, 3, 5, 40])
    assert not advice([0, 3.5, 5]) + advice([900, 1000]) + advice([0, 3], noise="independent")
