"""Bad input in a study with several experiments."""

import numpy as np
import pandas as pd
import pytest
from experiments.heating import PARAMETERS, rows, run, study

import smud_ray as smud


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"observations": {"experiment": None}}, "`varies` is for a study with several"),
        ({"method": {"name": "windowed"}}, "name: a study with `experiment` cannot"),
        ({"method": {"budget": 100}}, "budget: a study with `experiment` cannot"),
        ({"method": {"update": "data_consistent"}}, "the update is Bayesian"),
        ({"changes": [{"time": 3, "parameters": ["gain"]}]}, "with `experiment` cannot"),
        ({"parameters": {"a": {"normal": [0, 1], "drifts": "gradual"}}}, "this `drifts`"),
        ({"parameters": {"a": {"normal": [0, 1], "varies": "yes"}}}, 'or "population"'),
        ({"parameters": PARAMETERS | {"power": {"column": "p", "normal": [0, 1]}}}, "normal"),
    ],
)
def test_that_what_cannot_be_done_is_refused(tables, words):
    with pytest.raises(smud.InputError, match=words):
        study(None, **tables)


@pytest.mark.parametrize(
    ("column", "chosen", "value", "words"),
    [
        ("power", [5], 9.0, "row 6.*one finite number in all rows of the experiment 'b'"),
        ("power", [4, 5, 6, 7], np.nan, "no row of the experiment 'b' has a value for power"),
        ("unit", [2], "", "row 3.*names no experiment"),
    ],
)
def test_that_a_wrong_cell_is_named(column, chosen, value, words):
    data = rows("ab", 4)
    data.loc[chosen, column] = value
    with pytest.raises(smud.InputError, match=words):
        run(data)


def test_that_a_missing_column_is_named():
    with pytest.raises(smud.InputError, match=r"no column 'units'. Did you mean 'unit'"):
        run(rows(), observations={"experiment": "units"})


def test_that_used_rows_and_constants_may_not_change(tmp_path):
    data = rows("ab", 4)
    run(data, out=tmp_path)
    with pytest.raises(smud.InputError, match=r"Experiment 'b': .* has changed in a row"):
        run(data.assign(y=data["y"] + (data.index == 5)), out=tmp_path)
    with pytest.raises(smud.InputError, match="power of the experiment 'a' was"):
        run(data.assign(power=2.0), out=tmp_path)
    with pytest.raises(smud.InputError, match=r"another study: its .observations. experiment"):
        run(data, out=tmp_path, observations={"experiment": "power"})


def test_that_two_spellings_of_a_name_are_warned_of():
    data = pd.concat([rows("a", 4), rows("A", 4)])
    assert "'A' and 'a' are taken for two" in run(data).to_dict()["warnings"][0]["message"]
