"""A linear model of two sensors, whose forecasts and advice have closed forms."""

import numpy as np
import pandas as pd
import pytest

import smud_ray as smud

MODEL = """
import numpy as np

def advance(params, state, t0, times):
    if (params["inflow"] > 50).any():
        raise ValueError("the tank overflows")
    start = 0.0 if state is None else state[:, None]
    level = start + params["inflow"][:, None] * (times - t0)
    wave = params["wave"] @ [np.sin(times), np.cos(times)] + params["offset"][:, None]
    return {"y": np.stack([level, level / 4 + wave], axis=-1)}, level[:, -1]
"""

STUDY = """
[model]
python = "model.py:advance"
batched = true

[parameters]
inflow = { normal = [1.0, 0.5], bounds = [-9.0, 9.0], unit = "m/d" }
wave = { normal = [0.0, 1.0], size = 2, drifts = false }
offset = 3.0

[observations]
file = "data.csv"
time = "t"
columns = { y = ["upper", "lower"] }
window = 4
sigma = 0.5
noise = "independent"

[method]
"""


def slopes(times):
    """Of each reading by the three parameters, in the order of time and then of sensor."""
    rows = [[[t, 0, 0], [t / 4, np.sin(t), np.cos(t)]] for t in times]
    return np.reshape(rows, (-1, 3))


@pytest.fixture(scope="session")
def tank(tmp_path_factory):
    """Makes a run of two windows, with these lines under [method]."""

    def make(method):
        folder, times = tmp_path_factory.mktemp("tank"), np.arange(1, 9)
        exact = (slopes(times) @ [1.2, 0.5, -0.7]).reshape(-1, 2) + np.array([0, 3])
        data = pd.DataFrame(np.random.default_rng(3).normal(exact, 0.5), times, ["upper", "lower"])
        data.to_csv(folder / "data.csv", index_label="t")
        (folder / "model.py").write_text(MODEL)
        (folder / "study.toml").write_text(STUDY + method)
        smud.run(folder / "study.toml", out=folder / "run", address="inline")
        return folder / "run"

    return make


@pytest.fixture(scope="session")
def run(tank):
    return tank('update = "bayesian"')


@pytest.fixture(scope="session")
def design():
    """The slopes of the run's readings."""
    return slopes(range(1, 9))


@pytest.fixture(scope="session")
def exact_gains():
    def gains(times, chosen, taken=()):
        """What each reading adds to those `taken`, as a share of the variance before them."""
        seen, coming = slopes(range(1, 9)) / 0.5, slopes(times) / 0.5
        cov = np.linalg.inv(np.diag([4.0, 1, 1]) + seen.T @ seen)
        known = np.linalg.inv(cov) + coming[list(taken)].T @ coming[list(taken)]
        after = [np.diag(np.linalg.inv(known + np.outer(a, a))) for a in coming]
        return ((np.diag(np.linalg.inv(known)) - after) / np.diag(cov))[:, chosen].mean(axis=1)

    return gains
