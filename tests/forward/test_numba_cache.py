import os
import subprocess
import sys

import numpy as np

from smud_ray.forward.models.function import FunctionModel

MODEL = """
import numba

@numba.njit("float64[:](float64[:])", cache=True)
def on_import(times):
    return times.copy()

def advance(params, state, t0, times):
    @numba.njit(cache=True)
    def in_a_run(times):
        return times

    return {"y": in_a_run(on_import(times))}, None
"""
PLAIN = "import model, numpy; print(model.advance({}, None, 0, numpy.ones(1))[0]['y'])"


def test_that_a_model_with_a_cache_works_for_us_and_for_a_plain_import(tmp_path, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    (tmp_path / "model.py").write_text(MODEL)

    def hits():
        model = FunctionModel("model.py:advance", tmp_path)
        with model.ready():
            assert model({}, None, 0, np.ones(1))[0]["y"] == [1]
        return len(model.function().__globals__["on_import"].stats.cache_hits)

    assert hits() == 0
    assert "NUMBA_CACHE_DIR" not in os.environ
    assert not list(tmp_path.glob("__pycache__/*.nbi"))
    assert subprocess.check_output([sys.executable, "-c", PLAIN], cwd=tmp_path) == b"[1.]\n"
    assert hits() == 1
