"""`make test-oldest` runs these too, with each dependency at its lower bound."""

import tomllib
from pathlib import Path

import pytest
from decay import command, write_study
from packaging.requirements import Requirement


@pytest.mark.parametrize(
    ("name", "unfit"),
    [("typer", "0.16.0"), ("pyarrow", "20.0.0"), ("matplotlib", "3.8.3"), ("pandas", "2.2.1")],
)
def test_that_a_release_that_does_not_work_with_the_others_is_not_admitted(name, unfit):
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    [needed] = [each for each in map(Requirement, project["dependencies"]) if each.name == name]
    assert unfit not in needed.specifier


def test_that_no_run_begins_without_a_folder_for_its_results(tmp_path, capsys):
    status, _, said = command(capsys, "run", write_study(tmp_path), "--address", "inline")
    assert (status, "--out" in said) == (2, True)
