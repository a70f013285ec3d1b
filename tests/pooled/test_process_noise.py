"""Systems that are kicked, against the Kalman filter."""

import sys

import numpy as np
import pandas as pd
import pytest
from pooled.toys import changes, last, warnings

import smud_ray as smud
from smud_ray.session.checking import check
from smud_ray.study.study import spec_of

TIMES, SIGMA, KICK = np.arange(1.0, 25), 0.1, 0.3
PRIORS = {"inflow": {"uniform": [-3.0, 3.0]}}
PROGRAM = """
import json, os
given = json.load(open("input.json"))
level = float(open("state.csv").read().split()[1].split(",")[1]) if given["t0"] else 0.0
rows = ["time,y"]
for time in given["times"]:
    level = 0.8 * level + given["params"]["inflow"]
    rows.append(f"{time},{level + 1e-9 * given['seed'] / 2**31}")
open("output.csv", "w").write("\\n".join(rows))
open("state.csv", "w").write(f"time,level\\n{time},{level}\\n")
"""


def store(params, state, t0, times, forcing=None, rng=None):
    level, outputs = 0 * params["inflow"] if state is None else state["level"], []
    for time in times:
        level = 0.8 * level + params["inflow"]
        level += 0 if forcing is None else np.interp(time, forcing["time"], forcing["wind"])
        level += 0 if rng is None else rng.normal(0, KICK, np.shape(level))
        outputs.append(level)
    return {"y": np.transpose(outputs)}, {"level": level}


def record(seed=0, times=TIMES):
    rng, level, data = np.random.default_rng(seed), 0.0, []
    for _ in times:
        data.append(rng.normal(level := 0.8 * level + rng.normal(1, KICK), SIGMA))
    return pd.DataFrame({"time": times, "y": data})


def study(model, table=None, **more):
    observations = {"file": record() if table is None else table, "sigma": SIGMA, "window": 12}
    return smud.Study({"python": store, "batched": True} | model, PRIORS, observations, **more)


def exact(data):
    """The inflow's mean and deviation, and the last level's mean, with the kicks' true size."""
    memory = np.tril(0.8 ** np.subtract.outer(TIMES, TIMES).clip(0))
    precision = np.linalg.inv(
        (kicks := KICK**2 * memory @ memory.T) + SIGMA**2 * np.eye(len(TIMES))
    )
    effect = memory.sum(axis=1)
    mean = effect @ precision @ data / (information := effect @ precision @ effect)
    return (
        mean,
        information**-0.5,
        mean * effect[-1] + kicks[-1] @ precision @ (data - mean * effect),
    )


WIND = {"file": pd.DataFrame({"time": np.arange(40.0), "wind": 0.0}), "columns": {"wind": "wind"}}


@pytest.mark.parametrize(
    ("model", "forcing", "factor"),
    [
        ({"state_noise": {"absolute": {"level": KICK / 3}}}, None, {"state_noise": 3.75}),
        ({}, WIND | {"error": {"wind": {"absolute": 3 * KICK}}}, {"error.wind": 1 / 3}),
        ({"stochastic": True, "batched": False}, None, {}),
    ],
)
def test_that_each_source_of_process_noise_gives_the_kalman_filter(model, forcing, factor):
    mean, deviation, level = exact(record()["y"].to_numpy())
    with smud.Estimator(study(model, forcing=forcing), address="inline") as estimator:
        for rows in (slice(12), slice(12, None)):
            window = estimator.assimilate(record()[rows])
        [ahead] = estimator.forecast([25]).itertuples()
    found = last(estimator.result, "inflow")
    assert found["mean"] == pytest.approx(mean, abs=0.6 * deviation)
    assert found.high - found.low == pytest.approx(3.29 * deviation, rel=0.35)
    assert window["process_noise"] == pytest.approx(factor, rel=0.35)
    assert ahead.mean == pytest.approx(0.8 * level + mean, abs=KICK / 3)
    assert ahead.high - ahead.low == pytest.approx(3.29 * np.hypot(KICK, SIGMA), rel=0.35)
    assert not changes(estimator.result)
    assert not warnings(estimator.result)


def test_that_replicas_count_as_runs_and_are_foretold():
    kicked = study({"state_noise": {"absolute": KICK}})
    low, high = check(spec_of(kicked))["cost"]["member_windows"]
    assert low <= smud.run(kicked, address="inline").to_dict()["member_windows"] <= high
    assert low > 10 * check(spec_of(study({})))["cost"]["member_windows"][0]


def test_that_ray_and_a_stop_give_the_same_result(shared_ray, tmp_path):
    model, table = {"state_noise": {"absolute": KICK}}, record(times=np.arange(1.0, 16))
    smud.run(study(model, table[:12]), tmp_path, address="inline")
    whole = smud.run(study(model, table), address="inline").to_dict()
    assert smud.run(study(model, table), tmp_path).to_dict() == whole


def test_that_a_programs_table_is_corrected_and_it_gets_a_seed(tmp_path):
    from smud_ray.forward.engine import LocalEngine
    from smud_ray.forward.setup import Setup
    from smud_ray.inference.engine import Paths
    from smud_ray.study.packets import Channel, blank_packet

    (tmp_path / "store.py").write_text(PROGRAM)
    model = {
        "command": [sys.executable, "-S", "store.py"],
        "restart_files": ["state.csv"],
        "stochastic": True,
    }
    channels = (Channel("y", None, "y"),)
    engine = LocalEngine(
        Setup(spec_of(smud.Study(model, PRIORS, folder=tmp_path))).runner(channels)
    )
    first, second = (
        blank_packet(channels, i + 1, i, np.array([i + 1.0]), np.ones((1, 2))) for i in (0, 1)
    )
    replicas = Paths.constant(np.array([[1.0, 0], [1.0, 1]]))
    runs = engine.simulate(replicas, None, [first])
    state = engine.numbers(runs.states)
    assert (state.parts, state.values.tolist()) == ((("level", (1,)),), [[1], [1]])
    assert runs.outputs[0] != runs.outputs[1]
    later = engine.simulate(replicas, state.rewritten(np.array([[5.0], [-5.0]])), [second])
    assert later.outputs[:, 0] == pytest.approx([5, -3])


def test_that_a_study_that_lacks_the_keys_is_told_of_them():
    table = record(times=np.arange(1.0, 61))
    told = warnings(smud.run(study({}, table), address="inline"))
    assert any("`state_noise`" in text for kind, text in told.items() if "process_noise" in kind)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        ({"state_noise": 0.1}, "say which kind"),
        ({"state_noise": {"absolute": -1}}, "no deviation"),
        ({"state_noise": {"absolute": {"levle": 1}}}, "no key 'levle'"),
        ({"state_noise": {"absolute": [1, 2]}}, r"shape \(2,\)"),
        ({"state_noise": {"absolute": 1}, "restart": False}, "must go on from"),
        ({"stochastic": True, "python": lambda p, s, t0, t: 0}, "no argument `rng`"),
        (
            {
                "state_noise": {"absolute": 1},
                "python": lambda p, s, t0, t: ({"y": t}, None),
                "batched": False,
            },
            "no state",
        ),
        (
            {
                "state_noise": {"absolute": 1},
                "python": lambda p, s, t0, t: ({"y": t}, "on"),
                "batched": False,
            },
            "holds a str",
        ),
    ],
)
def test_that_process_noise_that_cannot_work_is_refused(model, words):
    with pytest.raises(smud.InputError, match=words):
        smud.run(study(model), address="inline")
