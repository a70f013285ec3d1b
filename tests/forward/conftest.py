import shutil
import subprocess
import sys
import tempfile
import textwrap
from pathlib import Path

import pandas as pd
import pytest
from needs import need_compiler

import smud_ray
from smud_ray.study.study import spec_of

_PREAMBLE = """\
import json, os, sys
given = json.load(open("input.json"))
a, t0, times, restart = given["params"]["a"], given["t0"], given["times"], given["restart"]
def write(rows, header="time,y", name="output.csv"):
    with open(name, "w") as file:
        print(header, *(",".join(map(str, row)) for row in rows), sep="\\n", file=file)
"""


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """The folder in which runs get theirs."""
    folder = tmp_path / "scratch"
    folder.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


@pytest.fixture
def program(tmp_path, scratch):
    """Writes a script that has read `input.json`, and returns the `[model]` table that runs it."""

    def write(body, **settings):
        (tmp_path / "sim.py").write_text(_PREAMBLE + textwrap.dedent(body))
        return {"command": [sys.executable, "-I", "-S", "sim.py"], **settings}

    return write


@pytest.fixture
def compiled(tmp_path, scratch):
    """Builds one of the programs beside the tests."""
    need_compiler()

    def build(name):
        source = Path(shutil.copy(Path(__file__).with_name(name), tmp_path))
        subprocess.run(["cc", "-o", source.stem, name], cwd=tmp_path, check=True)
        return f"./{source.stem}"

    return build


@pytest.fixture
def line(tmp_path):
    """A study of any model against y = 0.5 t at the times 1 to 6, in two windows."""

    def study(model, method=None, **observations):
        data = pd.DataFrame({"time": range(1, 7), "y": [0.5 * t for t in range(1, 7)]})
        data.to_csv(tmp_path / "data.csv", index=False)
        return smud_ray.Study(
            model,
            {"a": {"uniform": [0.0, 1.0], "drifts": False}},
            {"file": "data.csv", "time": "time", "window": 3, "sigma": 0.3} | observations,
            method,
            folder=tmp_path,
        )

    return study


@pytest.fixture
def run_members(line):
    """Runs given values of `a` over windows of times. Returns the outputs and the failures."""
    import numpy as np

    from smud_ray.forward.engine import LocalEngine
    from smud_ray.forward.setup import Setup
    from smud_ray.inference.engine import Paths
    from smud_ray.study.packets import Channel, blank_packet

    def run(model, values=(0.5,), windows=((1, 2, 3),), failed=None):
        channels = (Channel("y", None, "y"),)
        engine = LocalEngine(Setup(spec_of(line(model)), failed).runner(channels))
        engine.require_successes = lambda: None
        paths, states, t0, parts = Paths.constant(np.array(values)[:, None]), None, 0.0, []
        for index, times in enumerate(windows, start=1):
            packet = blank_packet(channels, index, t0, np.array(times, float), np.ones((1, 2)))
            runs = engine.simulate(paths, states, [packet])
            states, t0 = runs.states, float(times[-1])
            parts.append(np.where(runs.ok[:, None], runs.outputs, np.nan))
        return np.hstack(parts), engine.tally.failures

    return run
