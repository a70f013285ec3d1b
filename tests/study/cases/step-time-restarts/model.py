def advance(params, state, t0, times):
    return {"y": 4.2 - params["fall"] * times}, None
