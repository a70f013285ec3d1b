"""Bad input ends with status 2 and a message that names the place, before Ray starts."""

import json

import pytest
from decay import command, edit, write_study

import smud_ray as smud
from smud_ray.runtime.coordinator import actor


@pytest.fixture(autouse=True)
def no_ray(monkeypatch):
    monkeypatch.setattr(actor, "connect", lambda address: pytest.fail("Ray was started"))


@pytest.fixture
def study(tmp_path):
    return write_study(tmp_path)


@pytest.mark.parametrize(
    ("file", "old", "new", "said"),
    [
        ("study.toml", "window =", "windw =", ["study.toml", "windw", "'window'"]),
        ("study.toml", "data.csv", "date.csv", ["date.csv"]),
        ("study.toml", 'time = "t"', 'time = "day"', ["data.csv", "'day'"]),
        ("study.toml", "sigma = 0.3", "sigma = 0", ["study.toml", "sigma"]),
        ("study.toml", "sigma = 0.3", "sigma = -1", ["study.toml", "sigma"]),
        ("study.toml", "[0.0, 0.3]", "[0.3, 0.3]", ["study.toml", "rate"]),
        ("study.toml", ":advance", ":advanse", ["model.py", "'advance'"]),
        ("model.py", "import numpy as np", "import numpi", ["model.py", "line 2", "numpi"]),
        ("model.py", '{"y": path}', '{"z": path}', ["z"]),
        ("model.py", '{"y": path}', '{"y": path[:1]}', ["model.py", "shape"]),
        ("model.py", ", float(path[-1])", "", ["model.py", "state"]),
    ],
)
def test_that_a_wrong_study_is_refused(study, capsys, file, old, new, said):
    edit(study.with_name(file), old, new)
    for words in (["check", study], ["run", study, "--out", study.with_name("run")]):
        status, out, err = command(capsys, *words)
        assert (status, out) == (2, "")
        assert all(part in err for part in said), err
        assert "Traceback" not in err


def test_that_a_locked_folder_is_refused(study, capsys):
    out = study.with_name("run")
    with smud.Estimator(study, out=out, address="inline"):
        status, _, err = command(capsys, "run", study, "--out", out)
    assert status == 2
    assert "locked" in err


@pytest.mark.parametrize("words", [["show"], ["forecast", "--until", "20"], ["run"]])
def test_that_a_newer_folder_is_refused(study, capsys, words):
    out = study.with_name("run")
    smud.run(study, out, address="inline")
    manifest = json.loads((out / "run.json").read_text())
    (out / "run.json").write_text(json.dumps(manifest | {"format_version": 999}))
    status, _, err = command(capsys, *words, *([study, "--out"] if words == ["run"] else []), out)
    assert status == 2
    assert "Upgrade" in err


@pytest.mark.parametrize(
    ("old", "new", "key"),
    [
        ("sigma = 0.3", "sigma = 0.4", "sigma"),
        ("[0.0, 0.3]", "[0.0, 0.4]", "rate"),
        ("members = 100", "members = 101", "members"),
        ("window = 3", "window = 4", "window"),
    ],
)
def test_that_another_studys_folder_is_refused_and_left_as_it_was(study, capsys, old, new, key):
    out = study.with_name("run")
    smud.run(study, out, address="inline")
    before = {path: path.read_bytes() for path in out.rglob("*") if path.is_file()}
    edit(study, old, new)
    status, _, err = command(capsys, "run", study, "--out", out)
    assert status == 2
    assert "another study" in err
    assert key in err
    assert before == {path: path.read_bytes() for path in out.rglob("*") if path.is_file()}


def test_that_another_seed_is_refused(study, capsys):
    smud.run(study, study.with_name("run"), seed=3, address="inline")
    status, _, err = command(capsys, "run", study, "--out", study.with_name("run"), "--seed", 4)
    assert status == 2
    assert "seed" in err


def test_that_a_folder_of_the_users_own_files_is_not_written_into(study, capsys):
    status, _, err = command(capsys, "run", study, "--out", study.parent)
    assert status == 2
    assert "not empty" in err
    assert command(capsys, "show", study.parent)[0] == 2
    assert command(capsys, "init", study.parent)[0] == 2


@pytest.mark.parametrize("name", ["run.json", "windows/000002.json"])
@pytest.mark.parametrize("content", ["", "{}", '{"format_version": 1}', "[1"])
def test_that_a_damaged_file_is_named(study, capsys, name, content):
    out = study.with_name("run")
    smud.run(study, out, address="inline")
    (out / name).write_text(content)
    status, _, err = command(capsys, "show", out)
    assert status == 2
    assert name in err


def test_that_an_exception_shows_the_users_line_and_the_parameters(study, capsys):
    edit(study.with_name("model.py"), "    path = level", "    1 / 0\n    path = level")
    out = study.with_name("run")
    status, _, err = command(capsys, "run", study, "--out", out, "--address", "inline")
    assert status == 1
    assert all(part in err for part in ("model.py, line 6", "1 / 0", "rate = ")), err
    assert "smud_ray" not in err
