import numpy as np


def advance(params, state, t0, times):
    """The total, since the time before, of a flow that decays."""
    flow = params["level"] if state is None else state
    path = flow * np.exp(-params["rate"] * (np.append(t0, times) - t0))
    return {"y": np.diff(times, prepend=t0) * path[1:]}, float(path[-1])
