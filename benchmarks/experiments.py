"""Studies with several experiments: a real trial, twins, changes, and the growth of the cost.

python -m benchmarks.experiments theoph FILE     the fit against exact sampling
python -m benchmarks.experiments cover [--records 40] [--seed 1000]
python -m benchmarks.experiments changes [--records 20] [--seed 1000]
python -m benchmarks.experiments scale

FILE is R's `Theoph` as CSV.
"""

import argparse
import resource
import time
import tomllib
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import smud_ray
from benchmarks.measure import report
from smud_ray.arrays import Floats

DOSING = Path(__file__).parents[1] / "models" / "dosing"
READINGS, WINDOW, SIGMA, SHIFT_TIME = 16, 4, 0.05, 8.0
PARAMETERS = {
    "rate": {"lognormal": [-1.0, 0.7], "varies": "population"},
    "gain": {"uniform": [0.5, 2.0]},
    "first": {"uniform": [0.0, 1.0], "varies": True},
    "power": {"column": "power"},
}


def heated(params: dict[str, Floats], state: Any, t0: float, times: Floats) -> tuple[Any, Floats]:
    """A heated body that cools: dy/dt = gain · power − rate · y, from y(0) = first."""
    rate, y = params["rate"][:, None], params["first"] if state is None else state
    settled = (params["gain"] * params["power"])[:, None] / rate
    path = settled + (y[:, None] - settled) * np.exp(-rate * (times - t0))
    return {"y": path}, path[:, -1]


def twin(count: int, seed: int, factor: float = 1.0, shifted: int | None = 0) -> tuple[Any, Any]:
    """The rows and the truth. The rate of one experiment, or for None of all, moves by `factor`."""
    rng, tables = np.random.default_rng(seed), []
    truth = {"gain": rng.uniform(0.7, 1.8), "rate.centre": rng.lognormal(-1, 0.4)}
    truth["rate.spread"] = rng.uniform(0.15, 0.5)
    for i in range(count):
        rate = truth["rate.centre"] * rng.lognormal(0, truth["rate.spread"])
        values = {"rate": rate, "gain": truth["gain"], "first": rng.uniform(0, 1)}
        params = {key: np.array([value]) for key, value in values.items()}
        params["power"] = rng.uniform(0.3, 0.8, 1)
        times = np.arange(1.0, READINGS + 1) - rng.uniform(0, 0.5, READINGS).round(2)
        early, state = heated(params, None, 0.0, np.append(times[times <= SHIFT_TIME], SHIFT_TIME))
        params["rate"] = params["rate"] * (factor if shifted in (i, None) else 1)
        late, _ = heated(params, state, SHIFT_TIME, times[times > SHIFT_TIME])
        y = np.append(early["y"][0, :-1], late["y"]) + rng.normal(0, SIGMA, READINGS)
        rows = pd.DataFrame({"unit": f"u{i}", "power": params["power"][0], "time": times, "y": y})
        # One experiment in five has only two readings.
        tables.append(rows.iloc[[1, 6]] if i % 5 == 4 else rows)
        truth |= {f"rate[u{i}]": params["rate"][0], f"first[u{i}]": values["first"]}
    return pd.concat(tables, ignore_index=True), truth


def fitted(rows: pd.DataFrame, seed: int, **method: Any) -> dict[str, Any]:
    observations = {"file": rows, "experiment": "unit", "window": WINDOW, "columns": {"y": "y"}}
    study = smud_ray.Study({"python": heated, "batched": True}, PARAMETERS, observations, method)
    return smud_ray.run(study, seed=seed, address="inline").to_dict()


def cover(records: int, seed: int) -> None:
    for count, repeats in ((3, 3 * records), (30, records)):
        hits, flagged, warned = defaultdict(list), 0, 0
        for number in range(seed, seed + repeats):
            rows, truth = twin(count, number)
            summary = fitted(rows, number)
            flagged, warned = flagged + bool(summary["changes"]), warned + bool(summary["warnings"])
            for name, value in truth.items():
                estimate = summary["windows"][-1]["parameters"][name]
                hits[name.partition("[")[0]].append(estimate["low"] <= value <= estimate["high"])
        for name, own in hits.items():
            report(f"{count} experiments: cover of {name}, of {len(own)}", [float(np.mean(own))])
        report(f"{count} experiments: records with a false alarm, of {repeats}", [flagged])
        report(f"{count} experiments: records that end with a warning", [warned])


def changes(records: int, seed: int) -> None:
    for label, factor, shifted in (("one", 1.3, 0), ("all", 1.05, None)):
        found = dated = others = 0
        for number in range(seed, seed + records):
            flagged = fitted(twin(30, number, factor, shifted)[0], number)["changes"]
            right = [c for c in flagged if c["experiment"] == (None if shifted is None else "u0")]
            found, others = found + bool(right), others + len(flagged) - bool(right)
            dated += any(each["low"] <= SHIFT_TIME <= each["high"] for each in right)
        report(f"rate × {factor} in {label} of 30: found and placed, of {records}", [found])
        report("  its 90% interval holds the true time", [dated])
        report("  further changes", [others])
    windows = [
        window["drift"]
        for number in range(seed, seed + records)
        for window in fitted(twin(30, number)[0], number, false_alarm_rate=0.2)["windows"]
    ]
    report(f"false alarms at a rate of 0.2, in {len(windows)} windows of 30", [sum(windows)])


def scale() -> None:
    fitted(twin(3, 0)[0], 0)  # Imports are not counted.
    costs = []
    for count in (3, 30, 300):
        records = []
        for seed in range(1, 6):
            rows, began = twin(count, seed)[0], time.process_time()
            summary, seconds = fitted(rows, seed), time.process_time() - began
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
            records.append([summary["member_windows"], summary["rounds"], seconds, peak])
        print(f"{count}: runs of each record {[each[0] for each in records]}")
        costs.append(np.median(records, axis=0))
        ratios = f", ratios {(costs[-1] / costs[-2]).round(1)}" if costs[1:] else ""
        print(f"{count}: runs, rounds, CPU s, peak MB {costs[-1].round(1).tolist()}{ratios}")


def exact_draws(rows: pd.DataFrame, lines: dict[str, Any], sweeps: int = 6000) -> Floats:
    """(k, 6) the centres and spreads of the mixed model, by Metropolis within Gibbs on 16 chains.

    It has the priors of the study: an exponential one on each spread, and 1 / σ on the noise.
    """
    rng, chains = np.random.default_rng(0), 16
    means, deviations = np.array([lines[name]["lognormal"] for name in ("ka", "CL", "V")]).T
    times, data, dose = (rows[key].to_numpy().reshape(12, -1) for key in ("Time", "conc", "Dose"))

    def squares(logs: Floats) -> Floats:
        ka, clearance, volume = np.exp(np.moveaxis(logs, -1, 0))[..., None]
        ke = clearance / volume
        curve = dose * ka / (volume * (ka - ke)) * (np.exp(-ke * times) - np.exp(-ka * times))
        return np.asarray(((curve - data) ** 2).sum(axis=-1))

    logs = means + 0.1 * rng.standard_normal((chains, 12, 3))
    centre, spread = np.tile(means, (chains, 1)), np.full((chains, 3), 0.3)
    misfit, kept = squares(logs), []
    for _ in range(sweeps):
        variance = (misfit.sum(axis=1) / rng.chisquare(data.size, chains))[:, None]
        for _ in range(3):
            moved = logs + rng.standard_normal(logs.shape) * [0.2, 0.1, 0.06] * rng.random()
            pulls = [
                (((x - centre[:, None]) / spread[:, None]) ** 2).sum(-1) for x in (logs, moved)
            ]
            gain = (misfit - (tried := squares(moved))) / variance + pulls[0] - pulls[1]
            taken = np.log(rng.random(gain.shape)) < gain / 2
            logs[taken], misfit[taken] = moved[taken], tried[taken]
        precision = 12 / spread**2 + 1 / deviations**2
        centre = (logs.sum(axis=1) / spread**2 + means / deviations**2) / precision
        centre += rng.standard_normal(centre.shape) / np.sqrt(precision)
        # This draw is exact under a flat prior, so it is accepted by the ratio of the real one.
        drawn = np.sqrt(
            ((logs - centre[:, None]) ** 2).sum(axis=1) / rng.chisquare(11, (chains, 3))
        )
        taken = np.log(rng.random(drawn.shape)) < (spread - drawn) / (deviations / 2)
        spread = np.where(taken, drawn, spread)
        kept.append(np.hstack([np.exp(centre), spread]))
    return np.concatenate(kept[sweeps // 5 :])


def theoph(file: Path) -> None:
    tables, rows = tomllib.loads((DOSING / "study.toml").read_text()), pd.read_csv(file)
    draws = exact_draws(rows[rows["Time"] > 0], tables["parameters"])
    exact = np.vstack([draws.mean(axis=0), np.quantile(draws, [0.05, 0.95], axis=0)]).T
    names = [f"{name}.{part}" for part in ("centre", "spread") for name in ("ka", "CL", "V")]
    for window in (None, 6, 2):
        tables["observations"] |= {"file": rows, "window": window}
        summary = smud_ray.run(smud_ray.Study(**tables, folder=DOSING), address="inline").to_dict()
        print(f"window {window}: {len(summary['changes'])} changes, warnings {summary['warnings']}")
        for name, theirs in zip(names, exact, strict=True):
            ours = [summary["windows"][-1]["parameters"][name][k] for k in ("mean", "low", "high")]
            off = np.abs(ours - theirs).max() / (theirs[2] - theirs[1])
            print(
                f"  {name:10} {np.round(ours, 4)} exact {theirs.round(4)}, off by {off:.2f} widths"
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["theoph", "cover", "changes", "scale"])
    parser.add_argument("file", nargs="?", type=Path)
    parser.add_argument("--records", type=int)
    parser.add_argument("--seed", type=int, default=1000)
    given = parser.parse_args()
    match given.part:
        case "theoph":
            theoph(given.file or parser.error("give the file"))
        case "cover":
            cover(given.records or 40, given.seed)
        case "changes":
            changes(given.records or 20, given.seed)
        case _:
            scale()


if __name__ == "__main__":
    main()
