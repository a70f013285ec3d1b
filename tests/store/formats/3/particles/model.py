import numpy as np


def advance(params, state, t0, times):
    phase = (0.0 if state is None else state["phase"]) + np.outer(times - t0, params["rate"])
    return {"y": np.sin(10 * phase).T}, {"phase": phase[-1]}
