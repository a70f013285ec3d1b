def advance(params, state, t0, times):
    level = (state or 0.0) + params["rate"] * (times - t0)
    return {"volume": level}, level[-1]
