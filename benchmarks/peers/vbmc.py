"""VBMC from PyVBMC. The model runs in the process that calls this one.

For each job, the caller sends a line of JSON. This script sends `{"point": ...}`, in the unit
cube, and gets the log density there, as often as it likes. It ends the job with
`{"answers": ...}`: the evaluations spent and each parameter's mean and central 90%, after every
iteration and lastly for its final answer.
"""

import json
import sys

import numpy as np
from pyvbmc import VBMC
from threadpoolctl import threadpool_limits

caller, sys.stdout = sys.stdout, sys.stderr  # PyVBMC prints as it works.


def send(**message: object) -> None:
    print(json.dumps(message), file=caller, flush=True)


def infer(job: dict) -> None:
    def log_density(point: np.ndarray) -> float:
        send(point=point.ravel().tolist())
        return float(sys.stdin.readline())

    def summarise(posterior: object) -> list[list[float]]:
        draws = job["low"] + posterior.sample(50_000)[0] * np.subtract(job["high"], job["low"])
        draws = np.where(job["logarithmic"], np.exp(draws), draws)
        return np.column_stack([draws.mean(axis=0), *np.quantile(draws, [0.05, 0.95], 0)]).tolist()

    start, *plausible = (np.array([job[key]]) for key in ("start", "below", "above"))
    options = {"display": "off", "show_tips": False, "performance_calibration": "off"}
    vbmc = VBMC(
        log_density,
        start,
        np.zeros_like(start),
        np.ones_like(start),
        *plausible,
        options=options,
        seed=job["seed"],
    )
    final, results = vbmc.optimize()
    history = vbmc.iteration_history
    found = [
        *zip(history["func_count"], history["vp"], strict=True),
        (results["func_count"], final),
    ]
    send(answers=[(int(count), summarise(posterior)) for count, posterior in found])


if __name__ == "__main__":
    with threadpool_limits(1):
        while line := sys.stdin.readline():
            infer(json.loads(line))
