"""PEST's files in a study that is written by hand."""

import json

import numpy as np
import pytest
from decay import command, edit

import smud_ray

STUDY = """
[model]
command = ["sh", "run.sh"]
templates = { "sim.in" = "sim.tpl" }
instructions = { "sim.out" = "sim.ins" }
restart = false
pest = { dates = "_t{time}" }

[parameters]
Level = { uniform = [5, 15] }
rate = { uniform = [-0.4, -0.1] }
base = 1
twin = 2

[observations]
file = "data.csv"
sigma = 0.1
"""


@pytest.fixture
def study(case):
    (case / "data.csv").write_text("time,y\n2,9.7\n3,8.5\n5,6.7\n")
    (case / "study.toml").write_text(STUDY)
    edit(case / "sim.ins", "_202001", "_t")
    return case / "study.toml"


def test_that_the_numbers_in_the_names_are_times(study, capsys):
    found = smud_ray.simulate(study, {"Level": [10.0], "rate": [-0.2]}, [2, 5], "inline")
    assert found["y"][0] == pytest.approx(10 * np.exp([-0.4, -1]) + 3)
    status, said, _ = command(capsys, "check", study, "--json")
    assert (status, json.loads(said)["warnings"]) == (0, [])


def test_that_a_narrow_field_is_warned_of_and_sets_the_digits_of_the_wide_one(study, capsys):
    edit(study.parent / "sim.tpl", "~twin          ~\n", "~twin~\n~rate~\n")
    edit(study.parent / "sim.tpl", "~rate~", "~r~")
    edit(study.parent / "sim.tpl", "Rate ", "r    ")
    edit(study, "rate =", "r =")
    found = smud_ray.simulate(study, {"Level": [10.0], "r": [-0.23]}, [5], "inline")
    assert found["y"][0] == pytest.approx(10 / np.e + 3)
    assert "sim.tpl, line 4: the field of r" in command(capsys, "check", study)[1]


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("twin = 2", "", "sim.tpl, line 3: no parameter is called 'twin'"),
        ("twin = 2", "twin = 2\nlevel = 3", "sim.tpl, line 2: 'level' could be"),
        ("_t{time}", "_%m", "line 7, [model] pest.dates: give a date with its year"),
        ("_t{time}", "_t%y", "give `start` as a date"),
        ('pest = { dates = "_t{time}" }', "", "If the names hold the times"),
        ("restart", 'output = "sim.out"\nrestart', "Remove `output`"),
        ("sigma", 'columns = { z = "z" }\nsigma', "no column 'z'"),
        ('= "sim.ins"', '= ["sim.ins", "sim.ins"]', "sim.ins, line 3: 'y_t01' is also read"),
    ],
)
def test_that_a_mistake_is_named(study, capsys, old, new, said):
    edit(study, old, new)
    status, _, error = command(capsys, "check", study)
    assert status == 2
    assert said in error
