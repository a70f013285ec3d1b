"""Small runs of every shape, for the report to draw."""

import numpy as np
import pandas as pd

import smud_ray as smud

WINDOWED = {"name": "windowed", "members": 200, "eps_pred": 0.5}


def linear(*, parameters=2, sensors=1, windows=4, rows=3, out=None, method=None, **observations):
    """A linear model with true values 0.3, whose data are numbered by day from 1."""
    rng = np.random.default_rng(0)
    phases = rng.uniform(0, 6, (parameters, 1, sensors))

    def advance(params, state, t0, times):
        waves = np.sin(phases + np.arange(1, parameters + 1)[:, None, None] * times[:, None] / 5)
        return {"level": np.einsum("kp,pts->kts", params["x"], waves)}, None

    days = np.arange(1.0, windows * rows + 1)
    exact = advance({"x": np.full((1, parameters), 0.3)}, None, 0, days)[0]["level"][0]
    names = [f"gauge_{i + 1}" for i in range(sensors)]
    table = pd.DataFrame(rng.normal(exact, 0.3), pd.Index(days, name="day"), names).reset_index()
    study = smud.Study(
        {"python": advance, "batched": True},
        {"x": {"normal": [0, 1], "size": parameters}},
        {"file": table, "time": "day", "window": rows, "columns": {"level": names}, "sigma": 0.3}
        | observations,
        method or WINDOWED,
    )
    return smud.run(study, out=out, seed=1, address="inline")


def shifting(out=None):
    """A dated level that jumps from 2 to 6 after 21 March 2021, and a constant that is not seen."""

    def advance(params, state, t0, times):
        return {"level": params["height"][:, None] + 0 * times}, None

    level = np.repeat([2.0, 6.0], 20) + np.random.default_rng(0).normal(0, 0.2, 40)
    table = pd.DataFrame({"date": pd.date_range("2021-03-02", periods=40), "level": level})
    study = smud.Study(
        {"python": advance, "batched": True},
        {
            "height": {"uniform": [0, 10], "unit": "m"},
            "idle": {"loguniform": [1e-8, 1e-2], "drifts": False},
        },
        {"file": table, "time": "date", "start": "2021-03-01", "window": 5, "sigma": 0.2},
    )
    return smud.run(study, out=out, seed=1, address="inline")


MARKUP = "<img src=x onerror=alert(1)>$\\frac{$ &amp; {{7*7}} \"'"


def marked_up(folder):
    """Markup in a parameter, an output, a column, the file's name, the study and an error."""
    (folder / "model.py").write_text(
        f"NAME = {MARKUP!r}\n"
        "def advance(params, state, t0, times):\n"
        "    if params['b'] > 0.9:\n"
        "        raise ValueError('</pre></details><script>alert(2)</script>\\x1b[2J')\n"
        "    return {'<i>y</i>': params[NAME] + params['b'] * times}, None\n"
    )
    table = pd.DataFrame({"time": [1, 2, 3, 4], "<u>$y^$</u>": [1.0, 1.4, 2.1, 2.5]})
    table.to_csv(folder / "<b>data.csv", index=False)
    key = MARKUP.replace("\\", "\\\\").replace('"', '\\"')
    (folder / "study.toml").write_text(
        "# </pre><script>alert(3)</script>\n"
        '[model]\npython = "model.py:advance"\n'
        f'[parameters]\n"{key}" = {{ uniform = [0, 1] }}\nb = {{ uniform = [0, 1] }}\n'
        '[observations]\nfile = "<b>data.csv"\nwindow = 2\nsigma = 0.2\n'
        'columns = { "<i>y</i>" = "<u>$y^$</u>" }\n'
        "[method]\nmembers = 100\n"
    )
    return smud.run(folder / "study.toml", out=folder / "run", seed=1, address="inline")
