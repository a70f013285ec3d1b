import numpy as np


def advance(params, state, t0, times):
    level = params["level"] if state is None else state
    path = level * np.exp(-params["rate"] * (times - t0))
    return {"y": path}, float(path[-1])
