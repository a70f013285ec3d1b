"""Makes up a trial of 16 subjects. The estimator sees only its file."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd

SUBJECTS, SIGMA = 16, 0.2
HOURS = np.array([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 15, 18, 21, 24])
CENTRES = {"ka": 1.4, "CL": 0.04, "V": 0.45}
SPREADS = {"ka": 0.5, "CL": 0.25, "V": 0.15}
# After this hour, this subject clears the drug so many times as fast.
SHIFT_HOUR, SHIFTED, FACTOR = 9, "S05", 2.5
# The last subject gave only these samples, and so borrows from the others.
FEW = [2, 8]


def prepare(folder: Path, seed: int) -> None:
    advance, rng = runpy.run_path(str(folder / "model.py"))["advance"], np.random.default_rng(seed)
    tables = []
    for name in (f"S{number + 1:02}" for number in range(SUBJECTS)):
        params = {key: rng.lognormal(np.log(CENTRES[key]), SPREADS[key], 1) for key in CENTRES}
        params["dose"] = rng.uniform(3.5, 6, 1).round(2)
        early, state = advance(params, None, 0.0, HOURS[HOURS <= SHIFT_HOUR])
        params["CL"] *= FACTOR if name == SHIFTED else 1
        late, _ = advance(params, state, SHIFT_HOUR, HOURS[HOURS > SHIFT_HOUR])
        conc = np.append(early["conc"], late["conc"]) + rng.normal(0, SIGMA, len(HOURS))
        columns = {"Subject": name, "Dose": params["dose"][0], "Time": HOURS, "conc": conc.round(2)}
        tables.append(pd.DataFrame(columns))
    tables[-1] = tables[-1].iloc[FEW]
    pd.concat(tables).to_csv(folder / "observations.csv", index=False)


def truth() -> dict[int, dict[str, float]]:
    """The population's true values, to show beside the estimates."""
    centres = {f"{name}.centre": value for name, value in CENTRES.items()}
    return {0: centres | {f"{name}.spread": value for name, value in SPREADS.items()}}
