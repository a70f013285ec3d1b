import numpy as np


class Tank:
    def __init__(self, level):
        self.level = level


def advance(params, state, t0, times):
    level = params["level"] if state is None else state.level
    path = level * np.exp(-params["rate"] * (times - t0))
    return {"y": path}, Tank(float(path[-1]))
