import json
import re
import shutil
from datetime import date

import numpy as np
import pandas as pd
import pytest
from decay import command

import smud_ray as smud
from smud_ray import InputError, Study
from smud_ray.session.checking import check
from smud_ray.settings.experiment import ColumnConstant
from smud_ray.settings.limits import Limits
from smud_ray.settings.methods import METHOD_SETTINGS
from smud_ray.settings.model import ModelSettings
from smud_ray.settings.observations import ObservationSettings, RelativeNoise
from smud_ray.study.priors import Parameter
from smud_ray.study.study import spec_of

STUDY = """\
[model]
python = "model.py:advance"
batched = true
[parameters]
beta = { uniform = [0.5, 4.0] }
gamma = { uniform = [0.1, 1.5] }  # γ
[observations]
file = "flu.csv"
time = "date"
start = 1978-01-23
window = 2
columns = { infected = "in_bed" }
sigma = 20
"""


@pytest.fixture
def path(tmp_path, examples):
    path = shutil.copytree(examples / "flu", tmp_path / "flu") / "study.toml"
    path.write_text(STUDY, encoding="utf-8")
    return path


def untimed(found):
    return found | {"cost": found["cost"]["member_windows"]}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_that_a_study_may_have_a_bom_and_any_line_ends(path, encoding, end):
    clean = check(spec_of(path))
    path.write_bytes(STUDY.replace("\n", end).encode(encoding))
    assert untimed(check(spec_of(path))) == untimed(clean)
    path.write_bytes(STUDY.replace("sigma", "sigam").replace("\n", end).encode(encoding))
    with pytest.raises(InputError, match="line 13"):
        Study.load(path)


@pytest.mark.parametrize(
    ("old", "new", "line", "cure"),
    [
        ("sigma", "sigam", 13, "Did you mean 'sigma'?"),
        ("[observations]", "[observation]", 7, "Did you mean 'observations'?"),
        ("uniform", "unifrom", 5, "Did you mean 'uniform'?"),
        ("window = 2", 'delimiter = ";"', 11, "Did you mean 'separator'?"),
        ("window = 2", "members = 9", 11, "belongs under [method]"),
        ("[model]", "seed = 1\n[model]", 1, "--seed"),
        ("= 20", "= 20\n[method]\neps_kl = 2", 15, 'name = "windowed"'),
        ("= 20", "= 0", 13, "above 0"),
        ("= 20", "= 0,5", 13, "as 0.5"),
        ("= 20", "= 20\nsigma = 2", 14, "only once"),
        ("{ uniform = [0.5, 4.0] }", "[0.5, 4]", 5, "a table"),
        ("0.5, 4.0", "4.0, 0.5", 5, "empty"),
        ("0.5, 4.0", "true, 4.0", 5, "no true or false"),
        ("true", "True", 3, "small letters"),
        ("1978-01-23", "23/01/1978", 10, "2021-03-04"),
        ('"date"', "“date”", 9, "straight quotes"),
        ('= "date"', '=\u00a0"date"', 9, "no-break space"),
        ('{ infected = "in_bed" }', '["in_bed"]', 12, "name the output"),
        ("window = 2", 'timezone = "Mars"', 11, "Europe/Rome"),
        ('"flu.csv"', r'"C:\Users\me\flu.csv"', 8, "forward slashes"),
        ('"flu.csv"', r'"data\new.csv"', 8, "forward slashes"),
        ('"flu.csv"', r"'data\flu.csv'", 8, "forward slashes"),
    ],
)
def test_that_an_error_gives_the_line_and_the_cure(path, old, new, line, cure):
    path.write_text(STUDY.replace(old, new, 1), encoding="utf-8")
    with pytest.raises(InputError, match=rf"study\.toml, line {line}\b") as error:
        Study.load(path)
    assert cure in str(error.value)


def test_that_a_study_built_in_python_is_the_same_study(path):
    loaded = check(spec_of(path))
    study = Study(
        {"python": "model.py:advance", "batched": True},
        {"beta": {"uniform": np.array([0.5, 4])}, "gamma": {"uniform": (0.1, 1.5)}},
        {
            "file": pd.read_csv(path.with_name("flu.csv"), parse_dates=["date"]),
            "time": "date",
            "start": date(1978, 1, 23),
            "window": np.arange(2, 13, 2),
            "columns": {"infected": "in_bed"},
            "sigma": np.float32(20),
        },
        folder=path.parent,
    )
    built = check(spec_of(study))
    for found in (loaded, built):
        del found["observations"]["file"], found["observations"]["read_as"]
    assert len(built.pop("warnings")) == len(loaded.pop("warnings"))
    assert untimed(built) == untimed(loaded)


def test_that_a_study_built_in_python_names_a_faulty_key():
    with pytest.raises(InputError, match=r"\[observations\] widow.*'window'"):
        Study(print, {"a": {"uniform": [0, 1]}}, {"widow": 2})


def test_that_check_says_how_it_read_the_file(path, capsys):
    path.with_name("flu.csv").write_text(
        "Ward 3\ndate;in_bed\n23/01/1978;8\n24/01/1978;26,5\n25/01/1978;NA\n26/01/1978;-9999\n"
    )
    found = json.loads(command(capsys, "check", path, "--json")[1])["observations"]
    keys = ("count", "missing", "left_out", "first_time", "last_time", "sum", "windows")
    assert [found[key] for key in keys] == [2, 1, 1, 1, 3, -9972.5, 2]
    said = " ".join(command(capsys, "check", path)[1].split())
    for part in ("UTF-8", "semicolon", "header line 2", "day first", "1978-01-24 to 1978-01-26"):
        assert part in said
    assert "missing = [-9999]" in said


def test_that_the_manual_has_every_key_once(examples):
    page = (examples.parent / "docs/study-file.md").read_text(encoding="utf-8")
    kinds = {
        "model": [ModelSettings],
        "parameters": [Parameter, ColumnConstant],
        "observations": [ObservationSettings, RelativeNoise],
        "method": list(METHOD_SETTINGS.values()),
        "limits": [Limits],
    }
    for table, settings in kinds.items():
        section = page.partition(f"## `[{table}]`")[2].partition("\n## ")[0]
        listed = re.findall(r"`(\w+)`", " ".join(re.findall(r"(?m)^\| (`.*?) \|", section)))
        assert sorted(listed) == sorted({key for each in settings for key in each.model_fields})


@pytest.mark.parametrize("batched", [False, True])
def test_that_a_constant_reaches_the_model_and_binds_the_run(batched, tmp_path):
    def line(params, state, t0, times):
        return {
            "y": np.multiply.outer(params["k"], times) + np.array(params["y0"])[..., None]
        }, None

    def run(y0, **labels):
        parameters = {"y0": y0, "k": {"distribution": "gamma", "a": 2, **labels}}
        data = {"file": pd.DataFrame({"time": [1, 2], "y": [12, 14]}), "sigma": 0.3}
        method = {"name": "windowed", "members": 300}
        study = Study({"python": line, "batched": batched}, parameters, data, method)
        return smud.run(study, tmp_path, address="inline")

    result = run(10.0)
    assert result.estimates["parameter"].tolist() == ["k"]
    assert result.estimates["mean"][0] == pytest.approx(2, abs=0.2)
    assert run(10.0, unit="m/d", guess=2).plot_parameters().axes
    with pytest.raises(InputError, match=r"y0 is 10\.0"):
        run(11.0)
