"""A store that the rain of the public hymod file fills. Its model opens no file."""

import shutil

MODEL = """
import numpy as np

def advance(params, state, t0, times, forcing):
    store = 0.0 * params["share"] if state is None else state
    flow = {}
    for day, rain, dried in zip(forcing["time"], forcing["rain"], forcing["evaporation"]):
        if day > t0:
            store = 0.95 * store + params["share"] * max(rain - dried, 0)
            flow[day] = 0.05 * store * params["area"] * 1e6 / 86400
    return {"flow": np.column_stack([flow[time] for time in times])}, store
"""
STUDY = """
[model]
python = "model.py:advance"
batched = true
[parameters]
share = { normal = [0.5, 0.3], drifts = false }
area = 1.783
[observations]
file = "hymod.csv"
time = "Date"
start = 2011-12-31
end = 2014-12-31
window = 183
columns = { flow = "Discharge[ls-1]" }
sigma = 12
noise = "independent"
[forcing]
file = "hymod.csv"
time = "Date"
columns = { rain = "rainfall[mm]", evaporation = "TURC [mm d-1]" }
"""


def write_study(folder, real_data):
    folder.mkdir(exist_ok=True)
    shutil.copyfile(real_data / "hymod/hymod_input.csv", folder / "hymod.csv")
    (folder / "model.py").write_text(MODEL)
    (folder / "study.toml").write_text(STUDY)
    return folder / "study.toml"
