"""A real river, by quarters and then by days: `python -m benchmarks.river --data DIR [SET-UP]`."""

import argparse
import logging
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

import smud_ray
from benchmarks.yardstick.problems import edges
from models.river.model import NAMES, advance
from smud_ray.report.verdict import Verdict

STUDY = tomllib.loads((Path(__file__).parents[1] / "models/river/study.toml").read_text())
SET_UPS = {
    "default": ({}, "auto"),
    "lognormal": ({}, "lognormal"),
    "kicked": ({"state_noise": {"relative": {"routing": 0.05, "pending": 0.3}}}, "lognormal"),
}
WARM_UP, CHANGE, DAILY, WEEK, DRAWS = 365, 1643, 1826, 7, 400


def record(folder: Path) -> pd.DataFrame:
    """Row d is day d, and day 1 is 2000-10-01."""
    table = pd.read_csv(folder / "camels/01031500_05_model_output.txt", sep=r"\s+")
    dates = pd.to_datetime({"year": table["YR"], "month": table["MNTH"], "day": table["DY"]})
    table = table.assign(time=(dates - pd.Timestamp("2000-09-30")).dt.days * 1.0)
    names = {"time": "time", "PRCP": "rain", "TAIR": "air", "PET": "pet", "OBS_RUN": "flow"}
    return (
        table.query("0 <= time <= 2300")[list(names)].rename(columns=names).reset_index(drop=True)
    )


def simulated(
    table: pd.DataFrame, values: np.ndarray, later: np.ndarray | None = None
) -> np.ndarray:
    """The flow on each day, with `later` values after the change."""
    forcing, days = {key: table[key].to_numpy() for key in table}, table["time"].to_numpy()
    flow, state = [[np.nan]], None
    for own, times in (
        (values, days[1 : CHANGE + 1]),
        (values if later is None else later, days[CHANGE + 1 :]),
    ):
        params = dict(zip(NAMES, own[:, None], strict=True))
        outputs, state = advance(params, state, times[0] - 1, times, forcing)
        flow.append(outputs["flow"][0])
    return np.concatenate(flow)


def fitted(table: pd.DataFrame) -> np.ndarray:
    """Least squares on the root of the flow, up to the first daily packet."""

    def residuals(values: np.ndarray) -> np.ndarray:
        return (simulated(table, values) ** 0.5 - table["flow"] ** 0.5)[WARM_UP + 1 : DAILY + 1]

    return least_squares(residuals, [300, 0, 50, 1.5, 3, 0], x_scale=[100, 1, 10, 1, 1, 1]).x


def crps(draws: np.ndarray, readings: np.ndarray) -> np.ndarray:
    """Of each column of draws."""
    ordered, count = np.sort(draws, axis=0), len(draws)
    spread = (2 * np.arange(count) - count + 1) @ ordered / (count * (count - 1))
    return np.abs(draws - readings).mean(axis=0) - spread


def baseline(table: pd.DataFrame, days: range) -> np.ndarray:
    """The CRPS (days, 7) of least squares plus AR(1) on the logarithm."""
    flow, rng = simulated(table, fitted(table)), np.random.default_rng(0)
    errors = np.log(table["flow"].to_numpy() / flow)
    past = errors[WARM_UP + 1 : DAILY + 1]
    kept = np.corrcoef(past[1:], past[:-1])[0, 1] ** np.arange(1, WEEK + 1)
    scatter = rng.standard_normal((DRAWS, WEEK)) * past.std() * np.sqrt(1 - kept**2)
    scores = []
    for day in days:
        ahead, centre = (
            slice(day + 1, day + WEEK + 1),
            past.mean() + kept * (errors[day] - past.mean()),
        )
        scores.append(crps(flow[ahead] * np.exp(centre + scatter), table["flow"].to_numpy()[ahead]))
    return np.array(scores)


def follow(table: pd.DataFrame, set_up: str, days: range, seed: int) -> str:
    model, noise = SET_UPS[set_up]
    study = smud_ray.Study(
        {"python": advance, "batched": True} | model,
        STUDY["parameters"],
        {"columns": {"flow": "flow"}, "noise": noise},
        forcing={"file": table.drop(columns="flow")} | STUDY["forcing"],
    )
    data, scores, grave = table[["time", "flow"]], [], []
    with smud_ray.Estimator(study, seed, address="inline") as estimator:
        for rows in np.array_split(np.arange(WARM_UP, DAILY) + 1, 16):
            estimator.assimilate(data.iloc[rows])
        for day in days:
            week = data.iloc[day + 1 : day + WEEK + 1]
            draws = estimator.trajectories(week["time"], DRAWS)["reading"].to_numpy()
            scores.append(crps(draws.reshape(DRAWS, WEEK), week["flow"].to_numpy()))
            window = estimator.assimilate(week.iloc[:1])
            alone = {"method": "pooled", "windows": [window], "failures": []}
            grave.append(Verdict.of(alone | {"warnings": window["warnings"]}).level == "unsound")
    summary = estimator.result.to_dict()
    flags = [
        f"{c['kind']} of {', '.join(c['parameters'])} on day {c['time']:g}, flagged on day "
        f"{summary['windows'][c['window'] - 1]['end']:g}"
        for c in summary["changes"]
    ]
    text = f"{'; '.join(flags) or 'no flag'}; {summary['member_windows']:,} member-windows"
    if not days:
        return text
    with smud_ray.Estimator(study, seed, address="inline") as quarterly:
        for rows in np.array_split(np.arange(WARM_UP, days.stop) + 1, 16 + round(len(days) / 91)):
            quarterly.assimilate(data.iloc[rows])
    small, large = (
        np.diff(edges(each.result.to_dict()), axis=0) for each in (estimator, quarterly)
    )
    text += f"; the widths are {(small / large)[0].round(2)} times those from quarters alone"
    ours, theirs = (np.mean(each, axis=0)[[0, -1]] for each in (scores, baseline(table, days)))
    return (
        f"{text}; a grave warning on {np.mean(grave):.0%} of the days; CRPS at 1 and 7 days "
        f"{ours.round(3)}, {(ours / theirs).round(2)} times that of least squares plus AR(1)"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("set_ups", nargs="*", metavar="SET-UP", help=", ".join(SET_UPS))
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--days", type=int, default=365, help="how many daily packets")
    parser.add_argument("--changed", action="store_true", help=f"lose water from day {CHANGE} on")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    logging.disable(logging.WARNING)
    table = record(given.data)
    if given.changed:
        values = fitted(table)
        later = values * [1, 1, 0.3, 1, 1, 1] - [0, 5.2, 0, 0, 0, 0]
        table["flow"] *= simulated(table, values, later) / simulated(table, values)
    for set_up in given.set_ups or SET_UPS:
        days = range(DAILY, DAILY + given.days)
        print(f"{set_up}: {follow(table, set_up, days, given.seed)}", flush=True)


if __name__ == "__main__":
    main()
