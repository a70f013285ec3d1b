import numpy as np


def advance(params, state, t0, times, schedule):
    starts = np.array([piece["t0"] for piece in schedule])
    rates = np.array([piece["params"]["rate"] for piece in schedule])
    spans = np.clip(times[:, None], starts, np.append(starts[1:], np.inf)) - starts
    return {"y": params["level"] * np.exp(-spans @ rates)}, None
