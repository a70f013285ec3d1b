"""What is said when Ray cannot be had. None of these starts it."""

import os
import re
import tomllib
from pathlib import Path
from unittest import mock

import pytest
import ray
from decay import command, write_study

import smud_ray as smud
from smud_ray.runtime.connect import connect
from smud_ray.runtime.ray_compat import internals

ROOT = Path(__file__).resolve().parents[2]


@pytest.fixture
def init(monkeypatch):
    """Stands in for `ray.init`, also where other tests have a Ray running."""
    monkeypatch.setattr(ray, "is_initialized", lambda: False)
    monkeypatch.setattr(ray, "shutdown", lambda: None)
    monkeypatch.setattr(ray, "init", mock.Mock())
    with mock.patch.dict(os.environ):
        yield ray.init


@pytest.mark.parametrize(
    "name",
    [
        "ray._private.node.Node.start_api_server",
        "ray._private.node.Node.start_monitor",
        "ray._private.node.Node.kill_all_processes",
        "ray._private.utils.get_dashboard_dependency_error",
        "ray._private.ray_constants.ENABLE_RAY_CLUSTER",
    ],
)
def test_that_a_name_that_ray_has_dropped_is_told_with_the_releases_that_work(
    init, monkeypatch, name
):
    monkeypatch.delattr(name)
    with pytest.raises(smud.RunError, match=rf"{name}.*ray\[default\]==2") as refusal:
        connect("local")
    assert "busy" not in str(refusal.value)
    assert not init.called


@pytest.mark.parametrize(
    ("error", "starts", "words"),
    [
        (Exception("The current node timed out during startup."), 3, "less busy"),
        (OSError("AF_UNIX path length cannot exceed 107 bytes"), 1, "107 bytes\nMend that"),
        (TypeError("init() got an unexpected keyword argument"), 1, "works with Ray 2"),
    ],
)
def test_that_only_a_slow_start_is_repeated_and_put_down_to_load(init, error, starts, words):
    init.side_effect = error
    with pytest.raises(smud.RunError, match=words):
        connect("local")
    assert init.call_count == starts


def test_that_the_tested_release_of_ray_is_the_oldest_that_is_admitted():
    needed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert any(each.startswith(f"ray[default]>={internals.TESTED},") for each in needed)


def test_that_rays_private_modules_are_reached_only_through_the_checked_way():
    direct = re.compile(r"(import|from) ray(\.\w+)*\.(_|core|experimental)|[^\"]\bray\._\w+\.\w+\(")
    sources = (ROOT / "smud_ray").rglob("*.py")
    assert [path for path in sources if direct.search(path.read_text(encoding="utf-8"))] == []


@pytest.mark.parametrize("way", ["option", "variable", "connected"])
def test_that_ray_client_is_refused_with_a_pointer_to_submit(
    init, monkeypatch, tmp_path, capsys, way
):
    address = "ray://127.0.0.1:10001"
    if way == "variable":
        monkeypatch.setenv("RAY_ADDRESS", address)
    if way == "connected":
        monkeypatch.setattr(ray, "is_initialized", lambda: True)
        monkeypatch.setattr("ray.util.client.ray", mock.Mock(is_connected=lambda: True))
    option = ["--address", address] * (way == "option")
    status, _, said = command(
        capsys, "run", write_study(tmp_path), "--out", tmp_path / "r", *option
    )
    assert (status, init.called) == (2, False)
    assert "smud submit" in said


def test_that_the_readme_tells_intel_macs_which_release_of_ray_they_lack():
    lines = (ROOT / "README.md").read_text(encoding="utf-8").splitlines()
    [row] = [line for line in lines if line.startswith("| macOS on Intel")]
    assert f"needs Ray {internals.TESTED}" in row
