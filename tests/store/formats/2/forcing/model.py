import numpy as np


def advance(params, state, t0, times, forcing):
    level = params["level"] if state is None else state
    warmth = np.cumsum(np.where(forcing["time"] > t0, forcing["heat"], 0))
    path = level * np.exp(-params["rate"] * np.interp(times, forcing["time"], warmth))
    return {"y": path}, float(path[-1])
