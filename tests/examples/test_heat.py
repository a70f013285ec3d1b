import errno
import importlib.util
import runpy
import shutil
import sys
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from decay import command
from needs import need_dolfinx

import smud_ray as smud

XI = np.linspace(-2, 2, 10)
TIMES = np.arange(1, 11) / 20


@pytest.fixture(scope="module", autouse=True)
def dolfinx():
    need_dolfinx()


@pytest.fixture(scope="module")
def heat(examples):
    spec = importlib.util.spec_from_file_location("heat", examples / "heat" / "model.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def test_that_the_solver_is_of_second_order_on_a_manufactured_solution(heat, monkeypatch):
    def miss(cells):
        monkeypatch.setattr(heat, "STEP", 0.8 / cells)
        plate = heat.Plate(cells)
        x, y = plate.nodes.T
        k = np.exp(0.5 * np.sin(x) + 0.3 * y)
        shape = np.cos(np.pi * x / 4) * np.sin(np.pi * y / 2)

        def source(t):  # u_t - k ∇²u, for u = shape · cos 5t
            return shape * (-5 * np.sin(5 * t) + k * 5 * np.pi**2 / 16 * np.cos(5 * t))

        (found,) = plate.solve(k, source, shape, 0.0, np.array([0.5]))
        return np.sqrt(np.mean((found - shape * np.cos(2.5)) ** 2))

    misses = np.array([miss(cells) for cells in (16, 32, 64)])
    np.testing.assert_allclose(np.log2(misses[:-1] / misses[1:]), 2, atol=0.1)
    assert misses[-1] < 1e-3


def test_that_two_half_windows_equal_one_whole(heat):
    whole, end = heat.advance({"xi": XI}, None, 0.0, TIMES)
    first, state = heat.advance({"xi": XI}, None, 0.0, TIMES[:5])
    heat.advance({"xi": -XI}, None, 0.0, TIMES)  # Another member has the solver in between.
    second, state = heat.advance({"xi": XI}, state, TIMES[4], TIMES[5:])
    halves = np.vstack([first["temperature"], second["temperature"]])
    assert halves.shape == (10, 500)
    np.testing.assert_allclose(halves, whole["temperature"], rtol=0, atol=1e-12)
    np.testing.assert_allclose(state, end, rtol=0, atol=1e-12)


def test_that_without_locks_the_forms_compile_outside_the_shared_cache(heat, monkeypatch):
    monkeypatch.setattr("fcntl.flock", mock.Mock(side_effect=OSError(errno.ENOLCK, "no locks")))
    monkeypatch.setattr(heat.dolfinx.fem, "form", lambda _, jit_options: jit_options["cache_dir"])
    assert not heat._compile([]).is_relative_to(heat.dolfinx.jit.get_options()["cache_dir"])


def test_that_sensors_read_a_linear_field_exactly(heat):
    plate, places = heat.Plate(7), heat.sensor_positions()
    np.testing.assert_allclose(plate.probe(places) @ plate.nodes, places, atol=1e-12)


def test_that_the_modes_are_the_leading_ones_of_the_squares_covariance(heat):
    line = np.linspace(-2, 2, 101)[:-1] + 0.02
    points = np.dstack(np.meshgrid(line, line)).reshape(-1, 2)
    along = 0.2 * 0.04 * np.exp(-((line[:, None] - line) ** 2) / (2 * 0.1**2))
    values = np.sort(np.outer(*[np.linalg.eigvalsh(along)] * 2).ravel())[::-1][:10]
    modes = heat.field_modes(points)
    np.testing.assert_allclose(modes.T @ modes * 0.04**2, np.diag(values), atol=1e-6)
    for mode, value in zip(modes.T.reshape(10, 100, 100), values, strict=True):
        np.testing.assert_allclose(along @ mode @ along, value * mode, atol=1e-6)


def test_that_the_modes_do_not_depend_on_the_eigensolvers_signs(heat, monkeypatch):
    points, eigh = heat.sensor_positions(), np.linalg.eigh
    before = heat.field_modes(points)

    def flipping(matrix):
        values, vectors = eigh(matrix)
        return values, vectors * np.random.default_rng(0).choice([-1, 1], len(values))

    monkeypatch.setattr(np.linalg, "eigh", flipping)
    np.testing.assert_array_equal(heat.field_modes(points), before)


def test_that_every_worker_sets_up_once_and_solves_the_same_plate(
    heat, examples, shared_ray, tmp_path
):
    folder = shutil.copytree(examples / "heat", tmp_path / "heat")
    log = tmp_path / "setups"
    source = (folder / "model.py").read_text()
    line = "    plate = Plate(CELLS)\n"
    note = f"    with open({str(log)!r}, 'a') as log:\n        print(os.getpid(), file=log)\n"
    assert line in source
    (folder / "model.py").write_text(source.replace(line, note + line))
    members = pd.DataFrame([XI] * 40, columns=[f"xi[{i}]" for i in range(10)])

    found = smud.simulate(folder, members, TIMES)["temperature"]

    here = heat.advance({"xi": XI}, None, 0.0, TIMES)[0]["temperature"]
    np.testing.assert_allclose(found, np.broadcast_to(here, found.shape), rtol=0, atol=1e-11)
    processes = log.read_text().split()
    assert len(processes) == len(set(processes)) > 0


def test_that_the_papers_settings_run_on_the_demos_readings(examples, tmp_path):
    folder = shutil.copytree(examples / "heat", tmp_path / "heat")
    runpy.run_path(str(folder / "demo.py"))["prepare"](folder, 0)
    readings = pd.read_csv(folder / "observations.csv")
    assert readings.shape == (60, 501)
    readings[:10].to_csv(folder / "observations.csv", index=False)
    (window,) = smud.run(folder / "windowed.toml", address="inline").to_dict()["windows"]
    assert (window["status"], len(window["parameters"])) == ("accepted", 10)
    assert abs(window["expected_ratio"] - 1) < 0.2


def test_that_without_dolfinx_the_error_says_how_to_get_it(monkeypatch, capsys, tmp_path):
    for name in ("dolfinx_solver", "dolfinx"):
        monkeypatch.setitem(sys.modules, name, None)
    status, _, error = command(capsys, "demo", "heat", "--out", tmp_path, "--address", "inline")
    words = " ".join(error.split())
    assert status == 2
    assert 'pip install "smud-ray[heat]"' in words
    assert "fenics-dolfinx" in words
    assert "Traceback" not in words
