"""On the real MODFLOW 6."""

import runpy

import numpy as np
import pandas as pd
import pytest
from needs import need

from smud_ray.forward.engine import LocalEngine
from smud_ray.forward.setup import Setup
from smud_ray.inference.engine import Paths
from smud_ray.session.checking import check
from smud_ray.study.packets import Channel, blank_packet
from smud_ray.study.study import spec_of

WELLS = tuple(Channel(name, None, name) for name in ("W1", "W2", "W3", "W4"))


@pytest.fixture
def folder(examples):
    need("mf6", "install it with `conda install -c conda-forge modflow6`")
    return examples / "aquifer"


def test_that_hot_starts_and_a_schedule_both_give_the_shifted_heads(folder):
    truth = runpy.run_path(str(folder / "demo.py"))["truth"]()
    path = Paths(np.array([[list(values.values()) for values in truth.values()]]), np.array([15.0]))
    days = np.arange(1.0, 31).reshape(3, 10)
    packets = [blank_packet(WELLS, i + 1, 10.0 * i, days[i], np.ones((4, 2))) for i in range(3)]
    hot, cold = (
        LocalEngine(Setup(spec_of(folder / name)).runner(WELLS)).simulate(path, None, packets)
        for name in ("study.toml", "no-restart.toml")
    )
    np.testing.assert_allclose(hot.outputs, cold.outputs, atol=1e-5)
    readings = pd.read_csv(folder / "shift.csv", index_col="time").to_numpy().ravel()
    assert (readings - hot.outputs[0]).std() == pytest.approx(0.02, rel=0.2)


@pytest.mark.parametrize("name", ["study.toml", "no-restart.toml"])
def test_that_the_check_finds_it_sound(folder, name):
    assert check(spec_of(folder / name))["warnings"] == []
